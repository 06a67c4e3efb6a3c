"""What is valid Pyomo, but probably not what the user meant. Every result repeats these notes."""

from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from pyomo.core.base.var import VarData
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_sdasm.errors import quoted
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.modeling.signature import is_list
from pyomo_sdasm.structure.layout import Role, Structure
from pyomo_sdasm.structure.series import Series, time_place


def find(problem: Problem, structure: Structure) -> Iterator[str]:
    yield from _unused_outputs(structure)
    yield from _single_point_inputs(problem)
    yield from _misplaced_phases(structure)
    for mesh in structure.meshes:
        if len(mesh.listed) < len(mesh.keys):
            yield from _sums_at_listed_times(structure, structure.timeline.listed(mesh.time))
            yield from _limits_at_listed_times(structure, structure.timeline.listed(mesh.time))
    yield from _space_derivatives(structure)


def _unused_outputs(structure: Structure) -> Iterator[str]:
    translation = structure.translation
    bounds = np.isfinite([translation.lower, translation.upper])[
        :, translation.first_variable_row :
    ]
    uses = structure.incidence.getnnz(axis=0) + bounds.any(axis=0)
    for slot in structure.slots:
        signature = slot.signature
        for name, columns in zip(signature.outputs, slot.outputs.T):
            if uses[columns].max() == 1:  # in the grey box alone
                yield f"Output '{name}' of '{signature.name}' is not used in the model."


def _single_point_inputs(problem: Problem) -> Iterator[str]:
    """Warn of an input such as `m.v[0]`, where `m.v` was probably meant."""
    times = [
        s for s in problem.model.component_objects(ContinuousSet) if not s.get_discretization_info()
    ]
    for function in problem.functions:
        entries = [
            (name, entry)
            for name, given in function.inputs.items()
            for entry in (given if is_list(given) else [given])
        ]
        for name, given in entries:
            whole = given.parent_component() if isinstance(given, VarData) else None
            if whole is not None and any(time_place(whole, time) is not None for time in times):
                yield (
                    f"Input '{name}' of '{function.name}' is {given.name} at all times. To follow"
                    " the trajectory, pass the Var or a slice of it over time."
                )


def _misplaced_phases(structure: Structure) -> Iterator[str]:
    """Warn if the links between phases contradict the order in `phases=`, which tables use."""
    timeline, conditions = structure.timeline, structure.equality & ~structure.along_path
    sources: dict[int, set[int]] = defaultdict(set)  # the phases to which each one's start is tied
    for row in np.flatnonzero(conditions).tolist() if len(timeline.meshes) > 1 else ():
        positions = structure.position[structure.columns_of(row)]
        for phase in timeline.phase[positions[timeline.is_start(positions)]]:
            sources[phase].update(
                set(timeline.phase[positions[structure.later(positions)]]) - {phase}
            )
    for phase, mesh in enumerate(timeline.meshes):
        linked = [timeline.axes[k] for k in sorted(sources[phase])]
        periodic = phase == 0 and bool(sources[1])
        if linked and not periodic and not any(time is mesh.after for time in linked):
            yield (
                f"The start of '{mesh.time.name}' is linked to '{linked[0].name}', but in phases="
                " it does not follow that. For the right times in tables, change the order or give"
                " after=."
            )


def _sums_at_listed_times(structure: Structure, listed: set[int]) -> Iterator[str]:
    """Warn of a sum over the ContinuousSet, which covers only the listed times.

    Sums of states are accepted: they fit data, or give a change from start to end. An Integral
    does not match, since it never uses the first time.
    """
    translation = structure.translation
    for row in (translation.objective, *structure.qoi_rows):
        columns = structure.columns_of(row)
        for index in np.unique(structure.series_of[columns]):
            series = structure.series[index]
            seen = set(structure.position[columns[structure.series_of[columns] == index]])
            if seen >= listed and structure.roles[series] != Role.STATE:
                yield (
                    f"The {translation.name(row)} uses '{series.name}' at the {len(listed)} listed"
                    " times only. If it is meant as a sum over time, use an Integral."
                )
                return


def _limits_at_listed_times(structure: Structure, listed: set[int]) -> Iterator[str]:
    """Warn of inequalities that a loop over time added at the listed times only."""
    translation = structure.translation
    times: dict[tuple[str, int], set[int]] = defaultdict(set)  # by constraint and variable
    for row in np.flatnonzero(~structure.equality & ~structure.along_path).tolist():
        if not structure.row_names[row]:
            continue
        constraint = translation.owners[row].parent_component()
        if len(constraint) >= len(listed):
            for column in structure.columns_of(row):
                times[constraint.name, structure.series_of[column]].add(structure.position[column])
    names = [
        name
        for (name, index), seen in times.items()
        if seen == {k for k in listed if structure.columns[index, k] >= 0}
    ]
    for name in dict.fromkeys(names):
        yield (
            f"'{name}' holds at the {len(listed)} listed times only. If it is meant along the whole"
            " path, write it as Constraint(m.t, rule=...)."
        )


def _space_derivatives(structure: Structure) -> Iterator[str]:
    """Where Pyomo's schemes for a derivative in space do not give what the user expects."""
    in_space = [
        series
        for series, role in structure.roles.items()
        if isinstance(series.first.parent_component(), DerivativeVar) and role != Role.DERIVATIVE
    ]
    if names := [s.first.parent_component().name for s in in_space if _is_one_sided(s)]:
        yield (
            f"The second derivative {quoted(names)} is taken from one side, so diffusion is"
            " probably wrong. Discretise space by finite differences with scheme='CENTRAL'."
        )
    if names := [series.name for series in in_space if _has_no_effect(structure, series)]:
        yield (
            f"The scheme for space gives {quoted(names)} no equation, so a boundary condition on"
            " it has no effect. Write the difference out, as in m.u[t, 1] == m.u[t, m.x.prev(1)]."
        )


def _is_one_sided(series: Series) -> bool:
    """Whether it is a second derivative by a one-sided scheme.

    Collocation on several elements is one-sided: it joins their values, but not their slopes.
    """
    space, *again = series.first.parent_component().get_continuousset_list()
    info = space.get_discretization_info()
    two_sided = "CENTRAL" in info.get("scheme", "CENTRAL") or info.get("nfe") == 1
    return any(wrt is space for wrt in again) and not two_sided


def _has_no_effect(structure: Structure, series: Series) -> bool:
    """Whether it has no discretisation equation, and is fixed or only in a boundary condition."""
    member = list(series.members.values())[-1]
    derivative = member.parent_component()
    formulas = derivative.parent_block().component(f"{derivative.local_name}_disc_eq")
    if formulas is None or member.index() in formulas:
        return False
    if (column := structure.translation.column(member)) < 0:
        return bool(member.fixed)
    rows = structure.rows_of([column])
    return len(rows) == 1 and not np.any(
        structure.role[structure.columns_of(rows[0])] == Role.DERIVATIVE
    )
