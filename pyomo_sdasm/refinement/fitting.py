"""The surrogates for a ledger's samples."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import KDTree

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.learning.cheap_fits import cheap_interpolants
from pyomo_sdasm.learning.explanations import Explained, explain
from pyomo_sdasm.learning.fixed import interpolate
from pyomo_sdasm.learning.views import Output
from pyomo_sdasm.modeling.function import ComponentFunction
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.refinement.cheap_model import CheapModel
from pyomo_sdasm.refinement.method import Method
from pyomo_sdasm.runs.cheap_tables import FEWEST_ROWS
from pyomo_sdasm.runs.ledger import Ledger
from pyomo_sdasm.spreading import spread_out
from pyomo_sdasm.surrogates.interpolant import Interpolant, KernelSurrogate
from pyomo_sdasm.surrogates.protocol import Domain

Baselines = list[list[Interpolant]]  # for each output, its `Output.cheap`

_MOST_ROWS = 300  # of a cheap table. Each evaluation of the surrogate costs in proportion.

# Samples beyond a function's number of inputs.
FEW = 2  # with fewer, not even a linear fit has been tested
_ENOUGH = 4  # with these, a failed solve is blamed on the model and not on the surrogate


def has_enough_samples(ledger: Ledger, beyond: int = _ENOUGH) -> bool:
    return all(len(ledger.points(f, "ok")) >= len(f.inputs) + beyond for f in ledger.signatures)


@dataclass(frozen=True)
class Fitted:
    """One function's surrogate."""

    surrogate: KernelSurrogate
    explained: Sequence[Sequence[Explained]] = ()  # for each output; none with the paper's preset

    @property
    def idle(self) -> list[int]:
        each = [output[0].fit.hypothesis.idle for output in self.explained]
        return sorted(frozenset.intersection(*each)) if each else []

    @property
    def set_aside(self) -> set[int]:
        """The places, among the function's good samples, of those that are taken to be wrong."""
        noises = (noise for output in self.explained for noise in output[0].fit.hypothesis.noises)
        return {noise.sample for noise in noises if noise.sample is not None}


class Fitter:
    """Fits the surrogates. Making it refuses a cheap model that returns nothing."""

    def __init__(self, method: Method, functions: Sequence[ComponentFunction]) -> None:
        self._method = method
        free = (
            f for f in functions if callable(f.cheap) and not f.cheap_cost and method.safeguards
        )
        self._free = {f.name: CheapModel(Signature.of(f), f.cheap) for f in free}
        self._last: dict[str, tuple[bytes, Baselines]] = {}

    def fit(self, function: Signature, ledger: Ledger, path: Array | None) -> Fitted:
        """`path` has the function's inputs on the last trajectory, if there is one."""
        points, values = ledger.points(function, "ok"), ledger.values(function)
        domain, kernel = function.domain, self._method.kernel(len(function.inputs))
        if kernel is not None and not self._method.safeguards:
            first = self._method.design_size(function)
            return Fitted(interpolate(domain, points, values, kernel, first))
        gradients, baselines = ledger.gradients(function), self.baselines(function, ledger, path)
        explained = []
        with np.errstate(all="ignore"):  # a hypothesis that overflows is never the best
            for i, noise in enumerate(function.noise):
                slopes = gradients[:, i] if function.gradients else None
                output = Output(domain, points, values[:, i], slopes, noise, baselines[i])
                explained.append(explain(replace(output, tame=ledger.is_astray), kernel))
        explanations = [[each.explanation for each in output] for output in explained]
        parts = tuple(each[0].interpolant for each in explained)
        return Fitted(KernelSurrogate(parts, domain, points, explanations), explained)

    @np.errstate(all="ignore")
    def baselines(self, function: Signature, ledger: Ledger, path: Array | None) -> Baselines:
        """The surrogates of its cheap samples, be they free, from a table or paid for."""
        true, d = ledger.points(function, "ok"), len(function.inputs)
        if free := self._free.get(function.name):
            rows = free.samples(true, path)
        else:
            good = ledger.select("ok", function=function.cheaper)
            paid = [[*sample.inputs, *(sample.outputs or ())] for sample in good]
            rows = np.reshape(
                ledger.cheap_tables.get(function.name, paid), (-1, len(function.columns))
            )
            rows = rows[_nearest(function.domain, rows[:, :d], true if path is None else path)]
        if self._last.get(function.name, (None,))[0] != rows.tobytes():
            outputs = (
                Output(function.domain, rows[np.isfinite(v), :d], v[np.isfinite(v)])
                for v in rows.T[d:]
            )
            fits = [cheap_interpolants(o) if len(o.values) >= FEWEST_ROWS else [] for o in outputs]
            self._last[function.name] = rows.tobytes(), fits
        return self._last[function.name][1]


def _nearest(domain: Domain, points: Array, path: Array) -> Indices:
    """At most _MOST_ROWS: half lie around each point of the path, and the others far apart."""
    if len(points) <= _MOST_ROWS:
        return np.arange(len(points))
    unit = domain.to_unit(points)
    neighbours = KDTree(unit).query(domain.to_unit(domain.clip(path)), _MOST_ROWS // 2)[1]
    near = list(dict.fromkeys(neighbours.T.ravel().tolist()))[: _MOST_ROWS // 2]
    return np.sort(spread_out(unit, _MOST_ROWS, near or [0])[0])
