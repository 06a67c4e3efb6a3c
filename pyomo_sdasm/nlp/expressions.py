"""Read a Pyomo expression as a constant, a linear part and a sum of nonlinear terms.

A discretised model repeats a few expressions at many time points. Each term is therefore split
into its *shape*, a postfix program that all its copies share, and the variables and numbers that
fill the shape's slots. CasADi then differentiates each shape once, however fine the mesh.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyomo.core.expr as pe
from pyomo.common.numeric_types import native_types, value
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import is_fixed

from pyomo_sdasm.errors import ModelError, missing_library

Shape = tuple[Any, ...]
Bounds = tuple[float, float]

NO_BOUND = 1e19

_LONG_SUM = 12
_ROUGH = ("if", "max", "min", "abs", "ceil", "floor")


class Term(NamedTuple):
    """factor * shape(variables in `columns`; `numbers`)."""

    factor: float
    shape: Shape
    columns: list[int]
    numbers: list[float]


@dataclass
class Row:
    """constant + sum of linear[j] x[j] + sum of terms."""

    constant: float = 0.0
    linear: dict[int, float] = field(default_factory=dict)
    terms: list[Term] = field(default_factory=list)

    @property
    def smooth(self) -> bool:
        """Whether it is free of kinks and jumps."""
        steps = {step for term in self.terms for step in term.shape if isinstance(step, tuple)}
        return not any(name in _ROUGH or detail in _ROUGH for name, detail in steps)


_OPERATIONS = (
    (pe.SumExpression, "sum"),
    (pe.ProductExpression, "mul"),
    (pe.DivisionExpression, "div"),
    (pe.NegationExpression, "neg"),
    (pe.PowExpression, "pow"),
    (pe.UnaryFunctionExpression, "call"),
    (pe.Expr_ifExpression, "if"),
    (pe.InequalityExpression, "less"),
    (pe.RangedExpression, "between"),
    (pe.EqualityExpression, "equal"),
    (MaxExpression, "max"),
    (MinExpression, "min"),
    (pe.AndExpression, "min"),  # of conditions, which are 0 or 1
    (pe.OrExpression, "max"),
)
_KINDS: dict[type, str] = dict.fromkeys(native_types, "number")


def _classify(node: Any) -> str:
    """'number', 'variable', 'named', one of the operations, or 'unknown'. Kept for each type."""
    cls = type(node)
    if not hasattr(node, "is_potentially_variable"):
        kind = "number"
    elif node.is_named_expression_type():
        kind = "named"
    elif node.is_variable_type():
        kind = "variable"
    elif node.is_expression_type() and not isinstance(node, pe.numeric_expr.NPV_Mixin):
        kind = _operation(cls)
    else:
        kind = "number"
    _KINDS[cls] = kind
    return kind


def _number(node: Any) -> float:
    number = node if type(node) in native_types else value(node, exception=False)
    if number is None or isinstance(number, complex) or not math.isfinite(number):
        raise ValueError(f"{node} has no finite value; give it one")
    return float(number)


def _operation(cls: type) -> str:
    return next((name for base, name in _OPERATIONS if issubclass(cls, base)), "unknown")


def _distributed(node: Any, kind: str) -> list[Any]:
    """The terms of a setting times a long sum, whose shape would otherwise grow with the mesh."""
    for k in (0, 1) if kind == "mul" else (0,):
        total, other = node.args[k], node.args[1 - k]
        while type(total) not in native_types and total.is_named_expression_type():
            total = _contents(total)
        if isinstance(total, pe.SumExpression) and total.nargs() > _LONG_SUM and is_fixed(other):
            return [term * other if kind == "mul" else term / other for term in total.args]
    return []


class _Postfix(NamedTuple):
    """A term while it is being read."""

    shape: list[Any]  # a variable's slot, None for the next number, or (operation, detail)
    slots: dict[int, int]  # of each column
    numbers: list[float]
    kept: dict[int, int]  # a key for each named expression, so that it is computed once


class Reader:
    """Numbers the free variables that it meets, and remembers each constraint that it has read.

    `settings` are mutable Params and fixed variables that are not to be folded into constants.
    They are read as variables, in the columns -1, -2, and so on.
    """

    def __init__(self, settings: Sequence[Any] = ()) -> None:
        self.settings = list(settings)
        self.variables: list[Any] = []
        self._set = {id(setting): -1 - k for k, setting in enumerate(settings)}
        self._columns: dict[int, int] = dict(self._set)
        self._shapes: dict[Shape, Shape] = {}  # so that equal shapes share their memory
        self._constraints: dict[int, tuple[Any, tuple[Row, Bounds]]] = {}

    def column(self, variable: Any) -> int:
        """The position of a free variable in x."""
        column = self._columns.get(id(variable))
        if column is None:
            if not variable.is_continuous():
                raise ModelError(
                    f"Variable '{variable.name}' is integer or binary, and IPOPT solves continuous"
                    " problems only. Fix it, or give it a continuous domain."
                )
            column = self._columns[id(variable)] = len(self.variables)
            self.variables.append(variable)
        return column

    def is_set(self, node: Any) -> bool:
        """Whether an expression has one of the settings in it."""
        if not self._set or type(node) in native_types:
            return False
        parts = node.args if node.is_expression_type() else ()
        return id(node) in self._set or any(map(self.is_set, parts))

    def _kind(self, node: Any) -> str:
        kind = _KINDS.get(type(node)) or _classify(node)
        if kind == "variable":
            return "number" if node.fixed and id(node) not in self._set else kind
        if kind == "number" and self.is_set(node):
            return "variable" if id(node) in self._set else _operation(type(node))
        return kind

    def _is_known(self, node: Any) -> bool:
        return is_fixed(node) and not self.is_set(node)

    def constraint(self, constraint: Any) -> tuple[Row, Bounds]:
        """The body of a constraint, and its bounds."""
        if id(constraint) not in self._constraints:
            try:
                lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
            except (ValueError, ArithmeticError, OSError) as error:
                raise _untranslatable(constraint, error) from error
            read = self.read(body, constraint), as_bounds(lower, upper)
            self._constraints[id(constraint)] = constraint, read
        return self._constraints[id(constraint)][1]

    def read(self, expression: Any, owner: Any) -> Row:
        """Read any expression. `owner` is the component or the name that error messages use."""
        row = Row()
        try:
            self._split(expression, 1.0, row)
        except ModelError:
            raise
        except (ValueError, ArithmeticError, RecursionError, OSError) as error:
            raise _untranslatable(owner, error) from error
        return row

    def _split(self, node: Any, factor: float, row: Row) -> None:
        """Add factor * node to `row`."""
        kind = self._kind(node)
        if kind == "number":
            row.constant += factor * _number(node)
        elif kind == "variable":
            column = self.column(node)
            row.linear[column] = row.linear.get(column, 0.0) + factor
        elif kind == "named":
            self._split(_contents(node), factor, row)
        elif kind == "if" and self._is_known(node.args[0]):
            self._split(_branch(node), factor, row)
        elif kind == "sum":
            for argument in node.args:
                self._split(argument, factor, row)
        elif kind == "neg":
            self._split(node.args[0], -factor, row)
        elif kind == "mul" and self._kind(node.args[0]) == "number":
            self._split(node.args[1], factor * _number(node.args[0]), row)
        elif kind == "mul" and self._kind(node.args[1]) == "number":
            self._split(node.args[0], factor * _number(node.args[1]), row)
        elif kind == "div" and self._kind(node.args[1]) == "number":
            self._split(node.args[0], factor / _number(node.args[1]), row)
        elif self._set and kind in ("mul", "div") and (parts := _distributed(node, kind)):
            for part in parts:
                self._split(part, factor, row)
        elif factor:
            self._append(node, term := _Postfix([], {}, [], {}))
            if term.slots:
                shape = self._shapes.setdefault(shape := tuple(term.shape), shape)
                row.terms.append(Term(factor, shape, list(term.slots), term.numbers))
            else:
                row.constant += factor * _number(_without_untaken_branches(node))

    def _append(self, node: Any, term: _Postfix) -> None:
        """Add the instructions that compute `node` to `term`."""
        kind, shape = self._kind(node), term.shape
        if kind == "number":
            term.numbers.append(_number(node))
            shape.append(None)
        elif kind == "variable":
            shape.append(term.slots.setdefault(self.column(node), len(term.slots)))
        elif kind == "named":
            if id(node) in term.kept:
                shape.append(("recall", term.kept[id(node)]))
            else:
                self._append(_contents(node), term)
                shape.append(("keep", term.kept.setdefault(id(node), len(term.kept))))
        elif kind == "if" and self._is_known(node.args[0]):
            self._append(_branch(node), term)
        elif kind == "pow" and self._is_known(node.args[1]):
            # In the shape, so that x**2 is a product and has derivatives at x <= 0.
            self._append(node.args[0], term)
            shape.append(("power", _number(_without_untaken_branches(node.args[1]))))
        elif kind != "unknown":
            arguments = node.args
            for argument in arguments:
                self._append(argument, term)
            shape.append(_instruction(kind, node, len(arguments)))
        elif self._is_known(node):
            self._append(_number(node), term)
        else:
            raise ValueError(
                f"it uses {node.getname()} ({type(node).__name__}), which this solver cannot"
                " differentiate. Write it with Pyomo's own functions, as a grey box, or as a"
                " ComponentFunction"
            )


def has_call(node: Any) -> bool:
    """Whether an expression calls an ExternalFunction, which reading it may evaluate."""
    if type(node) in native_types or not node.is_expression_type():
        return False
    return isinstance(node, pe.ExternalFunctionExpression) or any(map(has_call, node.args))


def as_bounds(lower: float | None, upper: float | None) -> Bounds:
    """As in IPOPT, a bound such as 1e20 stands for none."""
    return (
        -math.inf if lower is None or lower <= -NO_BOUND else float(lower),
        math.inf if upper is None or upper >= NO_BOUND else float(upper),
    )


def _untranslatable(owner: Any, error: Exception) -> ModelError:
    cause = " ".join(str(error).split()).rstrip(".")
    if isinstance(error, OSError):
        cause = missing_library("it", error)
    if isinstance(error, RecursionError):
        cause = "it is nested too deeply; define some of its parts as separate variables"
    return ModelError(f"Cannot translate '{getattr(owner, 'name', owner)}': {cause}.")


def _branch(choice: Any) -> Any:
    """The side that an Expr_if with a fixed condition takes. The other need not have a value."""
    condition, then, otherwise = choice.args
    return then if _number(_without_untaken_branches(condition)) else otherwise


def _without_untaken_branches(node: Any) -> Any:
    """An expression of fixed values without its untaken branches, which Pyomo would evaluate."""
    if type(node) in native_types or not node.is_expression_type():
        return node
    if node.is_named_expression_type():
        return _without_untaken_branches(_contents(node))
    if isinstance(node, pe.Expr_ifExpression):
        return _without_untaken_branches(_branch(node))
    return node.create_node_with_local_data(tuple(map(_without_untaken_branches, node.args)))


def _contents(named: Any) -> Any:
    if named.expr is None:
        raise ValueError(f"Expression '{named.name}' is empty; give it a rule")
    return named.expr


def _instruction(operation: str, node: Any, count: int) -> tuple[str, Any]:
    if operation == "call":
        return operation, node.getname()
    if operation in ("less", "between"):
        return operation, node.strict
    return operation, count
