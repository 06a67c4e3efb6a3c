"""The surrogates for a ledger's samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.learning.explanations import Explained, explain
from pyomo_sdasm.learning.fixed import interpolate
from pyomo_sdasm.learning.views import Output
from pyomo_sdasm.modeling.function import ComponentFunction, Signature
from pyomo_sdasm.refinement.cheap_model import CheapModel
from pyomo_sdasm.refinement.method import Method
from pyomo_sdasm.runs.ledger import Ledger
from pyomo_sdasm.surrogates.interpolant import KernelSurrogate, SideBySide
from pyomo_sdasm.surrogates.protocol import Explanation, Smooth, Weights


@dataclass(frozen=True)
class Fitted:
    samples: bytes
    surrogate: KernelSurrogate
    explained: Sequence[Sequence[Explained]] = ()  # for each output; none with the paper's preset


class Fitter:
    """A function is fitted again only when its samples have changed."""

    def __init__(self, method: Method, functions: Sequence[ComponentFunction]) -> None:
        self._method = method
        self._cheap = {
            f.name: CheapModel(Signature.of(f), f.cheap)
            for f in functions
            if f.cheap and method.guarded
        }
        self.latest: dict[str, Fitted] = {}

    def __call__(self, ledger: Ledger, paths: Sequence[Array] = ()) -> list[KernelSurrogate]:
        """`paths` has each function's inputs on the last trajectory, if there is one."""
        for k, function in enumerate(ledger.signatures):
            self.latest[function.name] = self._fitted(function, ledger, paths[k] if paths else None)
        return [self.latest[function.name].surrogate for function in ledger.signatures]

    def _fitted(self, function: Signature, ledger: Ledger, path: Array | None) -> Fitted:
        points, values = ledger.points(function, "ok"), ledger.values(function)
        gradients, cheap = ledger.gradients(function), self._cheap.get(function.name)
        samples = b"".join(part.tobytes() for part in (points, values, gradients))
        if (known := self.latest.get(function.name)) and known.samples == samples and not cheap:
            return known
        domain, kernel = function.domain, self._method.kernel(len(function.inputs))
        if kernel is not None and not self._method.guarded:
            first = self._method.design_size(function)
            return Fitted(samples, interpolate(domain, points, values, kernel, first))
        explained = []
        with np.errstate(all="ignore"):  # a hypothesis that overflows is one that loses
            baselines = cheap.surrogates(points, path) if cheap else [[] for _ in function.outputs]
            for i, noise in enumerate(function.noise):
                slopes = gradients[:, i] if function.gradients else None
                output = Output(domain, points, values[:, i], slopes, noise, baselines[i])
                explained.append(explain(output, kernel))
        explanations = [
            [Explanation(e.probability, e.interpolant, e.interpolant.errors[0]) for e in each]
            for each in explained
        ]
        parts = tuple(each[0].interpolant for each in explained)
        return Fitted(samples, KernelSurrogate(parts, domain, points, explanations), explained)

    def cheap_functions(self, functions: Sequence[Signature]) -> list[Smooth]:
        """Stand-ins before any evaluation; none unless each output has a cheap model."""
        found: list[Smooth] = []
        for function in functions:
            if function.name not in self._cheap:
                return []
            outputs = self._cheap[function.name].surrogates(np.zeros((0, len(function.inputs))))
            if not all(outputs):
                return []
            found.append(SideBySide(tuple(each[0] for each in outputs)))
        return found

    def cheap_error(self, function: Signature, weights: Weights) -> float:
        """No true sample shows how far the cheap model's surrogate is off between the samples."""
        return sum(
            self._cheap[function.name].error(
                weights, output, replace(part.baseline, sign=part.sign)
            )
            for output, part in enumerate(self.latest[function.name].surrogate.parts)
            if part.baseline
        )
