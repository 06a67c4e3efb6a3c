"""The sharp bound: the exact worst case of the QoI's error over the kernel's space."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular

from pyomo_sdasm.acquisition.situation import Situation
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.surrogates.protocol import ErrorModel, Probes

_MODES = 6  # of the gradient's error along the trajectory, for each output
_TRUST = 0.25  # in domain widths: how far the quadratic model may move the trajectory


@dataclass(frozen=True)
class _Output:
    error: ErrorModel
    total: Probes  # the one functional L that gives dq
    variance: float  # L L' k_Y
    modes: Probes | None  # functionals whose variances add up to the second-order term
    second_order: float


class SharpBound:
    """V = sum_i gamma_i sqrt(L_i L_i' k_Y), where L_i(dg_i) is output i's share of dq.

    Adding y lowers the square under the root by (L_i k_Y(., y))^2 / k_Y(y, y).

    At an optimum that is not enough. A sample on the trajectory removes the first-order error, yet
    a wrong slope there leaves the optimum in the wrong place. So V also counts what the optimiser
    would gain, to second order, from the slopes that are still unknown.
    """

    def __init__(self, situation: Situation) -> None:
        self._outputs = []
        for output, error in enumerate(situation.errors):
            probes = situation.weights.probes(output)
            total = probes.summed(np.ones((1, len(probes))))
            variance = max(float(error.covariance(total, total)[0, 0]), 0.0)
            self._outputs.append(_Output(error, total, variance, *_second_order(situation, output)))
        self.estimate = float(
            sum(o.error.norm * o.variance**0.5 + o.second_order for o in self._outputs)
        )

    def __call__(self, candidates: Array) -> Array:
        probes, gain = Probes.at(candidates), np.zeros(len(candidates))
        for output in self._outputs:
            error = output.error
            novelty = error.novelty(candidates)
            drop = error.covariance(output.total, probes)[0] ** 2 / novelty
            after = np.maximum(output.variance - drop, 0)
            gain += error.norm * (output.variance**0.5 - after**0.5)
            if output.modes is not None:
                drops = (error.covariance(output.modes, probes) ** 2).sum(axis=0) / novelty
                gain += np.minimum(drops, output.second_order)
        return gain


def _second_order(situation: Situation, output: int) -> tuple[Probes | None, float]:
    """The slope's error pulls on the inputs with the force f_k = w_k grad dg(y_k) = B zeta.

    The optimum moves by D f and gains |f . D f| / 2. The eigenvectors of B' D B split that into
    independent parts, each the square of one functional of the error.
    """
    error, (n, d) = situation.errors[output], situation.weights.points.shape
    if situation.displacement is None:
        return None, 0.0
    slopes = np.kron(situation.weights.values[:, output, None], np.eye(d))
    forces = Probes(np.repeat(situation.weights.points, d, axis=0), np.zeros(n * d), slopes)
    pivots, basis = _pivoted_cholesky(error, forces, np.tile(situation.domain.width, n))
    if not pivots:
        return None, 0.0
    moves = situation.displacement(basis.T.reshape(-1, n, d)).reshape(len(pivots), -1)
    curvatures, vectors = np.linalg.eigh(-(moves @ basis + (moves @ basis).T) / 2)
    size = np.sqrt(error.norm * error.spread)
    reach = size * np.abs((vectors.T @ moves).reshape(-1, n, d) / situation.domain.width)
    trusted = _TRUST / np.maximum(np.sqrt((reach**2).mean(axis=1)).max(axis=1), _TRUST)
    gains = size**2 * np.abs(curvatures) * trusted / 2
    to_zeta = solve_triangular(basis[pivots], np.eye(len(pivots)), lower=True)
    modes = forces.take(np.array(pivots)).summed(np.sqrt(gains)[:, None] * (vectors.T @ to_zeta))
    return modes, float(gains.sum())


def _pivoted_cholesky(error: ErrorModel, probes: Probes, sizes: Array) -> tuple[list[int], Array]:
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
