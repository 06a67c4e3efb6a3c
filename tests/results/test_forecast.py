import math

import numpy as np
import pandas as pd
import pytest

from pyomo_sdasm.results.forecast import forecast, forecast_from
from pyomo_sdasm.runs.settings import Tolerance

COUNTS = np.arange(2, 9)
HALVING = 0.5**COUNTS


@pytest.mark.parametrize("needed", [1, 5, 40])
def test_an_estimate_that_halves_with_each_evaluation(needed):
    made = forecast(COUNTS, HALVING, 1.4 * HALVING[-1] * 0.5**needed)
    assert made.brief == f"~{needed}"
    assert made.range[0] <= needed <= made.range[1]


@pytest.mark.parametrize("seed", range(5))
def test_scatter_gives_a_lower_limit(seed):
    counts = np.arange(2, 41)
    noise = np.exp(0.05 * np.random.default_rng(seed).normal(size=len(counts)))
    made = forecast(counts, noise / np.sqrt(counts), 1 / math.sqrt(4000))
    assert made.brief.startswith(">")
    assert 100 < made.range[0] < 4000 - 40
    assert "scatter" in str(made)


def test_one_high_estimate_is_not_taken_for_scatter():
    counts = np.arange(2, 31)
    assert not forecast(counts, [*0.7 ** counts[:-1], 1.0], 1e-7).slow


@pytest.mark.parametrize(
    ("counts", "estimates", "tolerance"),
    [
        ([], [], 1e-6),
        ([2, 3], [1, 0.1], 1e-6),
        ([0, 0, 0], [1, 0.1, 0.01], 1e-6),
        ([2, 3, 4], [1, 2, 4], 1e-6),
        ([2, 3, 4, 5], [1, 0.1, 0.01, math.nan], 1e-6),
        (COUNTS, HALVING, 0.0),
        (COUNTS, HALVING, math.nan),
    ],
)
def test_it_says_when_it_cannot_tell(counts, estimates, tolerance):
    made = forecast(counts, estimates, tolerance)
    assert (made.brief, str(made)[:11]) == ("?", "no forecast")


def test_an_estimate_within_the_tolerance_needs_one_evaluation_to_confirm_it():
    assert forecast(COUNTS, HALVING, 1.0).brief == "~1"


def test_the_quantity_that_takes_longest_counts():
    first = {"evaluations": COUNTS, "qoi": 1.0, "error_estimate": HALVING}
    history = pd.DataFrame(first | {"qoi[heat]": 2.0**-10, "error_estimate[heat]": HALVING})
    alone, both = (forecast_from(h, 0, [Tolerance(1e-4)] * 2) for h in (history[[*first]], history))
    assert both.more == pytest.approx(alone.more + 10)
