"""The initial design: the points that are chosen before any solution can guide the choice."""

import numpy as np

from pyomo_sdasm.acquisition.search import latin_hypercube
from pyomo_sdasm.errors import InputError
from pyomo_sdasm.refinement.next_point import random_source
from pyomo_sdasm.refinement.step import Stepper
from pyomo_sdasm.runs.ledger import Ledger

FEWEST_SAMPLES = 2  # of each function, for a surrogate


def request_design(ledger: Ledger, stepper: Stepper, workers: int = 1) -> None:
    """A Latin hypercube for each function without samples, large enough to fill the workers.

    The strategy `lh` is a design alone, so it spreads all the remaining budget.
    """
    settings, method = stepper.settings, stepper.method
    left = settings.budget - ledger.asked
    counts = {f: len(ledger.select("ok", "pending", function=f)) for f in ledger.signatures}
    needed = sum(max((settings.initial or FEWEST_SAMPLES) - n, 0) for n in counts.values())
    if left < needed and not ledger.asked:
        raise InputError(
            f"A budget of {settings.budget} cannot pay for the initial design, which takes at"
            f" least {needed}. Raise the budget."
        )
    if settings.strategy == "lh":
        functions, total = list(counts), left
    else:
        # Beside a table's rows, even failed ones, the study fills the gaps point by point.
        functions = [f for f in counts if not ledger.select("ok", "failed", function=f)]
        wanted = sum(map(method.design_size, functions))
        total = min(left, wanted if settings.initial else max(wanted, workers))
    for function, size in zip(functions, _shared(total, list(map(method.design_size, functions)))):
        if size:
            tries = method.design_tries if size <= 200 else 1
            rng = random_source(settings.seed, ledger)
            for point in latin_hypercube(size, len(function.inputs), rng, tries):
                ledger.request(function, function.domain.from_unit(point), "design")


def _shared(total: int, shares: list[int]) -> list[int]:
    """Whole numbers that add up to `total`. The largest give way first, so that none is starved."""
    sizes = list(shares)
    while sizes and sum(sizes) > total:
        sizes[np.argmax(sizes)] -= 1
    while sizes and sum(sizes) < total:
        sizes[np.argmin(np.divide(sizes, shares))] += 1
    return sizes
