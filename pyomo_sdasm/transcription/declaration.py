"""A private copy of a problem's model, with the components that the problem refers to."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.modeling.peak import Peak
from pyomo_sdasm.modeling.phase import Phase, in_order
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.nlp.translation import the_objective
from pyomo_sdasm.structure.axes import time_sets
from pyomo_sdasm.structure.controls import declared_variables
from pyomo_sdasm.structure.courses import Course, Strand
from pyomo_sdasm.structure.mesh import Axis
from pyomo_sdasm.structure.places import series_in
from pyomo_sdasm.structure.series import Series, unit_of
from pyomo_sdasm.structure.timeline import Timeline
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
    formulas: list[Any]  # of each quantity: an expression or a Peak
    durations: dict[str, Any]  # by the names that messages use
    controls: set[int]  # the ids of the variables, held ones too
    held: set[int]
    time_unit: str

    def goals(self, timeline: Timeline) -> tuple[dict[str, Any], list[Course]]:
        """The expressions of the rows after the objective's, and each quantity's part of them."""
        rows, courses = dict[str, Any](), []
        for quantity, formula in zip(self.quantities, self.formulas):
            title, strands = _title(quantity.name), list[Strand]()
            for series in _peaked(formula, timeline.axes, title):
                times = [t for t in series.time if t in series.members]
                first, positions = len(rows), timeline.positions(series.time, times)
                rows |= {f"{title}, {len(strands)} at {t}": series.members[t] for t in times}
                strands.append(Strand(np.arange(first, len(rows)), positions))
            if not strands:
                strands = [Strand(np.array([len(rows)]), np.array([-1]))]
                rows[title] = formula
            courses.append(
                Course(strands, -1 if isinstance(formula, Peak) and formula.lowest else 1)
            )
        return rows | self.durations, courses


def declaration(problem: Problem) -> Declaration:
    times = time_sets(problem.model, [phase.time for phase in problem.phases])
    if not times and (problem.duration is not None or problem.held):
        raise ModelError("duration= and held= need a ContinuousSet for time. Leave them out.")
    phases = in_order(problem.phases) or [Phase(t, duration=problem.duration) for t in times]
    ports = [(dict(f.inputs), dict(f.outputs)) for f in problem.functions]
    named = ports, problem._quantities, phases, problem.controls, problem.held
    model, (ports, given, phases, controls, held) = private_copy(problem.model, named)
    objective = the_objective(model)
    quantities = [
        Quantity(name, _unit(qoi, [p.time for p in phases], _title(name)), qoi is objective)
        for name, qoi in given.items()
    ]
    axes = [Axis(p.time, p.nfe or problem.nfe, p.ncp or problem.ncp, after=p.after) for p in phases]
    return Declaration(
        model,
        [replace(axis, breaks=own) for axis, own in zip(axes, problem._plan.breaks)] or axes,
        ports,
        quantities,
        list(given.values()),
        _durations(given, phases),
        declared_variables(model, [*held, *controls], steady=not times),
        declared_variables(model, held),
        "".join(unit_of(p.time if p.duration is None else p.duration) for p in phases[:1]),
    )


def _title(name: str) -> str:
    return name if name == "qoi" else f"qoi '{name}'"


def _peaked(formula: Any, times: Sequence[Any], title: str) -> list[Series]:
    if not isinstance(formula, Peak):
        return []
    what = f"The Peak in {title}"
    return [series for part in formula._parts or [None] for series in series_in(part, times, what)]


def _unit(formula: Any, times: Sequence[Any], title: str) -> str:
    if series := _peaked(formula, times, title):
        return series[0].unit
    return unit_of(getattr(formula, "expr", None)) or unit_of(formula)


def _durations(quantities: Mapping[str, Any], phases: Sequence[Phase]) -> dict[str, Any]:
    """Checks the quantities too."""
    if not quantities:
        raise ModelError(
            "The model has no active Objective, so it is a simulation and needs a quantity of"
            f" interest. Pass one to the Problem, such as qoi=m.x{'[m.t.last()]' * bool(phases)}."
        )
    durations: dict[str, Any] = {} if phases else {"duration": 1.0}
    for phase in phases:
        name = f"duration of '{phase.time.name}'" if len(phases) > 1 else "duration"
        horizon = phase.time.last() - phase.time.first()
        durations[name] = horizon if phase.duration is None else phase.duration
    plain = {_title(name): qoi for name, qoi in quantities.items() if not isinstance(qoi, Peak)}
    for name, given in (plain | durations).items():
        scalar = getattr(type(given), "is_numeric_type", None) and given.is_numeric_type()
        if not (scalar or (name.startswith("duration") and isinstance(given, numbers.Real))):
            raise ModelError(
                f"{name} must be a scalar Pyomo expression, such as m.x[m.t.last()], not '{given}'."
            )
    return durations
