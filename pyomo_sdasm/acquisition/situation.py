"""The input and the output of a strategy."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.surrogates.interpolant import Explanations, KernelError, given
from pyomo_sdasm.surrogates.protocol import Domain, Weights


@dataclass(frozen=True)
class Situation:
    """One component function at the current solution, on n time points."""

    domain: Domain
    errors: Sequence[KernelError]  # one for each output
    weights: Weights
    times: Array  # (n,)
    quadrature: Array  # (n,)
    # Where the QoI is an optimum: forces on the inputs (count, n, inputs) -> how far they move.
    displacement: Callable[[Array], Array] | None = None
    # In a simulation: changes dg (count, n, outputs) -> M dg, where dg' M dg = |change in x|^2.
    solution_error: Callable[[Array], Array] | None = None
    # For each output, its explanations. The first one's error model is that in `errors`.
    explanations: Explanations = ()
    anywhere: bool = False  # for a peak, which may really lie at a time that has no weight now
    idle: Sequence[int] = ()  # the inputs that hardly matter to any output

    def given(self, points: Array) -> Situation:
        """The situation once these points are evaluated."""
        explanations = given(self.explanations, points)
        firsts = [output[0].error for output in explanations]
        errors = firsts or [error.given(points) for error in self.errors]
        return replace(self, errors=errors, explanations=explanations)


# Takes a situation and returns its scorer: candidates (count, inputs) -> gains (count,).
# The candidate with the greatest gain is evaluated.
Strategy = Callable[[Situation], Callable[[Array], Array]]
