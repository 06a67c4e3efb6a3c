"""Finding the results in what a solver prints."""

import json
import os
import re
from pathlib import Path
from typing import Any

from pyomo_sdasm.tables.number_formats import parse_number

_TAIL_BYTES = 8_000_000  # a CFD log can run to gigabytes, and its results come last
_OBJECT_START = re.compile(r'\{\s*"')
_ASSIGNMENT = re.compile(r"(?<![\w./-])(d\w+/d\w+|[^\W\d]\w*)[ \t]*=[ \t]*([^\s,;]+(?:,\d+\S*)?)")


def tail(path: Path) -> str:
    """The end of a text file of any size."""
    with path.open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
        return file.read().decode("utf-8-sig", "replace")


def last_line(path: Path) -> str:
    """The last line that says anything, or "" if there is none."""
    return tail(path).rstrip().rpartition("\n")[2] if path.is_file() else ""


def results_in(text: str) -> dict[str, Any]:
    """The last `name = value` for each name, and the members of the last JSON object."""
    results: dict[str, Any] = {}
    for name, value in dict(_ASSIGNMENT.findall(text)).items():
        number = parse_number(value)
        # Fortran's ***** must count as a bad value, not give way to an earlier iterate.
        results[name] = value if number is None else number
    return results | _last_object(text)


def _last_object(text: str) -> dict[str, Any]:
    decoder = json.JSONDecoder()
    found: dict[str, Any] = {}
    position = 0
    while start := _OBJECT_START.search(text, position):
        try:
            found, position = decoder.raw_decode(text, start.start())
        except json.JSONDecodeError as error:
            # A broken final result must not be mistaken for the progress report before it.
            found, position = {}, max(error.pos, start.end())
    return found
