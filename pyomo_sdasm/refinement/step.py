"""One step of refinement: fit the surrogates, solve, adapt the mesh, and estimate the errors."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_sdasm.adaptation.adapter import SHARE, Adapted, Adapter
from pyomo_sdasm.adaptation.mesh_solution import MeshSolution
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.refinement.estimate import State, estimate_errors
from pyomo_sdasm.refinement.fitting import Fitter
from pyomo_sdasm.refinement.method import Method
from pyomo_sdasm.runs.ledger import Ledger
from pyomo_sdasm.runs.settings import Settings
from pyomo_sdasm.runs.starts import Start
from pyomo_sdasm.runs.steps import FIRST, Step
from pyomo_sdasm.sensitivity.analysis import Sensitivity
from pyomo_sdasm.sensitivity.tracking import Tracking, WeightMatrix
from pyomo_sdasm.solving.answer import DISTINCT, Answer
from pyomo_sdasm.solving.solver import Solver
from pyomo_sdasm.structure.layout import Role
from pyomo_sdasm.transcription.pipeline import Transcription

_MOVED = 0.02  # of a state's size. A trajectory that moves less keeps its mesh's error.
_ENOUGH = 4  # samples, beyond a function's number of inputs
_FEW = 2  # likewise; with fewer, not even a linear fit has been tested


class Stepper:
    """Takes the steps. Its constructor raises every model error that needs no true evaluation.

    `solver`, and all that follows from it, is on the mesh of the latest step.
    """

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.settings = settings
        self.adapter = Adapter(problem)
        self.solver = self.adapter.first
        self.method = Method(settings, self.transcription.optimising)
        self.signatures = [slot.signature for slot in self.transcription.slots]
        self.quantities = [FIRST, *(each.name for each in self.transcription.quantities[1:])]
        self.metric = WeightMatrix(self.transcription)
        self.fitter = Fitter(self.method, problem.functions)
        self._tracking: Tracking | None = None

    @property
    def transcription(self) -> Transcription:
        return self.solver.transcription

    @property
    def tracking(self) -> Tracking:
        self._tracking = self._tracking or Tracking(self.solver, self.metric)
        return self._tracking

    @property
    def adapting(self) -> bool:
        has_tolerance = bool(self.settings.rtol or self.settings.atol)
        return has_tolerance and self.method.mesh_check and self.method.safeguards

    def move_to(self, solver: Solver) -> None:
        if solver is not self.solver:
            self.solver, self._tracking = solver, None
            self.metric = WeightMatrix(self.transcription)

    def step(self, ledger: Ledger, start: Start | None) -> State:
        """The step after the ledger's last. It depends on nothing but its arguments."""
        start = self._begin(start)
        slots = self.solver.structure.slots
        surrogates = self.fitter(ledger, [start.point.x[s.inputs] for s in slots] if start else ())
        self.adapter.use(surrogates)
        self.transcription.use(surrogates)
        few = self._began_with_few_samples(ledger)
        brief = few and not ledger.steps and not self._budget_is_spent(ledger)
        warm = start.point if start and not (few and len(ledger.steps) == 1) else None
        was_relaxed = bool(ledger.steps) and ledger.steps[-1].solve == "relaxed"
        answer = self.solver.solve_briefly() if brief else self.solver.solve(warm, was_relaxed)
        state = estimate_errors(self, ledger, surrogates, answer)
        brief_failed = brief and not answer.solved
        if self.adapting and not (brief_failed or self._too_early_to_adapt(ledger, state.step)):
            known = self._known_mesh_errors(ledger, state, start)
            state = self._with_mesh_errors(state, known) if known else self._adapted(ledger, state)
        if self.transcription.optimising and self.method.safeguards:
            state = self._restarted(ledger, state)
        return _with(state, elements=len(self.solver.structure.spans))

    def _began_with_few_samples(self, ledger: Ledger) -> bool:
        """Whether the first step of a control problem has too few samples to test a linear fit.

        Such a surrogate can keep IPOPT busy for hundreds of iterations, and its optimum is a worse
        start than the user's guess. So the first solve is brief, and the second starts afresh.
        """
        samples = ledger.steps[0].samples if ledger.steps else len(ledger.select("ok"))
        few = samples < sum(len(function.inputs) + _FEW for function in self.signatures)
        return few and self.transcription.optimising and self.method.safeguards

    def _begin(self, start: Start | None) -> Start | None:
        """Move to the start's mesh. Drop a start that no longer fits the model or the options."""
        first = self.adapter.first
        ends = start.ends if start and self.adapting else ()
        solver = self.adapter.solver(ends) if ends else first
        if start is None or solver is None or not start.fits(solver.structure):
            solver, start = first, None
        self.move_to(solver)
        return start

    def _too_early_to_adapt(self, ledger: Ledger, step: Step) -> bool:
        """Whether the surrogates have too few samples for mesh adaptation to be worthwhile."""
        last = self._budget_is_spent(ledger) or self._meets_tolerance(step)
        return not (last or step.solve == "failed" or has_enough_samples(ledger, _FEW))

    def _numbers(self, step: Step, name: str) -> Array:
        """The step's field `name`, for each quantity."""
        return np.array([getattr(step.about(quantity), name) for quantity in self.quantities])

    def _with_numbers(self, step: Step, name: str, numbers: Iterable[Any]) -> Step:
        pairs = zip(self.quantities, numbers)
        return Step.joined({q: replace(step.about(q), **{name: number}) for q, number in pairs})

    def _with_mesh_errors(self, state: State, errors: Sequence[float]) -> State:
        if not errors:
            return state
        return replace(state, step=self._with_numbers(state.step, "mesh_error", errors))

    def _known_mesh_errors(self, ledger: Ledger, state: State, start: Start | None) -> list[float]:
        """The previous step's mesh errors if they can be reused, or else an empty list."""
        step, solution = state.step, state.answer.solution
        if start is None or not ledger.steps or step.solve != "solved" or self._is_check_due(step):
            return []
        errors = self._numbers(ledger.steps[-1], "mesh_error")
        moves = np.abs(solution.x - start.point.x) / solution.scaled.scaling.variables
        holds = moves[self.solver.structure.role == Role.STATE].max(initial=0.0) < _MOVED
        goals = self._mesh_goals(step, self._numbers(step, "qoi"))
        return errors.tolist() if holds and (errors <= goals).all() else []

    def _mesh_goals(self, step: Step, qois: Array) -> Array:
        """The mesh error to aim for. Far below the surrogate's error, a finer mesh is wasted."""
        estimates = self._numbers(step, "error_estimate")
        estimates = np.where(np.isnan(estimates), np.abs(qois), estimates)
        return SHARE * np.maximum([self.settings.tolerance(qoi) for qoi in qois], estimates)

    def _adapted(self, ledger: Ledger, state: State) -> State:
        """Adapt the mesh up to twice, since a new mesh may change the estimate and the goal."""
        for again in (True, False, False):
            step, before = state.step, MeshSolution(self.solver, state.answer)
            early = not (has_enough_samples(ledger) or self._meets_tolerance(step))
            final = self._budget_is_spent(ledger) or self._meets_tolerance(step)
            adapted = self.adapter.adapt(before, partial(self._mesh_goals, step), early, final)
            if adapted.answer is not state.answer:
                ledger = self._shifted_to_new_mesh(ledger, step, adapted)
                self.move_to(adapted.solver)
                state = estimate_errors(self, ledger, state.surrogates, adapted.answer)
            goals = self._mesh_goals(state.step, self._numbers(state.step, "qoi"))
            unmet = any(error > goal for error, goal in zip(adapted.errors, goals))
            newly_met = self._meets_tolerance(state.step) and not self._meets_tolerance(step)
            if not (newly_met or (again and unmet and not adapted.trouble)):
                break
        return _with(self._with_mesh_errors(state, adapted.errors), mesh_trouble=adapted.trouble)

    def _shifted_to_new_mesh(self, ledger: Ledger, step: Step, adapted: Adapted) -> Ledger:
        """Shift the previous QoIs by the new mesh's effect, so that `change` excludes it."""
        if not (ledger.steps and adapted.answer.solved and step.solve == "solved"):
            return ledger
        *earlier, last = ledger.steps
        qois = adapted.solver.transcription.qois(adapted.x)
        moved = self._numbers(last, "qoi") + qois - self._numbers(step, "qoi")
        return replace(ledger, steps=[*earlier, self._with_numbers(last, "qoi", moved.tolist())])

    def _restarted(self, ledger: Ledger, state: State) -> State:
        """Solve from other starts when that is due, and keep the best optimum."""
        step, current = state.step, MeshSolution(self.solver, state.answer)
        thorough = self._needs_thorough_restart(ledger, step)
        explored = any(s.origin == "explore" and s.step == step.step for s in ledger.samples)
        if not (thorough or explored or step.hopeless or self._is_check_due(step)):
            return state
        samples = [ledger.points(signature, "ok") for signature in self.signatures]
        answer = self.restart(current, samples, thorough).answer
        if answer.beats(state.answer):
            adapt = self.adapting and not self._too_early_to_adapt(ledger, step)
            other = estimate_errors(self, ledger, state.surrogates, answer)
            other = self._adapted(ledger, other) if adapt else other
            if state.answer.beats(other.answer, DISTINCT):  # it was an artefact of the mesh
                self.move_to(current.solver)
                return state
            state = other
        settled = ledger.steps and not thorough and self._meets_tolerance(step)
        return _with(state, rivals=answer.rivals or (ledger.steps[-1].rivals if settled else ()))

    def restart(
        self, current: MeshSolution, samples: Sequence[Array], thorough: bool
    ) -> MeshSolution:
        """The best solution from other starts. The mesh check, if not yet made, is one more."""
        best = self.adapter.restart(current, samples, thorough)
        checking = thorough and self.method.mesh_check and not self.adapting
        return self.adapter.reviewed(best) if checking else best

    def _needs_thorough_restart(self, ledger: Ledger, step: Step) -> bool:
        """Whether the budget is spent, the tolerance is newly met, or three steps had no answer."""
        recent = [*ledger.steps[-2:], step]
        return (
            self._budget_is_spent(ledger)
            or (
                self._meets_tolerance(step)
                and not any(map(self._meets_tolerance, ledger.steps[-1:]))
            )
            or sum(s.hopeless or s.solve == "failed" for s in recent) == 3
        )

    def _budget_is_spent(self, ledger: Ledger) -> bool:
        return sum(s.origin != "imported" for s in ledger.select("ok")) >= self.settings.budget

    def _meets_tolerance(self, step: Step) -> bool:
        """Whether each error estimate meets its tolerance. The mesh's error is not counted."""
        return all(each.error_estimate <= self.settings.tolerance(each.qoi) for each in step.each)

    def _is_check_due(self, step: Step) -> bool:
        """Whether to recheck mesh and starts: at steps 4, 8, 16, ..., and before stopping."""
        return self._meets_tolerance(step) or (step.step > 2 and step.step.bit_count() == 1)

    def sensitivity(self, answer: Answer, quantity: int = 0) -> Sensitivity:
        tracked = self.method.tracking and not answer.violations
        solution = self.tracking.at(answer.solution) if tracked else answer.solution
        return Sensitivity(
            self.solver.structure, solution, self.qoi_is_cost(answer, quantity), quantity
        )

    def qoi_is_cost(self, answer: Answer, quantity: int) -> bool:
        """Whether the weights are those of the solver's cost.

        While limits are violated they always are, since the error in the violation is what matters.
        """
        transcription = self.transcription
        if self.method.tracking and not answer.violations:
            return False
        if not transcription.optimising:
            return quantity == 0
        is_objective = transcription.quantities[quantity].is_objective
        return (is_objective and not answer.relaxed) or bool(answer.violations)


def has_enough_samples(ledger: Ledger, beyond: int = _ENOUGH) -> bool:
    """Whether there are enough samples to blame a failed solve on the model, not the surrogate."""
    return all(len(ledger.points(f, "ok")) >= len(f.inputs) + beyond for f in ledger.signatures)


def _with(state: State, **fields: Any) -> State:
    return replace(state, step=replace(state.step, **fields))
