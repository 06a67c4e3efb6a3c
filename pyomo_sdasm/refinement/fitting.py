"""The surrogates for a ledger's samples."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.learning.explanations import Explained, explain, prediction_error
from pyomo_sdasm.learning.fixed import interpolate
from pyomo_sdasm.learning.views import Output
from pyomo_sdasm.modeling.function import ComponentFunction, Signature
from pyomo_sdasm.refinement.cheap_model import CheapModel
from pyomo_sdasm.refinement.method import Method
from pyomo_sdasm.runs.ledger import Ledger
from pyomo_sdasm.surrogates.interpolant import KernelSurrogate, SideBySide
from pyomo_sdasm.surrogates.kernels import Kernel
from pyomo_sdasm.surrogates.protocol import Explanation, Smooth, Weights

_NEWEST = 2  # samples, each of which is checked against the fit made without it
_MAX_WIDENING = 30.0
_MAX_SAMPLES = 100  # with more, the extra fits for that check take too long


@dataclass(frozen=True)
class Fitted:
    surrogate: KernelSurrogate
    explained: Sequence[Sequence[Explained]] = ()  # for each output; none with the paper's preset


class Fitter:
    """Fits the surrogates. The last few fits are cached for `_widening_factor`."""

    def __init__(self, method: Method, functions: Sequence[ComponentFunction]) -> None:
        self._method = method
        cheap = [function for function in functions if method.safeguards]
        self._cheap = {f.name: CheapModel(Signature.of(f), f.cheap) for f in cheap if f.cheap}
        self._cache: dict[tuple[str, int], dict[bytes, list[Explained]]] = defaultdict(dict)
        self.latest: dict[str, Fitted] = {}

    def __call__(self, ledger: Ledger, paths: Sequence[Array] = ()) -> list[KernelSurrogate]:
        """`paths` has each function's inputs on the last trajectory, if there is one."""
        with np.errstate(all="ignore"):  # a hypothesis that overflows is never the best
            for k, function in enumerate(ledger.signatures):
                self.latest[function.name] = self._fitted(
                    function, ledger, paths[k] if paths else None
                )
        return [self.latest[function.name].surrogate for function in ledger.signatures]

    def _fitted(self, function: Signature, ledger: Ledger, path: Array | None) -> Fitted:
        points, values = ledger.points(function, "ok"), ledger.values(function)
        domain, kernel = function.domain, self._method.kernel(len(function.inputs))
        if kernel is not None and not self._method.safeguards:
            first = self._method.design_size(function)
            return Fitted(interpolate(domain, points, values, kernel, first))
        gradients, cheap = ledger.gradients(function), self._cheap.get(function.name)
        baselines = cheap.surrogates(points, path) if cheap else [[] for _ in function.outputs]
        chosen = [sample.origin != "imported" for sample in ledger.select("ok", function=function)]
        explained = []
        for i, noise in enumerate(function.noise):
            slopes = gradients[:, i] if function.gradients else None
            output = Output(domain, points, values[:, i], slopes, noise, baselines[i])
            fit = partial(self._explained, (function.name, i), kernel)
            widening = (
                1.0
                if cheap or len(points) > _MAX_SAMPLES
                else _widening_factor(fit, output, chosen)
            )
            explained.append([each.widened(widening) for each in fit(output)])
        explanations = [
            [Explanation(e.probability, e.interpolant, e.interpolant.errors[0]) for e in each]
            for each in explained
        ]
        parts = tuple(each[0].interpolant for each in explained)
        return Fitted(KernelSurrogate(parts, domain, points, explanations), explained)

    def _explained(
        self, name: tuple[str, int], kernel: Kernel | None, output: Output
    ) -> list[Explained]:
        parts = (output.points, output.values, output.gradients)
        key, cache = b"".join(p.tobytes() for p in parts if p is not None), self._cache[name]
        if output.cheap or key not in cache:
            cache[key] = explain(output, kernel)
        for old in list(cache)[: -1 if len(output.values) > _MAX_SAMPLES else -_NEWEST - 1]:
            if old != key:
                del cache[old]
        return cache[key]

    def cheap_functions(self, functions: Sequence[Signature]) -> list[Smooth]:
        """Surrogates of the cheap models alone; empty unless every output has a cheap model."""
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
        """The error in the QoI from interpolating the cheap model, which true samples miss."""
        return sum(
            self._cheap[function.name].error(
                weights, output, replace(part.baseline, sign=part.sign)
            )
            for output, part in enumerate(self.latest[function.name].surrogate.parts)
            if part.baseline
        )


def _widening_factor(
    fit: Callable[[Output], list[Explained]], output: Output, chosen: Sequence[bool]
) -> float:
    """The factor on an output's bounds, above 1 if its newest samples were predicted badly.

    The new fit matches those samples, but has not yet been tested on a new one.
    """
    widening, count = 1.0, len(output.values)
    for k in range(max(count - _NEWEST, 3), count):
        if chosen[k]:
            widening = max(
                widening / 2,
                2 * prediction_error(fit(output.before(k)), output.points[k], output.values[k]),
            )
    return float(np.clip(np.nan_to_num(widening, nan=1.0), 1.0, _MAX_WIDENING))
