"""Finding the rows that hold a statistic of other rows, such as their mean."""

import re
from collections.abc import Sequence

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.tables.cells import Cell
from pyomo_sdasm.tables.labels import Entry, set_apart
from pyomo_sdasm.tables.number_formats import parse_number, rounding

_TOTAL = re.compile(r"(?:grand |sub)?total:?|sum:?", re.IGNORECASE)
_MEAN = re.compile(r"mean:?|average:?", re.IGNORECASE)
_STATISTIC = re.compile(
    r"\b(?:total|sum|mean|av|m[aá]x|m[ií]n|medi|mittel|moyenne|gesamt|st\w*d|var|range|count"
    r"|highest|lowest)",
    re.IGNORECASE,
)
_SUSPECTS = 20  # at each end of a table
_FEWEST_SUMMED = 3  # rows, beside a summary that does not say what it is
_LEAST_SPREAD = 100  # of those rows in every direction, in roundings, to rule out coincidence


def summaries(
    entries: Sequence[Entry], quantities: Sequence[str]
) -> tuple[list[Entry], list[Entry]]:
    """The rows that are summaries, and those that may be summaries or samples.

    A summary stands below or above its rows. A true sample can be their mean too: if it has few
    digits, if the function is linear, or at the centre of a symmetric design.
    """
    if not entries:
        return [], []
    numbers = np.array([[_number(entry.cells.get(n, "")) for n in quantities] for entry in entries])
    slack = np.transpose([rounding(column) for column in np.nan_to_num(numbers).T])
    apart = set_apart(entries)
    first = [str(entry.labels.get(0, "")) for entry in entries]
    named = [bool(_STATISTIC.search(" ".join(map(str, e.labels.values())))) for e in entries]
    kept = np.array([not _TOTAL.fullmatch(label) for label in first])
    places, doubtful = np.arange(len(entries)), set[int]()
    for order in (places, places[::-1]):
        suspects = [n for n, k in enumerate(order) if named[k] or entries[k] in apart]
        for n in sorted({*suspects[:_SUSPECTS], *suspects[-_SUSPECTS:], len(order) - 1}):
            k, before = order[n], order[:n]
            if _MEAN.fullmatch(first[k]) and all(named[later] for later in order[n:]):
                kept[k] = kept[k] and n < _FEWEST_SUMMED - 1 and not all(named)
            block = before[np.flatnonzero(~kept[before]).max(initial=-1) + 1 :]
            for rows in (before[kept[before]], block) if kept[k] else ():
                central, other = _statistics(numbers[k], slack[k], numbers[rows])
                is_labelled = named[k] or entries[k] in apart
                if (other and is_labelled) or (central and named[k]):
                    kept[k] = False
                elif central and len(rows) >= _FEWEST_SUMMED and (is_labelled or k):
                    kept[k] = kept[k] and _may_be_chance(numbers[k], slack[k], numbers[rows])
                    doubtful.add(k)
    return [entries[k] for k in places[~kept]], [entries[k] for k in sorted(doubtful) if kept[k]]


def _statistics(row: Array, slack: Array, others: Array) -> tuple[bool, bool]:
    """Whether the row is a mean, median or sum of the others, and whether another statistic."""
    filled = np.isfinite(row) & (np.isfinite(others).sum(axis=0) > 1)
    row, slack, others = row[filled], slack[filled], others[:, filled]
    if len(row) < 2:
        return False, False
    own = np.array([rounding([value])[0] for value in row])  # it may show fewer digits
    slack = np.maximum(slack, np.clip(own, 1e-12 * np.abs(row), 1e-3 * np.abs(row)))
    central = [f(others, axis=0) for f in (np.nanmean, np.nanmedian, np.nansum)]
    highest, lowest = np.nanmax(others, axis=0), np.nanmin(others, axis=0)
    other = [highest, lowest, highest - lowest, np.isfinite(others).sum(axis=0)]
    other += [f(others, axis=0, ddof=d) for f in (np.nanstd, np.nanvar) for d in (0, 1)]
    fits = (np.abs(np.array(central + other) - row) <= slack).all(axis=1)
    return bool(fits[:3].any()), bool(fits[3:].any())


def _may_be_chance(row: Array, slack: Array, others: Array) -> bool:
    filled = np.isfinite(row) & np.isfinite(others).any(axis=0)
    row, others = row[filled], others[:, filled]
    slack, mean = slack[filled] + 1e-12 * np.abs(row), np.nanmean(others, axis=0)
    deviations = np.nan_to_num((others - mean) / slack)
    varying = deviations[:, np.abs(deviations).max(axis=0) > 1]
    is_centre = (np.abs([mean, np.nanmedian(others, axis=0)] - row) <= slack).all()
    if is_centre or varying.shape[1] < 2:
        return True
    spreads = np.linalg.svd(varying, compute_uv=False)[: len(others) - 1] / np.sqrt(len(others))
    return bool(spreads.min() <= _LEAST_SPREAD)


def _number(cell: Cell) -> float:
    number = cell if isinstance(cell, float) else parse_number(cell.replace(",", "."))
    return number if number is not None and np.isfinite(number) else np.nan
