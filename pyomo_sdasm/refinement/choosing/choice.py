"""A point that may be evaluated next, and the search for one."""

from dataclasses import dataclass

import numpy as np

from pyomo_sdasm.acquisition.search import Scorer, discounted
from pyomo_sdasm.acquisition.situation import Situation
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.refinement.method import Method
from pyomo_sdasm.runs.ledger import Ledger

NEGLIGIBLE = 1e-3  # a gain, as a share of the bound


@dataclass(frozen=True)
class Choice:
    function: Signature
    point: Array
    origin: str
    gain: float = 0.0
    forecast: float | None = None


def random_source(seed: int, ledger: Ledger) -> np.random.Generator:
    """A generator that depends only on the seed and the ledger, so a resumed run repeats it."""
    return np.random.default_rng([seed, len(ledger.samples)])


def search(
    method: Method, ledger: Ledger, code: Signature, situation: Situation, score: Scorer
) -> tuple[Array, float]:
    """The point with the best score, among those that this code has not tried; and that score."""
    rng = random_source(method.settings.seed, ledger)
    return method.search(score, situation, ledger.tried(code), method.candidates, rng)


def most_useful(
    method: Method, ledger: Ledger, code: Signature, situation: Situation, bound: Scorer
) -> Choice | None:
    """The point that most reduces the bound, and by how much. None if no point does."""
    score = discounted(bound, situation, ledger.tried(code)) if method.safeguards else bound
    point, found = search(method, ledger, code, situation, score)
    return Choice(code, point, "refine", float(bound(point[None])[0])) if found > 0 else None
