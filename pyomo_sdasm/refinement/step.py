"""One step of refinement: fit, solve, weigh each target, adapt the mesh, try other starts."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pyomo_sdasm.adaptation.mesh_solution import MeshSolution
from pyomo_sdasm.modeling.signature import CHEAP
from pyomo_sdasm.refinement.case import Case
from pyomo_sdasm.refinement.estimate import State, weigh
from pyomo_sdasm.refinement.fitting import Fitter
from pyomo_sdasm.refinement.schedule import Schedule
from pyomo_sdasm.runs.ledger import Ledger
from pyomo_sdasm.runs.starts import Start
from pyomo_sdasm.runs.steps import Reading
from pyomo_sdasm.solving.solver import Solver
from pyomo_sdasm.structure.layout import Role
from pyomo_sdasm.surrogates.protocol import Smooth

_MOVED = 0.02  # of a state's size. A trajectory that moves less keeps its mesh's error.


def take_step(case: Case, fitter: Fitter, ledger: Ledger, start: Start | None) -> State:
    """The step after the ledger's last. It depends on nothing but its arguments."""
    schedule = Schedule(case, ledger)
    solver, start = case.resumed(start)

    fits = [
        fitter.fit(slot.signature, ledger, start.point.x[slot.inputs] if start else None)
        for slot in solver.structure.slots
    ]
    surrogates = [fit.surrogate for fit in fits]

    found = _solved(schedule, solver, surrogates, start)
    state = schedule.judged(weigh(case, fits, ledger, found, _last(schedule, "qoi")))

    if schedule.adapts(state.step) and (found.answer.solved or not schedule.brief):
        state = _on_the_same_mesh(schedule, state, start) or _adapted(schedule, state)
        state = schedule.judged(state)
    if schedule.restarts(state.step):
        state = _restarted(schedule, state)
    cheap = sum(sample.fidelity == CHEAP for sample in ledger.select("ok"))
    return replace(state, step=replace(state.step, cheap=cheap, cost=ledger.cost("ok", "failed")))


def _solved(
    schedule: Schedule, solver: Solver, functions: Sequence[Smooth], start: Start | None
) -> MeshSolution:
    case, ledger = schedule.case, schedule.ledger
    if schedule.brief:
        return MeshSolution(solver, solver.solve_briefly(functions))
    if ledger.is_astray:  # no fallback can mend a stall past the frontier
        found = MeshSolution(solver, solver.marched(functions))
        stalled = found.answer.stalled is not None
        if found.answer.solved or (stalled and schedule.passes_frontier(found)):
            return found
    was_relaxed = any(step.solve == "relaxed" for step in ledger.steps[-1:])
    warm = start.point if start and not schedule.cold else None
    return case.adapter.solve(solver, functions, warm, was_relaxed)


def _last(schedule: Schedule, name: str) -> dict[str, float]:
    """This field of each quantity's reading in the last step."""
    steps, targets = schedule.ledger.comparable_steps, schedule.case.quantities
    return {t.name: getattr(steps[-1][t.name] if steps else Reading(), name) for t in targets}


def _on_the_same_mesh(schedule: Schedule, state: State, start: Start | None) -> State | None:
    """With the last step's mesh errors, if those still hold and are small enough."""
    step, found = state.step, state.solution
    errors = np.array([*_last(schedule, "mesh_error").values()])
    if not start or step.solve != "solved" or schedule.rechecks(step):
        return None
    moves = np.abs(found.x - start.point.x) / found.answer.solution.scaled.scaling.variables
    holds = moves[found.structure.role == Role.STATE].max(initial=0.0) < _MOVED
    if not (holds and (errors <= schedule.mesh_goal(step).errors(found.qois)).all()):
        return None
    return with_mesh_errors(state, replace(found, mesh_errors=errors.tolist()))


def _adapted(schedule: Schedule, state: State) -> State:
    """Adapt the mesh, and again if the new mesh has changed the estimates and so the goal."""
    case, before = schedule.case, _last(schedule, "qoi")
    for may_repeat in (True, False, False):
        old, found = state, case.adapter.adapt(state.solution, schedule.mesh_goal(state.step))
        if found.answer is not old.answer:
            if found.answer.solved and old.step.solve == "solved":
                moves = found.qois - old.solution.qois  # `change` leaves the mesh out
                before = {name: qoi + move for (name, qoi), move in zip(before.items(), moves)}
            state = weigh(case, state.fits, schedule.ledger, found, before)
        goals = schedule.mesh_goal(state.step).errors(found.qois)
        unmet = any(error > goal for error, goal in zip(found.mesh_errors, goals))
        newly_met = schedule.met(state.step) and not schedule.met(old.step)
        if not (newly_met or (may_repeat and unmet and not found.mesh_trouble)):
            break
    return with_mesh_errors(state, found)


def with_mesh_errors(state: State, found: MeshSolution) -> State:
    readings = dict(state.step.readings)
    for name, error in (*zip(readings, found.mesh_errors), *found.limit_errors.items()):
        if name in readings:
            readings[name] = replace(readings[name], mesh_error=error)
    step = replace(state.step, readings=readings, mesh_trouble=found.mesh_trouble)
    return replace(state, solution=found, step=step)


def _restarted(schedule: Schedule, state: State) -> State:
    """With the best optimum from other starts."""
    case, ledger, step = schedule.case, schedule.ledger, state.step

    def finished(rival: MeshSolution) -> State:
        other = weigh(case, state.fits, ledger, rival, _last(schedule, "qoi"))
        return _adapted(schedule, other) if schedule.adapts(step) else other

    samples = [ledger.points(function, "ok") for function in ledger.signatures]
    better, rivals = case.restart(state.solution, samples, schedule.thorough(step), finished)
    if not rivals and schedule.met(step) and not schedule.thorough(step):
        rivals = list(ledger.steps[-1].rivals)  # those of the thorough search still stand
    best = better or state
    return replace(best, step=replace(best.step, rivals=rivals))
