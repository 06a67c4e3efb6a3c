"""Finding a table's header among titles and comments, and its columns under other spellings."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.tables.cells import WHITESPACE, Cell, Grid, Row

_SEARCHED_ROWS = 500
_COMMENT = re.compile(r"(?:#(?!N/A|[A-Z/0]+[!?])|%|!|//)+\s*")  # but not Excel's #DIV/0!
_UNIT = re.compile(r"\s*(?:\[[^\[\]]*\]|\(.*\))$|\s+/\s*\S+$")
_STARTS_AS_NUMBER = re.compile(r"'?[-+−－＋]?[.,]?\d(?!/)")  # but not the unit 1/s


@dataclass(frozen=True)
class Header:
    """A row of titles, and for each wanted name the columns that match it equally well."""

    row: Row
    titles: list[str]
    columns: dict[str, list[int]]

    def has(self, names: Iterable[str]) -> bool:
        return all(name in self.columns for name in names)

    def pick(self, row: Row) -> list[Cell]:
        """The row's cells in the order of `columns`."""
        return [row.cells[i] if i < len(row.cells) else "" for i, *_ in self.columns.values()]


def is_comment(row: Row) -> bool:
    return isinstance(row.cells[0], str) and bool(_COMMENT.match(row.cells[0]))


def looks_numeric(cell: Cell) -> bool:
    """Whether the cell was meant as a number, even one that is misspelt."""
    return isinstance(cell, float) or bool(_STARTS_AS_NUMBER.match(cell))


def match_header(row: Row, names: Sequence[str], delimiter: str | None) -> Header:
    """Read the row as titles. A closer spelling wins, which tells `t` from `T`."""
    titles = [str(cell).strip("'‘’“” ") for cell in row.cells]
    if comment := _COMMENT.match(titles[0]):  # as numpy.savetxt writes its header
        titles[0] = titles[0][comment.end() :]
        if delimiter == WHITESPACE and not titles[0]:
            del titles[0]
    columns: dict[str, list[int]] = {}
    for title_key, name_key in _SPELLINGS:
        taken = {index for indices in columns.values() for index in indices}
        free = [(i, title_key(title)) for i, title in enumerate(titles) if i not in taken]
        wanted = {name: name_key(name) for name in names if name not in columns}
        for name, key in wanted.items():
            indices = [index for index, title in free if title == key]
            if indices and list(wanted.values()).count(key) == 1:
                columns[name] = indices
    return Header(row, titles, columns)


def find_header(
    grids: Sequence[Grid], names: Sequence[str], groups: Sequence[Sequence[str]]
) -> tuple[Grid, Header] | None:
    """The grid and first row that name one of the groups of columns, or come closest to it."""
    claims = [claim for grid in grids for claim in _claims(grid, names, groups)]
    return max(claims, key=lambda claim: claim[0])[1:] if claims else None


def _claims(
    grid: Grid, names: Sequence[str], groups: Sequence[Sequence[str]]
) -> Iterator[tuple[tuple[float, bool], Grid, Header]]:
    """Score each possible header by its share of a group, then by having numbers beneath it.

    A title may mention every name too, so a row gives way to one as good before the next numbers.
    """
    header, share = None, 0.0
    with suppress(InputError):  # perhaps under a wrong delimiter; the right one reports it later
        for row in islice(grid.rows(), _SEARCHED_ROWS):
            if _may_name(row, names):
                rival = match_header(row, names, grid.delimiter)
                rival_share = max(sum(n in rival.columns for n in g) / len(g) for g in groups)
                if rival_share > 0 and rival_share >= share:
                    header, share = rival, rival_share
                    yield (share, False), grid, header
                    continue
            if header and not is_comment(row) and sum(map(looks_numeric, header.pick(row))) > 1:
                yield (share, True), grid, header
                header, share = None, 0.0


def _may_name(row: Row, names: Sequence[str]) -> bool:
    text = _fold(" ".join(map(str, row.cells)))
    return any(_fold(name) in text for name in names)


def _fold(text: str) -> str:
    return re.sub(r"[\s_-]+", "_", unicodedata.normalize("NFKC", text).casefold())


def _without_unit(title: str) -> str:
    return _UNIT.sub("", title[:200])


_SPELLINGS: tuple[tuple[Callable[[str], str], Callable[[str], str]], ...] = (
    (str, str),
    (_without_unit, str),
    (_fold, _fold),
    (lambda title: _fold(_without_unit(title)), _fold),
)
