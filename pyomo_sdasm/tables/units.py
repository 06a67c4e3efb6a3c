"""From the units that a table or a program states to those of the model."""

import functools
import math
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from pyomo_sdasm.errors import InputError

# Spellings that pint does not know, or would misread, such as C for coulombs.
_SPELLINGS = (
    (r"^in (?=[a-z]{3})", ""),
    (r"(?i)^grad$", "unknown"),  # a degree in German
    (r"^(?:deg\.?\s*|[°º]\s*)?([CF])$", r"deg\1"),
    (r"\b([kM]?N)m\b", r"\1*m"),
    (r"(?<=[a-zA-Z])(-?\d)\b", r"**\1"),
    (r"^(?:per |/)", "1/"),
    ("º", "°"),
)
_NO_UNIT = re.compile(r"[-–—−_=.\s]*|1")
_ARITHMETIC = re.compile(r"\d\d|[\d)]\s*(?:\*\*|\^)")  # pint would work out 9**9**9


class Conversion(NamedTuple):
    scale: float = 1.0
    offset: float = 0.0

    def __call__(self, value: float) -> float:
        return self.scale * value + self.offset


def is_blank(unit: str) -> bool:
    """Whether it marks a pure number, as `-` and `1` do."""
    return bool(_NO_UNIT.fullmatch(unit))


def is_unit(text: str) -> bool:
    return is_blank(text) or _parsed(text) is not None


def is_convertible(stated: str, wanted: str) -> bool:
    return _conversion(stated, wanted) is not None


def is_same_unit(one: str, other: str) -> bool:
    return one == other or _conversion(one, other) == Conversion()


def conversions(
    stated: Mapping[str, str], model: Mapping[str, str], derivatives: Mapping[str, tuple[str, str]]
) -> tuple[dict[str, Conversion], list[str]]:
    """By name, with notes for the user. `derivatives` has the output and the input of each.

    A derivative that states no unit is in the units of its output and its input.
    """
    found: dict[str, Conversion] = {}
    notes = []
    for name, unit in stated.items():
        wanted = model.get(name, "")
        if name in derivatives:
            above, below = (model.get(part) or "1" for part in derivatives[name])
            wanted = "" if above == below == "1" else f"{_grouped(above)}/{_grouped(below)}"
        if is_blank(unit):
            continue
        if unit == wanted:
            found[name] = Conversion()
        elif is_blank(wanted):
            notes.append(f"{name} is in {unit!r} and was not converted: the model states no unit")
        elif not (is_unit(unit) and is_unit(wanted)):
            notes.append(f"{name} was not converted from {unit!r} to {wanted!r}: one is unknown")
        elif (conversion := _conversion(unit, wanted)) is None:
            raise InputError(
                f"{name} is in {unit!r}, which cannot be converted to the model's {wanted!r};"
                " correct one of the two units"
            )
        else:
            found[name] = conversion
            if conversion != Conversion():
                notes.append(f"{name} was converted from {unit} to the model's {wanted}")
    for name, parts in derivatives.items():
        top, bottom = (found.get(part, Conversion()).scale for part in parts)
        if name in stated and name not in found and top != bottom:
            found[name] = Conversion(top / bottom)
            notes.append(f"{name} was converted along with {' and '.join(parts)}")
    return found, notes


def _grouped(unit: str) -> str:
    return unit if unit.isalnum() else f"({unit})"


def _conversion(stated: str, wanted: str) -> Conversion | None:
    import pint

    source, target = _parsed(stated), _parsed(wanted)
    if source is None or target is None:
        return None
    registry = _registry()
    try:
        offset, one, two = (registry.convert(value, source, target) for value in (0.0, 1.0, 2.0))
    except pint.PintError:
        return None
    if not math.isclose(two - one, one - offset):  # decibels
        return None
    if math.isclose(one, 1, rel_tol=1e-12) and not offset:
        return Conversion()
    # To pint a radian is 1, so it would make 1 rpm 0.105 Hz.
    alike = registry.get_root_units(source)[1] == registry.get_root_units(target)[1]
    return Conversion(one - offset, offset) if alike else None


@functools.lru_cache(maxsize=1000)
def _parsed(text: str) -> Any:
    if not text or len(text) > 40 or _ARITHMETIC.search(text):
        return None
    for pattern, replacement in _SPELLINGS:
        text = re.sub(pattern, replacement, text)
    registry = _registry()
    for spelling in (text, text.lower()) if len(text) > 2 else (text,):
        try:
            return registry.parse_units(spelling)
        except Exception:  # its parser raises whatever it meets, even AssertionError
            continue
    return None


@functools.cache
def _registry() -> Any:
    import pint  # here, since this takes most of a second

    return pint.UnitRegistry()
