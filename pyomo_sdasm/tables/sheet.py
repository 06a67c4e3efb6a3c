"""The rows beneath a header, as named cells that can be read as numbers."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import takewhile

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.tables.cells import (
    FAILED,
    WHITESPACE,
    Cell,
    Grid,
    Row,
    is_comment,
    looks_numeric,
    under_titles,
    units_of,
)
from pyomo_sdasm.tables.header import Header, Wanted, match_header
from pyomo_sdasm.tables.labels import Entry, rows_of
from pyomo_sdasm.tables.names import Match, caveat, unit_text
from pyomo_sdasm.tables.summaries import summaries
from pyomo_sdasm.tables.units import (
    Unsure,
    has_factor,
    is_blank,
    is_convertible,
    is_unit,
    joined,
    mentioned_in,
)

BOOKKEEPING = ("function", "status", "cause", "fidelity")
_OUR_LABELS = ("origin", "step")  # in a run's samples.csv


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
        self.delimiter = grid.delimiter
        self._quantities = list(dict.fromkeys(name for group in wanted.groups for name in group))
        self.notes: list[str] = []
        self.empty_rows: list[Row] = []  # with all their cells, and no number
        self._texts = [Row(0, [""], line=grid.prose)]  # the rows without titles, data or units
        rows = list(self._read(header))
        self._add_mentioned_units([entry for entry, _, _ in rows], header)
        samples = [entry for entry, _, _ in rows if are_samples]
        skipped, doubtful = summaries(samples, self._quantities)
        self.note(
            doubtful,
            "read as a sample, though it is the mean or the sum of the other rows; if it is a"
            " summary, start it with Total, or withdraw it with tell --replace",
        )
        self.note(skipped, "skipped as a summary of other rows")
        self.entries = [entry for entry, _, _ in rows if entry not in skipped]
        for entry, row, its_header in rows:
            if entry not in skipped:
                self._check_width(row, its_header, entry.where)
        hidden = [entry for entry in self.entries if entry.row in grid.hidden_rows]
        self.note(hidden, "read, though hidden or struck out")
        if len(header.titles) > max((len(row.cells) for _, row, _ in rows), default=math.inf):
            self._check_split_titles(header)

    def note(self, entries: Sequence[Entry], text: str) -> None:
        self.notes += [f"{rows_of(entries)}: {text}"] if entries else []

    def _read(self, header: Header) -> Iterator[tuple[Entry, Row, Header]]:
        rows = iter(self._grid.rows())
        self._texts += takewhile(header.row.__ne__, rows)
        units, commented, least = self._check_header(header, {}), [], min(len(header.columns), 2)
        begun, heading = False, None  # whether data has followed the header; a text row in it
        for row in rows:
            row = row if is_comment(row) else under_titles(row, header.row, header.titles)
            entry = Entry(self._grid.name, row.label, header.pick(row.cells), units, {})
            is_data = any(looks_numeric(entry.cells.get(name, "")) for name in self._quantities)
            if not begun and (stated := self._units_in(row, header)) is not None:
                units = units | {n: joined(units.get(n, ""), u) for n, u in stated.items()}
            elif is_data and not is_comment(row):
                if heading:
                    text = " ".join(map(str, heading.cells)).strip()[:40]
                    self._note(heading, f"the rows on both sides of {text!r} were read alike")
                begun, heading = True, None
                entry.labels.update(self._labels(row, header))
                yield entry, row, header
            elif is_data:
                commented += [entry] * (sum(map(looks_numeric, row.cells)) >= least)
            elif again := self._as_header(row, header):
                units = self._check_header(again, units if again.titles == header.titles else {})
                header, begun = again, False
            else:
                self._texts.append(row)
                for name, unit in (self._units_in(row, header) or {}).items():
                    units[name] = joined(units.get(name, ""), Unsure(unit))  # of the rows above?
                if begun and any(c.isalpha() for cell in row.cells for c in str(cell)):
                    heading = heading or row
                is_full = len(row.cells) == len(header.titles) and not is_comment(row)
                self.empty_rows += [row] * (is_full and any(map(str.isalnum, str(row.cells))))
        self.note(commented, "skipped as comments; to use their numbers, remove the first mark")

    def _as_header(self, row: Row, header: Header) -> Header | None:
        """Tables that were joined end to end may order their columns differently."""
        candidate = match_header(row, self._wanted, self.delimiter)
        is_prose = is_comment(row) and len(candidate.titles) != len(header.titles)
        return candidate if any(map(candidate.has, self._wanted.groups)) and not is_prose else None

    def _note(self, row: Row, text: str) -> None:
        self.notes.append(f"{self._grid.name}, row {row.label}: {text}")

    def _check_header(self, header: Header, units: dict[str, str]) -> dict[str, str]:
        """Refuse or note each ambiguous choice of a column. Returns the units, by name."""
        where = f"{self._grid.name}, row {header.row.label}"
        units = units | self._units_above(self._texts[-1], header)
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
            units[name] = joined(unit_text(title, name), units.get(name, ""))
        return units

    def _check_split_titles(self, header: Header) -> None:
        """With more titles than cells, one such as `Altitude, ft` may have been cut in two."""
        last = max(index for index, *_ in header.columns.values())
        inner = [index for index in header.spare if 0 < index < last and header.titles[index]]
        problem = "there are more titles than cells"
        for index in (index for index in reversed(inner) if is_unit(header.titles[index])):
            before, title = header.titles[index - 1 : index + 1]
            raise InputError(
                f"{self._grid.name}, row {header.row.label}: {problem}; if {title!r} is a unit,"
                f" write {before} ({title})"
            )
        if inner and header.titles[-1] and len(header.titles) - 1 in header.spare:
            self._note(header.row, f"{problem}; if a title holds a comma, put it in quotes")

    def _units_in(self, row: Row, header: Header) -> dict[str, str] | None:
        """By name, if the row is one of units. `1` counts as a unit only beside other units."""
        texts = units_of(row, self.delimiter)
        picked = {n: str(text) for n, text in header.pick(texts).items() if n not in BOOKKEEPING}
        picked = {n: "" if t == header.pick(header.titles)[n] else t for n, t in picked.items()}
        stated = [text for text in picked.values() if text not in ("", "1")]
        is_bracketed = any(str(cell).startswith(("[", "(")) for cell in row.cells[1:])
        bare = [cell for name, cell in header.pick(row.cells).items() if picked.get(name) in stated]
        if not stated or any(map(looks_numeric, bare)) or FAILED in map(str.casefold, stated):
            return None
        known = [
            is_unit(text)
            or has_factor(text)
            or is_convertible(text, self._model_units.get(name, ""))
            for name, text in picked.items()
            if text in stated
        ]
        if not (is_bracketed or (all if "1" in picked.values() or is_comment(row) else any)(known)):
            return None
        if self.delimiter == WHITESPACE and len(texts) != len(header.titles):
            if all(map(is_unit, texts)) and not all(map(is_blank, texts)):
                # Which unit belongs to which column is not known.
                return dict.fromkeys(picked, Unsure(", ".join(texts)))
            return None
        if "1" in picked.values():
            self._note(row, "read as units, and not as a sample")
        return {
            name: text for name, text in picked.items() if not re.fullmatch(r"|[-=_]{2,}", text)
        }

    def _add_mentioned_units(self, entries: list[Entry], header: Header) -> None:
        """From lines of text, such as `# Altitude is in ft`, and from a column of units."""
        lines = [row.line or ", ".join(map(str, row.cells)) for row in self._texts]
        columns = [k for k in header.spare if re.search(r"(?i)units?\b", header.titles[k])]
        prose = "\n".join(line for line in lines if not re.search(r"[=:]\s*\d", line))
        labels = {Unsure(entry.label(k)) for entry in entries for k in columns}
        mentioned = joined(mentioned_in(prose), *sorted(labels))
        for units in {id(entry.units): entry.units for entry in entries}.values():
            units.update({name: joined(unit, mentioned) for name, unit in units.items()})

    def _units_above(self, row: Row, header: Header) -> dict[str, str]:
        """A title may read as a unit too, so these must convert to the model's units."""
        texts = units_of(row, self.delimiter)
        if self.delimiter == WHITESPACE and len(texts) != len(header.titles):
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
        if self.delimiter == WHITESPACE:
            remark = len(row.cells) > width and not looks_numeric(row.cells[width - 1])
            fits = len(row.cells) == width or remark or FAILED in row.cells
            advice = "with spaces between columns, fill each cell and quote any with a space"
        else:
            is_extra = bool if self.delimiter == "," else looks_numeric
            fits = not (self.delimiter and any(map(is_extra, row.cells[width:])))
            advice = "give each column a title, and with decimal commas separate them by semicolons"
        if not fits:
            raise InputError(f"{where}: expected {width} cells, found {len(row.cells)}; {advice}")
