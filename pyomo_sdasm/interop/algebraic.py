"""A kernel surrogate written out as Pyomo expressions, which any nonlinear solver can read."""

from collections.abc import Sequence
from math import comb, perm, sqrt
from typing import Any

import numpy as np
import pyomo.core as pyo

from pyomo_sdasm.surrogates.interpolant import Interpolant, KernelSurrogate
from pyomo_sdasm.surrogates.kernels import Gaussian, Kernel, Matern, Wendland

# Under the root of r^2, whose derivatives would otherwise be 0/0 at each sample.
_ROUNDING = 1e-16


def has_formula(surrogate: KernelSurrogate) -> bool:
    """A user's own kernel is NumPy code, which Pyomo cannot read."""
    kinds = {type(part.kernel.radial.kernel) for part in surrogate.parts}
    return kinds <= {Gaussian, Matern, Wendland}


def expressions(surrogate: KernelSurrogate, inputs: Sequence[Any]) -> list[Any]:
    """One for each output, of `inputs` that have no units."""
    return [output for part in surrogate.parts for output in _outputs(part, inputs)]


def _outputs(part: Interpolant, inputs: Sequence[Any]) -> list[Any]:
    radial, trend = part.kernel.radial, part.kernel.trend
    if part.warp:
        inputs = [_logarithm(y, knee) if knee else y for y, knee in zip(inputs, part.warp.knees)]
    basis = []
    for centre in part.kernel.points.tolist():
        offsets = zip(inputs, centre, radial.lengths.tolist())
        basis.append(_profile(radial.kernel, sum(((y - z) / size) ** 2 for y, z, size in offsets)))
    ranges = zip(inputs, trend.domain.lower.tolist(), trend.domain.width.tolist())
    lifted = [1.0, *(2 * (y - lower) / width - 1 for y, lower, width in ranges)]
    basis += [lifted[i] * lifted[j] for i, j in zip(*trend._pairs)]

    coefficients = np.vstack(part._coefficients[:2]).T.tolist()
    sums = [part.offset + sum(c * b for c, b in zip(column, basis)) for column in coefficients]
    return [part.sign * pyo.exp(total) for total in sums] if part.sign else sums


def _logarithm(y: Any, knee: float) -> Any:
    below = (y - knee - abs(y - knee)) / (2 * knee)
    return pyo.log(y - knee * below) + below - below**2 / 2


def _profile(kernel: Kernel, squared: Any) -> Any:
    """phi(r), from r^2."""
    r = pyo.sqrt(squared + _ROUNDING)
    if isinstance(kernel, Matern):
        p, s = int(kernel.nu), sqrt(2 * kernel.nu) * r
        polynomial = 0.0
        for k in range(p, -1, -1):
            polynomial = polynomial * s + 2**k * comb(p, k) / perm(2 * p, k)
        return polynomial * pyo.exp(-s)
    if isinstance(kernel, Wendland):
        p = max(kernel.dimension, 3) // 2 + kernel.smoothness + 1
        quadratic = (p * p - 1) / 3 if kernel.smoothness == 4 else 0
        return ((1 - r + abs(1 - r)) / 2) ** p * (1 + p * r + quadratic * squared)
    return pyo.exp(-squared / 2)
