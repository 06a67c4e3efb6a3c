"""Every named value in what a program prints: in JSON, in `name = value` lines, and in tables."""

import functools
import json
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

from pyomo_sdasm.evaluation.printed_tables import NUMBER_LIKE, ONLY_NUMBERS, last_rows
from pyomo_sdasm.tables.number_formats import parse_number
from pyomo_sdasm.tables.tecplot import tecplot_as_csv
from pyomo_sdasm.tables.units import mentioned_in

_OBJECT_START = re.compile(r'\{\s*"')
# After a colon, text is a value only if it ends the line. Otherwise the colon ends a heading.
_ASSIGNMENT = re.compile(
    rf"(?:=|(?<!\d):(?=\s*[^\s,;|=]+\s*$)|:(?=\s+{NUMBER_LIKE})|(?<!\d):(?={NUMBER_LIKE}))"
    r"[ \t]*([^\s,;|=]+(?:,\d[^\s,;|]*)?|$)"
)
_ASSIGNED_NUMBER = re.compile(rf"[=:]\s*{NUMBER_LIKE}")
_NAME = re.compile(
    r"(?<![\w./-])((?:[\w)\]]+ ?[/*^+] ?)*[^\W\d][\w./-]*(?: ?\[[^\[\]]*\]| ?\([^()]*\))?)'?\s*$"
)
_END_OF_HEADING = re.compile(r"[:,;|\]>]|\s-+\s|(?<!\w)(#)(?!\w)")  # a # stands for a number
_FURTHER_NUMBERS = re.compile(
    r"^(?!\s*(?:1?00+|1[eE][-+]?\d+) [^\W\d])(?:\s*(?:±|\+/?-)?\s*[-+]?\.?\d[-+.\deE]*(?!\S))+"
    r"|\([-+\s]*\.?\d[-+.\deE%\s]*\)"
)
_PART = r"(?:zone|patch|surface|body|boundary|marker|region|blade|element|part)[ _#=]*\d+"
# A number beside one of these words counts iterations. After any other, it names a part.
_COUNTER = (
    r"(?:it|iter\w*|\w*steps?|time\w*|[tnik]|of|cycles?|sweeps?|pass(?:es)?|loops?|epochs?|outer"
    r"|inner|newton|attempt|refinement|level|stage)"
)
_COUNT = re.compile(
    rf"(?P<part>{_PART}|\b(?!{_COUNTER}(?![^\W\d_]))[^\W\d_]+[ _#]*\d{{1,3}}(?![\d.]|:\d|e[-+\d])"
    r"(?! ?(?:of\b|(?:iter\w*|steps|cycles)\b(?! ?\d))))|\d+",
    re.IGNORECASE,
)
_SAYS_WHEN = re.compile(r"(?i)\b(?:final|converged)(?: results?)?\b")
_MESSAGE = re.compile(
    r"(?i)final|initial|converg|result|\w{3}ing \D|#|(?:\S+ ){5}|^(?=.*\d)(?:\S+ ){3}"
)
PHASE_OF_OBJECT = re.compile(r"(?<=\w) (?:write|execute)(?=:)")  # of a function object of OpenFOAM
_LONGEST_LABEL = 120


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
    unit: str = ""  # or any other text that follows the value
    caveat: str = ""  # what to tell the user if this value is taken
    qualifier: str = ""
    heading: str = ""
    caption: str = ""  # a line of text over it, which may or may not be a heading
    nearby: str = ""  # texts that may be its unit

    @property
    def label(self) -> str:
        return f"{self.qualifier} {self.title}".strip()

    @property
    def full_label(self) -> str:
        return f"{self.heading}: {self.label}" if self.heading else self.label


def is_descriptive(words: str) -> bool:
    """False for `iteration 200` or `Final`, which say only when a value was printed."""
    others = _SAYS_WHEN.sub("", words).split()
    return sum("#" not in word for word in others) > any("#" in word for word in others)


def printed_values(text: str, head: str = "") -> list[Printed]:
    """The last value under each label. `head` is the start of a file whose middle is left out."""
    lines, start = (head + "\n" + text).splitlines(), len((head + "\n").splitlines())
    if history := tecplot_as_csv(lines):
        lines, start = history, 0
    captions = [""] * start + list(_captions(lines[start:]))
    parts = [caption if re.search(r"\d", caption) else "" for caption in captions]
    found = [*_last_object(text, start), *_assigned_values(lines, captions, start)]
    for row in (row for row in last_rows(lines, parts) if row.line >= start):
        place = {"caption": parts[row.line], "nearby": mentioned_in(row.above)}
        for title, cell, *said in (column for column in row.columns() if column[0]):
            found.append(Printed(title, _value(cell), Form.TABLE, row.line, *said, **place))
    found = sorted(_headed_by_parts(found), key=lambda p: p.line)
    return list({(p.full_label, p.form, p.caption): p for p in found}.values())


def _captions(lines: Sequence[str]) -> Iterator[str]:
    """For each line, the short text over its block of numbers, or "".

    A block ends at a gap or a smaller indent. A numbered part holds over further lines of text.
    """
    caption, indent = "", None
    for line in lines:
        is_part = re.match(rf"(?i)\W*{_PART}\s*$", line)
        if ONLY_NUMBERS.fullmatch(line):
            indent = 0
        elif _ASSIGNED_NUMBER.search(line) and not is_part:
            indent = _indent(line) if indent is None else indent
            caption = caption if _indent(line) >= indent else ""
        elif re.search(r"[^\W\d_]{2}", line):
            part = re.search(rf"(?i)\b{_PART}", line)
            words = _words(part[0] if part else line[-_LONGEST_LABEL:].partition("(")[0])
            if indent is not None or re.search(r"\d", words) or not re.search(r"\d", caption):
                caption, indent = "" if _MESSAGE.search(words) else words, None
        elif indent is not None and not line.strip():
            caption = ""
        yield caption


def _headed_by_parts(found: Sequence[Printed]) -> Iterator[Printed]:
    """A name that is printed for several numbered parts gets each as a heading."""
    numbered = {(p.title, p.caption) for p in found if re.search(r"\d", p.caption)}
    counts = Counter((title, caption[:2]) for title, caption in numbered)
    for p in found:
        is_part = (p.title, p.caption) in numbered and counts[p.title, p.caption[:2]] > 1
        yield p._replace(heading=f"{p.caption} {p.heading}".strip(), caption="") if is_part else p


def _last_object(text: str, start: int) -> list[Printed]:
    found: dict[str, Any] = {}
    position = 0
    while opening := _OBJECT_START.search(text, position):
        try:
            found, position = json.JSONDecoder().raw_decode(text, opening.start())
        except json.JSONDecodeError as error:
            # A broken final result must not be mistaken for the progress report before it.
            found, position = {}, max(error.pos, opening.end())
    line = start + len(text[:position].splitlines()) - 1
    return [Printed(name, value, Form.JSON, line) for name, value in found.items()]


def _assigned_values(lines: Sequence[str], captions: Sequence[str], first: int) -> list[Printed]:
    last: dict[tuple[Any, ...], Printed] = {}
    section, indent = "", 0  # a heading on a line of its own holds for what is indented under it
    above = ""  # the last line of text
    for number, line in enumerate(lines[first:], first):
        if line.rstrip().endswith(":") and "=" not in line:
            section, indent = _words(PHASE_OF_OBJECT.sub("", line[-_LONGEST_LABEL:])), _indent(line)
        elif line.strip() and _indent(line) <= indent:
            section = ""
        if not _ASSIGNED_NUMBER.search(line) and re.search(r"[^\W\d_]{2}", line):
            above = line[-_LONGEST_LABEL:]
        start, heading, caption = 0, section, "" if section else captions[number]
        for found in _ASSIGNMENT.finditer(line):
            before, is_first = line[start : found.start()][-_LONGEST_LABEL:], start == 0
            start = found.end()
            if not (label := _label(before, is_first)):
                continue
            title, qualifier, heading = label[0], label[1], label[2] or heading
            form = Form.EQUALS if found[0][0] == "=" else Form.COLON
            key = title, form, qualifier, heading, caption
            is_prose = not found[1] or (form == Form.COLON and not re.match(NUMBER_LIKE, found[1]))
            if not is_prose or any(key[:4] == earlier[:4] for earlier in last):
                after, nearby = line[start:][:_LONGEST_LABEL], f"{above} {before * is_first}"
                last[key] = Printed(title, found[1], form, number, after, "", *key[2:], nearby)
            if is_first:  # "Residual CL = 1e-7  CD = 1e-8" has two residuals
                heading = heading or qualifier
    return list(map(_with_unit, last.values()))


def _with_unit(printed: Printed) -> Printed:
    """Reduce what follows the value to phrases, up to the next label or the start of a comment."""
    after, cut = printed.unit, ""
    has_more = re.match(rf"\s*(?:,|->)?\s*{NUMBER_LIKE}", after)
    following = _ASSIGNMENT.search(after)
    if following and (name := _NAME.search(after, 0, following.start())):
        cut = after[: name.start()].strip() or name[1] * (len(name[1]) > 1)  # `2 kN = 450 lbf`
        after = re.sub(r"(?:\s\s|\t)\s*\S+(?: \S+)* ?$|[\[(][^\])]*$", "", after[: name.start()])
    after, *comments = re.split(r"[;|#!]|,(?!\d)|[-=<]=?>|<-|//| - ", after)
    after = _FURTHER_NUMBERS.sub("", after)
    after = re.sub(r"(?:^|\s)[\[({<](.*?)(?:[\])}>](?=[\s.]|$)|$)", r"\t\1\t", after)
    phrases = (phrase.strip(" .").rstrip("*") for phrase in re.split(r"\s\s|\t", after))
    return printed._replace(
        value=_value(printed.value),
        unit=", ".join(filter(None, phrases)),
        caveat="is the first of several numbers" if has_more else "",
        nearby=", ".join([mentioned_in(" ".join([printed.nearby, *comments])), cut, *comments]),
    )


@functools.lru_cache(maxsize=1000)  # a log repeats its labels
def _label(text: str, is_first: bool) -> tuple[str, str, str] | None:
    """The title, qualifier and heading in the text before a value."""
    if not is_first:  # drop the unit of the value before
        text = re.split(r"[,;|]|\s\s|\t", text.rstrip())[-1]
    if not (name := _NAME.search(text)):
        return None
    *headings, qualifier = _END_OF_HEADING.split(_without_counts(text[: name.start()]))
    return name[1], _words(qualifier), _words(" ".join(filter(None, headings)))


def _without_counts(text: str) -> str:
    """With `#` for each number that does not name a part, so that iterates share a label."""
    return _COUNT.sub(lambda found: (found["part"] or "").replace("#", "") or "#", text)


def _words(text: str) -> str:
    return " ".join(re.findall(r"[\w#]+", _without_counts(text.lstrip("# "))))


def _indent(line: str) -> int:
    return len(line) - len(line.lstrip())


def _value(text: str) -> Any:
    """Fortran's ***** is kept as a bad value, so that no earlier iterate is taken in its place."""
    number = parse_number(re.sub(r"(?<=\d)[.)}]$", "", text))
    return text if number is None else number
