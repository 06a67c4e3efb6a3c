"""Every rule that widens an error estimate, in the order in which they act.

    a kernel's norm = `safety_factor` * `misprediction_factor` * its fitted sigma
    the bound       = from those norms and the weights, in `acquisition`
    the estimate    = `checked_bound`, then `after_shifted_solve` if that meets the tolerance

The paper's preset uses none of them.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.learning.evidence import Fit
from pyomo_sdasm.surrogates.interpolant import Explanation

NEWEST = 2  # samples, each of which is checked against the fit that was made without it

_MARGIN, _LOW_FREEDOM, _FEW_SAMPLES, _PER_BREAK = 3.2, 3.5, 70.0, 0.3
_PLAUSIBLE = 0.025  # the least probability of an explanation that may excuse a prediction's error
_MAX_MISPREDICTION, _MAX_UNDERESTIMATE = 30.0, 100.0
_RECENT_STEPS = 4
_MIN_FORECAST_SHARE = 0.3  # no estimate is smaller than this share of the predicted bound
_NONLINEAR = 1.2  # a change larger than this many estimates is not of first order


def safety_factor(fit: Fit) -> float:
    """The native-space norm divided by the fitted sigma.

    A fit is overconfident, because it chose its own samples. That is worse with few samples, with
    few degrees of freedom left to estimate sigma and the lengths, and with breaks placed to fit.
    """
    margin = _MARGIN + _LOW_FREEDOM / (1 + fit.freedom / 3) + _FEW_SAMPLES / len(fit.seen.data) ** 2
    return margin * (1 + _PER_BREAK * sum(found.sharp for found in fit.hypothesis.breaks))


def prediction_error(explanations: Sequence[Explanation], point: Array, value: float) -> float:
    """A new sample's distance from the surrogate, as a share of the explanations' widest bound."""
    errors = [error for probability, error in explanations if probability > _PLAUSIBLE]
    means = np.array([error.output.jet(point[None], 0).values.item() for error in errors])
    bounds = [e.norm / e.spread * np.sqrt(e.expected(point[None]).item()) for e in errors]
    return float(abs(value - means[0]) / np.max(np.abs(means - means[0]) + bounds))


def misprediction_factor(prediction_errors: Iterable[float]) -> float:
    """Above 1 if an output's NEWEST samples were predicted badly.

    The new fit matches those samples, but has not yet been tested on a new one.
    """
    return _fading(prediction_errors, _MAX_MISPREDICTION)


def checked_bound(
    bounds: Sequence[float], changes: Sequence[float], forecasts: Iterable[float], noise: float
) -> float:
    """The last bound, raised if recent ones were too small or if it fell more than predicted.

    `bounds` and `changes` are a target's, in each step. A bound far below its forecast depends on
    an explanation that was fitted to the last sample, and that no new sample has tested.
    """
    ratios = [c / max(bound, 10 * noise or 1e-300) for bound, c in zip(bounds, changes[1:])]
    widened = bounds[-1] * _fading(ratios[-_RECENT_STEPS:], _MAX_UNDERESTIMATE)
    return max(widened, _MIN_FORECAST_SHARE * min(forecasts, default=0.0))


def _fading(ratios: Iterable[float], most: float) -> float:
    """Twice the worst ratio of an error to its bound, halved for each later one. At least 1."""
    factor = 1.0
    for ratio in ratios:
        factor = float(np.fmax(factor / 2, 2 * ratio))
    return min(max(factor, 1.0), most)


def after_shifted_solve(estimate: float, moved: float, tolerance: float) -> float:
    """The estimate, given how far a target `moved` with the surrogates shifted by their bounds.

    An error can move the trajectory to where the weights are quite different. If the solve failed,
    `moved` is NaN, and the tolerance cannot be taken as met.
    """
    if np.isnan(moved):
        return max(2 * tolerance, estimate)
    return moved if moved > _NONLINEAR * estimate else estimate
