"""The role and the time of each variable and equation of a translated model."""

import copy
import enum
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np
import pyomo.core as pyo
from pyomo.dae import DerivativeVar
from scipy import sparse

from pyomo_sdasm.arrays import Array, Indices, Mask
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.nlp.translation import Translation, the_objective
from pyomo_sdasm.structure.courses import Course, Summit
from pyomo_sdasm.structure.matching import match
from pyomo_sdasm.structure.mesh import Ends, Mesh
from pyomo_sdasm.structure.series import Series, all_series
from pyomo_sdasm.structure.timeline import Timeline

_Found = TypeVar("_Found")


class Role(enum.IntEnum):
    """Equations are matched to variables in this order. Unmatched variables are controls."""

    OUTPUT = 0
    STATE = 1
    DERIVATIVE = 2
    ALGEBRAIC = 3
    CONTROL = 4
    PARAMETER = 5


def declared_roles(
    model: Any, variables: Sequence[Series], outputs: set[int]
) -> dict[Series, Role]:
    """The roles that follow from the declarations alone. Controls still count as algebraic."""
    declared = model.component_objects(pyo.Var, active=True)
    times = {id(series.time) for series in variables}
    derivatives = [
        variable
        for variable in declared
        if isinstance(variable, DerivativeVar)
        and not times.isdisjoint(map(id, variable.get_continuousset_list()))
    ]
    known = {id(dx): Role.DERIVATIVE for derivative in derivatives for dx in derivative.values()}
    known |= {id(x): Role.STATE for dx in derivatives for x in dx.get_state_var().values()}
    known |= dict.fromkeys(outputs, Role.OUTPUT)
    return {
        series: known.get(id(series.first), Role.PARAMETER if series.static else Role.ALGEBRAIC)
        for series in variables
    }


@dataclass(frozen=True)
class Slot:
    """A component function's rows and columns, for the points of all its places in sequence."""

    signature: Signature
    rows: Indices  # (points, outputs): the rows g(y) - o = 0
    inputs: Indices  # (points, inputs): the columns of y
    outputs: Indices  # (points, outputs): the columns of o
    links: Indices  # the rows that set inputs which are not the user's own variables
    units: dict[str, str]
    position: Indices  # of each point; -1 for one without time
    place: Indices  # of each point
    at_start: Mask  # of each point: whether it is the first of a phase
    names: Sequence[str]  # of each place, if not that of its first output

    @cached_property
    def firsts(self) -> Indices:
        """The first point of each place."""
        return np.flatnonzero(np.diff(self.place, prepend=-1))

    @property
    def lasts(self) -> Indices:
        return np.append(self.firsts[1:], len(self.place)) - 1

    @property
    def later_inputs(self) -> Indices:
        """`inputs` without the starts of phases, unless the function is used only there."""
        return self.inputs[~self.at_start | self.at_start.all()]


@dataclass(frozen=True, eq=False)
class Structure:
    """A translation's rows and columns with their positions in time, or -1 for those without."""

    block: Any  # the model's Block that holds the components added by this package
    translation: Translation
    timeline: Timeline
    roles: dict[Series, Role]
    slots: Sequence[Slot]
    incidence: sparse.csr_matrix  # [row, column], without the variables' own rows
    equality: Mask  # of each row
    columns: Indices  # [series, position]; -1 where it is fixed, or in another phase
    series_of: Indices  # of each column
    position: Indices  # of each column
    row_position: Indices
    row_names: list[str]
    row_series: Indices  # the first row of each row's series
    along_path: Mask  # of each row: whether its constraint holds over time, not at a single point
    quantities: Sequence[Course]
    _shared: dict[Any, Any] = field(default_factory=dict, init=False)

    def at(self, values: Array) -> "Structure":
        """The same with other values of the settings."""
        other = copy.copy(self)
        vars(other)["translation"] = self.translation.at(values)
        return other

    @cached_property
    def series(self) -> list[Series]:
        return list(self.roles)

    def courses(self, role: Role) -> Iterator[tuple[Series, Indices]]:
        """Each series in this time-varying role, with its columns in its own phase."""
        for series, columns in zip(self.series, self.columns):
            if self.roles[series] == role:
                yield series, columns[self.timeline.part_of(series.time)]

    def later(self, positions: Indices) -> Mask:
        """Whether each position is a collocation point: not a phase's start, and not -1."""
        return (positions >= 0) & ~self.timeline.is_start(positions)

    def steered(self, slot: Slot) -> Mask:
        """Whether each input is a control, or a parameter at a place without time."""
        chosen = np.where(slot.position[slot.lasts, None] < 0, Role.PARAMETER, Role.CONTROL)
        return (self.role[slot.inputs[slot.lasts]] == chosen).any(axis=0)

    @cached_property
    def defining(self) -> Mask:
        """The equations that may determine a variable: those along the path, or without time."""
        return self.equality & (self.along_path | (self.row_position < 0))

    @property
    def meshes(self) -> Sequence[Mesh]:
        """One for each phase. Elements are numbered consecutively through all phases."""
        return self.timeline.meshes

    @property
    def ends(self) -> Ends:
        return tuple(tuple(mesh.ends.tolist()) for mesh in self.meshes)

    @cached_property
    def spans(self) -> Array:
        """(elements, 2): the times at which each element begins and ends."""
        return np.vstack([np.column_stack([m.ends[:-1], m.ends[1:]]) for m in self.meshes])

    def beginning(self, element: int) -> str:
        """The time at which an element starts, as text for a message."""
        return self.timeline.moment(element, self.spans[element, 0])

    @property
    def horizons(self) -> Array:
        """For each element, the length of its whole axis."""
        return np.concatenate([np.full(mesh.nfe, np.ptp(mesh.ends)) for mesh in self.meshes])

    @cached_property
    def role(self) -> Indices:
        """The role of each column."""
        return np.array([self.roles[series] for series in self.series])[self.series_of]

    @cached_property
    def optimising(self) -> bool:
        return the_objective(self.block.model()) is not None

    @property
    def qoi_rows(self) -> range:
        """The rows of the quantities, of which a peak has many. The durations' rows come next."""
        translation = self.translation
        return range(translation.objective + 1, translation.first_variable_row - len(self.meshes))

    @property
    def duration_rows(self) -> Indices:
        return np.arange(self.qoi_rows.stop, self.translation.first_variable_row)

    def summits(self, x: Array) -> list[Summit]:
        """For each quantity, the rows that make it up."""
        values = self.translation.function.restrict(np.array(self.qoi_rows)).values(x)
        everywhere = np.append(np.zeros(self.qoi_rows.start), values)
        return [course.summit(everywhere, self.timeline) for course in self.quantities]

    def gradient(self, summit: Summit, x: Array) -> Array:
        function = self.translation.function
        weights = np.bincount(summit.rows, summit.weights, function.n_rows).astype(float)
        return function.gradient(x, weights)

    def durations(self, x: Array) -> Array:
        """The length of each phase in physical time."""
        return self.translation.function.restrict(self.duration_rows).values(x)

    def is_ours(self, name: str) -> bool:
        """Whether we added the series of this name to the user's model."""
        return name.startswith(f"{self.block.local_name}.")

    def name(self, row: int) -> str:
        """A row's constraint, without the time."""
        return self.row_names[row] or self.translation.name(row)

    def names(self, columns: Mask | Indices) -> list[str]:
        return [self.series[index].name for index in np.unique(self.series_of[columns])]

    def equations_at(self, position: int) -> tuple[Indices, Indices]:
        """The rows of the equations at a time point, or at -1, and the columns of its variables."""
        rows = self.defining & (self.row_position == position)
        return np.flatnonzero(rows), np.flatnonzero(self.position == position)

    def columns_of(self, row: int) -> Indices:
        """The variables in a row."""
        return self.incidence.indices[self.incidence.indptr[row] : self.incidence.indptr[row + 1]]

    def rows_of(self, columns: Indices | Sequence[int]) -> Indices:
        """The rows that contain any of these variables."""
        return np.flatnonzero(self.incidence[:, columns].getnnz(axis=1))

    @cached_property
    def used(self) -> Mask:
        """Whether each column appears in any row."""
        return self.incidence.getnnz(axis=0) > 0

    @cached_property
    def discretising(self) -> Mask:
        """The rows that Pyomo wrote to tie derivatives to their variables, in time or space."""
        return np.array(["_disc_eq" in name or "_cont_eq" in name for name in self.row_names])

    @cached_property
    def collocation(self) -> Mask:
        """The `discretising` rows that belong to derivatives in time."""
        names = {series.name for series, role in self.roles.items() if role == Role.DERIVATIVE}
        return self.discretising & [n.replace("_disc_eq", "") in names for n in self.row_names]

    def left_side(self, row: int) -> Any:
        """What stands before the `==` of a constraint, as the user wrote it."""
        owner = self.translation.owners[row]
        return owner.expr.args[0] if getattr(owner, "ctype", None) is pyo.Constraint else None

    def start_block(self) -> tuple[Indices, Indices, Indices]:
        """The equations and variables at the phases' starts or without time, and their matching."""
        rows = np.flatnonzero(self.equality & ~self.later(self.row_position))
        columns = np.flatnonzero(~self.later(self.position))
        order = np.zeros(len(Role))
        order[[Role.ALGEBRAIC, Role.STATE, Role.CONTROL, Role.PARAMETER]] = 1, 2, 4, 3
        return rows, columns, match(self.incidence[rows][:, columns], order[self.role[columns]])


def once(find: Callable[[Structure], _Found]) -> Callable[[Structure], _Found]:
    """Keeps what follows from the sparsity alone, for all values of the settings."""

    @wraps(find)
    def found(structure: Structure) -> _Found:
        if find not in structure._shared:
            structure._shared[find] = find(structure)
        return structure._shared[find]

    return found


def structure_of(
    block: Any,
    translation: Translation,
    timeline: Timeline,
    roles: dict[Series, Role],
    slots: list[Slot],
    quantities: Sequence[Course],
) -> Structure:
    """The rows of the `quantities` count from that after the objective's."""
    constraints = all_series(block.model(), timeline.axes, pyo.Constraint)
    first = translation.first_variable_row
    incidence = translation.function.incidence()[:first]
    equality = (translation.lower == translation.upper)[:first]
    columns, series_of, position = _place_columns(translation, timeline, list(roles))
    latest = incidence.multiply(position + 2).max(axis=1).toarray().ravel().astype(int) - 2
    rows = _place_rows(translation, timeline, constraints, slots, np.maximum(latest, -1))
    placed = incidence, equality, columns, series_of, position, *rows
    shift = translation.objective + 1
    courses = [
        replace(course, strands=[s._replace(rows=s.rows + shift) for s in course.strands])
        for course in quantities
    ]
    return Structure(block, translation, timeline, roles, slots, *placed, courses)


def _place_columns(
    translation: Translation, timeline: Timeline, variables: Sequence[Series]
) -> tuple[Indices, Indices, Indices]:
    columns = np.full((len(variables), len(timeline.times)), -1)
    series_of, position = np.full((2, len(translation.variables)), -1)
    column_of = {id(variable): column for column, variable in enumerate(translation.variables)}
    for index, series in enumerate(variables):
        found = np.array([column_of.get(id(v), -1) for v in series.members.values()])
        at, free = timeline.positions(series.time, series.members), found >= 0
        series_of[found[free]], position[found[free]] = index, at[free]
        columns[index, slice(None) if series.static else at] = found
    for column in np.flatnonzero(series_of < 0).tolist():
        raise ModelError(
            f"Variable '{translation.variables[column].name}' is not part of the model. Add it"
            " to the model, and in rules reach it through the rule's first argument."
        )
    return columns, series_of, position


def _place_rows(
    translation: Translation,
    timeline: Timeline,
    constraints: Sequence[Series],
    slots: Sequence[Slot],
    latest: Indices,
) -> tuple[Indices, list[str], Indices, Mask]:
    """The row_position, row_names, row_series and along_path of a Structure.

    A path constraint has its own time. Any other has the `latest` time among its variables.
    """
    position, names, firsts = latest.copy(), [""] * len(latest), np.arange(len(latest))
    along_path = firsts < translation.objective  # stays so for grey boxes
    for series in constraints:
        rows = {t: row for t, c in series.members.items() if (row := translation.row(c)) >= 0}
        keys = () if series.static else timeline.mesh_of(series.time).keys
        throughout = bool(keys) and len(rows) - (keys[0] in rows) >= min(2, len(keys) - 1)
        found = list(rows.values())
        for row in found:
            names[row] = series.name
        firsts[found], along_path[found] = found[:1], throughout
        if throughout:
            position[found] = timeline.positions(series.time, rows)
            mesh = timeline.mesh_of(series.time)
            if "_disc_eq" in series.name and mesh.ncp == 1:  # a forward difference sets the next
                position[found] = np.maximum(position[found], latest[found])
    for slot in slots:
        along_path[slot.rows[slot.position < 0]] = False
        firsts[slot.rows] = slot.rows[slot.firsts[slot.place]]
    return position, names, firsts, along_path
