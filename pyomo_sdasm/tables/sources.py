"""A table as the user gives it, and its decoding from a file or a DataFrame to rows of cells."""

import codecs
import io
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from itertools import islice
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.tables.cells import (
    DELIMITERS,
    INVISIBLE,
    MAX_FILE_BYTES,
    WHITESPACE,
    Grid,
    Row,
    as_cell,
    split,
    too_large,
)
from pyomo_sdasm.tables.matrix import matrix_rows
from pyomo_sdasm.tables.names import checked_failure, checked_names, checked_units
from pyomo_sdasm.tables.tecplot import is_tecplot, tecplot_rows

MAX_ROWS = 100_000
_LONGEST_LINE = 1_000_000
_FRAME = "the DataFrame"

_MARKED_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp850", "mac_roman", "cp932", "gbk")


@dataclass(frozen=True, eq=False)
class Table:
    """A table of results with directions for reading it. Use it in place of a file name.

    >>> Table("polar.txt", names={"alpha": "AoA"}, constants={"mach": 0.6})

    Args:
        source: A file or a DataFrame.
        names: For a name of the model, or for "status", the title of its column.
        constants: For an input that has no column, its value in every row, in the model's units.
        failure: The status, or a list of them, that means failure. Any other then means success.
        units: For a name of the model, the unit of its column, in place of what the table says.
            It may have a factor, as in "1000 lbf" or "1e6". "-" stands for the model's own unit.
    """

    source: Any
    _: KW_ONLY
    names: Mapping[str, str] | None = None
    constants: Mapping[str, float] | None = None
    failure: str | Sequence[str] | None = None
    units: Mapping[str, str] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "names", checked_names(self.names, InputError))
        object.__setattr__(self, "failure", checked_failure(self.failure, InputError))
        object.__setattr__(self, "units", checked_units(self.units, InputError))
        constants = {} if self.constants is None else self.constants
        if not isinstance(constants, Mapping) or not all(
            isinstance(value, Real) and math.isfinite(value) for value in constants.values()
        ):
            raise InputError(
                f"constants takes inputs to numbers, as {{'mach': 0.6}}, not {constants!r}"
            )

    @property
    def title(self) -> str:
        """What messages call it."""
        return Path(self.source).name if isinstance(self.source, str | PathLike) else _FRAME


def read_sheets(source: Any, names: Collection[str]) -> list[list[Grid]]:
    """Each sheet of the source, as the grids that it might be. `names` are the wanted titles."""
    if not isinstance(source, str | PathLike):
        return [[_frame_grid(source)]]
    path = Path(source)
    data = _read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        from pyomo_sdasm.tables.workbook import workbook_grids

        return [[grid] for grid in workbook_grids(data, path.name)]
    text = INVISIBLE.sub("", _decode(data, names))
    # A NUL is harmless in a remark, and refused in a number.
    lines = list(islice(io.StringIO(text.replace("\0", "\ufffd"), newline=None), MAX_ROWS + 1))
    if "\0" in text[:20] or max(map(len, lines), default=0) > _LONGEST_LINE:
        raise InputError(f"{path.name} is neither a text table nor xlsx; save it as CSV or xlsx")
    if len(lines) > MAX_ROWS:
        raise too_large(path.name, f"{MAX_ROWS} rows")
    grids = [Grid(path.name, partial(split, lines, d, path.name), d) for d in DELIMITERS]
    if is_tecplot(lines):
        rows = [row for row in tecplot_rows(lines, path.name) if row.cells]
        grids.insert(0, Grid(path.name, rows.copy, WHITESPACE))
    elif rows := matrix_rows(lines, names, path.name):
        grids.insert(0, Grid(path.name, rows.copy))
    return [grids]


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)  # a pipe has no size to ask for
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise too_large(path.name, f"{MAX_FILE_BYTES // 10**6} MB")
    return data


def _decode(data: bytes, names: Collection[str]) -> str:
    for mark, encoding in _MARKED_ENCODINGS:
        if data.startswith(mark):
            return data.decode(encoding, "replace")
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if even + odd > len(data[:400]) / 4:  # UTF-16 without its mark
        return data.decode("utf-16-be" if even > odd else "utf-16-le", "replace")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        pass

    # Digits are the same in every code page, so choose the one that decodes most wanted names.
    def names_spelled(encoding: str) -> int:
        head = data[:100_000].decode(encoding, "replace").casefold()
        return sum(name.casefold() in head for name in names if not name.isascii())

    return data.decode(max(_CODE_PAGES, key=names_spelled), "replace")


def _frame_grid(frame: Any) -> Grid:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"a table is a file name or a DataFrame, received {type(frame).__name__}")
    if len(frame) > MAX_ROWS:
        raise too_large(_FRAME, f"{MAX_ROWS} rows")
    labels = frame.index
    if levels := [n for n in labels.names if n is not None and n not in frame.columns]:
        frame = frame.reset_index(levels)
    values = frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)
    rows = [Row("of names", [str(column) for column in frame.columns])]
    rows += [Row(label, list(map(as_cell, row))) for label, row in zip(labels, values)]
    return Grid(_FRAME, rows.copy)
