"""The paper's surrogate: one given kernel for all outputs, with no trend and nothing learned."""

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.surrogates.conditioning import Conditioned
from pyomo_sdasm.surrogates.interpolant import Interpolant, KernelSurrogate
from pyomo_sdasm.surrogates.kernels import Kernel
from pyomo_sdasm.surrogates.prior import Prior, Trend
from pyomo_sdasm.surrogates.protocol import Domain, Probes
from pyomo_sdasm.surrogates.radial import Radial


def interpolate(
    domain: Domain, points: Array, values: Array, kernel: Kernel, first: int
) -> KernelSurrogate:
    """The norms are fixed at those of the interpolant of the `first` samples.

    The paper's length scale is 3 radians, about six widths of its domain. It is used if every
    input's range is between 0.1 and 1. Otherwise each input gets six times its own range.
    """
    like_the_paper = ((domain.width >= 0.1) & (domain.width <= 1)).all()
    radial = Radial(kernel, np.where(like_the_paper, 3.0, 6 * domain.width))
    prior, samples = Prior((radial,), Trend(domain)), Probes.at(points)
    initial = Interpolant(Conditioned(prior, samples.take(slice(first))), values[:first])
    whole = Interpolant(Conditioned(prior, samples), values, norms=tuple(initial.native_norms))
    return KernelSurrogate((whole,), domain, points)
