"""The user's bounds and inequalities that a component function affects."""

from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from pyomo_sdasm.arrays import Array, Indices, Mask
from pyomo_sdasm.structure.courses import Course, Strand
from pyomo_sdasm.structure.layout import Role, Structure, once
from pyomo_sdasm.structure.matching import influenced, match

LIMIT = "@"  # begins a limit's name among the targets, as that of a quantity cannot
_NEAR_ZERO = 1e-4  # a bound below this share of its terms only keeps them positive
_IN_FORCE = 0.1  # of a bound. Where the margin is wider by this much, its value does not count.
_CANCELLED = 1e-2  # a variable below this share of its equation's terms is their difference
_DEPTH = 4  # of equations between a function's input and a limit


class Sizes(NamedTuple):
    """For each variable."""

    own: Array  # the largest value in its series
    in_full: Array  # the same, but for a margin that stays at zero, the terms that cancel in it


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

    def size(self, values: Array, jacobian: sparse.csr_matrix, sizes: Sizes) -> float:
        """What its tolerance is relative to: the bound or, if that is zero, its largest term.

        A bound that varies counts where the margin is least, since a huge one may switch it off.
        """
        course = self.course
        heights, offsets = course.heights(values), np.asarray(course.offsets)
        in_force = ~(heights < heights.max() - _IN_FORCE * np.abs(offsets))
        bound = float(np.abs(offsets[in_force]).max())
        keeps_sign = (course.side * offsets[in_force] <= 0).all()
        terms = _largest_terms(jacobian[course.rows], sizes.in_full if keeps_sign else sizes.own)
        return bound if bound > _NEAR_ZERO * terms.max() else float(terms.max()) or 1.0

    def body(self, structure: Structure) -> Any:
        """The variable or the expression that it limits, at its last time."""
        owner = structure.translation.owners[self.course.rows[-1]]
        return owner if self.is_bound else owner.body


def variable_sizes(structure: Structure, x: Array, jacobian: sparse.csr_matrix) -> Sizes:
    own = np.zeros(len(structure.series))
    np.maximum.at(own, structure.series_of, np.abs(x))
    series, (rows, columns, _) = structure.series_of, _determined(structure)
    spans, is_function = own[series], np.zeros(len(rows), dtype=bool)
    for slot in structure.slots:  # a function's terms are its slopes times these
        width = slot.signature.domain.width
        spans[slot.inputs] = np.clip(spans[slot.inputs], _CANCELLED * width, width)
        is_function |= np.isin(rows, slot.rows)
    equations, in_full = jacobian[rows], own
    pivots, of_functions = abs(equations[:, columns].diagonal()), _largest_terms(equations, spans)
    divides = np.isfinite(pivots) & (pivots > 0)
    may_cancel = np.isin([*structure.roles.values()], (Role.OUTPUT, Role.ALGEBRAIC))
    for _ in range(_DEPTH):
        terms = np.where(is_function, of_functions, _largest_terms(equations, in_full[series]))
        least = np.full(len(own), np.inf)
        np.minimum.at(least, series[columns[divides]], terms[divides] / pivots[divides])
        cancels = may_cancel & (own < _CANCELLED * least) & np.isfinite(least)
        in_full = np.where(cancels, least, own)
    return Sizes(own[series], in_full[series])


def _largest_terms(slopes: sparse.csr_matrix, sizes: Array) -> Array:
    """Of each row."""
    terms, largest = slopes.tocoo(), np.zeros(slopes.shape[0])
    np.maximum.at(largest, terms.row, np.nan_to_num(abs(terms.data), posinf=0) * sizes[terms.col])
    return largest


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
    moved = _determined(structure)[2]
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


@once
def _determined(structure: Structure) -> tuple[Indices, Indices, Mask]:
    """The equations, the column that each determines, and the columns that the outputs move.

    The variables that an optimiser chooses are held.
    """
    usable, free = structure.equality, np.ones(len(structure.role), dtype=bool)
    if structure.optimising:
        usable = usable & (structure.along_path | ~structure.later(structure.row_position))
        free = structure.role < Role.CONTROL
    rows, columns = np.flatnonzero(usable), np.flatnonzero(free)
    matched = match(structure.incidence[rows][:, columns])
    rows, columns = rows[matched >= 0], columns[matched[matched >= 0]]
    moved = influenced(structure.incidence[rows], columns, structure.role == Role.OUTPUT)
    return rows, columns, moved
