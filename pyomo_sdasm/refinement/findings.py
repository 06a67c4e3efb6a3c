"""What the samples have shown of the true functions, and what that means for the tolerance."""

from collections.abc import Iterator

from pyomo_sdasm.refinement.estimate import State
from pyomo_sdasm.runs.ledger import Ledger
from pyomo_sdasm.runs.settings import Settings


def findings(ledger: Ledger, settings: Settings, state: State, status: str) -> Iterator[str]:
    if (settings.rtol or settings.atol) and status in ("budget_spent", "no_information"):
        met = ledger.steps[-1].error_estimate <= settings.tolerance(ledger.steps[-1].qoi)
        if met:
            yield (
                "The estimate meets the tolerance, but no evaluation has borne it out yet. Resume"
                " with a larger budget: one or two more usually do."
            )
        else:
            yield "The tolerance was not met."
