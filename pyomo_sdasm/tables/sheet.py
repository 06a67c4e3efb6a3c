"""The rows beneath a header, as named cells that can be read as numbers."""

import math
import re
from collections.abc import Iterator, Mapping
from functools import cached_property
from itertools import chain, dropwhile, pairwise

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.tables.cells import (
    FAILED,
    WHITESPACE,
    Cell,
    Grid,
    Percent,
    Row,
    UnsavedFormula,
    is_comment,
    looks_numeric,
    under_titles,
    units_of,
)
from pyomo_sdasm.tables.header import Header, Wanted, match_header
from pyomo_sdasm.tables.labels import Entry, rows_of
from pyomo_sdasm.tables.names import Match, caveat, unit_text
from pyomo_sdasm.tables.number_formats import parse_number
from pyomo_sdasm.tables.summaries import summaries
from pyomo_sdasm.tables.units import Unsure, is_blank, is_convertible, is_unit

BOOKKEEPING = ("function", "status", "cause")
_OUR_LABELS = ("origin", "step")  # in a run's samples.csv

_EITHER_WAY = re.compile(r"[-+−]?[1-9]\d{0,2}([.,])\d{3}")  # 1,234 may be 1234 or 1.234
_GROUPED = re.compile(r"[-+−]?[1-9]\d{0,2}([.,'’\s])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")


class Sheet:
    """The entries of a grid, without its comments, units, summaries and repeated headers.

    `notes` says what was chosen or skipped that could change the samples.
    """

    def __init__(
        self,
        grid: Grid,
        header: Header,
        wanted: Wanted,
        model_units: Mapping[str, str],
        are_samples: bool = True,
    ) -> None:
        self._grid, self._wanted, self._model_units = grid, wanted, model_units
        self._quantities = list(dict.fromkeys(name for group in wanted.groups for name in group))
        self.notes: list[str] = []
        self.empty_rows: list[Row] = []  # among the numbers, with all their cells and no number
        rows = list(self._read(header))
        samples = [entry for entry, _, _ in rows if are_samples]
        skipped, doubtful = summaries(samples, self._quantities)
        if doubtful:
            self.notes.append(
                f"{rows_of(doubtful)}: read as a sample, though it is the mean or the sum of the"
                " other rows; if it is a summary, start it with Total, or withdraw it with tell"
                " --replace"
            )
        if skipped:
            self.notes.append(f"{rows_of(skipped)}: skipped as a summary of other rows")
        self.entries = []
        for entry, row, its_header in rows:
            if entry not in skipped:
                self._check_width(row, its_header, entry.where)
                self.entries.append(entry)
        if hidden := [entry for entry in self.entries if entry.row in grid.hidden_rows]:
            self.notes.append(f"{rows_of(hidden)}: read, though hidden; delete what is not meant")
        if len(header.titles) > max((len(row.cells) for _, row, _ in rows), default=math.inf):
            self._check_split_titles(header)

    def number(self, entry: Entry, name: str, advice: str = "") -> float:
        """The finite number in a cell, or an `InputError` that names its row and column."""
        cell = entry.cells[name]
        place = f"{entry.where}, column {name}"
        if isinstance(cell, UnsavedFormula):
            raise InputError(
                f"{place}: the formula {cell[:40]} has no saved value; open the workbook in a"
                " spreadsheet program and save it"
            )
        if isinstance(cell, str) and cell.endswith("%"):
            shown = parse_number(self._with_point(cell[:-1].rstrip(), place))
            cell = cell if shown is None else Percent(shown / 100)
        value = cell if isinstance(cell, float) else parse_number(self._with_point(cell, place))
        if value is None or not math.isfinite(value):
            found = "the cell is empty" if cell == "" else f"found {str(cell)[:40]!r}"
            raise InputError(f"{place}: expected a number, but {found}{advice}")
        return value

    def _read(self, header: Header) -> Iterator[tuple[Entry, Row, Header]]:
        first, commented = header.row, []
        units: dict[str, str] = {}
        begun, heading = False, None  # whether data has followed the header; a text row in it
        pairs = pairwise(chain([Row(0, [""])], self._grid.rows()))
        for above, row in dropwhile(lambda pair: pair[1] != first, pairs):
            if row != first and not is_comment(row):
                row = under_titles(row, header.row, header.titles)
            entry = Entry(self._grid.name, row.label, header.pick(row.cells), units, {})
            if row != first and not begun and (stated := self._units_in(row, header)) is not None:
                units = units | {n: _joined(units.get(n, ""), u) for n, u in stated.items()}
            elif not any(looks_numeric(entry.cells.get(name, "")) for name in self._quantities):
                # Tables that were joined end to end may order their columns differently.
                candidate = match_header(row, self._wanted, self._grid.delimiter)
                prose = is_comment(row) and len(candidate.titles) != len(header.titles)
                if any(map(candidate.has, self._wanted.groups)) and not prose:
                    units = units if candidate.titles == header.titles else {}
                    units = units | self._units_above(above, candidate)
                    units = self._check_header(candidate, units)
                    header, begun = candidate, False
                elif begun and any(c.isalpha() for cell in row.cells for c in str(cell)):
                    heading = heading or row
                    self.empty_rows += [row] * (
                        len(row.cells) == len(header.titles) and not is_comment(row)
                    )
            elif is_comment(row):
                commented += [entry] if sum(map(looks_numeric, row.cells)) > 1 else []
            else:
                if heading:
                    text = " ".join(map(str, heading.cells)).strip()[:40]
                    self._note(heading, f"the rows on both sides of {text!r} were read alike")
                begun, heading = True, None
                entry.labels.update(self._labels(row, header))
                yield entry, row, header
        if commented:
            self.notes.append(
                f"{rows_of(commented)}: skipped as comments, though they hold numbers; to use"
                " them, remove the mark at the start"
            )

    def _note(self, row: Row, text: str) -> None:
        self.notes.append(f"{self._grid.name}, row {row.label}: {text}")

    def _check_header(self, header: Header, units: dict[str, str]) -> dict[str, str]:
        """Refuse or note each ambiguous choice of a column. Returns the units, by name."""
        where, units = f"{self._grid.name}, row {header.row.label}", dict(units)
        spare = [header.titles[index] for index in header.spare]
        for name, (index, *duplicates) in header.columns.items():
            title, closeness = header.titles[index], header.closeness[name]
            remedy = f"choose with --name {name}=TITLE or sd.Table(..., names=...)"
            if duplicates:
                both = " and ".join(f"{i + 1} ({header.titles[i]})" for i in (index, *duplicates))
                if len({header.titles[i] for i in (index, *duplicates)}) == 1:
                    remedy = "rename or remove one"
                raise InputError(f"{where}: columns {both} both name {name}; {remedy}")
            if name in BOOKKEEPING:
                continue
            if name not in self._wanted.chosen or closeness == Match.QUALIFIED:
                try:
                    note = caveat(self._wanted.titles[name], title, closeness, spare, remedy)
                except InputError as error:
                    raise InputError(f"{where}: {error}") from None
                self.notes += [f"{self._grid.name}: {note}"] if note else []
            if index in self._grid.hidden_columns:
                self._note(header.row, f"the column {title!r} was read, though hidden")
            units[name] = _joined(unit_text(title, name), units.get(name, ""))
        return units

    def _check_split_titles(self, header: Header) -> None:
        """With more titles than cells, one such as `Altitude, ft` may have been cut in two."""
        last = max(index for index, *_ in header.columns.values())
        for index in reversed(header.spare):
            title = header.titles[index]
            if 0 < index < last and title and is_unit(title):
                raise InputError(
                    f"{self._grid.name}, row {header.row.label}: there are more titles than cells;"
                    f" if {title!r} is a unit, write {header.titles[index - 1]} ({title})"
                )

    def _units_in(self, row: Row, header: Header) -> dict[str, str] | None:
        """By name, if the row is one of units. `1` counts as a unit only beside other units."""
        texts = units_of(row, self._grid.delimiter)
        picked = {n: str(text) for n, text in header.pick(texts).items() if n not in BOOKKEEPING}
        stated = [text for text in picked.values() if text not in ("", "1")]
        is_bracketed = any(str(cell).startswith(("[", "(")) for cell in row.cells[1:])
        bare = [cell for name, cell in header.pick(row.cells).items() if picked.get(name) in stated]
        if not stated or any(map(looks_numeric, bare)) or FAILED in map(str.casefold, stated):
            return None
        known = [
            is_unit(text) or is_convertible(text, self._model_units.get(name, ""))
            for name, text in picked.items()
            if text in stated
        ]
        if not (is_bracketed or (all if "1" in picked.values() or is_comment(row) else any)(known)):
            return None
        if self._grid.delimiter == WHITESPACE and len(texts) != len(header.titles):
            if all(map(is_unit, texts)) and not all(map(is_blank, texts)):
                # Which unit belongs to which column is not known.
                return dict.fromkeys(picked, Unsure(", ".join(texts)))
            return None
        if "1" in picked.values():
            self._note(row, "read as units, and not as a sample")
        return {
            name: text for name, text in picked.items() if not re.fullmatch(r"|[-=_]{2,}", text)
        }

    def _units_above(self, row: Row, header: Header) -> dict[str, str]:
        """A title may read as a unit too, so these must convert to the model's units."""
        texts = units_of(row, self._grid.delimiter)
        if self._grid.delimiter == WHITESPACE and len(texts) != len(header.titles):
            return {}
        picked = header.pick(texts).items()
        stated = {n: str(u) for n, u in picked if n not in BOOKKEEPING and not is_blank(str(u))}
        pairs = [(u, model) for n, u in stated.items() if (model := self._model_units.get(n))]
        fits = pairs and all(is_convertible(*pair) for pair in pairs)
        others = [unit for name, unit in stated.items() if not self._model_units.get(name)]
        return stated if fits and all(map(is_unit, others)) else {}

    def _labels(self, row: Row, header: Header) -> dict[int, Cell]:
        """The cells that are not read as values, with a remark after the last column."""
        width, first = len(header.titles), row.cells[0]
        spare = (i for i in header.spare if header.titles[i] not in _OUR_LABELS)
        labels = {i: row.cells[i] for i in spare if i < len(row.cells)}
        if first and not looks_numeric(first) and header.columns.get("function") != [0]:
            labels[0] = first
        if remark := " ".join(map(str, [*row.cells[width:], row.remark])).strip():
            labels[width] = remark
        return labels

    def _check_width(self, row: Row, header: Header, where: str) -> None:
        """Refuse a row whose cells may be shifted against the titles."""
        width = len(header.titles)
        if self._grid.delimiter == WHITESPACE:
            remark = len(row.cells) > width and not looks_numeric(row.cells[width - 1])
            fits = len(row.cells) == width or remark or FAILED in row.cells
            advice = "with spaces between columns, fill each cell and quote any with a space"
        else:
            fits = self._grid.delimiter != "," or not any(row.cells[len(header.titles) :])
            advice = "with decimal commas, separate the columns by semicolons"
        if not fits:
            raise InputError(f"{where}: expected {width} cells, found {len(row.cells)}; {advice}")

    def _with_point(self, text: str, place: str) -> str:
        """The same number with a decimal point and no grouping of thousands."""
        text = text.removeprefix("'")  # a spreadsheet's mark for text
        if either := _EITHER_WAY.fullmatch(text):
            mark, marks = either[1], self._decimal_marks
            usual = mark == "." or self._grid.delimiter == ";"
            if marks == {mark} or (usual and not marks):
                return text.replace(",", ".")
            if mark == self._grid.delimiter and marks == {"."}:
                return text.replace(",", "")
            raise InputError(
                f"{place}: {text} may mean {text.replace(mark, '')} or {text.replace(',', '.')}; "
                "save the table with one decimal mark and no thousands separators"
            )
        return _ungrouped(text).replace(",", ".")

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The decimal marks of the cells that are not ambiguous."""
        texts = (
            _ungrouped(cell)
            for entry in self.entries
            for name, cell in entry.cells.items()
            if name not in BOOKKEEPING and isinstance(cell, str)
            if looks_numeric(cell) and not _EITHER_WAY.fullmatch(cell)
        )
        return {mark for text in texts for mark in ".," if mark in text}


def _joined(one: str, other: str) -> str:
    """What two lines of a header say of a column."""
    if one and other and Unsure in (type(one), type(other)):
        return other if isinstance(one, Unsure) else one
    return f"{one}, {other}" if one and other and one != other else one or other


def _ungrouped(text: str) -> str:
    grouped = _GROUPED.fullmatch(text)
    return text.replace(grouped[1], "") if grouped else text
