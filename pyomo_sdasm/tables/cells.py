"""Decoding a file or a DataFrame to rows of cells, before anything has a meaning."""

import codecs
import csv
import io
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from numbers import Real
from pathlib import Path
from typing import Any, NamedTuple

from pyomo_sdasm.errors import InputError

MAX_FILE_BYTES = 20_000_000
_MAX_ROWS = 100_000
_MAX_CELLS = 5_000_000
_EXCEL_ROWS = 2**20

WHITESPACE = " "
_DELIMITERS = ("\t", ";", ",", "|", WHITESPACE)
# A quoted text, or a word with the unit that follows it, as in "T [deg C]".
_WORD = re.compile(r'"([^"]*)"|((?:[^\s\[(]|\s?[\[(][^\[\]()]*[\])]|[\[(])+)')
_INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x1a]")
_MARKED_ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp1253", "cp850", "mac_roman", "cp932", "gbk")

Cell = str | float  # "" is an empty cell


class Row(NamedTuple):
    label: object  # the line or row number that the user's editor shows, or an index label
    cells: list[Cell]


@dataclass(frozen=True)
class Grid:
    """One way to see a source as rows: a text under one delimiter, a worksheet, a DataFrame."""

    name: str
    rows: Callable[[], Iterable[Row]]
    delimiter: str | None = None


def read_sheets(source: Any, names: Collection[str]) -> list[list[Grid]]:
    """Each sheet of the source, as the grids that it might be. `names` help to pick a code page."""
    if not isinstance(source, str | Path):
        return [[_frame_grid(source)]]
    path = Path(source)
    data = _read_bytes(path)
    if data.startswith(b"PK\x03\x04"):
        return [[grid] for grid in _workbook_grids(data, path.name)]
    text = _INVISIBLE.sub("", _decode(data, names))
    if "\0" in text[:20] or _has_endless_line(text):
        raise InputError(f"{path.name} is neither a text table nor xlsx; save it as CSV or xlsx")
    text = text.replace("\0", "\ufffd")  # harmless in a remark, and refused in a number
    return [[Grid(path.name, partial(_text_rows, text, d, path.name), d) for d in _DELIMITERS]]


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

    # Digits are the same in every code page, so the one that spells the wanted names is right.
    def names_spelled(encoding: str) -> int:
        head = data[:100_000].decode(encoding, "replace").casefold()
        return sum(name.casefold() in head for name in names if not name.isascii())

    return data.decode(max(_CODE_PAGES, key=names_spelled), "replace")


def _has_endless_line(text: str) -> bool:
    size = 500_000
    blocks = (text[start : start + size] for start in range(0, len(text) - size, size))
    return any("\n" not in block and "\r" not in block for block in blocks)


def _text_rows(text: str, delimiter: str, name: str) -> Iterator[Row]:
    lines = io.StringIO(text, newline=None)
    split = _split_words(lines) if delimiter == WHITESPACE else _split(lines, delimiter, name)
    return _limited(split, name, _MAX_ROWS)


def _split_words(lines: Iterable[str]) -> Iterator[Row]:
    for number, line in enumerate(lines, 1):
        content = re.sub(r"(?<=\S) [#!] .*", "", " ".join(line.split()))
        yield Row(number, [quoted or word for quoted, word in _WORD.findall(content)])


def _split(lines: Iterable[str], delimiter: str, name: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number and _swallows_rows(cells, delimiter):
                raise csv.Error("a quotation mark is not closed")
            yield Row(number, [cell.strip() for cell in cells])
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, row {number}: {error}") from None


def _swallows_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines holds what look like further rows."""
    return any(
        line.count(delimiter) >= max(len(cells) - 1, 1) and re.search(r"\d", line)
        for cell in cells
        for line in cell.split("\n")[1:]
    )


def _workbook_grids(data: bytes, name: str) -> list[Grid]:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
                raise _too_large(name, f"{MAX_FILE_BYTES // 10**6} MB when unpacked")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which we do not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            return [
                _sheet_grid(sheet, f"{name}, sheet {sheet.title}" if len(sheets) > 1 else name)
                for sheet in sheets
            ]
    except InputError:
        raise
    except Exception as error:  # a damaged workbook raises whatever its parser meets
        raise InputError(
            f"{name} is not a readable xlsx workbook ({error}); save it again as xlsx or CSV"
        ) from None


def _sheet_grid(sheet: Any, name: str) -> Grid:
    sheet.reset_dimensions()  # some writers declare too small a range
    values = islice(sheet.iter_rows(values_only=True), _EXCEL_ROWS)
    numbered = (Row(number, list(map(_cell, row))) for number, row in enumerate(values, 1))
    return Grid(name, list(_limited(numbered, name, _EXCEL_ROWS)).copy)


def _frame_grid(frame: Any) -> Grid:
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"a table is a file name or a DataFrame, received {type(frame).__name__}")
    name = "the DataFrame"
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
