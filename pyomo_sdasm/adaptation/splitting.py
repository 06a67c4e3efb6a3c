"""Which elements to split, and into how many equal pieces."""

import numpy as np

from pyomo_sdasm.arrays import Array, Indices, Mask
from pyomo_sdasm.structure.layout import Structure
from pyomo_sdasm.structure.mesh import Ends

MOST_PIECES = 4  # of one element in one round
_GAIN = 100.0  # the largest factor by which one round tries to lower the error
_SHORTEST = 1e-10  # of the time at which an element stands: its points must differ in many digits
_SHORTEST_OF_HORIZON = 1e-16
_THINNEST_LAYER = 1e-6  # of the horizon. A thinner one is followed only if the QoI feels it.


def split(structure: Structure, pieces: Indices) -> Ends:
    """The element ends, with each element cut into its number of pieces."""
    counts = iter(pieces.tolist())
    ends = []
    for mesh in structure.meshes:
        spans = zip(mesh.ends[:-1], mesh.ends[1:], counts)
        cuts = [np.linspace(start, stop, count + 1)[1:] for start, stop, count in spans]
        ends.append(tuple(np.concatenate([mesh.ends[:1], *cuts]).tolist()))
    return tuple(ends)


def divisible(structure: Structure) -> Mask:
    lengths, horizons = _lengths(structure)
    distance = np.abs(structure.spans).max(axis=1)
    return lengths > np.maximum(_SHORTEST * distance, _SHORTEST_OF_HORIZON * horizons)


def pieces_for_error(shares: Array, goal: float, order: int) -> Indices:
    """The fewest halvings after which the shares should add up to `goal`.

    Halving an element divides its share by 2 ** order.
    """
    halvings = np.arange(int(np.log2(MOST_PIECES)))
    left = shares[:, None] / 2.0 ** (order * halvings)  # (elements, halvings), before each
    gains = (left * (1 - 2.0**-order)).ravel()
    best_first = np.argsort(-(left / 2.0**halvings).ravel(), kind="stable")
    wanted = min(shares.sum() - max(goal, shares.sum() / _GAIN), 0.98 * gains.sum())
    taken = best_first[: np.searchsorted(np.cumsum(gains[best_first]), wanted) + 1]
    return 2 ** np.bincount(taken // len(halvings), minlength=len(shares))


def pieces_for_resolution(structure: Structure, unresolved: Mask, before: Structure) -> Indices:
    """Split the unresolved elements. `before` is the mesh of the round before, or this one.

    Trouble on an element that the last round left alone has been uncovered by it, as an
    oscillation is. It would advance by one element a round, so the later ones are halved too.
    """
    lengths, horizons = _lengths(structure)
    unresolved = unresolved & (lengths > _THINNEST_LAYER * horizons)
    pieces = np.where(unresolved, MOST_PIECES, 1)
    if before is not structure:
        old = set(map(tuple, before.spans))
        for element in np.flatnonzero(unresolved):
            if tuple(structure.spans[element]) in old:
                ahead = (np.arange(len(pieces)) > element) & (lengths > 0.9 * lengths[element])
                pieces[ahead] = np.maximum(pieces[ahead], 2)
    return pieces


def pieces_for_stall(structure: Structure, time: float) -> Indices:
    """Split the element that begins at `time`, and the one before it, which may have misled it."""
    pieces = np.where(structure.spans[:, 0] == time, 2 * MOST_PIECES, 1)
    pieces[structure.spans[:, 1] == time] = 2
    return pieces


def _lengths(structure: Structure) -> tuple[Array, Array]:
    """Of each element, and of the horizon to which it belongs."""
    horizons = [np.full(mesh.nfe, np.ptp(mesh.ends)) for mesh in structure.meshes]
    return np.ptp(structure.spans, axis=1), np.concatenate(horizons)
