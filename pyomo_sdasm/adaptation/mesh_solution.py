"""An answer on its mesh, and the sizes against which its QoI is judged."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.sensitivity.analysis import Sensitivity
from pyomo_sdasm.solving.answer import Answer
from pyomo_sdasm.solving.scaling import cost_size
from pyomo_sdasm.solving.solver import Solver
from pyomo_sdasm.structure.layout import Structure

_OPTIMISER_ACCURACY = 1e-9  # of the QoI's size


@dataclass(frozen=True)
class MeshSolution:
    """An answer and the solver of its mesh. `quantity` is the index of the QoI that it reports."""

    solver: Solver
    answer: Answer
    quantity: int = field(default=0, kw_only=True)

    @cached_property
    def each(self) -> list[MeshSolution]:
        """The same solution, once for each quantity."""
        return [replace(self, quantity=k) for k in range(len(self.structure.qoi_rows))]

    @property
    def qoi_is_objective(self) -> bool:
        return self.solver.transcription.quantities[self.quantity].is_objective

    @cached_property
    def adjoint(self) -> tuple[Array, Array]:
        """The adjoint for this quantity. In a simulation the first quantity is the cost."""
        is_cost = self.qoi_is_objective if self.structure.optimising else self.quantity == 0
        return Sensitivity(self.structure, self.answer.solution, is_cost, self.quantity).adjoint

    @property
    def structure(self) -> Structure:
        return self.solver.structure

    @property
    def x(self) -> Array:
        return self.answer.solution.x

    @property
    def qoi(self) -> float:
        return self.solver.transcription.qoi(self.x, self.quantity)

    @property
    def qoi_size(self) -> float:
        """How far the QoI moves when every variable moves by its size. Its own value may be 0."""
        structure, solution = self.structure, self.answer.solution
        if self.qoi_is_objective:
            return cost_size(solution)
        row = structure.qoi_rows[self.quantity]
        slopes = abs(structure.translation.function.jacobian(self.x)[row])
        return float(np.nan_to_num(slopes @ solution.scaled.scaling.variables)[0])

    @property
    def noise(self) -> float:
        """The error in the QoI from the solver's accuracy, which no finer mesh would lower.

        In a simulation it is the round-off in each term of each equation, weighted by the adjoint.
        """
        if self.structure.optimising:
            return _OPTIMISER_ACCURACY * self.qoi_size
        terms = abs(self.structure.translation.function.jacobian(self.x)) @ np.abs(self.x)
        weights = np.abs(self.adjoint[1])
        return float(np.finfo(float).eps * weights @ np.nan_to_num(terms, posinf=0.0))
