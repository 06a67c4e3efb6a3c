"""One bound over all the explanations that the samples allow."""

from collections.abc import Sequence

import numpy as np

from pyomo_sdasm.acquisition.sharp import SharpBound
from pyomo_sdasm.acquisition.situation import Situation
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.surrogates.interpolant import Explanation
from pyomo_sdasm.surrogates.protocol import Smooth

_RISK = 0.02  # the chance that an explanation's own bound is exceeded, if it is true
DISAGREEMENT = 1.5  # the factor on the difference between an explanation's QoI and the surrogate's
_EVIDENCE_SHARE = 0.2  # the share of a sample's expected evidence that the search relies on
_MINOR = 0.05  # the search ignores parts with a smaller share of a bound


def exceedance(level: Array, bounds: Array) -> Array:
    """The chance that an error exceeds `level`. It falls as level^-4, as for Student's t_4."""
    return (bounds**2 / (bounds**2 + (_RISK**-0.5 - 1) * level**2 + 1e-300)) ** 2


def mixed_bound(probabilities: Array, bounds: Array) -> Array:
    """The level that is exceeded with the chance _RISK. Explanations run along the first axis."""
    top = np.maximum(bounds.max(axis=0), 1e-300)
    levels = np.exp(np.linspace(-9, 0.01, 40))
    chances = (probabilities * exceedance(levels[:, None, None], bounds / top)).sum(axis=1)
    excess, columns = np.log(chances / _RISK + 1e-300), np.arange(len(top))
    k = np.clip((excess > 0).sum(axis=0), 1, len(levels) - 1)
    above, below = excess[k - 1, columns], excess[k, columns]
    between = np.clip(above / np.maximum(above - below, 1e-300), 0, 1)
    return top * levels[k - 1] * (levels[1] / levels[0]) ** between


@np.errstate(all="ignore")
def bound_at(explanations: Sequence[Explanation], points: Array) -> Array:
    """On the error of one output at each point, with any scatter."""
    means = np.array([e.error.output.jet(points, 0).values[:, 0] for e in explanations])
    bounds = DISAGREEMENT * np.abs(means - means[0])
    for (_, error), mean, bound in zip(explanations, np.abs(means), bounds):
        own = np.sqrt(error.expected(points)) * error.norm / (error.spread or 1.0)
        bound += mean * np.expm1(np.minimum(own / mean, 50)) if error.output.sign else own
    probabilities = np.array([[each.probability] for each in explanations])
    return mixed_bound(probabilities / probabilities.sum(), bounds)


class _OutputBound:
    """The mixture of each explanation's sharp bound plus its difference from the surrogate."""

    def __init__(self, situation: Situation, output: int, explanations: Sequence[Explanation]):
        self._explanations = explanations
        first = SharpBound(situation, output, explanations[0].error)
        self.sharp = [
            first,
            *(SharpBound(situation, output, e.error, first) for e in explanations[1:]),
        ]
        self._probabilities = np.array([e.probability for e in explanations])[:, None]
        self._probabilities /= self._probabilities.sum()
        self._own = np.array([bound.estimate for bound in self.sharp])[:, None]
        predicted = np.array([self.sharp[0].total.read(e.error.output)[0] for e in explanations])
        self._offsets = predicted - predicted[0]
        self._bounds = self._own + DISAGREEMENT * np.abs(self._offsets)
        self.estimate = float(mixed_bound(self._probabilities, self._bounds)[0])
        chances = self._probabilities * exceedance(np.array(self.estimate), self._bounds)
        self.shares = chances[:, 0] / max(chances.sum(), 1e-300)  # in the estimate

    def after(self, candidates: Array) -> Array:
        """The bound once each candidate is evaluated.

        A sample lowers each explanation's bound. It also makes the explanations that disagree with
        the surrogate there less probable, assuming that the surrogate is right.
        """
        bounds, odds = (
            np.repeat(a, len(candidates), axis=1) for a in (self._bounds, self._probabilities)
        )
        mean, variance = self._prediction(0, candidates)
        for k in np.flatnonzero(self.shares > _MINOR).tolist():
            bounds[k] *= self.sharp[k].after(candidates) / max(self._own[k, 0], 1e-300)
            if k:
                other_mean, other_variance = self._prediction(k, candidates)
                ratio = np.clip((variance + (mean - other_mean) ** 2) / other_variance, 1e-30, 1e30)
                divergence = (
                    ratio - 1 - np.log(np.clip(variance / other_variance, 1e-30, 1e30))
                ) / 2
                odds[k] *= np.exp(-_EVIDENCE_SHARE * np.clip(divergence, 0, 50))
        return mixed_bound(odds, bounds)

    def _prediction(self, k: int, candidates: Array) -> tuple[Array, Array]:
        """The mean and the variance that explanation k expects of an evaluation."""
        error = self._explanations[k].error
        return error.output.jet(candidates, 0).values[:, 0], error.expected(candidates)

    def worst_case(self, side: float) -> Smooth:
        """The output shifted to move the QoI by side * estimate, under the dominant explanation."""
        k = int(self.shares.argmax())
        wanted = side * self.estimate - self._offsets[k, 0]
        return self.sharp[k].worst_case(
            float(np.clip(wanted / max(self._own[k, 0], 1e-300), -1, 1))
        )


class MixtureBound:
    """The root of the sum of the squares of the outputs' bounds.

    On a trajectory that has diverged it can overflow. It is then NaN, which meets no tolerance.
    """

    @np.errstate(over="ignore", invalid="ignore")
    def __init__(self, situation: Situation) -> None:
        self.outputs = [
            _OutputBound(situation, output, explanations)
            for output, explanations in enumerate(situation.explanations)
        ]
        self.estimate = float(np.linalg.norm([output.estimate for output in self.outputs]))
        dominant = (output.sharp[output.shares.argmax()] for output in self.outputs)
        self.from_noise = float(np.linalg.norm([bound.from_noise for bound in dominant]))

    @np.errstate(over="ignore", invalid="ignore")
    def __call__(self, candidates: Array) -> Array:
        afters = [
            o.after(candidates)
            if o.estimate > _MINOR * self.estimate
            else o.estimate + 0 * candidates[:, 0]
            for o in self.outputs
        ]
        return self.estimate - np.linalg.norm(afters, axis=0)

    def worst_case(self, side: float) -> list[Smooth]:
        """Outputs that move the QoI by `side` times the estimate, to first order."""
        return [o.worst_case(side * o.estimate / (self.estimate or 1.0)) for o in self.outputs]
