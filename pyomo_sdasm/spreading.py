"""A few of many points, as far from each other as they can be."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.distance import cdist

from pyomo_sdasm.arrays import Array


def spread_out(
    points: Array, count: int, first: Sequence[int] = (0,), apart: float = 0.0
) -> tuple[list[int], float]:
    """Each after the `first` is the farthest from those before. Also the distance that is left."""
    chosen = list(first)
    distances = cdist(points, points[chosen]).min(axis=1)
    while len(chosen) < count and distances.max() > apart:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return chosen, float(distances.max())
