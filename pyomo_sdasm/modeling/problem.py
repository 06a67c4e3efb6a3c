"""A Pyomo.DAE model with its component functions, and what to compute."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from pyomo.core.base.block import BlockData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.objective import Objective
from pyomo.dae import ContinuousSet

from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.modeling.function import ComponentFunction
from pyomo_sdasm.modeling.phase import Phase, check_mesh, in_order
from pyomo_sdasm.modeling.signature import Signature, is_list, is_name
from pyomo_sdasm.rows import rows_html

MAX_VARIABLES = 1_000_000  # after discretisation
_LONGEST_NAME = 150


@dataclass(frozen=True)
class Plan:
    """What the replay of a result adds to a problem."""

    breaks: tuple[tuple[float, ...], ...] = ()  # of each phase: where controls may jump
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Problem:
    """A Pyomo.DAE model with its component functions. The model itself is never changed.

    Args:
        model: A ConcreteModel, steady or with a ContinuousSet for time. If that is discretised,
            its mesh is kept. With an active Objective it is optimised, and otherwise simulated.
        functions: The expensive functions that it leaves out.
        qoi: The quantity of interest, any scalar expression. By default, the objective. Or a dict
            of several by name, each of which must meet its tolerance. A `Peak` is one too.
        nfe: The number of finite elements. With a tolerance, they are split where needed.
        ncp: The number of Radau points in each.
        controls: Variables to take as controls, where the equations leave a choice.
        held: Controls that keep one value on each of the `nfe` elements.
        duration: For a model in normalised time, the length of its horizon in physical time:
            a scalar Var, expression or number. It is kept positive.
        phases: For a model with several time sets, a `Phase` for each.
        weights: By variable name, or pair of names, the entries of the weight matrix that
            `tracking` sensitivities and the `solution` strategy use.
        cases: A DataFrame, a file or a `Table` with a row for each further case to solve. Each
            column names a mutable Param or a fixed variable, such as "mass" or "v[0]".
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
    phases: Sequence[Phase] = ()
    cases: Any = None
    _plan: Plan = Plan()

    def __post_init__(self) -> None:
        if not isinstance(self.model, BlockData) or not self.model.is_constructed():
            raise ModelError(
                f"A Problem needs a Pyomo ConcreteModel, not {type(self.model).__name__}. For an"
                " AbstractModel, pass its create_instance()."
            )
        if self.model.parent_block() is not None:
            raise ModelError(f"'{self.model.name}' is a block of a model. Pass the whole model.")
        for field in ("functions", "controls", "held", "phases"):
            given = getattr(self, field)
            several = is_list(given) or isinstance(given, Iterator)
            object.__setattr__(self, field, tuple(given) if several else (given,))
        if not all(isinstance(function, ComponentFunction) for function in self.functions):
            raise ModelError("A Problem's second argument is a list of ComponentFunctions.")
        names = [function.name for function in self.functions]
        if len(set(names)) < len(names):
            raise ModelError(f"Component functions need different names, not {', '.join(names)}.")
        unnamed = isinstance(self.qoi, Mapping) and not (self.qoi and all(map(is_name, self.qoi)))
        if unnamed or isinstance(self.qoi, list | tuple):
            raise ModelError("Several quantities need a name each, as in qoi={'range': m.x[1]}.")
        for name, qoi in self._quantities.items():
            if isinstance(qoi, IndexedComponent_slice) or getattr(qoi, "is_indexed", bool)():
                which = f"qoi '{name}'" if isinstance(self.qoi, Mapping) else "qoi"
                raise ModelError(
                    f"{which} must be a scalar Pyomo expression, such as m.x[m.t.last()], not an"
                    " indexed component or a slice. For its highest value, use sd.Peak."
                )
        if not (self.weights is None or isinstance(self.weights, Mapping)):
            raise ModelError("weights= takes a dict by variable name, such as {'x': 1.0}.")
        check_mesh(self.nfe, self.ncp)
        self._check_phases()

    def _repr_html_(self) -> str:
        """Only what was declared: reading the model takes time, and may fail."""
        rows = [("model", self._model_name)] if self._model_name else []
        rows.append(("qoi", self._quantity_names or "none"))
        for phase in self.phases:
            mesh = f"{phase.nfe or self.nfe} elements of {phase.ncp or self.ncp} points"
            rows.append(("phase", f"{phase.time.name}, in {mesh}"))
        sets = self.model.component_objects(ContinuousSet)
        if not self.phases and not all(each.get_discretization_info() for each in sets):
            rows.append(("mesh", f"{self.nfe} elements of {self.ncp} points"))
        return rows_html(rows + [("function", str(Signature.of(f))) for f in self.functions])

    @property
    def _model_name(self) -> str:
        return "" if self.model.name == "unknown" else str(self.model.name)  # Pyomo's default

    @property
    def _quantities(self) -> dict[str, Any]:
        """The QoIs by name. A single one, which by default is the objective, is called qoi."""
        if isinstance(self.qoi, Mapping):
            return dict(self.qoi)
        objectives = self.model.component_data_objects(Objective, active=True)
        qoi = next(objectives, None) if self.qoi is None else self.qoi
        return {} if qoi is None else {"qoi": qoi}

    @property
    def _quantity_name(self) -> str:
        """The name of the first QoI. An expression without one is written out."""
        name, qoi = next(iter(self._quantities.items()), ("", self.qoi))
        if not isinstance(self.qoi, Mapping):
            name = qoi.name if hasattr(qoi, "parent_component") else str(qoi)
        return name if len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]} ..."

    @property
    def _quantity_names(self) -> str:
        names = list(self._quantities)
        return ", ".join([self._quantity_name, *names[1:]]) if names else ""

    def _check_phases(self) -> None:
        if not all(isinstance(phase, Phase) for phase in self.phases):
            raise ModelError("phases= takes a list of Phases, such as [sd.Phase(m.up.t), ...].")
        if self.phases and self.duration is not None:
            raise ModelError(
                "With phases, give each its own duration: sd.Phase(m.up.t, duration=m.up.T)."
            )
        for phase in in_order(self.phases):
            check_mesh(
                self.nfe if phase.nfe is None else phase.nfe,
                self.ncp if phase.ncp is None else phase.ncp,
            )
