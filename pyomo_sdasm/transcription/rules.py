"""Whether each rule gives, on the mesh, the equations that the user meant.

Pyomo runs a rule at the new time points only, and takes a KeyError from it as `Skip`.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.initializer import ConstantInitializer
from pyomo.core.expr import identify_variables
from pyomo.core.expr.compare import compare_expressions
from pyomo.core.expr.relational_expr import EqualityExpression, RelationalExpression
from pyomo.dae import Integral

from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.nlp.expressions import Reader, has_call
from pyomo_sdasm.pyomo_private import rule_of
from pyomo_sdasm.structure.series import Series, all_series, axis_of

_WITH_RULES = (pyo.Constraint, pyo.Objective, pyo.Expression, Integral)


class Rules:
    """Create it before discretisation, and call its methods afterwards."""

    def __init__(self, model: Any, times: Sequence[Any]) -> None:
        self._model, self._times = model, times
        self._unedited: list[Any] = []  # the members that are still what their rule gives
        for series in all_series(model, times, _WITH_RULES, active=True):
            self._inspect(series)

    def _is_timed(self, component: Any) -> bool:
        return axis_of(component, self._times)[0] is not None

    def _inspect(self, series: Series) -> None:
        members, component = list(series.members.values()), series.first.parent_component()
        throughout = not series.static and len(members) == len(series.time)
        by_hand = rule_of(component) is None or rule_of(component).contains_indices()
        if by_hand and throughout and self._is_timed(component):
            raise ModelError(
                f"'{component.name}' is filled in at the listed times only. Give it a rule that"
                " works at any time."
            )
        rebuilt = [(member, _rerun(member)) for member in members]
        agrees = [built is not None and _same(built, member.expr) for member, built in rebuilt]
        known = all(built is not None for _, built in rebuilt)
        will_run = component.ctype is Integral or self._is_timed(component)
        if will_run and known and not any(agrees[-2:]):
            self._refuse_changed(component)
        if component.ctype is not Integral:
            self._unedited += [member for member, agree in zip(members, agrees) if agree]

    @staticmethod
    def _refuse_changed(component: Any) -> None:
        raise ModelError(
            f"The rule of '{component.name}' no longer gives what the model holds, so new time"
            " points would get a different expression. Either it was edited afterwards, or its rule"
            " reads a Python variable that has changed since, such as that of a loop. Put the"
            " whole expression in the rule, and pass such values in as arguments."
        )

    def refuse_gaps(self) -> None:
        """Refuse a rule that raises KeyError at a new time. Pyomo would skip that time."""
        for component in self._model.component_objects(_WITH_RULES, active=True):
            rule = rule_of(component)
            if component.is_reference() or not self._is_timed(component):
                continue
            if rule is None or rule.contains_indices() or len(component) == 0:
                continue
            for index in component.index_set():
                if index not in component:
                    try:
                        rule(component.parent_block(), index)
                    except KeyError as error:
                        raise ModelError(
                            f"The rule of '{component.name}' failed at a new time point (KeyError:"
                            f" {error}). Interpolate its data, or return Skip where it has none."
                        ) from error

    def rebuild_stale(self) -> None:
        """Run the rules again at the listed times, since `t.prev()` and the like have changed."""
        for member in self._unedited:
            built = _rerun(member)
            if built is None or _same(built, member.expr):
                continue
            static = not self._is_timed(member.parent_component())
            if static and _size(built) > _size(member.expr):
                names = " or ".join(f"'{time.name}'" for time in self._times)
                raise ModelError(
                    f"'{member.name}' sums over the points of {names}, so its value"
                    " would depend on the mesh. Use an Integral, or sum over a list of fixed times."
                )
            member.set_value(built)


def _rerun(member: Any) -> Any:
    """What a member's rule gives now, or None if that cannot be known."""
    component = member.parent_component()
    rule = rule_of(component)
    if rule is None or isinstance(component, (pyo.ConstraintList, pyo.ObjectiveList)):
        return None
    if isinstance(rule, ConstantInitializer) and not component.is_indexed():
        return None
    try:
        built = rule(member.parent_block(), member.index())
        if type(built) is tuple:
            probe = pyo.Constraint(expr=built)
            probe.construct()
            return probe.expr
    except Exception:  # the user's rule may not work when it is called a second time
        return None
    is_number = isinstance(built, (int, float))
    return built if is_number or hasattr(type(built), "is_expression_type") else None


def _size(expression: Any) -> int:
    return sum(1 for _ in identify_variables(expression))


def _same(one: Any, other: Any) -> bool:
    """Whether two expressions are equal. Constraints may differ by a scaling factor."""
    if compare_expressions(one, other):
        return True
    if has_call(one) or has_call(other):
        return set(map(id, identify_variables(one))) == set(map(id, identify_variables(other)))
    reader = Reader()
    try:
        (form, numbers), (other_form, other_numbers) = (_parts(e, reader) for e in (one, other))
    except ModelError:
        return True  # if it matters, the translation will refuse it
    return form == other_form and np.allclose(numbers, other_numbers, rtol=1e-12, atol=0)


def _parts(expression: Any, reader: Reader) -> tuple[list[Any], list[float]]:
    """The form of an expression, and its coefficients; those of a relation are normalised."""
    relation = isinstance(expression, RelationalExpression)
    sides = expression.args if relation else (0, expression)
    form: list[Any] = []
    numbers: list[float] = []
    for left, right in pairwise(sides):
        row = reader.read(right - left, "")
        form += [sorted(row.linear), [term[1:] for term in row.terms]]
        numbers += [row.linear[column] for column in sorted(row.linear)]
        numbers += [*(term.factor for term in row.terms), row.constant]
    leading = next(filter(None, numbers), 1.0) if relation else 1.0
    size = leading if isinstance(expression, EqualityExpression) else abs(leading)
    return form, [number / size for number in numbers]
