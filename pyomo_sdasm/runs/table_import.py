"""Rows of a table into the ledger: each repeats a sample, answers a request, or is a gift."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import InputError
from pyomo_sdasm.modeling.function import Signature
from pyomo_sdasm.runs.ledger import Ledger, Sample
from pyomo_sdasm.tables.records import MAX_SAMPLES, Record, read_records

# How far a row may lie from a point that it stands for, in widths of the domain. The first number
# always holds. Up to the second, the gap must be one that rounding to the row's digits explains.
_ANSWER = (0.02, 0.1)
_COLLISION = (1e-6, 0.02)
_REPEAT = (1e-6, 1e-3)
_SAME_OUTPUT = (1e-5, 1e-3)  # likewise, but relative to the value


@dataclass
class Intake:
    """How many rows of a table were of each kind."""

    answers: int = 0
    gifts: int = 0
    repeats: int = 0


@dataclass(frozen=True, eq=False)
class _Row:
    """A record, with how far rounding may have moved each of its numbers."""

    record: Record
    width: Array
    input_rounding: Array
    output_rounding: Array

    def gaps(self, points: Array, limits: tuple[float, float]) -> Array:
        """The distance to each point in widths of the domain; infinite beyond the limits."""
        gaps = np.abs(points - self.record.inputs) / self.width
        within = gaps <= np.clip(self.input_rounding / self.width, *limits)
        return np.where(within.all(axis=1), gaps.max(axis=1), np.inf)

    def differs_from(self, outputs: Sequence[float]) -> Array:
        """For each output, whether it is more than a rounding away."""
        least, most = np.multiply.outer(_SAME_OUTPUT, np.abs(outputs))
        gaps = np.abs(np.array(self.record.outputs) - outputs)
        return gaps > np.clip(self.output_rounding, least, most)


def take_in(ledger: Ledger, table: Any, answering: bool) -> Intake:
    """Add a file's or a DataFrame's rows. Only if `answering` can they settle pending requests."""
    records, intake = read_records(table, ledger.signatures), Intake()
    for function in ledger.signatures:
        rows = _rows([record for record in records if record.function == function.name], function)
        known = ledger.select("ok", "failed", function=function)
        points = ledger.points(function, "ok", "failed")
        repeats = [row for row in rows if _is_repeat(row, known, points, function)]
        new = [row for row in rows if row not in repeats]

        answered = _pairs(new, ledger, function, _ANSWER) if answering else {}
        for row in new:
            record = row.record
            sample = answered.get(row) or ledger.request(function, record.inputs, "imported")
            sample.inputs = list(record.inputs)
            ledger.settle(sample, record.outputs, record.cause)
            sample.derivatives = record.derivatives

        # A retry that failed again, or a request that was rounded onto an earlier sample. Left
        # pending, it would be handed out and evaluated for ever.
        collided = _pairs(repeats, ledger, function, _COLLISION) if answering else {}
        for row, sample in collided.items():
            rounded = "its inputs were rounded to those of an earlier sample; keep more digits"
            ledger.settle(sample, None, row.record.cause or rounded)

        if len(ledger.select("ok", function=function)) > MAX_SAMPLES:
            raise InputError(
                f"That would give '{function.name}' more than {MAX_SAMPLES} samples, the limit."
                " Keep the rows nearest the expected trajectory."
            )
        intake.answers += len(answered) + len(collided)
        intake.gifts += len(new) - len(answered)
        intake.repeats += len(repeats) - len(collided)
    return intake


def _rows(records: Sequence[Record], function: Signature) -> list[_Row]:
    blank, width = [0.0] * len(function.outputs), function.domain.width
    inputs = [_rounding(column) for column in zip(*(r.inputs for r in records))]
    outputs = [_rounding(column) for column in zip(*(r.outputs or blank for r in records))]
    return [
        _Row(record, width, *roundings)
        for record, *roundings in zip(records, np.transpose(inputs), np.transpose(outputs))
    ]


def _rounding(column: Sequence[float]) -> Array:
    """Half a unit in each number's last place, for a fixed count of decimals or of digits.

    Trailing zeros are lost in reading, so the longest number of the column stands for all.
    """
    numbers = [Decimal(repr(float(value))).normalize() for value in column]
    digits = max(len(number.as_tuple().digits) for number in numbers)
    last = min((int(number.as_tuple().exponent) for number in numbers if number), default=0)
    places = [max(last, number.adjusted() + 1 - digits) if number else last for number in numbers]
    return 0.501 * 10.0 ** np.array(places)


def _pairs(
    rows: Sequence[_Row], ledger: Ledger, function: Signature, limits: tuple[float, float]
) -> dict[_Row, Sample]:
    """Rows with the pending requests that they stand for, the closest pair first."""
    pending = ledger.select("pending", function=function)
    points = ledger.points(function, "pending")
    gaps, pairs = np.array([row.gaps(points, limits) for row in rows]), {}
    while np.isfinite(gaps.min(initial=np.inf)):
        row, request = divmod(int(gaps.argmin()), len(pending))
        pairs[rows[row]] = pending[request]
        gaps[row, :] = gaps[:, request] = np.inf
    return pairs


def _is_repeat(row: _Row, known: Sequence[Sample], points: Array, function: Signature) -> bool:
    """Whether the run has this row already, perhaps with more digits. Refuses a contradiction."""
    record, gaps = row.record, row.gaps(points, _REPEAT)
    near = np.flatnonzero(np.isfinite(gaps)).tolist()
    if record.outputs is None:
        return bool(near)
    rivals = [(gaps[k], outputs) for k in near if (outputs := known[k].outputs) is not None]
    if any(not row.differs_from(outputs).any() for _, outputs in rivals):
        return True
    for gap, outputs in rivals:
        if gap < 1e-12 and not function.noisy:
            column = int(row.differs_from(outputs).argmax())
            raise InputError(
                f"{record.where}, column {function.outputs[column]}: {record.outputs[column]!r}"
                f" contradicts the {outputs[column]!r} that the run has at the same inputs. Remove"
                " the row, or declare the function's noise=."
            )
    return False
