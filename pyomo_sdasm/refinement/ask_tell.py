"""The loop, as ask and tell: which points to evaluate next, and when to stop."""

import math
from collections.abc import Callable
from dataclasses import replace

from pyomo_sdasm.modeling.function import Signature
from pyomo_sdasm.nlp.threads import one_thread
from pyomo_sdasm.refinement.estimate import State
from pyomo_sdasm.refinement.initial_design import FEWEST_SAMPLES
from pyomo_sdasm.refinement.next_point import Chooser, random_source
from pyomo_sdasm.refinement.step import Stepper, has_enough_samples
from pyomo_sdasm.refinement.stopping import CONVERGED, Stop, mesh_limit, unsolved
from pyomo_sdasm.runs.folder import Run
from pyomo_sdasm.runs.ledger import Sample
from pyomo_sdasm.runs.starts import Start, keep_starts, kept_start
from pyomo_sdasm.runs.steps import Step

_FAILED_SOLVES = 5  # in a row, before more samples are no longer expected to help
_HOPELESS_STEPS = 3
_MESH_BOUND_STEPS = 2


class Study:
    """Decides; it evaluates nothing. Every random choice follows from the seed and the ledger."""

    def __init__(self, stepper: Stepper, run: Run) -> None:
        self.stepper, self.run, self.ledger = stepper, run, run.ledger
        self.settings, self.method = stepper.settings, stepper.method
        self.state: State | None = None
        self._exhausted = False  # no point could add information

    @one_thread
    def advance(self) -> None:
        """Take a step, if there are samples that the last one did not have, and enough of them."""
        known = len(self.ledger.select("ok"))
        if not (self.state and self.state.step.samples == known) and self._can_step():
            self._step()

    def _step(self) -> None:
        """A reopened run takes its last step again, from the same start, to recover its state."""
        ledger, known = self.ledger, len(self.ledger.select("ok"))
        again = bool(ledger.steps) and ledger.steps[-1].samples == known
        past = replace(ledger, steps=ledger.steps[:-1]) if again else ledger
        start = kept_start(self.run.path, len(past.steps))
        self.state = self.stepper.step(past, start)
        step, answer = self.state.step, self.state.answer
        reached = Start(answer.solution.point, self.stepper.solver.structure.ends)
        keep_starts(self.run.path, step.step, start, reached if answer.solved else start)
        if again:  # failures may have been counted since
            step = replace(step, evaluations=ledger.steps[-1].evaluations)
        ledger.steps, self._exhausted = [*past.steps, step], False

    def _can_step(self) -> bool:
        """The first step waits for the initial design, unless no more of it can come."""
        if self.ledger.steps or not (self.ledger.select("pending") or self._affordable()):
            return self._has_of_design(0)
        return self._has_of_design(1) and self.settings.strategy != "lh"

    def _has_of_design(self, share: float) -> bool:
        """Whether each function has this share of a design in good samples, and a surrogate."""
        return all(
            len(self.ledger.select("ok", function=function))
            >= max(share * self.method.design_size(function), FEWEST_SAMPLES)
            for function in self.ledger.signatures
        )

    def _affordable(self) -> bool:
        return self.ledger.asked < self.settings.budget

    @one_thread
    def ask(self, outstanding: int) -> list[Sample]:
        """The pending requests, retries first, with new ones up to `outstanding` while it may."""
        for sample in self._due_retries():
            if self._may_ask():
                self.ledger.retry(sample)
        while len(self.ledger.select("pending")) < outstanding and self._may_ask():
            if not self._propose():
                break
        return sorted(self.ledger.select("pending"), key=lambda sample: sample.origin != "retry")

    def _may_ask(self) -> bool:
        return self._affordable() and self._verdict() is None

    def _due_retries(self) -> list[Sample]:
        """A fatal failure was not the point's fault, so a run that goes on returns to it."""
        ledger = self.ledger
        return [
            sample
            for function in ledger.signatures
            for sample in ledger.standing_failures(function)
            if sample.origin != "imported" and (sample.fatal or self._has_retries_left(sample))
        ]

    def _has_retries_left(self, sample: Sample) -> bool:
        return self.ledger.retries_before(sample) < self.settings.retries

    def _propose(self) -> bool:
        # Rather than give an idle worker a blind point, solve without the rest of the design.
        if self.state is None and self.ledger.select("pending") and self._has_of_design(0.5):
            self._step()
        ledger, state = self.ledger, self.state
        if state is None or not state.situations or self.settings.strategy == "lh":
            self._fill_a_gap()
            return True
        for quantity, chooser in self._unconverged(state).items():
            if choice := chooser.next():
                sample = ledger.request(
                    choice.function, choice.point, choice.origin, choice.forecast
                )
                sample.quantity = quantity
                return True
        self._exhausted = not ledger.select("pending")
        return False

    def _unconverged(self, state: State) -> dict[str, Chooser]:
        """For each quantity that needs more, with the one that is furthest from its goal first."""
        choosers = {
            q: Chooser(self.stepper, self.ledger.about(q), s) for q, s in state.each.items()
        }
        ranked = sorted(choosers.items(), key=lambda pair: -pair[1].urgency)
        return {quantity: chooser for quantity, chooser in ranked if not chooser.converged()}

    def _fill_a_gap(self) -> None:
        """With no solution to go by: the emptiest place of the function that is sampled least."""
        ledger = self.ledger

        def share_of_design(function: Signature) -> float:
            taken = ledger.select("ok", "pending", function=function)
            return len(taken) / self.method.design_size(function)

        function = min(ledger.signatures, key=share_of_design)
        point = ledger.territory(function).emptiest(random_source(self.settings.seed, ledger))
        ledger.request(function, point, "design" if share_of_design(function) < 1 else "explore")

    def breakdown(self) -> Stop | None:
        """A reason to start no evaluation, not even one that is already requested."""
        for function in self.ledger.signatures:
            streak = self.ledger.streak(function)
            if fatal := [sample for sample in streak if sample.fatal]:
                return self._failure("The true function cannot work as it is", fatal[0])
            points = sum(not self._has_retries_left(sample) for sample in streak)
            if points >= self.settings.max_failures:
                many = f"{len(streak)} evaluations in a row failed. The last"
                return self._failure(many if streak[1:] else "An evaluation failed", streak[-1])
        return None

    def _failure(self, opening: str, sample: Sample) -> Stop:
        point = ", ".join(f"{k}={v:.6g}" for k, v in self.ledger.inputs_of(sample).items())
        return Stop("evaluation_failed", f"{opening}: {sample.function}({point}): {sample.cause}")

    def _verdict(self) -> Stop | None:
        """A reason to ask for nothing more, the budget aside."""
        state, breakdown = self.state, self.breakdown()
        if breakdown or state is None:
            return breakdown
        if dead_end := self._dead_end(state):
            return dead_end
        return None if self._unconverged(state) else CONVERGED

    def _dead_end(self, state: State) -> Stop | None:
        """A failure of the last steps that more samples are not expected to mend."""
        ledger = self.ledger

        def lately(count: int, holds: Callable[[Step], bool]) -> bool:
            return len(ledger.steps) >= count and all(map(holds, ledger.steps[-count:]))

        if not has_enough_samples(ledger):
            return None
        failing = lately(_FAILED_SOLVES, lambda step: step.solve == "failed")
        if failing or lately(_HOPELESS_STEPS, lambda step: step.hopeless):
            return self._unsolved(state)
        mesh_bound = lately(_MESH_BOUND_STEPS, lambda step: bool(self._mesh_limit(step)))
        return self._mesh_limit(state.step) if mesh_bound else None

    def _mesh_limit(self, step: Step) -> Stop | None:
        bound = (each for each in step.each if self._is_mesh_bound(each))
        return next((mesh_limit(each.mesh_error, each.mesh_trouble) for each in bound), None)

    def _is_mesh_bound(self, step: Step) -> bool:
        """The mesh alone uses up the tolerance, and the surrogate is not the larger error."""
        tolerance = self.settings.tolerance(step.qoi)
        # Where a finer mesh does not solve, a poor surrogate may be the cause.
        known = step.mesh_error if math.isfinite(step.mesh_error) else tolerance
        spent = bool(step.mesh_trouble) and not step.mesh_error < 0.9 * tolerance
        return spent and step.error_estimate <= max(tolerance, known)

    def _unsolved(self, state: State) -> Stop:
        return unsolved(state.answer, self.stepper.solver.structure, self.stepper.adapting)

    @one_thread
    def stop(self) -> Stop:
        """Where the run stands. While requests are out, their results may yet change that."""
        state = self.state
        if pending := self.ledger.select("pending"):
            points = "1 point" if len(pending) == 1 else f"{len(pending)} points"
            return Stop("waiting", f"{points} to evaluate: ask lists them, and tell takes results.")
        if verdict := self._verdict():
            return verdict
        if self._affordable() and not self._exhausted:
            return Stop("waiting", "Nothing is outstanding: ask for the next point.")
        if state is None:
            return self._too_few_samples()
        if state.step.solve != "solved":
            return self._unsolved(state)
        if limit := self._mesh_limit(state.step):
            return limit
        if not self._exhausted:
            budget = self.settings.budget
            return Stop("budget_spent", f"The budget of {budget} evaluations is spent.")
        if all(step.meets(self.settings.tolerance(step.qoi)) for step in state.step.each):
            return CONVERGED
        return Stop("no_information", "No further evaluation within reach would reduce the error.")

    def _too_few_samples(self) -> Stop:
        opening = f"The budget ended before each function had {FEWEST_SAMPLES} good samples"
        if failed := self.ledger.select("failed"):
            return self._failure(f"{opening}. The last failure", failed[-1])
        return Stop("evaluation_failed", f"{opening}. Resume with a larger one.")
