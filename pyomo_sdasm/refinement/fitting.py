"""The surrogates for a ledger's samples."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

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

_CONTRADICTION = 2.0  # a sample's distance from a table's surrogate, in its bounds
_MAX_SAMPLES = 100  # with more, the extra fits that test the newest samples take too long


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

    def contradicted_rows(self, function: Signature, ledger: Ledger) -> list[int]:
        """The numbers of the imported samples, if the run's own evaluations contradict them.

        Rows from an earlier version of a code agree with each other, so a fit of all samples would
        believe them, and take each fresh evaluation for a wrong one. It takes two evaluations, and
        a third of all up to then, since an evaluation may be wrong too.
        """
        samples = ledger.select("ok", function=function)
        points, values = ledger.points(function, "ok"), ledger.values(function)
        old = np.array([sample.origin == "imported" for sample in samples], dtype=bool)
        if not self._method.safeguards or old.sum() < len(function.inputs) + 4 or sum(~old) < 2:
            return []
        for i, noise in enumerate(function.noise):
            output = Output(function.domain, points[old], values[old, i], None, noise)
            with np.errstate(all="ignore"):
                table = [e.explanation for e in self._explained((function.name, -1 - i), output)]
                errors = map(partial(prediction_error, table), points[~old], values[~old, i])
                against = np.cumsum([error > _CONTRADICTION for error in errors])
                if (against >= np.maximum(np.arange(1, len(against) + 1) / 3, 2)).any():
                    return [sample.number for sample, row in zip(samples, old) if row]
        return []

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
