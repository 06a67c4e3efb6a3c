"""Reading a program's output files, which may be huge, for their ends and for words of failure."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from pyomo_sdasm.tables.names import plain

_TAIL_BYTES = 8_000_000  # a CFD log can run to gigabytes, and its results come last
_HEAD_BYTES = 64_000  # but the titles of a table come first
_LAST_LINES = 200

_LIMIT = (
    r"(?:max(?:imum|\.)?[ _]?(?:number of |no\.? of )?iter\w*(?: count| limit)?|iteration limit)"
)
_UNFINISHED = re.compile(
    rf"{_LIMIT}(?: \(?\d+\)?)?(?: was| has been| is)? (?:reached|exceeded)(?!\W*(?:no|false)\b)"
    rf"|(?:reached|exceeded|hit) (?:the )?{_LIMIT}|(?:out of|too many) iterations"
    r"|(?:not|failed to) converged? (?:in|after|within) \d|interrupt signal",
    re.IGNORECASE,
)
# A claim of convergence, or a further row of the iterations.
_WENT_ON = re.compile(
    r"(?<!not )\bconverged(?: in| after|[.!]?$)|criteria satisfied"
    r"|^[\s|]*\d+[\s|,]+[-+.\d][-+.,|\deE\s]*$|^\W*(?:iter\w*|step|time)\W+\d",
    re.IGNORECASE,
)


def tail(path: Path) -> str:
    """The end of a text file of any size; "" if there is none."""
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        if file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES)):
            file.readline(_HEAD_BYTES)  # a line that was cut
        return file.read().decode("utf-8-sig", "replace")


def head(path: Path) -> str:
    """The first lines of a file that is too long for `tail`."""
    if path.stat().st_size <= _TAIL_BYTES:
        return ""
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES).decode("utf-8-sig", "replace").rpartition("\n")[0]


def last_line(path: Path) -> str:
    """The last line that is not blank, or "" if there is none."""
    return tail(path).rstrip().rpartition("\n")[2]


def line_with(texts: Sequence[str], files: Iterable[Path]) -> str:
    """The first line that holds one of the `plain` texts, or "" if there is none."""
    for path in filter(Path.is_file, files if texts else ()):
        with path.open(encoding="utf-8", errors="replace") as file:
            for line in iter(lambda: file.readline(_HEAD_BYTES), ""):
                if any(map(plain(line).__contains__, texts)):
                    return line.strip()
    return ""


def unfinished_line(files: Iterable[Path]) -> str:
    """The line in which a solver says that it stopped early, unless it then went on."""
    for path in files:
        for line in reversed(tail(path).splitlines()[-_LAST_LINES:]):
            if _UNFINISHED.search(line) and "linear solver" not in line.lower().replace("nonl", ""):
                return line.strip()
            if _WENT_ON.search(line.rstrip()):
                break
    return ""
