"""A cheap model that is free: it is sampled densely along the trajectory, and nothing is kept."""

import math
import warnings
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pyomo_sdasm.acquisition.search import latin_hypercube
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.evaluation.outcome import describe
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.spreading import spread_out

_ON_PATH = 50  # points on the trajectory; as many again lie at a random _OFFSET from it
_OFFSET = 0.02  # in domain widths
_INFINITE = 1e20  # as in IPOPT. Formulas return such numbers where they do not hold.
_MIN_SPACING = 2e-3  # in domain widths


class CheapModel:
    """Skips points where it fails, and outputs that it lacks."""

    def __init__(self, function: Signature, cheap: Callable[..., Mapping[str, Any]]) -> None:
        self._function, self._cheap, self._last_error = function, cheap, ""
        self._known: dict[tuple[float, ...], list[float]] = {}
        d = len(function.inputs)
        unit = latin_hypercube(20 + 10 * d, d, np.random.default_rng(0), 10)
        self._design = function.domain.from_unit(1.06 * unit - 0.03)
        values = self.samples(self._design[:0], None)[:, d:]
        if (
            len(values)
            and not (np.isfinite(values).sum(axis=0) > min(d + 2, len(values) / 2)).any()
        ):
            raise ModelError(
                f"The cheap model of '{function.name}' returns none of"
                f" {', '.join(function.outputs)} ({self._last_error or 'they are not finite'})."
                f" It must take {', '.join(function.inputs)} as keywords and return a dict, as"
                " truth does."
            )

    def samples(self, true: Array, path: Array | None) -> Array:
        """Rows of inputs and outputs, with NaN for no value. They include the `true` points."""
        domain = self._function.domain
        points = np.vstack([self._design, domain.clip(true)])
        if path is not None:
            unit = domain.to_unit(domain.clip(path))
            unit = unit[spread_out(unit, _ON_PATH, apart=_MIN_SPACING)[0]]
            beside = unit + _OFFSET * np.random.default_rng(0).standard_normal(unit.shape)
            points = np.vstack([points, domain.from_unit(beside), domain.from_unit(unit)])
        distinct = dict.fromkeys(map(tuple, points[domain.allows(points)].tolist()))
        self._known |= {point: self._at(point) for point in distinct if point not in self._known}
        rows = [[*point, *self._known[point]] for point in distinct]
        return np.reshape(rows, (-1, len(self._function.columns)))

    def _at(self, point: tuple[float, ...]) -> list[float]:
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
