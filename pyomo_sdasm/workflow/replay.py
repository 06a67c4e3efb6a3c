"""A control problem's result as a simulation: the same model, flown under the result's plan."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.modeling import unique_component_name
from pyomo.dae import DerivativeVar
from pyomo.util.slices import slice_component_along_sets

from pyomo_sdasm.arrays import Array, Mask
from pyomo_sdasm.errors import InputError, quoted
from pyomo_sdasm.modeling.phase import in_order
from pyomo_sdasm.modeling.problem import Plan, Problem
from pyomo_sdasm.nlp.translation import the_objective
from pyomo_sdasm.results.result import Result
from pyomo_sdasm.results.time_tables import PHASE, TimeTables
from pyomo_sdasm.runs.settings import Settings
from pyomo_sdasm.solving.solver import Solver
from pyomo_sdasm.structure.layout import Role, Structure
from pyomo_sdasm.structure.matching import match, unmatched
from pyomo_sdasm.structure.mesh import lagrange
from pyomo_sdasm.structure.series import Series, all_series
from pyomo_sdasm.transcription.copying import private_copy
from pyomo_sdasm.workflow.open_run import prepared

_log = logging.getLogger("pyomo_sdasm")

_UNSTABLE = 300.0  # at this amplification, an error of a few tenths of a percent ends the flight


def replay(problem: Problem, result: Result) -> Problem:
    """The simulation that flies a control problem's `result`, with no feedback.

    Its controls, design and durations are fixed. Its limits are only reported, and each end
    condition becomes a limit named miss[...]. Refine it with `initial=result.samples`.
    """
    solver = prepared(problem, Settings(mesh_check=False)).own
    plan = _Plan(solver.structure, result)
    plan.check(problem)
    ports = [(dict(f.inputs), dict(f.outputs)) for f in problem.functions]
    named = ports, problem.qoi, problem.duration, list(problem.phases)
    model, (ports, qoi, duration, phases) = private_copy(problem.model, named)
    objective = the_objective(model)
    objective.deactivate()
    _keep_the_dynamics(model, solver, plan)
    times = _times(model, solver.structure)
    _prescribe_controls(model, times, solver.structure, plan)

    def formula(given: Any) -> Any:
        return objective.expr if given is None or given is objective else given

    notes = tuple(plan.notes())
    for note in notes:
        _log.warning("%s", note)
    return Problem(
        model,
        [replace(f, inputs=i, outputs=o) for f, (i, o) in zip(problem.functions, ports)],
        {n: formula(q) for n, q in qoi.items()} if isinstance(qoi, dict) else formula(qoi),
        problem.nfe,
        problem.ncp,
        duration=duration,
        phases=in_order(phases),
        cases=problem.cases,
        _plan=Plan(tuple(plan.breaks(k) for k in range(len(times))) or ((),), notes),
    )


def _times(model: Any, structure: Structure) -> list[Any]:
    timeline = structure.timeline
    return [] if timeline.is_steady else [model.find_component(t.name) for t in timeline.axes]


class _Plan:
    """A result's numbers, for the series of the problem's own transcription."""

    def __init__(self, structure: Structure, result: Result) -> None:
        self._structure, self.result = structure, result
        self._names = TimeTables(structure, np.ones(len(structure.role))).name

    def check(self, problem: Problem) -> None:
        structure, result = self._structure, self.result
        if not isinstance(result, Result):
            raise InputError(f"replay needs a Result, not {type(result).__name__}. Use sd.load.")
        if not structure.optimising:
            raise InputError("This problem is a simulation already, so it has no plan to replay.")
        if np.isnan(result.qoi):
            raise InputError(f"This result ({result.status}) has no trajectory to replay.")
        roles = {Role.STATE: "state", Role.CONTROL: "control"}
        ours = {self._names(s) for s in structure.series if structure.roles[s] in roles}
        ours = {name for name in ours if not structure.is_ours(name)}
        theirs = {name for name, role in result.roles.items() if role in roles.values()}
        differing = (theirs - ours) | (ours - result.roles.keys())
        differing |= {s.name for s in self.parameters()} - result.parameters.keys()
        differing |= {
            name for name in result.parameters if problem.model.find_component(name) is None
        }
        differing |= {f.name for f in problem.functions} ^ {f.name for f in result._signatures}
        if len(structure.meshes) > 1:
            differing |= set(structure.timeline.names) ^ set(result.trajectory.get(PHASE, ()))
        if differing:
            raise InputError(
                f"This result is of another model: they differ in {quoted(sorted(differing))}. Pass"
                " the problem that gave it."
            )

    def parameters(self) -> Iterator[Series]:
        structure = self._structure
        for series, columns in zip(structure.series, structure.columns):
            is_used = series.static and columns[0] >= 0 and structure.used[columns[0]]
            yield from [series] if is_used and not structure.is_ours(series.name) else []

    def _phase(self, k: int) -> tuple[Array, Any]:
        """Its times on the model's own axis, and its rows."""
        timeline, rows = self._structure.timeline, self.result.trajectory
        rows = rows[rows[PHASE] == timeline.names[k]] if len(timeline.meshes) > 1 else rows
        physical, ends = rows.iloc[:, 0].to_numpy(), timeline.meshes[k].times[[0, -1]]
        if not np.ptp(physical) > 1e-9 * np.ptp(self.result.trajectory.iloc[:, 0]):
            raise InputError(f"Phase '{timeline.names[k]}' has no length. Solve again without it.")
        return np.interp(physical, physical[[0, -1]], ends), rows

    def _ncp(self, k: int) -> int:
        return (self.result._context.ncp or [mesh.ncp for mesh in self._structure.meshes])[k]

    def breaks(self, k: int) -> tuple[float, ...]:
        return tuple(self._phase(k)[0][:: self._ncp(k)].tolist())

    def _phase_of(self, series: Series) -> int:
        return [id(time) for time in self._structure.timeline.axes].index(id(series.time))

    def values(self, series: Series) -> list[float]:
        return list(self._phase(self._phase_of(series))[1][self._names(series)])

    def course(self, series: Series) -> Callable[[float], float]:
        """The polynomial of each element, which holds up to and at its end, within its bounds."""
        k = self._phase_of(series)
        (times, rows), ncp = self._phase(k), self._ncp(k)
        values, near = rows[self._names(series)].to_numpy(), 1e-12 * np.ptp(times)
        bounds = np.array([member.bounds for member in series.members.values()][1:], dtype=float)
        lower, upper = np.nan_to_num([bounds[:, 0].min(), bounds[:, 1].max()], nan=np.inf)
        lower = -np.inf if lower == np.inf else lower

        def at(t: float) -> float:
            first = 1 + ncp * int(np.searchsorted(times[ncp:-1:ncp], t - near))
            nodes = slice(first, first + ncp)
            value = lagrange(times[nodes], np.array([t])) @ values[nodes]
            return float(np.clip(value[0], lower, upper))

        return at

    def notes(self) -> Iterator[str]:
        if (growth := self.result._context.amplification or 0.0) > _UNSTABLE:
            yield (
                f"The plant is too unstable to fly this plan without feedback: a disturbance grows"
                f" {growth:.0g} times along it. The replay may drift far from the plan, or fail."
            )


def _keep_the_dynamics(model: Any, solver: Solver, plan: _Plan) -> None:
    """Fix what the optimiser chose, and turn the equations that it met into limits."""
    structure, translation = solver.structure, solver.structure.translation
    defining = _definitions(structure, solver.dynamics)
    for series in plan.parameters():
        if id(series.first) not in defining and structure.roles[series] == Role.PARAMETER:
            model.find_component(series.first.name).fix(plan.result.parameters[series.name], True)
    rows, columns, matched = _initial_conditions(structure)
    for column in columns[unmatched(matched, len(columns))]:
        series = structure.series[structure.series_of[column]]
        model.find_component(series.first.name).fix(plan.values(series)[0], skip_validation=True)

    kept = solver.dynamics[: len(structure.equality)] & structure.along_path
    kept[[*rows[matched >= 0], *defining.values()]] = True
    kept |= (
        structure.incidence
        @ ((structure.position < 0) & (structure.role < Role.CONTROL))
        * (structure.row_position < 0)
        > 0
    )
    for row in np.flatnonzero(structure.equality & ~kept).tolist():
        owner, is_end = translation.owners[row], structure.position[structure.columns_of(row)] >= 0
        if owner.parent_component() is structure.block.fixed:
            name, body = owner.index(), model.find_component(owner.index())
            body.unfix()
        elif structure.is_ours(owner.name) or structure.along_path[row]:
            continue
        else:
            (equation := model.find_component(owner.name)).deactivate()
            name, body = owner.name, equation.body
        if is_end.any():
            target = translation.lower[row]
            ranged = float(target), body, float(np.nextafter(target, np.inf))  # so no equation
            model.add_component(f"miss[{name}]", pyo.Constraint(expr=ranged))
    _drop_path_conditions(model, structure, kept)


def _definitions(structure: Structure, dynamics: Mask) -> dict[int, int]:
    """The rows that are written as `parameter == ...`, and are no end condition, by its id."""
    translation, found = structure.translation, dict[int, int]()
    flown = dynamics[: len(structure.equality)] & structure.along_path
    in_dynamics = flown @ structure.incidence > 0
    for row in np.flatnonzero(structure.equality & ~structure.along_path).tolist():
        column = translation.column(side := structure.left_side(row))
        if column >= 0 and structure.role[column] == Role.PARAMETER:
            is_timeless = (structure.position[structure.columns_of(row)] < 0).all()
            if is_timeless or not in_dynamics[column]:
                found.setdefault(id(side), row)
    return found


def _initial_conditions(structure: Structure) -> tuple[Any, Any, Any]:
    """The equations and links at the phases' starts, the states there, and their matching."""
    timeline = structure.timeline
    rows = np.flatnonzero(structure.equality & timeline.is_start(structure.row_position))
    at_start = timeline.is_start(structure.position) & structure.used
    columns = np.flatnonzero(at_start & (structure.role != Role.CONTROL))
    matched = match(
        structure.incidence[rows][:, columns], 1.0 * (structure.role[columns] == Role.STATE)
    )
    is_state = structure.role[columns] == Role.STATE
    place = np.where(is_state, np.cumsum(is_state) - 1, is_state.sum())
    return rows, columns[is_state], np.where(matched >= 0, place[matched], -1)


def _drop_path_conditions(model: Any, structure: Structure, kept: Mask) -> None:
    """Equations along the path that only the controls could meet, such as |u| = 1."""
    later = structure.equality & structure.along_path & structure.later(structure.row_position)
    names = np.array(structure.row_names)
    dropped = set(names[later & ~kept]) - set(names[later & kept])
    for series in all_series(model, _times(model, structure), pyo.Constraint):
        for member in series.members.values() if series.name in dropped else ():
            member.deactivate()


def _prescribe_controls(model: Any, times: list[Any], structure: Structure, plan: _Plan) -> None:
    copies = {s.name: s for s in all_series(model, times, (pyo.Var, DerivativeVar))}
    for series, _ in structure.courses(Role.CONTROL):
        copy, course = copies[series.name], plan.course(series)
        if structure.timeline.is_given:
            for t, value in zip(copy.time, plan.values(series)):
                copy.members[t].fix(value if np.isfinite(value) else 0.0, skip_validation=True)
            continue
        for member in copy.members.values():
            member.unfix()
        model.add_component(unique_component_name(model, "plan"), block := pyo.Block())
        block.control = pyo.Reference(slice_component_along_sets(copy.first, (copy.time,)))
        block.follows = pyo.Constraint(copy.time, rule=partial(_follows, course))


def _follows(course: Callable[[float], float], block: Any, t: float) -> Any:
    return block.control[t] == course(t)
