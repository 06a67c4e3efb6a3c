"""Atomic writing of a run's files: each is replaced whole or not at all."""

import csv
import io
import logging
import math
import os
import uuid
from collections.abc import Iterable, Sequence
from contextlib import suppress
from numbers import Integral, Real
from pathlib import Path

from pyomo_sdasm.tables.cells import FORMULA_STARTS

_log = logging.getLogger("pyomo_sdasm")
_warned: set[Path] = set()  # files that could not be replaced, so that each gets one warning


def write_atomically(path: Path, data: bytes, sync: bool = True) -> None:
    """Replace the file so that a crash or a full disk leaves either the old or the new one.

    Without `sync` it does not wait for the disk, so a power cut may leave neither.
    """
    with suppress(OSError):
        if path.stat().st_size == len(data) and path.read_bytes() == data:
            return
    # Not tempfile, whose files only their owner can read.
    temporary = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(data)
            if sync:
                file.flush()
                os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
    if sync:
        with suppress(OSError):  # not every system can sync a folder
            folder = os.open(path.parent, os.O_RDONLY)
            try:
                os.fsync(folder)
            finally:
                os.close(folder)


def write_csv(
    path: Path, columns: Sequence[str], rows: Iterable[Iterable[object]], sync: bool = True
) -> None:
    """Write a table with exact floats, empty cells for NaN and `None`, and no live formulas."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, columns))
    writer.writerows(map(_cell, row) for row in rows)
    write_atomically(path, text.getvalue().encode("utf-8", "replace"), sync)


def write_view(
    path: Path, columns: Sequence[str], rows: Iterable[Iterable[object]], sync: bool = True
) -> bool:
    """`write_csv` for a file that can be written again later. Returns whether it was written."""
    try:
        write_csv(path, columns, rows, sync)
    except PermissionError:  # Windows cannot replace a file that is open in Excel
        if path not in _warned:
            _log.warning("%s is out of date: close the program that has it open.", path)
        _warned.add(path)
        return False
    _warned.discard(path)
    return True


def _cell(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, Integral):
        return str(value)
    if isinstance(value, Real):
        return "" if math.isnan(value) else repr(float(value))
    # A solver's message ends up in a cell, and a spreadsheet would run "=..." as a formula.
    text = str(value).replace("\0", "")
    return f"'{text}" if text.startswith(FORMULA_STARTS) else text
