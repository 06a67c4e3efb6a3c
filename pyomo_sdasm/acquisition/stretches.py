"""Stretches of the trajectory that have no sample. No bound sees what the function does there."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from pyomo_sdasm.acquisition.exploration import effects, reach, stakes
from pyomo_sdasm.acquisition.situation import Situation
from pyomo_sdasm.arrays import Array

_SUBDIVISIONS = 10  # of each interval between two points of the trajectory
_MATTERS = 0.05  # of the mean effect for each unit of time


@dataclass(frozen=True)
class Blind:
    """Where the trajectory is far from all good samples, and not valid or nearer to a failure."""

    points: Array
    error: float  # the whole effect of the outputs there, since nothing is known of them
    near: Array  # the trajectory's points within reach of those, unless close to a failure
    failures: int  # the failed evaluations within reach


def blind_stretch(situation: Situation, good: Array, failed: Array) -> Blind:
    domain, points = situation.domain, situation.weights.points
    path, good, failed = map(domain.to_unit, (domain.clip(points), good, failed))
    far, to_failed = reach(path), cdist(path, failed).min(axis=1, initial=np.inf)
    valid = domain.allows(domain.clip(points))
    if not (blind := cdist(path, good).min(axis=1) > np.where(valid, to_failed, 0).clip(far)).any():
        return Blind(points[:0], 0.0, points[:0], 0)
    near, failures = (KDTree(path[blind]).query(each)[0] < far for each in (path, failed))
    error = float(effects(situation)[blind].sum())
    return Blind(
        points[blind],
        error,
        domain.clip(points[near & valid & (to_failed > far / 2)]),
        int(failures.sum()),
    )


def widest_gap(situation: Situation, good: Array) -> Array:
    """The points of the stretch that gets farthest from all samples, among those that matter.

    It runs between two closest approaches to a sample, or to an end of the trajectory.
    """
    domain, count = situation.domain, len(situation.times)
    at = np.linspace(0, count - 1, _SUBDIVISIONS * (count - 1) + 1)
    density = stakes(situation) / np.where(situation.quadrature > 0, situation.quadrature, np.inf)
    columns = (*situation.weights.points.T, density, situation.times)
    *inputs, density, times = (np.interp(at, np.arange(count), column) for column in columns)
    path = np.column_stack(inputs)
    distances = cdist(domain.to_unit(path), domain.to_unit(good)).min(axis=1)
    distances[1:][np.diff(times) == 0] = 0.0  # on the way from one place to the next
    farthest = np.argmax(distances * (density >= _MATTERS * density.mean()))
    rises = np.flatnonzero(np.diff(distances[: farthest + 1]) < 0)
    falls = np.flatnonzero(np.diff(distances[farthest:]) > 0)
    return path[rises.max(initial=-1) + 1 : farthest + falls.min(initial=len(path)) + 1]
