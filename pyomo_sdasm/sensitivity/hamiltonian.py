"""What other values of a function's inputs would cost, at each time of an optimum.

By Pontryagin's principle, no control lowers the Hamiltonian at the global optimum, however far away
it is. The Hamiltonian at a time is that time's part of the Lagrangian.
"""

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.nlp.ipopt import Solution
from pyomo_sdasm.solving.limits import expected_ranges
from pyomo_sdasm.structure.layout import Slot, Structure


class Hamiltonian:
    """Of one function, which is used at n points."""

    def __init__(self, structure: Structure, solution: Solution, slot: Slot) -> None:
        self._x, self._slot = solution.x, slot
        self._columns = np.hstack([slot.inputs, slot.outputs])
        self.prices = np.abs(solution.multipliers[slot.rows])  # of an error in each output
        rows = np.setdiff1d(np.arange(structure.translation.first_variable_row), slot.rows)
        self._function = structure.translation.function.restrict(rows)
        self._multipliers = solution.multipliers[rows]
        self.steered = structure.steered(slot)
        self._ranges = expected_ranges(structure)[:, slot.inputs]
        self._at_optimum = self._slopes(0.0)

    def moved(self, point: Array) -> Array:
        """The inputs (n, d), with the controls among them set to `point`; or all, if none is."""
        free = self.steered | ~self.steered.any()
        return np.clip(np.where(free, point, self._x[self._slot.inputs]), *self._ranges)

    @np.errstate(all="ignore")
    def rise(self, inputs: Array, outputs: Array) -> Array:
        """At each point, by Simpson's rule on its slope: the objective is one sum over time."""
        step = np.hstack([inputs, outputs]) - self._x[self._columns]
        slopes = self._at_optimum + 4 * self._slopes(step / 2) + self._slopes(step)
        return (slopes * step).sum(axis=1) / 6

    def _slopes(self, step: Array | float) -> Array:
        x = self._x.copy()
        x[self._columns] += step
        return self._function.gradient(x, self._multipliers)[self._columns]
