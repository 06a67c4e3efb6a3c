"""One step of refinement: fit the surrogates, solve, and weigh their errors."""

from functools import cached_property

from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.nlp.scaled import Point
from pyomo_sdasm.refinement.estimate import State, weigh
from pyomo_sdasm.refinement.fitting import Fitter
from pyomo_sdasm.refinement.method import Method
from pyomo_sdasm.runs.ledger import Ledger
from pyomo_sdasm.runs.settings import Settings
from pyomo_sdasm.runs.steps import Step
from pyomo_sdasm.sensitivity.analysis import Sensitivity
from pyomo_sdasm.sensitivity.tracking import Tracking, WeightMatrix
from pyomo_sdasm.solving.solver import Answer, Solver
from pyomo_sdasm.transcription.pipeline import transcribe


class Stepper:
    """Building one finds every fault of the model that can be found without a true evaluation."""

    def __init__(self, problem: Problem, settings: Settings) -> None:
        self.settings = settings
        self.transcription = transcribe(problem)
        self.method = Method(settings, self.transcription.optimising)
        self.solver = Solver(self.transcription)
        self.signatures = [slot.signature for slot in self.transcription.slots]
        self.metric = WeightMatrix(self.transcription)
        self.fitter = Fitter(self.method, problem.functions)

    @cached_property
    def tracking(self) -> Tracking:
        return Tracking(self.solver, self.metric)

    def step(self, ledger: Ledger, start: Point | None) -> State:
        """The step after the ledger's last. It depends on nothing but its arguments."""
        surrogates = self.fitter(ledger)
        self.transcription.use(surrogates)
        was_relaxed = bool(ledger.steps) and ledger.steps[-1].solve == "relaxed"
        state = weigh(self, ledger, surrogates, self.solver.solve(start, was_relaxed))
        if start is not None and state.answer.solved and self._should_restart(ledger, state.step):
            samples = [ledger.points(signature, "ok") for signature in self.signatures]
            answer = self.solver.restart(state.answer, samples)
            if answer is not state.answer:
                state = weigh(self, ledger, surrogates, answer)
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
