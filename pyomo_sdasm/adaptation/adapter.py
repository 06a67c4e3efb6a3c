"""Solve, estimate the mesh's error, split, and solve again, until the error meets a goal."""

import copy
import logging
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pyomo_sdasm.adaptation.interpolation import carried, interpolated
from pyomo_sdasm.adaptation.limit_error import LimitError, limit_errors
from pyomo_sdasm.adaptation.mesh_error import MeshCheck
from pyomo_sdasm.adaptation.mesh_solution import MeshSolution
from pyomo_sdasm.adaptation.oscillation import periods
from pyomo_sdasm.adaptation.planning import Demands, Planner, halved, split_at_stall
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.modeling.phase import MAX_POINTS
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.nlp.scaled import Point
from pyomo_sdasm.solving.answer import DISTINCT
from pyomo_sdasm.solving.solver import Solver
from pyomo_sdasm.structure.layout import Structure
from pyomo_sdasm.structure.mesh import Ends
from pyomo_sdasm.surrogates.protocol import Smooth
from pyomo_sdasm.transcription.pipeline import transcribe

_log = logging.getLogger(__name__)

_ROUNDS = 60
_EARLY_GROWTH = 4  # an early mesh stops growing past this many times the user's elements
_INTERIM_ROUGHNESS = 4.0  # allowed on a mesh that only serves to place samples
_POINTS_PER_PERIOD = 24  # on the halved mesh: four elements of three points, before halving
_LIMIT_SHARE = 0.25  # of what a limit allows, for what lies between the points
_SHORT_MESH = 60  # elements
_CACHED_MESHES = 3  # meshes beside the user's own: the present one, its halving, and one more


@dataclass(frozen=True)
class Goal:
    """How good a mesh must be."""

    errors: Callable[[Array], Array]  # from the quantities to their acceptable mesh errors
    final: bool = True  # the mesh may give the answer, and not only place the next sample
    early: bool = False  # the functions are still too poor to justify a large mesh
    may_merge: bool = True
    # By a limit's key: from its excess to the error that is allowed in that.
    limits: Mapping[str, Callable[[float], float]] = field(default_factory=dict)
    # Whether the functions are the cause of a failed solve, which no mesh would then mend.
    blames_functions: Callable[[MeshSolution], bool] = lambda failed: False


class Adapter:
    """Solves one problem on any mesh. Creating it checks the model on the user's own mesh."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._own = Solver(transcribe(problem))
        self._case: Array | None = None
        self._of_case: dict[Solver, Solver] = {}
        self._recent: dict[Ends, Solver] = {}
        self._refusal = ""  # why the last mesh could not be built

    def at(self, case: Array) -> "Adapter":
        """For one row of the cases. It shares the translations."""
        other = copy.copy(self)
        other._case, other._of_case = case, {}
        return other

    def _for_case(self, solver: Solver) -> Solver:
        if self._case is not None and solver not in self._of_case:
            self._of_case[solver] = solver.at(self._case)
        return self._of_case.get(solver, solver)

    @property
    def first(self) -> Solver:
        """The solver on the user's own mesh."""
        return self._for_case(self._own)

    def solver(self, ends: Ends | None) -> Solver | None:
        """The solver for a mesh. None if that is too large, or does not refine the user's own."""
        own = self._own.structure.ends
        if ends is None or len(ends) != len(own) or not all(map(_is_refinement, ends, own)):
            return None
        if ends == own:
            return self.first
        if self._own.structure.timeline.is_given:
            return None
        try:
            solver = self._recent.pop(ends, None) or Solver(transcribe(self._problem, ends))
        except ModelError as error:
            cause = str(error).split(". ")[0].rstrip(".")
            self._refusal = f"a finer mesh cannot be built ({cause})"
            return None
        self._recent[ends] = solver
        if len(self._recent) > _CACHED_MESHES * (1 + (self._problem.cases is not None)):
            del self._recent[next(iter(self._recent))]
        return self._for_case(solver)

    def solve(
        self, solver: Solver, functions: Sequence[Smooth], start: Point | None, relaxed: bool
    ) -> MeshSolution:
        """A hard control problem on a long mesh starts from its solution on a short one."""
        if start is None and solver.structure.optimising and is_long(solver.structure):
            if (answer := solver.solve_briefly(functions)).solved:
                return MeshSolution(solver, answer)
            if (rough := (short := self._for_case(self._short)).solve(functions)).solved:
                start = carried(rough.solution.point, short.structure, solver)
                relaxed = rough.relaxed
        return MeshSolution(solver, solver.solve(functions, start, relaxed))

    @cached_property
    def _short(self) -> Solver:
        problem, share = self._problem, _SHORT_MESH / len(self.first.structure.spans)
        phases = [replace(p, nfe=p.nfe and math.ceil(share * p.nfe)) for p in problem.phases]
        short = replace(problem, nfe=math.ceil(share * problem.nfe), phases=phases)
        return Solver(transcribe(short))

    def measure(self, coarse: MeshSolution) -> MeshCheck | None:
        """Solve on the halved mesh, which may fail. None if that mesh is too large."""
        if (solver := self.solver(halved(coarse.structure))) is None:
            return None
        answer = coarse.answer
        start = carried(answer.solution.point, coarse.structure, solver)
        fine = MeshSolution(solver, solver.polish(answer.functions, start, answer.relaxed))
        return MeshCheck(coarse, fine, start)

    def estimated(self, found: MeshSolution) -> MeshSolution:
        """With the errors of its mesh."""
        if (check := self.measure(found)) is None:
            return _without_estimate(found, self._refusal)
        if not check.fine.answer.solved:
            return _without_estimate(found, _failure(check.fine))
        return _measured(check, limit_errors(check))

    def measure_best(self, coarse: MeshSolution) -> MeshCheck | None:
        """As `measure`, but of the better optimum if the finer solve finds one."""
        check = self.measure(coarse)
        optimising = coarse.structure.optimising
        if optimising and check and check.fine.answer.beats(coarse.answer, DISTINCT):
            again = _polished_on(coarse.solver, check.fine)
            if again.answer.beats(coarse.answer, DISTINCT):
                return self.measure(again)
        return check

    def adapt(self, current: MeshSolution, goal: Goal) -> MeshSolution:
        """The solution on a mesh whose error meets the goal, or else on the last that solved.

        A feasible solution is never given up for one on a finer mesh that violates limits.
        """
        last: MeshSolution | None = None
        following: MeshSolution | None
        planner, functions = Planner(goal.may_merge), current.answer.functions
        optimising = current.structure.optimising
        if optimising and not current.answer.feasible and current.solver is not self.first:
            own = MeshSolution(self.first, self.first.solve(functions))
            current = own if own.answer.feasible else current
        for _ in range(_ROUNDS):
            if last and last.answer.feasible and current.answer.relaxed:
                return _without_estimate(last, _failure(current))
            grown = len(current.structure.spans) > _EARLY_GROWTH * len(self._own.structure.spans)
            may_grow = not (goal.early and grown)
            if not current.answer.solved:
                may_help = may_grow and not goal.blames_functions(current)
                following = self._after_failure(current) if may_help else None
            elif (check := self.measure_best(current)) is None:
                return last or _without_estimate(current, self._refusal)
            elif not check.fine.answer.solved:
                last = last or _without_estimate(current, _failure(check.fine))
                following = check.fine
                if optimising:  # a cold start may solve it, or show which limit it cannot meet
                    following = MeshSolution(following.solver, following.solver.solve(functions))
            elif check.coarse.answer.relaxed and check.fine.answer.feasible:
                following = check.fine
            else:
                if optimising and not goal.final:  # each round costs two optimisations
                    check = replace(check, most_roughness=_INTERIM_ROUGHNESS)
                noise = [check.coarse.noise(k) for k in range(len(check.coarse.qois))]
                allowed = np.maximum(goal.errors(check.fine.qois), noise)
                of_limits = limit_errors(check) if goal.final else {}
                demands: Demands = [*zip(check.errors, allowed), *_limit_demands(of_limits, goal)]
                last = _with_estimates(_measured(check, of_limits), check, demands)
                if grown and (why := _too_many_periods(check)):
                    return _without_estimate(check.coarse, why)
                solver = self.solver(planner.next(check, demands)) if may_grow else None
                following = _solved_from(check, solver) if solver else None
            if following is None:
                break
            current = following
        return last or MeshSolution(current.solver, current.answer)

    def _after_failure(self, failed: MeshSolution) -> MeshSolution | None:
        """Solve again, split where a simulation stalled, or else on the user's mesh halved."""
        structure, answer = failed.structure, failed.answer
        if answer.stalled is not None:
            solver = self.solver(split_at_stall(structure, answer.stalled))
            return MeshSolution(solver, solver.marched(answer.functions)) if solver else None
        solver = self.solver(halved(structure)) if failed.solver is self.first else None
        return MeshSolution(solver, solver.solve(answer.functions)) if solver else None


def is_long(structure: Structure) -> bool:
    """Whether the user's own mesh is so long that a solve that fails takes minutes."""
    ends = sum(len(mesh.own_ends) for mesh in structure.meshes)
    return ends > 3 * _SHORT_MESH and not structure.timeline.is_given


def _limit_demands(errors: Mapping[str, LimitError], goal: Goal) -> Demands:
    wanted = (pair for pair in goal.limits.items() if pair[0] in errors)
    return [(errors[key], _LIMIT_SHARE * allowed(errors[key].excess)) for key, allowed in wanted]


def _measured(check: MeshCheck, of_limits: Mapping[str, LimitError]) -> MeshSolution:
    coarse = check.coarse
    return replace(
        coarse,
        mesh_errors=check.estimates.tolist(),
        limit_errors={key: error.estimate for key, error in of_limits.items()},
        finer=interpolated(check.fine.x, check.fine.structure, coarse.structure, coarse.x),
    )


def _with_estimates(coarse: MeshSolution, check: MeshCheck, demands: Demands) -> MeshSolution:
    structure = coarse.structure
    if coarse.answer.relaxed:
        return MeshSolution(coarse.solver, coarse.answer)
    _log.debug("%d elements: %s +- %s", len(structure.spans), coarse.qois, check.estimates)

    def near(measure: Array) -> str:
        element = int(np.argmax(measure))
        return f"near {structure.timeline.moment(element, structure.spans[element].mean())}"

    if check.unresolved.any():
        return _without_estimate(coarse, f"a state changes too fast {near(1.0 * check.unresolved)}")
    short = [error for error, goal in demands if error.estimate > goal]
    trouble = f"most of it arises {near(short[0].shares)}" if short else ""
    return replace(coarse, mesh_trouble=trouble)


def _without_estimate(solution: MeshSolution, why: str) -> MeshSolution:
    return replace(solution, mesh_errors=[math.inf] * len(solution.qois), mesh_trouble=why)


def _too_many_periods(check: MeshCheck) -> str:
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


def _polished_on(solver: Solver, source: MeshSolution) -> MeshSolution:
    start = carried(source.answer.solution.point, source.structure, solver)
    return MeshSolution(solver, solver.polish(source.answer.functions, start))


def _solved_from(check: MeshCheck, solver: Solver) -> MeshSolution:
    """Solve on a new mesh from the finer solution, and from the coarse one if that was better."""
    coarse, fine, functions = check.coarse, check.fine, check.fine.answer.functions
    if not solver.structure.optimising:
        # Across an unresolved element it may have reached a false root, and would stay there.
        if check.unresolved.any() and (marched := solver.marched(functions)).solved:
            return MeshSolution(solver, marched)
        return _polished_on(solver, fine)
    start = carried(fine.answer.solution.point, fine.structure, solver)
    answer = solver.solve(functions, start, fine.answer.relaxed)
    if coarse.answer.beats(answer, 10 * DISTINCT):
        other = _polished_on(solver, coarse).answer
        answer = other if other.beats(answer) else answer
    return MeshSolution(solver, answer)


def _failure(failed: MeshSolution) -> str:
    if failed.answer.relaxed:
        limit = next(iter(failed.answer.violations), "the domains of the functions")
        return f"on a finer mesh, no trajectory was found that meets {limit}"
    if (stalled := failed.answer.stalled) is None:
        return f"the problem does not solve on a finer mesh ({failed.answer.solution.status})"
    return f"on a finer mesh the simulation stalls near {failed.structure.beginning(stalled)}"


def _is_refinement(ends: Sequence[float], own: Sequence[float]) -> bool:
    return set(own) <= set(ends) and (ends[0], ends[-1]) == (own[0], own[-1])
