"""Where to sample a simulation that has gone astray: at the frontier of one of its functions."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyomo_sdasm.acquisition.frontier import UNKNOWN, ignorance
from pyomo_sdasm.adaptation.mesh_solution import MeshSolution
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.refinement.choosing.choice import Choice
from pyomo_sdasm.refinement.method import Method
from pyomo_sdasm.runs.ledger import Ledger
from pyomo_sdasm.structure.layout import Slot, Structure
from pyomo_sdasm.surrogates.interpolant import Explanations, KernelSurrogate, given

OUTSIDE = 0.02  # in domain widths: a trajectory that goes further has left the domain
_BETWEEN = np.arange(4) / 4  # of the way back to the point before, since a coarse mesh may leap


class LeastKnown(NamedTuple):
    choice: Choice
    position: float  # in time
    ignorance: float  # at most UNKNOWN

    @property
    def is_frontier(self) -> bool:
        return self.ignorance == UNKNOWN


def least_known(
    method: Method,
    ledger: Ledger,
    structure: Structure,
    x: Array,
    functions: Sequence[Explanations],
) -> LeastKnown | None:
    """The first frontier if there is one, or else the point at which a surrogate knows least.

    Pending points count as samples. None if no point is new, or this is no dynamic simulation.
    """
    if method.optimising or structure.timeline.is_steady or not method.along_trajectory:
        return None
    points = []
    for slot, function, outputs in zip(structure.slots, ledger.signatures, functions):
        positions, path = _in_order(slot, x)
        outputs = given(outputs, ledger.points(function, "pending"))
        levels = ignorance(outputs, path, ledger.tried(function)).clip(max=UNKNOWN)
        if levels[k := levels.argmax()] > 0:
            choice = Choice(function, path[k], "explore")
            points.append(LeastKnown(choice, positions[k], float(levels[k])))
    return max(points, key=lambda each: (each.ignorance, -each.position), default=None)


def least_known_of(method: Method, ledger: Ledger, found: MeshSolution) -> LeastKnown | None:
    """A failed simulation is followed as far as it got."""
    x, surrogates = found.answer.path, found.answer.functions
    functions = [each.explanations for each in surrogates if isinstance(each, KernelSurrogate)]
    return None if x is None else least_known(method, ledger, found.structure, x, functions)


def leaves_domain(found: MeshSolution) -> bool:
    slots = found.structure.slots
    return any(slot.signature.domain.excess(found.x[slot.inputs]).max() > OUTSIDE for slot in slots)


def _in_order(slot: Slot, x: Array) -> tuple[Array, Array]:
    """The positions and the inputs of all places by time, clipped to the domain."""
    ends = x[slot.inputs]
    moves = (ends - np.roll(ends, 1, axis=0)) * ~(slot.at_start | (slot.position < 0))[:, None]
    positions = (slot.position - _BETWEEN[:, None]).ravel()
    order, points = np.argsort(positions), ends - _BETWEEN[:, None, None] * moves
    return positions[order], slot.signature.domain.clip(np.concatenate(points)[order])
