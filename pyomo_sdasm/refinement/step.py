"""One step of refinement: fit the surrogates, solve, and weigh their errors."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from pyomo_sdasm.acquisition.pointwise import PointwiseBound
from pyomo_sdasm.acquisition.sharp import SharpBound
from pyomo_sdasm.acquisition.situation import Situation
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.nlp.scaled import Point
from pyomo_sdasm.refinement.method import Method
from pyomo_sdasm.runs.ledger import Ledger, Step
from pyomo_sdasm.runs.settings import Settings
from pyomo_sdasm.sensitivity.analysis import Sensitivity
from pyomo_sdasm.sensitivity.tracking import Tracking, WeightMatrix
from pyomo_sdasm.solving.solver import Answer, Solver
from pyomo_sdasm.surrogates.protocol import Surrogate, Weights
from pyomo_sdasm.transcription.pipeline import transcribe

_SOLVER_ACCURACY = 1e-9  # relative; no estimate is smaller


@dataclass(frozen=True)
class State:
    """All that is known after a step. Where the solve failed, there are no situations."""

    surrogates: Sequence[Surrogate]
    answer: Answer
    step: Step
    sensitivity: Sensitivity | None = None
    situations: Sequence[Situation] = ()
    bounds: Sequence[SharpBound | PointwiseBound] = ()

    @property
    def at_solver_accuracy(self) -> bool:
        """Whether both the bound and the last change are lost in IPOPT's own tolerance."""
        floor = _SOLVER_ACCURACY * abs(self.step.qoi)
        return self.step.bound <= floor and self.step.change <= floor


class Stepper:
    """Building one finds every fault of the model that can be found without a true evaluation."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.settings = settings
        self.transcription = transcribe(problem)
        self.method = Method(settings, self.transcription.optimising)
        self.solver = Solver(self.transcription)
        self.signatures = [slot.signature for slot in self.transcription.slots]
        self._metric = WeightMatrix(self.transcription)
        self._fits: dict[str, tuple[int, Surrogate]] = {}

    @cached_property
    def tracking(self) -> Tracking:
        return Tracking(self.solver, self._metric)

    def step(self, ledger: Ledger, start: Point | None) -> State:
        """The step after the ledger's last. It depends on nothing but its arguments."""
        for signature in self.signatures:
            points = ledger.points(signature, "ok")
            if self._fits.get(signature.name, (0,))[0] != len(points):
                fit = self.method.fit(signature, points, ledger.values(signature))
                self._fits[signature.name] = len(points), fit
        surrogates = [self._fits[signature.name][1] for signature in self.signatures]
        self.transcription.use(surrogates)
        was_relaxed = bool(ledger.steps) and ledger.steps[-1].solve == "relaxed"
        state = self._weigh(ledger, surrogates, self.solver.solve(start, was_relaxed))
        if start is not None and state.answer.solved and self._should_restart(ledger, state.step):
            samples = [ledger.points(signature, "ok") for signature in self.signatures]
            answer = self.solver.restart(state.answer, samples)
            if answer is not state.answer:
                state = self._weigh(ledger, surrogates, answer)
        return state

    def _should_restart(self, ledger: Ledger, step: Step) -> bool:
        """At steps 2, 4, 8, ..., after exploring, and before the run would stop."""
        if not (self.transcription.optimising and self.method.guarded):
            return False
        explored = any(s.origin == "explore" and s.step == step.step for s in ledger.samples)
        stopping = step.hopeless or step.error_estimate <= self.settings.tolerance(step.qoi)
        return explored or stopping or (step.step > 1 and step.step.bit_count() == 1)

    def sensitivity(self, answer: Answer) -> Sensitivity:
        transcription = self.transcription
        if self.method.tracking and not answer.violations:
            return Sensitivity(transcription.structure, self.tracking.at(answer.solution), False)
        is_cost = not transcription.optimising or (
            transcription.qoi_is_objective and not answer.relaxed
        )
        # While limits are violated, what matters is the error in the violation, which is the cost.
        return Sensitivity(
            transcription.structure, answer.solution, is_cost or bool(answer.violations)
        )

    def _weigh(self, ledger: Ledger, surrogates: Sequence[Surrogate], answer: Answer) -> State:
        transcription, solution = self.transcription, answer.solution
        counts = len(ledger.steps), ledger.evaluations, len(ledger.select("ok"))
        step = Step(*counts, "failed", solution.iterations, note=solution.status)
        if not answer.solved or not math.isfinite(qoi := transcription.qoi(solution.x)):
            return State(surrogates, answer, step)
        sensitivity = self.sensitivity(answer)
        situations = [
            self._situation(index, surrogate, weights, sensitivity)
            for index, (surrogate, weights) in enumerate(zip(surrogates, sensitivity.weights()))
        ]
        bounds = [self.method.bound(situation) for situation in situations]
        bound = sum(bound.estimate for bound in bounds)
        if transcription.optimising and answer.violations:
            hopeless = answer.penalty > 3 * bound
            step = replace(step, solve="relaxed", note=answer.violations[0], hopeless=hopeless)
        else:
            change = abs(qoi - ledger.steps[-1].qoi) if ledger.steps else math.nan
            step = replace(step, solve="solved", note="", qoi=qoi, change=change, bound=bound)
            checked = bound * _surprise([*ledger.steps, step]) if self.method.guarded else bound
            step = replace(step, error_estimate=max(checked, _SOLVER_ACCURACY * abs(qoi)))
        return State(surrogates, answer, step, sensitivity, situations, bounds)

    def _situation(
        self, index: int, surrogate: Surrogate, weights: Weights, sensitivity: Sensitivity
    ) -> Situation:
        transcription = self.transcription
        slot, mesh = transcription.slots[index], transcription.structure.mesh
        situation = Situation(
            slot.signature.domain, surrogate.errors, weights, mesh.times, mesh.weights
        )
        if transcription.optimising and sensitivity.qoi_is_cost:
            return replace(situation, displacement=partial(sensitivity.displacement, slot))
        if self.settings.strategy == "solution":
            metric = self._metric.at(sensitivity.solution.scaled.scaling)
            error = partial(sensitivity.solution_error, slot, metric)
            return replace(situation, solution_error=error)
        return situation


def _surprise(steps: Sequence[Step]) -> float:
    """The factor by which recent bounds fell short of twice the change that followed them.

    A miss is halved with each step since.
    """
    factor, floor = 1.0, 10 * _SOLVER_ACCURACY * abs(steps[-1].qoi) or 1e-300
    for before, after in itertools.pairwise(steps[-5:]):
        miss = 2 * after.change / max(before.bound, floor)
        factor = float(np.fmax(factor / 2, miss))
    return min(max(factor, 1.0), 100.0)
