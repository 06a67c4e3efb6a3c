"""A Pyomo.DAE model with its component functions, and what to compute."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.core.base.objective import Objective

from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.modeling.function import ComponentFunction
from pyomo_sdasm.summaries.notebook import problem_html

MAX_NCP = 10  # beyond this, Pyomo's collocation coefficients lose most of their digits
MAX_POINTS = 20_000
MAX_VARIABLES = 1_000_000  # after discretisation
_LONGEST_NAME = 150


@dataclass(frozen=True, eq=False)
class Problem:
    """A Pyomo.DAE model with its component functions. The model itself is never changed.

    Args:
        model: A ConcreteModel with one ContinuousSet, not yet discretised. With an active
            Objective it is an optimal control problem, and without one a simulation.
        functions: The expensive functions that it leaves out.
        qoi: The quantity of interest, any scalar expression. By default, the objective.
        nfe: The number of finite elements. With a tolerance, they are split where needed.
        ncp: The number of Radau points in each.
        controls: Variables to take as controls, where the equations leave a choice.
        held: Controls that keep one value on each of the `nfe` elements.
        duration: For a model in normalised time, the length of its horizon in physical time:
            a scalar Var, expression or number. It is kept positive.
        weights: By variable name, or pair of names, the entries of the weight matrix that
            `tracking` sensitivities and the `solution` strategy use.
    """

    model: Any
    functions: Sequence[ComponentFunction]
    qoi: Any = None
    nfe: int = 20
    ncp: int = 3
    _: KW_ONLY
    controls: Sequence[Any] = ()
    held: Sequence[Any] = ()
    duration: Any = None
    weights: Mapping[Any, float] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.model, BlockData) or not self.model.is_constructed():
            raise ModelError(
                f"A Problem needs a Pyomo ConcreteModel, not {type(self.model).__name__}. For an"
                " AbstractModel, pass its create_instance()."
            )
        if self.model.parent_block() is not None:
            raise ModelError(f"'{self.model.name}' is a block of a model. Pass the whole model.")
        for field in ("functions", "controls", "held"):
            given = getattr(self, field)
            object.__setattr__(
                self, field, tuple(given) if type(given) in (list, tuple) else (given,)
            )
        if not all(isinstance(function, ComponentFunction) for function in self.functions):
            raise ModelError("A Problem's second argument is a list of ComponentFunctions.")
        names = [function.name for function in self.functions]
        if len(set(names)) < len(names):
            raise ModelError(f"Component functions need different names, not {', '.join(names)}.")
        self._check_mesh()

    def _repr_html_(self) -> str:
        return problem_html(self)

    @property
    def _model_name(self) -> str:
        return "" if self.model.name == "unknown" else str(self.model.name)  # Pyomo's default

    @property
    def _quantity_name(self) -> str:
        """The name of the QoI or else of the objective. An expression is written out."""
        objectives = self.model.component_data_objects(Objective, active=True)
        qoi: Any = next(objectives, "") if self.qoi is None else self.qoi
        name = qoi.name if hasattr(qoi, "parent_component") else str(qoi)
        return name if len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]} ..."

    def _check_mesh(self) -> None:
        for name, count in (("nfe", self.nfe), ("ncp", self.ncp)):
            if not isinstance(count, numbers.Integral) or count < 1:
                raise ModelError(f"{name} must be a whole number of at least 1, not {count!r}.")
        if self.ncp > MAX_NCP:
            raise ModelError(f"ncp={self.ncp} is past the limit of {MAX_NCP}. Raise nfe instead.")
        if self.nfe * self.ncp > MAX_POINTS:
            raise ModelError(
                f"nfe={self.nfe} with ncp={self.ncp} gives {self.nfe * self.ncp} collocation"
                f" points, past the limit of {MAX_POINTS}. Use a coarser mesh."
            )
