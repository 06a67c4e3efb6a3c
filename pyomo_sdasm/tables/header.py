"""Finding a table's header among titles and comments, and its columns under other spellings."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.tables.cells import Cell, Grid, Row, is_comment, looks_numeric, titles_of
from pyomo_sdasm.tables.names import Match, fold, match

_SEARCHED_ROWS = 500


@dataclass(frozen=True)
class Wanted:
    """The columns to look for."""

    titles: Mapping[str, str]  # by name; it is the name itself unless the user gave another
    groups: Sequence[Sequence[str]]  # for each function, the names that it requires
    chosen: frozenset[str]  # the names whose titles the user gave


@dataclass(frozen=True)
class Header:
    """A row of titles, and for each wanted name the columns that match it equally well."""

    row: Row
    titles: list[str]
    columns: dict[str, list[int]]
    closeness: dict[str, Match]

    def has(self, names: Iterable[str]) -> bool:
        return all(name in self.columns for name in names)

    def pick(self, cells: Sequence[Cell]) -> dict[str, Cell]:
        return {name: cells[i] if i < len(cells) else "" for name, (i, *_) in self.columns.items()}

    def is_data_row(self, row: Row) -> bool:
        return not is_comment(row) and sum(map(looks_numeric, self.pick(row.cells).values())) > 1

    @property
    def spare(self) -> list[int]:
        """The columns that match no wanted name."""
        taken = {index for indices in self.columns.values() for index in indices}
        return [index for index in range(len(self.titles)) if index not in taken]


def match_header(row: Row, wanted: Wanted, delimiter: str | None) -> Header:
    """Read the row as titles. A closer spelling wins, which tells `t` from `T`."""
    titles, text = titles_of(row, delimiter), fold(" ".join(map(str, row.cells)))
    matches = {
        name: [match(title, spelling, wanted.titles.values()) for title in titles]
        for name, spelling in wanted.titles.items()
        if fold(spelling) in text
    }
    header = Header(row, titles, {}, {})
    for level in Match:
        spare = header.spare
        claims = {
            name: [index for index in spare if found[index] == level]
            for name, found in matches.items()
            if name not in header.columns
        }
        for name, indices in claims.items():
            if indices and (name in wanted.chosen or list(claims.values()).count(indices) == 1):
                header.columns[name], header.closeness[name] = indices, level
    return header


def find_header(grids: Sequence[Grid], wanted: Wanted) -> tuple[Grid, Header] | None:
    """The grid and first row that name one of the groups of columns, or come closest to it."""
    scored = [found for grid in grids for found in _candidates(grid, wanted)]
    return max(scored, key=lambda found: found[0])[1:] if scored else None


def _candidates(grid: Grid, wanted: Wanted) -> Iterator[tuple[tuple[float, bool], Grid, Header]]:
    """Score each possible header by its share of a group's names, then by having numbers below.

    A caption may mention every name too, so of equally good rows the last above the numbers wins.
    """
    header, share = None, 0.0
    with suppress(InputError):  # perhaps under a wrong delimiter; the right one reports it later
        for row in islice(grid.rows(), _SEARCHED_ROWS):
            candidate = match_header(row, wanted, grid.delimiter)
            new_share = max(sum(n in candidate.columns for n in g) / len(g) for g in wanted.groups)
            if new_share > 0 and new_share >= share:
                header, share = candidate, new_share
                yield (share, False), grid, header
            elif header and header.is_data_row(row):
                yield (share, True), grid, header
                header, share = None, 0.0
