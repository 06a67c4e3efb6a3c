"""Farthest-point selection of a few points from many."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from pyomo_sdasm.arrays import Array


def spread_out(
    points: Array, count: int, first: Sequence[int] = (0,), apart: float = 0.0
) -> tuple[list[int], float]:
    """The indices of up to `count` points, and the largest distance of any point from them.

    After the `first`, each is the farthest from those before, and must be more than `apart` away.
    """
    chosen = list(first)
    distances = cdist(points, points[chosen]).min(axis=1)
    while len(chosen) < count and distances.max() > apart:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return chosen, float(distances.max())
