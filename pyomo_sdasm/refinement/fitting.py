"""The surrogates for a ledger's samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.learning.explanations import Explained, explain
from pyomo_sdasm.learning.fixed import interpolate
from pyomo_sdasm.learning.views import Output
from pyomo_sdasm.modeling.function import ComponentFunction
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.refinement.cheap_model import CheapModel
from pyomo_sdasm.refinement.method import Method
from pyomo_sdasm.runs.ledger import Ledger
from pyomo_sdasm.surrogates.interpolant import KernelSurrogate
from pyomo_sdasm.surrogates.protocol import Weights


@dataclass(frozen=True)
class Fitted:
    """One function's surrogate."""

    surrogate: KernelSurrogate
    explained: Sequence[Sequence[Explained]] = ()  # for each output; none with the paper's preset
    cheap: CheapModel | None = None

    @property
    def set_aside(self) -> set[int]:
        """The places, among the function's good samples, of those that are taken to be wrong."""
        noises = (noise for output in self.explained for noise in output[0].fit.hypothesis.noises)
        return {noise.sample for noise in noises if noise.sample is not None}

    def cheap_error(self, weights: Weights) -> float:
        """The error in the QoI from interpolating the cheap model, which true samples miss."""
        return sum(
            self.cheap.error(weights, output, replace(part.baseline, sign=part.sign))
            for output, part in enumerate(self.surrogate.parts)
            if self.cheap and part.baseline
        )


class Fitter:
    """Fits the surrogates."""

    def __init__(self, method: Method, functions: Sequence[ComponentFunction]) -> None:
        self._method = method
        given = functions if method.safeguards else ()
        self.cheap = {f.name: CheapModel(Signature.of(f), f.cheap) for f in given if f.cheap}

    def fit(self, function: Signature, ledger: Ledger, path: Array | None) -> Fitted:
        """`path` has the function's inputs on the last trajectory, if there is one."""
        points, values = ledger.points(function, "ok"), ledger.values(function)
        domain, kernel = function.domain, self._method.kernel(len(function.inputs))
        if kernel is not None and not self._method.safeguards:
            first = self._method.design_size(function)
            return Fitted(interpolate(domain, points, values, kernel, first))
        gradients, cheap = ledger.gradients(function), self.cheap.get(function.name)
        explained = []
        with np.errstate(all="ignore"):  # a hypothesis that overflows is never the best
            baselines = cheap.surrogates(points, path) if cheap else [[] for _ in function.outputs]
            for i, noise in enumerate(function.noise):
                slopes = gradients[:, i] if function.gradients else None
                output = Output(domain, points, values[:, i], slopes, noise, baselines[i])
                explained.append(explain(output, kernel))
        explanations = [[each.explanation for each in output] for output in explained]
        parts = tuple(each[0].interpolant for each in explained)
        return Fitted(KernelSurrogate(parts, domain, points, explanations), explained, cheap)
