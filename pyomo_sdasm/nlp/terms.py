"""Nonlinear terms: CasADi differentiates each shape once and maps it over all its copies."""

from __future__ import annotations

import functools
import operator
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.nlp.expressions import Row, Shape
from pyomo_sdasm.nlp.function import NO_INDICES, Pattern

_FOLDS: dict[str, Callable[[Any, Any], Any]] = {
    "sum": operator.add,
    "mul": operator.mul,
    "div": operator.truediv,
    "pow": operator.pow,
    "equal": operator.eq,
    "max": casadi.fmax,
    "min": casadi.fmin,
}


def _less(left: Any, right: Any, strict: bool) -> Any:
    return left < right if strict else left <= right


def _run(shape: Shape, variables: list[Any], numbers: list[Any]) -> Any:
    """Carry out a shape's postfix program on CasADi symbols."""
    stack: list[Any] = []
    kept: dict[int, Any] = {}
    unread = iter(numbers)

    def pop(count: int) -> list[Any]:
        return [stack.pop() for _ in range(count)][::-1]

    for instruction in shape:
        match instruction:
            case None:
                stack.append(next(unread))
            case int(slot):
                stack.append(variables[slot])
            case "keep", key:
                kept[key] = stack[-1]
            case "recall", key:
                stack.append(kept[key])
            case "neg", _:
                stack.append(-stack.pop())
            case "power", exponent:
                stack.append(stack.pop() ** exponent)
            case "call", name:
                stack.append(getattr(casadi, "fabs" if name == "abs" else name)(stack.pop()))
            case "if", _:
                stack.append(casadi.if_else(*pop(3)))
            case "less", strict:
                left, right = pop(2)
                stack.append(_less(left, right, strict))
            case "between", (first, second):
                low, middle, high = pop(3)
                stack.append(_less(low, middle, first) * _less(middle, high, second))
            case operation, count:
                stack.append(functools.reduce(_FOLDS[operation], pop(count)) if count else 0.0)
    return casadi.SX(stack.pop())


class _Template:
    """One shape: its value (order 0), gradient (1) and Hessian (2) as CasADi functions."""

    def __init__(self, shape: Shape, n_variables: int, n_numbers: int) -> None:
        inputs = casadi.SX.sym("v", n_variables + n_numbers)
        symbols = casadi.vertsplit(inputs)
        variables = inputs[:n_variables]
        value = _run(shape, symbols[:n_variables], symbols[n_variables:])
        # Reverse mode would multiply the NaN of a branch that is not taken by zero, and keep it.
        mode = {"allow_reverse": ("if", 3) not in shape}
        gradient = casadi.jacobian(value, variables, mode)
        hessian = casadi.triu(casadi.jacobian(gradient.T, variables, mode))
        self.gradient_slots = np.array(gradient.sparsity().get_col(), dtype=int)
        self.hessian_slots = np.array(hessian.sparsity().get_triplet(), dtype=int)
        results = casadi.densify(value), gradient, hessian
        self.sizes = [result.nnz() for result in results]
        self._functions = [casadi.Function("term", [inputs], [result]) for result in results]
        self._mapped: dict[tuple[int, int], casadi.Function] = {}

    def mapped(self, order: int, copies: int) -> casadi.Function:
        if (order, copies) not in self._mapped:
            self._mapped[order, copies] = self._functions[order].map(copies)
        return self._mapped[order, copies]


_template = functools.lru_cache(maxsize=512)(_Template)


@dataclass(frozen=True)
class _Group:
    """The n copies of one shape."""

    template: _Template
    rows: Indices  # (n,)
    factors: Array  # (n,)
    columns: Indices  # (n, variables)
    numbers: Array  # (n, numbers)


class _Sweep:
    """One order of all groups, evaluated between preallocated buffers with no copies."""

    def __init__(self, groups: Sequence[_Group], inputs: Sequence[Array], order: int) -> None:
        sizes = [group.template.sizes[order] for group in groups]
        self.rows = np.concatenate([NO_INDICES, *map(np.repeat, (g.rows for g in groups), sizes)])
        self._factors = np.concatenate([[], *map(np.repeat, (g.factors for g in groups), sizes)])
        self._results = np.zeros(len(self.rows))
        self._calls = []
        start = 0
        for group, arguments, size in zip(groups, inputs, sizes):
            stop = start + size * len(group.rows)
            if stop > start:
                buffer, call = group.template.mapped(order, len(group.rows)).buffer()
                buffer.set_arg(0, arguments.data)
                buffer.set_res(0, self._results[start:stop].data)
                self._calls.append((buffer, call))
            start = stop

    def __call__(self) -> Array:
        for _, call in self._calls:
            call()
        return self._factors * self._results


class Terms:
    """The piece that holds the nonlinear terms of all rows."""

    def __init__(self, groups: Sequence[_Group]) -> None:
        self._groups = groups
        # One buffer holds every copy's variables and numbers; NaN marks the variables' places.
        blocks = [np.hstack([np.full(g.columns.shape, np.nan), g.numbers]).ravel() for g in groups]
        self._buffer = np.concatenate([[], *blocks])
        self._places = np.flatnonzero(np.isnan(self._buffer))
        self._columns = np.concatenate([NO_INDICES, *(g.columns.ravel() for g in groups)])
        self._inputs = np.split(self._buffer, np.cumsum([len(b) for b in blocks], dtype=int))
        self._values = _Sweep(groups, self._inputs, 0)
        self._gradients = _Sweep(groups, self._inputs, 1)
        self.rows = self._values.rows
        slots = (g.columns[:, g.template.gradient_slots].ravel() for g in groups)
        self.jacobian_pattern = Pattern(self._gradients.rows, np.concatenate([NO_INDICES, *slots]))

    @classmethod
    def of(cls, rows: Sequence[Row]) -> Terms:
        copies = defaultdict(list)
        for index, row in enumerate(rows):
            for term in row.terms:
                copies[term.shape].append((index, term.factor, term.columns, term.numbers))
        groups = []
        for shape, members in copies.items():
            indices, factors, columns, numbers = map(np.array, zip(*members))
            template = _template(shape, columns.shape[1], numbers.shape[1])
            groups.append(_Group(template, indices, factors, columns, numbers))
        return cls(groups)

    @cached_property
    def _hessians(self) -> _Sweep:
        return _Sweep(self._groups, self._inputs, 2)

    @property
    def hessian_pattern(self) -> Pattern:
        pairs = ([g.columns[:, k].ravel() for k in g.template.hessian_slots] for g in self._groups)
        return Pattern.join([Pattern(*pair) for pair in pairs])

    def values(self, x: Array) -> Array:
        self._buffer[self._places] = x[self._columns]
        return self._values()

    def jacobian(self, x: Array) -> Array:
        self._buffer[self._places] = x[self._columns]
        return self._gradients()

    def hessian(self, x: Array, multipliers: Array) -> Array:
        self._buffer[self._places] = x[self._columns]
        weights = multipliers[self._hessians.rows]
        return np.where(weights != 0, self._hessians(), 0.0) * weights

    def restrict(self, renumber: Indices) -> Terms:
        groups = []
        for g in self._groups:
            rows = renumber[g.rows]
            if len(kept := np.flatnonzero(rows >= 0)):
                part = rows[kept], g.factors[kept], g.columns[kept], g.numbers[kept]
                groups.append(_Group(g.template, *part))
        return Terms(groups)
