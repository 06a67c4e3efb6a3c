"""An xlsx workbook as rows of cells, each with the value that a spreadsheet shows."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from itertools import islice
from typing import Any
from xml.etree.ElementTree import Element, fromstring

import openpyxl
from openpyxl.utils import range_boundaries

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.tables.cells import (
    MAX_FILE_BYTES,
    Cell,
    Grid,
    Percent,
    Row,
    UnsavedFormula,
    as_cell,
    filled,
    too_large,
)

_EXCEL_ROWS = 2**20
_MAX_CELLS = 5_000_000
# How a library marks a workbook whose formulas it has not worked out.
_NOT_CALCULATED = re.compile(rb'fullCalcOnLoad="(?:1|true)"|calcOnSave="(?:0|false)"')
_LITERAL = re.compile(r'"([^"]*)"|[\\_*].')  # in a number format

_Rows = dict[int, list[Cell]]  # by the row's number


def workbook_grids(data: bytes, name: str) -> list[Grid]:
    """One for each visible sheet."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
                raise too_large(name, f"{MAX_FILE_BYTES // 10**6} MB when unpacked")
            warnings.simplefilter("ignore")  # about styles and extensions, which we do not read
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            parts = (part for part in archive.namelist() if part.endswith("workbook.xml"))
            calculated = not any(_NOT_CALCULATED.search(archive.read(part)) for part in parts)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            titles = [f"{name}, sheet {sheet.title}" if sheets[1:] else name for sheet in sheets]
            # openpyxl gives the layout only after making every cell of every merged range.
            layouts = (fromstring(archive.read(sheet._worksheet_path)) for sheet in sheets)
            return [_grid(*each, calculated) for each in zip(titles, sheets, layouts)]
    except InputError:
        raise
    except Exception as error:  # a damaged workbook raises whatever its parser meets
        raise InputError(
            f"{name} is not a readable xlsx workbook ({error}); save it again as xlsx or CSV"
        ) from None


def _grid(name: str, sheet: Any, layout: Element, calculated: bool) -> Grid:
    sheet.reset_dimensions()  # some writers declare too small a range
    rows: _Rows = {}
    hidden, formats, count = {int(row.get("r", 0)) for row in _hidden(layout, "row")}, set(), 0
    for number, cells in enumerate(islice(sheet.iter_rows(), _EXCEL_ROWS), 1):
        if (count := count + len(cells)) > _MAX_CELLS:
            raise too_large(name, f"{_MAX_CELLS} cells")
        if numbers := [cell for cell in cells if isinstance(cell.value, int | float)]:
            formats |= {cell.number_format for cell in numbers}
            hidden |= {number for cell in numbers if cell.font.strike}
        rows |= {number: list(map(_shown, cells))} if cells else {}
    _mark_unsaved(rows, layout, calculated)
    _spread_merged(rows, layout)
    ranges = (range(int(col["min"]) - 1, int(col["max"])) for col in _hidden(layout, "col"))
    prose = " ".join(f"({text})" for each in formats for text in _LITERAL.findall(each))  # 0 "kN"
    found = list(filled(Row(*each) for each in rows.items()))
    return Grid(name, found.copy, None, hidden, set().union(*ranges), prose)


def _shown(cell: Any) -> Cell:
    content = as_cell(cell.value)
    is_percent = isinstance(content, float) and "%" in _LITERAL.sub("", cell.number_format)
    return Percent(content) if is_percent else content


def _mark_unsaved(rows: _Rows, layout: Element, calculated: bool) -> None:
    """openpyxl saves no value for a formula, and XlsxWriter saves 0. An empty text is a value.

    Such a 0 is believed only if other formulas in its column have results.
    """
    formulas = [
        (cells, column, f"={formula.text or ''}")
        for cell in layout.iterfind(".//{*}c")
        if (formula := cell.find("{*}f")) is not None and cell.get("t") != "str"
        for cells, column in _within(
            rows, formula.get("ref") if formula.get("t") == "array" else cell.get("r")
        )
    ]
    believed = {column for cells, column, _ in formulas if calculated or cells[column]}
    for cells, column, text in formulas:
        if not (cells[column] or (cells[column] == 0 and column in believed)):
            cells[column] = UnsavedFormula(text)


def _spread_merged(rows: _Rows, layout: Element) -> None:
    """A merged cell holds wherever it reaches, except in columns that hold nothing else."""
    used = {k for cells in rows.values() for k, cell in enumerate(cells) if cell != ""}
    for merged in layout.iterfind(".//{*}mergeCell"):
        places = [place for place in _within(rows, merged.attrib["ref"]) if place[1] in used]
        for cells, column in places[1:]:
            cells[column] = places[0][0][places[0][1]]


def _within(rows: _Rows, span: str | None) -> Iterator[tuple[list[Cell], int]]:
    """The row and the column of each cell in a range such as B2:C4, in rows that exist."""
    left, top, right, bottom = range_boundaries(span or "A1")
    for cells in filter(None, map(rows.get, range(top, min(bottom, top + len(rows)) + 1))):
        cells += [""] * (right - len(cells))
        yield from ((cells, column) for column in range(left - 1, right))


def _hidden(layout: Element, tag: str) -> list[dict[str, str]]:
    found = layout.iterfind(f".//{{*}}{tag}")
    return [each.attrib for each in found if each.get("hidden") in ("1", "true")]
