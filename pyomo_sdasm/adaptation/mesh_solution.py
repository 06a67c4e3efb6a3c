"""An answer on its mesh: its quantities, their sensitivities, and how accurate they can be."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.sensitivity.analysis import Sensitivity, sensitivities
from pyomo_sdasm.sensitivity.held import Held
from pyomo_sdasm.solving.answer import Answer
from pyomo_sdasm.solving.scaling import cost_size
from pyomo_sdasm.solving.solver import Solver
from pyomo_sdasm.structure.courses import Summit
from pyomo_sdasm.structure.layout import Structure
from pyomo_sdasm.structure.limits import Limit, limits_of, variable_sizes
from pyomo_sdasm.transcription.pipeline import Transcription

SOLVER_ACCURACY = 1e-9  # relative


@dataclass(frozen=True)
class Excess:
    """By how much a solution exceeds a limit, as a share of that limit's size."""

    limit: Limit
    size: float
    heights: Array  # at its points, in the limit's own unit
    summit: Summit

    @property
    def at_points(self) -> float:
        return float(self.heights.max()) / self.size

    @property
    def highest(self) -> float:
        return self.summit.value / self.size


@dataclass(frozen=True)
class MeshSolution:
    """An answer and the solver of its mesh."""

    solver: Solver
    answer: Answer
    mesh_errors: Sequence[float] = ()  # of each quantity, if estimated; infinite if that failed
    mesh_trouble: str = ""  # if the mesh could not be made good enough: where in time, and why
    limit_errors: Mapping[str, float] = field(default_factory=dict)  # as in `LimitError.estimate`
    finer: Array | None = None  # x, as the solve on the halved mesh has it

    @property
    def transcription(self) -> Transcription:
        return self.solver.transcription

    @property
    def structure(self) -> Structure:
        return self.solver.structure

    @property
    def x(self) -> Array:
        return self.answer.solution.x

    @cached_property
    def qois(self) -> Array:
        return self.transcription.qois(self.x)

    @cached_property
    def excesses(self) -> dict[str, Excess]:
        """By the key of each limit."""
        if not (limits := limits_of(self.structure)):
            return {}
        function, timeline = self.structure.translation.function, self.structure.timeline
        values, jacobian = function.values(self.x), function.jacobian(self.x)
        sizes = variable_sizes(self.structure, self.x, jacobian)
        return {
            limit.key: Excess(
                limit,
                limit.size(values, jacobian, sizes),
                limit.course.heights(values),
                limit.course.summit(values, timeline),
            )
            for limit in limits
        }

    @cached_property
    def held(self) -> Held:
        return Held(self.structure, self.x)

    def element_of(self, summit: Summit) -> int:
        return int(self.structure.timeline.element(np.ceil([summit.position]).astype(int))[0])

    @property
    def outcome(self) -> str:
        """`solved`, `relaxed` if a control problem violates its limits, or `failed`."""
        if not (self.answer.solved and np.isfinite(self.qois).all()):
            return "failed"
        return "relaxed" if self.structure.optimising and self.answer.violations else "solved"

    @cached_property
    def sensitivities(self) -> list[Sensitivity]:
        """While limits are violated, each is that of the solver's cost, which is the violation's.

        In a simulation, the solver's cost is the first quantity, unless that is a peak.
        """
        answer, quantities = self.answer, self.transcription.quantities
        courses = enumerate(self.structure.quantities)
        is_cost = [k == 0 and len(course.rows) == 1 for k, course in courses]
        if self.structure.optimising:
            violated = bool(answer.violations)
            is_cost = [violated or (q.is_objective and not answer.relaxed) for q in quantities]
        return sensitivities(self.structure, answer.solution, is_cost)

    def size(self, quantity: int) -> float:
        """How far a quantity moves when every variable moves by its size. It may itself be 0."""
        structure, solution = self.structure, self.answer.solution
        if self.transcription.quantities[quantity].is_objective:
            return cost_size(solution)
        slopes = abs(structure.gradient(self.sensitivities[quantity].summit, self.x))
        return float(np.nan_to_num(slopes @ solution.scaled.scaling.variables))

    def noise(self, quantity: int) -> float:
        """A quantity's error from the solver's accuracy, which no finer mesh would lower.

        In a simulation it is the round-off in each term of each equation, weighted by the adjoint.
        """
        if self.structure.optimising:
            return SOLVER_ACCURACY * self.size(quantity)
        terms = abs(self.structure.translation.function.jacobian(self.x)) @ np.abs(self.x)
        weights = np.abs(self.sensitivities[quantity].adjoint[1])
        return float(np.finfo(float).eps * weights @ np.nan_to_num(terms, posinf=0.0))
