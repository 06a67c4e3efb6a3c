"""A Pyomo model with grey boxes as one vector function with bounds on its rows."""

import copy
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.component import ActiveComponent
from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.var import VarData

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.nlp.expressions import Bounds, Reader, Row, as_bounds
from pyomo_sdasm.nlp.function import Linear, Piece, VectorFunction, WithSettings
from pyomo_sdasm.nlp.greybox import GreyBox
from pyomo_sdasm.nlp.terms import Terms

BLOCKS = (pyo.Block, ExternalGreyBoxBlock)
_UNDERSTOOD = (*BLOCKS, pyo.Constraint, pyo.Objective, pyo.Suffix)


@dataclass(frozen=True)
class Translation:
    """lower <= F(x) <= upper.

    The rows of F are the constraints, the grey boxes' rows, the objective, the further
    expressions asked for, and last the variables themselves. So a variable's bound is a row's
    bound like any other, with a name and a multiplier.
    """

    function: VectorFunction
    lower: Array
    upper: Array
    owners: list[Any]  # of each row: a Pyomo component, or a name
    variables: list[Any]
    objective: int  # its row
    sense: int  # +1 to minimise, -1 to maximise
    goals: Sequence[Any] = ()  # the expressions of the objective's row and those after it
    settings: Sequence[tuple[Any, float]] = ()  # as in `Reader`, each with its value
    set_bounds: Sequence[tuple[int, int, Any]] = ()  # (side, row, expression) with a setting in it

    def at(self, values: Array) -> "Translation":
        """The same with other values of the settings."""
        settings = [(setting, value) for (setting, _), value in zip(self.settings, values.tolist())]
        bounds = np.array([self.lower, self.upper])
        other = copy.copy(self)
        vars(other).update(function=self.function.at(values), settings=settings)
        other.apply()
        for side, row, expression in self.set_bounds:
            try:
                bounds[side, row] = pyo.value(expression, exception=False)
            except (ArithmeticError, TypeError, ValueError):
                bounds[side, row] = np.nan
            if np.isnan(bounds[side, row]):
                raise ModelError(f"The bound {expression} of '{self.name(row)}' is undefined.")
        vars(other).update(lower=bounds[0], upper=bounds[1])
        return other

    def apply(self) -> None:
        """Give the Pyomo model this translation's settings. Those made by `at` share one model."""
        for setting, value in self.settings:
            if setting.is_variable_type():
                setting.set_value(value, skip_validation=True)
            elif setting.value != value:
                try:
                    setting.set_value(value)
                except ValueError:  # from its `within` or `validate`
                    raise ModelError(
                        f"The Param '{setting.name}' does not allow {value:g}."
                    ) from None

    @cached_property
    def first_variable_row(self) -> int:
        return self.function.n_rows - self.function.n_variables

    @cached_property
    def _rows(self) -> dict[int, int]:
        return {id(owner): row for row, owner in reversed(list(enumerate(self.owners)))}

    def row(self, owner: Any) -> int:
        """The (first) row of a constraint, grey box or variable; -1 if it has none."""
        return self._rows.get(id(owner), -1)

    def column(self, variable: Any) -> int:
        """The position of a variable in x; -1 if it is fixed or unused."""
        return max(self.row(variable) - self.first_variable_row, -1)

    def name(self, row: int) -> str:
        return str(getattr(self.owners[row], "name", self.owners[row]))

    def start(self) -> Array:
        """The variables' present values."""
        return np.array([start_value(variable) for variable in self.variables], dtype=float)

    def load(self, x: Array) -> None:
        """Give the variables these values."""
        self.apply()
        for variable, number in zip(self.variables, x.tolist()):
            variable.set_value(number, skip_validation=True)


def start_value(variable: Any) -> float:
    """A variable's value; without one, the middle of its bounds, or else the point nearest 0."""
    if variable.value is not None:
        return float(variable.value)
    lower, upper = _bounds(variable)
    return (lower + upper) / 2 if np.isfinite(upper - lower) else min(max(0.0, lower), upper)


def active(model: Any, kind: Any) -> Iterator[Any]:
    """The active members of a model's components of one kind, those inside grey boxes too."""
    return model.component_data_objects(kind, active=True, descend_into=BLOCKS)


def translate(
    model: Any, expressions: Mapping[str, Any] | None = None, reader: Reader | None = None
) -> Translation:
    """Translate the active part of `model`. The `expressions` get the rows after the objective."""
    _refuse_other_components(model)
    reader = reader or Reader()
    owners = list(active(model, pyo.Constraint))
    read = [reader.constraint(constraint) for constraint in owners]
    rows, bounds = [row for row, _ in read], [pair for _, pair in read]

    boxes = []
    for block in active(model, ExternalGreyBoxBlock):
        if (external := external_model(block)) is None:
            raise ModelError(f"Grey box '{block.name}' is empty. Call its set_external_model.")
        residuals = [Row() for _ in range(external.n_equality_constraints())]
        residuals += [reader.read(-output, block) for output in block.outputs.values()]
        boxes.append((block, len(rows) + np.arange(len(residuals))))
        rows += residuals
        owners += [block] * len(residuals)
        bounds += [(0.0, 0.0)] * len(residuals)

    objective = the_objective(model)
    for block, _ in boxes:
        if objective is not None and block.get_external_model().has_objective():
            raise ModelError(
                f"Both '{objective.name}' and grey box '{block.name}' are objectives. Keep one."
            )
    objective_row = len(rows)
    sense = 1 if objective is None else int(objective.sense)
    goals = {"objective": 0.0 if objective is None else objective.expr, **(expressions or {})}
    rows += [reader.read(expression, name) for name, expression in goals.items()]
    owners += goals
    bounds += [(-np.inf, np.inf)] * len(goals)

    pieces: list[Piece] = [_grey_box(b, places, objective_row, reader) for b, places in boxes]
    variables = list(reader.variables)
    pieces += _pieces(rows, reader)
    constants = np.append([row.constant for row in rows], np.zeros(len(variables)))
    lower, upper = np.array(bounds + [_bounds(variable) for variable in variables]).T
    function = VectorFunction(constants, pieces, len(variables))
    owners += variables
    settings = [(setting, float(setting.value)) for setting in reader.settings]
    set_bounds = [
        (side, row, bound)
        for row, owner in enumerate(owners if settings else ())
        for side, bound in enumerate(written_bounds(owner))
        if reader.is_set(bound)
    ]
    parts = variables, objective_row, sense, list(goals.values()), settings, set_bounds
    return Translation(function, lower, upper, owners, *parts)


def written_bounds(owner: Any) -> tuple[Any, Any]:
    """The lower and the upper bound of a row, as expressions or None."""
    if isinstance(owner, VarData):
        return owner.lower, owner.upper
    if isinstance(owner, ConstraintData):
        return owner.to_bounded_expression()[::2]
    return None, None


def _pieces(rows: list[Row], reader: Reader) -> list[Piece]:
    """Of `rows`, and of one more row for each variable."""
    n = len(reader.variables)
    pieces: list[Piece] = [_linear_part(rows, n), Terms.of(rows)]
    if not reader.settings:
        return pieces
    values = np.array([setting.value for setting in reader.settings], dtype=float)
    whole = VectorFunction(np.zeros(len(rows) + n), pieces, n + len(values))
    return [WithSettings(whole, np.arange(whole.n_rows), values)]


def function_of(
    expressions: Iterable[Any], variables: Sequence[Any], settings: Sequence[Any] = ()
) -> VectorFunction:
    """A row for each expression, then one for each variable.

    A row is NaN if its expression cannot be read, or has a free variable that is not listed.
    """
    reader, rows = Reader(settings), list[Row]()
    for variable in variables:
        reader.column(variable)
    for expression in expressions:
        try:
            row = reader.read(expression, "")
        except (ModelError, AttributeError, TypeError):
            row = Row(np.nan)
        columns = chain(row.linear, *(term.columns for term in row.terms))
        rows.append(row if max(columns, default=0) < len(variables) else Row(np.nan))
    del reader.variables[len(variables) :]
    constants = np.append([row.constant for row in rows], np.zeros(len(variables)))
    return VectorFunction(constants, _pieces(rows, reader), len(variables))


def the_objective(model: Any) -> Any:
    """The model's one active objective, or None."""
    objectives = list(active(model, pyo.Objective))
    if len(objectives) > 1:
        names = ", ".join(objective.name for objective in objectives)
        raise ModelError(f"The model has several active objectives ({names}). Keep one active.")
    return objectives[0] if objectives else None


def _bounds(variable: Any) -> Bounds:
    try:
        return as_bounds(*variable.bounds)
    except ValueError as error:
        raise ModelError(f"A bound of '{variable.name}' has no value. Give it one.") from error


def _linear_part(rows: list[Row], n_variables: int) -> Linear:
    i = np.repeat(np.arange(len(rows)), [len(row.linear) for row in rows])
    j = np.fromiter(chain.from_iterable(row.linear for row in rows), int)
    a = np.fromiter(chain.from_iterable(row.linear.values() for row in rows), float)
    own, used = np.arange(n_variables), a != 0
    coefficients = np.append(a[used], np.ones(n_variables))
    return Linear(np.append(i[used], len(rows) + own), np.append(j[used], own), coefficients)


def external_model(block: Any) -> Any:
    """A grey box's external model; None if the box is empty, or is an ordinary block."""
    try:
        return block.get_external_model()
    except AttributeError:
        return None


def _grey_box(block: Any, rows: Indices, objective_row: int, reader: Reader) -> GreyBox:
    model = block.get_external_model()
    if model.has_objective():
        rows = np.append(rows, objective_row)
    inputs = list(block.inputs.values())
    columns = np.array([-1 if u.fixed else reader.column(u) for u in inputs])
    return GreyBox(model, block.name, rows, columns, np.array([start_value(u) for u in inputs]))


def _refuse_other_components(model: Any) -> None:
    """Refuse arcs, disjunctions, SOS and logical constraints, which would be silently ignored."""
    for component in model.component_objects(active=True, descend_into=BLOCKS):
        if not isinstance(component, ActiveComponent) or component.ctype in _UNDERSTOOD:
            continue
        if any(member.active for member in component.values()):
            kind = component.ctype.__name__
            fix = "Apply 'network.expand_arcs' first" if kind == "Arc" else "Reformulate it"
            raise ModelError(
                f"'{component.name}' is an active {kind}, which a smooth nonlinear program cannot"
                f" contain. {fix}, or deactivate it."
            )
