"""Radau collocation by `dae.collocation`, with its silent surprises handled or refused."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.initializer import DefaultInitializer
from pyomo.core.expr import identify_variables
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from pyomo.dae.plugins.colloc import Collocation_Discretization_Transformation

from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.modeling.mesh import Mesh, add_elements
from pyomo_sdasm.modeling.series import Series, all_series, time_place


def time_of(model: Any) -> Any:
    """The model's one ContinuousSet."""
    sets = list(model.component_objects(ContinuousSet))
    if len(sets) != 1:
        found = f"{len(sets)} ContinuousSets ({', '.join(s.name for s in sets)})"
        raise ModelError(
            f"The model has {found if sets else 'no ContinuousSet'}, and needs exactly one, for time."
            + (
                " Write any other dimension as an ordinary Set with finite differences."
                * bool(sets)
            )
        )
    if sets[0].get_discretization_info():
        raise ModelError(
            f"'{sets[0].name}' is already discretised. Leave out the transformation, and pass nfe"
            " and ncp to the Problem."
        )
    return sets[0]


def discretise(model: Any, nfe: int, ncp: int) -> tuple[Mesh, list[str]]:
    """Discretise `model` in place. Also returns what was assumed on the user's behalf."""
    time = time_of(model)
    _refuse_unexpandable(model, time)
    with _rule_errors_explained():
        coarse = _Coarse(model, time)
        integrals = _set_integrals_aside(model)
        add_elements(time, nfe, ncp)
        Collocation_Discretization_Transformation().apply_to(
            model, wrt=time, nfe=len(time) - 1, ncp=ncp, scheme="LAGRANGE-RADAU"
        )
        mesh = Mesh.of(time)
        for integral in integrals:
            _integrate(integral, mesh)
        return mesh, coarse.carry_over()


@contextlib.contextmanager
def _rule_errors_explained() -> Iterator[None]:
    try:
        with LoggingIntercept(module="pyomo", level=logging.CRITICAL):
            yield
    except ModelError:
        raise
    except Exception as error:
        raise ModelError(
            f"A rule failed at a new time point ({type(error).__name__}: {error}). Every rule, bound"
            " and initial value indexed by time must work at any time, not only at those listed."
        ) from error


def _refuse_unexpandable(model: Any, time: Any) -> None:
    for derivative in model.component_objects(DerivativeVar):
        if len(derivative.get_continuousset_list()) > 1:
            raise ModelError(
                f"'{derivative.name}' is a second derivative, which Radau collocation gets wrong."
                " Add a state for the first derivative, and differentiate that."
            )
    for box in model.component_objects(ExternalGreyBoxBlock):
        if time_place(box, time) is not None:
            raise ModelError(
                f"Grey box '{box.name}' is indexed by time, which Pyomo cannot expand. Build a scalar"
                " one in the rule of a time-indexed Block instead."
            )
    for param in model.component_objects(pyo.Param):
        if time_place(param, time) is not None:
            _extend_param(param, time)
    for variable in model.component_objects((pyo.Var, DerivativeVar)):
        if getattr(variable, "_rule_init", None) and variable._rule_init.contains_indices():
            variable._rule_init = DefaultInitializer(variable._rule_init, None, KeyError)


def _extend_param(param: Any, time: Any) -> None:
    """Pyomo gives new time points a Param's default, and (before 6.11) not even its rule."""
    rule, block = param._rule, param.parent_block()
    if rule is not None and not rule.contains_indices():
        param.set_default(lambda block, *index: rule(block, index if len(index) > 1 else index[0]))
    default = param.default()
    for index, member in list(param.items()):
        usual = (
            default(block, *(index if type(index) is tuple else [index]))
            if callable(default)
            else default
        )
        if usual is pyo.Param.NoValue or pyo.value(usual) != pyo.value(member):
            break
    else:
        if len(param):
            return
    raise ModelError(
        f"Param '{param.name}' has values of its own at the listed times only, and none for the"
        " points between. Give it a rule that works at any time, such as"
        " initialize=lambda m, t: numpy.interp(t, times, values)."
    )


def _set_integrals_aside(model: Any) -> list[Any]:
    """As plain Expressions Pyomo leaves them alone, and does not rebuild the objective either."""
    integrals = list(model.component_objects(Integral))
    for integral in integrals:
        integral.parent_block().reclassify_component_type(integral, pyo.Expression)
    return integrals


def _integrate(integral: Any, mesh: Mesh) -> None:
    """Use the Radau weights. Pyomo's trapezoid rule is of low order, and optimisers exploit it."""
    integrand = integral._rule._fcn.__globals__["rule"]  # the user's rule inside Pyomo's wrapper
    block, place = integral.parent_block(), integral.loc
    for index, member in integral.items():
        rest = index if type(index) is tuple else () if index is None else (index,)
        member.set_value(
            sum(
                weight * integrand(block, *rest[:place], t, *rest[place:])
                for t, weight in zip(mesh.keys[1:], mesh.weights[1:].tolist())
            )
        )


def _variables(expression: Any) -> set[int]:
    return {id(variable) for variable in identify_variables(expression)}


class _Coarse:
    """What the user did to the listed time points, to be done to the new ones too."""

    def __init__(self, model: Any, time: Any) -> None:
        self._model, self._time, self._keys = model, time, tuple(time)
        derivatives = model.component_objects(DerivativeVar)
        self._states = {id(x) for dx in derivatives for x in dx.get_state_var().values()}
        self._inactive = {
            series.name
            for series in all_series(model, time, (pyo.Constraint, pyo.Block))
            if len(series.members) > 1 and not any(m.active for m in series.members.values())
        }
        self._ruled = [
            (member, _variables(built))
            for series in all_series(model, time, (pyo.Constraint, pyo.Objective, pyo.Expression))
            for member in series.members.values()
            if (built := _rerun(member)) is not None
            and _variables(built) == _variables(member.expr)
        ]

    def carry_over(self) -> list[str]:
        for series in all_series(self._model, self._time, (pyo.Constraint, pyo.Block)):
            if series.name in self._inactive:
                for member in series.members.values():
                    member.deactivate()
        self._rebuild_stale()
        notes = []
        for series in all_series(self._model, self._time, pyo.Var):
            if len(series.members) > len(self._keys) and all(
                t in series.members for t in self._keys
            ):
                notes += self._spread(series)
        return notes

    def _rebuild_stale(self) -> None:
        """A rule that uses `t.prev()` or sums over time has seen only the listed points so far."""
        for member, before in self._ruled:
            built = _rerun(member)
            if built is None or _variables(built) == before:
                continue
            if time_place(member.parent_component(), self._time) is None and len(
                _variables(built)
            ) > len(before):
                raise ModelError(
                    f"'{member.name}' sums over the points of '{self._time.name}', so its value would"
                    " depend on the mesh. Use an Integral, or sum over a list of fixed times."
                )
            member.set_value(built)

    def _spread(self, series: Series) -> list[str]:
        """Bounds, fixing and initial values that were set on all the listed points."""
        old = [series.members[t] for t in self._keys]
        new = {t: v for t, v in series.members.items() if t not in self._keys}
        for side in ("lb", "ub"):
            given = {getattr(v, side) for v in old}
            if len(given) == 1 and len({getattr(v, side) for v in new.values()}) == 1:
                for variable in new.values():
                    setattr(variable, side, getattr(old[0], side))
        known = [(t, v.value) for t, v in zip(self._keys, old) if v.value is not None]
        rule = old[0].parent_component()._rule_init
        if known and (rule is None or rule.constant() or isinstance(rule, DefaultInitializer)):
            untouched = [v for v in old if v.value == next(iter(new.values())).value]
            if len(untouched) < len(known) and not (untouched and any(v.fixed for v in old)):
                for variable, number in zip(
                    new.values(), np.interp(list(new), *zip(*known)).tolist()
                ):
                    variable.set_value(number, skip_validation=True)
        if (
            not all(v.fixed for v in old)
            or id(old[0]) in self._states
            or any(v.fixed for v in new.values())
        ):
            return []
        if len({v.value for v in old}) > 1:
            return [f"'{series.name}' is fixed at the listed times only, and is free between them."]
        for variable in new.values():
            variable.fix(old[0].value)
        return [
            f"'{series.name}' is fixed at every listed time, so it is taken as fixed throughout."
        ]


def _rerun(member: Any) -> Any:
    """What a component's rule gives now, if it has one that gives an expression."""
    component = member.parent_component()
    rule = component._rule
    if (
        rule is None
        or rule.constant()
        or isinstance(component, (pyo.ConstraintList, pyo.ObjectiveList))
    ):
        return None
    try:
        built = rule(member.parent_block(), member.index())
    except (KeyError, AttributeError, RuntimeError):
        return None
    return built if hasattr(built, "is_expression_type") and not isinstance(built, type) else None
