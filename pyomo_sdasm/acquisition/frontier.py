"""The frontier: the first point of a simulation at which a surrogate knows nothing.

From there on the trajectory is arbitrary. It may stall, or reach states that the true one never
has, and its weights then point to the wrong places. Samples at the frontier move it forward, so
their number follows the length of the trajectory and not the volume of the domain.
"""

import numpy as np

from pyomo_sdasm.acquisition.mixture import bound_at
from pyomo_sdasm.acquisition.search import TriedPoints
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.surrogates.interpolant import Explanations

UNKNOWN = 1.0  # the `ignorance` at a frontier: the error may be as large as the output
_NEW = 1e-4  # in domain widths: the least distance from a sample, unless all points are that close


@np.errstate(all="ignore")
def ignorance(outputs: Explanations, path: Array, tried: TriedPoints) -> Array:
    """At each point, the error bound over the largest value so far, as the median of the outputs.

    It is 0 where no sample can be taken. `path` is in the order of time, and inside the domain.
    """
    bounds = np.array([bound_at(each, path) for each in outputs])
    values = np.array([each[0].error.output.jet(path, 0).values[:, 0] for each in outputs])
    ratios = np.where(values.any(axis=1, keepdims=True), bounds, 0.0)  # an output may be always 0
    ratios = np.median(ratios / np.maximum.accumulate(np.abs(values) + 1e-300, axis=1), axis=0)
    gaps = tried.clearance(path)
    new = (gaps > min(_NEW, gaps.max() / 2)) & (tried.gain_factor(path) > 0.5)
    return np.where(new, np.nan_to_num(ratios), 0.0)
