"""The user's bounds and inequalities that a component function affects."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_sdasm.arrays import Array, Indices, Mask
from pyomo_sdasm.structure.courses import Course, Strand
from pyomo_sdasm.structure.layout import Role, Structure, once
from pyomo_sdasm.structure.matching import influenced, match

LIMIT = "@"  # begins a limit's name among the targets, as that of a quantity cannot
_NEAR_ZERO = 1e-4  # a bound below this share of its terms only keeps them positive


@dataclass(frozen=True)
class Limit:
    """One side of a bound or an inequality. The heights of its course must not exceed 0."""

    name: str
    course: Course
    is_bound: bool

    @property
    def side(self) -> str:
        return "upper" if self.course.side > 0 else "lower"

    @property
    def key(self) -> str:
        return f"{LIMIT}{self.side} {self.name}"

    def size(self, jacobian: sparse.csr_matrix, sizes: Array) -> float:
        """What its tolerance is relative to: the bound or, if that is zero, its largest term.

        `sizes` has, for each variable, the largest value in its series.
        """
        slopes = jacobian[self.course.rows]
        terms = np.nan_to_num(np.abs(slopes.data) * sizes[slopes.indices], posinf=0.0)
        bound, largest = float(np.abs(self.course.offsets).max()), float(terms.max(initial=0.0))
        return bound if bound > _NEAR_ZERO * largest else largest or 1.0

    def body(self, structure: Structure) -> Any:
        """The variable or the expression that it limits, at its last time."""
        owner = structure.translation.owners[self.course.rows[-1]]
        return owner if self.is_bound else owner.body


def limits_of(structure: Structure) -> list[Limit]:
    bounds = {-1: structure.translation.lower, 1: structure.translation.upper}
    return [
        replace(
            each, course=replace(each.course, offsets=bounds[each.course.side][each.course.rows])
        )
        for each in _limits(structure)
    ]


@once
def _limits(structure: Structure) -> list[Limit]:
    translation, first = structure.translation, structure.translation.first_variable_row
    moved = _affected(structure)
    affected = np.append(structure.incidence @ moved > 0, moved)
    positions = np.append(structure.row_position, structure.position)
    limited = np.isfinite([translation.lower, translation.upper]).any(axis=0)
    by_name = defaultdict(list)
    for row in np.flatnonzero(limited & (translation.lower < translation.upper)).tolist():
        series = structure.series[structure.series_of[row - first]] if row >= first else None
        by_name[series.name if series else structure.name(row)].append(row)
    limits = []
    for name, found in by_name.items():
        for side, bounds in ((-1, translation.lower), (1, translation.upper)):
            rows = np.array(sorted(found, key=positions.__getitem__))
            rows = rows[np.isfinite(bounds[rows])]
            if affected[rows].any() and not structure.is_ours(name):
                course = Course(_strands(rows, positions[rows]), side)
                limits.append(Limit(name, course, rows[0] >= first))
    return limits


def _strands(rows: Indices, positions: Indices) -> list[Strand]:
    """A limit that skips some times says nothing of what lies between them."""
    cuts = np.flatnonzero(np.diff(positions) != 1) + 1
    return list(map(Strand, np.split(rows, cuts), np.split(positions, cuts)))


def _affected(structure: Structure) -> Mask:
    """The variables that move with a function's outputs, while those of an optimiser are held."""
    rows, columns = structure.equality, np.ones(len(structure.role), dtype=bool)
    if structure.optimising:
        rows = rows & (structure.along_path | ~structure.later(structure.row_position))
        columns = structure.role < Role.CONTROL
    incidence = structure.incidence[np.flatnonzero(rows)][:, np.flatnonzero(columns)]
    moved = np.zeros(len(columns), dtype=bool)
    moved[columns] = influenced(incidence, match(incidence), structure.role[columns] == Role.OUTPUT)
    return moved
