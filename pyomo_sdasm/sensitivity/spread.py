"""The forward form: how the surrogates' errors move every variable at once.

An output's error along the path has the covariance B B', of low rank. Each column of B is one
change of the function, and costs one back-solve. The error of any linear function of x is then the
root of the sum of its squared changes.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_sdasm.acquisition.mixture import DISAGREEMENT
from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.sensitivity.held import Held
from pyomo_sdasm.sensitivity.kkt import Kkt
from pyomo_sdasm.spreading import spread_out
from pyomo_sdasm.structure.layout import Structure
from pyomo_sdasm.surrogates.interpolant import Explanation, KernelSurrogate
from pyomo_sdasm.surrogates.protocol import Domain, Probes

_PIVOTS = 120  # measurements, from which the others are interpolated
_RANK = 40


def changes(
    structure: Structure, x: Array, surrogates: Sequence[KernelSurrogate], by: Kkt | Held
) -> Array:
    """(variables, columns). Through `Kkt`, an optimum also responds to errors in the slopes."""
    forced = isinstance(by, Kkt) and structure.optimising
    found: list[Array] = [np.zeros((len(x), 0))]
    for slot, surrogate in zip(structure.slots, surrogates):
        for output, explanations in enumerate(surrogate.all_explanations):
            factor = _factor(explanations, surrogate.domain, x[slot.inputs], forced)
            shift = np.zeros((structure.translation.function.n_rows, factor.shape[2]))
            shift[slot.rows[:, output]] = factor[:, 0]
            if isinstance(by, Held):
                found.append(by.change(shift))
                continue
            force = np.zeros((len(x), factor.shape[2]))
            if forced:
                prices = by.solution.multipliers[slot.rows[:, output], None, None]
                force[slot.inputs] = prices * factor[:, 1:] / surrogate.domain.width[:, None]
            found.append(by.solve(force, shift)[0])
    return np.hstack(found)


@np.errstate(all="ignore")
def _factor(
    explanations: Sequence[Explanation], domain: Domain, points: Array, slopes: bool
) -> Array:
    """B, as (points, the value and any slopes, columns), by Nystrom's method."""
    kinds = np.diag(np.append(1.0, domain.width))[: 1 + slopes * len(domain.width)]
    tiled = np.tile(kinds, (len(points), 1))
    probes = Probes(np.repeat(points, len(kinds), 0), tiled[:, 0], tiled[:, 1:] if slopes else None)
    chosen = spread_out(domain.to_unit(points), max(_PIVOTS // len(kinds), 30))[0]
    pivots = (len(kinds) * np.array(chosen)[:, None] + np.arange(len(kinds))).ravel()
    covariance = np.nan_to_num(sum(_covariances(explanations, probes, pivots)), posinf=1e300)
    own = np.maximum(covariance[pivots].diagonal(), 0.0).reshape(-1, len(kinds))
    sizes = np.tile(np.sqrt(own.max(axis=0)) + 1e-150, len(chosen))  # so that no kind is cut off
    variances, vectors = np.linalg.eigh(covariance[pivots] / sizes / sizes[:, None])
    kept = np.flatnonzero(variances > max(1e-6 * variances[-1], -10 * variances[0]))[-_RANK:]
    factor = covariance / sizes @ (vectors[:, kept] / np.sqrt(variances[kept]))
    return factor.reshape(len(points), len(kinds), -1)


def _covariances(
    explanations: Sequence[Explanation], probes: Probes, pivots: Indices
) -> Iterator[Array]:
    """Each explanation's share: its own bound, and its difference from the surrogate."""
    total, some = sum(each.probability for each in explanations), probes.take(pivots)
    means = [probes.read(each.error.output)[:, 0] for each in explanations]
    for (probability, error), mean in zip(explanations, means):
        apart = DISAGREEMENT * (mean - means[0])
        own = error.norm**2 * error.covariance(probes, some)
        yield probability / total * (own + np.outer(apart, apart[pivots]))
