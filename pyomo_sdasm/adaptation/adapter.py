"""Solve, estimate the mesh's error, split, and solve again, until the error meets a goal."""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_sdasm.adaptation.interpolation import carried
from pyomo_sdasm.adaptation.mesh_error import MeshError
from pyomo_sdasm.adaptation.mesh_solution import MeshSolution
from pyomo_sdasm.adaptation.oscillation import periods
from pyomo_sdasm.adaptation.planning import Planner, halved, split_at_stall
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.modeling.phase import MAX_POINTS
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.solving.answer import DISTINCT
from pyomo_sdasm.solving.solver import Solver
from pyomo_sdasm.structure.mesh import Ends
from pyomo_sdasm.surrogates.protocol import Smooth
from pyomo_sdasm.transcription.pipeline import transcribe

_log = logging.getLogger(__name__)

Goal = Callable[[Array], Array | float]  # from the quantities to their acceptable mesh errors

SHARE = 0.1  # the part of a tolerance that is allowed for the mesh error
_ROUNDS = 60
_ROUGH_GROWTH = 4  # a rough mesh stops growing past this many times the user's elements
_INTERIM_ROUGHNESS = 4.0  # allowed on a mesh that only serves to place samples
_POINTS_PER_PERIOD = 24  # on the halved mesh: four elements of three points, before halving
_CACHED_MESHES = 3  # meshes beside the user's own: the present one, its halving, and one more


@dataclass(frozen=True)
class Adapted(MeshSolution):
    """A solution with its mesh errors: infinite if they are unknown, and none without a QoI."""

    errors: Sequence[float] = ()  # for each quantity
    trouble: str = ""  # if the goal was out of reach: where in time, and why

    @property
    def error(self) -> float:
        return self.errors[self.quantity] if self.errors else math.nan


class Adapter:
    """Solves one problem on any mesh. Creating it checks the model on the user's own mesh."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.first = Solver(transcribe(problem))
        self._recent: dict[Ends, Solver] = {}
        self._functions: Sequence[Smooth] = ()
        self._refusal = ""  # why the last mesh could not be built

    def use(self, functions: Sequence[Smooth]) -> None:
        """Put these functions into the grey boxes, on every mesh."""
        self._functions = functions
        self.first.transcription.use(functions)

    def solver(self, ends: Ends | None) -> Solver | None:
        """The solver for a mesh. None if that is too large, or does not refine the user's own."""
        own = self.first.structure.ends
        if ends is None or len(ends) != len(own) or not all(map(_is_refinement, ends, own)):
            return None
        if ends == own:
            return self.first
        if ends not in self._recent:
            try:
                self._recent[ends] = Solver(transcribe(self._problem, ends))
            except ModelError as error:
                self._refusal = str(error).split(". ")[0].rstrip(".")
                return None
        solver = self._recent.pop(ends)
        self._recent = dict([*self._recent.items(), (ends, solver)][-_CACHED_MESHES:])
        solver.transcription.use(self._functions)
        return solver

    def measure(self, coarse: MeshSolution) -> MeshError | None:
        """The mesh error, from a solve on the halved mesh that may fail. None if too large."""
        if (solver := self.solver(halved(coarse.structure))) is None:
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

    def reviewed(self, held: MeshSolution) -> MeshSolution:
        """`held`, or a better optimum on the same mesh if a solve on the halved mesh finds one."""
        check = self._measure_best(held) if held.answer.feasible else None
        answer = check.coarse.answer if check else held.answer
        return MeshSolution(held.solver, replace(answer, rivals=held.answer.rivals))

    def adapt(
        self, current: MeshSolution, goal: Goal, rough: bool = False, final: bool = True
    ) -> Adapted:
        """The solution on a mesh whose error meets the goal, or else on the last that solved.

        A feasible solution is never given up for one on a finer mesh that violates limits.
        With `rough`, splitting stops at a few times the user's number of elements.
        """
        last: Adapted | None = None
        following: MeshSolution | None
        planner = Planner()
        optimising = current.structure.optimising
        if optimising and not current.answer.feasible and current.solver is not self.first:
            own = MeshSolution(self.first, self.first.solve())
            current = own if own.answer.feasible else current
        for _ in range(_ROUNDS):
            if last and last.answer.feasible and current.answer.relaxed:
                return _without_estimate(last, _failure(current))
            grown = len(current.structure.spans) > _ROUGH_GROWTH * len(self.first.structure.spans)
            small = not (rough and grown)
            if not current.answer.solved:
                following = self._after_failure(current) if small else None
            elif (check := self._measure_best(current)) is None:
                why = f"a finer mesh cannot be built ({self._refusal})"
                return last or _without_estimate(current, why)
            elif not check.fine.answer.solved:
                last, following = (
                    last or _without_estimate(current, _failure(check.fine)),
                    check.fine,
                )
                if optimising:  # a cold start may solve it, or show which limit it cannot meet
                    following = MeshSolution(following.solver, following.solver.solve())
            elif check.coarse.answer.relaxed and check.fine.answer.feasible:
                following = check.fine
            else:
                check = check if final else replace(check, most_roughness=_INTERIM_ROUGHNESS)
                goals = goal(np.array([each.qoi for each in check.fine.each]))
                allowed = np.maximum(goals, [each.noise for each in check.coarse.each])
                last = _with_estimates(check, allowed)
                if grown and (why := _too_many_periods(check)):
                    return _without_estimate(check.coarse, why)
                solver = self.solver(planner.next(check, allowed)) if small else None
                following = _solved_from(check, solver) if solver else None
            if following is None:
                break
            current = following
        return last or Adapted(current.solver, current.answer)

    def _measure_best(self, coarse: MeshSolution) -> MeshError | None:
        """As `measure`, but of the better optimum if the finer solve finds one."""
        check = self.measure(coarse)
        optimising = coarse.structure.optimising
        if optimising and check and check.fine.answer.beats(coarse.answer, DISTINCT):
            start = carried(check.fine.answer.solution.point, check.fine.structure, coarse.solver)
            if (again := coarse.solver.polish(start)).beats(coarse.answer, DISTINCT):
                return self.measure(MeshSolution(coarse.solver, again))
        return check

    def _after_failure(self, failed: MeshSolution) -> MeshSolution | None:
        """Solve again, split where a simulation stalled, or else on the user's mesh halved."""
        structure, stalled = failed.structure, failed.answer.stalled
        if stalled is not None:
            solver = self.solver(split_at_stall(structure, stalled))
            return MeshSolution(solver, solver.marched()) if solver else None
        if failed.solver is self.first:
            solver = self.solver(halved(structure))
            return MeshSolution(solver, solver.solve()) if solver else None
        return None


def _with_estimates(check: MeshError, goals: Array) -> Adapted:
    coarse, structure = check.coarse, check.coarse.structure
    errors = [each.estimate for each in check.each]
    _log.debug("%d elements: QoI %.9g +- %.2g", len(structure.spans), coarse.qoi, errors[0])

    def near(measure: Array) -> str:
        element = int(np.argmax(measure))
        return f"near {structure.timeline.moment(element, structure.spans[element].mean())}"

    if coarse.answer.relaxed:
        return Adapted(coarse.solver, coarse.answer)
    if check.unresolved.any():
        return _without_estimate(coarse, f"a state changes too fast {near(1.0 * check.unresolved)}")
    short = [each for each, goal in zip(check.each, goals) if each.estimate > goal]
    trouble = f"most of it arises {near(short[0].shares)}" if short else ""
    return Adapted(coarse.solver, coarse.answer, errors, trouble)


def _too_many_periods(check: MeshError) -> str:
    """A message if the states oscillate too often for any allowed mesh, or else ''."""
    if not check.unresolved.any():
        return ""
    structure, first = check.coarse.structure, int(np.argmax(check.unresolved))
    if (count := periods(structure, check.coarse.x, first)) * _POINTS_PER_PERIOD < MAX_POINTS:
        return ""
    return (
        f"from {structure.beginning(first)} on, the states oscillate about {count:.0f} times, which"
        " no mesh can follow"
    )


def _solved_from(check: MeshError, solver: Solver) -> MeshSolution:
    """Solve on a new mesh from the finer solution, and from the coarse one if that was better."""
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


def _without_estimate(solution: MeshSolution, why: str) -> Adapted:
    return Adapted(solution.solver, solution.answer, [math.inf] * len(solution.each), why)


def _failure(failed: MeshSolution) -> str:
    if failed.answer.relaxed:
        limit = next(iter(failed.answer.violations), "the domains of the functions")
        return f"on a finer mesh, no trajectory was found that meets {limit}"
    if (stalled := failed.answer.stalled) is None:
        return f"the problem does not solve on a finer mesh ({failed.answer.solution.status})"
    return f"on a finer mesh the simulation stalls near {failed.structure.beginning(stalled)}"


def _is_refinement(ends: Sequence[float], own: Sequence[float]) -> bool:
    return set(own) <= set(ends) and (ends[0], ends[-1]) == (own[0], own[-1])
