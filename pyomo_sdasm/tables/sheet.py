"""The rows beneath a header, as named cells that can be read as numbers."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import dropwhile

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.tables.cells import WHITESPACE, Cell, Grid, Row
from pyomo_sdasm.tables.header import Header, is_comment, looks_numeric, match_header
from pyomo_sdasm.tables.number_formats import parse_number

FAILED = "failed"

_EITHER_WAY = re.compile(r"[-+−]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234 may be 1234 or 1.234
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}([.,'’\s])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_SUMMARY = re.compile(r"(?:grand |sub)?total:?|sum:?|mean:?|average:?", re.IGNORECASE)


@dataclass(frozen=True)
class Entry:
    """One row of data. It has cells only for the wanted names that its table has."""

    where: str
    cells: dict[str, Cell]

    def text(self, name: str) -> str:
        return str(self.cells.get(name, ""))

    def filled(self, name: str) -> bool:
        return self.cells.get(name, "") != ""


class Sheet:
    """The entries of a grid, without its comments, units, rules and repeated headers."""

    def __init__(
        self, grid: Grid, header: Header, names: Sequence[str], groups: Sequence[Sequence[str]]
    ) -> None:
        self._grid = grid
        self._names = names
        self._groups = groups
        self.entries = list(self._read(header))

    def number(self, entry: Entry, name: str, advice: str = "") -> float:
        """The finite number in a cell, or an `InputError` that names its row and column."""
        cell = entry.cells[name]
        place = f"{entry.where}, column {name}"
        value = cell if isinstance(cell, float) else parse_number(self._with_point(cell, place))
        if value is None or not math.isfinite(value):
            found = "the cell is empty" if cell == "" else f"found {str(cell)[:40]!r}"
            raise InputError(f"{place}: expected a number, but {found}{advice}")
        return value

    def _read(self, header: Header) -> Iterator[Entry]:
        first = header.row
        quantities = {name for group in self._groups for name in group}
        for row in dropwhile(lambda row: row != first, self._grid.rows()):
            where = f"{self._grid.name}, row {row.label}"
            cells = dict(zip(header.columns, header.pick(row)))
            if not any(looks_numeric(cells[name]) for name in quantities.intersection(cells)):
                # Tables that were joined end to end may order their columns differently.
                rival = match_header(row, self._names, self._grid.delimiter)
                prose = is_comment(row) and len(rival.titles) != len(header.titles)
                if any(map(rival.has, self._groups)) and not prose:
                    header = _unambiguous(rival, where)
            elif not is_comment(row) and not _is_summary(row, header):
                self._check_width(row, header, where)
                yield Entry(where, cells)

    def _check_width(self, row: Row, header: Header, where: str) -> None:
        """Refuse a row whose cells may have slipped under the wrong titles."""
        width = len(header.titles)
        if self._grid.delimiter == WHITESPACE:
            remark = len(row.cells) > width and not looks_numeric(row.cells[width - 1])
            fits = len(row.cells) == width or remark or FAILED in row.cells
            advice = "with spaces between columns, no cell may be empty or hold a space"
        else:
            fits = self._grid.delimiter != "," or not any(row.cells[len(header.titles) :])
            advice = "with decimal commas, separate the columns by semicolons"
        if not fits:
            raise InputError(f"{where}: expected {width} cells, found {len(row.cells)}; {advice}")

    def _with_point(self, text: str, place: str) -> str:
        """The same number with a decimal point and no grouping of thousands."""
        text = text.removeprefix("'")  # a spreadsheet's mark for text
        if either := _EITHER_WAY.fullmatch(text):
            mark, marks = either[1], self._decimal_marks
            usual = mark == "." or self._grid.delimiter == ";"
            if marks == {mark} or (usual and not marks):
                return text.replace(",", ".")
            if mark == self._grid.delimiter and marks == {"."}:
                return text.replace(",", "")
            raise InputError(
                f"{place}: {text} may mean {text.replace(mark, '')} or {text.replace(',', '.')}; "
                "save the table with one decimal mark and no thousands separators"
            )
        return _ungrouped(text).replace(",", ".")

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some cell uses, beyond doubt, before its decimals."""
        texts = (
            _ungrouped(cell)
            for entry in self.entries
            for cell in entry.cells.values()
            if isinstance(cell, str) and looks_numeric(cell) and not _EITHER_WAY.fullmatch(cell)
        )
        return {mark for text in texts for mark in ".," if mark in text}


def _is_summary(row: Row, header: Header) -> bool:
    names_a_function = header.columns.get("function") == [0]
    return not names_a_function and bool(_SUMMARY.fullmatch(str(row.cells[0])))


def _ungrouped(text: str) -> str:
    grouped = _GROUPED.fullmatch(text)
    return text.replace(grouped[1], "") if grouped else text


def _unambiguous(header: Header, where: str) -> Header:
    for name, indices in header.columns.items():
        if len(indices) > 1:
            rivals = " and ".join(f"{index + 1} ({header.titles[index]})" for index in indices)
            raise InputError(f"{where}: columns {rivals} both name {name}; rename or remove one")
    return header
