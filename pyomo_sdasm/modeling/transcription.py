"""A problem made ready to solve: copied, discretised, given its grey boxes, checked, translated."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.modeling import checks, suspicions, ties
from pyomo_sdasm.modeling.box import Attachment, attach
from pyomo_sdasm.modeling.controls import declared_series, declared_variables, find_controls
from pyomo_sdasm.modeling.copying import private_copy
from pyomo_sdasm.modeling.discretisation import discretise, time_of
from pyomo_sdasm.modeling.problem import Problem, Signature
from pyomo_sdasm.modeling.series import Series, all_series, unit_of
from pyomo_sdasm.modeling.structure import Role, Structure, first_roles
from pyomo_sdasm.modeling.wording import quoted
from pyomo_sdasm.nlp.expressions import Reader
from pyomo_sdasm.nlp.plugin import definitions_of, derivative_definitions
from pyomo_sdasm.nlp.translation import the_objective, translate
from pyomo_sdasm.surrogates.protocol import Smooth

Ports = tuple[Mapping[str, Any], Mapping[str, Any]]  # a function's inputs and outputs
Definition = tuple[Any, Any]  # a linear equation, and the variable that it defines


@dataclass(frozen=True)
class Slot:
    """Where a component function sits in the translation."""

    signature: Signature
    rows: Indices  # (points, outputs): the rows g(y) - o = 0
    inputs: Indices  # (points, inputs): the columns of y
    outputs: Indices  # (points, outputs): the columns of o
    units: dict[str, str]


class Transcription:
    """A problem on a mesh. Building one raises each fault that the model's structure shows.

    Attributes:
        model: An ordinary, discretised Pyomo model with grey boxes. Our additions are in `block`.
        translation: The model as a vector function, with the QoI in `qoi_row`.
        structure: The role and the time of each of its rows and columns.
        definitions: The rows that serve to substitute a variable away.
        slots: Where each component function sits.
        freedom: The number of degrees of freedom.
        notes: What was assumed or looks wrong, for the user.
    """

    def __init__(self, problem: Problem, nfe: int | None = None) -> None:
        if not isinstance(problem, Problem):
            raise ModelError(f"Expected a Problem, not {type(problem).__name__}.")
        self.problem = problem
        self._listed = tuple(time_of(problem.model))
        self._reader = Reader()  # shared, so that each constraint is read once
        with PauseGC():
            ports = self._copy()
            self.mesh, self.notes = discretise(
                self.model, nfe or problem.nfe, problem.ncp, self._declared
            )
            self._attach(ports)
            draft = self._structure()
            if ties.drop_idle_derivatives(draft, self._declared):
                draft = self._structure()
            laws = self._inspect(draft)
            tied = self._tie(draft)
            self.structure = self._structure()
            self.translation = self.structure.translation
            self.freedom = self._check_freedom(laws)
            self.definitions = definitions_of(self.translation, self._definitions(tied))
            self.qoi_row = self.translation.objective + 1
            self.slots = [self._slot(attachment) for attachment in self._attachments]

    def _copy(self) -> list[Ports]:
        """Make the private model, and find in it all that the problem names."""
        problem = self.problem
        ports = [(dict(f.inputs), dict(f.outputs)) for f in problem.functions]
        named = ports, problem.qoi, problem.duration, problem.controls, problem.held
        self.model, (ports, qoi, duration, controls, held) = private_copy(problem.model, named)
        self.time = time_of(self.model)
        self._held = declared_variables(held)
        self._declared = self._held | declared_variables(controls)

        objective = the_objective(self.model)
        self.optimising = objective is not None
        self.qoi_is_objective = self.optimising and (qoi is None or qoi is objective)
        qoi = objective if qoi is None else qoi
        self._goals = _goals(qoi, duration, self._listed)
        self.qoi_unit = unit_of(getattr(qoi, "expr", None)) or unit_of(qoi)
        self.time_unit = unit_of(self.time if duration is None else duration)
        return ports

    def _attach(self, ports: Sequence[Ports]) -> None:
        """Add our block with the grey boxes, and give each variable its first role."""
        functions = self.problem.functions
        self.block = block = pyo.Block(concrete=True)
        self.model.add_component(unique_component_name(self.model, "sdasm"), block)
        block.fixed, block.ties = pyo.Constraint(pyo.Any), pyo.ConstraintList()
        block.function = pyo.Block([function.name for function in functions])
        ties.pin_fixed_points(block, self._first_roles(set()), self.mesh)
        self._attachments = [
            attach(block.function[f.name], Signature.of(f), *port, self.time, self._reader)
            for f, port in zip(functions, ports)
        ]
        outputs = [id(v) for a in self._attachments for point in a.outputs for v in point]
        if len(set(outputs)) < len(outputs):
            raise ModelError("Two outputs name the same variable. Give each output its own Var.")
        self._roles = self._first_roles(set(outputs))

    def _first_roles(self, outputs: set[int]) -> dict[Series, Role]:
        return first_roles(self.model, all_series(self.model, self.time, pyo.Var), outputs)

    def _structure(self) -> Structure:
        translation = translate(self.model, self._goals, self._reader)
        if not translation.variables:
            raise ModelError("The model has no free variable, so there is nothing to solve.")
        constraints = all_series(self.model, self.time, pyo.Constraint)
        return Structure(translation, self.mesh, self._roles, constraints)

    def _inspect(self, draft: Structure) -> list[checks.Law]:
        """Look at the equations as the user wrote them, and find the controls."""
        laws = checks.find_laws(draft, self._attachments)
        checks.refuse_determined_outputs(laws, self.optimising)
        checks.refuse_listed_dynamics(draft, self._listed)
        checks.refuse_loose_goals(draft)
        self.notes += suspicions.unused_outputs(draft, self._attachments)
        self.notes += suspicions.frozen_inputs(self.problem)
        self.notes += suspicions.coarse_sums(draft, self._listed)
        self.notes += suspicions.coarse_limits(draft, self._listed)
        controls = find_controls(draft, declared_series(self._roles, self._declared))
        self._roles.update(dict.fromkeys(controls, Role.CONTROL))
        self.held = declared_series(self._roles, self._held)
        return laws

    def _tie(self, draft: Structure) -> list[Definition]:
        ties.drop_start_derivatives(draft)
        ties.unbind_pinned(draft)
        return ties.tie_start(self.block, draft) + ties.hold(self.block, self.held, self.mesh)

    def _check_freedom(self, laws: Sequence[checks.Law]) -> int:
        freedom = checks.count_freedom(self.structure, laws)
        if self.optimising and not freedom:
            checks.refuse_rigid_optimisation(laws, self.notes)
        if freedom and not self.optimising:
            checks.refuse_loose_simulation(self.structure, freedom, self.notes)
        if self.optimising and (states := checks.left_open(self.structure, Role.STATE)):
            self.notes.append(
                f"No initial condition for {quoted(states)}: the solver will choose the start."
            )
        return freedom

    def _definitions(self, tied: list[Definition]) -> list[Definition]:
        """One for each variable. A held derivative has two to choose from."""
        links = [link for attachment in self._attachments for link in attachment.linear_links]
        candidates = [*derivative_definitions(self.model), *links, *tied]
        return list({id(pair[1]): pair for pair in candidates}.values())

    def _slot(self, attachment: Attachment) -> Slot:
        inputs, outputs = (
            np.array([[self.translation.column(v) for v in point] for point in side])
            for side in (attachment.inputs, attachment.outputs)
        )
        first = self.translation.row(attachment.block.box)
        rows = first + np.arange(outputs.size).reshape(outputs.shape)
        self.structure.row_series[rows] = rows[0]
        return Slot(attachment.signature, rows, inputs, outputs, attachment.units)

    def use(self, functions: Sequence[Smooth]) -> None:
        """Put these functions into the grey boxes."""
        for attachment, function in zip(self._attachments, functions):
            attachment.model.function = function

    def qoi(self, x: Array) -> float:
        return float(self.translation.function.values(x)[self.qoi_row])

    @property
    def time_name(self) -> str:
        """For tables. IDAES keeps its `time` under the name `_time`."""
        name = self.time.local_name
        return name if self.model.component(name.lstrip("_")) is not None else name.lstrip("_")

    def physical_times(self, x: Array) -> Array:
        times = self.mesh.times
        duration = self.translation.function.values(x)[self.qoi_row + 1]
        return times[0] + (times - times[0]) * (duration / (times[-1] - times[0]))

    def is_ours(self, series: Series) -> bool:
        """Whether we added this to the user's model."""
        return series.name.startswith(f"{self.block.local_name}.")


def _goals(qoi: Any, duration: Any, listed: Sequence[float]) -> dict[str, Any]:
    """The expressions whose rows follow the objective's."""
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
                f"{name} must be a scalar Pyomo expression, such as m.x[m.t.last()], not '{given}'."
            )
    return goals
