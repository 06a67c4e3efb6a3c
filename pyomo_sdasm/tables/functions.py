"""Which of a model's functions each row of a table is an evaluation of."""

from collections.abc import Iterator, Sequence

from pyomo_sdasm.errors import InputError, quoted
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.tables.labels import Entry
from pyomo_sdasm.tables.names import plain
from pyomo_sdasm.tables.sheet import Sheet


def evaluations(sheet: Sheet, signatures: Sequence[Signature]) -> Iterator[tuple[Entry, Signature]]:
    """Each row with each function that it is an evaluation of."""
    alias = _alias(sheet.entries, signatures[0]) if len(signatures) == 1 else None
    unmatched = []
    for entry in sheet.entries:
        function = entry.text("function")
        if not function:
            matched = _by_cells(entry, signatures)
        elif alias is not None:
            matched = list(signatures) if plain(function) == alias else []
            if matched and alias != plain(signatures[0].name):
                sheet.notes.append(f"{entry.source}: {alias!r} was read as {signatures[0].name}")
        else:
            matched = _by_name(entry, function, signatures)
        unmatched += [] if matched else [entry]
        finished = entry.status != "pending"
        yield from ((entry, f) for f in matched if finished or _has_outputs(entry, f))
    functions = quoted(entry.text("function") for entry in unmatched)
    sheet.note(unmatched, f"skipped, since the function is {functions}")


def _alias(entries: list[Entry], signature: Signature) -> str:
    """What the table calls the only function, since another study may have named it otherwise."""
    named = [entry for entry in entries if entry.filled("function")]
    functions = {plain(entry.text("function")) for entry in named}
    if plain(signature.name) in functions or not functions:
        return plain(signature.name)
    fitting = {plain(e.text("function")): e for e in named if _has_outputs(e, signature)}
    candidates = sorted(fitting or functions)
    if len(candidates) > 1:
        raise InputError(
            f"{named[0].where}, column function: any of {', '.join(candidates[:5])} could be "
            f"{signature.name}; write {signature.name} in the rows that are meant"
        )
    return candidates[0]


def _by_name(entry: Entry, function: str, signatures: Sequence[Signature]) -> list[Signature]:
    exact = [f for f in signatures if f.name == function]
    matched = exact or [f for f in signatures if f.name.casefold() == function.casefold()]
    # Rows of another study's function are skipped, but a misspelt name is an error.
    if len(matched) != 1 and any(_has_outputs(entry, f) for f in signatures):
        raise InputError(
            f"{entry.where}, column function: expected one of "
            f"{', '.join(f.name for f in signatures)}, found {function!r}"
        )
    return matched


def _by_cells(entry: Entry, signatures: Sequence[Signature]) -> list[Signature]:
    """The functions whose cells the row fills. Partly filled ones count, and are refused later."""
    present = [f for f in signatures if entry.cells.keys() >= set(f.columns)]
    located = [f for f in present if all(map(entry.filled, f.inputs))]
    unexplained = set(filter(entry.filled, entry.cells)).difference(*(f.columns for f in located))
    matched = [
        f
        for f in present
        if (f in located and _has_outputs(entry, f)) or unexplained & {*f.outputs}
    ]
    return matched or located or present


def _has_outputs(entry: Entry, signature: Signature) -> bool:
    return any(map(entry.filled, signature.outputs))
