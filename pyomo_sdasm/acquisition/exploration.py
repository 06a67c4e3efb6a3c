"""Samples away from the trajectory, where a better one may be hiding."""

import numpy as np

from pyomo_sdasm.acquisition.situation import Situation
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.surrogates.protocol import Probes


class Ignorance:
    """How wrong the QoI would typically be if the trajectory moved to a candidate and stayed."""

    def __init__(self, situation: Situation) -> None:
        self._errors = situation.errors
        self.stakes = np.abs(situation.weights.values).sum(axis=0)

    def __call__(self, candidates: Array) -> Array:
        probes = Probes.at(candidates)
        return self.stakes @ [e.spread * np.sqrt(e.variance(probes)) for e in self._errors]
