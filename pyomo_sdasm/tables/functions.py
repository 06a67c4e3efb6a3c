"""Which of a model's functions each row of a table is an evaluation of."""

from collections.abc import Iterator, Sequence

from pyomo_sdasm.errors import InputError, quoted
from pyomo_sdasm.modeling.function import Signature
from pyomo_sdasm.tables.labels import Entry, rows_of
from pyomo_sdasm.tables.names import plain
from pyomo_sdasm.tables.sheet import Sheet


def evaluations(sheet: Sheet, layouts: Sequence[Signature]) -> Iterator[tuple[Entry, Signature]]:
    """Each row with each function that it is an evaluation of."""
    alias = _alias(sheet.entries, layouts[0]) if len(layouts) == 1 else None
    foreign = []
    for entry in sheet.entries:
        function = entry.text("function")
        if not function or any("function" in layout.columns for layout in layouts):
            fed = _fed_by_cells(entry, layouts)
        elif alias is not None:
            fed = list(layouts) if plain(function) == alias else []
            if fed and alias != plain(layouts[0].name):
                sheet.notes.append(f"{entry.source}: {alias!r} was read as {layouts[0].name}")
        else:
            fed = _fed_by_name(entry, function, layouts)
        foreign += [] if fed else [entry]
        yield from ((entry, f) for f in fed if entry.status != "pending" or _has_outputs(entry, f))
    if foreign:
        functions = quoted(entry.text("function") for entry in foreign)
        sheet.notes.append(f"{rows_of(foreign)}: skipped, since the function is {functions}")


def _alias(entries: list[Entry], layout: Signature) -> str:
    """What the table calls the only function, since another study may have named it otherwise."""
    named = [entry for entry in entries if entry.filled("function")]
    functions = {plain(entry.text("function")) for entry in named}
    if plain(layout.name) in functions or not functions or "function" in layout.columns:
        return plain(layout.name)
    fitting = {plain(e.text("function")): e for e in named if _has_outputs(e, layout)}
    candidates = sorted(fitting or functions)
    if len(candidates) > 1:
        raise InputError(
            f"{named[0].where}, column function: any of {', '.join(candidates[:5])} could be "
            f"{layout.name}; write {layout.name} in the rows that are meant"
        )
    return candidates[0]


def _fed_by_name(entry: Entry, function: str, layouts: Sequence[Signature]) -> list[Signature]:
    fed = [layout for layout in layouts if layout.name == function] or [
        layout for layout in layouts if layout.name.casefold() == function.casefold()
    ]
    # A function of another study is passed over, but a misspelt one must not lose its row.
    if len(fed) != 1 and any(_has_outputs(entry, layout) for layout in layouts):
        raise InputError(
            f"{entry.where}, column function: expected one of "
            f"{', '.join(layout.name for layout in layouts)}, found {function!r}"
        )
    return fed


def _fed_by_cells(entry: Entry, layouts: Sequence[Signature]) -> list[Signature]:
    """The functions that the row fills; those it fills in part are included, to be refused."""
    present = [layout for layout in layouts if entry.cells.keys() >= set(layout.columns)]
    located = [layout for layout in present if all(map(entry.filled, layout.inputs))]
    explained = {name for layout in located for name in layout.columns}
    fed = [
        layout
        for layout in present
        if any(
            entry.filled(n) and (layout in located or n not in explained) for n in layout.outputs
        )
    ]
    return fed or located or present


def _has_outputs(entry: Entry, layout: Signature) -> bool:
    return any(map(entry.filled, layout.outputs))
