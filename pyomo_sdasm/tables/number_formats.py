"""Numbers as programs and people write them."""

import re
from collections.abc import Iterable
from decimal import Decimal

import numpy as np

from pyomo_sdasm.arrays import Array

# Fortran writes 1.0D-03, and drops the letter from a three-digit exponent: 1.0-100.
_NUMBER = re.compile(
    r"(?P<mantissa>[-+]?(?:\d+(?:\.\d*)?|\.\d+))"
    r"(?:[EeDd](?P<exponent>[-+]?\d+)|(?<=\d)(?P<bare>[-+]\d{3}))?"
)
_NOT_FINITE = re.compile(r"[-+]?(?:nan|inf|infinity)", re.IGNORECASE)
_EITHER_WAY = re.compile(r"[-+−]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234 may be 1234 or 1.234
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}([.,'’\s])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_TYPOGRAPHY = str.maketrans("−－＋．", "--+.")  # float() knows full-width digits, but not these


def parse_number(text: str) -> float | None:
    """The number that the whole text spells with a decimal point, or `None`."""
    text = text.translate(_TYPOGRAPHY)
    if _NOT_FINITE.fullmatch(text):
        return float(text)
    match = _NUMBER.fullmatch(text)
    if match is None or (match["bare"] and "." not in text):
        return None
    return float(f"{match['mantissa']}e{match['exponent'] or match['bare'] or 0}")


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """Of the numbers that are not ambiguous."""
    clear = (_ungrouped(text) for text in texts if not _EITHER_WAY.fullmatch(text))
    return {mark for text in clear for mark in ".," if mark in text}


def with_point(text: str, marks: set[str], delimiter: str | None) -> str | None:
    """With a decimal point and no grouping of thousands, if the table's `marks` settle which."""
    if not (either := _EITHER_WAY.fullmatch(text)):
        return _ungrouped(text).replace(",", ".")
    if marks == {either[1]} or (not marks and (either[1] == "." or delimiter == ";")):
        return text.replace(",", ".")
    return text.replace(",", "") if either[1] == delimiter and marks == {"."} else None


def _ungrouped(text: str) -> str:
    grouped = _GROUPED.fullmatch(text)
    return text.replace(grouped[1], "") if grouped else text


def rounding(column: Iterable[float]) -> Array:
    """Half a unit in each number's last place, for a fixed count of decimals or of digits.

    Trailing zeros are lost in reading, so the longest number sets the precision of the column.
    """
    numbers = [Decimal(repr(float(value))).normalize() for value in column]
    digits = max(len(number.as_tuple().digits) for number in numbers)
    last = min((int(number.as_tuple().exponent) for number in numbers if number), default=0)
    places = [max(last, number.adjusted() + 1 - digits) if number else last for number in numbers]
    return 0.501 * 10.0 ** np.array(places)
