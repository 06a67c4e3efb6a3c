"""Reading a program's output files, which may be huge, for their ends and for words of failure."""

import os
import re
from collections.abc import Iterable, Sequence
from pathlib import Path

from pyomo_sdasm.tables.labels import FAILURE_WORDS
from pyomo_sdasm.tables.names import plain

_TAIL_BYTES = 8_000_000  # a CFD log can run to gigabytes, and its results come last
_HEAD_BYTES = 64_000  # but the titles of a table come first
_LAST_LINES = 200

_LIMIT = (
    r"(?:(?:max(?:imum|\.)?[ _]?)?(?:number|no\.?|limit) of (?!time)(?:\w+ )?iter\w*|itmax"
    r"|max(?:imum|\.)?[ _]?(?:\w+ )?it(?:er\w*|s?\b)(?: count| limit)?|iteration limit)"
)
_UNCONVERGED = (
    r"(?:\bno[tn]?|n't|\bun|failed to|unable to|without)[ -]?converg|converg[\w ]{0,15} not \w"
)
OUT_OF_ITERATIONS = re.compile(
    rf"{_LIMIT}(?: of)?(?: \(?\d+\)?)?(?: was| has been| is)? (?:reached|exceed)|interrupt signal"
    rf"|(?:reached|exceeded|hit|stopped|terminated|status|diverged)[\W_]+(?:at |the )*{_LIMIT}"
    r"|(?:out of|too many) iterations|iterations exhausted"
    rf"|(?:{_UNCONVERGED})\w* (?:in|after|within) \d",
    re.IGNORECASE,
)
# These cause only a warning, since the trouble may not concern the result.
_DOUBTFUL = re.compile(
    rf"{FAILURE_WORDS.pattern}|{_UNCONVERGED}|(?:converged|success)\W+(?:no|false)\b|\babort|fatal"
    r"|(?:max|limit).*(?<!not) (?:reached|exceeded)|reached max|divergence detected"
    r"|^\W*error: \D|segmentation fault|floating point exception$",
    re.IGNORECASE,
)
_HARMLESS = re.compile(
    r"(?<!non)(?<!non-)linear solver|\b(?:before|when|if|until|unless) (?:the )?(?:max|it)"
    r"|(?:reached|exceeded|failed|diverged)\W*(?:no|false|0)\W*$|\b(?:0|no) fail"
    r"|^\[\S+:\d+\].*component",  # Open MPI, as it chooses a transport
    re.IGNORECASE,
)
# A claim of convergence, or a further row of the iterations. `Iterations: 500` is neither.
_WENT_ON = re.compile(
    r"(?<!not )\bconverged(?: in| after|[.!]?$)|criteria satisfied|^ *\d+ +rms|^time = \S+$"
    r"|^[\s|]*\d+[\s|,]+[-+.\d][-+.,|\deE\s]*$|^\W*(?:iter(?:ation)?|(?:time ?)?step)\W+\d",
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


def line_with(texts: Sequence[str], files: Iterable[Path]) -> str:
    """The first line that holds one of the `plain` texts, or "" if there is none."""
    for path in filter(Path.is_file, files if texts else ()):
        with path.open(encoding="utf-8", errors="replace") as file:
            for line in iter(lambda: file.readline(_HEAD_BYTES), ""):
                if any(map(plain(line).__contains__, texts)):
                    return line.strip()
    return ""


def trouble(texts: Iterable[str]) -> str:
    """The line in which a solver says that it has not finished, unless it then went on."""
    found = []
    for text in texts:
        for line in reversed(text.splitlines()[-_LAST_LINES:]):
            if OUT_OF_ITERATIONS.search(line) or _DOUBTFUL.search(line):
                found += [] if _HARMLESS.search(line) else [line.strip()]
            elif _WENT_ON.search(line.rstrip()):
                break
    return max(found, key=lambda line: bool(OUT_OF_ITERATIONS.search(line)), default="")
