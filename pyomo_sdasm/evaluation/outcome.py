"""The outcome of one true evaluation, and the file in its folder that stores it.

The file is allocated before the evaluation starts and overwritten in place when it ends. Renaming
a new file over it would be atomic, but would lose the result if the disk is full. A partly written
file is not valid JSON, so it reads as no outcome.
"""

import json
import math
import os
import reprlib
import sys
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

_LONGEST_CAUSE = 300
OUTCOME = "outcome.json"
_OUTCOME_BYTES = 8192
_NUMBER_BYTES = 28
_LOCK = ".lock"


@dataclass(frozen=True)
class Outcome:
    """The outputs with any derivatives, or `None` and the cause of the failure in one line.

    A `fatal` failure would recur at every point, so it stops the run. One that is also
    `incomplete` (outputs are missing) is no longer fatal once another point has succeeded.
    """

    values: dict[str, float] | None
    cause: str = ""
    seconds: float = 0.0
    fatal: bool = False
    incomplete: bool = False
    notes: Sequence[str] = ()  # what was chosen or converted in reading a program's output


def outcome_of(returned: Any, outputs: tuple[str, ...], derivatives: Iterable[str] = ()) -> Outcome:
    """Take the outputs, and the derivatives that are finite, from what the function returned."""
    # Duck typing admits a pandas Series, which is not a Mapping.
    if not hasattr(returned, "keys"):
        example = ", ".join(f"{name!r}: ..." for name in outputs)
        return Outcome(
            None,
            f"expected a mapping from output names to numbers, received {_show(returned)}; "
            f"return {{{example}}}",
            fatal=True,
            incomplete=returned is None,
        )
    if missing := [name for name in outputs if name not in returned]:
        remedy = f"return {', '.join(missing)} too, or change the names in outputs="
        return missing_outputs(returned, outputs, remedy)
    values = {}
    for name in outputs:
        value = returned[name]
        if isinstance(value, list | tuple) or getattr(value, "size", 1) != 1:
            return Outcome(
                None,
                f"expected one number for {name}, received {_show(dict(returned))}; "
                "return each number under its own name",
                fatal=True,
            )
        if (number := _finite(value)) is None:
            shown = "NaN" if str(value) == "nan" else _show(value)
            return Outcome(None, f"returned {shown} for {name}")
        values[name] = number
    for name in derivatives:
        if name in returned and (number := _finite(returned[name])) is not None:
            values[name] = number
    return Outcome(values)


def missing_outputs(returned: Any, outputs: tuple[str, ...], remedy: str) -> Outcome:
    cause = f"expected the outputs {', '.join(outputs)}, received {_show(dict(returned))}; {remedy}"
    return Outcome(None, cause, fatal=True, incomplete=True)


def _finite(value: Any) -> float | None:
    try:
        number = float(value.item() if hasattr(value, "item") else value)
    except (TypeError, ValueError, OverflowError):
        return None
    return number if math.isfinite(number) else None


def describe(error: BaseException) -> str:
    """The type and message of an exception, as a cause."""
    return one_line(f"{type(error).__name__}: {error}").removesuffix(":")


def one_line(text: str) -> str:
    """Text of any length, cut to fit a cell of a table."""
    line = " ".join(text.split())
    return line if len(line) <= _LONGEST_CAUSE else line[: _LONGEST_CAUSE - 3] + "..."


def _show(value: Any) -> str:
    # Generous, since a misnamed result may have cost hours and this is its only record.
    shortener = reprlib.Repr()
    shortener.maxdict = shortener.maxlist = shortener.maxtuple = 30
    shortener.maxother = 100
    return textwrap.shorten(shortener.repr(value), 2000)


def reserve(folder: Path, names: Iterable[str] = ()) -> None:
    """Make the folder and the space for an outcome with these names, or raise `OSError`."""
    size = _OUTCOME_BYTES + sum(len(json.dumps(name)) + _NUMBER_BYTES for name in names)
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _LOCK).touch()
    with (folder / OUTCOME).open("ab") as file:
        if not (folder / OUTCOME).read_bytes().strip():
            file.write(b" " * (size - file.tell()))
            file.flush()
            os.fsync(file.fileno())


def store_outcome(folder: Path, outcome: Outcome) -> None:
    """Write the outcome into the reserved space, and wait until it is on the disk."""
    with (folder / OUTCOME).open("r+b") as file:
        size = len(file.read())
        file.seek(0)
        file.write(f"{json.dumps(asdict(outcome))}\n".encode().ljust(size))
        file.flush()
        os.fsync(file.fileno())


def stored_outcome(folder: Path) -> Outcome | None:
    """The outcome of a finished evaluation; `None` if its file is absent, blank or partial."""
    try:
        outcome = Outcome(**json.loads((folder / OUTCOME).read_bytes()))
        return replace(outcome, notes=tuple(outcome.notes))
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
        return None


@contextmanager
def locked(folder: Path, shared: bool = True) -> Iterator[tuple[int, ...]]:
    """Wait for the folder's lock and hold it. The system frees it when its holders die.

    Yields the descriptors that a child process must inherit to hold the lock too. Where the file
    system has no locks, a folder that is `shared` raises `OSError`, so that nothing runs twice.
    """
    if sys.platform == "win32":
        from filelock import FileLock

        with FileLock(folder / _LOCK):
            yield ()
    else:
        import fcntl

        with (folder / _LOCK).open("ab") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX)
            except OSError as error:
                if shared:
                    cause = f"An evaluation's folder cannot be locked with flock ({error.strerror})"
                    raise OSError(error.errno, cause, str(folder)) from None
            yield (lock.fileno(),)
