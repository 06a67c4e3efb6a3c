"""Edits that the user made at all the listed times, repeated at the new time points.

Before discretisation `m.x.setlb(0)` or `m.u.fix(1)` reaches only the times that the ContinuousSet
lists. Pyomo builds the others from the declaration, without those edits.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from operator import attrgetter
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.initializer import DefaultInitializer
from pyomo.core.expr import identify_variables
from pyomo.core.expr.numeric_expr import NPV_MaxExpression, NPV_MinExpression
from pyomo.dae import DerivativeVar

from pyomo_sdasm.errors import ModelError, quoted
from pyomo_sdasm.nlp.translation import the_objective
from pyomo_sdasm.pyomo_private import own_bounds, rule_of, set_value_rule, variable_rules
from pyomo_sdasm.structure.series import Series, all_series, time_place

_DEACTIVATABLE = (pyo.Constraint, pyo.Block)
_LOOSEST = (NPV_MinExpression, NPV_MaxExpression)
_DOMAIN, _VALUE = attrgetter("domain"), attrgetter("value")


@dataclass
class _Notes:
    """The variables whose edits are ambiguous."""

    differing_bounds: list[str] = field(default_factory=list)
    computed_bounds: list[str] = field(default_factory=list)
    fixed: list[str] = field(default_factory=list)
    differently_fixed: list[str] = field(default_factory=list)

    def sentences(self, optimising: bool) -> Iterator[str]:
        if self.differing_bounds:
            yield (
                f"The bounds of {quoted(self.differing_bounds)} were set at each listed time, and"
                " differ. The loosest hold in between. Declare bounds= to say otherwise."
            )
        if self.computed_bounds:
            yield (
                f"A bound of {quoted(self.computed_bounds)} was computed at each listed time, came"
                " out the same, and is taken as constant in between. If it should vary, declare"
                " bounds= with a rule of time. If not, declare bounds= with the number."
            )
        if self.fixed and optimising:  # in a simulation nothing else could be meant
            yield (
                "Fixed at every listed time, and so taken as fixed throughout:"
                f" {quoted(self.fixed)}. To leave one free in between, name it in controls=."
            )
        if self.differently_fixed:
            yield (
                "Fixed to different values at the listed times, and free in between:"
                f" {quoted(self.differently_fixed)}. To give it as a function of time, use a"
                " Constraint with a rule."
            )


class Edits:
    """Create it before discretisation, and call `spread` afterwards."""

    def __init__(self, model: Any, time: Any) -> None:
        self._model, self._time, self._listed = model, time, tuple(time)
        self._inactive = {
            series.name
            for series in all_series(model, [time], _DEACTIVATABLE)
            if _is_deactivated(series, self._listed)
        }
        self._states_and_derivatives = _states_and_derivatives(model, time)
        for variable in model.component_objects((pyo.Var, DerivativeVar)):
            _tolerate_missing_values(variable)

    def spread(self, controls: Collection[int]) -> list[str]:
        """Repeat the edits at the new time points. Returns warnings on the ambiguous ones."""
        if self._inactive:
            for series in all_series(self._model, [self._time], _DEACTIVATABLE):
                if series.name in self._inactive:
                    for member in series.members.values():
                        member.deactivate()
        self._spread_block_params()
        notes, only_at_points = _Notes(), {*self._states_and_derivatives, *controls}
        for series in all_series(self._model, [self._time], pyo.Var):
            old, new = self._split(series)
            if not old:
                continue
            _spread_bounds(series.name, list(old.values()), list(new.values()), notes)
            _spread_values(old, new)
            if id(series.first) not in only_at_points and _only_listed_fixed(old, new):
                names = notes.fixed if _spread_fixing(old, new) else notes.differently_fixed
                names.append(series.name)
        return list(notes.sentences(optimising=the_objective(self._model) is not None))

    def _split(self, series: Series) -> tuple[dict[Any, Any], dict[Any, Any]]:
        """The listed and the new members, of a series that has both."""
        new = dict(series.members)
        old = {t: new.pop(t) for t in self._listed if t in new}
        return (old, new) if new and len(old) == len(self._listed) else ({}, {})

    def _spread_block_params(self) -> None:
        """Fill in each mutable Param of a time-indexed Block that was set at all listed times."""
        for series in all_series(self._model, [self._time], pyo.Param):
            old, new = self._split(series)
            if not old or time_place(series.first.parent_component(), self._time) is not None:
                continue
            if all(map(_param_edited, old.values())) and not any(map(_param_edited, new.values())):
                values = {member.value for member in old.values()}
                if len(values) > 1:
                    raise ModelError(
                        f"Param '{series.name}' has no values between the listed times. Set it in"
                        " the rule of its Block."
                    )
                for member in new.values():
                    member.set_value(*values)


def _states_and_derivatives(model: Any, time: Any) -> set[int]:
    """The ids of the derivatives, and of the states of used ones. Fixing these is not spread."""
    rows = model.component_data_objects((pyo.Constraint, pyo.Objective), active=True)
    used = {id(variable) for row in rows for variable in identify_variables(row.expr)}
    ids = set()
    for series in all_series(model, [time], DerivativeVar, active=True):
        members = series.members.values()
        ids |= {id(variable) for variable in members}
        if any(id(v) in used or v.has_lb() or v.has_ub() for v in members):
            ids |= {id(v.parent_component().get_state_var()[v.index()]) for v in members}
    return ids


def _is_deactivated(series: Series, listed: Sequence[Any]) -> bool:
    members = series.members.values()
    if series.static or any(member.active for member in members):
        return False
    return len(members) >= max(2, len(listed) - 1) or not series.first.parent_component().active


def _tolerate_missing_values(variable: Any) -> None:
    """Let a dict of initial values, which has the listed times only, give None at the others."""
    rule = variable_rules(variable)[0]
    if rule is not None and rule.contains_indices():
        set_value_rule(variable, DefaultInitializer(rule, None, KeyError))


def _param_edited(member: Any) -> bool:
    param = member.parent_component()
    declared = param.default() if rule_of(param) is None else rule_of(param)
    if callable(declared) and declared is not pyo.Param.NoValue:
        declared = declared(param.parent_block(), member.index())
    declared = None if declared is pyo.Param.NoValue else pyo.value(declared)
    return bool(declared != pyo.value(member, exception=False))


def _as_declared(variable: Any) -> Any:
    """A new variable, as the declaration alone would make this one."""
    component, block, index = variable.parent_component(), variable.parent_block(), variable.index()
    value, bounds, domain = variable_rules(component)
    fresh = pyo.Var(domain=domain(block, index, component), units=component.get_units())
    fresh.construct()
    if bounds is not None:
        fresh.lower, fresh.upper = bounds(block, index)
    if value is not None:
        fresh.set_value(value(block, index), skip_validation=True)
    return fresh


def _edited(variable: Any, read: Callable[[Any], Any]) -> bool:
    """Whether the attribute that `read` gives differs from that of the declaration."""
    return bool(read(variable) != read(_as_declared(variable)))


def _edited_when_listed(
    listed: Iterable[Any], new: Iterable[Any], read: Callable[[Any], Any]
) -> bool:
    """Whether it was edited at all listed times only. A Block's rule also edits the new ones."""
    return all(_edited(v, read) for v in listed) and not _edited(next(iter(new)), read)


def _bound(variable: Any, side: int) -> tuple[float | None, str]:
    """A bound in effect, and as given. The text tells a computed 0.0 from a declared 0."""
    return variable.bounds[side], str(own_bounds(variable)[side])


def _spread_bounds(name: str, listed: list[Any], new: list[Any], notes: _Notes) -> None:
    """Give the new time points the domain and the loosest bounds of the listed ones.

    `setlb(number)` stores one object at all times, so separate objects show a formula of time.
    A formula that returns the same object each time, such as a small integer, cannot be detected.
    """
    differ = computed = False
    for side, (attribute, loosest) in enumerate((("lb", min), ("ub", max))):
        if _edited_when_listed(listed, new, partial(_bound, side=side)):
            values = {getattr(variable, attribute) for variable in listed}
            differ |= len(values) > 1
            computed |= len({id(own_bounds(variable)[side]) for variable in listed}) > 1
            bound = None if None in values else loosest(values)
            written = [*{str(b := own_bounds(v)[side]): b for v in listed}.values()]
            if bound is not None and not all(map(pyo.is_constant, written)):  # a case may change it
                bound = _LOOSEST[side](written) if written[1:] else written[0]
            for variable in new:
                setattr(variable, attribute, bound)
    # After the bounds, since a new domain would make the new members look edited.
    if len({id(v.domain) for v in listed}) == 1 and _edited_when_listed(listed, new, _DOMAIN):
        for variable in new:
            variable.domain = listed[0].domain
    if differ or computed:
        (notes.differing_bounds if differ else notes.computed_bounds).append(name)


def _has_rule_for_values(variable: Any) -> bool:
    rule = variable_rules(variable.parent_component())[0]
    return not (rule is None or rule.constant() or isinstance(rule, DefaultInitializer))


def _spread_values(old: dict[Any, Any], new: dict[Any, Any]) -> None:
    """Interpolate initial values, unless a rule gives them."""
    known = {t: v.value for t, v in old.items() if v.value is not None}
    sample = next(iter(new.values()))
    if not known or _has_rule_for_values(sample):
        return
    guessed = sample.value is None and not all(old[t].fixed for t in known)
    if guessed or _edited_when_listed(old.values(), new.values(), _VALUE):
        numbers = np.interp(list(new), list(known), list(known.values()))
        for variable, number in zip(new.values(), numbers.tolist()):
            variable.set_value(number, skip_validation=True)


def _only_listed_fixed(old: dict[Any, Any], new: dict[Any, Any]) -> bool:
    return all(v.fixed for v in old.values()) and not any(v.fixed for v in new.values())


def _spread_fixing(old: dict[Any, Any], new: dict[Any, Any]) -> bool:
    """Fix the new members at their rule's values or the one listed value. False if neither."""
    first = next(iter(old.values()))
    by_rule = _has_rule_for_values(first) and not any(_edited(v, _VALUE) for v in old.values())
    if not by_rule and len({variable.value for variable in old.values()}) > 1:
        return False
    for variable in new.values():
        variable.fix(variable.value if by_rule else first.value, skip_validation=True)
    return True
