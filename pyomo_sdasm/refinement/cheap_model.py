"""A surrogate of a function's cheap model, sampled densely along the trajectory."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pyomo_sdasm.acquisition.search import latin_hypercube
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.evaluation.outcome import describe
from pyomo_sdasm.learning.explanations import plain_interpolants
from pyomo_sdasm.learning.views import Output
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.spreading import spread_out
from pyomo_sdasm.surrogates.interpolant import Interpolant, SideBySide
from pyomo_sdasm.surrogates.protocol import Weights

_ON_PATH = 50  # points on the trajectory; as many again lie at a random _OFFSET from it
_OFFSET = 0.02  # in domain widths
_INFINITE = 1e20  # as in IPOPT. Formulas return such numbers where they do not hold.
_MIN_SPACING = 2e-3  # in domain widths


class CheapModel:
    """Calls and fits a cheap model. Skips points where it fails, and outputs that it lacks."""

    def __init__(self, function: Signature, cheap: Callable[..., Mapping[str, Any]]) -> None:
        self._function, self._cheap, self._last_error = function, cheap, ""
        self._known: dict[bytes, list[float]] = {}
        d = len(function.inputs)
        unit = latin_hypercube(20 + 10 * d, d, np.random.default_rng(0), 10)
        self._design = function.domain.from_unit(1.06 * unit - 0.03)
        self._given = np.isfinite(self(self._design)).sum(axis=0) > d + 2
        if not self._given.any():
            raise ModelError(
                f"The cheap model of '{function.name}' returns none of"
                f" {', '.join(function.outputs)} ({self._last_error or 'they are not finite'})."
                f" It must take {', '.join(function.inputs)} as keywords and return a dict, as"
                " truth does."
            )

    def __call__(self, points: Array) -> Array:
        """(points, outputs), with NaN where it has no value."""
        for point in points:
            if point.tobytes() not in self._known:
                self._known[point.tobytes()] = self._at(point.tolist())
        return np.array([self._known[point.tobytes()] for point in points])

    def _at(self, point: list[float]) -> list[float]:
        function = self._function
        try:
            with np.errstate(all="ignore"), warnings.catch_warnings():
                warnings.simplefilter("ignore", RuntimeWarning)
                found = self._cheap(**dict(zip(function.inputs, point)))
            if not any(name in found.keys() for name in function.outputs):  # noqa: SIM118
                self._last_error = f"it returns {', '.join(map(str, found.keys())) or 'nothing'}"
            values = [np.asarray(found.get(name, math.nan)).item() for name in function.outputs]
            return [float(value) if abs(float(value)) < _INFINITE else math.nan for value in values]
        except Exception as error:  # the user's code
            self._last_error = describe(error)
            return [math.nan] * len(function.outputs)

    def surrogates(self, samples: Array, path: Array | None = None) -> list[list[Interpolant]]:
        """For each output, the interpolants for `Output.cheap`.

        The cheap model is also evaluated at `samples`, the points of the true evaluations.
        """
        domain = self._function.domain
        near = domain.clip(samples)
        if path is not None:
            unit = domain.to_unit(domain.clip(path))
            unit = unit[spread_out(unit, _ON_PATH, apart=_MIN_SPACING)[0]]
            beside = unit + _OFFSET * np.random.default_rng(0).standard_normal(unit.shape)
            near = np.vstack([near, domain.from_unit(beside), domain.from_unit(unit)])
        points = np.array(list(dict.fromkeys(map(tuple, np.vstack([self._design, near])))))
        return [
            plain_interpolants(Output(domain, points[known], values[known])) if given else []
            for values, given in zip(self(points).T, self._given)
            for known in [np.isfinite(values)]
        ]

    def alone(self) -> SideBySide | None:
        """A surrogate of the cheap model itself, if that gives every output."""
        outputs = self.surrogates(np.zeros((0, len(self._function.inputs))))
        return SideBySide(tuple(each[0] for each in outputs)) if all(outputs) else None

    def error(self, weights: Weights, output: int, surrogate: Interpolant) -> float:
        """The error in the QoI due to the difference between the cheap model and `surrogate`."""
        points = self._function.domain.clip(weights.points)
        gaps = self(points)[:, output] - surrogate.jet(points, 0).values[:, 0]
        return abs(float(weights.values[:, output] @ np.where(np.isfinite(gaps), gaps, 0.0)))
