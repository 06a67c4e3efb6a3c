"""One model to solve, with surrogates or the true functions: solve, adapt the mesh, restart."""

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Protocol, TypeVar

from pyomo_sdasm.adaptation.adapter import Adapter, is_long
from pyomo_sdasm.adaptation.mesh_solution import MeshSolution
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.refinement.method import Method
from pyomo_sdasm.refinement.targets import limit_targets, quantity_targets
from pyomo_sdasm.runs.settings import Settings
from pyomo_sdasm.runs.starts import Start
from pyomo_sdasm.sensitivity.analysis import Sensitivity, sensitivities
from pyomo_sdasm.sensitivity.tracking import Tracking, WeightMatrix
from pyomo_sdasm.solving.answer import DISTINCT, Answer, best_of
from pyomo_sdasm.solving.solver import Solver
from pyomo_sdasm.structure.limits import limits_of
from pyomo_sdasm.surrogates.protocol import Smooth


class _HasAnswer(Protocol):
    @property
    def answer(self) -> Answer: ...


_Finished = TypeVar("_Finished", bound=_HasAnswer)


class Case:
    """Its constructor raises every model error that needs no evaluation.

    It keeps translations of the model, but no solution: each method returns what it finds.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.problem, self.adapter = problem, Adapter(problem)
        self.is_nominal = True  # the model as it is written
        structure = self.own.structure
        self.method = Method(settings, structure.optimising, structure.timeline.is_given)
        self.signatures = [slot.signature for slot in structure.slots]
        names = [quantity.name for quantity in self.own.transcription.quantities]
        limits, given = limits_of(structure), settings.tolerance
        self.quantities = quantity_targets(names, limits, given)
        keeps_limits = given and self.method.optimising and self.method.safeguards
        self.limits = limit_targets(limits, given) if keeps_limits else []
        self.targets = [*self.quantities, *self.limits]
        self.tracking = functools.lru_cache(maxsize=1)(Tracking)  # for a solver
        WeightMatrix(self.own.transcription)  # refuses bad weights

    @property
    def own(self) -> Solver:
        """The solver on the user's own mesh."""
        return self.adapter.first

    def at(self, values: Array) -> "Case":
        """The same with the values of one row of the problem's cases."""
        other = copy.copy(self)
        other.adapter, other.is_nominal = self.adapter.at(values), False
        return other

    def resumed(self, start: Start | None) -> tuple[Solver, Start | None]:
        """The solver on a start's mesh. A start that no longer fits the model is dropped."""
        adapted = start and start.ends and self.method.adapting
        solver = self.adapter.solver(start.ends) if start and adapted else self.own
        if start and solver and start.fits(solver.structure):
            return solver, start
        return self.own, None

    def restart(
        self,
        found: MeshSolution,
        samples: Sequence[Array],
        thorough: bool,
        finish: Callable[[MeshSolution], _Finished],
    ) -> tuple[_Finished | None, list[float]]:
        """A better optimum from other starts, if any, and the objective at the worse ones.

        `finish` adapts the mesh of a better one. It may then prove to have been the mesh's error.
        """
        if found.answer.growing or (found.answer.relaxed and is_long(found.structure)):
            return None, []
        answers = found.solver.restart(found.answer, samples, thorough)
        best = MeshSolution(found.solver, best_of(answers))
        worse = [each for each in answers if each.feasible and best.answer.beats(each, DISTINCT)]
        if self._exploits_mesh(best, found):
            best, worse = found, []
        if thorough and self.method.mesh_check and not self.method.adapting:
            check = self.adapter.measure_best(best) if best.answer.feasible else None
            best = check.coarse if check else best  # the halved mesh is one more start
        better = finish(best) if best.answer.beats(found.answer) else None
        if better and found.answer.beats(better.answer, DISTINCT):
            return None, []
        return better, [found.structure.translation.sense * each.solution.cost for each in worse]

    def _exploits_mesh(self, rival: MeshSolution, held: MeshSolution) -> bool:
        """Whether a rival that is better on this mesh is worse on the halved one."""
        if not (held.answer.feasible and rival.answer.beats(held.answer, DISTINCT)):
            return False
        of_rival, of_held = self.adapter.measure(rival), self.adapter.measure(held)
        return bool(of_rival and of_held and of_held.fine.answer.beats(of_rival.fine.answer))

    @contextlib.contextmanager
    def shifted(self, found: MeshSolution, functions: Sequence[Smooth]) -> Iterator[MeshSolution]:
        """The nearby solution with other functions, for use inside this context only."""
        solver, answer, start = found.solver, found.answer, found.answer.solution.point
        try:
            yield MeshSolution(solver, solver.polish(functions, start, answer.relaxed))
        finally:
            solver.transcription.use(answer.functions)

    def sensitivities(self, found: MeshSolution) -> list[Sensitivity]:
        """For each quantity: of the problem itself, or of the one that tracks its solution."""
        if not self.method.tracking or found.answer.violations:
            return found.sensitivities
        tracked = self.tracking(found.solver).at(found.answer.solution)
        return sensitivities(found.structure, tracked, [False] * len(self.quantities))
