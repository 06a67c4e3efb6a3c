"""Columns of numbers from a user's table, with every row kept: points to predict, or cases."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import islice

import pandas as pd

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.tables.cells import titles_of
from pyomo_sdasm.tables.header import Wanted, find_header
from pyomo_sdasm.tables.names import check_known
from pyomo_sdasm.tables.numbers import Numbers, converter_for
from pyomo_sdasm.tables.sheet import Sheet
from pyomo_sdasm.tables.sources import Table, read_sheets

_SEARCHED_ROWS = 30


@dataclass(frozen=True)
class Columns:
    numbers: pd.DataFrame  # in the model's units
    others: dict[str, list[str]]  # the remaining columns, as text
    notes: list[str]


def first_texts(table: Table) -> set[str]:
    """The cells of the first rows, among which the titles must be."""
    texts = set()
    for grid in (grid for sheet in read_sheets(table.source, ()) for grid in sheet):
        try:
            for row in islice(grid.rows(), _SEARCHED_ROWS):
                texts.update(titles_of(row, grid.delimiter))
        except InputError:  # under a wrong delimiter
            continue
    return texts


def read_columns(table: Table, units: Mapping[str, str]) -> Columns:
    """Those of the names in `units` that the table has, or has as a constant."""
    given, constants = table.names or {}, table.constants or {}
    check_known([*given, *constants, *(table.units or ())], units, InputError)
    titles = {name: given.get(name, name) for name in units if name not in constants}
    wanted = Wanted(titles, [list(titles)], frozenset(given))
    sheets = (find_header(grids, wanted) for grids in read_sheets(table.source, titles.values()))
    if not titles or not (found := [pair for pair in sheets if pair]):
        raise InputError(f"{table.title} has no header that names {', '.join(titles.values())}.")
    grid, header = max(found, key=lambda pair: len(pair[1].columns))
    names = tuple(name for name in titles if name in header.columns)
    sheet = Sheet(grid, header, Wanted(titles, [names], wanted.chosen), units, are_samples=False)
    for row in sheet.empty_rows[:1]:
        raise InputError(
            f"{grid.name}, row {row.label}: expected numbers under {', '.join(names)}."
        )
    function = Signature("the table", names, (), (), ())
    numbers = Numbers(sheet, function, converter_for(table, function, units))
    frame = pd.DataFrame({name: [numbers.value(e, name) for e in sheet.entries] for name in names})
    others = {header.titles[k]: [entry.label(k) for entry in sheet.entries] for k in header.spare}
    return Columns(frame.assign(**constants), others, sheet.notes)
