"""What a strategy knows, and what it must give."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.surrogates.protocol import Domain, ErrorModel, Weights


@dataclass(frozen=True)
class Situation:
    """One component function at the current solution, on n time points."""

    domain: Domain
    errors: Sequence[ErrorModel]  # one for each output
    weights: Weights
    times: Array  # (n,)
    quadrature: Array  # (n,)
    # Where the QoI is an optimum: forces on the inputs (count, n, inputs) -> how far they move.
    displacement: Callable[[Array], Array] | None = None
    # In a simulation: changes dg (count, n, outputs) -> M dg, where dg' M dg = |change in x|^2.
    solution_error: Callable[[Array], Array] | None = None

    def given(self, points: Array) -> Situation:
        """As it will be once these points are evaluated."""
        return replace(self, errors=[error.given(points) for error in self.errors])


# Takes a situation and returns its scorer: candidates (count, inputs) -> gains (count,).
# The candidate with the greatest gain is evaluated.
Strategy = Callable[[Situation], Callable[[Array], Array]]
