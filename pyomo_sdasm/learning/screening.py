"""Measurements that are so far off that they would spoil every fit, and so hide their own fault."""

from dataclasses import replace

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.learning.calibration import safety_factor
from pyomo_sdasm.learning.evidence import Fit
from pyomo_sdasm.learning.views import Output
from pyomo_sdasm.surrogates.protocol import Probes

_HUGE = 1e100  # a value's square must not overflow
_WILD, _WILD_DECADES = 1e3, 1e15  # times the largest of the other values
_ABSURD = 30.0  # a derivative that is off by this many bounds is wrong, whatever the others are
_UNLIKE = 0.9  # a smaller relative error in a derivative is left to be fitted as noise


def without_wild_value(output: Output) -> Output:
    """With a value such as -9999 marked as wrong. Values of one sign may truly span decades."""
    values = output.values.clip(-_HUGE, _HUGE)
    *others, largest = np.argsort(np.abs(values)).tolist()
    limit = _WILD if values.min() < 0 < values.max() else _WILD_DECADES
    if len(others) > 1 and abs(values[largest]) > limit * abs(values[others[-1]]) > 0:
        values[largest] = np.median(values[others])
        return replace(output, values=values, wrong=largest)
    return replace(output, values=values)


def credible_derivatives(output: Output, alone: Fit) -> Array:
    """The derivatives, with NaN for those that the fit of the values `alone` rules out.

    Wrong derivatives often agree with each other, as after a mistake of units. A fit of all the
    measurements would then believe them, and take the values for scatter.
    """
    error, (n, d) = alone.interpolant(safety_factor(alone), False).errors[0], output.points.shape
    slopes = Probes(
        np.repeat(output.points, d, axis=0), np.zeros(n * d), np.tile(np.eye(d), (n, 1))
    )
    given, expected = np.ravel(np.asarray(output.gradients)), slopes.read(error.output)[:, 0]
    gaps = np.abs(given - expected)
    ratios = (gaps / (error.norm * np.sqrt(error.variance(slopes)))).reshape(n, d)
    far = (ratios > 1) & (gaps > _UNLIKE * np.abs(expected)).reshape(n, d)
    most = 2 * far.sum(axis=0) > np.maximum(np.isfinite(ratios).sum(axis=0), 2)
    return np.where(far & (ratios > _ABSURD) | most, np.nan, given.reshape(n, d))
