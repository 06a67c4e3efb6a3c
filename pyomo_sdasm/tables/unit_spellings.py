"""What the text of a unit may mean. Engineers write `lb` for a force and `KN` for `kN`."""

import functools
import itertools
import re
import unicodedata
from typing import Any, NamedTuple

_ALIASES = "R=degR Grad=deg lbm=lb psia=psi psid=psi bara=bar Mpa=MPa rev=turn shp=hp bhp=hp"
# Symbols that pint lacks, or knows in only one of their meanings.
_SYMBOLS = {
    **{alias: (unit,) for alias, unit in (pair.split("=") for pair in _ALIASES.split())},
    "C": ("C", "degC"),
    "F": ("F", "degF"),
    "g": ("g", "standard_gravity"),
    "grad": ("degree", "grade"),
    "mil": ("mil", "thou"),
    "psf": ("(lbf/ft**2)",),
    "pct": ("percent",),
    "Nm": ("N*m",),
    "kn": ("knot", "kN"),
    "ms": ("ms", "m*s"),
    "oz": ("oz", "ozf"),
    "gpm": ("(gal/min)",),
    "cfm": ("(ft**3/min)",),
    "fpm": ("(ft/min)",),
    "pph": ("(lb/h)",),
    **dict.fromkeys(("lb", "lbs", "pound", "pounds"), ("lb", "lbf")),
    **dict.fromkeys(("klb", "klbs"), ("klb", "klbf")),
    **dict.fromkeys(("nm", "NM"), ("nanometer", "nautical_mile", "N*m")),
    **dict.fromkeys(("ton", "tons"), ("short_ton", "metric_ton")),
    **{f"{prefix}Hz": (f"{prefix}Hz", f"({prefix}turn/s)") for prefix in ("", "k")},
}
_NOTATION = (
    (r"\b(mm|cm|in) (Hg|H2O)\b", r"\1\2"),
    (r"^[a-z]*\.? ?%[ a-zA-Z]*$", "%"),  # wt%, % MAC
    (
        r"(?i)(?:\bdeg(?:ree)?s?\.?[\s_]*|°\s*|^o)([CFKR])\b",
        lambda found: f" deg{found[1].upper()}",
    ),
    (r"(?i)\bdeg(?:ree)?s? (?=celsius|fahrenheit|kelvin|rankine)", ""),
    (r"(?<=[\w)])[-.·](?=[^\W\d])", "*"),  # kN-m
    (r"(?<=m)(\d)(?=[A-Za-z])", r"\1*"),  # W/m2K
    (r"(?<=[a-zA-Z])(-?\d)\b", r"**\1"),
    (r"(?i)^per |^/", "1/"),
    (r"(?i)\s+per\s+", "/"),
    (r"\.$", ""),
)
_SUPERSCRIPTS = re.compile("[⁺⁻]?[⁰¹²³⁴-⁹]+")
_FACTOR = re.compile(
    r"(?:in )?(?:10\s*(?:\^|\*\*)\s*\(?(?P<power>[-+]?\d\d?)\)?"
    r"|(?P<word>hundred|thousand|million|billion)s?(?: of)?|(?P<number>\d*\.?\d+(?:e[-+]?\d\d?)?))"
    r"(?:\s*\*?\s*(?=[^\W\d]|[%°/])|\s(?=1/)|$)",
    re.IGNORECASE,
)
_WORDS = {"hundred": 1e2, "thousand": 1e3, "million": 1e6, "billion": 1e9}
_SYMBOL = re.compile(r"((?!(?:sq|square|cubic|squared|cubed)\b)\b[^\W\d]\w*)")
# pint would work out 9**9**9, and would skip signs such as `=`.
_ARITHMETIC = re.compile(r"\d\d|[\d)]\s*(?:\*\*|\^)|[^\w\s%‰°*/^().·-]")
_LONGEST_SYMBOL = 5
_MOST_MEANINGS = 200


class Meaning(NamedTuple):
    """`factor` times a pint unit. `liberties` counts how far it departs from the spelling."""

    liberties: int
    factor: float
    unit: Any

    def __str__(self) -> str:
        return f"{self.unit}" if self.factor == 1 else f"{self.factor:g} {self.unit}"


def normalized(text: str) -> str:
    """With powers written as `^2`, and one form of each sign."""
    text = _SUPERSCRIPTS.sub(r"^\g<0>", text.replace("º", "°"))
    text = unicodedata.normalize("NFKC", text).replace("−", "-")
    return " ".join(re.sub(r"(?<=\d),(?=000\b)", "", text).split())


def split_factor(text: str) -> tuple[float, str]:
    """`1000 lbf` as 1000 and `lbf`."""
    if not (found := _FACTOR.match(text)):
        return 1.0, text
    number = found["number"] or f"1e{found['power']}"
    return _WORDS[found["word"].lower()] if found["word"] else float(number), text[found.end() :]


@functools.lru_cache(maxsize=1000)
def meanings(text: str) -> list[Meaning]:
    """Every reading, the most literal first."""
    factor, text = split_factor(normalized(text))
    for pattern, replacement in _NOTATION:
        text = re.sub(pattern, replacement, text)
    pieces = _SYMBOL.split(text)
    if not factor or len(text) > 60 or len(pieces) > 13 or _ARITHMETIC.search(text):
        return []
    readings = [(0, "")]
    for k, piece in enumerate(pieces):
        options = _options(piece) if k % 2 else [(0, piece)]
        joined = ((a + b, start + end) for a, start in readings for b, end in options)
        readings = sorted(joined)[:_MOST_MEANINGS]
    if text.startswith("in "):  # mostly a preposition, but an inch in `in lbf`
        readings = [(count + 1, each) for count, each in readings]
        readings += [(m.liberties, str(m.unit)) for m in meanings(text[3:])]
    if text in ("1/min", "min**-1", "r/min"):
        readings.append((1, "rpm"))
    if text.count("/") == 1:  # J/kg K
        readings += [(count + 1, each.replace("/", "/(", 1) + ")") for count, each in readings]
    parsed = ((count, _parsed(each)) for count, each in sorted(readings))
    return [Meaning(count, factor, unit) for count, unit in parsed if unit is not None]


@functools.lru_cache(maxsize=1000)
def _options(symbol: str) -> list[tuple[int, str]]:
    """The symbol as it is, then as two that are run together, then in other letter cases."""
    if len(symbol) > _LONGEST_SYMBOL or symbol in _SYMBOLS:
        return [(0, unit) for unit in _known(symbol)] or [(2, u) for u in _known(symbol.lower())]
    cases = itertools.product(*({letter.lower(), letter.upper()} for letter in symbol))
    found = []
    for case in map("".join, cases):
        liberties = 2 * (case != symbol)
        found += [(liberties, unit) for unit in _known(case)]
        for k in range(1, len(case)):
            pairs = itertools.product(_known(case[:k]), _known(case[k:]))
            found += [(liberties + 1, f"{first}*{second}") for first, second in pairs]
    return found


def _known(symbol: str) -> tuple[str, ...]:
    return _SYMBOLS.get(symbol) or (() if _parsed(symbol) is None else (symbol,))


@functools.lru_cache(maxsize=10_000)
def _parsed(text: str) -> Any:
    try:
        return registry().parse_units(text)
    except Exception:  # its parser raises whatever it meets, even AssertionError
        return None


@functools.cache
def registry() -> Any:
    import pint  # here, since this takes most of a second

    return pint.UnitRegistry()
