"""The loop, as ask and tell: which points to evaluate next, and when to stop."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from threadpoolctl import ThreadpoolController

from pyomo_sdasm.acquisition.search import latin_hypercube
from pyomo_sdasm.errors import InputError
from pyomo_sdasm.modeling.problem import Signature
from pyomo_sdasm.refinement.choice import Chooser, random_source
from pyomo_sdasm.refinement.folder import Run
from pyomo_sdasm.refinement.ledger import Sample
from pyomo_sdasm.refinement.stepping import State, Stepper

_FAILED_SOLVES = 5  # in a row, before more samples are no longer expected to help
_HOPELESS_STEPS = 3

# Our matrices are small: more threads only wait for each other, and make round-off vary.
_BLAS = ThreadpoolController()


@dataclass(frozen=True)
class Stop:
    """A named reason for stopping, and a sentence for the user."""

    status: str
    message: str


class Study:
    """Decides; it evaluates nothing. Every random choice follows from the seed and the ledger."""

    def __init__(self, stepper: Stepper, run: Run, on_step: Callable[[Study], None] | None = None):
        self.stepper, self.run, self.ledger = stepper, run, run.ledger
        self.settings, self.method = stepper.settings, stepper.method
        self.state: State | None = None
        self._on_step = on_step
        self._exhausted = False
        # Failures before this one are forgiven: whoever reopens a stopped run means to go on.
        stopped = run.summary.get("status") == "evaluation_failed"
        self._forgiven = max(s.order for s in self.ledger.samples) if stopped else 0

    def _rng(self) -> np.random.Generator:
        return random_source(self.settings.seed, self.ledger)

    def request_design(self, at_least: int = 0) -> None:
        """Latin hypercubes for the functions without samples, `at_least` so large in all."""
        ledger, left = self.ledger, self.settings.budget - self.ledger.asked
        spread_all = self.settings.strategy == "lh"
        functions = [
            f
            for f in ledger.signatures
            if spread_all or not ledger.select("ok", "pending", "failed", function=f)
        ]
        sizes = np.array([self.method.design_size(f) for f in functions], dtype=int)
        fresh = sum(not ledger.select("ok", "pending", "failed", function=f) for f in functions)
        if left < (needed := (self.settings.initial or 2) * fresh):
            raise InputError(
                f"A budget of {self.settings.budget} cannot pay for the initial design, which takes"
                f" at least {needed} evaluations. Raise the budget."
            )
        wanted = (
            left
            if spread_all
            else min(left, max(sizes.sum(), 0 if self.settings.initial else at_least))
        )
        shares = sizes.astype(float)
        while functions and (excess := sizes.sum() - wanted):
            sizes[np.argmax(sizes) if excess > 0 else np.argmin(sizes / shares)] -= np.sign(excess)
        for function, size in zip(functions, sizes):
            tries = self.method.design_tries if size <= 200 else 1
            for point in (
                latin_hypercube(size, len(function.inputs), self._rng(), tries) if size else ()
            ):
                ledger.request(function, function.domain.from_unit(point), "design")

    def _short(self) -> list[Signature]:
        """The functions whose initial design lacks points, through failures or a small table."""
        count = {
            f: len(self.ledger.select("ok", "pending", function=f)) for f in self.ledger.signatures
        }
        return [f for f in count if count[f] < self.method.design_size(f)]

    @_BLAS.wrap(limits=1, user_api="blas")
    def advance(self) -> None:
        """Take a step, if there are samples that the last one did not have and enough of them."""
        ledger, known = self.ledger, len(self.ledger.select("ok"))
        if self.state is not None and self.state.step.samples == known:
            return
        designing = any(s.origin == "design" for s in ledger.select("pending"))
        if (
            designing or (self._short() and ledger.asked < self.settings.budget)
        ) and not ledger.steps:
            return
        if any(len(ledger.select("ok", function=f)) < 2 for f in ledger.signatures):
            return
        repeated = (
            ledger.steps.pop() if ledger.steps and ledger.steps[-1].samples == known else None
        )
        function = self.stepper.transcription.translation.function
        start = self.run.start(len(ledger.steps), (function.n_rows, function.n_variables))
        try:
            self.state = state = self.stepper.step(ledger, start)
        except BaseException:
            ledger.steps += [repeated] if repeated else []
            raise
        self.run.keep_starts(
            state.step.step, start, state.answer.solution.point if state.answer.solved else start
        )
        same = repeated is not None and np.array_equal(repeated.qoi, state.step.qoi, equal_nan=True)
        ledger.steps.append(repeated if repeated and same else state.step)
        self._exhausted = False
        if self._on_step is not None:
            self._on_step(self)

    @_BLAS.wrap(limits=1, user_api="blas")
    def ask(self, outstanding: int) -> list[Sample]:
        """The pending requests, with new ones added until there are `outstanding` or a reason not to."""
        while (
            len(self.ledger.select("pending")) < outstanding and self._may_ask() and self._propose()
        ):
            pass
        return self.ledger.select("pending")

    def _may_ask(self) -> bool:
        return self.ledger.asked < self.settings.budget and self._verdict() is None

    def _propose(self) -> bool:
        ledger, state = self.ledger, self.state
        if state is None or not state.situations or self.settings.strategy == "lh":
            short = self._short()
            function = min(
                short or ledger.signatures,
                key=lambda f: len(ledger.points(f, "ok", "pending")) / len(f.inputs),
            )
            ledger.request(
                function,
                ledger.territory(function).emptiest(self._rng()),
                "design" if short else "explore",
            )
            return True
        choice = Chooser(self.stepper, ledger, state).next()
        if choice is None:
            self._exhausted = not ledger.select("pending")
            return False
        ledger.request(choice.function, choice.point, choice.origin, choice.forecast)
        return True

    @property
    def failing(self) -> list[Sample]:
        """The latest failures, if there are too many in a row. A point counts after its retries."""
        failures = self.ledger.failing(self._forgiven)
        enough = len(failures) >= self.settings.max_failures * (1 + self.settings.retries)
        return failures if enough else []

    def _verdict(self) -> Stop | None:
        """A reason to ask for nothing more, the budget aside."""
        steps = self.ledger.steps
        if failing := self.failing:
            return self.failure(
                failing[-1], f"{len(failing)} evaluations in a row failed. The last"
            )
        if self.state is None:
            return None
        if [step.solve for step in steps[-_FAILED_SOLVES:]] == ["failed"] * _FAILED_SOLVES:
            return self._unsolved()
        if [step.hopeless for step in steps[-_HOPELESS_STEPS:]] == [True] * _HOPELESS_STEPS:
            return self._unsolved()
        if Chooser(self.stepper, self.ledger, self.state).converged():
            return Stop("converged", "The error estimate meets the tolerance.")
        return None

    def failure(self, sample: Sample, opening: str) -> Stop:
        names = self.ledger.signature(sample.function).inputs
        point = ", ".join(f"{name}={value:.6g}" for name, value in zip(names, sample.inputs))
        return Stop("evaluation_failed", f"{opening}, {sample.function}({point}): {sample.cause}")

    def _unsolved(self) -> Stop:
        assert self.state is not None
        return unsolved(self.state.answer.violations, self.state.step.note)

    def stop(self) -> Stop:
        """Where the run stands."""
        ledger, state = self.ledger, self.state
        verdict, pending = self._verdict(), ledger.select("pending")
        if verdict is not None and not (pending and verdict.status == "converged"):
            return verdict
        if pending or not (self._exhausted or ledger.asked >= self.settings.budget):
            return Stop(
                "waiting", f"Evaluations outstanding: {len(pending)}. Use ask and tell to go on."
            )
        if state is None:
            failed = ledger.select("failed")
            if failed:
                return self.failure(failed[-1], "Too few evaluations succeeded. The last to fail")
            raise InputError("Each function needs at least 2 samples. Raise the budget.")
        if state.step.solve != "solved":
            return self._unsolved()
        if not self._exhausted:
            return Stop(
                "budget_spent", f"The budget of {self.settings.budget} evaluations is spent."
            )
        if state.step.error_estimate <= self.settings.tolerance(state.step.qoi):
            return Stop("converged", "The error estimate meets the tolerance.")
        return Stop("no_information", "No further evaluation within reach would reduce the error.")


def unsolved(violations: tuple[str, ...], status: str) -> Stop:
    if violations:
        others = f" (also violated: {', '.join(violations[1:4])})" if violations[1:] else ""
        return Stop(
            "infeasible",
            f"No trajectory was found that meets {violations[0]}{others}. Loosen it, or give a better first guess.",
        )
    return Stop(
        "solve_failed",
        f"IPOPT did not converge ({status}). Give the variables better initial values or bounds, or change the mesh.",
    )
