"""Tecplot's ASCII point format: a list of variables, then zones with the numbers of each point."""

import re
from bisect import bisect
from collections.abc import Iterator, Sequence

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.tables.cells import Cell, Row, is_comment, looks_numeric

_VARIABLES = re.compile(r"\s*variables\s*=", re.IGNORECASE)
_RECORD = re.compile(r"\s*(?:zone\b|\w*auxdata\b|\w+\s*=)", re.IGNORECASE)
_NOT_POINTS = re.compile(r"\b(?:f|datapacking|zonetype)\s*=\s*(block|fe\w+)", re.IGNORECASE)
_POINTS = re.compile(r"\b(?:f|datapacking)\s*=\s*point", re.IGNORECASE)
_ITEM = re.compile(r'"([^"]*)"|([^\s,]+)')


def is_tecplot(lines: Sequence[str]) -> bool:
    return any(map(_VARIABLES.match, lines[:50]))


def tecplot_as_csv(lines: Sequence[str]) -> list[str]:
    """The titles and the last row of each zone, under its number. Empty for any other text."""
    try:
        header, *rows = tecplot_rows(lines if is_tecplot(lines) else [], "")
    except (InputError, ValueError):
        return []
    starts = [n for n, line in enumerate(lines, 1) if line.lstrip().lower().startswith("zone")]
    last = {bisect(starts, int(str(r.label))): r for r in rows if looks_numeric(r.cells[0])}
    titles = ",".join(f'"{title}"' for title in header.cells)
    blocks = ((f"Zone {k}", titles, ",".join(map(str, row.cells))) for k, row in last.items())
    return [line for block in blocks for line in block]


def tecplot_rows(lines: Sequence[str], name: str) -> Iterator[Row]:
    """The variables as a header, then a row for each point, which may take several lines."""
    row, width, wraps = None, 0, False
    for number, line in enumerate(lines, 1):
        variables = _VARIABLES.match(line)
        items = _ITEM.findall(line, variables.end() if variables else 0)
        new = Row(number, list[Cell](quoted or word for quoted, word in items if word != "\\"))
        if variables:
            if row:
                yield row
            row, width = new, 0
        elif _RECORD.match(line):
            wraps = wraps or bool(_POINTS.search(line))
            if other := _NOT_POINTS.search(re.sub(r'"[^"]*"', "", line)):
                raise InputError(
                    f"{name}, row {number}: the zone is in {other[1]} format; save it as an"
                    " ordered zone in POINT format"
                )
        elif row is None or not items:
            continue
        elif is_comment(new):
            yield new
        elif (wraps and len(row.cells) < width) or (not width and (items[0][0] or not row.cells)):
            row.cells.extend(new.cells)
        else:
            yield row
            row, width = new, width or len(row.cells)
    if row:
        yield row
