"""An xlsx workbook as rows of cells, each with the value that a spreadsheet shows."""

import io
import re
import warnings
import zipfile
from itertools import islice
from typing import Any
from xml.etree import ElementTree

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
    limited,
    too_large,
)

_EXCEL_ROWS = 2**20
# How a library marks a workbook whose formulas it has not worked out.
_NOT_CALCULATED = re.compile(rb'fullCalcOnLoad="(?:1|true)"|calcOnSave="(?:0|false)"')
_LITERAL = re.compile(r'"[^"]*"|\\.')  # in a number format


def workbook_grids(data: bytes, name: str) -> list[Grid]:
    """One for each visible sheet."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive, warnings.catch_warnings():
            if sum(member.file_size for member in archive.infolist()) > MAX_FILE_BYTES:
                raise too_large(name, f"{MAX_FILE_BYTES // 10**6} MB when unpacked")
            warnings.simplefilter("ignore")  # about styles and extensions, which we do not read
            book, formulas = (
                openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=saved)
                for saved in (True, False)
            )
            parts = (part for part in archive.namelist() if part.endswith("workbook.xml"))
            calculated = not any(_NOT_CALCULATED.search(archive.read(part)) for part in parts)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            grids = []
            for sheet in sheets:
                title = f"{name}, sheet {sheet.title}" if sheets[1:] else name
                rows = _rows(sheet, formulas[sheet.title], title, calculated)
                # openpyxl gives the layout only after making every cell of every merged range.
                layout = ElementTree.fromstring(archive.read(sheet._worksheet_path))
                grids.append(_as_shown(title, rows, layout))
            return grids
    except InputError:
        raise
    except Exception as error:  # a damaged workbook raises whatever its parser meets
        raise InputError(
            f"{name} is not a readable xlsx workbook ({error}); save it again as xlsx or CSV"
        ) from None


def _rows(saved: Any, written: Any, name: str, calculated: bool) -> list[Row]:
    """From one worksheet, opened for its saved values and for its formulas."""
    for sheet in (saved, written):
        sheet.reset_dimensions()  # some writers declare too small a range
    worked_out = set()  # the columns in which a formula has a result other than 0

    def cell(value: Any, formula: Any) -> Cell:
        # A formula whose saved value is an empty text has the type of a text.
        if formula.data_type == "f" and value.data_type == "n":
            if value.value is None:
                return UnsavedFormula(formula.value)
            if value.value == 0 and not calculated:  # as XlsxWriter stores each
                return _Zero(formula.value)
            worked_out.add(formula.column - 1)
        content = as_cell(value.value)
        is_percent = isinstance(content, float) and "%" in _LITERAL.sub("", value.number_format)
        return Percent(content) if is_percent else content

    pairs = enumerate(islice(zip(saved.iter_rows(), written.iter_rows()), _EXCEL_ROWS), 1)
    rows = list(limited((Row(n, list(map(cell, *pair))) for n, pair in pairs), name, _EXCEL_ROWS))
    for row in rows:
        for k in worked_out:
            if k < len(row.cells) and isinstance(row.cells[k], _Zero):
                row.cells[k] = 0.0
    return rows


class _Zero(UnsavedFormula):
    """A formula whose saved 0 is believed only if others in its column have results."""


def _as_shown(name: str, rows: list[Row], layout: ElementTree.Element) -> Grid:
    """A merged cell holds for each row of numbers that it covers."""
    by_number = {int(str(row.label)): row for row in rows}
    for merged in layout.iterfind(".//{*}mergeCell"):
        left, top, _, bottom = range_boundaries(merged.attrib["ref"])
        first = by_number[top].cells[left - 1 : left] if top in by_number else []
        for number in range(top + 1, min(bottom, max(by_number)) + 1) if first else ():
            cells = by_number[number].cells if number in by_number else []
            if any(isinstance(cell, float) for cell in cells):
                cells += [""] * (left - len(cells))
                cells[left - 1] = first[0]

    def hidden(tag: str) -> list[dict[str, str]]:
        found = layout.iterfind(f".//{{*}}{tag}")
        return [each.attrib for each in found if each.get("hidden") in ("1", "true")]

    columns = {k for each in hidden("col") for k in range(int(each["min"]) - 1, int(each["max"]))}
    return Grid(name, rows.copy, None, {int(each.get("r", 0)) for each in hidden("row")}, columns)
