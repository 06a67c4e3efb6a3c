"""Tables of a similar function that are given as `cheap=`. A run keeps its own copy of each."""

import os
from collections.abc import Sequence
from pathlib import Path

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.modeling.function import ComponentFunction
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.runs.ledger import Ledger
from pyomo_sdasm.tables.records import read_table
from pyomo_sdasm.tables.sources import Table

FEWEST_ROWS = 3


def follow_cheap_tables(ledger: Ledger, functions: Sequence[ComponentFunction]) -> None:
    """Read each one again. The copy serves in place of a file that is gone."""
    kept, ledger.cheap_tables = ledger.cheap_tables, {}
    for function, signature in zip(functions, ledger.signatures):
        if (given := function.cheap) is None or callable(given):
            continue
        table, rows = given if isinstance(given, Table) else Table(given), kept.get(function.name)
        is_gone = isinstance(table.source, str | os.PathLike) and not Path(table.source).exists()
        fits = rows and len(rows[0]) == len(signature.columns)
        ledger.cheap_tables[function.name] = (
            rows if rows and fits and is_gone else _rows(ledger, signature, table)
        )


def _rows(ledger: Ledger, function: Signature, table: Table) -> list[list[float]]:
    try:
        records, notes = read_table(table, [function], ledger.units)
    except InputError as error:
        raise InputError(f"In cheap= of '{function.name}': {error}") from None
    rows = [[*record.inputs, *record.outputs] for record in records if record.outputs]
    if len(rows) < FEWEST_ROWS:
        raise InputError(
            f"In cheap= of '{function.name}': {table.title} has {len(rows)} good rows, and needs at"
            f" least {FEWEST_ROWS}."
        )
    ledger.note(*notes)
    return rows
