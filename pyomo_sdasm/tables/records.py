"""Samples of the component functions, from a table as an engineer saved it."""

import math
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.modeling.function import Signature
from pyomo_sdasm.tables.cells import Grid, read_sheets
from pyomo_sdasm.tables.header import Header, find_header, looks_numeric
from pyomo_sdasm.tables.names import possible_derivatives
from pyomo_sdasm.tables.sheet import FAILED, Entry, Sheet
from pyomo_sdasm.tables.writing import FORMULA_STARTS

if TYPE_CHECKING:
    import pandas as pd

MAX_SAMPLES = 2000
_MARGIN = 0.5  # how far outside its domain an input may lie, in widths of the domain
_BOOKKEEPING = ("function", "status", "cause")
_FAILED_STATUSES = {FAILED, "fail", "error", "diverged", "crashed", "timeout"}


@dataclass(frozen=True)
class Record:
    """One evaluation, in its layout's order. It failed if `outputs` is `None`."""

    function: str
    inputs: tuple[float, ...]
    outputs: tuple[float, ...] | None
    where: str
    cause: str = ""
    derivatives: dict[str, float] = field(default_factory=dict, compare=False)


def read_records(source: "str | Path | pd.DataFrame", layouts: Sequence[Signature]) -> list[Record]:
    """The table's distinct evaluations in order, or an `InputError` that names row and column."""
    groups = [layout.columns for layout in layouts]
    optional = (*map(possible_derivatives, layouts), _BOOKKEEPING)
    names = list(dict.fromkeys(name for group in (*groups, *optional) for name in group))
    headers = [find_header(grids, names, groups) for grids in read_sheets(source, names)]
    found = [pair for pair in headers if pair is not None]
    complete = [(grid, header) for grid, header in found if any(map(header.has, groups))]
    if not complete:
        raise _no_header(source, found, layouts)

    records: list[Record] = []
    for grid, header in complete:
        sheet = Sheet(grid, header, names, groups)
        new = _distinct(_records(sheet, layouts), layouts)
        if not new and not header.has(["status"]):  # a run's samples may all be pending
            raise InputError(f"{grid.name} has no rows of numbers beneath its header")
        if twice := {r.function for r in records} & {r.function for r in new}:
            raise InputError(
                f"{grid.name}: an earlier sheet has samples of {min(twice)} too; "
                "put them on one sheet, or remove the sheet that is not meant"
            )
        records += new
    return records


def _no_header(
    source: object, found: list[tuple[Grid, Header]], layouts: Sequence[Signature]
) -> InputError:
    if not found:
        name = Path(source).name if isinstance(source, str | Path) else "the DataFrame"
        expected = " or ".join(", ".join(layout.columns) for layout in layouts)
        return InputError(f"{name} has no header row that names the columns {expected}")
    grid, header = max(found, key=lambda pair: len(pair[1].columns))
    layout = max(layouts, key=lambda layout: len(header.columns.keys() & layout.columns))
    missing = [name for name in layout.columns if name not in header.columns]
    return InputError(
        f"{grid.name}, row {header.row.label}: no column {', '.join(missing)}; {layout.name} "
        f"needs {', '.join(layout.columns)}, and the row has {', '.join(header.titles)[:200]}"
    )


def _records(sheet: Sheet, layouts: Sequence[Signature]) -> Iterator[Record]:
    alias = _alias(sheet.entries, layouts[0]) if len(layouts) == 1 else None
    for entry in sheet.entries:
        function = entry.text("function")
        if not function or any("function" in layout.columns for layout in layouts):
            fed = _fed_by_cells(entry, layouts)
        elif alias is not None:
            fed = list(layouts) if _plain(function) == alias else []
        else:
            fed = _fed_by_name(entry, function, layouts)
        for layout in fed:
            if _status(entry) != "pending" or _has_outputs(entry, layout):
                yield _record(sheet, entry, layout)


def _plain(name: str) -> str:
    """A function's name as a person reads it, so that a stray full stop does not lose a row."""
    return unicodedata.normalize("NFKC", name).casefold().strip(" .,;:")


def _alias(entries: list[Entry], layout: Signature) -> str:
    """What the table calls the only function, since another study may have named it otherwise."""
    named = [entry for entry in entries if entry.filled("function")]
    functions = {_plain(entry.text("function")) for entry in named}
    if _plain(layout.name) in functions or not functions or "function" in layout.columns:
        return _plain(layout.name)
    fitting = {_plain(e.text("function")): e for e in named if _has_outputs(e, layout)}
    candidates = sorted(fitting or functions)
    if len(candidates) > 1:
        raise InputError(
            f"{named[0].where}, column function: any of {', '.join(candidates[:5])} could be "
            f"{layout.name}; write {layout.name} in the rows that are meant"
        )
    return candidates[0]


def _fed_by_name(entry: Entry, function: str, layouts: Sequence[Signature]) -> list[Signature]:
    fed = [layout for layout in layouts if layout.name == function] or [
        layout for layout in layouts if layout.name.casefold() == function.casefold()
    ]
    # A function of another study is passed over, but a misspelt one must not lose its row.
    if len(fed) != 1 and any(_has_outputs(entry, layout) for layout in layouts):
        raise InputError(
            f"{entry.where}, column function: expected one of "
            f"{', '.join(layout.name for layout in layouts)}, found {function!r}"
        )
    return fed


def _fed_by_cells(entry: Entry, layouts: Sequence[Signature]) -> list[Signature]:
    """The functions that the row fills; those it fills in part are included, to be refused."""
    present = [layout for layout in layouts if entry.cells.keys() >= set(layout.columns)]
    located = [layout for layout in present if all(map(entry.filled, layout.inputs))]
    explained = {name for layout in located for name in layout.columns}
    fed = [
        layout
        for layout in present
        if any(
            entry.filled(n) and (layout in located or n not in explained) for n in layout.outputs
        )
    ]
    return fed or located or present


def _record(sheet: Sheet, entry: Entry, layout: Signature) -> Record:
    failed = _status(entry) in _FAILED_STATUSES or any(
        entry.text(name).casefold() == FAILED for name in layout.outputs
    )
    for name in layout.inputs if failed else layout.columns:
        if name not in entry.cells:
            raise InputError(f"{entry.where}: {layout.name} needs a column {name}")
    inputs = tuple(sheet.number(entry, name) for name in layout.inputs)
    for name, value, lower, upper in zip(layout.inputs, inputs, layout.lower, layout.upper):
        margin = _MARGIN * (upper - lower)
        if not lower - margin <= value <= upper + margin:
            raise InputError(
                f"{entry.where}, column {name}: {value:g} is far outside the domain, {lower:g} to "
                f"{upper:g}; check its unit (degrees for radians?), or widen the domain"
            )
    if failed:
        cause = entry.text("cause") or "marked as failed"
        if cause.startswith("'") and cause[1:].startswith(FORMULA_STARTS):  # from write_csv
            cause = cause[1:]
        return Record(layout.name, inputs, None, entry.where, cause)
    advice = f"; if the evaluation failed, write {FAILED} there, or else remove the row"
    outputs = tuple(sheet.number(entry, name, advice) for name in layout.outputs)
    given = [n for n in possible_derivatives(layout) if looks_numeric(entry.cells.get(n, ""))]
    derivatives = {name: sheet.number(entry, name) for name in given}
    return Record(layout.name, inputs, outputs, entry.where, derivatives=derivatives)


def _status(entry: Entry) -> str:
    return entry.text("status").casefold()


def _has_outputs(entry: Entry, layout: Signature) -> bool:
    return any(map(entry.filled, layout.outputs))


def _distinct(records: Iterable[Record], layouts: Sequence[Signature]) -> list[Record]:
    """Drop repeats, and failures at a point that also succeeded. Refuse contradictions."""
    by_name = {layout.name: layout for layout in layouts}
    kept: dict[Record, None] = {}  # an ordered set
    at_point: dict[tuple[str, tuple[float, ...]], list[Record]] = {}
    counts = dict.fromkeys(by_name, 0)
    for record in records:
        earlier = at_point.setdefault((record.function, record.inputs), [])
        if earlier and earlier[0].outputs is None and record.outputs is not None:
            del kept[earlier.pop()]
            counts[record.function] -= 1
        if any(_repeats(record, other, by_name[record.function]) for other in earlier):
            continue
        earlier.append(record)
        kept[record] = None
        counts[record.function] += 1
        if counts[record.function] > MAX_SAMPLES:
            raise InputError(
                f"{record.where}: {record.function} is beyond the limit of {MAX_SAMPLES} samples; "
                "keep those nearest the expected trajectory"
            )
    return list(kept)


def _repeats(record: Record, earlier: Record, layout: Signature) -> bool:
    """Whether a record adds nothing to an earlier one at the same point."""
    if record.outputs is None or earlier.outputs is None:
        return True
    if layout.noisy:
        return record.outputs == earlier.outputs
    for name, new, old in zip(layout.outputs, record.outputs, earlier.outputs):
        if not math.isclose(new, old, rel_tol=1e-12):  # a spreadsheet keeps 15 digits
            raise InputError(
                f"{record.where}, column {name}: {new!r} contradicts {old!r} at the same inputs in "
                f"{earlier.where}; remove one of the rows, or declare that the function is noisy"
            )
    return True
