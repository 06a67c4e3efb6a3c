"""Samples of the component functions, read from a user's table."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from pyomo_sdasm.errors import InputError, quoted
from pyomo_sdasm.modeling.signature import CHEAP, FIDELITY, TRUE, Signature
from pyomo_sdasm.tables.cells import FAILED, FORMULA_STARTS, Grid, looks_numeric
from pyomo_sdasm.tables.functions import evaluations
from pyomo_sdasm.tables.header import Header, Wanted, find_header
from pyomo_sdasm.tables.labels import Entry, check_statuses, label_notes
from pyomo_sdasm.tables.names import check_known
from pyomo_sdasm.tables.numbers import Numbers, converter_for, near_the_domain
from pyomo_sdasm.tables.sheet import BOOKKEEPING, Sheet
from pyomo_sdasm.tables.sources import Table, read_sheets

MAX_SAMPLES = 2000

Units = Mapping[str, Mapping[str, str]]  # the model's, by function and by name


@dataclass(frozen=True)
class Record:
    """One evaluation, in its function's order and units. It failed if `outputs` is `None`."""

    function: str
    inputs: tuple[float, ...]
    outputs: tuple[float, ...] | None
    where: str
    cause: str = ""
    fidelity: str = ""  # TRUE or CHEAP, if its table says
    derivatives: dict[str, float] = field(default_factory=dict, compare=False)
    # By name, each number as the table has it, and the factor that converted it.
    written: dict[str, tuple[float, float]] = field(default_factory=dict, compare=False)

    @property
    def code(self) -> tuple[str, str]:
        return self.function, self.fidelity or TRUE


class Reading(NamedTuple):
    records: list[Record]
    notes: list[str]  # what was chosen, skipped or converted that could change the answer


def read_table(table: Any, signatures: Sequence[Signature], units: Units | None = None) -> Reading:
    """The table's distinct evaluations in order, or an `InputError` that names row and column."""
    table = table if isinstance(table, Table) else Table(table)
    wanted = _wanted(table, signatures)
    sheets = read_sheets(table.source, wanted.titles.values())
    found = [pair for grids in sheets if (pair := find_header(grids, wanted))]
    complete = [(grid, header) for grid, header in found if any(map(header.has, wanted.groups))]
    if not complete:
        raise _no_header(table, found, wanted)

    records: list[Record] = []
    notes: list[str] = []
    by_name = {name: unit for own in (units or {}).values() for name, unit in own.items() if unit}
    for grid, header in complete:
        if table.failure and not header.has(["status"]):
            raise InputError(
                f"{grid.name} has no column status in which to look for a failure; name it with"
                " --name status=TITLE or sd.Table(..., names=...)"
            )
        sheet = Sheet(grid, header, wanted, by_name)
        new = _distinct(_records(sheet, table, signatures, units or {}), signatures)
        if not new and not (sheet.entries and header.has(["status"])):  # all may be pending
            reason = "".join(f"; {note}" for note in sheet.notes[-1:])
            raise InputError(f"{grid.name} has no rows of numbers beneath its header{reason}")
        if twice := {r.function for r in records} & {r.function for r in new}:
            raise InputError(
                f"{grid.name}: an earlier sheet has samples of {min(twice)} too; "
                "put them on one sheet, or remove the sheet that is not meant"
            )
        records += new
        notes += sheet.notes
    return Reading(records, [f"{note}." for note in dict.fromkeys(notes)])


def _wanted(table: Table, signatures: Sequence[Signature]) -> Wanted:
    given, constants = table.names or {}, table.constants or {}
    inputs = [name for f in signatures for name in f.inputs]
    columns = [name for f in signatures for name in f.columns]
    derivatives = [name for f in signatures for name in f.possible_derivatives]
    titles = {name: given.get(name, name) for name in (*columns, *derivatives, *BOOKKEEPING)}
    check_known([*given, *(table.units or ())], titles, InputError)
    for name in constants.keys() - set(inputs):
        raise InputError(f"constants has {name!r}, but the inputs are {quoted(inputs, 30)}")
    groups = [[name for name in f.columns if name not in constants] for f in signatures]
    return Wanted(titles, groups, frozenset(given))


def _no_header(table: Table, found: list[tuple[Grid, Header]], wanted: Wanted) -> InputError:
    grid, header = max(found, key=lambda pair: len(pair[1].columns), default=(None, None))
    columns = header.columns if header else {}
    group = max(wanted.groups, key=lambda group: len(columns.keys() & group))
    missing = [name for name in group if name not in columns]
    titles = ", ".join(wanted.titles[name] for name in missing)
    problem = f"{table.title} has no header row that names the columns {titles}"
    if grid and header:
        has = quoted(header.titles, 20)[:300]
        problem = f"{grid.name}, row {header.row.label}: no column {titles} among {has}"
    return InputError(
        f"{problem}; name a column with --name {missing[0]}=TITLE or sd.Table(..., names=...), or"
        " give an input's value with --constant NAME=X or constants=. Write a two-way table as one"
        " row per evaluation, or put each axis and the matrix under a line with its name"
    )


def _records(
    sheet: Sheet, table: Table, signatures: Sequence[Signature], units: Units
) -> list[Record]:
    records = {}
    for entry in sheet.entries:
        _add_constants(entry, table.constants or {})
    matched = list(evaluations(sheet, signatures))
    failed = {(entry, f) for entry, f in matched if entry.has_failed(f.outputs, table.failure)}
    for function in signatures:
        good = [e for e, f in matched if f is function and (e, f) not in failed]
        sheet.notes += check_statuses(good) if table.failure is None else ()
        sheet.notes += label_notes(good)
    for function in signatures:
        converter = converter_for(table, function, units.get(function.name, {}))
        numbers = Numbers(sheet, function, converter)
        for entry in near_the_domain(numbers, [e for e, f in matched if f is function]):
            record = _record(numbers, entry, (entry, function) in failed)
            record = replace(record, fidelity=_fidelity(sheet, entry, function))
            if record.fidelity != CHEAP or function.cheap_cost:
                records[entry, function] = record
    return [records[pair] for pair in matched if pair in records]


def _fidelity(sheet: Sheet, entry: Entry, function: Signature) -> str:
    text = "" if FIDELITY in function.columns else entry.text(FIDELITY).casefold()
    if text == CHEAP and not function.cheap_cost:
        sheet.notes.append(f"{entry.source}: the rows of the cheap code were skipped")
    if text in ("", TRUE, CHEAP):
        return text
    if function.cheap_cost:
        raise InputError(f"{entry.where}, column {FIDELITY}: write {TRUE} or {CHEAP}, not {text!r}")
    sheet.notes.append(f"{entry.source}: rows of the fidelity {text!r} were read as true samples")
    return ""


def _add_constants(entry: Entry, constants: Mapping[str, float]) -> None:
    for name, value in constants.items():
        if name in entry.cells:
            raise InputError(f"{entry.source} has a column {name}, so give no constant for it")
        entry.cells[name] = float(value)


def _record(numbers: Numbers, entry: Entry, failed: bool) -> Record:
    function, written = numbers.function, {}

    def number(name: str, advice: str = "") -> float:
        value, conversion = numbers.written(entry, name, advice)
        written[name] = value, conversion.scale
        return conversion(value)

    inputs = tuple(map(number, function.inputs))
    if failed:
        cause = entry.text("cause") or "marked as failed"
        if cause.startswith("'") and cause[1:].startswith(FORMULA_STARTS):  # from write_csv
            cause = cause[1:]
        return Record(function.name, inputs, None, entry.where, cause, written=written)
    advice = f"; if the evaluation failed, write {FAILED} there, or else remove the row"
    outputs = tuple(number(name, advice) for name in function.outputs)
    names = function.possible_derivatives
    derivatives = {n: number(n) for n in names if looks_numeric(entry.cells.get(n, ""))}
    return Record(function.name, inputs, outputs, entry.where, "", "", derivatives, written)


def _distinct(records: Iterable[Record], signatures: Sequence[Signature]) -> list[Record]:
    """Drop repeats, and failures at a point that also succeeded. Refuse contradictions."""
    by_name = {f.name: f for f in signatures}
    kept: dict[Record, None] = {}  # an ordered set
    at_point: dict[object, list[Record]] = {}
    counts = dict.fromkeys(by_name, 0)
    for record in records:
        earlier = at_point.setdefault((record.code, record.inputs), [])
        if earlier and earlier[0].outputs is None and record.outputs is not None:
            del kept[earlier.pop()]
            counts[record.function] -= 1
        if twin := next((r for r in earlier if _repeats(record, r, by_name[r.function])), None):
            twin.derivatives.update(record.derivatives | twin.derivatives)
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


def _repeats(record: Record, earlier: Record, function: Signature) -> bool:
    """Whether a record adds nothing to an earlier one at the same point."""
    if record.outputs is None or earlier.outputs is None:
        return True
    if function.noisy:
        return record.outputs == earlier.outputs
    for name, new, old in zip(function.outputs, record.outputs, earlier.outputs):
        if not math.isclose(new, old, rel_tol=1e-12):  # a spreadsheet keeps 15 digits
            raise InputError(
                f"{record.where}, column {name}: {new!r} contradicts {old!r} at the same inputs in "
                f"{earlier.where}; remove one of the rows, or declare that the function is noisy"
            )
    return True
