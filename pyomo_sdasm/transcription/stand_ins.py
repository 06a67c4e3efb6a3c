"""Variables in place of the outputs that are named Expressions or calls of an ExternalFunction."""

import numbers
from collections import Counter
from collections.abc import Iterable, Mapping, MutableSequence, Sequence
from dataclasses import replace
from typing import Any

import pyomo.core as pyo
from pyomo.common.numeric_types import native_types
from pyomo.core.base.expression import ExpressionData
from pyomo.core.expr import ExternalFunctionExpression, identify_variables
from pyomo.core.expr.visitor import ExpressionReplacementVisitor

from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.modeling.function import ComponentFunction
from pyomo_sdasm.nlp.expressions import has_call
from pyomo_sdasm.nlp.translation import BLOCKS
from pyomo_sdasm.pyomo_private import arguments_of, called_by
from pyomo_sdasm.structure.places import Place
from pyomo_sdasm.structure.series import all_series, derived_units


def _new_variable(block: Any, time: Any, **options: Any) -> Any:
    """Along `time`, or else with the one key None."""
    holder = block.output[len(block.output)]
    holder.y = pyo.Var(**options) if time is None else pyo.Var(time, dense=False, **options)
    return holder.y


def _rewrite(member: Any, expression: Any) -> None:
    """IDAES has Expressions whose own `set_value` refuses."""
    (ExpressionData if isinstance(member, ExpressionData) else type(member)).set_value(
        member, expression
    )


def without_formulas(block: Any, places: Sequence[Place], times: Sequence[Any]) -> list[Place]:
    """Set each output that is an Expression to a new variable, which becomes the output."""
    names, found = dict[int, str](), []
    for place in places:
        outputs = dict(place.outputs)
        for port, members in place.outputs.items():
            if not members[0].is_named_expression_type():
                continue
            names = names or {
                id(member): series.name
                for series in all_series(block.model(), times, pyo.Expression)
                for member in series.members.values()
            }
            doc, units = members[-1].parent_component().doc, derived_units(members[-1])
            variable = _new_variable(block, place.time, doc=doc, units=units)
            outputs[port] = [variable[t] for t in place.keys]
            for member, stand_in in zip(members, outputs[port]):
                _rewrite(member, stand_in)
        first = next(iter(place.outputs.values()))[0]
        found.append(replace(place, outputs=outputs, name=names.get(id(first), "")))
    return found


class _Calls(ExpressionReplacementVisitor):
    """Replaces calls by variables, innermost first. Calls with the same arguments share a point.

    The points whose arguments have the same variables, each at its own time, make one place.
    """

    def __init__(self, block: Any, times: Sequence[Any], ports: Mapping[int, Any]) -> None:
        super().__init__(descend_into_named_expressions=False, remove_named_expressions=False)
        self._block, self._ports, self.owner = block, ports, ""
        self._times = {
            id(variable): (series.name, series.time, t)
            for series in all_series(block.model(), times, pyo.Var)
            for t, variable in series.members.items()
        }
        self._points: dict[Any, dict[str, Any]] = {}
        self._counts: Counter[Any] = Counter()
        self._variables: dict[Any, dict[str, Any]] = {}
        self.places: dict[Any, tuple[Any, str, dict[Any, Any]]] = {}

    def exitNode(self, node: Any, data: Any) -> Any:
        node = super().exitNode(node, data)
        if isinstance(node, ExternalFunctionExpression) and id(called_by(node)) in self._ports:
            function, outputs, port = self._ports[id(called_by(node))]
            arguments = self._checked(function, node)
            if (key := (function.name, *map(str, arguments))) not in self._points:
                self._points[key] = self._new_point(function, outputs, arguments)
            return self._points[key][port]
        return node

    def _checked(self, function: ComponentFunction, node: Any) -> Sequence[Any]:
        arguments = arguments_of(node)
        numeric = (
            isinstance(a, numbers.Real) or getattr(a, "is_numeric_type", bool)() for a in arguments
        )
        if len(arguments) != len(function.inputs) or not all(numeric):
            raise ModelError(
                f"'{self.owner}' calls '{node.getname()}' with ({', '.join(map(str, arguments))}),"
                f" but component function '{function.name}' has the inputs"
                f" {', '.join(function.inputs)}. Name one input for each argument. All must be"
                " numbers; otherwise make an Expression that holds the call the output."
            )
        return arguments

    def _new_point(
        self, function: ComponentFunction, outputs: Mapping[str, Any], arguments: Sequence[Any]
    ) -> dict[str, Any]:
        variables = (
            v for a in arguments if type(a) not in native_types for v in identify_variables(a)
        )
        known = [self._times[id(v)] for v in variables if id(v) in self._times]
        timed = [(time, t) for _, time, t in known if t is not None]
        time, t = max(timed, key=lambda pair: pair[1], default=(None, None))
        family = function.name, id(time), *(name for name, _, _ in known)
        self._counts[family, t] += 1
        if (key := (*family, self._counts[family, t])) not in self.places:
            self.places[key] = time, self.owner, {}
            self._variables[key] = {
                port: _new_variable(self._block, time, units=external.get_units())
                for port, external in outputs.items()
            }
        point = {port: variable[t] for port, variable in self._variables[key].items()}
        self._times |= {id(v): (v.parent_component().name, time, t) for v in point.values()}
        self.places[key][2][t] = dict(zip(function.inputs, arguments)), point
        return point


def without_calls(
    block: Any,
    times: Sequence[Any],
    functions: Sequence[tuple[ComponentFunction, Mapping[str, Any]]],
    others: Iterable[MutableSequence[Any]],
) -> dict[str, list[Place]]:
    """The places of functions whose outputs are ExternalFunctions.

    The calls are replaced in the model, and in the lists of `others`.
    """
    if not functions:
        return {}
    ports = {id(e): (f, outputs, port) for f, outputs in functions for port, e in outputs.items()}
    model, calls = block.model(), _Calls(block, times, ports)
    for series in all_series(model, times, (pyo.Constraint, pyo.Expression, pyo.Objective), True):
        for member in series.members.values():
            calls.owner, old = series.name, member.expr
            if old is not None and (new := calls.walk_expression(old)) is not old:
                _rewrite(member, new)
    in_use = set(map(id, model.component_data_objects(pyo.Expression, True, descend_into=BLOCKS)))
    for member in model.component_data_objects(pyo.Expression, descend_into=BLOCKS):
        if id(member) not in in_use and has_call(member.expr):
            _rewrite(member, None)  # or the tables would evaluate it
    calls.owner = "qoi"
    for expressions in others:
        expressions[:] = [*map(calls.walk_expression, expressions)]
    return {function.name: _places(function, calls) for function, _ in functions}


def _places(function: ComponentFunction, calls: _Calls) -> list[Place]:
    places, seen = [], Counter[str]()
    for time, owner, points in (p for key, p in calls.places.items() if key[0] == function.name):
        keys = list(points) if time is None else sorted(points)
        sides = (
            {port: [points[t][side][port] for t in keys] for port in points[keys[0]][side]}
            for side in (0, 1)
        )
        seen[owner] += 1
        name = owner if seen[owner] == 1 else f"{owner}, call {seen[owner]}"
        places.append(Place(time, keys, next(sides), next(sides), name))
    if not places:
        raise ModelError(
            f"The model never calls the ExternalFunction of component function '{function.name}'."
            " Take it from the model that you pass to the Problem."
        )
    return places
