"""Faults that a model's structure shows, before any true evaluation."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_sdasm.arrays import Indices
from pyomo_sdasm.errors import ModelError, quoted
from pyomo_sdasm.structure.layout import Role, Slot, Structure
from pyomo_sdasm.structure.matching import match, surplus, unmatched
from pyomo_sdasm.structure.series import Series


@dataclass(frozen=True)
class Law:
    """An equation that may define the same output as a component function, left in by mistake.

    It may also be meant to hold beside the function, as a pump's operating line does.
    """

    function: str
    output: str
    constraint: str
    explicit: bool  # written as `output == ...`
    of_inputs: bool  # some of the function's inputs are in it, and nothing else that varies
    surplus: bool  # together with the function, it overdetermines the model

    def error(self, advice: str = "") -> ModelError:
        return ModelError(
            f"Output '{self.output}' of component function '{self.function}' is already determined"
            f" by constraint '{self.constraint}'. Remove or deactivate that constraint: the"
            f" surrogate takes its place.{advice}"
        )


def find_laws(structure: Structure) -> list[Law]:
    """The equations that may define a function's output, the most likely first."""
    middles = [*structure.timeline.middles, -1]
    laws = [law for slot in structure.slots for k in middles for law in _laws(structure, slot, k)]
    return sorted(laws, key=lambda law: (not law.explicit, not law.of_inputs))


def _laws(structure: Structure, slot: Slot, position: int) -> Iterator[Law]:
    if position not in slot.position:
        return
    translation, role, ours = structure.translation, structure.role, set(slot.links.tolist())
    rows, columns = structure.equations_at(position)
    too_many = set(rows[surplus(structure.incidence[rows][:, columns])])
    written = np.array([row for row in rows if structure.row_names[row] and row not in ours], int)
    uses = structure.incidence[written].T.tocsr()
    sources = {}  # for each input variable that we added: the columns of the equation that sets it
    for row in ours.intersection(rows):
        link = translation.owners[row]
        argument = link.parent_block().argument[link.index()]
        sources[translation.column(argument)] = structure.columns_of(row)
    for k in np.flatnonzero(slot.position == position):
        inputs = {j for column in slot.inputs[k] for j in sources.get(column, [column])}
        for name, column in zip(slot.signature.outputs, slot.outputs[k]):
            if structure.is_ours(structure.series[structure.series_of[column]].name):
                continue  # it stands for an Expression or a call, which no equation can define
            for row in np.sort(written[uses[column].indices]).tolist():
                held = structure.columns_of(row)
                others = {j for j in held if role[j] != Role.PARAMETER or position < 0} - {column}
                explicit = structure.left_side(row) is translation.variables[column]
                if explicit or all(j in inputs or role[j] == Role.STATE for j in others):
                    names = slot.signature.name, name, structure.name(row)
                    yield Law(*names, explicit, bool(others) and others <= inputs, row in too_many)


def refuse_determined_outputs(laws: Sequence[Law], optimising: bool) -> None:
    """Refuse an output that an equation also defines.

    In a control problem that equation does not overdetermine the model, but fixes a control.
    """
    for law in laws:
        if law.surplus:
            raise law.error()
        if optimising and law.explicit and law.of_inputs:
            raise law.error(" If both are meant to hold, write it as `0 == output - ...`.")


def refuse_reserved_names(structure: Structure) -> None:
    """Refuse the name 'phase' or 'place' if there are several, since tables then use it."""
    several = {
        "phase": len(structure.meshes) > 1,
        "place": any(slot.place[-1] for slot in structure.slots),
    }
    for slot in structure.slots:
        for name in filter(several.get, slot.signature.columns):
            raise ModelError(
                f"Component function '{slot.signature.name}' cannot use the name '{name}' in a"
                f" model with several {name}s, since tables reserve it. Choose another."
            )


def refuse_listed_dynamics(structure: Structure) -> None:
    """Refuse differential equations that a loop over time added at the listed times only."""
    counts = structure.incidence[np.flatnonzero(structure.equality)].getnnz(axis=0)
    written = structure.equality & ~structure.along_path
    for series, columns in structure.courses(Role.DERIVATIVE):
        if (columns[1:] < 0).any():
            continue
        mesh = structure.timeline.mesh_of(series.time)
        positions = {mesh.positions[t] for t in mesh.listed}
        # Every point after the first has its discretisation equation, and should have another.
        governed = {k for k in range(1, len(columns)) if counts[columns[k]] > 1}
        if governed == positions - {0} and len(positions) < len(columns):
            rows = [row for row in structure.rows_of(columns[-1:]) if written[row]]
            names = [structure.translation.owners[row].parent_component().name for row in rows]
            if names and structure.incidence[rows].getnnz(axis=1).min() > 1:
                raise ModelError(
                    f"{quoted(names)} gives '{series.name}' an equation at the listed times only."
                    " Write it as Constraint(m.t, rule=...), which Pyomo extends to the whole mesh."
                )


def refuse_undetermined_goals(structure: Structure) -> None:
    """Refuse a variable that only the QoI or a duration uses. It would keep its initial value."""
    translation = structure.translation
    determined = structure.incidence[: translation.objective + 1].getnnz(axis=0) > 0
    for row in range(translation.objective + 1, translation.first_variable_row):
        columns = structure.columns_of(row)
        if names := structure.names(columns[~determined[columns]]):
            raise ModelError(
                f"The {translation.name(row)} uses {quoted(names)}, which no equation determines"
                " there. Add the equation, or fix the value."
            )


def refuse_determined_controls(structure: Structure, declared: Sequence[Series]) -> None:
    for series in declared:
        fixed = all(variable.fixed for variable in series.members.values())
        if structure.roles[series] < Role.CONTROL and not fixed:
            raise ModelError(
                f"'{series.name}' is declared as a control, but the model's equations determine it"
                " or do not use it. Take it out of controls= or held=."
            )


def count_freedom(structure: Structure, laws: Sequence[Law]) -> int:
    """The degrees of freedom. Raises if any part of the model has too many equations."""
    incidence = structure.incidence
    rows = np.flatnonzero(structure.equality & (incidence.getnnz(axis=1) > 0))
    if (match(incidence[rows]) >= 0).all():
        return int(structure.used.sum()) - len(rows)

    start = rows[~structure.later(structure.row_position[rows])]
    overdetermined = start[surplus(incidence[start])]
    at_start = len(overdetermined) > 0
    overdetermined = overdetermined if at_start else rows[surplus(incidence[rows])]
    conditions_first = overdetermined[
        np.argsort(structure.along_path[overdetermined], kind="stable")
    ]
    written = conditions_first[~structure.discretising[conditions_first]]
    names = [name for row in written if (name := _written_name(structure, row))]
    for law in laws:
        if law.of_inputs and law.constraint in names and (len(names) == 1 or not at_start):
            raise law.error()
    raise ModelError(
        f"The model has more equations than variables to determine, among {quoted(names)}. Remove"
        " the one that is too many, or free a fixed variable."
    )


def _written_name(structure: Structure, row: int) -> str:
    """The name of the user's constraint or fixed variable for this row, or '' if we added it."""
    name = structure.row_names[row]
    if structure.is_ours(name):
        owner = structure.translation.owners[row]
        return str(owner.index()) if owner.parent_component().local_name == "fixed" else ""
    return name


def _undetermined_at_start(structure: Structure, role: Role) -> Indices:
    _, columns, matched = structure.start_block()
    loose = columns[unmatched(matched, len(columns)) & structure.used[columns]]
    return loose[structure.role[loose] == role]


def undetermined_names(structure: Structure, role: Role) -> list[str]:
    """The states without an initial condition, or the parameters that no equation sets."""
    return structure.names(_undetermined_at_start(structure, role))


def refuse_missing_links(structure: Structure) -> None:
    """Refuse a later phase whose initial state is unconstrained. The optimiser would choose it."""
    timeline, loose = structure.timeline, _undetermined_at_start(structure, Role.STATE)
    conditions = np.flatnonzero(~structure.along_path[: structure.translation.objective + 1])
    mentioned = structure.incidence[conditions].getnnz(axis=0) > 0
    if len(unlinked := loose[(structure.position[loose] > 0) & ~mentioned[loose]]):
        start = structure.translation.variables[unlinked[0]].name
        before = timeline.meshes[timeline.phase[structure.position[unlinked[0]]]].after
        raise ModelError(
            f"No link or initial condition for {quoted(structure.names(unlinked))}. Add a"
            f" Constraint that ties {start} to the end of '{before.name}', or fix it. To leave it"
            " to the optimiser, limit it by a Constraint."
        )


def refuse_optimisation_without_freedom(laws: Sequence[Law], notes: Sequence[str]) -> None:
    if laws:
        raise laws[0].error()
    message = (
        "The model has an objective, but its equations leave nothing to choose. Free a control or"
        " parameter, or drop the objective and pass it as qoi= to simulate."
    )
    raise ModelError(" ".join([message, *notes]))


def refuse_simulation_with_freedom(
    structure: Structure, freedom: int, notes: Sequence[str]
) -> None:
    causes = []
    if states := undetermined_names(structure, Role.STATE):
        causes.append(f"there is no initial condition for {quoted(states)}")
    if controls := structure.names(structure.used & (structure.role == Role.CONTROL)):
        causes.append(f"no equation determines {quoted(controls)}")
    if parameters := undetermined_names(structure, Role.PARAMETER):
        causes.append(f"the scalar {quoted(parameters)} is not fixed")
    if not causes:
        names = structure.names(_undetermined(structure))
        causes.append(f"at some times no equation determines {quoted(names)}")
    message = (
        f"A simulation must have no degrees of freedom, and this one has {freedom}:"
        f" {'; '.join(causes)}. Add the missing equations or fix those values; to optimise them"
        " instead, add an Objective."
    )
    raise ModelError(" ".join([message, *notes]))


def _undetermined(structure: Structure) -> Indices:
    matched = match(structure.incidence[np.flatnonzero(structure.equality)])
    return np.flatnonzero(unmatched(matched, len(structure.used)) & structure.used)
