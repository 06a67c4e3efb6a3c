"""Finding the rows that may not be good samples: failures, summaries and unusual labels."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import InputError, listed, quoted
from pyomo_sdasm.tables.cells import FAILED, Cell, looks_numeric
from pyomo_sdasm.tables.names import plain
from pyomo_sdasm.tables.number_formats import parse_number, rounding

# These words cause only a warning. The user says which texts mean failure.
FAILURE_WORDS = re.compile(r"\b(?:fail(?:ed|ure)|diverged|(?:not |un)converged?)\b", re.IGNORECASE)

_FAILURES = (FAILED, "fail", "error", "diverged", "crashed", "timeout")
_SUCCESSES = ("ok", "converged")
_TOTAL = re.compile(r"(?:grand |sub)?total:?|sum:?|mean:?|average:?", re.IGNORECASE)
_SUSPECTS = 20  # at each end of a table, the most rows to compare with the statistics of the rest
_FEWEST_SUMMED = 3  # rows, above a summary that has no label
_LEAST_SPREAD = 100  # of those rows in every direction, in roundings, to rule out coincidence


@dataclass(frozen=True, eq=False)
class Entry:
    """One row of data."""

    source: str
    row: object
    cells: dict[str, Cell]  # for the wanted names that its table has
    units: Mapping[str, str]  # likewise; "" where it states none
    labels: dict[int, Cell]  # by column, what else the row says

    @property
    def where(self) -> str:
        return f"{self.source}, row {self.row}"

    def text(self, name: str) -> str:
        return _text(self.cells.get(name, ""))

    def filled(self, name: str) -> bool:
        return self.cells.get(name, "") != ""

    @property
    def status(self) -> str:
        return plain(self.text("status"))

    def has_failed(self, outputs: Sequence[str], failure: Sequence[str] | None) -> bool:
        marked = any(self.text(name).casefold() == FAILED for name in outputs)
        return marked or self.status in (*_FAILURES, *(failure or ()))


def rows_of(entries: Sequence[Entry]) -> str:
    rows = listed((entry.row for entry in entries), 8)
    return f"{entries[0].source}, row{'s' if entries[1:] else ''} {rows}"


def check_statuses(good: Sequence[Entry]) -> Iterator[str]:
    """Check the rows that have not failed. An unknown status is refused, unless all share it."""
    statuses = [entry.status for entry in good]
    unknown = [entry for entry in good if entry.status not in ("", "pending", *_SUCCESSES)]
    if not unknown:
        return
    first = unknown[0].status
    alike = len(set(statuses)) == 1 or set(map(_shape, statuses)) == {_shape(first)} - {"#"}
    negated = any(word in first[1:] for word in _SUCCESSES) or first.startswith(_FAILURES)
    if negated or not alike:
        raise InputError(
            f"{rows_of(unknown)}, column status: cannot tell which of {quoted(statuses)} mean"
            f" success; name each that means failure, as --failure {first!r} or"
            " sd.Table(..., failure=[...]), or write ok or failed there"
        )
    yield f"{unknown[0].source}: the status {first!r} was taken to mean success"


def label_notes(good: Sequence[Entry]) -> Iterator[str]:
    """A note for each column in which some rows have a label unlike that of most."""
    for column in _columns(good):
        if apart := _outliers(good, column):
            labels = quoted(_text(entry.labels.get(column, ""))[:40] for entry in apart)
            yield (
                f"{rows_of(apart)}: read as samples, though set apart by"
                f" {labels}; to withdraw one, mark it as failed and use tell --replace"
            )


def summaries(entries: Sequence[Entry], quantities: Sequence[str]) -> list[Entry]:
    """The rows that are labelled as totals, or have a label and hold a statistic of other rows."""
    totals = {e for e in entries if _TOTAL.fullmatch(str(e.labels.get(0, "")))}
    rest = [entry for entry in entries if entry not in totals]
    apart, named = set[Entry](), set[Entry]()
    for column in _columns(rest):
        odd = _outliers(rest, column)
        apart.update(odd)
        if not odd and len({_shape(entry.labels.get(column, "")) for entry in rest}) > 2:
            named.update(e for e in rest if len(_shape(e.labels.get(column, ""))) > 2)
    if not (suspects := [k for k, entry in enumerate(rest) if entry in apart or entry in named]):
        return [entry for entry in entries if entry in totals]

    numbers, slack = _numbers(rest, quantities)
    places, kept = np.arange(len(rest)), np.ones(len(rest), dtype=bool)
    usual = np.array([entry not in apart for entry in rest])
    suspects = sorted({*suspects[:_SUSPECTS], *suspects[-_SUSPECTS:]})
    for side, order in ((1, suspects), (-1, suspects[::-1])):  # under their rows, then above them
        for k in order:
            beside = side * places < side * k
            block = side * places > np.max(side * places[beside & ~kept], initial=-len(rest))
            others = (usual & (places != k), beside, beside & block)
            if kept[k] and any(
                _is_statistic(numbers[k], slack[k], numbers[o & kept]) for o in others
            ):
                kept[k] = False
                totals.add(rest[k])
    return [entry for entry in entries if entry in totals]


def unlabelled_summary(entries: Sequence[Entry], quantities: Sequence[str]) -> tuple[bool, bool]:
    """Whether the last row is the mean or the sum of the others, and whether beyond coincidence.

    A true sample can be so too: if it has few digits, if the function is linear, or at the centre
    of a symmetric design. Maxima and minima are not tested, since a grid's corner often holds them.
    """
    if len(entries) <= _FEWEST_SUMMED:
        return False, False
    numbers, slack = _numbers(entries, quantities)
    usable = np.isfinite(numbers[-1]) & (np.isfinite(numbers[:-1]).sum(axis=0) >= _FEWEST_SUMMED)
    row, others, slack = numbers[-1, usable], numbers[:-1, usable], slack[-1, usable]
    slack = slack + 1e-12 * np.abs(row)
    statistics = [f(others, axis=0) for f in (np.nanmean, np.nansum, np.nanmedian)]
    mean, total, median = (np.abs(statistics - row) <= slack).all(axis=1)
    deviations = np.nan_to_num((others - statistics[0]) / slack)
    varying = deviations[:, np.abs(deviations).max(axis=0) > 1]
    if not (mean or total) or varying.shape[1] < 2:
        return False, False
    least_spread = np.linalg.svd(varying, compute_uv=False).min() / np.sqrt(len(others))
    return True, bool(least_spread > _LEAST_SPREAD and not median)


def _numbers(entries: Sequence[Entry], quantities: Sequence[str]) -> tuple[Array, Array]:
    """(rows, quantities), with NaN for a cell that is no number; and the rounding of each."""
    numbers = np.array([[_number(entry.cells.get(n, "")) for n in quantities] for entry in entries])
    return numbers, np.transpose([rounding(column) for column in np.nan_to_num(numbers).T])


def _is_statistic(row: Array, slack: Array, others: Array) -> bool:
    filled = np.isfinite(row)
    row, slack, others = row[filled], slack[filled], others[:, filled]
    others = others[np.isfinite(others).all(axis=1)]
    if len(row) < 2 or len(others) < 2:
        return False
    own = np.array([rounding([value])[0] for value in row])  # it may show fewer digits
    slack = np.maximum(slack, np.clip(own, 1e-12 * np.abs(row), 1e-3 * np.abs(row)))
    statistics = [f(others, axis=0) for f in (np.max, np.min, np.mean, np.median, np.sum, np.ptp)]
    statistics += [f(others, axis=0, ddof=d) for f in (np.std, np.var) for d in (0, 1)]
    statistics.append(np.full(len(row), len(others)))
    return bool((np.abs(statistics - row) <= slack).all(axis=1).any())


def _columns(entries: Sequence[Entry]) -> list[int]:
    return sorted({column for entry in entries for column in entry.labels})


def _outliers(entries: Sequence[Entry], column: int) -> list[Entry]:
    """The rows whose label is not of the commonest kind. None, if all labels differ."""
    cells = [entry.labels.get(column, "") for entry in entries]
    texts = list(map(_text, cells))
    if len(set(texts)) == 2 and "0" in texts and all(t.lstrip("-").isdecimal() for t in texts):
        shapes = texts  # a flag, or an exit code
    else:  # an empty cell among numbers is unusual only in the first column
        shapes = [_shape(cell) or ("#" if column else "") for cell in cells]
    commonest, count = Counter(shapes).most_common(1)[0]
    if any(shape in _SUCCESSES for shape in shapes):  # a status under another title
        return [entry for entry, shape in zip(entries, shapes) if shape not in _SUCCESSES]
    if FAILURE_WORDS.search(commonest) or (count == 1 and len(entries) > 2):
        return [entry for entry, shape in zip(entries, shapes) if FAILURE_WORDS.search(shape)]
    return [entry for entry, shape in zip(entries, shapes) if shape != commonest]


def _shape(cell: Cell) -> str:
    """The kind of a label: alike for `run 1` and `Run 12`, and for all numbers, dates and times."""
    text = plain(_text(cell))
    if looks_numeric(cell) and (not isinstance(cell, str) or not re.search("[a-z]{2}", text)):
        return "#"
    return re.sub(r"[-+]?\d[\d.,:/e+-]*", "#", text)


def _text(cell: Cell) -> str:
    return str(cell).removesuffix(".0") if isinstance(cell, float) else cell


def _number(cell: Cell) -> float:
    number = cell if isinstance(cell, float) else parse_number(cell.replace(",", "."))
    return number if number is not None and np.isfinite(number) else np.nan
