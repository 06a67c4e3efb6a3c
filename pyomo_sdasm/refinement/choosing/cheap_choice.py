"""When to run a cheap code that is paid for, and where."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from pyomo_sdasm.acquisition.cheap_code import for_cheap_code
from pyomo_sdasm.acquisition.exploration import Gaps
from pyomo_sdasm.acquisition.mixture import MixtureBound
from pyomo_sdasm.acquisition.situation import Situation
from pyomo_sdasm.modeling.signature import CHEAP, Signature
from pyomo_sdasm.refinement.choosing.choice import (
    NEGLIGIBLE,
    Choice,
    most_useful,
    random_source,
    search,
)
from pyomo_sdasm.refinement.method import Method
from pyomo_sdasm.runs.ledger import Ledger

_DESIGN = 4  # first samples, beyond one for each input
_SCOUTING = 0.25  # of a true evaluation: the most that is spent on exploring before each


@dataclass(frozen=True)
class CheapCodes:
    method: Method
    ledger: Ledger

    def _is_usable(self, function: Signature) -> bool:
        """Whether it has a cheap code that works, after which a true evaluation can follow."""
        ledger, settings = self.ledger, self.method.settings
        left = settings.budget - ledger.cost("ok", "failed", "pending") - 1
        if not (0 < (function.cheap_cost or 0.0) <= left and self.method.strategy is MixtureBound):
            return False
        return len(ledger.streak(function.cheaper)) < settings.max_failures * (1 + settings.retries)

    def design(self, function: Signature, now: Situation) -> Choice | None:
        """A gain needs a first surrogate of the cheap code: at a true sample, then in gaps."""
        if not self._is_usable(function):
            return None
        code, true = function.cheaper, function.domain.clip(self.ledger.points(function, "ok")[:1])
        tried = self.ledger.tried(code)
        if len(tried.taken) >= len(function.inputs) + _DESIGN:
            return None
        if not len(tried.taken) and tried.gain_factor(true).item() > 0.5:
            return Choice(code, true[0], "design", math.inf)
        gaps = Gaps(now, np.vstack([true, tried.taken]))
        point, gain = search(self.method, self.ledger, code, now, gaps)
        if not gain > 0:  # the first trajectory may be a single point
            point = tried.farthest_point(random_source(self.method.settings.seed, self.ledger))
        return Choice(code, point, "design", math.inf)

    def by_bound(self, function: Signature, now: Situation) -> Choice | None:
        """The point that most reduces the error that is inherited from the cheap code.

        While a larger error hides that one, its gain looks small. Yet it must be removed in the
        end, and to do so first puts the true samples on the right trajectory. So the gain is
        divided by the cost here, and again when choices are compared.
        """
        if not self._is_usable(function):
            return None
        code, ledger = function.cheaper, self.ledger
        now = for_cheap_code(now, ledger.points(code, "pending"))
        bound = MixtureBound(now)
        choice = most_useful(self.method, ledger, code, now, bound)
        if not (choice and choice.gain > NEGLIGIBLE * bound.estimate):
            return None
        return replace(choice, gain=choice.gain / code.share)

    def scouting(self, choice: Choice) -> Choice:
        """A point that explores goes to the cheap code first, if that knows nothing near it."""
        function, point = choice.function, choice.point[None]
        if not self._is_usable(function):
            return choice
        latest = itertools.takewhile(lambda s: s.fidelity == CHEAP, reversed(self.ledger.samples))
        spent = sum(sample.origin == "explore" for sample in latest) * function.cheaper.share
        cheap, true = self.ledger.tried(function.cheaper), self.ledger.tried(function)
        new = cheap.clearance(point) > true.clearance(point) / 4
        if spent < _SCOUTING and (new * cheap.gain_factor(point)).item() > 0.5:
            return replace(choice, function=function.cheaper)
        return choice
