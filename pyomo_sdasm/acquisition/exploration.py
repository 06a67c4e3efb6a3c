"""Scores that do not use the bound: they look for unseen features and for better trajectories."""

import numpy as np
from scipy.spatial.distance import cdist

from pyomo_sdasm.acquisition.search import TriedPoints, latin_hypercube, scores
from pyomo_sdasm.acquisition.situation import Situation
from pyomo_sdasm.arrays import Array, Mask
from pyomo_sdasm.spreading import spread_out
from pyomo_sdasm.surrogates.interpolant import SideBySide
from pyomo_sdasm.surrogates.protocol import Probes

# A point of the trajectory is far from the samples if its distance exceeds _FAR times the
# trajectory's extent. It is also far if the samples within that distance are unevenly spread: if
# _EVEN times as many, evenly spread, would all be closer. Samples elsewhere, such as most rows of
# an imported table, do not make that test stricter. Nor do those that were chosen for another
# target, or each sample on the path of one case would ask for more on the others.
_FAR, _EVEN = 0.09, 0.6
_NEAR = 0.01  # in domain widths: a closer point is never far
_TRIES = 200
_OPTIMISM = 2.0  # in typical errors: how much better than the surrogate the function may be


def effects(situation: Situation) -> Array:
    """For each point of the trajectory, how much the QoI moves if the outputs there double."""
    weights = situation.weights
    sizes = [error.output.jet(weights.points, 0).values[:, 0] for error in situation.errors]
    return (np.abs(weights.values) * np.abs(sizes).T).sum(axis=1)


def stakes(situation: Situation) -> Array:
    """For each point of the trajectory, how much an unseen feature there would matter."""
    sizes = effects(situation)
    return situation.quadrature if situation.anywhere and sizes.any() else sizes


def reach(path: Array) -> float:
    """The distance in the unit cube beyond which a sample says little about the trajectory."""
    return _FAR * max(float(np.linalg.norm(np.ptp(path, axis=0))), 0.3)


class Gaps:
    """How much closer a candidate brings the samples to the trajectory, weighted along it.

    No bound accounts for a feature that lies entirely between two samples.
    """

    def __init__(self, situation: Situation, taken: Array, own: Mask | bool = True) -> None:
        domain, weights = situation.domain, situation.weights
        self._domain, self._idle = domain, situation.idle
        self._path = self._place(domain.clip(weights.points))
        sizes = stakes(situation)
        self._shares = sizes * domain.allows(domain.clip(weights.points)) / (sizes.sum() or 1.0)
        distances = cdist(self._path, self._place(taken))
        self._distances = distances.min(axis=1)
        far = reach(self._path)
        count = round(_EVEN * (own & (distances.min(axis=0) <= far)).sum())
        far = min(far, max(spread_out(self._path, count)[1], _NEAR))
        self.unsampled = float(self._shares @ (self._distances > far))  # as a share of the weight

    def _place(self, points: Array) -> Array:
        return np.delete(self._domain.to_unit(points), self._idle, axis=1)

    def __call__(self, candidates: Array) -> Array:
        after = np.minimum(cdist(self._place(candidates), self._path), self._distances)
        return (self._distances**3 - after**3) @ self._shares


def most_uncertain(
    situation: Situation, tried: TriedPoints, steered: Mask, sense: int, rng: np.random.Generator
) -> tuple[Array, float]:
    """A point of the trajectory with other values of the `steered` inputs, or of all if none is.

    Its gain is the typical error in the QoI if the whole trajectory were there. If the QoI is
    minimised (`sense` 1) or maximised (-1), a point counts only if it may be better. Moving from y
    to z raises the Hamiltonian by the Weierstrass excess w . (g(z) - g(y) - g'(y) (z - y)), and by
    more if the rest of it is convex or a bound is active.
    """
    domain, weights, errors = situation.domain, situation.weights, situation.errors
    anywhere = domain.from_unit(1.1 * latin_hypercube(_TRIES, len(steered), rng) - 0.05)
    chosen = rng.integers(len(weights.points), size=_TRIES)
    y, w = weights.points[chosen], weights.values[chosen].T
    z = np.where(steered | ~steered.any(), anywhere, domain.clip(y))
    typical = np.array([e.spread * np.sqrt(e.variance(Probes.at(z))) for e in errors])
    here, there = (SideBySide(tuple(e.output for e in errors)).jet(at, 1) for at in (y, z))
    bend = there.values - here.values - np.einsum("koi,ki->ko", here.gradients, z - y)
    plausible = sense * (w * bend.T).sum(axis=0) <= _OPTIMISM * (np.abs(w) * typical).sum(axis=0)
    gains = plausible * (np.abs(weights.values).sum(axis=0) @ typical)
    gains = scores(lambda _: gains, tried, z)
    return z[gains.argmax()], float(gains.max())
