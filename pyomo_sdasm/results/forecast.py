"""About how many more evaluations the tolerance will take.

For a smooth function, the error estimate e falls about exponentially with the evaluations n:

    more = log(e / tolerance) / rate,    rate = -d log(e) / dn, fitted to the latest steps.

A power law in n gave about three times too many. Under scatter, e falls only as n^(-1/2), and a
lower limit is given instead. The constants were tuned on benchmarks/forecast.py.
"""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import pandas as pd

from pyomo_sdasm.runs.settings import Tolerance

_FEWEST_STEPS = 3
_LATEST = 2 / 3  # the rate is fitted to the steps since this share of the evaluations
_LEAST_RATE = 4.0  # over n: the estimate often stalls for some steps, and then falls again
_SETTLED = 16  # evaluations; before that, such a stall cannot be told from scatter
_STEADY = 2.5  # under scatter, the estimate changes by less than this factor while n doubles
_NEAR = 2.0  # an estimate within this many tolerances may meet it at any step
_RANGE = (1 / 2, 3)  # of the likely number


@dataclass(frozen=True)
class Forecast:
    """`more` is NaN where the steps cannot tell. If `slow`, only the range's lower end holds."""

    more: float = math.nan
    slow: bool = False

    @property
    def range(self) -> tuple[int, int]:
        return _rounded(self.more * _RANGE[0]), _rounded(self.more * _RANGE[1])

    @property
    def brief(self) -> str:
        if math.isnan(self.more):
            return "?"
        return f">{self.range[0]}" if self.slow else f"~{_rounded(self.more)}"

    def __str__(self) -> str:
        if math.isnan(self.more):
            return "no forecast yet"
        low, high = self.range
        if self.slow:
            return (
                f"over {low} more evaluations, and perhaps far more. The estimate has almost"
                " stopped falling, as it does with scatter: consider a looser tolerance"
            )
        more = _rounded(self.more)
        return f"about {more} more evaluation{'s' * (more > 1)} (likely {low} to {high})"


def _rounded(count: float) -> int:
    return max(round(float(f"{count:.2g}")), 1)


def forecast(evaluations: Iterable[int], estimates: Iterable[float], tolerance: float) -> Forecast:
    """From each step's count of evaluations and error estimate, which is NaN if it failed."""
    estimates = list(estimates)
    if not (tolerance > 0 and estimates and math.isfinite(estimates[-1])):
        return Forecast()
    steps = [(n, e / tolerance) for n, e in zip(evaluations, estimates) if 0 < e < math.inf]
    counts = sorted({n for n, _ in steps})
    if len(counts) < _FEWEST_STEPS:
        return Forecast()
    count, excess = steps[-1]

    half = [e for n, e in steps if n >= count / 2]
    steady = counts[0] <= count / 2 and max(half) < _STEADY * min(half)
    if steady and count >= _SETTLED and min(half) > _NEAR:
        return Forecast(count * (min(half) - 1), slow=True)  # if it fell as fast as 1 / n

    since = min(_LATEST * count, counts[-_FEWEST_STEPS])
    latest = [(n, -math.log(e)) for n, e in steps if n >= since]
    rate = statistics.linear_regression(*zip(*latest)).slope
    if rate <= 0 and excess > _NEAR:
        return Forecast()
    more = math.log(excess) / max(rate, _LEAST_RATE / count)
    return Forecast(max(more + 0.5, 1.0))  # evaluations are whole, so the last one overshoots


def forecast_from(
    history: pd.DataFrame, imported: int, tolerances: Sequence[Tolerance]
) -> Forecast:
    """For the quantity that will take longest. `tolerances` has one for each.

    Imported samples count as evaluations: a few more add less to a large table than to a small one.
    """
    columns = [column for column in history if column.startswith("qoi") and len(history)]
    forecasts = [
        forecast(
            history["evaluations"] + imported,
            history[column.replace("qoi", "error_estimate", 1)],
            tolerance(history[column].iloc[-1]),
        )
        for column, tolerance in zip(columns, tolerances)
        if tolerance
    ]
    return max(forecasts, key=lambda f: (math.isnan(f.more), f.more), default=Forecast())
