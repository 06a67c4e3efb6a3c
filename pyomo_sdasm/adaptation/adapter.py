"""Solve, estimate the mesh's error, split, and solve again, until the error meets a goal."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_sdasm.adaptation import splitting
from pyomo_sdasm.adaptation.interpolation import carried
from pyomo_sdasm.adaptation.mesh_error import MeshError, MeshSolution
from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.solving.solver import DISTINCT, Solver
from pyomo_sdasm.structure.mesh import Ends
from pyomo_sdasm.surrogates.protocol import Smooth
from pyomo_sdasm.transcription.pipeline import transcribe

_log = logging.getLogger(__name__)

Goal = Callable[[float], float]  # from the QoI to the mesh error that is acceptable

SHARE = 0.1  # of a tolerance, that the mesh may take
_ROUNDS = 60
_IDLE_ROUNDS = 5  # in a row that do not halve the error, before it is taken to have stalled
_KEPT = 3  # meshes beside the user's own: the present one, its halving, and one more

# Errors below these shares of the QoI's size are the solver's, and no mesh would lower them.
_NOISE = {"optimisation": 1e-9, "simulation": 1e-14}


@dataclass(frozen=True)
class Adapted(MeshSolution):
    """`error` is infinite where no finer mesh solved, and NaN where there is no QoI to judge."""

    error: float = math.nan
    trouble: str = ""  # if the goal was out of reach: where in time, and why


class Adapter:
    """One problem on any mesh. Building it finds the faults of the model on the user's own."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.first = Solver(transcribe(problem))
        self._recent: dict[Ends, Solver] = {}
        self._functions: Sequence[Smooth] = ()

    def use(self, functions: Sequence[Smooth]) -> None:
        """Put these functions into the grey boxes, on every mesh."""
        self._functions = functions
        self.first.transcription.use(functions)

    def solver(self, ends: Ends) -> Solver | None:
        """None if the mesh is past the limits of size, or is no splitting of the user's own."""
        own = self.first.structure.ends
        if len(ends) != len(own) or not all(map(_splits, ends, own)):
            return None
        if ends == own:
            return self.first
        if ends not in self._recent:
            try:
                self._recent[ends] = Solver(transcribe(self._problem, ends))
            except ModelError as error:
                _log.debug("no finer mesh: %s", error)
                return None
        solver = self._recent.pop(ends)
        self._recent = dict([*self._recent.items(), (ends, solver)][-_KEPT:])
        solver.transcription.use(self._functions)
        return solver

    def measure(self, coarse: MeshSolution) -> MeshError | None:
        """By a solve with every element halved, which may fail. None if that mesh is too large."""
        if (solver := self._split(coarse, np.full(len(coarse.structure.spans), 2))) is None:
            return None
        start = carried(coarse.answer.solution.point, coarse.structure, solver)
        fine = MeshSolution(solver, solver.polish(start, coarse.answer.relaxed))
        return MeshError(coarse, fine, start)

    def restart(self, held: MeshSolution, samples: Sequence[Array], thorough: bool) -> MeshSolution:
        """The best optimum from other starts, unless it is better only by exploiting the mesh."""
        rival = MeshSolution(held.solver, held.solver.restart(held.answer, samples, thorough))
        if held.answer.feasible and rival.answer.beats(held.answer, DISTINCT):
            checks = self.measure(rival), self.measure(held)
            if checks[0] and checks[1] and checks[1].fine.answer.beats(checks[0].fine.answer):
                return held
        return rival

    def adapt(self, current: MeshSolution, goal: Goal) -> Adapted:
        """A mesh whose error meets the goal, or else the last one that solved."""
        last: Adapted | None = None
        before, least, idle = current.structure, math.inf, 0
        for _ in range(_ROUNDS):
            if not current.answer.solved:
                if (following := self._after_failure(current)) is None:
                    break
                current = following
                continue
            if (check := self._measure_best(current)) is None:
                return last or _unchecked(current, "a finer mesh would be past the limit of size")
            current = check.coarse
            if not check.fine.answer.solved:
                last = last or _unchecked(current, _failure(check.fine))
                current = check.fine
                continue
            pieces = splitting.pieces_for_resolution(current.structure, check.unresolved, before)
            if current.answer.relaxed and not check.fine.answer.relaxed:
                current = check.fine
                continue
            resolved, last = pieces.max() == 1, Adapted(current.solver, current.answer)
            if not current.answer.relaxed:
                last, more = _judged(check, goal(check.fine.qoi))
                pieces = np.maximum(pieces, more)
                halved = check.estimate < least / 2 or not resolved
                least, idle = (check.estimate, 0) if halved else (least, idle + 1)
            if idle == _IDLE_ROUNDS or (solver := self._split(current, pieces)) is None:
                return last
            before, current = current.structure, _solved_from(check, solver)
        return last or Adapted(current.solver, current.answer)

    def _split(self, solution: MeshSolution, pieces: Indices) -> Solver | None:
        """None if nothing is to be split, or can be."""
        if not ((pieces > 1) & splitting.divisible(solution.structure)).any():
            return None
        if (pieces != 2).any():
            pieces = np.where(splitting.divisible(solution.structure), pieces, 1)
        return self.solver(splitting.split(solution.structure, pieces))

    def _measure_best(self, coarse: MeshSolution) -> MeshError | None:
        """If the finer solve has found a better optimum, measure that one instead."""
        check = self.measure(coarse)
        optimising = coarse.structure.optimising
        if optimising and check and check.fine.answer.beats(coarse.answer, DISTINCT):
            start = carried(check.fine.answer.solution.point, check.fine.structure, coarse.solver)
            if (again := coarse.solver.polish(start)).beats(coarse.answer, DISTINCT):
                return self.measure(MeshSolution(coarse.solver, again))
        return check

    def _after_failure(self, failed: MeshSolution) -> MeshSolution | None:
        """Split where a simulation stalls. With no such place, halve the user's own mesh once."""
        structure, stalled = failed.structure, failed.answer.stalled
        if math.isfinite(stalled):
            solver = self._split(failed, splitting.pieces_for_stall(structure, stalled))
            return MeshSolution(solver, solver.marched()) if solver else None
        if failed.solver is self.first:
            solver = self._split(failed, np.full(len(structure.spans), 2))
            return MeshSolution(solver, solver.solve()) if solver else None
        return None


def noise(solution: MeshSolution) -> float:
    """The smallest error in the QoI that the solver can tell from none."""
    kind = "optimisation" if solution.structure.optimising else "simulation"
    return _NOISE[kind] * solution.qoi_size


def _judged(check: MeshError, goal: float) -> tuple[Adapted, Indices]:
    """The coarse solution with its error, and the pieces that would bring that down to the goal."""
    coarse, structure = check.coarse, check.coarse.structure
    goal = max(goal, noise(coarse))
    _log.debug("%d elements: QoI %.9g +- %.2g", len(structure.spans), coarse.qoi, check.estimate)
    adapted = Adapted(coarse.solver, coarse.answer, check.estimate)
    if check.estimate <= goal:
        return adapted, np.ones(len(structure.spans), dtype=int)
    start, stop = structure.spans[np.argmax(check.shares)]
    trouble = f"most of it arises near {structure.mesh.moment((start + stop) / 2)}"
    pieces = splitting.pieces_for_error(check.shares, goal / 2, structure.mesh.ncp + 1)
    return replace(adapted, trouble=trouble), pieces


def _solved_from(check: MeshError, solver: Solver) -> MeshSolution:
    """Start from the finer solution. It may have slipped to a worse optimum than the coarse one."""
    coarse, fine = check.coarse, check.fine
    start = carried(fine.answer.solution.point, fine.structure, solver)
    if not solver.structure.optimising:
        # Across an unresolved element it may have reached a false root, and would stay there.
        answer = solver.marched() if check.unresolved.any() else None
        return MeshSolution(solver, answer if answer and answer.solved else solver.polish(start))
    answer = solver.solve(start, fine.answer.relaxed)
    if coarse.answer.beats(answer, 10 * DISTINCT):
        other = solver.polish(carried(coarse.answer.solution.point, coarse.structure, solver))
        answer = other if other.beats(answer) else answer
    return MeshSolution(solver, answer)


def _unchecked(solution: MeshSolution, why: str) -> Adapted:
    return Adapted(solution.solver, solution.answer, math.inf, why)


def _failure(failed: MeshSolution) -> str:
    if math.isnan(stalled := failed.answer.stalled):
        return f"the problem does not solve on a finer mesh ({failed.answer.solution.status})"
    return f"on a finer mesh the simulation stalls near {failed.structure.mesh.moment(stalled)}"


def _splits(ends: Sequence[float], own: Sequence[float]) -> bool:
    return set(own) <= set(ends) and (ends[0], ends[-1]) == (own[0], own[-1])
