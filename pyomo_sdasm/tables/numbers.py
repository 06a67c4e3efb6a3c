"""The cells of one function as numbers in the model's units, and the rows near its domain."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from pyomo_sdasm.arrays import Array, Mask
from pyomo_sdasm.errors import InputError
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.tables.cells import Percent
from pyomo_sdasm.tables.labels import Entry, rows_of
from pyomo_sdasm.tables.sheet import Sheet
from pyomo_sdasm.tables.sources import Table
from pyomo_sdasm.tables.units import Conversion, Converter, is_blank, is_same_unit

_MARGIN = 0.5  # how far outside its domain an input may lie, in widths of the domain
_FEWEST_NEAR = 3  # distinct values; a column in a wrong unit has one or two near zero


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
        value = self.sheet.number(entry, name, advice)
        if isinstance(value, Percent):  # it states its own unit, whatever the title says
            unit = self.converter.model.get(name) or entry.units.get(name, "")
            conversion = Conversion(100.0 if re.search("%|percent", unit) else 1.0)
        return float(value), conversion

    def value(self, entry: Entry, name: str) -> float:
        number, conversion = self.written(entry, name)
        return conversion(number)


def near_the_domain(numbers: Numbers, entries: list[Entry]) -> list[Entry]:
    """Without the rows that lie far outside. They are refused if a unit may be the cause."""
    function, far = numbers.function, set[Entry]()
    for name, lower, upper in zip(function.inputs, function.lower, function.upper):
        values = np.array([numbers.value(entry, name) for entry in entries])
        is_near = np.abs(values - (lower + upper) / 2) <= (0.5 + _MARGIN) * (upper - lower)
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
        numbers.sheet.notes.append(
            f"{rows_of(outside)}: skipped, since {name} is far outside the domain, {lower:g} to"
            f" {upper:g}"
        )
        far.update(outside)
    if entries and len(far) == len(entries):
        raise InputError(f"{entries[0].source} has no row near the domain of {function.name}")
    return [entry for entry in entries if entry not in far]


def _is_plausible(values: Array, is_near: Mask, domain: tuple[float, float], unit: str) -> bool:
    """Whether a column that states no unit is only wider than the domain.

    A length may be in feet, but degrees have no smaller rival, and a pure number has none at all.
    """
    if len(set(values[is_near])) < _FEWEST_NEAR or not (
        is_blank(unit) or is_same_unit(unit, "deg")
    ):
        return False
    (lower, upper), radians = domain, np.radians(values)
    inside, as_degrees = (((lower <= v) & (v <= upper)).sum() for v in (values, radians))
    return not (is_blank(unit) and as_degrees > inside and np.ptp(radians) > (upper - lower) / 2)
