"""Splitting lines of text into rows of cells, which are not yet interpreted."""

import csv
import math
import re
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import accumulate, groupby
from numbers import Real
from typing import NamedTuple

from pyomo_sdasm.errors import InputError

MAX_FILE_BYTES = 20_000_000

INVISIBLE = re.compile("[\ufeff\u200b\u200e\u200f\u2060\x1a]|\x1b\\[[\\d;]*m")  # and colours
WHITESPACE = " "
DELIMITERS = ("\t", ";", ",", "|", WHITESPACE)
FAILED = "failed"
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")  # a spreadsheet runs a cell that starts so
COMMENT = re.compile(r"(?:#(?!N/A|[A-Z/0]+[!?])|%|!|//)+\s*")  # but not Excel's #DIV/0!

# A quoted text, or a word with the unit that follows it, as in "T [deg C]".
_WORD = re.compile(r'"([^"]*)"|((?:[^\s\[(]|\s?[\[(][^\[\]()]*[\])]|[\[(])+)')
_STARTS_AS_NUMBER = re.compile(r"'?[-+−－＋]?[.,]?\d(?!/)")  # but not the unit 1/s
_REMARK = re.compile(r"(?<=\S) [#!] (.*)")
_LIST_OF_TITLES = re.compile(r'^\((".*")\)$')  # as Fluent writes its header
_TITLE_PARTS = 8  # the most that one title is cut into
_LINES_BENEATH = 8  # how many lines below a header to search for its numbers

Cell = str | float  # "" is an empty cell
_Span = tuple[int, int]  # of a word in its line


class UnsavedFormula(str):
    """A workbook's formula that has no saved value."""


class Percent(float):
    """The fraction in a cell that shows a percentage: 0.48 for 48%."""


class Row(NamedTuple):
    label: object  # the line or row number that the user's editor shows, or an index label
    cells: list[Cell]
    remark: str = ""
    line: str = ""  # as it is written, if spaces separate the cells


@dataclass(frozen=True)
class Grid:
    """A source as rows: a text split at one delimiter, a worksheet, or a DataFrame."""

    name: str
    rows: Callable[[], Iterable[Row]]
    delimiter: str | None = None
    hidden_rows: Container[object] = ()
    hidden_columns: Container[int] = ()
    prose: str = ""  # what else may name a unit


def as_cell(value: object) -> Cell:
    if isinstance(value, Real) and not isinstance(value, bool):
        return "" if math.isnan(value) else float(value)
    return "" if value is None else INVISIBLE.sub("", str(value)).strip()


def filled(rows: Iterable[Row]) -> Iterator[Row]:
    return (row for row in rows if any(cell != "" for cell in row.cells))


def too_large(name: str, limit: str) -> InputError:
    return InputError(f"{name} is beyond the limit of {limit}; keep only the rows that you need")


def is_comment(row: Row) -> bool:
    return isinstance(row.cells[0], str) and bool(COMMENT.match(row.cells[0]))


def looks_numeric(cell: Cell) -> bool:
    """Whether the cell was meant as a number, even one that is misspelt."""
    return isinstance(cell, float | UnsavedFormula) or bool(_STARTS_AS_NUMBER.match(cell))


def titles_of(row: Row, delimiter: str | None) -> list[str]:
    titles = [str(cell).strip("'‘’“” ") for cell in row.cells]
    if titles and (comment := COMMENT.match(titles[0])):  # as numpy.savetxt writes its header
        titles[0] = titles[0][comment.end() :]
        if delimiter == WHITESPACE and not titles[0]:
            del titles[0]
    return titles


def units_of(row: Row, delimiter: str | None) -> list[str]:
    """The row read as units, without their brackets."""
    texts = titles_of(row, delimiter)
    if texts and (word := re.match(r"(?i)units? ?[:=] ?", texts[0])):
        texts[:1] = filter(None, [texts[0][word.end() :]])
    if delimiter == WHITESPACE and all(texts):
        texts = re.findall(r"\[[^\]]*\]|\(.*?\)(?!\S)|\S+", " ".join(texts))
    units = (re.sub(r"^[\[(](.*)[\])]$", r"\1", text).strip() for text in texts)
    return ["1" if unit == "1.0" else unit for unit in units]


def split(lines: Sequence[str], delimiter: str, name: str) -> Iterator[Row]:
    if delimiter != WHITESPACE:
        return filled(_split_at(delimiter, lines, name))
    return filled(_words(n, line, lines[n : n + _LINES_BENEATH]) for n, line in enumerate(lines, 1))


def _split_at(delimiter: str, lines: Iterable[str], name: str) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    try:
        for cells in reader:
            if reader.line_num > number and _contains_rows(cells, delimiter):
                raise csv.Error("a quotation mark is not closed")
            if re.search(r"[\[({（［]", "".join(cells)):
                cells = list(_whole_brackets(cells, delimiter))
            yield Row(number, [cell.strip() for cell in cells])
            number = reader.line_num + 1
    except csv.Error as error:
        raise InputError(f"{name}, row {number}: {error}") from None


def _whole_brackets(cells: list[str], delimiter: str) -> Iterator[str]:
    """Join the parts of a title such as `Altitude (ft, input)`."""
    start = 0
    while start < len(cells):
        depths = enumerate(accumulate(map(_depth, cells[start : start + _TITLE_PARTS])), start)
        end = next((k for k, depth in depths if depth <= 0), start)
        yield f"{delimiter} ".join(cells[start : end + 1])
        start = end + 1


def _depth(text: str) -> int:
    return sum(map(text.count, "([{（［")) - sum(map(text.count, ")]}）］")) - text.startswith('("')


def _contains_rows(cells: list[str], delimiter: str) -> bool:
    """Whether a cell of several lines holds what look like further rows."""
    return any(
        line.count(delimiter) >= max(len(cells) - 1, 1) and re.search(r"\d", line)
        for cell in cells
        for line in cell.split("\n")[1:]
    )


def _words(number: int, line: str, beneath: Sequence[str]) -> Row:
    content, *remark = _REMARK.split(_LIST_OF_TITLES.sub(r"\1", " ".join(line.split())))
    cells: list[Cell] = [quoted or word for quoted, word in _WORD.findall(content)]
    if cells[1:] and not any(map(looks_numeric, cells)) and '"' not in line:
        cells = [*_titles_with_spaces(line, beneath)] or cells
    return Row(number, cells, "".join(remark), line)


def under_titles(row: Row, header: Row, titles: Sequence[str]) -> Row:
    """In a table of fixed columns, put each cell under its title, and leave the others empty."""
    if len(row.cells) == len(titles) or "  " not in header.line.strip():
        return row
    columns = _columns(_spans(row.line, row.cells), _spans(header.line, titles))
    placed = {found[0]: cell for found, cell in zip(columns, row.cells) if len(found) == 1}
    if len(placed) < len(row.cells):
        return row
    return row._replace(cells=[placed.get(k, "") for k in range(len(titles))])


def _columns(spans: Iterable[_Span], columns: Sequence[_Span]) -> list[list[int]]:
    """For each span, the columns that it overlaps."""
    return [
        [k for k, (a, b) in enumerate(columns) if a < end and start < b] for start, end in spans
    ]


def _spans(line: str, cells: Sequence[Cell]) -> list[_Span]:
    line, spans = line.expandtabs(), [(0, 0)]
    for text in map(str, cells):
        if (start := line.find(text, spans[-1][1])) < 0:
            return []
        spans.append((start, start + len(text)))
    return spans[1:]


def _titles_with_spaces(line: str, beneath: Sequence[str]) -> list[str]:
    """Group a header's words into titles, by wide gaps or by alignment with the numbers below."""
    rows = [
        _spans(text, text.split())
        for text in beneath
        if FAILED not in text and 2 * sum(map(looks_numeric, text.split())) > len(text.split())
    ]
    if not rows:
        return []
    numbers, line = max(rows, key=len), line.expandtabs().rstrip()
    mark = COMMENT.match(line.lstrip())
    start = line.index(mark[0]) + len(mark[0]) if mark else 0
    words = list(_WORD.finditer(line, start))
    if len(words) <= len(numbers):
        return []
    titles = re.split(r"\s{2,}", line[start:].strip())
    if len(titles) != len(numbers):
        columns = _columns((word.span() for word in words), numbers)
        if [key for key, _ in groupby(columns)] != [[k] for k in range(len(numbers))]:
            return []
        titles = [
            " ".join(w[0] for w, c in zip(words, columns) if c == k) for k, _ in groupby(columns)
        ]
    return [mark[0].strip(), *titles] if mark else titles
