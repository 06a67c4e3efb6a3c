"""Where a peak or a limit could be highest, once the surrogates' errors are added to it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pyomo_sdasm.adaptation.mesh_solution import Excess, MeshSolution
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.sensitivity.analysis import Sensitivity
from pyomo_sdasm.sensitivity.spread import changes
from pyomo_sdasm.structure.courses import Course
from pyomo_sdasm.surrogates.interpolant import KernelSurrogate
from pyomo_sdasm.surrogates.protocol import Weights


class Rival(NamedTuple):
    """A point of a course that lies `gap` below the highest, and the weights of its value."""

    gap: float
    weights: Sequence[Weights]


@dataclass(frozen=True)
class Spread:
    """The surrogates' errors in all of a solution's variables, as in `sensitivity.spread`."""

    found: MeshSolution
    surrogates: Sequence[KernelSurrogate]

    @cached_property
    def of_solution(self) -> Array:
        found = self.found
        return changes(found.structure, found.x, self.surrogates, found.sensitivities[0].kkt)

    @cached_property
    def _of_plan(self) -> Array:
        return changes(self.found.structure, self.found.x, self.surrogates, self.found.held)

    @cached_property
    def _jacobian(self) -> sparse.csr_matrix:
        return self.found.structure.translation.function.jacobian(self.found.x)

    def along(self, course: Course, held: bool) -> Array:
        """The error at each point: with the plan `held`, or else as the solution moves."""
        slopes = self._jacobian[course.rows]
        if held and not self.found.held.moved[slopes.indices].any():
            return np.zeros(len(course.rows))
        moves = slopes @ (self._of_plan if held else self.of_solution)
        return np.linalg.norm(np.nan_to_num(moves), axis=1)

    def of_limit(self, excess: Excess) -> tuple[float, int]:
        """By what share of its size it may exceed its highest point, and at which point."""
        errors = self.along(excess.limit.course, self.found.structure.optimising)
        reach = (excess.heights + errors) / excess.size - excess.at_points
        return float(reach.max()), int(reach.argmax())

    def limit_rival(self, excess: Excess, k: int) -> Rival:
        point = excess.limit.course.at(k, excess.heights)
        weights = self.found.held.weights(point._replace(weights=point.weights / excess.size))
        return Rival(excess.at_points - point.value / excess.size, weights)

    def peak_rivals(self, course: Course, of: Sensitivity) -> Iterator[Rival]:
        """A second peak nearly as high, and in a control problem the true value on the plan.

        A peak that lies on an active limit does not move with the solution, but may be wrong.
        """
        heights = course.heights(self.found.structure.translation.function.values(self.found.x))
        for held in (False, True)[: 1 + self.found.structure.optimising]:
            errors = self.along(course, held)
            point = course.at(int(np.argmax(heights + errors)), heights)
            if errors.any() and (held or abs(point.position - of.summit.position) >= 1):
                moving = replace(of, summit=point)
                weights = self.found.held.weights(point) if held else moving.weights()
                yield Rival(float(heights.max() - point.value), weights)
