"""A table as the user gives it, and its decoding from a file or a DataFrame to rows of cells."""

import codecs
import io
import math
import re
import warnings
import zipfile
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from itertools import islice
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.tables.cells import DELIMITERS, WHITESPACE, Cell, Grid, Row, UnsavedFormula, split
from pyomo_sdasm.tables.names import checked_failure, checked_names
from pyomo_sdasm.tables.tecplot import is_tecplot, tecplot_rows

MAX_FILE_BYTES = 20_000_000
_MAX_ROWS = 100_000
_MAX_CELLS = 5_000_000
_EXCEL_ROWS = 2**20
_FRAME = "the DataFrame"

_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x1a]")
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
    """

    source: Any
    _: KW_ONLY
    names: Mapping[str, str] | None = None
    constants: Mapping[str, float] | None = None
    failure: str | Sequence[str] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "names", checked_names(self.names, InputError))
        object.__setattr__(self, "failure", checked_failure(self.failure, InputError))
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
    """Each sheet of the source, as the grids that it might be. `names` help to pick a code page."""
    if not isinstance(source, str | PathLike):
        return [[_frame_grid(source)]]
    path = Path(source)
    data = _read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return [[grid] for grid in _workbook_grids(data, path.name)]
    text = _INVISIBLE.sub("", _decode(data, names))
    if "\0" in text[:20] or _has_overlong_line(text):
        raise InputError(f"{path.name} is neither a text table nor xlsx; save it as CSV or xlsx")
    text = text.replace("\0", "\ufffd")  # harmless in a remark, and refused in a number
    lines = list(islice(io.StringIO(text, newline=None), _MAX_ROWS + 1))
    if len(lines) > _MAX_ROWS:
        raise _too_large(path.name, f"{_MAX_ROWS} rows")
    grids = [Grid(path.name, partial(_text_rows, lines, d, path.name), d) for d in DELIMITERS]
    if is_tecplot(lines):
        rows = list(_limited(tecplot_rows(lines, path.name), path.name, _MAX_ROWS))
        grids.insert(0, Grid(path.name, rows.copy, WHITESPACE))
    return [grids]


def _read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)  # a pipe has no size to ask for
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > MAX_FILE_BYTES:
        raise _too_large(path.name, f"{MAX_FILE_BYTES // 10**6} MB")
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


def _has_overlong_line(text: str) -> bool:
    size = 500_000
    blocks = (text[start : start + size] for start in range(0, len(text) - size, size))
    return any("\n" not in block and "\r" not in block for block in blocks)


def _text_rows(lines: Sequence[str], delimiter: str, name: str) -> Iterator[Row]:
    return _limited(split(lines, delimiter, name), name, _MAX_ROWS)


def _workbook_grids(data: bytes, name: str) -> list[Grid]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
                raise _too_large(name, f"{MAX_FILE_BYTES // 10**6} MB when unpacked")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which we do not read
            book, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=saved)
                for saved in (True, False)
            )
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            titles = [f"{name}, sheet {sheet.title}" if sheets[1:] else name for sheet in sheets]
            return [_sheet_grid(s, formulas[s.title], title) for s, title in zip(sheets, titles)]
    except InputError:
        raise
    except Exception as error:  # a damaged workbook raises whatever its parser meets
        raise InputError(
            f"{name} is not a readable xlsx workbook ({error}); save it again as xlsx or CSV"
        ) from None


def _sheet_grid(saved: Any, written: Any, name: str) -> Grid:
    """From one worksheet, opened for its saved values and for its formulas."""
    for sheet in (saved, written):
        sheet.reset_dimensions()  # some writers declare too small a range

    def cell(value: Any, formula: Any) -> Cell:
        # A formula whose saved value is an empty text has the type of a text.
        unsaved = formula.data_type == "f" and value.value is None and value.data_type == "n"
        return UnsavedFormula(formula.value) if unsaved else _cell(value.value)

    rows = islice(zip(saved.iter_rows(), written.iter_rows()), _EXCEL_ROWS)
    numbered = (Row(number, list(map(cell, *row))) for number, row in enumerate(rows, 1))
    return Grid(name, list(_limited(numbered, name, _EXCEL_ROWS)).copy)


def _frame_grid(frame: Any) -> Grid:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"a table is a file name or a DataFrame, received {type(frame).__name__}")
    name = _FRAME
    if len(frame) > _MAX_ROWS:
        raise _too_large(name, f"{_MAX_ROWS} rows")
    labels = frame.index
    if levels := [n for n in labels.names if n is not None and n not in frame.columns]:
        frame = frame.reset_index(levels)
    values = frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)
    rows = [Row("of names", [str(column) for column in frame.columns])]
    rows += [Row(label, list(map(_cell, row))) for label, row in zip(labels, values)]
    return Grid(name, rows.copy)


def _cell(value: object) -> Cell:
    if isinstance(value, Real) and not isinstance(value, bool):
        return "" if math.isnan(value) else float(value)
    return "" if value is None else _INVISIBLE.sub("", str(value)).strip()


def _limited(rows: Iterable[Row], name: str, most_rows: int) -> Iterator[Row]:
    """The rows that are not empty, up to a size that is quick to read."""
    cells = 0
    for count, row in enumerate(rows, 1):
        cells += len(row.cells)
        if count > most_rows:
            raise _too_large(name, f"{most_rows} rows")
        if cells > _MAX_CELLS:
            raise _too_large(name, f"{_MAX_CELLS} cells")
        if any(cell != "" for cell in row.cells):
            yield row


def _too_large(name: str, limit: str) -> InputError:
    return InputError(f"{name} is beyond the limit of {limit}; keep only the samples that you need")
