"""Choosing a function's outputs among the values that a program has printed."""

import os
import re
from collections.abc import Iterable, Mapping, Sequence
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

from pyomo_sdasm.errors import InputError, quoted
from pyomo_sdasm.evaluation.outcome import Outcome, missing_outputs, outcome_of
from pyomo_sdasm.evaluation.printed_values import Form, Printed, printed_values
from pyomo_sdasm.modeling.function import derivative_names
from pyomo_sdasm.tables.labels import FAILURE_WORDS
from pyomo_sdasm.tables.names import (
    Match,
    caveat,
    fold,
    match,
    plain,
    split_title,
)
from pyomo_sdasm.tables.units import Conversion, conversions, is_convertible, is_unit

_TAIL_BYTES = 8_000_000  # a CFD log can run to gigabytes, and its results come last
_HEAD_BYTES = 64_000  # but the titles of a table come first
_COLOURS = re.compile(r"\x1b\[[\d;]*m")


def tail(path: Path) -> str:
    """The end of a text file of any size; "" if there is none."""
    if not path.is_file():
        return ""
    with path.open("rb") as file:
        if file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES)):
            file.readline(_HEAD_BYTES)  # a line that was cut
        return file.read().decode("utf-8-sig", "replace")


def head(path: Path) -> str:
    """The first lines of a file that is too long for `tail`."""
    if path.stat().st_size <= _TAIL_BYTES:
        return ""
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES).decode("utf-8-sig", "replace").rpartition("\n")[0]


def last_line(path: Path) -> str:
    """The last line that is not blank, or "" if there is none."""
    return tail(path).rstrip().rpartition("\n")[2]


def line_with(texts: Sequence[str], files: Iterable[Path]) -> str:
    """The first line that holds one of the `plain` texts, or "" if there is none."""
    for path in filter(Path.is_file, files if texts else ()):
        with path.open(encoding="utf-8", errors="replace") as file:
            for line in iter(lambda: file.readline(_HEAD_BYTES), ""):
                if any(map(plain(line).__contains__, texts)):
                    return line.strip()
    return ""


class Printout(dict[str, Any]):
    """The values that a program has printed, by their titles, and under other spellings too.

    `names` has, for a name of the model, what the program calls it. With `note_failures`,
    a word such as "failed" after the values gets a note.
    """

    def __init__(
        self,
        text: str,
        head: str = "",
        names: Mapping[str, str] | None = None,
        note_failures: bool = True,
    ) -> None:
        text = _COLOURS.sub("", text)
        self._printed, self._names = printed_values(text, head), names or {}
        lines = enumerate(text.splitlines() if note_failures and FAILURE_WORDS.search(text) else ())
        self._failure_lines = {number: line for number, line in lines if FAILURE_WORDS.search(line)}
        self._by_stem: dict[str, list[Printed]] = {}
        for printed in self._printed:
            for stem in {split_title(printed.title)[0], printed.title}:
                self._by_stem.setdefault(fold(stem), []).append(printed)
        self.notes: list[str] = []  # on JSON that other lines contradict
        for name in dict.fromkeys([*self._names, *(p.title for p in self._printed)]):
            try:
                choice = self._choice(name)
            except InputError:  # it matters only if this name is asked for
                self.update({p.full_label: p.value for p in self._by_stem.get(fold(name), ())})
                continue
            if choice:
                self[name] = choice[0].value
                self.notes += choice[1] if choice[0].form == Form.JSON else []

    def __missing__(self, name: str) -> Any:
        if not (choice := self._choice(name)):
            raise KeyError(name)
        return choice[0].value

    def outcome(
        self, inputs: tuple[str, ...], outputs: tuple[str, ...], units: Mapping[str, str]
    ) -> Outcome:
        """The outputs and any derivatives, in the model's units."""
        derivatives = derivative_names(inputs, outputs)
        names, wanted = [*outputs, *derivatives], [*inputs, *outputs, *derivatives]
        try:
            choices = {name: choice for name in names if (choice := self._choice(name, wanted))}
            stated = {name: _unit(printed, name, units) for name, (printed, _) in choices.items()}
            converted, notes = conversions(stated, units, derivatives)
        except InputError as error:
            return Outcome(None, f"{error}, then resume", fatal=True, incomplete=True)

        last = max((printed.line for printed, _ in choices.values()), default=0)
        trouble = [line.strip()[:100] for n, line in self._failure_lines.items() if n >= last]
        if missing := [name for name in outputs if name not in choices]:
            if trouble:
                return Outcome(None, f"printed no {', '.join(missing)}: {trouble[-1]}")
            remedy = f"give the Command names={{{missing[0]!r}: ...}} or parse=, then resume"
            return missing_outputs(self, outputs, remedy)
        if trouble:
            words = " ".join(re.sub(r"\S*\d\S*", "N", trouble[-1]).split())  # alike at each point
            notes.append(
                f"the values were accepted, though followed by {words!r}; give the Command"
                " failure= with the text that means failure, or [] if none does"
            )
        values = {name: printed.value for name, (printed, _) in choices.items()}
        outcome = outcome_of(values, outputs, derivatives)
        if outcome.values is None:
            return outcome
        values = {n: converted.get(n, Conversion())(value) for n, value in outcome.values.items()}
        return Outcome(values, notes=(*(n for _, said in choices.values() for n in said), *notes))

    def _choice(self, name: str, wanted: Sequence[str] = ()) -> tuple[Printed, list[str]] | None:
        """The value for a name, with notes on the choice."""
        spelling, chosen = self._names.get(name, name), name in self._names
        taken = {self._names.get(other, other) for other in wanted} - {spelling}
        pool = self._printed if chosen else self._by_stem.get(fold(spelling), [])
        fits = [fit for p in pool if p.title not in taken and (fit := _fit(p, spelling, wanted))]
        if not fits:
            return None
        best = min(fits, key=lambda fit: (*fit[:2], fit.printed.form, -fit.printed.line))
        printed, remedy = best.printed, f"choose with names={{{name!r}: ...}} in the Command"
        rivals = [fit for fit in fits if str(fit.printed.value) != str(printed.value)]
        if equals := [fit.printed.full_label for fit in rivals if _is_as_good(fit, best)]:
            labels = quoted([printed.full_label, *equals])
            raise InputError(f"any of {labels} could be {name}; {remedy}")

        notes = [f"{name} {printed.caveat}"] if printed.caveat else []
        passed = [fit.printed for fit in rivals if _needs_note(fit, best, chosen)]
        if passed:
            sources = ", ".join(dict.fromkeys(map(_source, passed[-5:])))
            notes.append(f"{name} was read from {_source(printed)}, and differs in {sources}")
        elif best.qualification == _Qualified.DIRECTLY and best.closeness != Match.QUALIFIED:
            notes.append(f"{printed.label!r} was read as {name}")
        if wanted and not chosen and best.closeness != Match.EXACT:
            spare = [p.label for p in self._printed if p.title not in (*taken, printed.title)]
            notes.append(caveat(name, printed.title, best.closeness, spare, remedy))
        return printed, list(filter(None, notes))


class _Qualified(IntEnum):
    NOT = 0
    BY_HEADING = 1  # "Residuals: CD"
    DIRECTLY = 2  # "viscous CD", or "CD (viscous)"


class _Fit(NamedTuple):
    """How well a printed value fits a name. The first two fields rank it, and less is better."""

    qualification: _Qualified
    other_case: bool
    closeness: Match
    printed: Printed


def _fit(printed: Printed, spelling: str, wanted: Sequence[str]) -> _Fit | None:
    if (closeness := match(printed.title, spelling, wanted)) is None:
        # The user may have named it with its qualifier or its heading.
        named = fold(spelling) in (fold(printed.label), fold(printed.full_label))
        return _Fit(_Qualified.NOT, False, Match.EXACT, printed) if named else None
    if printed.has_qualifier or closeness == Match.QUALIFIED:
        qualification = _Qualified.DIRECTLY
    else:
        qualification = _Qualified.BY_HEADING if printed.has_heading else _Qualified.NOT
    return _Fit(qualification, not printed.title.startswith(spelling), closeness, printed)


def _is_as_good(fit: _Fit, best: _Fit) -> bool:
    """Whether both fit equally, like `Viscous CD` and `Pressure CD`, or `Total CL` and `Cl`."""
    if fit.other_case != best.other_case:
        return best.other_case
    alike = fit.printed.full_label == best.printed.full_label
    return fit.qualification == best.qualification != _Qualified.NOT and not alike


def _needs_note(fit: _Fit, best: _Fit, chosen: bool) -> bool:
    """False for earlier iterates, and for labels that the spelling or `names` rules out."""
    if fit.other_case > best.other_case or (chosen and fit.qualification > best.qualification):
        return False
    if fit.closeness == Match.QUALIFIED:
        return False
    later = fit.printed.line >= best.printed.line
    return (
        later
        or fit.printed.form < best.printed.form
        or best.printed.full_label != best.printed.title
    )


def _source(printed: Printed) -> str:
    return {
        Form.JSON: "the JSON object",
        Form.EQUALS: f"'{printed.full_label} ='",
        Form.COLON: f"'{printed.full_label}:'",
        Form.TABLE: f"the column '{printed.title}'",
    }[printed.form]


def _unit(printed: Printed, name: str, model: Mapping[str, str]) -> str:
    """A word after a value counts only if it is a unit of the right kind."""
    if printed.title != name and (suffix := split_title(printed.title)[1]) and is_unit(suffix):
        return suffix
    both = printed.unit and model.get(name)
    return printed.unit if both and is_convertible(printed.unit, model[name]) else ""
