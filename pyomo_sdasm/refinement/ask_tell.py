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

_FAILED_SOLVES = 5  # in a row, after which the run stops
_INFEASIBLE_STEPS = 3
_MESH_LIMITED_STEPS = 2


class Study:
    """Decides which points to evaluate and when to stop. It evaluates nothing itself.

    Every random choice follows from the seed and the ledger.
    """

    def __init__(self, stepper: Stepper, run: Run) -> None:
        self.stepper, self.run, self.ledger = stepper, run, run.ledger
        self.settings, self.method = stepper.settings, stepper.method
        self.state: State | None = None
        self._no_useful_point = False

    @one_thread
    def advance(self) -> None:
        """Take a step if there are new samples since the last one, and enough samples in all."""
        known = len(self.ledger.select("ok"))
        if not (self.state and self.state.step.samples == known) and self._can_step():
            self._step()

    def _step(self) -> None:
        """A reopened run repeats its last step from the same start, to recover its state."""
        ledger, known = self.ledger, len(self.ledger.select("ok"))
        repeated = bool(ledger.steps) and ledger.steps[-1].samples == known
        past = replace(ledger, steps=ledger.steps[:-1]) if repeated else ledger
        start = kept_start(self.run.path, len(past.steps))
        self.state = self.stepper.step(past, start)
        step, answer = self.state.step, self.state.answer
        reached = Start(answer.solution.point, self.stepper.solver.structure.ends)
        keep_starts(self.run.path, step.step, start, reached if answer.solved else start)
        if repeated:  # failures may have been counted since
            step = replace(step, evaluations=ledger.steps[-1].evaluations)
        ledger.steps, self._no_useful_point = [*past.steps, step], False

    def _can_step(self) -> bool:
        """The first step waits for the initial design, unless no more samples can arrive."""
        if self.ledger.steps or not (self.ledger.select("pending") or self._has_budget()):
            return self._has_design_share(0)
        return self._has_design_share(1) and self.settings.strategy != "lh"

    def _has_design_share(self, share: float) -> bool:
        """Whether each function has this share of its initial design, and enough for a fit."""
        return all(
            len(self.ledger.select("ok", function=function))
            >= max(share * self.method.design_size(function), FEWEST_SAMPLES)
            for function in self.ledger.signatures
        )

    def _has_budget(self) -> bool:
        return self.ledger.asked < self.settings.budget

    @one_thread
    def ask(self, outstanding: int) -> list[Sample]:
        """The pending requests, retries first. Adds new ones until `outstanding` are pending.

        It adds none if the budget is spent or the run should stop.
        """
        for sample in self._due_retries():
            if self._may_ask():
                self.ledger.retry(sample)
        while len(self.ledger.select("pending")) < outstanding and self._may_ask():
            if not self._propose():
                break
        return sorted(self.ledger.select("pending"), key=lambda sample: sample.origin != "retry")

    def _may_ask(self) -> bool:
        return self._has_budget() and self._early_stop() is None

    def _due_retries(self) -> list[Sample]:
        """The failures to retry. These include all fatal ones, which no point has caused."""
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
        # To guide an idle worker's next point, solve without waiting for the whole design.
        if self.state is None and self.ledger.select("pending") and self._has_design_share(0.5):
            self._step()
        ledger, state = self.ledger, self.state
        if state is None or not state.situations or self.settings.strategy == "lh":
            self._request_space_filling()
            return True
        for quantity, chooser in self._unconverged(state).items():
            if choice := chooser.next():
                sample = ledger.request(
                    choice.function, choice.point, choice.origin, choice.forecast
                )
                sample.quantity = quantity
                return True
        self._no_useful_point = not ledger.select("pending")
        return False

    def _unconverged(self, state: State) -> dict[str, Chooser]:
        """A chooser for each quantity that has not converged, the furthest from it first."""
        choosers = {
            q: Chooser(self.stepper, self.ledger.about(q), s) for q, s in state.each.items()
        }
        ranked = sorted(choosers.items(), key=lambda pair: -pair[1].urgency)
        return {quantity: chooser for quantity, chooser in ranked if not chooser.converged()}

    def _request_space_filling(self) -> None:
        """Request a point far from all others, for the function that is sampled least."""
        ledger = self.ledger

        def share_of_design(function: Signature) -> float:
            taken = ledger.select("ok", "pending", function=function)
            return len(taken) / self.method.design_size(function)

        function = min(ledger.signatures, key=share_of_design)
        point = ledger.tried(function).farthest_point(random_source(self.settings.seed, ledger))
        ledger.request(function, point, "design" if share_of_design(function) < 1 else "explore")

    def failure_stop(self) -> Stop | None:
        """A stop due to failed evaluations. Then even pending requests must not be started."""
        for function in self.ledger.signatures:
            streak = self.ledger.streak(function)
            if fatal := [sample for sample in streak if sample.fatal]:
                return self._failure("The true function must be fixed first", fatal[0])
            points = sum(not self._has_retries_left(sample) for sample in streak)
            if points >= self.settings.max_failures:
                many = f"{len(streak)} evaluations in a row failed. The last"
                return self._failure(many if streak[1:] else "An evaluation failed", streak[-1])
        return None

    def _failure(self, opening: str, sample: Sample) -> Stop:
        point = ", ".join(f"{k}={v:.6g}" for k, v in self.ledger.inputs_of(sample).items())
        return Stop("evaluation_failed", f"{opening}: {sample.function}({point}): {sample.cause}")

    def _early_stop(self) -> Stop | None:
        """A reason other than the budget to request no more points."""
        state, stop = self.state, self.failure_stop()
        if stop or state is None:
            return stop
        if failure := self._repeated_failure(state):
            return failure
        return None if self._unconverged(state) else CONVERGED

    def _repeated_failure(self, state: State) -> Stop | None:
        """A stop if the last steps failed in a way that more samples are unlikely to fix."""
        ledger = self.ledger

        def in_last_steps(count: int, holds: Callable[[Step], bool]) -> bool:
            return len(ledger.steps) >= count and all(map(holds, ledger.steps[-count:]))

        if not has_enough_samples(ledger):
            return None
        failing = in_last_steps(_FAILED_SOLVES, lambda step: step.solve == "failed")
        if failing or in_last_steps(_INFEASIBLE_STEPS, lambda step: step.hopeless):
            return self._unsolved(state)
        mesh_limited = in_last_steps(_MESH_LIMITED_STEPS, lambda step: bool(self._mesh_limit(step)))
        return self._mesh_limit(state.step) if mesh_limited else None

    def _mesh_limit(self, step: Step) -> Stop | None:
        limited = (each for each in step.each if self._is_mesh_limited(each))
        return next((mesh_limit(each.mesh_error, each.mesh_trouble) for each in limited), None)

    def _is_mesh_limited(self, step: Step) -> bool:
        """Whether the mesh cannot be made to meet the tolerance, and has the larger error."""
        tolerance = self.settings.tolerance(step.qoi)
        # Where a finer mesh does not solve, a poor surrogate may be the cause.
        known = step.mesh_error if math.isfinite(step.mesh_error) else tolerance
        too_coarse = bool(step.mesh_trouble) and not step.mesh_error < 0.9 * tolerance
        return too_coarse and step.error_estimate <= max(tolerance, known)

    def _unsolved(self, state: State) -> Stop:
        return unsolved(state.answer, self.stepper.solver.structure, self.stepper.adapting)

    @one_thread
    def stop(self) -> Stop:
        """The run's status. It is `waiting` while requests are pending, or more can be made."""
        state = self.state
        if pending := self.ledger.select("pending"):
            points = "1 point" if len(pending) == 1 else f"{len(pending)} points"
            return Stop(
                "waiting", f"{points} to evaluate. Use ask for inputs and tell for results."
            )
        if reason := self._early_stop():
            return reason
        if self._has_budget() and not self._no_useful_point:
            return Stop("waiting", "No point is outstanding. Use ask to get the next one.")
        if state is None:
            return self._too_few_samples()
        if state.step.solve != "solved":
            return self._unsolved(state)
        if limit := self._mesh_limit(state.step):
            return limit
        if not self._no_useful_point:
            budget = self.settings.budget
            return Stop("budget_spent", f"The budget of {budget} evaluations is spent.")
        if all(step.meets(self.settings.tolerance(step.qoi)) for step in state.step.each):
            return CONVERGED
        return Stop("no_information", "No point was found whose evaluation would reduce the error.")

    def _too_few_samples(self) -> Stop:
        opening = (
            f"The budget ended before each function had {FEWEST_SAMPLES} successful evaluations"
        )
        if failed := self.ledger.select("failed"):
            return self._failure(f"{opening}. The last failure", failed[-1])
        return Stop("evaluation_failed", f"{opening}. Resume with a larger budget.")
