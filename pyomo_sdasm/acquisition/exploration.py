"""Scores that do not use the bound: they look for unseen features and for better trajectories."""

from typing import Protocol

import numpy as np
from scipy.spatial.distance import cdist

from pyomo_sdasm.acquisition.search import TriedPoints, latin_hypercube, scores
from pyomo_sdasm.acquisition.situation import Situation
from pyomo_sdasm.arrays import Array, Mask
from pyomo_sdasm.spreading import spread_out
from pyomo_sdasm.surrogates.interpolant import KernelError, SideBySide
from pyomo_sdasm.surrogates.protocol import Probes

# A point of the trajectory is far from the samples if its distance exceeds _FAR times the
# trajectory's extent. It is also far if the samples within that distance are unevenly spread: if
# _EVEN times as many, evenly spread, would all be closer. Samples elsewhere, such as most rows of
# an imported table, do not make that test stricter. Nor do those that were chosen for another
# target, or each sample on the path of one case would ask for more on the others.
_FAR, _EVEN = 0.09, 0.6
_NEAR = 0.01  # in domain widths: a closer point is never far

_TRIES = 20  # of other values for the controls
_OPTIMISM = 4.0  # `benchmarks/other_optima.py` finds fewer hills with 2
_UNTRIED = 0.12  # in domain widths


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


class Hamiltonian(Protocol):
    """Of one function at an optimum, at each of the trajectory's n points."""

    @property
    def prices(self) -> Array:
        """(n, outputs): how far an error in each output moves the objective."""

    @property
    def steered(self) -> Mask:
        """Whether each input is a control."""

    def moved(self, point: Array) -> Array:
        """The inputs, with the controls among them set to `point`; or all, if none is."""

    def rise(self, inputs: Array, outputs: Array) -> Array:
        """How much higher it is with these inputs and outputs."""


def most_promising(
    situation: Situation, tried: TriedPoints, hamiltonian: Hamiltonian, rng: np.random.Generator
) -> tuple[Array, float]:
    """The point at which a better optimum is most plausible, and what the objective may gain.

    That is how far the Hamiltonian falls, if each output is better than its surrogate by `_doubt`.
    A fall that the surrogate itself predicts needs no sample. A control may switch at any time, so
    each time counts by itself; but if the inputs are all states, the whole trajectory must gain.
    """
    domain, steered = situation.domain, hamiltonian.steered
    anywhere = domain.from_unit(1.1 * latin_hypercube(_TRIES, len(steered), rng) - 0.05)
    moved = np.array([hamiltonian.moved(point) for point in anywhere])  # (tries, n, inputs)
    points, shape = np.concatenate(moved), (*moved.shape[:2], -1)
    values = SideBySide(tuple(error.output for error in situation.errors)).jet(points, 0).values
    doubts = np.transpose([_doubt(error, points, tried, steered) for error in situation.errors])
    rises = np.maximum([hamiltonian.rise(*each) for each in zip(moved, values.reshape(shape))], 0)
    falls = np.nan_to_num((hamiltonian.prices * doubts.reshape(shape)).sum(axis=2) - rises)
    candidates = moved[np.arange(_TRIES), falls.argmax(axis=1)]
    totals = (falls.clip(0) if steered.any() else falls).sum(axis=1)
    gains = scores(lambda _: totals, tried, candidates)
    return candidates[gains.argmax()], float(gains.max())


def _doubt(error: KernelError, points: Array, tried: TriedPoints, steered: Mask) -> Array:
    """_OPTIMISM typical errors.

    A kernel cannot foresee a hill between samples. So at `untried` controls, the typical error is
    at least the spread of the sampled values. Cheap samples count, if the surrogate builds on them.
    """
    fit, unit = error.output, tried.domain.to_unit
    cheap = [fit.baseline.kernel.samples.points] if fit.baseline else []
    known = np.vstack([tried.taken, *cheap])
    unknown = untried(unit(points)[:, steered], unit(known)[:, steered])
    typical = error.spread * np.sqrt(error.variance(Probes.at(points)))
    return _OPTIMISM * np.maximum(typical, fit.jet(known, 0).values.std() * unknown)


def untried(points: Array, known: Array) -> Mask:
    """Whether one coordinate is far from all its known values. Combinations are too many to try."""
    gaps = [np.abs(new[:, None] - old).min(axis=1) for new, old in zip(points.T, known.T)]
    return np.reshape(gaps, (-1, len(points))).max(axis=0, initial=0.0) > _UNTRIED
