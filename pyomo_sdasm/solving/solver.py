"""Solves that hold up under a poor surrogate: a warm start, then one fallback after another."""

import logging
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pyomo_sdasm.arrays import Array, Mask
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.nlp.ipopt import Ipopt, Solution
from pyomo_sdasm.nlp.program import Program
from pyomo_sdasm.nlp.scaled import Point, Scaling
from pyomo_sdasm.solving.guess import given_values, march, settle
from pyomo_sdasm.solving.limits import VIOLATED, pressed_limits, row_bounds, violations
from pyomo_sdasm.solving.scaling import OBJECTIVE_SIZE, Scaler
from pyomo_sdasm.structure.layout import Role
from pyomo_sdasm.transcription.pipeline import Transcription

_log = logging.getLogger(__name__)

_COMMON: dict[str, Any] = {
    "tol": 1e-8,
    # A surrogate carries round-off of up to 1e-8, below which IPOPT can only wander.
    "acceptable_tol": 1e-5,
    "acceptable_iter": 4,
    "acceptable_constr_viol_tol": 1e-7,
    "acceptable_compl_inf_tol": 1e-7,
    "bound_relax_factor": 1e-10,
    "nlp_scaling_method": "none",
    # Minimum degree orders a banded matrix well, and needs no permutation beforehand.
    "mumps_permuting_scaling": 0,
    "mumps_pivot_order": 0,
}
# A poor surrogate often makes the problem infeasible, and the sooner that shows the better.
_COLD = _COMMON | {"max_iter": 120, "mu_strategy": "adaptive", "expect_infeasible_problem": "yes"}
_WARM = _COLD | {
    "max_iter": 60,
    "warm_start_bound_push": 1e-6,
    "warm_start_slack_bound_push": 1e-6,
    "warm_start_mult_bound_push": 1e-6,
}
_NEARBY = _COLD | {"max_iter": 100, "bound_push": 1e-4, "bound_frac": 1e-4}
_CAREFUL = _COMMON | {"max_iter": 200, "mu_init": 0.1}
_PATIENT = _COMMON | {"max_iter": 1000, "mumps_permuting_scaling": 7}
_SQUARE = _COMMON | {"tol": 1e-11, "max_iter": 25}
TRACKING = _COMMON | {"max_iter": 200}

_INFLATED = 30.0  # the ratio of the sizes that a solve used to those that it ended at
_RESCALINGS = 5

# The price of violating a constraint by its own size: 100 times the size of the objective.
_PENALTY = 100 * OBJECTIVE_SIZE


@dataclass(frozen=True)
class Answer:
    """A solution, and the user's limits that it breaks, worst first.

    A control problem with violations was solved only by relaxing them. A simulation has no freedom
    to respect limits, so there they are merely reported.
    """

    solution: Solution
    violations: tuple[str, ...] = ()
    relaxed: bool = False  # some slack is in use, if only on a function's domain
    penalty: float = 0.0  # what the slacks cost, in the objective's units
    obstacles: tuple[str, ...] = ()  # limits that hold, and keep the violated ones from holding

    @property
    def solved(self) -> bool:
        return self.solution.solved


class Solver:
    """Solves a transcription with whatever functions its grey boxes hold."""

    def __init__(self, transcription: Transcription) -> None:
        self.transcription = transcription
        self.structure, translation = transcription.structure, transcription.translation
        self._objective = np.zeros(translation.function.n_rows)
        if transcription.optimising:
            self._objective[translation.objective] = translation.sense
        else:
            self._objective[transcription.structure.qoi_row] = 1.0
        self.given = given_values(self.structure)
        self.bounds = row_bounds(self.structure)
        self._exact = Ipopt(self._program())
        program = self._exact.program
        self.given = program.basis @ self.given[program.free] + program.offset
        self.scaler = Scaler(self.structure, program)
        self._check_constants()

    def _program(self, penalties: Array | None = None) -> Program:
        transcription = self.transcription
        return Program(
            transcription.translation.function,
            self._objective,
            self.bounds,
            transcription.definitions,
            self.given,
            penalties,
            square=not transcription.optimising,
        )

    def _check_constants(self) -> None:
        translation = self.structure.translation
        for row in self._exact.program.broken_constants(self.given):
            if np.isfinite([translation.lower[row], translation.upper[row]]).any():
                raise ModelError(
                    f"'{translation.name(row)}' is violated by fixed values, so nothing can satisfy"
                    " it. Check it against the initial conditions."
                )

    @cached_property
    def dynamics(self) -> Mask:
        """The rows that a simulation with given controls and parameters would keep."""
        rows = np.zeros(len(self._objective), dtype=bool)
        rows[np.concatenate([rows for rows, _ in self.structure.stages()])] = True
        rows[self.transcription.definitions.rows] = True
        return rows

    @cached_property
    def _elastic(self) -> Ipopt:
        """Everything may give way but the dynamics and the bounds on what the optimiser sets."""
        chosen = self.structure.role >= Role.CONTROL
        hard = self.dynamics | np.append(np.zeros(len(self.dynamics) - len(chosen), bool), chosen)
        return Ipopt(self._program(np.where(hard, 0.0, _PENALTY)))

    def solve(self, start: Point | None = None, relaxed: bool = False) -> Answer:
        """The first way that works. `start` is an earlier solution, a `relaxed` one or not."""
        optimising = self.structure.optimising
        for solution in self._optimise(start, relaxed) if optimising else self._simulate(start):
            if solution.solved:
                break
        return self._answer(solution)

    def restart(self, answer: Answer, samples: Sequence[Array]) -> Answer:
        """The best of `answer`, a solve from the model's guess, and one from a promising sample.

        Warm starts stay in the valley into which the first, poorest surrogate led them.
        """
        answer = self._better(answer, self._run(self._exact, self._simulated(), _COLD))
        if (x := self._promising(answer.solution, samples)) is not None:
            start = Point(march(self.structure, x))
            answer = self._better(answer, self._run(self._exact, start, _NEARBY))
        return answer

    def _better(self, answer: Answer, other: Solution) -> Answer:
        lower = other.cost < answer.solution.cost - 1e-9 * _cost_size(other)
        return self._answer(other) if other.solved and (lower or answer.relaxed) else answer

    def _promising(self, solution: Solution, samples: Sequence[Array]) -> Array | None:
        """The solution with its controls held at a sample's values, if that lowers the Hamiltonian.

        By Pontryagin's principle no control does so at the global optimum, however far away it is.
        """
        translation = self.structure.translation
        first = translation.first_variable_row

        def lagrangian(x: Array) -> float:
            rows = np.flatnonzero(solution.multipliers[:first])
            with np.errstate(all="ignore"):
                value = solution.multipliers[rows] @ translation.function.values(x)[rows]
            return float(np.nan_to_num(value, nan=np.inf))

        best, least = None, lagrangian(solution.x) - 1e-4 * _cost_size(solution)
        for slot, points in zip(self.structure.slots, samples):
            steered = self.structure.role[slot.inputs[-1]] == Role.CONTROL
            columns = slot.inputs[:, steered]
            for point in points[:, steered] if steered.any() else ():
                x = solution.x.copy()
                x[columns] = np.clip(point, *(side[first + columns] for side in self.bounds))
                if (value := lagrangian(x)) < least:
                    best, least = x, value
        return best

    def polish(self, x: Array, relaxed: bool) -> Answer:
        """From values that are close to a solution, as those of a coarser mesh are."""
        if not self.structure.optimising:
            return self.solve(Point(x))
        ipopt = self._elastic if relaxed else self._exact
        return self._answer(self._run(ipopt, Point(x), _NEARBY))

    def _simulated(self) -> Point:
        return Point(march(self.structure, self.given))

    def _simulate(self, start: Point | None) -> Iterator[Solution]:
        if start is not None:
            yield self._run(self._exact, Point(start.x), _SQUARE)
        yield self._run(self._exact, self._simulated(), _SQUARE | {"max_iter": 100})
        given = Point(settle(self.structure, self.given))
        yield self._run(self._exact, given, _SQUARE | {"max_iter": 200})

    def _optimise(self, start: Point | None, relaxed: bool) -> Iterator[Solution]:
        if start is not None:
            yield self._run(self._elastic if relaxed else self._exact, start, _WARM)
        simulated = self._simulated()
        yield self._run(self._exact, simulated, _COLD)
        yield self._run(self._elastic, simulated, _CAREFUL)
        given = Point(settle(self.structure, self.given))
        yield self._run(self._exact, given, _CAREFUL)
        if start is not None:
            yield self._run(self._elastic, Point(start.x), _CAREFUL)
        else:
            yield self._run(self._elastic, given, _CAREFUL)

    def insist(self, answer: Answer) -> Answer:
        """The last resort, where no further sample will come to the rescue."""
        start = Point(answer.solution.x) if answer.solved else self._simulated()
        options = _CAREFUL | {"max_iter": 60} if answer.solved else _PATIENT
        solution = self._run(self._exact, start, options)
        return self._answer(solution) if solution.solved else answer

    def _run(self, ipopt: Ipopt, start: Point, options: dict[str, Any]) -> Solution:
        """Tolerances are relative to the sizes at the start, which a wide bound or a wild guess
        can inflate until any point passes for an optimum. So go on with the sizes at the end."""
        solution = self._attempt(ipopt, start, self.scaler(start.x), options)
        for _ in range(_RESCALINGS if self.structure.optimising else 0):
            if not solution.solved or not _inflated(solution, scaling := self.scaler(solution.x)):
                break
            solution = self._attempt(ipopt, Point(solution.x), scaling, _COLD)
        return solution

    def _attempt(
        self, ipopt: Ipopt, start: Point, scaling: Scaling, options: dict[str, Any]
    ) -> Solution:
        solution = ipopt.solve(start, scaling, options)
        _log.debug(
            "%s problem, %s start: %s after %d iterations, cost %.9g",
            "exact" if ipopt is self._exact else "elastic",
            "cold" if start.multipliers is None else "warm",
            solution.status,
            solution.iterations,
            solution.cost,
        )
        return solution

    def _answer(self, solution: Solution) -> Answer:
        if not solution.solved:
            return Answer(solution)
        slacks = solution.z[len(solution.scaled.program.free) :]
        penalty = _PENALTY * solution.scaled.scaling.objective * float(slacks.sum())
        relaxed = bool((slacks > VIOLATED).any())
        broken = violations(self.structure, solution)
        pressed = pressed_limits(self.structure, solution, _PENALTY) if relaxed else ()
        obstacles = tuple(name for name in pressed if name not in broken)
        return Answer(solution, broken, relaxed, penalty, obstacles)


def _inflated(solution: Solution, found: Scaling) -> bool:
    used, free = solution.scaled.scaling, solution.scaled.program.free
    shrinkage = np.max(used.variables[free] / found.variables[free], initial=0.0)
    return min(shrinkage, used.objective / found.objective) > _INFLATED


def _cost_size(solution: Solution) -> float:
    return solution.scaled.scaling.objective * OBJECTIVE_SIZE
