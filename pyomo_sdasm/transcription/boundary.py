"""Equations at the ends of time and of elements, so that each variable is determined once."""

from collections.abc import Collection, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.var import VarData
from pyomo.core.expr import is_fixed

from pyomo_sdasm.arrays import Indices, Mask
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.structure.layout import Role, Structure
from pyomo_sdasm.structure.matching import influenced, unmatched
from pyomo_sdasm.structure.series import Series
from pyomo_sdasm.structure.timeline import Timeline


def replace_fixed_points(block: Any, roles: dict[Series, Role]) -> None:
    """Turn a value fixed at one later time into an equation, which a solve can relax."""
    for series in roles:
        start = None if series.static else series.time.first()
        later = [variable for t, variable in series.members.items() if t != start]
        fixed = [variable for variable in later if variable.fixed]
        if len(fixed) == len(later) and (roles[series] != Role.STATE or len(later) > 1):
            continue
        for variable in fixed:
            if variable.value is None:
                raise ModelError(f"'{variable.name}' is fixed without a value. Give it one.")
            block.final_value[variable.name] = variable.value
            block.fixed[variable.name] = variable == block.final_value[variable.name]
            variable.unfix()


def bound_duration(block: Any, duration: Any) -> None:
    """Keep a duration from being negative. With no guess it starts at 1, as 0 is singular."""
    if isinstance(duration, VarData) and not duration.fixed:
        if duration.lb is None or duration.lb < 0:
            duration.setlb(0)
        if duration.value is None and duration.lb == 0 and duration.ub is None:
            duration.value = 1.0
    elif not is_fixed(duration):
        block.forward_time.add(duration >= 0)
    elif (length := pyo.value(duration, exception=False) or 0) < 0:
        raise ModelError(f"duration= is fixed at {length:g}. Give it a positive value.")


def hold(block: Any, held: Iterable[Series], timeline: Timeline) -> list[tuple[Any, Any]]:
    """Tie each held control to its value at the end of the user's own element.

    Returns the (equation, variable) pairs.
    """
    ties = []
    for series in held:
        u, mesh = series.members, timeline.mesh_of(series.time)
        ends = np.array(mesh.own_ends)[np.searchsorted(mesh.own_ends, mesh.times)].tolist()
        for t, end in zip(mesh.keys[1:], ends[1:]):
            if t != end and not u[t].fixed:
                ties.append((block.ties.add(u[t] == u[end]), u[t]))
    return ties


def drop_unused_derivatives(structure: Structure, controls: Collection[int]) -> list[Series]:
    """Deactivate the collocation equations of unused DerivativeVars, and return their states."""
    uses = np.append(structure.incidence.getnnz(axis=0), 0)  # column -1 has none
    series_of = {id(series.first): series for series in structure.series}
    found = []
    for series, columns in structure.courses(Role.DERIVATIVE):
        if uses[columns[0]] or uses[columns].max() != 1:
            continue
        limited = any(v.fixed or v.has_lb() or v.has_ub() for v in series.members.values())
        if limited or id(series.first) in controls:
            continue
        for row in structure.rows_of(columns[1:]):
            structure.translation.owners[row].deactivate()
        variable = series.first.parent_component().get_state_var()[series.first.index()]
        found.append(series_of[id(variable)])
    return found


def drop_start_derivatives(structure: Structure) -> Structure:
    """Deactivate the equations that only define derivatives at the first time.

    No collocation equation uses those. They stay if something else does, as a steady start does.
    """
    uses = structure.incidence.tocsc()
    alive = np.ones(uses.shape[0], dtype=bool)
    at_start = structure.timeline.is_start(structure.position)
    columns = np.flatnonzero(at_start & (structure.role == Role.DERIVATIVE))
    rows_of = [uses.indices[uses.indptr[j] : uses.indptr[j + 1]] for j in columns]
    dropping = True
    while dropping:
        dropping = False
        for rows in rows_of:
            if len(left := rows[alive[rows]]) == 1 and structure.along_path[left[0]]:
                owner = structure.translation.owners[left[0]]
                if owner.ctype is pyo.Constraint:
                    owner.deactivate()
                    alive[left[0]], dropping = False, True
    incidence = structure.incidence.multiply(alive[:, None]).tocsr()
    incidence.eliminate_zeros()
    return replace(structure, incidence=incidence, equality=structure.equality & alive)


def tie_start(block: Any, structure: Structure) -> list[tuple[Any, Any]]:
    """Set the undetermined variables at the first time, mainly controls, to their next values.

    Limits that depend on them there would repeat those at the next point, and are removed.
    Returns the (equation, variable) pairs.
    """
    translation = structure.translation
    rows, columns, matched = structure.start_block()
    may_be_tied = (structure.role[columns] != Role.STATE) & (structure.position[columns] >= 0)
    undetermined = unmatched(matched, len(columns)) & structure.used[columns] & may_be_tied
    if structure.timeline.is_given:
        undetermined &= ~_with_effect(structure, rows, columns, matched, undetermined)
    undetermined |= _drop_implicit_equations(structure, rows, columns, matched, undetermined)
    loose = [structure.series[index] for index in structure.series_of[columns[undetermined]]]
    ties = []
    for series in loose + _controls_unused_at_start(structure):
        start, following = map(series.members.get, structure.timeline.mesh_of(series.time).keys[:2])
        if start is not None and following is not None and not start.fixed:
            ties.append((block.ties.add(start == following), start))
            _remove_bounds(start)

    moved = columns[influenced(structure.incidence[rows][:, columns], matched, undetermined)]
    touched = structure.incidence[:, moved].getnnz(axis=1) > 0
    at_start = structure.along_path & structure.timeline.is_start(structure.row_position)
    for row in np.flatnonzero(touched & at_start & ~structure.equality):
        translation.owners[row].deactivate()
    for column in moved[structure.role[moved] != Role.STATE]:
        _remove_bounds(translation.variables[column])
    return ties


def _with_effect(
    structure: Structure, rows: Indices, columns: Indices, matched: Indices, undetermined: Mask
) -> Mask:
    """Those that reach the objective or a later time. On the user's own mesh they stay free."""
    beyond = ~(structure.along_path & structure.timeline.is_start(structure.row_position))
    felt = (beyond @ structure.incidence > 0)[columns]
    incidence, found = structure.incidence[rows][:, columns], undetermined.copy()
    for k in np.flatnonzero(undetermined):
        found[k] = felt[influenced(incidence, matched, np.arange(len(columns)) == k)].any()
    return found


def _drop_implicit_equations(
    structure: Structure, rows: Indices, columns: Indices, matched: Indices, undetermined: Mask
) -> Mask:
    """Deactivate nonlinear equations among controls alone, such as |u| = 1, at the first time.

    Returns the variables that they determined. These are tied too, as a solve for them could find
    the wrong root.
    """
    released, free = np.zeros(len(columns), dtype=bool), set(columns[undetermined].tolist())
    written = structure.along_path[rows] & (matched >= 0)
    for row, k in zip(rows[written].tolist(), matched[written]):
        owner = structure.translation.owners[row]
        others = set(structure.columns_of(row)) - {columns[k]}
        if owner.ctype is pyo.Constraint and others and others <= free:
            curved = structure.translation.function.restrict(np.array([row])).hessian_pattern
            if (
                structure.role[columns[k]] == Role.ALGEBRAIC
                and columns[k] in curved.rows[curved.rows == curved.columns]
            ):
                owner.deactivate()
                released[k] = True
    return released


def _controls_unused_at_start(structure: Structure) -> list[Series]:
    """The controls that no row uses at the first time. They are tied so that tables are full."""
    used = np.append(structure.used, False)  # column -1 is unused
    controls = structure.courses(Role.CONTROL)
    return [series for series, columns in controls if used[columns[1]] and not used[columns[0]]]


def remove_redundant_bounds(structure: Structure) -> None:
    """Remove the bounds of each variable set by `x == number`, which may lie exactly on one."""
    translation, incidence = structure.translation, structure.incidence
    alone = np.flatnonzero(structure.equality & (incidence.getnnz(axis=1) == 1))
    for row in alone.tolist():
        equation = translation.owners[row]
        variable = translation.variables[structure.columns_of(row)[0]]
        if equation.ctype is pyo.Constraint and equation.body is variable:
            written = equation.upper, variable.lower, variable.upper
            structure.block.pinned.append((variable, *written))
            _remove_bounds(variable)
    refuse_outside_bounds(structure.block)


def refuse_outside_bounds(block: Any) -> None:
    """Check the bounds that were removed. A case may change them, or the number."""
    for variable, *written in block.pinned:
        number, lower, upper = (pyo.value(each, exception=False) for each in written)
        slack = 1e-9 * max(1.0, abs(number))
        too_low = lower is not None and number < lower - slack
        if too_low or (upper is not None and number > upper + slack):
            raise ModelError(
                f"'{variable.name}' must equal {number:g}, outside its bounds {lower, upper}."
            )


def _remove_bounds(variable: Any) -> None:
    variable.domain, variable.bounds = pyo.Reals, (None, None)
