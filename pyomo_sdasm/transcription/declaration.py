"""A private copy of a problem's model, with the components that the problem refers to."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.modeling.phase import Phase, in_order
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.nlp.translation import the_objective
from pyomo_sdasm.structure.axes import time_sets
from pyomo_sdasm.structure.controls import declared_variables
from pyomo_sdasm.structure.mesh import Axis
from pyomo_sdasm.structure.series import unit_of
from pyomo_sdasm.transcription.copying import private_copy


@dataclass(frozen=True)
class Quantity:
    """A quantity of interest."""

    name: str
    unit: str
    is_objective: bool


@dataclass(frozen=True)
class Declaration:
    model: Any
    axes: list[Axis]
    ports: list[tuple[Mapping[str, Any], Mapping[str, Any]]]  # each function's inputs and outputs
    quantities: list[Quantity]
    goals: dict[str, Any]  # the rows after the objective's: the quantities, then the durations
    controls: set[int]  # the ids of the variables, held ones too
    held: set[int]
    time_unit: str

    @property
    def durations(self) -> list[Any]:
        return list(self.goals.values())[len(self.quantities) :]


def declaration(problem: Problem) -> Declaration:
    times = time_sets(problem.model, [phase.time for phase in problem.phases])
    phases = in_order(problem.phases) or [Phase(times[0], duration=problem.duration)]
    ports = [(dict(f.inputs), dict(f.outputs)) for f in problem.functions]
    named = ports, problem._quantities, phases, problem.controls, problem.held
    model, (ports, given, phases, controls, held) = private_copy(problem.model, named)
    objective, first = the_objective(model), phases[0]
    quantities = [
        Quantity(name, unit_of(getattr(qoi, "expr", None)) or unit_of(qoi), qoi is objective)
        for name, qoi in given.items()
    ]
    return Declaration(
        model,
        [Axis(p.time, p.nfe or problem.nfe, p.ncp or problem.ncp, after=p.after) for p in phases],
        ports,
        quantities,
        _goals(given, phases),
        declared_variables(model, [*held, *controls]),
        declared_variables(model, held),
        unit_of(first.time if first.duration is None else first.duration),
    )


def _goals(quantities: Mapping[str, Any], phases: Sequence[Phase]) -> dict[str, Any]:
    """The expressions of the quantities and the durations, by the names that messages use."""
    if not quantities:
        raise ModelError(
            "The model has no active Objective, so it is a simulation and needs a quantity of"
            " interest. Pass one to the Problem, such as qoi=m.x[m.t.last()]."
        )
    goals = {name if name == "qoi" else f"qoi '{name}'": qoi for name, qoi in quantities.items()}
    for phase in phases:
        name = f"duration of '{phase.time.name}'" if len(phases) > 1 else "duration"
        horizon = phase.time.last() - phase.time.first()
        goals[name] = horizon if phase.duration is None else phase.duration
    for name, given in goals.items():
        scalar = getattr(type(given), "is_numeric_type", None) and given.is_numeric_type()
        if not (scalar or (name.startswith("duration") and isinstance(given, numbers.Real))):
            raise ModelError(
                f"{name} must be a scalar Pyomo expression, such as m.x[m.t.last()], not '{given}'."
            )
    return goals
