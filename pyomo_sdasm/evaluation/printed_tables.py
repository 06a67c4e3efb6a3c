"""The last row of each table in what a program prints. Messages may interrupt a table's rows."""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.tables.cells import DELIMITERS, WHITESPACE, Row, split, titles_of, units_of
from pyomo_sdasm.tables.number_formats import parse_number
from pyomo_sdasm.tables.units import Unsure, is_unit

NUMBER_LIKE = r"[-+−]?(?:\.?\d|\*\*|(?i:nan|inf(?:inity)?)\b)"
ONLY_NUMBERS = re.compile(r"[\s|]*[-+.]?\d[-+.,;|\deE\s]*")

_is_number = re.compile(NUMBER_LIKE).match
_IN_UNITS_ROW = re.compile(r"^[#\s|]*[\[(](?!\")|(?:^|[\s,;|])-(?:$|[\s,;|])")  # [s], or a dash
_TITLE_LINES = 3  # above a table's numbers: its titles, perhaps with units and a remark


class LastRow(NamedTuple):
    delimiter: str
    titles: list[str]
    units: list[str]
    cells: list[str]
    line: int
    above: str  # the lines of text over the table
    step: float = 1.0  # by which the first column counts
    caveat: str = ""

    def advance(self, cells: Sequence[str]) -> float:
        """The increase in the first column, or 0 if the cells do not fit the table."""
        old, new = (parse_number(row[0]) for row in (self.cells, cells))
        return 0 if old is None or new is None or len(cells) != len(self.cells) else new - old

    def then(self, cells: list[str], line: int) -> "LastRow":
        return self._replace(cells=cells, line=line, step=self.advance(cells), caveat="")

    def columns(self) -> Iterator[tuple[str, str, str, str]]:
        """The title, cell, unit and caveat of each."""
        words = [cell for cell in self.cells if cell[:1].isalpha() and not _is_number(cell)]
        caveat = f"is from a last row marked {words[0][:40]!r}" if words else self.caveat
        is_whole = _fits(self.titles, self.cells)
        for k, (title, unit) in enumerate(zip(self.titles, self.units)):
            twice = "is the last column of that title" * (self.titles.count(title) > 1)
            yield title, self.cells[k] if is_whole else "a broken row", unit, twice or caveat


def last_rows(lines: Sequence[str], parts: Sequence[str]) -> list[LastRow]:
    """`parts` has the numbered part that each line is about. Each part has a last row."""
    tables: dict[tuple[str, ...], LastRow] = {}
    last: LastRow | None = None
    above: list[str] = []  # the lines of text since the last row of numbers
    bare = [bool(ONLY_NUMBERS.fullmatch(line)) for line in lines] + [False] * 2
    for number, line in enumerate(lines):
        if last and last.line == number - 1 and all(bare[number : number + 3]):
            last = last._replace(line=number)  # of a long history, only two rows are split
            continue
        if not (row := _numbers_in(line, last)):
            above += [line] if re.search(r"[^\W\d_]", line) else []
            continue
        (delimiter, cells), texts, above = row, above[-_TITLE_LINES:], []
        if last and last.line == number - 1:
            last = last.then(_cells([line], last.delimiter), number)
        elif (new := _first_row(texts, line, number, *row)) and not _is_message(new, last):
            if last and last.advance(cells) > 0:
                caveat = "is from a table that may go on under other titles"
                tables[(*last.titles, parts[last.line])] = last._replace(caveat=caveat)
            last = new
        elif last and last.delimiter == delimiter and _fits(last.titles, cells):
            last = last.then(cells, number)
        if last:
            tables[(*last.titles, parts[last.line])] = last
    return list(tables.values())


def _is_message(new: LastRow, old: LastRow | None) -> bool:
    """Whether the new titles are only a message that has as many words as there are columns."""
    if old is None or new.delimiter != WHITESPACE or new.titles[0] == old.titles[0]:
        return False
    return 0 < old.advance(new.cells) <= 1.001 * old.step


def _first_row(
    above: list[str], line: str, number: int, delimiter: str, cells: list[str]
) -> LastRow | None:
    """From the nearest line of titles, and the nearest line of units, above or below that."""
    titles, units = None, [""] * len(cells)
    for text in above:
        row = Row(0, [*_cells([text, line], delimiter)])
        texts, words = titles_of(row, delimiter), units_of(row, delimiter)
        are_units = titles and any(len(word) > 1 for word in words) and all(map(is_unit, words))
        if len(words) == len(cells) and (are_units or _IN_UNITS_ROW.search(text)):
            units = words
        elif are_units and len(words) < len(cells):  # which belongs to which column is not known
            units = [Unsure(", ".join(words))] * len(cells)
        elif _fits(texts, cells) and "=" not in text and not any(map(_is_number, texts)):
            titles = texts
    return (
        LastRow(delimiter, titles, units, cells, number, " ".join(above[:-1])) if titles else None
    )


def _fits(titles: Sequence[str], cells: Sequence[str]) -> bool:
    """A last title may stand for several cells, as `time/iter` does for `0:00:04 20` in Fluent."""
    width = len(titles)
    is_longer = 0 < width < len(cells) and parse_number(cells[width - 1]) is None
    return len(cells) == width or is_longer


def _numbers_in(line: str, last: LastRow | None) -> tuple[str, list[str]] | None:
    """The delimiter and cells of a row: mostly numbers, or a count that goes on, as `3,n/a,n/a`."""
    if "=" in line or not re.search(r"\d|(?i:nan)", line):
        return None
    for delimiter in (d for d in DELIMITERS if d in line or d == WHITESPACE):
        cells = _cells([line], delimiter)
        numbers = [cell for cell in cells if _is_number(cell) and WHITESPACE not in cell]
        goes_on = last and last.delimiter == delimiter != WHITESPACE and last.advance(cells) > 0
        if goes_on or 2 * len(numbers) > sum(map(bool, cells)):
            return None if cells[0].endswith(":") else (delimiter, cells)
    return None


def _cells(lines: Sequence[str], delimiter: str) -> list[str]:
    """The cells of the first line, without the bars that frame a printed table."""
    bare = [line.strip().strip("|") if delimiter == "|" else line.rstrip() for line in lines]
    with suppress(InputError, StopIteration):
        return list(map(str, next(split(bare, delimiter, "")).cells))
    return [""]
