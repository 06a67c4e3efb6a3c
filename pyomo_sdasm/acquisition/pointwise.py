"""The paper's bound, in which the error takes its worst sign at each time separately."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pyomo_sdasm.acquisition.situation import Situation
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.surrogates.interpolant import KernelError
from pyomo_sdasm.surrogates.protocol import Probes, Weights


def powers_after(error: KernelError, probes: Probes, candidates: Array) -> Array:
    """The power function of each probe (rows) once each candidate (columns) is a sample.

    This is a rank-one update: P_+^2 = P^2 - (L k_Y(., y))^2 / k_Y(y, y).
    """
    drop = error.covariance(probes, Probes.at(candidates)) ** 2 / error.novelty(candidates)
    return np.sqrt(np.maximum(error.variance(probes)[:, None] - drop, 0.0))


class PointwiseBound:
    """V = sum_i gamma_i sum_k  |w_ki| P(y_k)  +  sum_j |w_kij| P_j(y_k)

    P and P_j are the power functions of the value and of the derivative in input j.
    """

    def __init__(self, situation: Situation) -> None:
        self._terms = [
            (error, probes)
            for output, error in enumerate(situation.errors)
            for probes in _separate(situation.weights.probes(output))
        ]
        self.estimate = float(sum(e.norm * np.sqrt(e.variance(p)).sum() for e, p in self._terms))

    def __call__(self, candidates: Array) -> Array:
        after = sum(e.norm * powers_after(e, p, candidates).sum(axis=0) for e, p in self._terms)
        return self.estimate - np.asarray(after)


def _separate(probes: Probes) -> Iterator[Probes]:
    yield Probes(probes.points, probes.values)
    if probes.slopes is not None:
        for direction in np.eye(probes.points.shape[1]):
            yield Probes(probes.points, 0 * probes.values, probes.slopes * direction)


def trajectory_variance(situation: Situation) -> PointwiseBound:
    """A baseline that uses the trajectory but not the adjoints: all times have equal weight."""
    norms = np.array([error.norm or 1.0 for error in situation.errors])
    weights = Weights(situation.weights.points, np.outer(situation.quadrature, 1 / norms))
    return PointwiseBound(replace(situation, weights=weights))


class MaxErrorBound:
    """The paper's baseline, which ignores the trajectory: the largest power function."""

    def __init__(self, situation: Situation) -> None:
        self._errors = situation.errors

    def __call__(self, candidates: Array) -> Array:
        return np.sqrt(sum(error.variance(Probes.at(candidates)) for error in self._errors))
