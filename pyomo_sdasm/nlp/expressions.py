"""Read a Pyomo expression as a constant, a linear part and a sum of nonlinear terms.

A discretised model repeats a few expressions at many time points. Each term is therefore split
into its *shape*, a postfix program that all its copies share, and the variables and numbers that
fill the shape's slots. CasADi then differentiates each shape once, however fine the mesh.
"""

import enum
import functools
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pyomo.core.expr as pe
from pyomo.common.numeric_types import native_types, value
from pyomo.core.expr.numeric_expr import MaxExpression, MinExpression
from pyomo.core.expr.numvalue import is_fixed

from pyomo_sdasm.errors import ModelError

Shape = tuple[Any, ...]
Bounds = tuple[float, float]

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


class _Node(enum.Enum):
    NUMBER = enum.auto()
    VARIABLE = enum.auto()
    NAMED = enum.auto()
    OPERATION = enum.auto()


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
_NODES: dict[type, tuple[_Node, str]] = dict.fromkeys(native_types, (_Node.NUMBER, ""))


def _classify(node: Any) -> tuple[_Node, str]:
    cls = type(node)
    if not hasattr(node, "is_potentially_variable"):
        kind = _Node.NUMBER, ""
    elif node.is_named_expression_type():
        kind = _Node.NAMED, ""
    elif node.is_variable_type():
        kind = _Node.VARIABLE, ""
    elif node.is_expression_type() and not isinstance(node, pe.numeric_expr.NPV_Mixin):
        kind = _Node.OPERATION, next((n for c, n in _OPERATIONS if issubclass(cls, c)), "")
    else:
        kind = _Node.NUMBER, ""
    _NODES[cls] = kind
    return kind


def _number(node: Any) -> float:
    number = node if type(node) in native_types else value(node, exception=False)
    if number is None or isinstance(number, complex) or not math.isfinite(number):
        raise ValueError(f"{node} has no finite value; give it one")
    return float(number)


def _is_number(node: Any) -> bool:
    kind, _ = _NODES.get(type(node)) or _classify(node)
    return kind is _Node.NUMBER or (kind is _Node.VARIABLE and node.fixed)


class Reader:
    """Numbers the free variables that it meets, and remembers each constraint that it has read."""

    def __init__(self) -> None:
        self.variables: list[Any] = []
        self._columns: dict[int, int] = {}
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

    def constraint(self, constraint: Any) -> tuple[Row, Bounds]:
        """The body of a constraint, and its bounds."""
        if id(constraint) not in self._constraints:
            try:
                lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
            except (ValueError, ArithmeticError) as error:
                raise _untranslatable(constraint, error) from error
            read = self.read(body, constraint), as_bounds(lower, upper)
            self._constraints[id(constraint)] = constraint, read
        return self._constraints[id(constraint)][1]

    def read(self, expression: Any, owner: Any) -> Row:
        """Any expression; `owner` is the component or the text by which errors call it."""
        row = Row()
        try:
            self._split(expression, 1.0, row)
        except ModelError:
            raise
        except (ValueError, ArithmeticError, RecursionError) as error:
            raise _untranslatable(owner, error) from error
        return row

    def _split(self, node: Any, factor: float, row: Row) -> None:
        kind, operation = _NODES.get(type(node)) or _classify(node)
        if kind is _Node.NUMBER or (kind is _Node.VARIABLE and node.fixed):
            row.constant += factor * _number(node)
        elif kind is _Node.VARIABLE:
            column = self.column(node)
            row.linear[column] = row.linear.get(column, 0.0) + factor
        elif kind is _Node.NAMED:
            self._split(_contents(node), factor, row)
        elif operation == "if" and is_fixed(node.args[0]):
            self._split(_branch(node), factor, row)
        elif operation == "sum":
            for argument in node.args:
                self._split(argument, factor, row)
        elif operation == "neg":
            self._split(node.args[0], -factor, row)
        elif operation == "mul" and _is_number(node.args[0]):
            self._split(node.args[1], factor * _number(node.args[0]), row)
        elif operation == "mul" and _is_number(node.args[1]):
            self._split(node.args[0], factor * _number(node.args[1]), row)
        elif operation == "div" and _is_number(node.args[1]):
            self._split(node.args[0], factor / _number(node.args[1]), row)
        elif factor:
            term = self._term(node, factor)
            if term.columns:
                row.terms.append(term)
            else:
                row.constant += factor * _number(_decided(node))

    def _term(self, root: Any, factor: float) -> Term:
        """A shape holds a variable's slot, None for the next number, or (operation, detail)."""
        shape: list[Any] = []
        slots: dict[int, int] = {}
        numbers: list[float] = []
        kept: dict[int, int] = {}

        def visit(node: Any) -> None:
            kind, operation = _NODES.get(type(node)) or _classify(node)
            if kind is _Node.NUMBER or (kind is _Node.VARIABLE and node.fixed):
                numbers.append(_number(node))
                shape.append(None)
            elif kind is _Node.VARIABLE:
                shape.append(slots.setdefault(self.column(node), len(slots)))
            elif kind is _Node.NAMED:
                if id(node) in kept:
                    shape.append(("recall", kept[id(node)]))
                else:
                    visit(_contents(node))
                    shape.append(("keep", kept.setdefault(id(node), len(kept))))
            elif operation == "if" and is_fixed(node.args[0]):
                visit(_branch(node))
            elif operation == "pow" and is_fixed(node.args[1]):
                # In the shape, so that x**2 is a product and has derivatives at x <= 0.
                visit(node.args[0])
                shape.append(("power", _number(_decided(node.args[1]))))
            elif operation:
                arguments = node.args
                for argument in arguments:
                    visit(argument)
                shape.append(_instruction(operation, node, len(arguments)))
            elif node.is_fixed():
                visit(_number(node))
            else:
                raise ValueError(
                    f"it uses {node.getname()} ({type(node).__name__}), which has no derivatives"
                    " here. Write it with Pyomo's own functions, as a grey box, or as a"
                    " ComponentFunction"
                )

        visit(root)
        return Term(factor, tuple(shape), list(slots), numbers)


def as_bounds(lower: float | None, upper: float | None) -> Bounds:
    """As in IPOPT, a bound such as 1e20 stands for none."""
    return (
        -math.inf if lower is None or lower <= -1e19 else float(lower),
        math.inf if upper is None or upper >= 1e19 else float(upper),
    )


def _untranslatable(owner: Any, error: Exception) -> ModelError:
    cause = " ".join(str(error).split()).rstrip(".")
    if isinstance(error, RecursionError):
        cause = "it is nested too deeply; give some of its parts variables of their own"
    return ModelError(f"Cannot translate '{getattr(owner, 'name', owner)}': {cause}.")


def _branch(choice: Any) -> Any:
    """The side that an Expr_if with a fixed condition takes. The other need not have a value."""
    condition, then, otherwise = choice.args
    return then if _number(_decided(condition)) else otherwise


def _decided(node: Any) -> Any:
    """An expression of fixed values without its untaken branches, which Pyomo would evaluate."""
    if type(node) in native_types or not node.is_expression_type():
        return node
    if node.is_named_expression_type():
        return _decided(_contents(node))
    if isinstance(node, pe.Expr_ifExpression):
        return _decided(_branch(node))
    return node.create_node_with_local_data(tuple(map(_decided, node.args)))


def _contents(named: Any) -> Any:
    if named.expr is None:
        raise ValueError(f"Expression '{named.name}' is empty; give it a rule")
    return named.expr


def _instruction(operation: str, node: Any, count: int) -> tuple[str, Any]:
    if operation == "call":
        return operation, node.getname()
    if operation in ("less", "between"):
        return operation, node.strict
    return _shared(operation, count)


@functools.cache
def _shared(operation: str, count: int) -> tuple[str, int]:
    """One tuple for all equal instructions, so that shapes are small and compare by identity."""
    return operation, count
