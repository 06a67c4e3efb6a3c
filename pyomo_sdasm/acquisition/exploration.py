"""Samples that no bound asks for: where a feature, or a better trajectory, may be hiding."""

import numpy as np
from scipy.spatial.distance import cdist

from pyomo_sdasm.acquisition.situation import Situation
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.spreading import spread_out
from pyomo_sdasm.surrogates.protocol import Probes

# A point of the trajectory is far from the samples beyond this share of the trajectory's extent,
# or if this share of their number, spread evenly, would leave no point so far.
_FAR, _EVEN = 0.09, 0.6
_NEAR = 0.01  # in domain widths: no closer point is far


class Gaps:
    """How much closer a candidate brings the samples to the trajectory, where that has weight.

    No kernel knows of a feature that lies wholly between two samples.
    """

    def __init__(self, situation: Situation, taken: Array) -> None:
        domain, weights = situation.domain, situation.weights
        self._domain, self._path = domain, domain.to_unit(domain.clip(weights.points))
        sizes = [
            np.abs(each[0].function.jet(weights.points, 0).values[:, 0])
            for each in situation.explanations
        ]
        stakes = (np.abs(weights.values) * np.transpose(sizes)).sum(axis=1)
        self._shares = stakes / (stakes.sum() or 1.0)
        self._distances = cdist(self._path, domain.to_unit(taken)).min(axis=1)
        extent = max(float(np.linalg.norm(np.ptp(self._path, axis=0))), 0.3)
        far = min(_FAR * extent, max(spread_out(self._path, round(_EVEN * len(taken)))[1], _NEAR))
        self.unsampled = float(self._shares @ (self._distances > far))  # as a share of the weight

    def __call__(self, candidates: Array) -> Array:
        after = np.minimum(cdist(self._domain.to_unit(candidates), self._path), self._distances)
        return (self._distances**3 - after**3) @ self._shares


class Ignorance:
    """How wrong the QoI would typically be if the trajectory moved to a candidate and stayed."""

    def __init__(self, situation: Situation) -> None:
        self._errors = situation.errors
        self.stakes = np.abs(situation.weights.values).sum(axis=0)

    def __call__(self, candidates: Array) -> Array:
        probes = Probes.at(candidates)
        return self.stakes @ [e.spread * np.sqrt(e.variance(probes)) for e in self._errors]
