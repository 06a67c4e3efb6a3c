"""Importing a table: each row repeats or replaces a sample, answers a request, or is new."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import InputError
from pyomo_sdasm.modeling.signature import CHEAP, FIDELITY, TRUE, Signature
from pyomo_sdasm.runs.ledger import Ledger, Sample
from pyomo_sdasm.tables.number_formats import rounding
from pyomo_sdasm.tables.records import MAX_SAMPLES, Record, read_table
from pyomo_sdasm.tables.sources import Table

# How far a row may lie from the point that it matches, in widths of the domain. A gap up to the
# first number is always accepted, and up to the second if rounding to the row's digits explains it.
_ANSWER = (0.02, 0.1)
_COLLISION = (1e-6, 0.02)
_REPEAT = (1e-6, 1e-3)
_SAME_OUTPUT = (1e-5, 1e-3)  # likewise, but relative to the value
_NO_CORRECTION = (1e-14, 1e-3)  # a row that may replace a sample does so by any digit that it shows

_REPLACE = "sdasm tell DIR FILE --replace, or sd.tell(..., replace=True)"


@dataclass
class RowCounts:
    """How many rows of a table were of each kind."""

    answers: int = 0
    unrequested: int = 0
    repeats: int = 0
    replacements: int = 0


@dataclass(frozen=True, eq=False)
class _Row:
    """A record, with how far rounding may have moved each of its numbers."""

    record: Record
    function: Signature
    rounding: dict[str, float] = field(default_factory=dict)

    @property
    def input_rounding(self) -> list[float]:
        return [self.rounding[name] for name in self.function.inputs]

    @property
    def values(self) -> dict[str, float]:
        return dict(zip(self.function.outputs, self.record.outputs or ())) | self.record.derivatives

    def gaps(self, points: Array, limits: tuple[float, float]) -> Array:
        """The distance to each point in widths of the domain; infinite beyond the limits."""
        width = self.function.domain.width
        gaps = np.abs(points - self.record.inputs) / width
        within = gaps <= np.clip(self.input_rounding / width, *limits)
        return np.where(within.all(axis=1), gaps.max(axis=1), np.inf)

    def differences(
        self, values: dict[str, float], limits: tuple[float, float] = _SAME_OUTPUT
    ) -> list[str]:
        """The outputs and declared derivatives that are more than a rounding away from these."""
        own, declared = self.values, (*self.function.outputs, *self.function.derivatives)

        def differs(name: str) -> bool:
            least, most = np.multiply(limits, abs(values[name]))
            return abs(own[name] - values[name]) > np.clip(self.rounding[name], least, most)

        return [name for name in declared if name in own and name in values and differs(name)]

    def repeats(self, values: dict[str, float], limits: tuple[float, float] = _SAME_OUTPUT) -> bool:
        """Whether it agrees with a sample's values, which are empty for a failure."""
        if not (values and self.values):
            return values == self.values
        return values.keys() >= set(self.function.outputs) and not self.differences(values, limits)


def import_table(ledger: Ledger, table: Any, answering: bool, replace: bool = False) -> RowCounts:
    """Add a table's rows. Only if `answering` can they settle pending requests.

    With `replace`, a row at a finished sample's inputs corrects it, or withdraws it as failed.
    """
    table = table if isinstance(table, Table) else Table(table)
    (records, notes), counts = read_table(table, ledger.signatures, ledger.units), RowCounts()
    if replace:  # drop the notes on an earlier version of the file
        earlier = (f"{table.title}:", f"{table.title},")
        ledger.notes = [note for note in ledger.notes if not note.startswith(earlier)]
    ledger.note(*notes)
    for record in records if answering else ():
        cheaper = ledger.signature(record.function).cheaper
        if not record.fidelity and ledger.select("pending", function=cheaper):
            raise InputError(
                f"{record.where}: a point of the cheap code is outstanding, so each row must say"
                f" which code it is from. Keep the column {FIDELITY} of ask, with {TRUE} or"
                f" {CHEAP}."
            )
    for function in ledger.codes:
        rows = _rows([r for r in records if r.code == (function.name, function.fidelity)], function)
        if replace:
            corrected = _replace(ledger, function, rows)
            rows = [row for row in rows if row not in corrected]
            counts.replacements += len(corrected)
        known = ledger.select("ok", "failed", function=function)
        points = ledger.points(function, "ok", "failed")
        repeats = [row for row in rows if _is_repeat(ledger, row, known, points)]
        new = [row for row in rows if row not in repeats]

        pending = ledger.select("pending", function=function) if answering else []
        answered = _pairs(new, pending, _ANSWER)
        for row in new:
            record = row.record
            if replace and row not in answered:
                _note_no_match(ledger, record)
            sample = answered.get(row) or ledger.request(function, record.inputs, "imported")
            sample.inputs, sample.rounding = list(record.inputs), row.input_rounding
            ledger.settle(sample, record.outputs, record.cause)
            sample.derivatives = record.derivatives

        # A retry that failed again, or a request that was rounded onto an earlier sample. Left
        # pending, it would be handed out and evaluated for ever.
        collided = _pairs(repeats, [s for s in pending if s.status == "pending"], _COLLISION)
        for row, sample in collided.items():
            rounded = "its inputs were rounded to those of an earlier sample; keep more digits"
            ledger.settle(sample, None, row.record.cause or rounded)

        if len(ledger.select("ok", function=function)) > MAX_SAMPLES:
            raise InputError(
                f"That would give '{function.name}' more than {MAX_SAMPLES} samples, the limit."
                " Keep the rows nearest the expected trajectory."
            )
        counts.answers += len(answered) + len(collided)
        counts.unrequested += len(new) - len(answered)
        counts.repeats += len(repeats) - len(collided)
    return counts


def _rows(records: Sequence[Record], function: Signature) -> list[_Row]:
    rows = [_Row(record, function) for record in records]
    for name in (*function.columns, *function.possible_derivatives):
        if having := [row for row in rows if name in row.record.written]:
            numbers, scales = np.transpose([row.record.written[name] for row in having])
            for row, size in zip(having, (rounding(numbers) * scales).tolist()):
                row.rounding[name] = size
    return rows


def _pairs(
    rows: Sequence[_Row], samples: Sequence[Sample], limits: tuple[float, float]
) -> dict[_Row, Sample]:
    """Match rows to samples by their inputs, one to one, the closest pair first."""
    points = np.array([sample.inputs for sample in samples])
    gaps, pairs = np.array([row.gaps(points, limits) for row in rows if samples]), {}
    while np.isfinite(gaps.min(initial=np.inf)):
        row, sample = divmod(int(gaps.argmin()), len(samples))
        pairs[rows[row]] = samples[sample]
        gaps[row, :] = gaps[:, sample] = np.inf
    return pairs


def _near(row: _Row, samples: Sequence[Sample], points: Array) -> list[tuple[float, Sample]]:
    gaps = row.gaps(points, _REPEAT)
    return [(gaps[k], samples[k]) for k in np.flatnonzero(np.isfinite(gaps)).tolist()]


def _replace(ledger: Ledger, function: Signature, rows: Sequence[_Row]) -> list[_Row]:
    """Correct each good sample that a row contradicts. Returns those rows."""
    good, points = ledger.select("ok", function=function), ledger.points(function, "ok")
    near = {row: [sample for _, sample in _near(row, good, points)] for row in rows}

    def is_same(row: _Row, sample: Sample) -> bool:
        return row.repeats(ledger.values_of(sample), _NO_CORRECTION)

    same = {row: [sample for sample in near[row] if is_same(row, sample)] for row in rows}
    confirmed = {sample.number for samples in same.values() for sample in samples}
    changed = [row for row in rows if not same[row]]
    for row in changed:
        if len({s.number for s in near[row] if s.inputs == near[row][0].inputs} - confirmed) > 1:
            raise InputError(
                f"{row.record.where}: the run has several samples at these inputs. List them all,"
                " with the one changed that is to be replaced."
            )
    # A withdrawn sample can be restored. A row that is nearer to a request answers that instead.
    withdrawn = [s for s in ledger.select("failed", function=function) if s.replaced]
    others = [s for s in good if s.number not in confirmed] + withdrawn
    pairs = _pairs(changed, others + ledger.select("pending", function=function), _REPEAT)
    corrected = [r for r, s in pairs.items() if s in others and not is_same(r, s)]
    for row in corrected:
        record, sample = row.record, pairs[row]
        ledger.correct(sample, record.outputs, record.cause, record.where)
        sample.derivatives = record.derivatives
        sample.rounding = sample.rounding or [0.0] * len(function.inputs)  # its inputs stay
    return corrected


def _note_no_match(ledger: Ledger, record: Record) -> None:
    problem = f"{record.where}: the run has no sample at these inputs"
    if record.outputs is None:
        raise InputError(f"{problem} to withdraw. Copy them from its samples.csv.")
    ledger.note(f"{problem} to replace, so the row was added.")


def _is_repeat(ledger: Ledger, row: _Row, known: Sequence[Sample], points: Array) -> bool:
    """Whether the run has this row already, perhaps with more digits. Refuses a contradiction."""
    record, near = row.record, _near(row, known, points)
    for _, sample in near:
        if row.repeats(ledger.values_of(sample)):
            sample.derivatives = record.derivatives | sample.derivatives  # they may come later
            return True
    if any(row.repeats(old["values"]) for _, sample in near for old in sample.replaced):
        ledger.note(f"{record.where}: skipped, since these values were replaced earlier.")
        return True
    if record.outputs is None and near:
        ledger.note(
            f"{record.where}: skipped, since the run has a good sample at these inputs; to"
            f" withdraw that, use {_REPLACE}."
        )
        return True
    for gap, sample in near:
        if sample.status == "ok" and gap < 1e-12 and not row.function.noisy:
            values = ledger.values_of(sample)
            name = row.differences(values)[0]
            raise InputError(
                f"{record.where}, column {name}: {row.values[name]!r} contradicts the"
                f" {values[name]!r} that the run has at the same inputs. If the row is right, use"
                f" {_REPLACE}. Otherwise remove it, or declare the function's noise= and resume."
            )
    return False
