"""Finding the rows that hold a statistic of other rows, such as their mean."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.tables.labels import Entry
from pyomo_sdasm.tables.number_formats import parse_number, rounding

_SUMMARY = re.compile(r"(?:(?:grand |sub)?total|sum|(?P<mean>mean|average)):?", re.IGNORECASE)
_STATISTIC = re.compile(
    r"\b(?:totals?|sum|mean|av(?:g|e|erage)?|m[aá]x(?:im\w+)?|m[ií]n(?:im\w+)?|median|mittel\w*"
    r"|moyenne|gesamt|st\w*d\w*|variance|count|highest|lowest)\b",
    re.IGNORECASE,
)
_END_ROWS = 8  # how far from the end of a table a summary may stand that does not say what it is
_LEAST_SPREAD = 100  # of its rows in every direction, in roundings, to rule out coincidence


def summaries(entries: Sequence[Entry], names: Sequence[str]) -> tuple[list[Entry], list[Entry]]:
    """The rows that are summaries of those above or below, and those that may be samples too."""
    named = [bool(_STATISTIC.search(" ".join(map(str, e.labels.values())))) for e in entries]
    if all(named):  # these are the cases' names
        return [], []
    numbers = np.array([[_number(entry.text(name)) for name in names] for entry in entries])
    slack = np.transpose([rounding(column) for column in np.nan_to_num(numbers).T])
    words = Counter(label for e in entries for label in e.labels.values() if str(label).isalpha())
    places, kept, doubtful = np.arange(len(entries)), np.ones(len(entries), bool), set[int]()
    for order in (places, places[::-1]):
        for n, k in enumerate(order):
            if said := _SUMMARY.fullmatch(entries[k].label(0)):
                kept[k] &= bool(said["mean"]) and not (n > 1 and all(named[i] for i in order[n:]))
            if not (kept[k] and (named[k] or n >= max(len(order) - _END_ROWS, 3))):
                continue
            is_labelled = named[k] or {1, 2} & set(map(words.get, entries[k].labels.values()))
            block = order[np.flatnonzero(~kept[order[:n]]).max(initial=-1) + 1 : n]
            for rows in (order[:n][kept[order[:n]]], block):
                central, extreme, chance = _statistics(numbers[k], slack[k], numbers[rows])
                kept[k] &= not ((central and (named[k] or not chance)) or (extreme and is_labelled))
                doubtful |= {k} if central else set()
    return [entries[k] for k in places[~kept]], [entries[k] for k in sorted(doubtful) if kept[k]]


def _statistics(row: Array, slack: Array, others: Array) -> tuple[bool, bool, bool]:
    """Whether the row is a mean or sum of the others, or an extreme, and if that may be chance."""
    filled = np.isfinite(row) & (np.isfinite(others).sum(axis=0) > 1)
    row, slack, others = row[filled], slack[filled], others[:, filled]
    if len(row) < 2:
        return False, False, False
    own = np.array([rounding([value])[0] for value in row])  # it may show fewer digits
    slack = np.maximum(slack, np.clip(own, 1e-12 * np.abs(row), 1e-3 * np.abs(row)))
    found = [f(others, axis=0) for f in (np.nanmean, np.nanmedian, np.nansum, np.nanmax, np.nanmin)]
    found += [found[3] - found[4], np.isfinite(others).sum(axis=0)]
    found += [f(others, axis=0, ddof=d) for f in (np.nanstd, np.nanvar) for d in (0, 1)]
    fits = (np.abs(np.array(found) - row) <= slack).all(axis=1)
    # A sample can be the mean with few digits, a linear function, or a symmetric design.
    sizes = np.maximum(found[5], slack)
    spreads = np.linalg.svd(np.nan_to_num((others - found[0]) / sizes)[:, sizes > slack], False)[1]
    spreads = spreads[: len(others) - 1] / np.sqrt(len(others)) / np.min(slack / sizes)
    chance = fits[:2].all() or len(spreads) < 2 or spreads.min() <= _LEAST_SPREAD
    return fits[:3].any(), fits[3:].any(), chance


def _number(text: str) -> float:
    number = parse_number(text.replace(",", "."))
    return number if number is not None and np.isfinite(number) else np.nan
