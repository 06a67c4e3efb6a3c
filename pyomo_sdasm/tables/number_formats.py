"""Numbers as programs and people write them."""

import re

# Fortran writes 1.0D-03, and drops the letter from a three-digit exponent: 1.0-100.
_NUMBER = re.compile(
    r"(?P<mantissa>[-+]?(?:\d+(?:\.\d*)?|\.\d+))"
    r"(?:[EeDd](?P<exponent>[-+]?\d+)|(?<=\d)(?P<bare>[-+]\d{3}))?"
)
_NOT_FINITE = re.compile(r"[-+]?(?:nan|inf|infinity)", re.IGNORECASE)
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
