"""Solving despite a poor surrogate or a poor guess, by trying one start after another."""

import functools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.nlp.scaled import Point
from pyomo_sdasm.solving.answer import DISTINCT, Answer, best_of
from pyomo_sdasm.solving.attempts import Attempts
from pyomo_sdasm.solving.guess import march, march_until_stalled, solve_algebraics, with_outputs
from pyomo_sdasm.solving.ipopt_options import APPROACH, BRIEF, CAREFUL, COMMON, WARM
from pyomo_sdasm.solving.limits import expected_ranges
from pyomo_sdasm.solving.other_starts import promising, straight_lines, varied
from pyomo_sdasm.structure.layout import Role
from pyomo_sdasm.surrogates.protocol import Smooth

_log = logging.getLogger(__name__)


class Solver(Attempts):
    """Solves a transcription. Each solve takes the functions for its grey boxes, one per slot.

    The boxes keep those until the next solve, for the sensitivities of its answer.
    """

    @functools.cached_property
    def consistent(self) -> Array:
        """The given values, with the algebraic variables solved for. It costs no evaluation."""
        return solve_algebraics(self.structure, self.given)

    def solve(
        self, functions: Sequence[Smooth], start: Point | None = None, relaxed: bool = False
    ) -> Answer:
        """Try each start until one solves. `start` is an earlier solution, maybe `relaxed`."""
        if not self.structure.optimising:
            start = start or self._initialised(functions)
            answer = self.marched(functions) if start is None else self.polish(functions, start)
            if self.structure.timeline.is_given and (answer.violations or not answer.solved):
                bounded = self._within_bounds(functions)
                answer = bounded if bounded.solved and not bounded.violations else answer
            return answer if answer.solved else self._as_boundary_value_problem(answer)
        if start is not None and (answer := self.polish(functions, start, relaxed)).solved:
            return answer
        for answer in self._cold_solves(functions):
            if answer.solved or answer.growing:
                break
        return answer

    def solve_briefly(self, functions: Sequence[Smooth]) -> Answer:
        """A control problem from the first cold start alone, with few iterations."""
        self.transcription.use(functions)
        start = self._initialised(functions) or self._simulated(self._guess)
        return self._run("simulated", "exact", start, BRIEF)

    def _initialised(self, functions: Sequence[Smooth]) -> Point | None:
        """The values of a model that is steady or came discretised, if all its states have one."""
        structure = self.structure
        states = np.flatnonzero(structure.role == Role.STATE)
        unset = (structure.translation.variables[k].value is None for k in states)
        if not structure.timeline.is_given or any(unset):
            return None
        self.transcription.use(functions)
        return Point(with_outputs(structure, self.given))

    def polish(self, functions: Sequence[Smooth], start: Point, relaxed: bool = False) -> Answer:
        """Solve from close to a solution, without the slow fallbacks of `solve`."""
        self.transcription.use(functions)
        if self.structure.optimising:
            kind = "elastic" if relaxed else "exact"
            answer = self._run("warm", kind, start, WARM)
            return answer if answer.solved else self._run("nearby", kind, Point(start.x), CAREFUL)
        answer = self._newton("Newton, warm", start.x)
        if answer.solved and not answer.violations:
            return answer
        marched = self.marched(functions)  # a root that violates a bound may be a false one
        return marched if marched.solved or not answer.solved else answer

    def marched(self, functions: Sequence[Smooth]) -> Answer:
        """A simulation, solved element by element."""
        self.transcription.use(functions)
        x, stalled = march_until_stalled(self.structure, self.given)
        answer = self._newton("Newton, marched", x, marched=stalled is None)
        return replace(answer, stalled=stalled, marched=x)

    def restart(self, answer: Answer, samples: Sequence[Array], thorough: bool) -> list[Answer]:
        """`answer`, and those from other starts; from more of them if `thorough`.

        Warm starts stay at the local optimum to which the first guess or surrogate led.
        """
        self.transcription.use(answer.functions)
        structure, answers = self.structure, [answer]
        if answer.start in ("warm", "nearby"):  # otherwise it has been tried
            answers.append(self._run("simulated", "exact", self._simulated(self._guess)))
        if thorough:
            lines = Point(straight_lines(structure, self._guess))
            answers.append(self._run_from_far("lines", lines))
            for x in varied(structure, self._guess):
                answers.append(self._run_from_far("varied", start := self._simulated(x)))
                if structure.timeline.is_steady:  # those steps may leap over the nearest optimum
                    answers.append(self._run("varied", "exact", start, CAREFUL))
        if (best := best_of(answers)).solved:
            for x in promising(structure, self.bounds, best.solution, samples):
                answers.append(self._run("promising", "exact", self._simulated(x)))
        if (best := best_of(answers)).beats(answer, DISTINCT):
            _log.debug("%s: a better optimum", best.start, extra={"outcome": "better"})
        return answers

    @property
    def _guess(self) -> Array:
        """The given values, with what the optimiser sets brought inside its bounds."""
        inside = np.clip(self.given, *expected_ranges(self.structure))
        return np.where(self.structure.role >= Role.CONTROL, inside, self.given)

    def _simulated(self, x: Array) -> Point:
        return Point(march(self.structure, x))

    def _cold_solves(self, functions: Sequence[Smooth]) -> Iterator[Answer]:
        if own := self._initialised(functions):
            yield self._run("given", "exact", own)
        self.transcription.use(functions)
        simulated = self._simulated(self._guess)
        yield self._run("simulated", "exact", simulated)
        lines = Point(straight_lines(self.structure, self._guess))
        yield self._run_from_far("lines", lines)
        yield self._run("simulated, relaxed", "elastic", simulated, CAREFUL)
        yield self._run("lines, relaxed", "elastic", lines, CAREFUL)

    def _run_from_far(self, name: str, start: Point) -> Answer:
        """Take projected gradient steps first, then solve.

        Far from an optimum the Hessian is nearly singular, and Newton's steps are far too long.
        """
        nearer = self._ipopt("gradient", start, self.scaler(start.x), APPROACH)
        return self._run(name, "exact", Point(nearer.x))

    def _within_bounds(self, functions: Sequence[Smooth]) -> Answer:
        """A simulation from where IPOPT ends if it keeps the bounds, on which flowsheets rely."""
        start = self._initialised(functions) or self._simulated(self.given)
        near = self._ipopt("bounded", start, self.scaler(start.x), COMMON | {"max_iter": 300})
        return self._newton("Newton, within bounds", near.x)

    def _as_boundary_value_problem(self, failed: Answer) -> Answer:
        """A simulation by IPOPT, since marching solves only initial value problems."""
        for name, guess in (("IPOPT, marched", march), ("IPOPT, lines", straight_lines)):
            start = Point(guess(self.structure, self.given))
            if (answer := self._run(name, "exact", start, CAREFUL)).solved:
                break
        return replace(answer, stalled=failed.stalled, marched=failed.marched)
