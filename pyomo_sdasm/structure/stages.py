"""The order in which a simulation solves its equations: phase by phase, element by element."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pyomo_sdasm.arrays import Indices
from pyomo_sdasm.structure.layout import Role, Structure, once
from pyomo_sdasm.structure.matching import match


class Stage(NamedTuple):
    rows: Indices
    columns: Indices  # that each row determines
    element: int | None = None  # None at a phase's start


def starts(structure: Structure) -> list[Stage]:
    """Each phase's initial conditions or links. Equations without time go to the first phase."""
    rows, columns, matched = structure.start_block()
    rows, columns = rows[matched >= 0], columns[matched[matched >= 0]]
    phase = structure.timeline.phase[np.maximum(structure.row_position[rows], 0)]
    return [Stage(rows[phase == k], columns[phase == k]) for k in range(len(structure.meshes))]


@once
def stages(structure: Structure) -> list[list[Stage]]:
    """For each phase, its start and then each element.

    These rows are the dynamics: with controls and parameters given they make a simulation.
    """
    timeline = structure.timeline
    phases = [[start] for start in starts(structure)]
    for stage, origin in zip(_elements(structure), timeline.origins):
        phases[timeline.phase[origin]].append(stage)
    return phases


def _elements(structure: Structure) -> Iterator[Stage]:
    timeline = structure.timeline
    position, row_position = structure.position, structure.row_position
    rows = np.flatnonzero(structure.equality & structure.along_path & structure.later(row_position))
    columns = np.flatnonzero(structure.later(position) & (structure.role != Role.CONTROL))
    row_element, element = timeline.element(row_position[rows]), timeline.element(position[columns])
    links = structure.incidence[rows][:, columns].tocoo()
    links.data[row_element[links.row] != element[links.col]] = 0
    links.eliminate_zeros()
    matched = match(links.tocsr())
    order = np.flatnonzero(matched >= 0)
    order = order[np.argsort(row_element[order], kind="stable")]
    cuts = np.searchsorted(row_element[order], np.arange(1, len(timeline.origins)))
    for k, part in enumerate(np.split(order, cuts)):
        yield Stage(rows[part], columns[matched[part]], k)


def events(structure: Structure, phase: int) -> Stage:
    """A phase's final conditions, and the parameters of its own equations that they determine."""
    timeline, row_position = structure.timeline, structure.row_position
    inside = structure.equality & structure.later(row_position)
    inside &= timeline.phase[row_position] == phase
    earlier = (
        structure.equality & structure.along_path & (row_position < timeline.parts[phase].start)
    )
    held_by, held_before = (
        structure.incidence[rows].getnnz(axis=0) > 0 for rows in (inside, earlier)
    )
    free = (structure.role == Role.PARAMETER) & held_by & ~held_before
    free[np.concatenate([start.columns for start in starts(structure)[: phase + 1]])] = False
    return Stage(np.flatnonzero(inside & ~structure.along_path), np.flatnonzero(free))
