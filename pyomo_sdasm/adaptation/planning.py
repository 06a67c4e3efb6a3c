"""The next mesh: which elements to split, into how many equal pieces, and which to merge again."""

import math
from collections.abc import Sequence

import numpy as np

from pyomo_sdasm.adaptation.limit_error import LimitError
from pyomo_sdasm.adaptation.mesh_error import HALVINGS, MeshCheck, MeshError
from pyomo_sdasm.arrays import Array, Indices, Mask
from pyomo_sdasm.structure.layout import Structure, once
from pyomo_sdasm.structure.mesh import Ends

_STALL_ROUNDS = 5  # in a row that do not halve the error, before it is taken to have stalled
_STALL_GROWTH = 8  # or the growth of the mesh in such rounds
_WORTH_MERGING = 1 / 3  # of the elements

_SHORTEST = 1e-10  # of the time at which an element stands: its points must differ in many digits
_SHORTEST_OF_HORIZON = 1e-16

Demands = Sequence[tuple[MeshError | LimitError, float]]  # each error, with its goal


class Planner:
    """Chooses the next mesh in each round of one adaptation, and detects when progress stalls."""

    def __init__(self, may_merge: bool = True) -> None:
        self._before: Structure | None = None  # the mesh of the last round
        self._least: Array | float = math.inf  # for each quantity
        self._sizes: list[int] = []  # the sizes of the meshes since the error was last halved
        self._merged = not may_merge

    def next(self, check: MeshCheck, demands: Demands) -> Ends | None:
        """The next mesh. None if this one is good enough, or none is expected to be better."""
        structure, resolved = check.coarse.structure, not check.unresolved.any()
        pieces = _pieces_to_resolve(structure, check.unresolved, self._before)
        self._before = structure
        if check.coarse.answer.relaxed:  # it has no QoI
            return split(structure, pieces)
        if resolved and not self._merged and (ends := _merged(check, demands)):
            self._merged, self._least = True, math.inf
            return ends
        estimates, goals = np.transpose([(each.estimate, goal) for each, goal in demands])
        # Between the order at a switch, 2, and that of a smooth solution, 2 ncp - 1.
        orders = structure.timeline.ncp + 1
        for each, goal in demands:
            if each.estimate > goal:
                pieces = np.maximum(pieces, each.pieces(goal, orders))
        if (estimates < self._least / 2)[estimates > goals].any() or not resolved:
            self._least, self._sizes = estimates, []
        self._sizes.append(len(pieces))
        stalled = len(self._sizes) > _STALL_ROUNDS or len(pieces) > _STALL_GROWTH * self._sizes[0]
        return None if stalled else split(structure, pieces)


@once
def halved(structure: Structure) -> Ends:
    return _cut(structure, np.full(len(structure.spans), 2))


def split(structure: Structure, pieces: Indices) -> Ends | None:
    """Each element cut into its number of pieces, unless it is too short. None if none is cut."""
    distance = np.abs(structure.spans).max(axis=1)
    shortest = np.maximum(_SHORTEST * distance, _SHORTEST_OF_HORIZON * structure.horizons)
    pieces = np.where(np.ptp(structure.spans, axis=1) > shortest, pieces, 1)
    return _cut(structure, pieces) if pieces.max() > 1 else None


def split_at_stall(structure: Structure, element: int) -> Ends | None:
    """Split this element, and the one before it, whose error may have caused the stall."""
    pieces = np.ones(len(structure.spans), dtype=int)
    pieces[element] = 8
    if split(structure, pieces) is None:
        return None
    pieces[max(element - 1, 0) : element] = 2
    return split(structure, pieces)


def _cut(structure: Structure, pieces: Indices) -> Ends:
    counts = iter(pieces.tolist())
    ends = []
    for mesh in structure.meshes:
        spans = zip(mesh.ends[:-1], mesh.ends[1:], counts)
        cuts = [np.linspace(start, stop, count + 1)[1:] for start, stop, count in spans]
        ends.append(tuple(np.concatenate([mesh.ends[:1], *cuts]).tolist()))
    return tuple(ends)


def _pieces_to_resolve(structure: Structure, unresolved: Mask, before: Structure | None) -> Indices:
    """The number of pieces for each element, to resolve the `unresolved` ones.

    If the last round did not split such an element, later elements of that length are halved too.
    Otherwise an oscillation would be resolved by only one more element in each round.
    """
    lengths = np.ptp(structure.spans, axis=1)
    pieces = np.where(unresolved, 2**HALVINGS, 1)
    old = set() if before is None else set(_elements(before))
    elements = _elements(structure)
    for element in np.flatnonzero(unresolved):
        if elements[element] in old:
            ahead = (np.arange(len(pieces)) > element) & (lengths > 0.9 * lengths[element])
            pieces[ahead] = np.maximum(pieces[ahead], 2)
    return pieces


def _elements(structure: Structure) -> list[tuple[float, ...]]:
    """Each element as (phase, start, end)."""
    phases = structure.timeline.phase[structure.timeline.origins]
    return list(map(tuple, np.column_stack([phases, structure.spans])))


def _merged(check: MeshCheck, demands: Demands) -> Ends | None:
    """The mesh without the ends that only an earlier trajectory needed. None if those are few.

    Each element may grow until its share, or its roughness, is a small part of what is allowed.
    """
    structure = check.coarse.structure
    if all(mesh.nfe < len(mesh.own_ends) / (1 - _WORTH_MERGING) for mesh in structure.meshes):
        return None
    ncp, count = structure.timeline.ncp, len(structure.spans)
    with np.errstate(divide="ignore", over="ignore"):
        room = [goal / (4 * count * each.shares) for each, goal in demands]
        by_share = np.min(room, axis=0) ** (1 / (2 * ncp))
        by_roughness = (1 / (4 * check.roughness)) ** (1 / (ncp + 1))
    longest = iter(np.ptp(structure.spans, axis=1) * np.minimum(by_share, by_roughness))
    ends = []
    for mesh in structure.meshes:
        own, limit = set(mesh.own_ends), math.inf
        kept: list[float] = []
        for start, stop, allowed in zip(mesh.ends[:-1].tolist(), mesh.ends[1:].tolist(), longest):
            limit = min(limit, allowed)
            if start in own or stop - kept[-1] > limit:
                kept.append(start)
                limit = allowed
        ends.append((*kept, float(mesh.ends[-1])))
    left = sum(len(axis) - 1 for axis in ends)
    return tuple(ends) if left <= (1 - _WORTH_MERGING) * count else None
