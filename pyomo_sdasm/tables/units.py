"""From the units that a table or a program states to those of the model.

Text in a title, or after a number, is converted, or known to be harmless, or refused.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from itertools import groupby, product
from typing import NamedTuple

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.tables.unit_spellings import Meaning, meanings, normalized, registry, split_factor

POWER_OF_TEN = r"(?:1(?:\.0*)?[eE][-+]?\d+|10\s*(?:\^|\*\*|[⁻¹²³⁴-⁹])\S*|100+\b|0?\.0*1\b)"

_PURE_NUMBER = re.compile(r"[-–—−_=.\s]*|1|(?:unit|dimension)less|non-?dim\w*|none", re.IGNORECASE)
_ROLE = re.compile(r"(?:in|out)put|(?:in)?dependent", re.IGNORECASE)
_ADJECTIVE = re.compile(
    r"(?:(?:in|out)put|(?:in)?dependent|total|net|gross|mean|averaged?|avg|m(?:ax|in)(?:imum)?|peak"
    r"|final|last|nominal|converged|ok|done|steady|approx\w*|abs(?:olute)?|static|wall|inlet|outlet"
    r"|pressure|viscous|measured|computed|calculated|estimated?|corrected|cfd)\b ?",
    re.IGNORECASE,
)
_CIRCUMSTANCE = re.compile(
    rf"(?:[\d.e+-]+ )?(?:iter\w*|steps?)\b|in (?:(?!{POWER_OF_TEN})\d|the)"
    r"|(?:res(?:idual)?|tol(?:erance)?|run|case|after|at|for|from|of|on|with|and|was|is)\b",
    re.IGNORECASE,
)
_ALSO_UNITS = ("min", "at")
_PROSE = re.compile(r" (?:at|as|a|in(?= .))\b.*")  # words that pint would take for units
# Does `CD x 1e4` hold the product, or ask for it? Both are common.
_UNCLEAR = re.compile(
    rf"(?:(?<![a-z])x|(?<!\*)[×*·/])\s*(?:{POWER_OF_TEN}|10\b)|{POWER_OF_TEN}\s*[x×*·]"
    r"|^(?:drag )?(?:counts?|cts)$|\bgau?ge\b|^e ?[-+]?\d|^(?:100+|0?\.0*1)$",
    re.IGNORECASE,
)
_ABSURD = 1.001e9  # nobody measures in a unit this many times larger or smaller than the values


class Conversion(NamedTuple):
    scale: float = 1.0
    offset: float = 0.0

    def __call__(self, value: float) -> float:
        return self.scale * value + self.offset


class Unsure(str):
    """A text that may or may not be the unit of a value, as `min` in `t_min`."""


def is_blank(unit: str) -> bool:
    """Whether it marks a pure number, as `-` and `1` do."""
    return bool(_PURE_NUMBER.fullmatch(unit))


def is_unit(text: str) -> bool:
    """Whether it says nothing but a unit, as `ft` and `ft, input` do."""
    return all(is_blank(p) or _ROLE.fullmatch(p) or _is_literal(p) for p in _phrases(text))


def is_convertible(stated: str, wanted: str) -> bool:
    return bool(_candidates(stated, wanted))


def is_same_unit(one: str, other: str) -> bool:
    return one == other or set(_candidates(one, other)) == {Conversion()}


def has_unclear_factor(text: str) -> bool:
    return bool(_UNCLEAR.search(normalized(text)))


@dataclass(frozen=True)
class Converter:
    """To the units of one function. Each mapping is by name."""

    model: Mapping[str, str]
    derivatives: Mapping[str, tuple[str, str]]  # the output and the input of each
    given: Mapping[str, str]  # by the user, in place of what is stated
    option: str  # how the user gives one, with {name} and {unit}
    sizes: Mapping[str, float] = field(default_factory=dict)  # of the values, where known

    def conversions(self, stated: Mapping[str, str]) -> tuple[dict[str, Conversion], list[str]]:
        """For the names whose unit is known, with notes for the user.

        A derivative that states no unit is in the units of its output and its input.
        """
        found, notes = {}, []
        for name, text in stated.items():
            conversion, note = self._conversion(name, text)
            notes += [f"{name} {note}"] if note else []
            if conversion:
                is_difference = name in self.derivatives
                found[name] = Conversion(conversion.scale) if is_difference else conversion
        for name, parts in self.derivatives.items():
            top, bottom = (found.get(part, Conversion()).scale for part in parts)
            if name in stated and name not in found and top != bottom:
                found[name] = Conversion(top / bottom)
                notes.append(f"{name} was converted along with {' and '.join(parts)}")
        return found, notes

    def question(self, name: str, problem: str) -> InputError:
        option = self.option.format(name=name, unit="UNIT")
        return InputError(
            f"{name} {problem}; give its unit with {option}, such as kN or 1e-4, or - for the"
            " model's own"
        )

    def _wanted(self, name: str) -> str:
        if name not in self.derivatives:
            return self.model.get(name, "")
        units = (self.model.get(part, "") for part in self.derivatives[name])
        above, below = ("1" if is_blank(u) else u if u.isalnum() else f"({u})" for u in units)
        return "" if above == below == "1" else f"{above}/{below}"

    def _conversion(self, name: str, text: str) -> tuple[Conversion | None, str]:
        wanted = self._wanted(name)
        if name in self.given:
            unit = self.given[name]
            return (Conversion(), "") if is_blank(unit) else self._from(name, unit, wanted)
        if isinstance(text, Unsure):
            found = {c for unit in _phrases(text) for c in _candidates(unit, wanted, literal=True)}
            if found - {Conversion()}:
                raise self.question(name, f"may be in {str(text)!r}, and the model has {wanted!r}")
            return None, ""
        if is_blank(text):
            in_percent = text and wanted and name not in self.derivatives and _is_ratio(wanted)
            return self._from(name, "dimensionless", wanted) if in_percent else (None, "")
        unit = wanted if text == wanted else self._unit_in(name, text, wanted)
        return self._from(name, unit, wanted) if unit else (None, "")

    def _unit_in(self, name: str, text: str, wanted: str) -> str:
        """The unit among the remarks, or "" if the text has none that matters."""
        phrases = [phrase for phrase in _phrases(text) if not is_blank(phrase)]
        units = {phrase: unit for phrase in phrases if (unit := _unit_of(phrase))}
        is_stated = not is_blank(wanted) and meanings(wanted)
        fitting = {unit for unit in units.values() if is_stated and _candidates(unit, wanted)}
        factors = {unit for unit in units.values() if split_factor(unit)[0] != 1}
        is_apart = factors and len(units) > 1 and not fitting
        if any(map(_UNCLEAR.search, phrases)) or len(factors | fitting) > 1 or is_apart:
            raise self.question(name, f"is marked {text!r}, which can be read in several ways")
        if fitting or factors:
            return (fitting or factors).pop()
        if others := [unit for unit in units.values() if unit not in _ALSO_UNITS]:
            return others[0] if is_stated or _is_literal(others[0]) else ""
        if is_stated and not all(_ADJECTIVE.match(p) or _CIRCUMSTANCE.match(p) for p in phrases):
            raise self.question(name, f"is marked {text!r}, which is not known as a unit")
        return ""

    def _from(self, name: str, unit: str, wanted: str) -> tuple[Conversion | None, str]:
        if unit == wanted:
            return Conversion(), ""
        factor, rest = split_factor(normalized(unit))
        if factor and not rest:
            return Conversion(factor), f"was multiplied by {factor:g}"
        if is_blank(wanted) and wanted and _is_ratio(unit):
            wanted = "dimensionless"
        elif is_blank(wanted) or not meanings(wanted):
            lack = "states no unit" if is_blank(wanted) else f"has the unknown unit {wanted!r}"
            if factor != 1 or name in self.given:
                raise self.question(name, f"is in {unit!r}, but the model {lack}")
            return None, f"is in {unit!r} and was not converted: the model {lack}"
        found = _candidates(unit, wanted)
        size = self.sizes.get(name) or 1.0
        found = {c: m for c, m in found.items() if 1 / _ABSURD < c.scale / size < _ABSURD} or found
        if len(found) != 1:
            problem = f"cannot be converted to the model's {wanted!r}"
            problem = f"may mean {' or '.join(map(str, found.values()))}" if found else problem
            raise self.question(name, f"is in {unit!r}, which {problem}")
        ((conversion, meaning),) = found.items()
        if conversion == Conversion():
            return conversion, ""
        said = f"{unit} ({meaning})" if meanings(unit)[0] != meaning else unit
        return conversion, f"was converted from {said} to the model's {wanted}"


def _phrases(text: str) -> list[str]:
    return [phrase.strip() for phrase in re.split(r"[,;]", normalized(text))]


def _unit_of(phrase: str) -> str:
    """The longest run of words that can be a unit: `deg C` in `mean deg C outside`."""
    words = _PROSE.sub("", phrase).split()[:8]
    while words[1:] and _ADJECTIVE.fullmatch(words[0]):
        del words[0]
    if _CIRCUMSTANCE.match(text := " ".join(words)) or _ADJECTIVE.fullmatch(text):
        return text if text in _ALSO_UNITS else ""
    for count in range(len(words), 0, -1):
        text, last = " ".join(words[:count]), words[count - 1]
        is_spelt = text.isupper() or _is_literal(last)
        is_part = text != phrase and (text == "in" or not split_factor(text)[1])
        is_count = re.match(rf"(?:in )?(?!1/|{POWER_OF_TEN})\d", text)
        if not (is_part or is_count) and meanings(text) and (count == 1 or is_spelt):
            return text
    return ""


def _is_literal(text: str) -> bool:
    spellings = (text, text.lower()) if len(text) > 2 else (text,)
    return bool(text) and any(m.liberties == 0 for each in spellings for m in meanings(each))


def _is_ratio(unit: str) -> bool:
    """Whether it is a multiple of a pure number, as percent is."""
    roots = (registry().get_root_units(m.unit)[1] for m in meanings(unit) if not m.liberties)
    return any(str(root) == "dimensionless" for root in roots)


def _candidates(stated: str, wanted: str, literal: bool = False) -> dict[Conversion, Meaning]:
    """The conversions of the most literal readings that measure what is wanted."""
    if not (stated and wanted):
        return {}
    targets = [m for m in meanings(wanted) if m.liberties <= meanings(wanted)[0].liberties + 1]
    pairs = sorted(product(meanings(stated), targets), key=_liberties)
    for liberties, group in groupby(pairs, _liberties):
        if literal and liberties:
            break
        found = [each for pair in group for each in _conversion(*pair)]
        # To pint a radian is 1, so it would make 1 rpm 0.105 per second.
        best = [f for f in found if f[2]] or [f for f in found if f[0] == Conversion()]
        if distinct := {f"{c.scale:.9e} {c.offset:.9e}": (c, meaning) for c, meaning, _ in best}:
            return dict(distinct.values())
    return {}


def _liberties(pair: tuple[Meaning, Meaning]) -> int:
    return pair[0].liberties + pair[1].liberties


def _conversion(source: Meaning, target: Meaning) -> Iterator[tuple[Conversion, Meaning, bool]]:
    """If there is one. With it comes whether both count angles, or neither."""
    import pint

    units = registry()
    try:
        offset, far, near = (
            units.convert(value * source.factor, source.unit, target.unit) / target.factor
            for value in (0.0, 2.0**20, 1.0)
        )
    except (pint.PintError, ArithmeticError):
        return
    scale = (far - offset) / 2**20
    scale = 1.0 if math.isclose(scale, 1, rel_tol=1e-12) else scale
    if math.isclose(near, scale + offset):  # unlike decibels
        is_alike = units.get_root_units(source.unit)[1] == units.get_root_units(target.unit)[1]
        yield Conversion(scale, offset), source, is_alike
