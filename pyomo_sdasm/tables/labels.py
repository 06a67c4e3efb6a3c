"""Finding the rows that may not be good samples: failures and unusual labels."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pyomo_sdasm.errors import InputError, listed, quoted
from pyomo_sdasm.tables.cells import FAILED, Cell, looks_numeric
from pyomo_sdasm.tables.names import plain

# These words cause only a warning. The user says which texts mean failure.
FAILURE_WORDS = re.compile(r"\b(?:fail(?:ed|ure)|diverged|(?:not |un)converged?)\b", re.IGNORECASE)

_FAILURES = (FAILED, "fail", "error", "diverged", "crashed", "timeout")
_SUCCESSES = ("ok", "converged")
_NO_VALUE = ("na", "ndm")  # as DATCOM fills the columns that it cannot compute


@dataclass(frozen=True, eq=False)
class Entry:
    """One row of data."""

    source: str
    row: object
    cells: dict[str, Cell]  # for the wanted names that its table has
    units: dict[str, str]  # likewise; "" where it states none
    labels: dict[int, Cell]  # by column, what else the row says

    @property
    def where(self) -> str:
        return f"{self.source}, row {self.row}"

    def text(self, name: str) -> str:
        return _text(self.cells.get(name, ""))

    def label(self, column: int) -> str:
        return _text(self.labels.get(column, ""))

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
    for column in sorted({column for entry in good for column in entry.labels}):
        if apart := _outliers(good, column):
            labels = quoted(entry.label(column)[:40] for entry in apart)
            yield (
                f"{rows_of(apart)}: read as samples, though set apart by {labels}; to withdraw"
                " one, mark it as failed and use tell --replace"
            )


def _outliers(entries: Sequence[Entry], column: int) -> list[Entry]:
    """The rows whose label is not of the commonest kind. None, if all labels differ."""
    texts = [entry.label(column) for entry in entries]
    if len(set(texts)) == 2 and "0" in texts and all(t.lstrip("-").isdecimal() for t in texts):
        shapes = texts  # a flag, or an exit code
    else:  # an empty cell among numbers is unusual only in the first column
        shapes = [_shape(text) or ("#" if column else "") for text in texts]
    commonest, count = Counter(shapes).most_common(1)[0]
    if any(shape in _SUCCESSES for shape in shapes):  # a status under another title
        return [entry for entry, shape in zip(entries, shapes) if shape not in _SUCCESSES]
    if FAILURE_WORDS.search(commonest) or (count == 1 and len(entries) > 2):
        return [entry for entry, shape in zip(entries, shapes) if FAILURE_WORDS.search(shape)]
    return [entry for entry, shape in zip(entries, shapes) if shape != commonest]


def _shape(label: str) -> str:
    """The kind of a label: alike for `run 1` and `Run 12`, and for all numbers, dates and times."""
    text = plain(label)
    if (looks_numeric(label) and not re.search("[a-z]{2}", text)) or text in _NO_VALUE:
        return "#"
    return re.sub(r"[-+]?\d[\d.,:/e+-]*", "#", text)


def _text(cell: Cell) -> str:
    return str(cell).removesuffix(".0") if isinstance(cell, float) else cell
