"""The programs of a transcription, and one attempt to solve one of them from one start."""

import copy
import functools
import logging
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from pyomo_sdasm.arrays import Array, Mask
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.nlp.ipopt import Ipopt, Solution
from pyomo_sdasm.nlp.program import Program
from pyomo_sdasm.nlp.scaled import Point, Scaled, Scaling
from pyomo_sdasm.solving.answer import Answer
from pyomo_sdasm.solving.guess import given_values
from pyomo_sdasm.solving.ipopt_options import COLD
from pyomo_sdasm.solving.limits import VIOLATED, binding_limits, row_bounds, violations
from pyomo_sdasm.solving.newton import solve_square
from pyomo_sdasm.solving.rescaling import (
    fastest_growing,
    has_outgrown,
    has_shrunk,
    is_settled,
    is_violated,
)
from pyomo_sdasm.solving.scaling import OBJECTIVE_SIZE, Scaler
from pyomo_sdasm.structure.layout import Role, Structure
from pyomo_sdasm.structure.stages import stages
from pyomo_sdasm.transcription.pipeline import Transcription

_log = logging.getLogger(__name__)
_Self = TypeVar("_Self", bound="Attempts")

# MUMPS's codes for METIS and for QAMD, which allows for the dense column of a free duration.
_NESTED_DISSECTION, _MINIMUM_DEGREE = 5, 6
_WIDE = 20  # variables at each time point, at which the two are equally fast
_DAMPING = 10.0  # the multiple of the identity that replaces the Hessian, in scaled units

_RESCALINGS = 5
_GROWTHS = 3  # rescalings after which a variable that still outgrows its scale is unbounded
_INFINITE = 1e50

_VANISHING = 1e-9  # a phase has no length below this share of the total duration

# The price of violating a constraint by its own size: 100 times the size of the objective.
_PENALTY = 100 * OBJECTIVE_SIZE


class Attempts:
    """Its programs are `exact`, `gradient` steps, `bounded`, and `elastic`.

    In the last only the dynamics must hold. All cases on a mesh share the IPOPT of each.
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
        self.program = program = self._program("exact")
        self.given = program.basis @ self.given[program.free] + program.offset
        self.scaler = Scaler(self.structure, program)
        self._engines: dict[str, Ipopt] = {}
        self._nominal: Attempts | None = None
        self._check_constants()

    def at(self: _Self, case: Array) -> _Self:
        """For one row of the cases. Raises ModelError if those values are evidently infeasible."""
        other = copy.copy(self)
        other._nominal = self
        other.transcription = self.transcription.at(case)
        other.structure = other.transcription.structure
        other.bounds = row_bounds(other.structure)
        function = other.structure.translation.function
        other.program = self.program.at(function, other.bounds, self.given)
        other.scaler = self.scaler.of(other.program)
        other._check_constants()
        return other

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

    def _bounds(self, kind: str) -> tuple[Array, Array]:
        """`bounded` keeps the variables' own bounds, which a simulation otherwise drops."""
        translation = self.structure.translation
        written = np.arange(len(self._objective)) >= translation.first_variable_row
        lower, upper = np.where(written, (translation.lower, translation.upper), self.bounds)
        return (lower, upper) if kind == "bounded" else self.bounds

    def _program(self, kind: str) -> Program:
        transcription, penalties = self.transcription, None
        if kind == "elastic":  # the bounds on decisions hold too
            chosen = self.structure.role >= Role.CONTROL
            hard = np.append(np.zeros(len(self.dynamics) - len(chosen), bool), chosen)
            penalties = np.where(self.dynamics | hard, 0.0, _PENALTY)
        return Program(
            transcription.translation.function,
            0 * self._objective if kind == "bounded" else self._objective,
            self._bounds(kind),
            transcription.definitions,
            self.given,
            penalties,
            square=kind != "bounded" and not transcription.optimising,
            diagonal=_DAMPING if kind == "gradient" else 0.0,
        )

    def _ipopt(
        self, kind: str, start: Point, scaling: Scaling, options: dict[str, Any]
    ) -> Solution:
        nominal, function = self._nominal or self, self.structure.translation.function
        if kind not in self._engines:
            program = nominal.program if kind == "exact" else nominal._program(kind)
            # Minimum degree orders a narrow band well. With 100 states, it is 7 times slower.
            wide = len(program.free) > _WIDE * len(self.structure.timeline.times)
            order = {"mumps_pivot_order": _NESTED_DISSECTION if wide else _MINIMUM_DEGREE}
            self._engines[kind] = Ipopt(program, {} if kind == "bounded" else order)
        program = self.program if kind == "exact" else self._engines[kind].program
        if program.function is not function:
            program = program.at(function, self._bounds(kind), self.given)
        return self._engines[kind].solve(start, scaling, options, program)

    def _newton(self, name: str, x: Array, marched: bool = False) -> Answer:
        solution = solve_square(Scaled(self.program, self.scaler(x)), x, marched)
        in_doubt = solution.solved and not is_settled(solution, x)
        if in_doubt and is_violated(solution, scaling := self.scaler(solution.x)):
            solution = solve_square(Scaled(self.program, scaling), solution.x)
        return self._answer(name, solution)

    def _run(self, name: str, kind: str, start: Point, options: dict[str, Any] = COLD) -> Answer:
        """Run IPOPT, and run it again with new scaling until that fits the solution.

        Tolerances are relative to the sizes at the start. A wide bound or a poor guess can make
        those so large that any point passes for an optimum, however far beyond a limit.
        """
        optimising, growths = self.structure.optimising, 0
        solution = self._ipopt(kind, start, self.scaler(start.x), options)
        for rescalings in range(_RESCALINGS + 1):
            if not (solution.solved or has_outgrown(solution)):
                break
            violated = is_violated(solution, own := self.scaler(solution.x))
            growing = optimising and has_outgrown(solution) and not violated
            # At such sizes round-off may violate a row. The elastic program is the last resort.
            runs_away = kind == "elastic" and solution.cost < -_INFINITE
            if (growths := growths + growing) == _GROWTHS or runs_away:
                answer = self._answer(name, replace(solution, status="unbounded"))
                return replace(answer, growing=fastest_growing(self.structure, solution))
            if solution.solved:
                again = violated or growing or (optimising and has_shrunk(solution, own))
            else:
                again = growing or not rescalings
            if again and rescalings < _RESCALINGS:
                chosen = COLD if solution.solved else options
                solution = self._ipopt(kind, Point(solution.x), own, chosen)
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
