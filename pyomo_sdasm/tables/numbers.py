"""The cells of one function as numbers in the model's units, and the rows near its domain."""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pyomo_sdasm.arrays import Array, Mask
from pyomo_sdasm.errors import InputError
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.tables.cells import Cell, Percent, UnsavedFormula, looks_numeric
from pyomo_sdasm.tables.labels import Entry
from pyomo_sdasm.tables.number_formats import decimal_marks, parse_number, with_point
from pyomo_sdasm.tables.sheet import BOOKKEEPING, Sheet
from pyomo_sdasm.tables.sources import Table
from pyomo_sdasm.tables.units import Conversion, Converter, is_blank, is_same_unit

_MARGIN = 0.5  # how far outside its domain an input may lie, in widths of the domain
_FEWEST_NEAR = 3  # distinct values; a column in a wrong unit has one or two near zero
_LOST_FACTOR = 100  # values this far below a positive domain are in other units, as Re in millions


def converter_for(table: Table, function: Signature, model: Mapping[str, str]) -> Converter:
    sizes = zip(function.inputs, map(max, map(abs, function.lower), map(abs, function.upper)))
    option = "--unit {name}={unit} or sd.Table(..., units=...)"
    return Converter(model, function.possible_derivatives, table.units or {}, option, dict(sizes))


@dataclass(frozen=True)
class Numbers:
    """The cells of one function, with their conversions to the model's units."""

    sheet: Sheet
    function: Signature
    converter: Converter
    _by_header: dict[int, dict[str, Conversion]] = field(default_factory=dict)

    def conversions(self, entry: Entry) -> dict[str, Conversion]:
        if (key := id(entry.units)) not in self._by_header:  # entries share their header's
            own = (*self.function.columns, *self.function.possible_derivatives)
            stated = {name: unit for name, unit in entry.units.items() if name in own}
            try:
                self._by_header[key], notes = self.converter.conversions(stated)
            except InputError as error:
                raise InputError(f"{entry.source}: {error}") from None
            self.sheet.notes += [f"{entry.source}: {note}" for note in notes]
        return self._by_header[key]

    def written(self, entry: Entry, name: str, advice: str = "") -> tuple[float, Conversion]:
        if name not in entry.cells:
            raise InputError(f"{entry.where}: {self.function.name} needs a column {name}")
        conversion = self.conversions(entry).get(name, Conversion())
        value = self._number(entry.cells[name], f"{entry.where}, column {name}", advice)
        if isinstance(value, Percent):  # it states its own unit, whatever the title says
            unit = self.converter.model.get(name) or entry.units.get(name, "")
            conversion = Conversion(100.0 if re.search("%|percent", unit) else 1.0)
        return float(value), conversion

    def value(self, entry: Entry, name: str) -> float:
        number, conversion = self.written(entry, name)
        return conversion(number)

    def _number(self, cell: Cell, place: str, advice: str) -> float:
        if isinstance(cell, UnsavedFormula):
            raise InputError(
                f"{place}: the formula {cell[:40]} has no saved value; open the workbook in a"
                " spreadsheet program and save it"
            )
        value = cell if isinstance(cell, float) else self._parsed(cell, place)
        if value is None or not math.isfinite(value):
            found = "the cell is empty" if cell == "" else f"found {str(cell)[:40]!r}"
            raise InputError(f"{place}: expected a number, but {found}{advice}")
        return value

    def _parsed(self, cell: str, place: str) -> float | None:
        text = cell.removeprefix("'").removesuffix("%").rstrip()  # ' marks text in a spreadsheet
        if (pointed := with_point(text, self._marks, self.sheet.delimiter)) is None:
            raise InputError(
                f"{place}: {text} may mean {re.sub('[.,]', '', text)} or {text.replace(',', '.')};"
                " save the table with one decimal mark and no thousands separators"
            )
        value = parse_number(pointed)
        return Percent(value / 100) if value is not None and cell.endswith("%") else value

    @cached_property
    def _marks(self) -> set[str]:
        cells = (c for e in self.sheet.entries for n, c in e.cells.items() if n not in BOOKKEEPING)
        return decimal_marks(c for c in cells if isinstance(c, str) and looks_numeric(c))


def near_the_domain(numbers: Numbers, entries: list[Entry]) -> list[Entry]:
    """Without the rows that lie far outside. They are refused if a unit may be the cause."""
    function, far = numbers.function, set[Entry]()
    for name, lower, upper in zip(function.inputs, function.lower, function.upper):
        values = np.array([numbers.value(entry, name) for entry in entries])
        is_near = np.abs(values - (lower + upper) / 2) <= (0.5 + _MARGIN) * (upper - lower)
        is_near &= not 0 < values.max(initial=0) < lower / _LOST_FACTOR
        if is_near.all():
            continue
        outside = [entry for entry, near in zip(entries, is_near) if not near]
        is_settled = name in numbers.conversions(outside[0]) and is_near.any()
        unit = numbers.converter.model.get(name, "")
        if not (is_settled or _is_plausible(values, is_near, (lower, upper), unit)):
            raise InputError(
                f"{outside[0].where}, column {name}: {values[~is_near][0]:g} is far outside the"
                f" domain, {lower:g} to {upper:g}; give the column's unit with --unit {name}=UNIT"
                " or sd.Table(..., units=...), where - is the model's own, or widen the domain"
            )
        reason = f"{name} is far outside the domain, {lower:g} to {upper:g}"
        numbers.sheet.note(outside, f"skipped, since {reason}")
        far.update(outside)
    if entries and len(far) == len(entries):
        raise InputError(f"{entries[0].source} has no row near the domain of {function.name}")
    return [entry for entry in entries if entry not in far]


def _is_plausible(values: Array, is_near: Mask, domain: tuple[float, float], unit: str) -> bool:
    """Whether a column that states no unit is only wider than the domain.

    A length may be in feet, but degrees have no smaller rival, and a pure number has none at all.
    """
    if not is_blank(unit) or len(set(values[is_near])) < _FEWEST_NEAR:
        return is_same_unit(unit, "deg") and bool(is_near.any())
    (lower, upper), radians = domain, np.radians(values)
    inside, as_degrees = (((lower <= v) & (v <= upper)).sum() for v in (values, radians))
    return not (as_degrees > inside and np.ptp(radians) > (upper - lower) / 2)
