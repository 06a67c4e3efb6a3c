"""What other values of a function's inputs would cost, at each time of an optimum.

By Pontryagin's principle, no control lowers the Hamiltonian at the global optimum, however far away
it is. The Hamiltonian at a time is that time's part of the Lagrangian.
"""

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.nlp.ipopt import Solution
from pyomo_sdasm.solving.limits import expected_ranges
from pyomo_sdasm.structure.layout import Slot, Structure

_SIMPSON = ((0.0, 1 / 6), (0.5, 4 / 6), (1.0, 1 / 6))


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

    def moved(self, point: Array) -> Array:
        """The inputs (n, d), with the controls among them set to `point`; or all, if none is."""
        free = self.steered | ~self.steered.any()
        return np.clip(np.where(free, point, self._x[self._slot.inputs]), *self._ranges)

    @np.errstate(all="ignore")
    def rise(self, inputs: Array, outputs: Array) -> Array:
        """At each point. The objective is one sum over time, so its slope is integrated."""
        x, here = self._x.copy(), self._x[self._columns]
        step, rises = np.hstack([inputs, outputs]) - here, np.zeros(len(here))
        for share, weight in _SIMPSON:
            x[self._columns] = here + share * step
            slopes = self._function.gradient(x, self._multipliers)[self._columns]
            rises += weight * (slopes * step).sum(axis=1)
        return rises
