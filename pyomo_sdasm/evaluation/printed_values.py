"""Every named value in what a program prints: in JSON, in `name = value` lines, and in tables."""

import functools
import json
import re
from bisect import bisect
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from enum import IntEnum
from typing import Any, NamedTuple

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.tables.cells import (
    DELIMITERS,
    WHITESPACE,
    Row,
    is_comment,
    looks_numeric,
    split,
    titles_of,
    units_of,
)
from pyomo_sdasm.tables.number_formats import parse_number
from pyomo_sdasm.tables.tecplot import is_tecplot, tecplot_rows

_OBJECT_START = re.compile(r'\{\s*"')
_VALUE = r"[^\s,;|=]+(?:,\d[^\s,;|]*)?"
_NUMBER_LIKE = r"[-+−]?(?:\.?\d|\*\*|(?i:nan|inf(?:inity)?)\b)"
# After a colon, text is a value only if it ends the line. Otherwise the colon ends a heading.
_ASSIGNMENT = re.compile(
    rf"(?:=|(?<!\d):(?=\s*[^\s,;|=]+\s*$)|:(?=\s+{_NUMBER_LIKE})|(?<!\d):(?={_NUMBER_LIKE}))"
    rf"[ \t]*({_VALUE})"
)
_WORD = r"[^\W\d][\w./-]*"
_NAME = re.compile(
    rf"(?<![\w./-])((?:[\w)\]]+ ?[/*^+] ?)*{_WORD}(?: ?\[[^\[\]]*\]| ?\([^()]*\))?)\s*$"
)
_END_OF_HEADING = re.compile(r"[:,;|\]>]|\s-+\s|(?<!\w)(#)(?!\w)")  # a # stands for a number
_FURTHER_NUMBERS = re.compile(
    r"^(?!\s*(?:1000+|1[eE]\d) [^\W\d])(?:\s*(?:±|\+/?-)?\s*[-+]?\.?\d[-+.\deE]*(?!\S))+"
    r"|\([-+\s]*\.?\d[-+.\deE%\s]*\)"
)
_IS_NUMBER = re.compile(_NUMBER_LIKE)
_IN_UNITS_ROW = re.compile(r"^[#\s|]*[\[(](?!\")|(?:^|[\s,;|])-(?:$|[\s,;|])")  # [s], or a dash
_ONLY_NUMBERS = re.compile(r"[\s|]*[-+.]?\d[-+.,;|\deE\s]*")
# A number beside one of these words counts iterations. After any other, it names a part.
_COUNTER = (
    r"(?:it|iter\w*|\w*steps?|time\w*|[tnik]|of|cycles?|sweeps?|pass(?:es)?|loops?|epochs?|outer"
    r"|inner|newton|attempt|refinement|level|stage)"
)
_COUNT = re.compile(
    rf"(?P<part>\b(?!{_COUNTER}(?![^\W\d_]))[^\W\d_]+[ _#]*\d{{1,3}}(?![\d.]|:\d|e[-+\d]))"
    rf"(?! ?(?:of\b|(?:iter\w*|steps|cycles)\b(?! ?\d)))|\d+",
    re.IGNORECASE,
)
_PART = re.compile(
    r"(?:zone|patch|surface|body|boundary|marker|region)[ _#]*\d+"
    rf"|(?:[^\W\d_]+ )?(?!{_COUNTER}(?![^\W\d_]))[^\W\d_]+[ _#]*\d{{1,3}}"
    r"(?=(?: \(.*\)| write| output| execute)?[\s:*=#\]-]*$)",
    re.IGNORECASE,
)
_LONGEST_LABEL = 120
_TITLE_LINES = 3  # above a table's numbers: its titles, perhaps with units and a remark


class Form(IntEnum):
    """How a value is written. Of two that are named alike, the earlier form here is taken."""

    JSON = 0
    EQUALS = 1
    COLON = 2
    TABLE = 3


class Printed(NamedTuple):
    """In `Wing: viscous CD = 0.01`, the heading is `Wing` and the qualifier is `viscous`."""

    title: str
    value: Any
    form: Form
    line: int
    qualifier: str = ""
    heading: str = ""
    unit: str = ""  # or any other text that follows the value
    caveat: str = ""  # what to tell the user if this value is taken
    part: str = ""  # such as "Zone 2"

    @property
    def label(self) -> str:
        return f"{self.qualifier} {self.title}".strip()

    @property
    def has_qualifier(self) -> bool:
        return _is_descriptive(self.qualifier)

    @property
    def has_heading(self) -> bool:
        return _is_descriptive(self.heading)

    @property
    def full_label(self) -> str:
        return f"{self.heading}: {self.label}" if self.heading else self.label


def _is_descriptive(label: str) -> bool:
    """False for `iteration 200` or `Final`, which say only when a value was printed."""
    words = [word for word in label.split() if word.casefold() not in ("final", "converged")]
    return sum("#" not in word for word in words) > any("#" in word for word in words)


def _without_counts(text: str) -> str:
    """With `#` for each number that does not name a part, so that iterates share a label."""
    return _COUNT.sub(lambda found: found["part"] or "#", text)


def printed_values(text: str, head: str = "") -> list[Printed]:
    """The last value under each label. `head` is the start of a file whose middle is left out."""
    earlier, lines = head.splitlines(), text.splitlines()
    if is_tecplot(earlier or lines) and (
        history := [*_tecplot_values(earlier + lines, len(earlier))]
    ):
        return history
    parts = list(_parts(lines))
    tabled = _table_values(earlier + lines, [""] * len(earlier) + parts)
    tabled = (p._replace(line=p.line - len(earlier)) for p in tabled if p.line >= len(earlier))
    found = _headed_by_parts([*_last_object(text), *_assigned_values(lines, parts), *tabled])
    last = {(p.full_label, p.form): p for p in sorted(found, key=lambda p: p.line)}
    return list(last.values())


def _tecplot_values(lines: Sequence[str], skipped: int) -> Iterator[Printed]:
    """The last row of each zone."""
    try:
        header, *rows = tecplot_rows(lines, "")
    except (InputError, ValueError):
        return
    titles = titles_of(header, None)
    starts = [n for n, line in enumerate(lines, 1) if line.lstrip().lower().startswith("zone")]
    last = {bisect(starts, int(str(row.label))): row for row in rows if not is_comment(row)}
    for zone, row in last.items() if not any(map(looks_numeric, titles)) else ():
        cells, line = list(map(str, row.cells)), int(str(row.label)) - 1 - skipped
        table = _Table(WHITESPACE, titles, [""] * len(titles), cells, line)
        yield from (p._replace(heading=f"Zone {zone}" * (len(last) > 1)) for p in table.values(""))


def _parts(lines: Sequence[str]) -> Iterator[str]:
    """For each line, the numbered part of the geometry that it is about, or "".

    A part that is named on a line without values holds for the block of numbers beneath it.
    """
    part, indent = "", None  # that of the block's first line with a number
    for line in lines:
        if named := _PART.match(line.lstrip("#*=-[ \t")):
            values = any(_IS_NUMBER.match(value) for value in _ASSIGNMENT.findall(line))
            part, indent = "" if values else named[0], None
            yield named[0]
            continue
        if part:
            depth, numeric = len(line) - len(line.lstrip()), re.search(r"\d", line)
            if indent is None:
                indent = depth if numeric and _ASSIGNMENT.search(line) else 0 if numeric else None
            elif depth < indent or not numeric:
                part = ""
        yield part


def _headed_by_parts(found: Sequence[Printed]) -> Iterator[Printed]:
    """A name that is printed for several parts gets each as a heading, so that none is lost."""
    counts = Counter(title for title, part in {(p.title, p.part) for p in found} if part)
    for p in found:
        if p.part and counts[p.title] > 1:
            is_named = _words(p.part) in p.heading
            qualifier = p.qualifier.replace(_words(p.part), "").strip()
            heading = p.heading if is_named else f"{p.part} {p.heading}".strip()
            p = p._replace(qualifier=qualifier, heading=heading)
        yield p


def _last_object(text: str) -> list[Printed]:
    decoder = json.JSONDecoder()
    found: dict[str, Any] = {}
    position = 0
    while start := _OBJECT_START.search(text, position):
        try:
            found, position = decoder.raw_decode(text, start.start())
        except json.JSONDecodeError as error:
            # A broken final result must not be mistaken for the progress report before it.
            found, position = {}, max(error.pos, start.end())
    line = len(text[:position].splitlines()) - 1
    return [Printed(name, value, Form.JSON, line) for name, value in found.items()]


def _assigned_values(lines: Sequence[str], parts: Sequence[str]) -> Iterator[Printed]:
    last: dict[tuple[Any, ...], Printed] = {}
    section, indent = "", 0  # a heading on a line of its own holds for what is indented under it
    for number, line in enumerate(lines):
        depth = len(line) - len(line.lstrip())
        if line.rstrip().endswith(":") and "=" not in line:
            section, indent = _words(_without_counts(line[-_LONGEST_LABEL:])), depth
        elif line.strip() and depth <= indent:
            section = ""
        start, heading = 0, section
        for found in _ASSIGNMENT.finditer(line):
            before, follows_value = line[start : found.start()][-_LONGEST_LABEL:], start > 0
            start = found.end()
            if not (label := _label(before, follows_value)):
                continue
            title, qualifier, heading = label[0], label[1], label[2] or heading
            form = Form.EQUALS if found[0][0] == "=" else Form.COLON
            labels = qualifier, heading
            key, value = (title, labels, form, parts[number]), _value(found[1])
            if not follows_value:  # "Residual CL = 1e-7  CD = 1e-8" has two residuals
                heading = heading or qualifier
            if form == Form.COLON and not _IS_NUMBER.match(found[1]) and key not in last:
                continue  # prose
            after = line[start : start + _LONGEST_LABEL]
            several = _IS_NUMBER.match(after.lstrip())
            caveat = "is the first of several numbers" if several else ""
            last[key] = Printed(title, value, form, number, *labels, after, caveat, parts[number])
    yield from (p._replace(unit=_remarks(p.unit)) for p in last.values())


def _remarks(after: str) -> str:
    """What follows a value, up to the next label, as phrases with commas between them."""
    if (following := _ASSIGNMENT.search(after)) and (
        name := _NAME.search(after[: following.start()])
    ):
        after = re.sub(r"(?:\s\s|\t)\s*\S+(?: \S+)* ?$|[\[(][^\])]*$", "", after[: name.start()])
    after = _FURTHER_NUMBERS.sub("", re.split(r"[;|#!]|,(?!\d)|[-=<]=?>|<-|//| - ", after)[0])
    phrases = re.split(r"(?:^|\s)[\[(]|[\])](?=[\s.]|$)|\s\s|\t", after)
    return ", ".join(text for phrase in phrases if (text := phrase.strip(" .")))


@functools.lru_cache(maxsize=1000)  # a log repeats its labels
def _label(text: str, follows_value: bool) -> tuple[str, str, str] | None:
    """The title, qualifier and heading in the text before a value."""
    if follows_value:  # drop that value's unit
        text = re.split(r"[,;|]|\s\s|\t", text.rstrip())[-1]
    if not (name := _NAME.search(text)):
        return None
    *headings, qualifier = _END_OF_HEADING.split(_without_counts(text[: name.start()]))
    return name[1], _words(qualifier), _words(" ".join(filter(None, headings)))


def _words(text: str) -> str:
    return " ".join(re.findall(r"[\w#]+", text.lstrip("# ")))


def _value(text: str) -> Any:
    """Fortran's ***** is kept as a bad value, so that no earlier iterate is taken in its place."""
    number = parse_number(text)
    return text if number is None else number


@dataclass
class _Table:
    delimiter: str
    titles: list[str]
    units: list[str]
    last: list[str] = field(default_factory=list)  # its last row
    line: int = -1
    step: float = 1.0  # by which its first column counts
    caveat: str = ""

    def advance(self, cells: Sequence[str]) -> float:
        """The increase in the first column since the last row, or 0 if the row does not fit."""
        old, new = (parse_number(row[0]) for row in (self.last, cells))
        return 0 if old is None or new is None or len(cells) != len(self.last) else new - old

    def add(self, cells: list[str], line: int) -> None:
        self.step = self.advance(cells) if self.last else self.step
        self.last, self.line, self.caveat = cells, line, ""

    def values(self, part: str) -> Iterator[Printed]:
        words = [cell for cell in self.last if cell[:1].isalpha() and not _IS_NUMBER.match(cell)]
        caveat = f"is from a last row marked {words[0][:40]!r}" if words else self.caveat
        cells = self.last if _fits(self.titles, self.last) else ["a broken row"] * len(self.titles)
        for title, unit, cell in zip(self.titles, self.units, cells):
            if title:
                twice = "is the last column of that title" * (self.titles.count(title) > 1)
                value, note = _value(cell), twice or caveat
                yield Printed(title, value, Form.TABLE, self.line, "", "", unit, note, part)


def _table_values(lines: Sequence[str], parts: Sequence[str]) -> Iterator[Printed]:
    """The last row of each table, whose rows may be interrupted by messages."""
    tables: list[_Table] = []
    above: list[str] = []  # the lines of text since the last row of numbers
    bare = [bool(_ONLY_NUMBERS.fullmatch(line)) for line in lines] + [False] * 2
    for number, line in enumerate(lines):
        if tables and tables[-1].line == number - 1 and all(bare[number : number + 3]):
            tables[-1].line = number  # of a long history, only the last two rows are split
            continue
        if not (row := _numbers_in(line) or (_failed_row(line, tables[-1]) if tables else None)):
            above += [line] if re.search(r"[^\W\d_]", line) else []
            continue
        delimiter, cells = row
        table = tables[-1] if tables else None
        if table and table.line == number - 1:
            table.add(_cells([line], table.delimiter), number)
        elif (new := _table_under(above[-_TITLE_LINES:], line, delimiter, cells)) and not (
            table and 0 < table.advance(cells) <= 1.001 * table.step and _is_message(new, table)
        ):
            if table and table.advance(cells) > 0:
                table.caveat = "is from a table that may go on under other titles"
            new.add(cells, number)
            tables.append(new)
        elif table and table.delimiter == delimiter and _fits(table.titles, cells):
            if parts[number] not in ("", parts[table.line]):  # a new part under the same titles
                tables.append(table := replace(table))
            table.add(cells, number)
        above = []
    for table in {(*table.titles, parts[table.line]): table for table in tables}.values():
        yield from table.values(parts[table.line])


def _is_message(new: _Table, old: _Table) -> bool:
    """Whether the new titles are only a message that has as many words as there are columns."""
    return new.delimiter == WHITESPACE and new.titles[0] != old.titles[0]


def _table_under(above: list[str], line: str, delimiter: str, cells: list[str]) -> _Table | None:
    """From the nearest line of titles, and the nearest line of units, above or below that."""
    titles, units = None, [""] * len(cells)
    for text in above:
        row = Row(0, [*_cells([text, line], delimiter)])
        texts, words = titles_of(row, delimiter), units_of(row, delimiter)
        if len(words) == len(cells) and _IN_UNITS_ROW.search(text):
            units = words
        elif _fits(texts, cells) and "=" not in text and not any(map(looks_numeric, texts)):
            titles = texts
    return _Table(delimiter, titles, units) if titles else None


def _fits(titles: Sequence[str], cells: Sequence[str]) -> bool:
    """A last title may stand for several cells, as `time/iter` does for `0:00:04 20` in Fluent."""
    width = len(titles)
    return len(cells) == width or (
        0 < width < len(cells) and parse_number(cells[width - 1]) is None
    )


def _numbers_in(line: str) -> tuple[str, list[str]] | None:
    """The delimiter and the cells of a line that is mostly numbers."""
    if "=" in line or not re.search(r"\d|\*\*|(?i:nan)", line):
        return None
    for delimiter in DELIMITERS:
        if delimiter in line or delimiter == WHITESPACE:
            cells = _cells([line], delimiter)
            numbers = [c for c in cells if _IS_NUMBER.match(c) and WHITESPACE not in c]
            filled = sum(map(bool, cells))
            if numbers and 2 * len(numbers) > filled and re.search(r"\w", line):
                return None if cells[0].endswith(":") else (delimiter, cells)
    return None


def _failed_row(line: str, table: _Table) -> tuple[str, list[str]] | None:
    """A row such as `3,n/a,n/a`, which must not leave the row before it as the result."""
    if table.delimiter == WHITESPACE or table.delimiter not in line:
        return None
    cells = _cells([line], table.delimiter)
    return (table.delimiter, cells) if cells and table.advance(cells) > 0 else None


def _cells(lines: Sequence[str], delimiter: str) -> list[str]:
    """The cells of the first line, without the bars that frame a printed table."""
    with suppress(InputError, StopIteration):
        bare = [line.strip().strip("|") if delimiter == "|" else line.rstrip() for line in lines]
        return list(map(str, next(split(bare, delimiter, "")).cells))
    return []
