"""About how many more evaluations the tolerance will take.

The error estimate e is taken to fall as a power of the number of evaluations n, so it meets the
tolerance at

    N = n (e / tolerance)^(1 / rate).

The rate is fitted to the latest steps, and drawn towards a usual one while they are few.
benchmarks/forecast.py measures the result.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pandas as pd

_FEWEST_STEPS = 3
_WINDOW = 2.0  # steps since n / _WINDOW evaluations count as the latest
_USUAL_RATE = 4.0
_USUAL_WEIGHT = 0.1  # against the steps' sum of squares in log n
_SLOW = 1.0  # scatter gives a rate of 1/2
_MARGIN = 1.3  # a run stops once the estimate is this far below the tolerance, on average
_SPREAD = 2.0  # the factor between the likely number and either end of the range


@dataclass(frozen=True)
class Forecast:
    """`more` is NaN where the steps cannot tell. If `slow`, it is no more than a lower limit."""

    more: float = math.nan
    slow: bool = False

    @property
    def range(self) -> tuple[int, int]:
        return _rounded(self.more / _SPREAD), _rounded(self.more * _SPREAD)

    @property
    def brief(self) -> str:
        if math.isnan(self.more):
            return "?"
        return f">{self.range[0]}" if self.slow else f"~{_rounded(self.more)}"

    def __str__(self) -> str:
        if math.isnan(self.more):
            return "cannot tell yet how many more evaluations the tolerance will take"
        low, high = self.range
        if self.slow:
            return (
                f"over {low} more evaluations, and perhaps far more: the estimate falls slowly, as"
                " it does with scatter or kinks. Consider a looser tolerance"
            )
        more = _rounded(self.more)
        return f"about {more} more evaluation{'s' * (more > 1)} (likely {low} to {high})"


def _rounded(count: float) -> int:
    return max(round(float(f"{count:.2g}")), 1)


def forecast(evaluations: Iterable[int], estimates: Iterable[float], tolerance: float) -> Forecast:
    """From each step's count of evaluations and error estimate, which is NaN if it failed."""
    steps = [(n, e) for n, e in zip(evaluations, estimates) if n > 0 and 0 < e < math.inf]
    if len(steps) < _FEWEST_STEPS or not tolerance > 0:
        return Forecast()
    count, estimate = steps[-1]
    since = min(count / _WINDOW, steps[-_FEWEST_STEPS][0])
    x, y = zip(*((math.log(n), math.log(e)) for n, e in steps if n >= since))
    dx = [each - sum(x) / len(x) for each in x]
    fall = _USUAL_WEIGHT * _USUAL_RATE - sum(a * b for a, b in zip(dx, y))
    rate = fall / (_USUAL_WEIGHT + sum(a * a for a in dx))
    more = count * ((_MARGIN * estimate / tolerance) ** (1 / max(rate, _SLOW)) - 1)
    return Forecast(max(more, 1.0), rate < _SLOW and more > count)


def forecast_from(
    history: pd.DataFrame, imported: int, tolerance: Callable[[float], float]
) -> Forecast:
    """For the quantity that will take longest. `tolerance` gives the error allowed in a value.

    Imported samples count as evaluations: a few more add less to a large table than to a small one.
    """
    forecasts = [
        forecast(
            history["evaluations"] + imported,
            history[column.replace("qoi", "error_estimate", 1)],
            tolerance(history[column].iloc[-1]),
        )
        for column in (history.columns if len(history) else ())
        if column.startswith("qoi")
    ]
    return max(forecasts, key=lambda f: (math.isnan(f.more), f.more), default=Forecast())
