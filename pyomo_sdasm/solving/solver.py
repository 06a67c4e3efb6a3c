"""Solving despite a poor surrogate or a poor guess, by trying one start after another."""

import copy
import functools
import logging
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pyomo_sdasm.arrays import Array, Mask
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.nlp.ipopt import Ipopt, Solution
from pyomo_sdasm.nlp.program import Program
from pyomo_sdasm.nlp.scaled import Point, Scaled, Scaling
from pyomo_sdasm.solving.answer import DISTINCT, Answer, best_of
from pyomo_sdasm.solving.guess import (
    given_values,
    march,
    march_until_stalled,
    solve_algebraics,
    with_outputs,
)
from pyomo_sdasm.solving.limits import (
    VIOLATED,
    binding_limits,
    expected_ranges,
    row_bounds,
    violations,
)
from pyomo_sdasm.solving.newton import solve_square
from pyomo_sdasm.solving.other_starts import promising, straight_lines, varied
from pyomo_sdasm.solving.rescaling import fastest_growing, has_outgrown, has_shrunk, is_violated
from pyomo_sdasm.solving.scaling import OBJECTIVE_SIZE, Scaler
from pyomo_sdasm.structure.layout import Role, Structure
from pyomo_sdasm.structure.stages import stages
from pyomo_sdasm.surrogates.protocol import Smooth
from pyomo_sdasm.transcription.pipeline import Transcription

_log = logging.getLogger(__name__)

_COMMON: dict[str, Any] = {
    "tol": 1e-8,
    # A surrogate has round-off of up to 1e-8, below which IPOPT makes no progress.
    "acceptable_tol": 1e-5,
    "acceptable_iter": 4,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_compl_inf_tol": 1e-7,
    "bound_relax_factor": 1e-10,
    "nlp_scaling_method": "none",
    # MUMPS's matching permutation spoils the band of a long mesh, and can then take minutes.
    "mumps_permuting_scaling": 0,
    "min_refinement_steps": 0,  # IPOPT still refines a step whose residual is large
}
# A poor surrogate often makes the problem infeasible, and the sooner that shows the better.
_COLD = _COMMON | {"max_iter": 120, "mu_strategy": "adaptive", "expect_infeasible_problem": "yes"}
_WARM = _COLD | {
    "max_iter": 60,
    "warm_start_bound_push": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
}
# The barrier falls steadily, and the start is not pushed off its bounds.
CAREFUL = _COMMON | {
    "max_iter": 300,
    "bound_push": 1e-6,
    "bound_frac": 1e-6,
    "mumps_pivtol": 1e-2,  # with IPOPT's 1e-6, round-off grows along a long mesh and spoils steps
}

# MUMPS's codes for METIS and for QAMD, which allows for the dense column of a free duration.
_NESTED_DISSECTION, _MINIMUM_DEGREE = 5, 6
_WIDE = 20  # variables at each time point, at which the two are equally fast

_BRIEF = _COLD | {"max_iter": 40}
_APPROACH = _COLD | {"max_iter": 25}
_DAMPING = 10.0  # the multiple of the identity that replaces the Hessian, in scaled units

_RESCALINGS = 5
_GROWTHS = 3  # rescalings after which a variable that still outgrows its scale is unbounded

_VANISHING = 1e-9  # a phase has no length below this share of the total duration

# The price of violating a constraint by its own size: 100 times the size of the objective.
_PENALTY = 100 * OBJECTIVE_SIZE


class _Engine(NamedTuple):
    """IPOPT, which the cases on one mesh share, and the program of one of them."""

    ipopt: Ipopt
    program: Program

    def solve(self, start: Point, scaling: Scaling, options: dict[str, Any]) -> Solution:
        return self.ipopt.solve(start, scaling, options, self.program)


class Solver:
    """Solves a transcription. Each solve takes the functions for its grey boxes, one per slot.

    The boxes keep those until the next solve, for the sensitivities of its answer.
    """

    def __init__(self, transcription: Transcription) -> None:
        self.transcription = transcription
        self.structure, translation = transcription.structure, transcription.translation
        self._objective = np.zeros(translation.function.n_rows)
        if transcription.optimising:
            self._objective[translation.objective] = translation.sense
        else:
            self._objective[transcription.structure.qoi_rows[0]] = 1.0
        self.given = given_values(self.structure)
        self.bounds = row_bounds(self.structure)
        self.program = program = self._program()
        self.given = program.basis @ self.given[program.free] + program.offset
        self.scaler = Scaler(self.structure, program)
        self._engines: dict[str, _Engine] = {}
        self._origin: Solver | None = None
        self._check_constants()

    def at(self, case: Array) -> "Solver":
        """For one row of the cases. Raises ModelError if those values are evidently infeasible."""
        other = copy.copy(self)
        other._origin, other._engines = self, {}
        other.transcription = self.transcription.at(case)
        other.structure = other.transcription.structure
        other.bounds = row_bounds(other.structure)
        other.program = self.program.at(
            other.structure.translation.function, other.bounds, self.given
        )
        other.scaler = self.scaler.of(other.program)
        other._check_constants()
        return other

    @functools.cached_property
    def consistent(self) -> Array:
        """The given values, with the algebraic variables solved for. It costs no evaluation."""
        return solve_algebraics(self.structure, self.given)

    def _program(self, penalties: Array | None = None, diagonal: float = 0.0) -> Program:
        transcription = self.transcription
        return Program(
            transcription.translation.function,
            self._objective,
            self.bounds,
            transcription.definitions,
            self.given,
            penalties,
            square=not transcription.optimising,
            diagonal=diagonal,
        )

    def _check_constants(self) -> None:
        translation = self.structure.translation
        for row in self.program.violated_constants(self.given):
            if np.isfinite([translation.lower[row], translation.upper[row]]).any():
                raise ModelError(
                    f"'{translation.name(row)}' is violated by fixed values, so the model is"
                    " infeasible. Check it against the initial conditions."
                )

    @functools.cached_property
    def dynamics(self) -> Mask:
        """The rows that a simulation with given controls and parameters would keep."""
        rows = np.zeros(len(self._objective), dtype=bool)
        rows[np.hstack([stage.rows for phase in stages(self.structure) for stage in phase])] = True
        rows[self.transcription.definitions.rows] = True
        return rows

    def _ipopt(self, kind: str) -> _Engine:
        """`exact`, `gradient` steps, `bounded`, or `elastic`, where only the dynamics must hold."""
        if kind not in self._engines and kind == "bounded":
            translation, first = (
                self.structure.translation,
                self.structure.translation.first_variable_row,
            )
            sides = zip(self.bounds, (translation.lower, translation.upper))
            lower, upper = (np.append(own[:first], written[first:]) for own, written in sides)
            definitions = self.transcription.definitions
            program = Program(
                translation.function, 0 * self._objective, (lower, upper), definitions, self.given
            )
            self._engines[kind] = _Engine(Ipopt(program, {}), program)
        elif kind not in self._engines and self._origin:
            ipopt, program = self._origin._ipopt(kind)
            function = self.structure.translation.function
            same = kind == "exact"
            program = self.program if same else program.at(function, self.bounds, self.given)
            self._engines[kind] = _Engine(ipopt, program)
        elif kind not in self._engines:
            if kind == "elastic":  # the bounds on decisions hold too
                chosen = self.structure.role >= Role.CONTROL
                hard = np.append(np.zeros(len(self.dynamics) - len(chosen), bool), chosen)
                program = self._program(np.where(self.dynamics | hard, 0.0, _PENALTY))
            else:
                program = self.program if kind == "exact" else self._program(diagonal=_DAMPING)
            # Minimum degree orders a narrow band well. With 100 states, it is 7 times slower.
            wide = len(program.free) > _WIDE * len(self.structure.timeline.times)
            order = _NESTED_DISSECTION if wide else _MINIMUM_DEGREE
            self._engines[kind] = _Engine(Ipopt(program, {"mumps_pivot_order": order}), program)
        return self._engines[kind]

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
        return self._run("simulated", "exact", start, _BRIEF)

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
            answer = self._run("warm", kind, start, _WARM)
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
        return replace(self._newton("Newton, marched", x), stalled=stalled)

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
                answers.append(self._run_from_far("varied", self._simulated(x)))
        if (best := best_of(answers)).solved:
            for x in promising(structure, self.bounds, best.solution, samples):
                answers.append(self._run("promising", "exact", self._simulated(x)))
        if (best := best_of(answers)).beats(answer, DISTINCT):
            _log.debug("%s: a better optimum", best.start, extra={"outcome": "better"})
        return answers

    @functools.cached_property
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
        nearer = self._ipopt("gradient").solve(start, self.scaler(start.x), _APPROACH)
        return self._run(name, "exact", Point(nearer.x))

    def _within_bounds(self, functions: Sequence[Smooth]) -> Answer:
        """A simulation from where IPOPT ends if it keeps the bounds, on which flowsheets rely."""
        start = self._initialised(functions) or self._simulated(self.given)
        near = self._ipopt("bounded").solve(
            start, self.scaler(start.x), _COMMON | {"max_iter": 300}
        )
        return self._newton("Newton, within bounds", near.x)

    def _as_boundary_value_problem(self, failed: Answer) -> Answer:
        """A simulation by IPOPT, since marching solves only initial value problems."""
        for name, guess in (("IPOPT, marched", march), ("IPOPT, lines", straight_lines)):
            start = Point(guess(self.structure, self.given))
            if (answer := self._run(name, "exact", start, CAREFUL)).solved:
                break
        return replace(answer, stalled=failed.stalled)

    def _newton(self, name: str, x: Array) -> Answer:
        solution = solve_square(Scaled(self.program, self.scaler(x)), x)
        if solution.solved and is_violated(solution, scaling := self.scaler(solution.x)):
            solution = solve_square(Scaled(self.program, scaling), solution.x)
        return self._answer(name, solution)

    def _run(self, name: str, kind: str, start: Point, options: dict[str, Any] = _COLD) -> Answer:
        """Run IPOPT, and run it again with new scaling until that fits the solution.

        Tolerances are relative to the sizes at the start. A wide bound or a poor guess can make
        those so large that any point passes for an optimum, however far beyond a limit.
        """
        ipopt, optimising, growths = self._ipopt(kind), self.structure.optimising, 0
        solution = ipopt.solve(start, self.scaler(start.x), options)
        for rescalings in range(_RESCALINGS + 1):
            if not (solution.solved or has_outgrown(solution)):
                break
            violated = is_violated(solution, own := self.scaler(solution.x))
            growing = optimising and has_outgrown(solution) and not violated
            if (growths := growths + growing) == _GROWTHS:
                answer = self._answer(name, replace(solution, status="unbounded"))
                return replace(answer, growing=fastest_growing(self.structure, solution))
            if solution.solved:
                again = violated or growing or (optimising and has_shrunk(solution, own))
            else:
                again = growing or not rescalings
            if again and rescalings < _RESCALINGS:
                solution = ipopt.solve(
                    Point(solution.x), own, _COLD if solution.solved else options
                )
                continue
            if violated and solution.solved:
                solution = replace(solution, status="a constraint does not hold in its own units")
            break
        return self._answer(name, solution)

    def _answer(self, name: str, solution: Solution) -> Answer:
        structure = self.structure
        if solution.solved and _has_zero_duration(structure, solution.x):
            solution = replace(solution, status="the duration is not positive")
        facts = name, solution.status, solution.iterations, solution.cost
        outcome = "solved" if solution.solved else "failed"
        _log.debug("%s: %s after %d iterations, cost %.9g", *facts, extra={"outcome": outcome})
        if not solution.solved:
            return Answer(solution, self.transcription.functions, start=name)
        slacks = solution.z[len(solution.scaled.program.free) :]
        penalty = _PENALTY * solution.scaled.scaling.objective * float(slacks.sum())
        relaxed = bool((slacks > VIOLATED).any())
        broken = violations(structure, solution)
        binding = binding_limits(structure, solution, _PENALTY) if relaxed else ()
        conflicts = tuple(name for name in binding if name not in broken)
        functions = self.transcription.functions
        return Answer(solution, functions, broken, relaxed, penalty, conflicts, name)


def _has_zero_duration(structure: Structure, x: Array) -> bool:
    """Whether the total duration is not positive, or a simulation has a phase of no length.

    The latter is a false root. An optimiser, however, may find that a phase is not needed.
    """
    durations = structure.durations(x)
    vanishing = durations.min() < _VANISHING * durations.sum() and not structure.optimising
    return bool(durations.sum() <= 0 or vanishing)
