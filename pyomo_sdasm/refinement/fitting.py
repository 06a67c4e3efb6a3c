"""The surrogates for a ledger's samples."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.learning.calibration import NEWEST, misprediction_factor, prediction_error
from pyomo_sdasm.learning.explanations import Explained, explain
from pyomo_sdasm.learning.fixed import interpolate
from pyomo_sdasm.learning.views import Output
from pyomo_sdasm.modeling.function import ComponentFunction, Signature
from pyomo_sdasm.refinement.cheap_model import CheapModel
from pyomo_sdasm.refinement.method import Method
from pyomo_sdasm.runs.ledger import Ledger
from pyomo_sdasm.surrogates.interpolant import KernelSurrogate
from pyomo_sdasm.surrogates.protocol import Weights

_MAX_SAMPLES = 100  # with more, the extra fits that test the newest samples take too long


@dataclass(frozen=True)
class Fitted:
    """One function's surrogate."""

    surrogate: KernelSurrogate
    explained: Sequence[Sequence[Explained]] = ()  # for each output; none with the paper's preset
    cheap: CheapModel | None = None

    def cheap_error(self, weights: Weights) -> float:
        """The error in the QoI from interpolating the cheap model, which true samples miss."""
        return sum(
            self.cheap.error(weights, output, replace(part.baseline, sign=part.sign))
            for output, part in enumerate(self.surrogate.parts)
            if self.cheap and part.baseline
        )


class Fitter:
    """Fits the surrogates. It keeps the last few fits, against which new samples are tested."""

    def __init__(self, method: Method, functions: Sequence[ComponentFunction]) -> None:
        self._method = method
        given = functions if method.safeguards else ()
        self.cheap = {f.name: CheapModel(Signature.of(f), f.cheap) for f in given if f.cheap}
        self._cache: dict[tuple[str, int], dict[bytes, list[Explained]]] = defaultdict(dict)

    def fit(self, function: Signature, ledger: Ledger, path: Array | None) -> Fitted:
        """`path` has the function's inputs on the last trajectory, if there is one."""
        points, values = ledger.points(function, "ok"), ledger.values(function)
        domain, kernel = function.domain, self._method.kernel(len(function.inputs))
        if kernel is not None and not self._method.safeguards:
            first = self._method.design_size(function)
            return Fitted(interpolate(domain, points, values, kernel, first))
        gradients, cheap = ledger.gradients(function), self.cheap.get(function.name)
        samples = ledger.select("ok", function=function)
        newest = range(max(len(samples) - NEWEST, 3), len(samples))
        testing = not cheap and len(samples) <= _MAX_SAMPLES
        tested = [k for k in newest if testing and samples[k].origin != "imported"]
        explained = []
        with np.errstate(all="ignore"):  # a hypothesis that overflows is never the best
            baselines = cheap.surrogates(points, path) if cheap else [[] for _ in function.outputs]
            for i, noise in enumerate(function.noise):
                slopes = gradients[:, i] if function.gradients else None
                output = Output(domain, points, values[:, i], slopes, noise, baselines[i])
                explained.append(self._calibrated((function.name, i), output, tested))
        explanations = [[each.explanation for each in output] for output in explained]
        parts = tuple(each[0].interpolant for each in explained)
        return Fitted(KernelSurrogate(parts, domain, points, explanations), explained, cheap)

    def _calibrated(
        self, name: tuple[str, int], output: Output, tested: Sequence[int]
    ) -> list[Explained]:
        errors = []
        for k in tested:
            before = [each.explanation for each in self._explained(name, output.before(k))]
            errors.append(prediction_error(before, output.points[k], output.values[k]))
        factor = misprediction_factor(errors)
        return [each.widened(factor) for each in self._explained(name, output)]

    def _explained(self, name: tuple[str, int], output: Output) -> list[Explained]:
        parts = (output.points, output.values, output.gradients)
        key, cache = b"".join(p.tobytes() for p in parts if p is not None), self._cache[name]
        if output.cheap or key not in cache:
            cache[key] = explain(output, self._method.kernel(output.points.shape[1]))
        for old in list(cache)[: -1 if len(output.values) > _MAX_SAMPLES else -NEWEST - 1]:
            if old != key:
                del cache[old]
        return cache[key]
