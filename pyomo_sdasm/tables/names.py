"""Which title, of a column or of a printed value, stands for one of a function's names."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping
from enum import IntEnum
from itertools import pairwise
from typing import Any

from pyomo_sdasm.errors import InputError, SdasmError, quoted
from pyomo_sdasm.tables.unit_spellings import meanings
from pyomo_sdasm.tables.units import (
    POWER_OF_TEN,
    Unsure,
    has_factor,
    is_blank,
    is_unit,
    joined,
    mentioned_in,
)

_SUFFIX = re.compile(
    rf"\s*(?:\[([^\[\]]*)\]|\(((?:[^()]|\([^()]*\))*)\))$|/({POWER_OF_TEN})$"
    r"|(?:\s+/\s*|, +| in )(\S+)$"
)
_WIDE_BRACKETS = str.maketrans("（）［］", "()[]")
_LONGEST_SYMBOL = 3  # in a longer name, letter case carries no meaning


class Match(IntEnum):
    """How closely a title spells a name; the least is the closest."""

    EXACT = 0
    WITH_UNIT = 1
    OTHER_CASE = 2
    OTHER_CASE_WITH_UNIT = 3
    QUALIFIED = 4  # as in "CD (pressure)"


def fold(text: str) -> str:
    """For comparing names: ignores letter case, and treats spaces, `-` and `_` alike."""
    joined = re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", text).casefold())
    return joined.replace("_/_", "/").replace(",_", ",")


def split_title(title: str, name: str = "") -> tuple[str, str]:
    """The stem, and the units and remarks that follow it in brackets or after a slash.

    Brackets that belong to `name`, as in `v[0]`, stay in the stem.
    """
    stem, remarks = title[:200].translate(_WIDE_BRACKETS), list[str]()
    while (suffix := _SUFFIX.search(stem)) and suffix.start() and fold(stem) != fold(name):
        stem, remarks = stem[: suffix.start()], ["".join(suffix.groups("")).strip(), *remarks]
    return (stem, ", ".join(remarks)) if remarks else (title, "")


def unit_text(title: str, name: str) -> str:
    """All that a title says beyond the name, and that may bear on its unit."""
    stem, suffix = split_title(title, name)
    if fold(name) == fold(stem):
        return suffix
    if has_factor(stem) or (suffix and stem.endswith("/")):
        return title
    words = re.findall(r"%|(?:°|deg ?)?[^\W_]+", re.sub(r"(?<=[a-z]{3})(?=[A-Z])", " ", stem))
    words = [word for k, word in enumerate(words) if word not in ("in", "per") and (k or word[2:])]
    ratios = (f"{above}/{below}" for above, below in pairwise(words))  # as in `fuel_lb_hr`
    return joined(suffix, mentioned_in(stem), Unsure(", ".join([*words, *ratios])))


def match(title: str, name: str, names: Collection[str] = ()) -> Match | None:
    """`names` are all the wanted names, which show that `CL / CD` is a ratio and has no unit."""
    if fold(title) == fold(name):
        return Match.EXACT if title == name else Match.OTHER_CASE
    stem, suffix = split_title(title, name)
    if fold(stem) != fold(name) or (title.endswith(suffix) and fold(suffix) in map(fold, names)):
        return None
    if not is_unit(suffix):
        return Match.QUALIFIED
    return Match.WITH_UNIT if stem == name else Match.OTHER_CASE_WITH_UNIT


def caveat(name: str, title: str, closeness: Match, others: Iterable[str], remedy: str) -> str:
    """A note for the user on reading `title` as `name`, or "" if none is needed.

    Raises `InputError` if one of the `others` fits as well, as `CLtot` does beside `Cl` for `CL`.
    """
    rivals = [other for other in others if _mentions(other, name)]
    other_case = not title.startswith(name)
    if closeness == Match.QUALIFIED:
        equals = rivals
    else:
        has_capitals = other_case and name != name.lower()
        plain_rivals = (rival for rival in rivals if split_title(rival)[0] != name)
        equals = [rival for rival in plain_rivals if has_capitals and rival.startswith(name)]
    if equals:
        raise InputError(f"any of {quoted([title, *equals])} could be {name}; {remedy}")
    if closeness == Match.QUALIFIED or (other_case and (rivals or len(name) <= _LONGEST_SYMBOL)):
        beside = f", and not {quoted(rivals)}" if rivals else ""
        return f"{title!r} was read as {name}{beside}"
    alike = [rival for rival in rivals if fold(name) in _words(rival)]
    if closeness != Match.EXACT and alike:
        return f"{title!r} was read as {name}, and not {quoted(alike)}"
    return ""


def _mentions(title: str, name: str) -> bool:
    if "/" in split_title(title)[0] or " / " in title:  # a ratio or a derivative
        return False
    subscripted = fold(title).startswith(fold(name)) and len(title) - len(name) <= _LONGEST_SYMBOL
    return subscripted or title.startswith(name) or fold(name) in _words(title)


def _words(title: str) -> list[str]:
    return re.split(r"[\W_]+", fold(title))


def check_known(given: Iterable[str], known: Collection[str], error: type[SdasmError]) -> None:
    """The keys of `names=` and `units=`."""
    for name in (name for name in given if name not in known):
        raise error(
            f"an option names {name!r}, but the model has {quoted(known, 20)}; the model's name"
            " comes first, then the title or the unit"
        )


def checked_names(names: Any, error: type[SdasmError]) -> dict[str, str]:
    """The option `names=`, which tables and commands share."""
    names = {} if names is None else names
    if not isinstance(names, Mapping) or not all(
        isinstance(text, str) and text.strip() for pair in names.items() for text in pair
    ):
        raise error(f"names takes the model's names to titles, as {{'CL': 'lift'}}, not {names!r}")
    if len(set(names.values())) < len(names):
        raise error(f"names gives one title to two of the model's names: {names!r}")
    return dict(names)


def checked_units(units: Any, error: type[SdasmError]) -> dict[str, str]:
    """The option `units=`, which tables and commands share."""
    units = {} if units is None else units
    if not isinstance(units, Mapping):
        raise error(f"units takes the model's names to units, as {{'L': 'kN'}}, not {units!r}")
    texts = {str(name): str(unit).strip() for name, unit in units.items()}
    for name, text in texts.items():
        if not (is_blank(text) or meanings(text)):
            raise error(
                f"{text!r}, given for {name}, is not a unit; write one such as kN, 1000 lbf or"
                " 1e-4, or - for the model's own"
            )
    return texts


def checked_failure(failure: Any, error: type[SdasmError]) -> tuple[str, ...] | None:
    """The option `failure=`, as texts to compare with `plain` ones."""
    if failure is None:
        return None
    texts = failure if isinstance(failure, list | tuple) else [failure]
    if not all(isinstance(text, str) for text in texts):
        raise error(f"failure takes a text or a list of texts, not {failure!r}")
    return tuple(filter(None, map(plain, texts)))


def plain(text: str) -> str:
    """For comparing texts: ignores letter case, repeated spaces and punctuation at the ends."""
    return " ".join(unicodedata.normalize("NFKC", text).casefold().split()).strip(" .,;:")
