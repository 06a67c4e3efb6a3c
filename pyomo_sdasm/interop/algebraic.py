"""A kernel surrogate written out as Pyomo expressions, which any nonlinear solver can read."""

from collections.abc import Sequence
from math import comb, perm, sqrt
from typing import Any

import numpy as np
import pyomo.core as pyo

from pyomo_sdasm.surrogates.features import PLATEAU, Break, Feature, Logarithm, Multiples
from pyomo_sdasm.surrogates.interpolant import Interpolant, KernelSurrogate
from pyomo_sdasm.surrogates.kernels import Gaussian, Kernel, Matern, Rough, Wendland
from pyomo_sdasm.surrogates.prior import Expansion
from pyomo_sdasm.surrogates.protocol import Domain, Probes
from pyomo_sdasm.surrogates.radial import Radial

# Added to r^2 under the root, whose derivatives would otherwise be 0/0 at each sample.
_ROUNDING = 1e-16


def has_formula(surrogate: KernelSurrogate) -> bool:
    """A user's own kernel is NumPy code, which Pyomo cannot read."""
    kinds = {type(r.kernel) for part in surrogate.parts for r in part.kernel.prior.radials}
    return kinds <= {Gaussian, Matern, Rough, Wendland}


def expressions(surrogate: KernelSurrogate, inputs: Sequence[Any]) -> list[Any]:
    """One for each output, of `inputs` that have no units."""
    return [output for part in surrogate.parts for output in _outputs(part, inputs)]


def _outputs(part: Interpolant, inputs: Sequence[Any]) -> list[Any]:
    baseline = _outputs(part.baseline, inputs)[0] if part.baseline else 0.0
    sums = [part.offset + total for total in _sums(part.expansion, inputs, baseline)]
    if isinstance(correction := part.expansion.inherited, Expansion):
        sums = [total + more for total, more in zip(sums, _sums(correction, inputs, 0.0))]
    return [part.sign * pyo.exp(total) for total in sums] if part.sign else sums


def _sums(expansion: Expansion, inputs: Sequence[Any], baseline: Any) -> list[Any]:
    prior, warped = expansion.prior, list(inputs)
    for log in prior.warp.logarithms:
        warped[log.index] = _logarithm(log, inputs)
    centres = prior.warp.probes(expansion.centres)
    basis = [sum(terms) for terms in zip(*(_radial(r, centres, warped) for r in prior.radials))]
    lifted = _lifted(prior.trend.domain, warped)
    basis += [lifted[i] * lifted[j] for i, j in zip(*prior.trend.pairs)][: len(prior.trend.degrees)]
    factors = [0.0] * len(basis)  # of the baseline, which is long and so is written once
    for feature in prior.features:
        columns = _columns(feature, inputs)
        of_baseline, none = isinstance(feature, Multiples), [0.0] * len(columns)
        basis, factors = (
            basis + (none if of_baseline else columns),
            factors + (columns if of_baseline else none),
        )
    return [
        _dot(column, basis) + baseline * (1 + _dot(column, factors))
        for column in np.vstack([expansion.radial, expansion.basis]).T.tolist()
    ]


def _dot(numbers: Sequence[float], terms: Sequence[Any]) -> Any:
    return sum(number * term for number, term in zip(numbers, terms))


def _lifted(box: Domain, inputs: Sequence[Any]) -> list[Any]:
    ranges = zip(inputs, box.lower.tolist(), box.width.tolist())
    return [1.0, *(2 * (y - lower) / width - 1 for y, lower, width in ranges)]


def _columns(feature: Feature, inputs: Sequence[Any]) -> list[Any]:
    """For `Multiples`, what its function is multiplied by."""
    if isinstance(feature, Logarithm):
        return [_logarithm(feature, inputs)]
    if isinstance(feature, Multiples):
        return [term / feature.unit for term in _lifted(feature.domain, inputs)]
    assert isinstance(feature, Break)
    offset = inputs[feature.index] - feature.centre
    x, s = offset / feature.span, pyo.tanh(offset / feature.width)
    peak = pyo.exp(-((offset / (PLATEAU * feature.width)) ** 8)) if feature.sharp else 1 - s**2
    return [s, peak, x * s, x**2 * s]


def _logarithm(log: Logarithm, inputs: Sequence[Any]) -> Any:
    excess = log.side * (inputs[log.index] - log.origin) - log.knee
    below = (excess - abs(excess)) / (2 * log.knee)
    return pyo.log(log.knee + (excess + abs(excess)) / 2) + pyo.asinh(below - below**2 / 2)


def _radial(radial: Radial, centres: Probes, inputs: Sequence[Any]) -> list[Any]:
    """For each centre: phi for a value, and -(e.u) D phi for a slope e."""
    terms, lengths = [], radial.lengths.tolist()
    for k, centre in enumerate(centres.points.tolist()):
        u = [(y - z) / length for y, z, length in zip(inputs, centre, lengths)]
        phi = _profile(radial.kernel, sum(part**2 for part in u), slope=not centres.values[k])
        if centres.slopes is not None and not centres.values[k]:
            phi = -phi * _dot((centres.slopes[k] / radial.lengths).tolist(), u)
        terms.append(radial.size**2 * phi)
    return terms


def _profile(kernel: Kernel, squared: Any, slope: bool) -> Any:
    """phi(r) or D phi(r), from r^2."""
    r = pyo.sqrt(squared + _ROUNDING)
    at_zero = float(kernel.profile(np.zeros(1), int(slope))[0])
    if isinstance(kernel, Matern | Rough):  # D phi is the one that is a degree rougher
        nu = kernel.nu if isinstance(kernel, Matern) else 1.5
        p, s, polynomial = int(nu) - slope, sqrt(2 * nu) * r, 0.0
        for k in range(p, -1, -1):
            polynomial = polynomial * s + 2**k * comb(p, k) / perm(2 * p, k)
        return at_zero * polynomial * pyo.exp(-s)
    if isinstance(kernel, Wendland):  # likewise
        p = max(kernel.dimension, 3) // 2 + kernel.smoothness + 1 - slope
        degree = kernel.smoothness // 2 - slope
        polynomial = _dot([1, p, (p * p - 1) / 3][: degree + 1], [1, r, squared])
        return at_zero * ((1 - r + abs(1 - r)) / 2) ** p * polynomial
    return at_zero * pyo.exp(-squared / 2)
