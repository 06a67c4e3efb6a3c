"""The result of a solve, and which of two results is better."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.nlp.ipopt import Solution
from pyomo_sdasm.solving.scaling import cost_size
from pyomo_sdasm.surrogates.protocol import Smooth

DISTINCT = 1e-4  # two optima are distinct if they differ by this share of the objective's size


@dataclass(frozen=True)
class Answer:
    """A solution, and the user's limits that it violates, worst first.

    A control problem with violations was solved only by relaxing them. A simulation has no freedom
    to respect limits, so there they are merely reported.
    """

    solution: Solution
    functions: Sequence[Smooth]  # the surrogates, or the true functions, that it was solved with
    violations: tuple[str, ...] = ()
    relaxed: bool = False  # some slack is in use, perhaps only on a function's domain
    penalty: float = 0.0  # what the slacks cost, in the objective's units
    conflicts: tuple[str, ...] = ()  # limits that hold, but conflict with the violated ones
    start: str = ""  # the name of the start that led to it
    stalled: int | None = None  # the element at which a failed simulation stopped
    marched: Array | None = None  # x as marched; it keeps its last values from a stall on
    growing: str = ""  # in an unbounded problem, the variable that grows without limit

    @property
    def solved(self) -> bool:
        return self.solution.solved

    @property
    def path(self) -> Array | None:
        """x, as far as it means anything."""
        return self.solution.x if self.solved else self.marched

    @property
    def feasible(self) -> bool:
        return self.solved and not self.relaxed

    def beats(self, other: "Answer", margin: float = 1e-7) -> bool:
        """Whether it is solved or feasible where `other` is not, or else costs less.

        `margin` is a share of the objective's size.
        """
        if not (self.solved and other.solved):
            return self.solved
        if self.relaxed or other.relaxed:  # the penalties of two solves have different scales
            return not self.relaxed
        size = max(cost_size(self.solution), cost_size(other.solution))
        return self.solution.cost < other.solution.cost - margin * size


def best_of(answers: Sequence[Answer]) -> Answer:
    """The earliest, unless a later one is better by more than IPOPT's accuracy."""
    return functools.reduce(lambda best, other: other if other.beats(best) else best, answers)
