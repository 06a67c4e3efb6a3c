"""Inputs that hardly matter are found, and the others are not taken for them."""

import numpy as np
import pytest

from pyomo_sdasm.learning.explanations import explain
from pyomo_sdasm.learning.views import Output
from pyomo_sdasm.surrogates.protocol import Domain


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("share", "idle"), [(1e-4, {2, 3, 4, 5, 6, 7}), (0.3, set())])
def test_two_of_eight_inputs_matter_most(share, idle, seed):
    def law(y):
        return np.sin(2 * y[:, 0]) + y[:, 0] * np.exp(y[:, 1]) + share * y[:, 2:].sum(axis=1)

    points, others = np.random.default_rng(seed).random((2, 30, 8))
    best = explain(Output(Domain(np.zeros(8), np.ones(8)), points, law(points)))[0]
    assert best.fit.hypothesis.idle == idle
    errors = best.interpolant.jet(others, 0).values[:, 0] - law(others)
    assert np.median(np.abs(errors)) < (1e-3 if idle else 5e-2)
