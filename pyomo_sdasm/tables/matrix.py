"""A matrix with its two axes listed above it, each under a caption, as in ROSCO's rotor tables."""

import re
from collections.abc import Collection, Sequence
from itertools import product
from typing import NamedTuple

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.tables.cells import Row, looks_numeric
from pyomo_sdasm.tables.names import fold
from pyomo_sdasm.tables.units import has_factor, is_unit, mentioned_in

_DIRECTION = re.compile(r"\b(row|column)s?\b", re.IGNORECASE)
_AXIS_ON_ITS_LINE = re.compile(r"[\s,;:=\[](?=[-+.]*\d[-+.\deE]*[\s,;][-+.\deE\s,;]+\]?\s*$)")


class _Block(NamedTuple):
    caption: str
    line: int  # of the caption
    rows: list[Row]


def matrix_rows(lines: Sequence[str], names: Collection[str], source: str) -> list[Row]:
    """A header, and a row for each element of the matrices. Empty if the text has none."""
    blocks = _blocks(lines)
    axes = [(name, b) for b in blocks if len(b.rows) == 1 for name in _named(b, names)[:1]]
    fixed = [(name, block) for name, block in axes if len(block.rows[0].cells) == 1]
    axes = [axis for axis in axes if axis not in fixed]
    rest = set(names) - {name for name, _ in axes + fixed}
    matrices = [(name, b) for b in blocks if b.rows[1:] for name in _named(b, rest)[:1]]
    if len(axes) != 2 or not matrices:
        return []
    first = matrices[0][1]
    axes = _down_then_across(axes, first, source)
    down, across = (block.rows[0].cells for _, block in axes)
    for _, block in matrices:
        if [len(row.cells) for row in block.rows] != [len(across)] * len(down):
            raise InputError(
                f"{source}, row {block.line}: the axes above give this two-way table {len(down)}"
                f" rows of {len(across)} numbers, but it has another shape"
            )
    rows = [Row(first.line, [_title(*each) for each in axes + fixed + matrices])]
    for (i, row), j in product(enumerate(first.rows), range(len(across))):
        point = [down[i], across[j], *(block.rows[0].cells[0] for _, block in fixed)]
        rows.append(Row(row.label, [*point, *(block.rows[i].cells[j] for _, block in matrices)]))
    return rows


def _blocks(lines: Sequence[str]) -> list[_Block]:
    """Each run of rows of numbers, with the last text before it, as in `TSR = 5, 7, 9`."""
    blocks = [_Block("", 0, [])]
    for number, line in enumerate(lines, 1):
        if not looks_numeric(line.strip()) and re.search(r"[^\W\d_]", line):
            caption, *rest = _AXIS_ON_ITS_LINE.split(line, maxsplit=1)
            blocks.append(_Block(caption.strip("#%!/ \t\n")[:200], number, []))
            line = "".join(rest).strip("] \n")
        if looks_numeric(line.strip()):
            cells = re.split(r"[\s;]+|,(?=\s|$)", line.strip())
            cells = cells if cells[1:] else cells[0].split(",")
            blocks[-1].rows.extend([Row(number, [*filter(None, cells)])] * any(cells))
    return [block for block in blocks if block.rows]


def _named(block: _Block, names: Collection[str]) -> list[str]:
    """The names that the caption mentions, in its order."""
    caption = fold(block.caption)
    found = {n: re.search(rf"(?<![^\W_]){re.escape(fold(n))}(?![^\W_])", caption) for n in names}
    return [name for _, name in sorted((at.start(), name) for name, at in found.items() if at)]


def _down_then_across(
    axes: list[tuple[str, _Block]], matrix: _Block, source: str
) -> list[tuple[str, _Block]]:
    lengths = [len(block.rows[0].cells) for _, block in axes]
    if lengths[0] != lengths[1]:
        return axes if lengths[0] == len(matrix.rows) else axes[::-1]
    said = [{word.lower() for word in _DIRECTION.findall(block.caption)} for _, block in axes]
    if said not in ([{"row"}, {"column"}], [{"column"}, {"row"}]):
        raise InputError(
            f"{source}, row {matrix.line}: this two-way table is square, so either axis could run"
            " down it; write 'rows' in the caption of one axis, and 'columns' in that of the other"
        )
    return axes if said[0] == {"row"} else axes[::-1]


def _title(name: str, block: _Block) -> str:
    """The name, with what the caption says of its unit."""
    if has_factor(block.caption):
        return f"{name} ({re.sub(r'[][()]', ' ', block.caption)})"
    said = mentioned_in(block.caption).split(", ")
    said += filter(is_unit, block.caption.split(", ")[1:])
    remarks = [text for text in said if text and not _DIRECTION.search(text)]
    return f"{name} ({', '.join(remarks)})" if remarks else name
