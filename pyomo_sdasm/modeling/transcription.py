"""A problem made ready to solve: copied, discretised, given its grey boxes, checked, translated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.modeling import checks, ties
from pyomo_sdasm.modeling.box import Attachment, along, attach
from pyomo_sdasm.modeling.copying import private_copy
from pyomo_sdasm.modeling.discretisation import discretise, time_of
from pyomo_sdasm.modeling.problem import Problem, Signature
from pyomo_sdasm.modeling.series import Series, all_series, unit_of
from pyomo_sdasm.modeling.structure import Role, Structure, first_roles
from pyomo_sdasm.nlp.expressions import Reader
from pyomo_sdasm.nlp.plugin import definitions_of, derivative_definitions
from pyomo_sdasm.nlp.translation import the_objective, translate
from pyomo_sdasm.surrogates.protocol import Smooth


@dataclass(frozen=True)
class Slot:
    """Where a component function sits in the translation."""

    signature: Signature
    rows: Indices  # (points, outputs): the rows g(y) - o = 0
    inputs: Indices  # (points, inputs): the columns of y
    outputs: Indices  # (points, outputs): the columns of o
    units: dict[str, str]


class Transcription:
    """`model` is an ordinary Pyomo model with grey boxes, and `translation` its vector function."""

    def __init__(self, problem: Problem, nfe: int | None = None) -> None:
        if not isinstance(problem, Problem):
            raise ModelError(f"Expected a Problem, not {type(problem).__name__}.")
        self.problem = problem
        with PauseGC():
            self._build(nfe or problem.nfe)

    def _build(self, nfe: int) -> None:
        problem = self.problem
        listed = tuple(time_of(problem.model))
        ports = [(function.inputs, function.outputs) for function in problem.functions]
        self.model, (ports, qoi, duration, controls, held) = private_copy(
            problem.model, (ports, problem.qoi, problem.duration, problem.controls, problem.held)
        )
        self.time = time_of(self.model)
        objective = the_objective(self.model)
        self.optimising = objective is not None
        self.qoi_is_objective = self.optimising and (qoi is None or qoi is objective)
        goals = _goals(objective if qoi is None else qoi, duration, listed)
        self.mesh, self.notes = discretise(self.model, nfe, problem.ncp)
        self.qoi_unit = unit_of(getattr(goals["qoi"], "expr", None)) or unit_of(goals["qoi"])
        self.time_unit = unit_of(self.time if duration is None else duration)

        self.block = block = pyo.Block(concrete=True)
        self.model.add_component(unique_component_name(self.model, "sdasm"), block)
        block.fixed, block.ties = pyo.Constraint(pyo.Any), pyo.ConstraintList()
        block.function = pyo.Block([function.name for function in problem.functions])
        roles = first_roles(self.model, all_series(self.model, self.time, pyo.Var), set())
        ties.pin_fixed_points(block, roles, self.mesh)
        reader = Reader()
        self._attachments = [
            attach(block.function[f.name], Signature.of(f), *port, self.time, reader)
            for f, port in zip(problem.functions, ports)
        ]
        roles = self._roles()

        def structure() -> Structure:
            constraints = all_series(self.model, self.time, pyo.Constraint)
            return Structure(translate(self.model, goals, reader), self.mesh, roles, constraints)

        draft = structure()
        self.notes += checks.check_outputs(draft, self._attachments)
        self.notes += checks.check_coarse_sums(draft, listed)
        self.held = self._declare_controls(draft, controls, held)
        ties.drop_start_derivatives(draft)
        ties.unbind_pinned(draft)
        pairs = ties.tie_start(block, draft) + ties.hold(block, self.held, self.mesh)
        pairs += [link for attachment in self._attachments for link in attachment.links]

        self.structure = structure()
        self.translation = self.structure.translation
        self.freedom, notes = checks.check_freedom(self.structure, self.optimising)
        self.notes += notes
        defined = {id(variable) for _, variable in pairs}
        pairs += [pair for pair in derivative_definitions(self.model) if id(pair[1]) not in defined]
        self.definitions = definitions_of(self.translation, pairs)
        self.qoi_row, self._duration_row = self.translation.objective + np.array([1, 2])
        self.slots = [self._slot(attachment) for attachment in self._attachments]

    def _roles(self) -> dict[Series, Role]:
        outputs = [id(v) for a in self._attachments for point in a.outputs for v in point]
        if len(set(outputs)) < len(outputs):
            raise ModelError("Two outputs name the same variable. Give each output its own Var.")
        return first_roles(self.model, all_series(self.model, self.time, pyo.Var), set(outputs))

    def _declare_controls(self, draft: Structure, controls: Any, held: Any) -> list[Series]:
        """Mark the controls in the draft's roles, and return the held ones."""
        series_of = {id(v): series for series in draft.roles for v in series.members.values()}

        def resolve(declared: Sequence[Any]) -> list[Series]:
            members = [
                variable
                for given in declared
                for variable in (
                    given.values()
                    if getattr(type(given), "is_indexed", None) and given.is_indexed()
                    else along(given, self.time, "A control")
                )
            ]
            found = [series_of.get(id(variable)) for variable in members]
            if any(series is None or series.static for series in found):
                raise ModelError("controls= and held= take lists of Vars that are indexed by time.")
            return list(dict.fromkeys(series for series in found if series))

        held = resolve(held)
        declared = {*held, *resolve(controls)}
        found = draft.find_controls(declared)
        for series in declared - set(found):
            if not all(variable.fixed for variable in series.members.values()):
                raise ModelError(
                    f"'{series.name}' is declared as a control, but the model's equations determine"
                    " it or do not use it. Take it out of controls= or held=."
                )
        draft.roles.update(dict.fromkeys(found, Role.CONTROL))
        return held

    def _slot(self, attachment: Attachment) -> Slot:
        inputs, outputs = (
            np.array([[self.translation.column(v) for v in point] for point in side])
            for side in (attachment.inputs, attachment.outputs)
        )
        rows = self.translation.row(attachment.block) + np.arange(outputs.size).reshape(
            outputs.shape
        )
        self.structure.row_series[rows] = rows[0]
        return Slot(attachment.signature, rows, inputs, outputs, attachment.units)

    def use(self, functions: Sequence[Smooth]) -> None:
        """Put these functions into the grey boxes."""
        for attachment, function in zip(self._attachments, functions):
            attachment.model.function = function

    def qoi(self, x: Array) -> float:
        return float(self.translation.function.values(x)[self.qoi_row])

    def physical_times(self, x: Array) -> Array:
        times = self.mesh.times
        duration = self.translation.function.values(x)[self._duration_row]
        return times[0] + (times - times[0]) * (duration / (times[-1] - times[0]))

    def is_ours(self, series: Series) -> bool:
        """Whether we added this to the user's model."""
        return series.name.startswith(f"{self.block.local_name}.")


def _goals(qoi: Any, duration: Any, listed: Sequence[float]) -> dict[str, Any]:
    if qoi is None:
        raise ModelError(
            "The model has no active Objective, so it is a simulation and needs a quantity of"
            " interest. Pass one to the Problem, such as qoi=m.x[m.t.last()]."
        )
    goals = {"qoi": qoi, "duration": listed[-1] - listed[0] if duration is None else duration}
    for name, given in goals.items():
        scalar = getattr(type(given), "is_numeric_type", None) and given.is_numeric_type()
        if not (scalar or (name == "duration" and isinstance(given, (int, float)))):
            raise ModelError(
                f"{name} must be a scalar Pyomo expression, such as m.x[m.t.last()], not"
                f" {getattr(given, 'name', given)!r}."
            )
    return goals
