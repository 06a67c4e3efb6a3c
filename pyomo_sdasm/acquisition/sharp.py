"""The sharp bound: the exact worst case of the QoI's error over one kernel's space."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, solve_triangular

from pyomo_sdasm.acquisition.situation import Situation
from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.surrogates.interpolant import KernelError
from pyomo_sdasm.surrogates.protocol import Probes, Smooth

_GROUPS = 512
_MODES = 6  # of the gradient's error along the trajectory, for each output
_TRUST = 0.25  # in domain widths: how far the quadratic model may move the trajectory
# a factor on the norm: the error due to noise is Gaussian, so needs less margin
_NOISE_MARGIN = 0.7


class SharpBound:
    """V = gamma sqrt(L L' k_Y), where L(dg) is one output's share of dq.

    Adding y lowers the square under the root by (L k_Y(., y))^2 / k_Y(y, y).

    At an optimum that is not enough. A sample on the trajectory removes the first-order error, yet
    a wrong slope there leaves the optimum in the wrong place. So V also counts what the optimiser
    would gain, to second order, from the slopes that are still unknown.
    """

    def __init__(
        self, situation: Situation, output: int, error: KernelError, like: SharpBound | None = None
    ) -> None:
        """With `like`, the second-order term is that bound's, scaled to this error's size."""
        self._error = error
        self.total: Probes = like.total if like else _total(situation, output)  # L
        self._variance = _deviation(error, self.total) ** 2
        share, least = error.noise_share(self.total), _NOISE_MARGIN * error.norm
        self._norm = np.sqrt(share * least**2 + (1 - share) * error.norm**2)
        self.from_noise = float(least * (share * self._variance) ** 0.5)
        self._modes: _Modes | None = like._modes if like else _modes(situation, output, error)
        self._all, self.second_order = self.total, 0.0
        if self._modes is not None:
            self.second_order = self._modes.gain_under(error)
            if like is None:
                sums = block_diag(self.total.sums, self._modes.probes.sums)
                self._all = Probes.joined([self.total, self._modes.probes]).summed(sums)
        self.estimate = float(self._norm * self._variance**0.5 + self.second_order)

    def after(self, candidates: Array) -> Array:
        """The bound once each candidate is evaluated."""
        drops = self._error.reduction(self._all, candidates)
        left = np.maximum(1 - drops[0] / (self._variance or 1.0), 0)
        second = np.maximum(1 - drops[1:].sum(axis=0), 0) if len(drops) > 1 else left
        return self._norm * np.sqrt(self._variance * left) + self.second_order * second

    def worst_case(self, share: float) -> Smooth:
        """The output plus `share` (from -1 to 1) of the error that attains the bound."""
        parts = [(self.total, self._norm)]
        if self._modes is not None:
            parts.append((self._modes.largest, _slope_error_size(self._error)))
        sums = [size / (_deviation(self._error, p) or np.inf) * p.sums for p, size in parts]
        both = Probes.joined([probes for probes, _ in parts]).summed(np.hstack(sums))
        return self._error.shifted(both, share)


def _deviation(error: KernelError, measurement: Probes) -> float:
    return max(float(error.covariance(measurement, measurement)[0, 0]), 0.0) ** 0.5


def _total(situation: Situation, output: int) -> Probes:
    """The functional L. Many points are merged into groups, since its variance costs O(n^2).

    Each group is one probe at its centre, with the group's weight and first moment.
    """
    probes = situation.weights.probes(output)
    if len(probes) > 2 * _GROUPS:
        group = _groups(situation.domain.to_unit(probes.points))
        summing = sparse.csr_matrix((np.ones(len(group)), (group, np.arange(len(group)))))
        centres = summing @ probes.points / np.bincount(group)[:, None]
        moments = probes.values[:, None] * (probes.points - centres[group])
        moments += 0.0 if probes.slopes is None else probes.slopes
        probes = Probes(centres, summing @ probes.values, summing @ moments)
    return probes.summed(np.ones((1, len(probes))))


def _groups(points: Array) -> Indices:
    """A group for each point: each group is halved along its widest side, again and again."""
    group = np.zeros(len(points), dtype=int)
    while (count := group.max() + 1) < _GROUPS:
        order = np.argsort(group, kind="stable")
        starts, sizes = np.searchsorted(group[order], np.arange(count)), np.bincount(group)
        low, high = (end.reduceat(points[order], starts) for end in (np.minimum, np.maximum))
        along = points[np.arange(len(points)), (high - low).argmax(axis=1)[group]]
        ranks = np.argsort(np.lexsort((along, group))) - starts[group]
        group = 2 * group + (ranks >= sizes[group] // 2)
    return group


@dataclass(frozen=True)
class _Modes:
    """The second-order term under one error model, and what scales it to another."""

    gain: float
    probes: Probes  # functionals whose variances are their shares of the gain
    largest: Probes  # the one of them with the largest share
    path: Probes  # the weights on the trajectory, and on where the slopes may move it
    value_error: float

    def gain_under(self, error: KernelError) -> float:
        """The gain for another error model. It cannot exceed the error in the values."""
        value_error = _value_error(error, self.path)
        return min(self.gain * (value_error / (self.value_error or np.inf)) ** 2, value_error)


def _slope_error_size(error: KernelError) -> float:
    """Between the typical and the worst size, since the modes are not all at their worst."""
    return float(np.sqrt(error.norm * error.spread))


def _value_error(error: KernelError, path: Probes) -> float:
    return _slope_error_size(error) * float(np.sqrt(error.variance(path)).sum())


def _modes(situation: Situation, output: int, error: KernelError) -> _Modes | None:
    """The slope's error acts on the inputs as a force f_k = w_k grad dg(y_k) = B zeta.

    The optimum moves by D f and gains |f . D f| / 2. The eigenvectors of B' D B split that into
    independent parts, each the square of one functional of the error.
    """
    n, d = situation.weights.points.shape
    if situation.displacement is None:
        return None
    slopes = np.kron(situation.weights.values[:, output, None], np.eye(d))
    forces = Probes(np.repeat(situation.weights.points, d, axis=0), np.zeros(n * d), slopes)
    pivots, basis = _pivoted_cholesky(error, forces, np.tile(situation.domain.width, n))
    if not pivots:
        return None
    moves = situation.displacement(basis.T.reshape(-1, n, d)).reshape(len(pivots), -1)
    curvatures, vectors = np.linalg.eigh(-(moves @ basis + (moves @ basis).T) / 2)
    size = _slope_error_size(error)
    reach = size * np.abs((vectors.T @ moves).reshape(-1, n, d) / situation.domain.width)
    trusted = _TRUST / np.maximum(np.sqrt((reach**2).mean(axis=1)).max(axis=1), _TRUST)
    gains = size**2 * np.abs(curvatures) * trusted / 2
    if not gains.sum() > 0:
        return None
    functionals = vectors.T @ solve_triangular(basis[pivots], np.eye(len(pivots)), lower=True)
    chosen, points = forces.take(np.array(pivots)), situation.weights.points
    moved = situation.domain.clip(points + (size * trusted @ vectors.T @ moves).reshape(n, d))
    path = Probes(np.vstack([points, moved]), np.tile(situation.weights.values[:, output], 2))
    modes = chosen.summed(np.sqrt(gains / gains.sum())[:, None] * functionals)
    largest = chosen.summed(functionals[[gains.argmax()]])
    return _Modes(float(gains.sum()), modes, largest, path, _value_error(error, path))


def _pivoted_cholesky(error: KernelError, probes: Probes, sizes: Array) -> tuple[list[int], Array]:
    """A few of the probes, and B with B B' close to the covariance of all of them."""
    left = error.variance(probes)
    least = 1e-3 * (left * sizes**2).max()
    pivots: list[int] = []
    basis = np.zeros((len(probes), 0))
    while len(pivots) < _MODES:
        pivot = int(np.argmax(left * sizes**2))
        column = error.covariance(probes, probes.take(np.array([pivot])))[:, 0]
        column -= basis @ basis[pivot]
        if not column[pivot] * sizes[pivot] ** 2 > least:
            break
        pivots.append(pivot)
        basis = np.column_stack([basis, column / np.sqrt(column[pivot])])
        left = left - basis[:, -1] ** 2
    return pivots, basis
