"""The kernel of an output that nearly vanishes at a point, against its definition."""

import json

import numpy as np
import pytest

from pyomo_sdasm.learning.explanations import explain
from pyomo_sdasm.learning.views import Output
from pyomo_sdasm.surrogates import storage
from pyomo_sdasm.surrogates.conditioning import Conditioned
from pyomo_sdasm.surrogates.interpolant import Interpolant, KernelSurrogate
from pyomo_sdasm.surrogates.kernels import Matern
from pyomo_sdasm.surrogates.prior import Prior, Trend
from pyomo_sdasm.surrogates.protocol import Domain, Probes
from pyomo_sdasm.surrogates.radial import Anchor, Radial
from tests.surrogates.assorted import DOMAIN, LENGTHS, TREND, Wave, scattered
from tests.surrogates.test_interpolant import assert_exact_derivatives

POINT = np.array([0.2, 14.0])


def radial(lengths=LENGTHS):
    return Radial(Matern(3.5), lengths, anchor=Anchor(POINT, DOMAIN.width))


def mixed(count, seed):
    rng = np.random.default_rng(seed)
    return Probes(scattered(count, seed), rng.random(count), rng.random((count, 2)) * DOMAIN.width)


def by_differences(probes, h=1e-4):
    y, step, one = probes.points, h * probes.slopes, np.eye(len(probes))
    sums = np.hstack([probes.values * one, one / (2 * h), -one / (2 * h)])
    return Probes.at(np.vstack([y, y + step, y - step])).summed(sums)


def surrogate(slopes):
    samples = Probes.joined([Probes.at(scattered(6, 0)), *[mixed(3, 4)] * slopes])
    prior = Prior((radial(),), Trend(DOMAIN, TREND))
    return Interpolant(Conditioned(prior, samples), samples.read(Wave()))


def test_it_is_the_plain_kernel_times_the_product_of_the_distances():
    y, z = scattered(4, 0), scattered(5, 1)
    plain = Radial(Matern(3.5), LENGTHS).matrix(Probes.at(y), Probes.at(z))
    expected = plain * ((y - POINT) / DOMAIN.width**2 @ (z - POINT).T)
    assert radial().matrix(Probes.at(y), Probes.at(z)) == pytest.approx(expected, abs=1e-11)


def test_its_measurements_of_slopes_are_those_of_differences():
    left, right = mixed(4, 0), mixed(5, 1)
    expected = radial().matrix(by_differences(left), by_differences(right))
    assert radial().matrix(left, right) == pytest.approx(expected, abs=1e-5)


def test_its_blocks_and_its_gram_matrix_agree_with_the_matrix():
    probes = mixed(6, 0)
    probes = Probes(np.repeat(probes.points[:2], 3, axis=0), probes.values, probes.slopes)
    matrix, (gram, slopes) = radial().matrix(probes, probes), radial().gram(probes)
    assert gram == pytest.approx(matrix)
    assert radial().blocks(probes, 3) == pytest.approx(np.array([matrix[:3, :3], matrix[3:, 3:]]))
    for j, step in enumerate(np.exp(1e-5 * np.eye(2))):
        ahead, behind = (radial(LENGTHS * s).matrix(probes, probes) for s in (step, 1 / step))
        assert slopes[..., j] == pytest.approx((ahead - behind) / 2e-5, abs=1e-5)


@pytest.mark.parametrize("slopes", [False, True])
def test_its_interpolant_has_exact_derivatives_and_is_stored_whole(slopes):
    assert_exact_derivatives(part := surrogate(slopes), scattered(6, 0), 0)
    if not slopes:  # a file holds values and derivatives, but not their mixtures
        data = json.dumps(storage.to_data(KernelSurrogate((part,), DOMAIN, scattered(6, 0))))
        again, points = storage.from_data(json.loads(data)), scattered(5, 2)
        assert again.jet(points, 0).values == pytest.approx(part.jet(points, 0).values, abs=1e-12)


def test_a_rate_that_starts_from_a_tiny_seed_is_accurate_in_each_decade():
    def rate(y):
        return 1e-9 + y[:, 0] * np.sin(1 + 5 * y[:, 1]) - y[:, 0] ** 2

    def along(x):
        return np.column_stack([x, x**2])

    samples = along(np.r_[0, 1e-4, 1e-3, 1e-2, np.linspace(0.05, 1, 12)])
    leader = explain(Output(Domain(np.zeros(2), np.ones(2)), samples, rate(samples)))[0]
    points = along(np.geomspace(1e-10, 0.3, 30))
    assert leader.interpolant.jet(points, 0).values[:, 0] == pytest.approx(rate(points), rel=1e-3)
