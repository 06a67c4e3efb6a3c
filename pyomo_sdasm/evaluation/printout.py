"""Choosing a function's outputs among the values that a program has printed."""

import re
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

from pyomo_sdasm.errors import InputError, quoted
from pyomo_sdasm.evaluation.outcome import Outcome, missing_outputs, outcome_of
from pyomo_sdasm.evaluation.printed_values import (
    PHASE_OF_OBJECT,
    Form,
    Printed,
    is_descriptive,
    printed_values,
)
from pyomo_sdasm.modeling.signature import derivative_names
from pyomo_sdasm.tables.cells import INVISIBLE
from pyomo_sdasm.tables.names import Match, caveat, fold, match, split_title, unit_text
from pyomo_sdasm.tables.units import Conversion, Converter, Unsure, is_convertible, joined

_WITH_UNIT = re.compile(r"([-+]?\d*\.?\d+(?:[eE][-+]?\d+)?) ?([^\d.,].*)")
_UNITS_LINE = re.compile(r"(?i)units?\W?\s*[:=](\s*\{[^}]*|.*)")


class Printout(dict[str, Any]):
    """The values that a program has printed, by their titles, and under other spellings too.

    For a name of the model, `names` has what the program calls it, and `units` the unit that it
    is printed in. `trouble` is a line that casts doubt on the values.
    """

    def __init__(
        self,
        text: str,
        head: str = "",
        names: Mapping[str, str] | None = None,
        units: Mapping[str, str] | None = None,
        trouble: str = "",
    ) -> None:
        text = INVISIBLE.sub("", text)
        self._printed, self._names = printed_values(text, head), names or {}
        self._units, self._trouble, self._end = units or {}, trouble, text[-2000:]
        self._declared = ", ".join(dict.fromkeys(_UNITS_LINE.findall(text)))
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
            stated = {n: self._stated(p, n, units.get(n, "")) for n, (p, _) in choices.items()}
            option = "units={{{name!r}: {unit!r}}} in the Command"
            converter = Converter(units, derivatives, self._units, option)
            converted, notes = converter.conversions({n: text for n, (_, text) in stated.items()})
        except InputError as error:
            return Outcome(None, f"{error}, then resume", fatal=True, incomplete=True)

        if missing := [name for name in outputs if name not in choices]:
            if self._trouble:
                return Outcome(None, f"printed no {', '.join(missing)}: {self._trouble}")
            if self._ends_in_titles(missing):
                return Outcome(None, f"printed no row beneath the title {missing[0]}")
            remedy = f"give the Command names={{{missing[0]!r}: ...}} or parse=, then resume"
            return missing_outputs(self, outputs, remedy)
        if self._trouble:
            notes.append(
                f"the values were accepted, though followed by {self._trouble!r}; give the"
                " Command failure= with the text that means failure, or [] if none does"
            )
        outcome = outcome_of({n: value for n, (value, _) in stated.items()}, outputs, derivatives)
        if outcome.values is None:
            return outcome
        values = {n: converted.get(n, Conversion())(value) for n, value in outcome.values.items()}
        return Outcome(values, notes=(*(n for _, said in choices.values() for n in said), *notes))

    def _stated(self, printed: Printed, name: str, wanted: str) -> tuple[Any, str]:
        """The value, and all that is said of its unit."""
        value, unit = printed.value, printed.unit
        attached = _WITH_UNIT.fullmatch(value) if isinstance(value, str) else None
        if attached and is_convertible(attached[2], "%" if wanted == "-" else wanted):
            value, unit = float(attached[1]), f"{attached[2]} {unit}".strip()
        nearby = Unsure(f"{printed.nearby}, {self._declared}")
        return value, joined(unit_text(printed.title, name), unit, nearby)

    def _ends_in_titles(self, names: Sequence[str]) -> bool:
        """As a polar does when no point has converged."""
        titles = {fold(self._names.get(name, name)) for name in names}
        after_numbers = re.split(
            r"(?m)^(?:\W*|\S+[ \t,;|]+|(?!(?i:zone)).*[=:] *)[-+.]*\d.*", self._end
        )[-1]
        return titles <= set(map(fold, re.split(r'[\s,;|"\[(=]+', after_numbers)))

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
        named = _is_label(spelling, printed)
        return _Fit(_Qualified.NOT, False, Match.EXACT, printed) if named else None
    if is_descriptive(printed.qualifier) or closeness == Match.QUALIFIED:
        qualification = _Qualified.DIRECTLY
    else:
        qualification = _Qualified.BY_HEADING if is_descriptive(printed.heading) else _Qualified.NOT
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
    captions = {fit.printed.caption, best.printed.caption}
    return (
        fit.printed.line >= best.printed.line
        or (len(captions - {""}) > 1 and not chosen)
        or fit.printed.form < best.printed.form
        or best.printed.full_label != best.printed.title
    )


def _source(printed: Printed) -> str:
    if printed.form == Form.JSON:
        return "the JSON object"
    if printed.form == Form.TABLE:
        return f"the column '{printed.title}'"
    under = f" under '{printed.caption}'" if printed.caption else ""
    return f"'{printed.full_label}{' =' if printed.form == Form.EQUALS else ':'}'{under}"


def _is_label(spelling: str, printed: Printed) -> bool:
    """Whether the user named it with its qualifier, or with words of what it stands under."""
    heading, _, label = PHASE_OF_OBJECT.sub("", spelling).rpartition(":")
    if fold(f" {heading} ") in fold(f" {printed.caption} {printed.heading} "):
        heading = ""
    return fold(f"{heading} {label}".strip()) == fold(printed.label)
