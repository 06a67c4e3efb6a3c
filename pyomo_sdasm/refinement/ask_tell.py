"""The loop, as ask and tell: take a step, judge it, and choose the points to evaluate next."""

from collections.abc import Sequence
from dataclasses import replace

from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.nlp.threads import one_thread
from pyomo_sdasm.refinement.case import Case
from pyomo_sdasm.refinement.choosing.astray import least_known_of
from pyomo_sdasm.refinement.choosing.cheap_choice import CheapCodes
from pyomo_sdasm.refinement.choosing.choice import random_source
from pyomo_sdasm.refinement.choosing.next_point import Chooser
from pyomo_sdasm.refinement.convergence import FEWEST_SAMPLES, of_all_cases, verdict
from pyomo_sdasm.refinement.estimate import State, Weighed
from pyomo_sdasm.refinement.families.family import Family
from pyomo_sdasm.refinement.families.sweep import Sweep, Sweeper
from pyomo_sdasm.refinement.fitting import Fitter
from pyomo_sdasm.refinement.recovery import last_solved
from pyomo_sdasm.refinement.stale_rows import StaleRows
from pyomo_sdasm.refinement.step import take_step
from pyomo_sdasm.refinement.verdicts import Verdict, with_earlier_answer
from pyomo_sdasm.results.case_results import FOLDER, Outcome
from pyomo_sdasm.runs.folder import Run
from pyomo_sdasm.runs.ledger import Ledger, Sample
from pyomo_sdasm.runs.starts import Start, keep_starts, kept_start


class Study:
    """Decides which points to evaluate and when to stop. It evaluates nothing itself.

    Every random choice follows from the seed and the ledger.
    """

    def __init__(self, case: Case, run: Run) -> None:
        self.case, self.run, self.ledger = case, run, run.ledger
        self.method, self.settings = case.method, case.method.settings
        self.fitter = Fitter(case.method, case.problem.functions)
        self.state: State | None = None
        self._nominal: State | None = None  # the same without the working set of cases
        self.family = None if case.problem.cases is None else Family(case)
        self.sweeper = Sweeper()
        self.sweep: Sweep | None = None  # of all cases, with the surrogates of `state`
        self._stale_rows, self._no_useful_point = StaleRows(), False

    @one_thread
    def advance(self) -> None:
        """Take a step if there are new samples since the last one, and enough samples in all."""
        stale = self._stale_rows(self.ledger) if self.method.safeguards else frozenset()
        self.ledger.left_out = stale
        known = len(self.ledger.select("ok"))
        if not (self.state and self.state.step.samples == known) and self._can_step():
            self._step()

    def _step(self) -> None:
        """A reopened run repeats its last step from the same start, to recover its state."""
        ledger, known = self.ledger, len(self.ledger.select("ok"))
        repeated = bool(ledger.steps) and ledger.steps[-1].samples == known
        past = replace(ledger, steps=ledger.steps[:-1]) if repeated else ledger
        start = kept_start(self.run.path, len(past.steps))
        self.state = self._nominal = take_step(self.case, self.fitter, past, start)
        self.state, self.sweep = self._with_cases(self._nominal, past), None
        step, answer = self.state.step, self.state.answer
        reached = Start(answer.solution.point, self.state.solution.structure.ends)
        keep_starts(
            self.run.path, step.step, start, reached if answer.solved or step.astray else start
        )
        if repeated:  # failures may have been counted since
            step = step.counted_as(ledger.steps[-1])
            same = list(ledger.steps[-1].readings) == list(step.readings)
            if same and ledger.select("pending") and ledger.same_model_from < step.step:
                step = ledger.steps[-1]  # it has been acted on, so its record stands
        ledger.steps, self._no_useful_point = [*past.steps, step], False

    def _with_cases(self, state: State, past: Ledger, outcomes: Sequence[Outcome] = ()) -> State:
        return self.family.with_working_set(state, past, outcomes) if self.family else state

    def _solve_all_cases(self) -> bool:
        """Let those that fall short join the working set. False if there was nothing to solve."""
        family, state, ledger = self.family, self._nominal, self.ledger
        if self.sweep or not (family and state and state.step.solve == "solved"):
            return False
        self.run.save()
        self.sweep = self.sweeper(family, family.members(state, ledger), self.run.path / FOLDER)
        if any(outcome.shortfall > 1 for outcome in self.sweep.outcomes):
            ledger.working = family.joined(ledger, self.sweep.outcomes)
            past = replace(ledger, steps=ledger.steps[:-1])
            self.state = self._with_cases(state, past, self.sweep.outcomes)
            self._no_useful_point = False
            ledger.steps[-1] = self.state.step.counted_as(ledger.steps[-1])
        return True

    def _can_step(self) -> bool:
        """The first step waits for the initial design, unless no more samples can arrive."""
        if self.ledger.steps or not (self.ledger.select("pending") or self._has_budget()):
            return self._has_design_share(0)
        return self._has_design_share(1) and self.settings.strategy != "lh"

    def _has_design_share(self, share: float) -> bool:
        """Whether each function has this share of its initial design, and enough for a fit."""
        return all(
            len(self.ledger.select("ok", function=function))
            >= max(share * (size := self.method.design_size(function)), min(size, FEWEST_SAMPLES))
            for function in self.ledger.signatures
        )

    def _has_budget(self) -> bool:
        return self.ledger.asked < self.settings.budget

    @one_thread
    def stop(self) -> Verdict:
        """The run's status. It is `waiting` while requests are pending, or more can be made."""
        if count := len(self.ledger.select("pending")):
            points = "1 point" if count == 1 else f"{count} points"
            return Verdict(
                "waiting", f"{points} to evaluate. Use ask for inputs and tell for results."
            )
        found = self._verdict()
        failed = self.state if found.status == "solve_failed" and not found.certain else None
        if failed and (earlier := last_solved(self.case, self.fitter, self.run, failed)):
            self.state, self.ledger.left_out = earlier
            found = with_earlier_answer(found, self.state.step, self._has_budget())
            self._nominal = self.state
        if found.status != "waiting":
            self._solve_all_cases()
        if self.sweep and found.status == "converged":
            return of_all_cases(found, self.sweep.outcomes)
        return found

    def _verdict(self) -> Verdict:
        def unsampled(weighed: Weighed) -> bool:
            return Chooser(self.case, self.ledger, weighed).before_stopping() is not None

        found = verdict(self.case, self.ledger, self.state, unsampled, self._no_useful_point)
        may_stop = found.status == "converged" and not self.ledger.select("pending")
        return self._verdict() if may_stop and self._solve_all_cases() else found

    @one_thread
    def ask(self, outstanding: int) -> list[Sample]:
        """The pending requests, retries first. Adds new ones until `outstanding` are pending.

        It adds none if the budget is spent or the run should stop.
        """
        for sample in self._due_retries():
            if self._verdict().status == "waiting":
                self.ledger.retry(sample)
        while len(self.ledger.select("pending")) < outstanding and self._has_budget():
            if not self._request_one():
                break
        return sorted(self.ledger.select("pending"), key=lambda sample: sample.origin != "retry")

    def _due_retries(self) -> list[Sample]:
        """The failures to retry. These include all fatal ones, which no point has caused."""
        ledger, retries = self.ledger, self.settings.retries
        return [
            sample
            for function in ledger.codes
            for sample in ledger.standing_failures(function)
            if sample.origin != "imported"
            and (sample.fatal or ledger.retries_before(sample) < retries)
        ]

    def _request_one(self) -> bool:
        """Serve the target that is furthest from convergence. False if no point is requested."""
        ledger = self.ledger
        # To guide an idle worker's next point, solve without waiting for the whole design.
        if self.state is None and ledger.select("pending") and self._has_design_share(0.5):
            self._step()
        if (now := self._verdict()).status != "waiting":
            return False
        failed = self.state.solution if self.state and not self.state.weighed else None
        if failed and (point := least_known_of(self.method, ledger, failed)):
            first = CheapCodes(self.method, ledger).scouting(point.choice)
            ledger.request(first.function, first.point, first.origin)
            return True
        if self.state is None or not self.state.weighed or self.settings.strategy == "lh":
            self._request_space_filling()
            return True
        for target, reason in now.reasons.items():
            weighed = self.state.weighed_for(target)
            if weighed and (choice := Chooser(self.case, ledger, weighed).next(reason)):
                sample = ledger.request(choice.function, choice.point, choice.origin)
                sample.quantity, sample.forecast = target.name, choice.forecast
                return True
        self._no_useful_point, swept = not ledger.select("pending"), self.sweep
        another_case_falls_short = self._verdict().status == "waiting" and self.sweep is not swept
        return another_case_falls_short and self._request_one()

    def _request_space_filling(self) -> None:
        """Request a point far from all others, for the function that is sampled least."""
        ledger = self.ledger

        def share_of_design(function: Signature) -> float:
            taken = ledger.select("ok", "pending", function=function)
            return len(taken) / self.method.design_size(function)

        function = min(ledger.signatures, key=share_of_design)
        point = ledger.tried(function).farthest_point(random_source(self.settings.seed, ledger))
        ledger.request(function, point, "design" if share_of_design(function) < 1 else "explore")
