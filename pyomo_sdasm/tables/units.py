"""From the units that a table or a program states to those of the model.

Text in a title, or after a number, is converted, or known to be harmless, or refused.
"""

import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.tables.unit_spellings import Meaning, meanings, normalized, registry, split_factor

POWER_OF_TEN = r"(?:1(?:\.0*)?[eE][-+]?\d+|10\s*(?:\^|\*\*|[⁻¹²³⁴-⁹])\S*|100+\b|0?\.0*1\b)"

_PURE_NUMBER = re.compile(r"[-–—−_=.\s]*|1|(?:unit|dimension)less|non-?dim\w*|none", re.IGNORECASE)
_ROLE = re.compile(r"(?:in|out)put|(?:in)?dependent", re.IGNORECASE)
_ADJECTIVES = re.compile(
    r"^(?:(?:(?:in|out)put|(?:in)?dependent|total|net|gross|mean|averaged?|avg|rms|m(?:ax|in)imum"
    r"|max|peak|final|last|nominal|converged|ok|done|steady|approx\w*|abs(?:olute)?|static|wall"
    r"|(?:in|out)let|pressure|viscous|measured|computed|calculated|estimated?|corrected|cfd"
    r"|sea level|required|(?-i:[xyz]$))(?: |$))+",
    re.IGNORECASE,
)
# When or where the value holds. pint would take some of these words for units.
_CIRCUMSTANCE = re.compile(
    rf"(?:^| )(?:(?:[\d.e+-]+ )?(?:iter\w*|steps?)\b|in (?:(?!{POWER_OF_TEN})\d|the\b)|as? "
    r"|(?:res(?:idual)?|tol(?:erance)?|run|case|after|for|from|on|with|and|was|is|at|^of)\b).*",
    re.IGNORECASE,
)
# Does `CD x 1e4` hold the product, or ask for it? Both are common. Nor are the others units.
_FACTOR = re.compile(
    r"(?<![a-z])x ?\(?(?:1[0e]|0\.)|(?:(?<!\*)[×*·]| /|^/) ?\(?\d|/\d[\d.ed]|^10+ ?[a-z]|^(?-i:k)$"
    rf"|(?<![^\W_])(?<![.-])(?<![±-] )(?:{POWER_OF_TEN}|(?:e ?[-+]?\d+|10-\d|000s?|mio|mill\.?e?"
    r"|(?:hundred|thousand|[mb]illion|count)s?|cts|log\d*|ln|scaled|gau?ge)(?![^\W_]))"
    r"|(?:psi|bar|Pa)\W+g\b",
    re.IGNORECASE,
)
_MENTIONED = re.compile(
    r"(?im)[\[({<](.*?)[\])}>]|\bin ((?:deg )?[^\s,;:]*[^\s,;:.])|\bunits?\W* (.*)|: (\S+)$"
)
_DIFFERENCE = re.compile(r"^[dΔ]_?T|(?i:delta|diff|rise|drop)")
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


def has_factor(text: str) -> bool:
    return bool(_FACTOR.search(normalized(text)))


def mentioned_in(prose: str) -> Unsure:
    """What may be a unit, as in `Forces (kN)`, `Altitude is in ft` or `Units: kN`."""
    return Unsure(", ".join(map("".join, _MENTIONED.findall(prose))))


def joined(*texts: str) -> str:
    """All that several places say of one unit. What is unsure counts if nothing else is said."""
    sure = dict.fromkeys(text for text in texts if text and not isinstance(text, Unsure))
    return ", ".join(sure) or Unsure(", ".join(filter(None, texts)))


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
            for unit in _rivals(text, wanted):
                raise self.question(name, f"may be in {unit!r}, and the model has {wanted!r}")
            return None, ""
        if is_blank(text):
            in_percent = text and wanted and name not in self.derivatives and _is_ratio(wanted)
            return self._from(name, "dimensionless", wanted) if in_percent else (None, "")
        unit = wanted if text == wanted else self._unit_in(name, text, wanted)
        return self._from(name, unit, wanted) if unit else (None, "")

    def _unit_in(self, name: str, text: str, wanted: str) -> str:
        """The unit among the remarks, or "" if the text has none that matters."""
        bare = (_ADJECTIVES.sub("", _CIRCUMSTANCE.sub("", phrase)) for phrase in _phrases(text))
        units = {phrase: _leading_unit(phrase) for phrase in bare if not is_blank(phrase)}
        fitting = {unit for unit in units.values() if _candidates(unit, wanted)}
        if len(units) == 1:
            fitting |= {unit for unit in units.values() if split_factor(unit)[0] != 1}
        rest = [p.removeprefix(unit) if unit in fitting else p for p, unit in units.items()]
        if len(fitting) > 1 or (any(map(has_factor, rest)) and not has_factor(name)):
            raise self.question(name, f"is marked {text!r}, which can be read in several ways")
        if fitting:
            return fitting.pop()
        others = [unit for phrase, unit in units.items() if unit and phrase != "min"]
        if is_blank(wanted) or not meanings(wanted):
            return next(filter(_is_literal, others), "")
        if not others and units.keys() - {"min"}:
            raise self.question(name, f"is marked {text!r}, which is not known as a unit")
        return others[0] if others else ""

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
        found = {c: m for c, m in found.items() if _is_sensible(c, self.sizes.get(name))} or found
        if len(found) != 1:
            problem = f"cannot be converted to the model's {wanted!r}"
            problem = f"may mean {' or '.join(map(str, found.values()))}" if found else problem
            raise self.question(name, f"is in {unit!r}, which {problem}")
        ((conversion, meaning),) = found.items()
        is_settled = name in self.given or name in self.derivatives
        if conversion.offset and _DIFFERENCE.search(name) and not is_settled:
            raise self.question(name, f"is in {unit!r}, and may be a difference, as in delta_degC")
        if conversion == Conversion():
            return conversion, ""
        said = f"{unit} ({meaning})" if meanings(unit)[0] != meaning else unit
        return conversion, f"was converted from {said} to the model's {wanted}"


def _phrases(text: str) -> list[str]:
    return [phrase.strip() for phrase in re.split(r"[,;]", normalized(text))]


def _rivals(text: str, wanted: str) -> Iterator[str]:
    """The phrases that would change the value if they were its unit."""
    phrases = set(map(str.strip, re.split(r"""[,;:"'{}]""", text)))
    for phrase in sorted(phrases - {"a", "at", "as"}):  # which pint would take for units
        found = _candidates(phrase, "dimensionless" if wanted == "-" else wanted)
        # One letter counts only as it is written: `T_c` is not in degrees Celsius.
        changes = {c for c, m in found.items() if phrase[1:] or not m.liberties} - {Conversion()}
        if any(_is_sensible(c, 1) for c in changes) and _is_literal(phrase):
            yield phrase


def _is_sensible(conversion: Conversion, size: float | None) -> bool:
    return 1 / _ABSURD < conversion.scale / (size or 1) < _ABSURD


def _leading_unit(phrase: str) -> str:
    """The longest run of first words that can be a unit: `deg C` in `deg C outside`."""
    if re.fullmatch(r"[\d.]+", phrase) or re.match(rf"(?!1/|{POWER_OF_TEN})\d", phrase):
        return ""  # a count, or the value again in another unit
    words = phrase.split()[:8]
    for count in range(len(words), 0, -1):
        text, last = " ".join(words[:count]), words[count - 1]
        is_spelt = (
            count == 1 or text.isupper() or _is_literal(last.strip(")")) or last in ("Hg", "H2O")
        )
        is_part = text != phrase and (text == "in" or not split_factor(text)[1])
        if meanings(text) and is_spelt and not is_part:
            return text
    return ""


def _is_literal(text: str) -> bool:
    spellings = (text, text.lower()) if len(text) > 1 else (text,)
    return bool(text) and any(m.liberties == 0 for each in spellings for m in meanings(each))


def _is_ratio(unit: str) -> bool:
    """Whether it is a multiple of a pure number, as percent is."""
    roots = (registry().get_root_units(m.unit)[1] for m in meanings(unit) if not m.liberties)
    return any(str(root) == "dimensionless" for root in roots)


def _candidates(stated: str, wanted: str) -> dict[Conversion, Meaning]:
    """The conversions of the most literal readings that measure what is wanted."""
    if not (stated and wanted):
        return {}
    targets = [m for m in meanings(wanted) if m.liberties <= meanings(wanted)[0].liberties + 1]
    pairs = [(a.liberties + b.liberties, a, b) for a in meanings(stated) for b in targets]
    for fewest in sorted({liberties for liberties, _, _ in pairs}):
        found = [each for count, a, b in pairs if count == fewest for each in _conversion(a, b)]
        # To pint a radian is 1, so it would make 1 rpm 0.105 per second.
        best = [f for f in found if f[2]] or [f for f in found if f[0] == Conversion()]
        if distinct := {f"{c.scale:.9e} {c.offset:.9e}": (c, meaning) for c, meaning, _ in best}:
            return dict(distinct.values())
    return {}


def _conversion(source: Meaning, target: Meaning) -> Iterator[tuple[Conversion, Meaning, bool]]:
    """If there is one. With it comes whether both count angles, or neither."""
    import pint

    units = registry()
    try:
        offset, far, near = (
            units.convert(value * source.factor, source.unit, target.unit) / target.factor
            for value in (0.0, 256.0, 1.0)
        )
    except (pint.PintError, ArithmeticError, AssertionError):
        return
    scale = (far - offset) / 256
    scale = 1.0 if math.isclose(scale, 1, rel_tol=1e-12) else scale
    if math.isclose(near, scale + offset):  # unlike decibels
        is_alike = units.get_root_units(source.unit)[1] == units.get_root_units(target.unit)[1]
        yield Conversion(scale, offset), source, is_alike
