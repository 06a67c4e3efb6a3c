"""A problem made ready to solve: copied, discretised, given its grey boxes, translated, checked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.diagnostics.diagnose import diagnose
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.modeling.function import Signature
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.nlp.expressions import Reader
from pyomo_sdasm.nlp.plugin import definitions_of, derivative_definitions
from pyomo_sdasm.nlp.program import Definitions
from pyomo_sdasm.nlp.translation import Translation, the_objective, translate
from pyomo_sdasm.pyomo_private import require_private_names
from pyomo_sdasm.structure.controls import declared_series, declared_variables, find_controls
from pyomo_sdasm.structure.layout import Role, Slot, Structure, first_roles, structure_of
from pyomo_sdasm.structure.mesh import Axis, Ends, Mesh
from pyomo_sdasm.structure.series import Series, all_series, unit_of
from pyomo_sdasm.surrogates.protocol import Smooth
from pyomo_sdasm.transcription import boundary
from pyomo_sdasm.transcription.copying import private_copy
from pyomo_sdasm.transcription.discretisation import discretise, time_of
from pyomo_sdasm.transcription.greybox import Attachment, Place, attach, slot_of

Definition = tuple[Any, Any]  # a linear equation, and the variable that it defines


@dataclass(frozen=True, eq=False)
class Transcription:
    """A problem on a mesh."""

    problem: Problem
    model: Any  # an ordinary, discretised Pyomo model with grey boxes
    attachments: Sequence[Attachment]
    structure: Structure
    definitions: Definitions  # the rows that serve to substitute a variable away
    integrands: Sequence[Sequence[Any]]  # of each Integral, at each point after the start
    qoi_is_objective: bool
    units: tuple[str, str]  # of the QoI, and of physical time
    freedom: int  # the number of degrees of freedom
    notes: Sequence[str]  # what was assumed or looks wrong, for the user

    @property
    def translation(self) -> Translation:
        return self.structure.translation

    @property
    def slots(self) -> Sequence[Slot]:
        return self.structure.slots

    @property
    def optimising(self) -> bool:
        return self.structure.optimising

    def use(self, functions: Sequence[Smooth]) -> None:
        """Put these functions, one for each slot, into the grey boxes."""
        by_name = {slot.signature.name: function for slot, function in zip(self.slots, functions)}
        for attachment in self.attachments:
            attachment.model.function = by_name.get(attachment.signature.name)

    def qoi(self, x: Array) -> float:
        return float(self.translation.function.values(x)[self.structure.qoi_row])


@dataclass(frozen=True)
class _Declaration:
    """All that a problem names, in a private copy of its model."""

    model: Any
    axes: list[Axis]
    places: list[Place]
    goals: dict[str, Any]  # the expressions whose rows follow the objective's
    controls: set[int]  # the ids of the variables, held ones too
    held: set[int]
    qoi_is_objective: bool
    units: tuple[str, str]


def transcribe(problem: Problem, ends: Ends = ()) -> Transcription:
    """On the user's mesh, split at `ends`. Raises each fault that the model's structure shows."""
    require_private_names()
    reader = Reader()  # shared, so that each constraint is read once
    with PauseGC():
        declared = _declaration(problem)
        model = declared.model
        axes = [replace(axis, ends=more) for axis, more in zip(declared.axes, ends)]
        ((mesh, integrands, notes),) = (
            discretise(model, axis, declared.controls) for axis in axes or declared.axes
        )
        block = _our_block(model, mesh)
        boundary.keep_time_forward(block, declared.goals["duration"])
        attachments = [
            attach(block.function[place.signature.name], place, reader) for place in declared.places
        ]

        def structure(roles: dict[Series, Role]) -> Structure:
            translation = translate(model, declared.goals, reader)
            return _structure(block, mesh, roles, attachments, translation)

        draft = structure(_roles(model, mesh, attachments))
        if idle := boundary.drop_idle_derivatives(draft, declared.controls):
            states = [series for series in idle if draft.roles[series] == Role.STATE]
            draft = structure(draft.roles | dict.fromkeys(states, Role.ALGEBRAIC))
        controls = declared_series(draft.series, declared.controls)
        roles = draft.roles | dict.fromkeys(find_controls(draft, controls), Role.CONTROL)
        tied = _tie(block, replace(draft, roles=roles), declared_series(roles, declared.held))
        final = structure(roles)
        diagnosis = diagnose(problem, draft, final, controls, notes)
        definitions = definitions_of(final.translation, _definitions(model, attachments, tied))
    labels = declared.qoi_is_objective, declared.units
    parts = attachments, final, definitions, integrands
    return Transcription(problem, model, *parts, *labels, *diagnosis)


def _declaration(problem: Problem) -> _Declaration:
    ports = [(dict(f.inputs), dict(f.outputs)) for f in problem.functions]
    named = ports, problem.qoi, problem.duration, problem.controls, problem.held
    model, (ports, qoi, duration, controls, held) = private_copy(problem.model, named)
    time, objective = time_of(model), the_objective(model)
    qoi = objective if qoi is None else qoi
    qoi_unit = unit_of(getattr(qoi, "expr", None)) or unit_of(qoi)
    return _Declaration(
        model,
        [Axis(time, problem.nfe, problem.ncp)],
        [Place(Signature.of(f), time, *port) for f, port in zip(problem.functions, ports)],
        _goals(qoi, duration, tuple(time)),
        declared_variables([*held, *controls]),
        declared_variables(held),
        qoi is objective,
        (qoi_unit, unit_of(time if duration is None else duration)),
    )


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


def _our_block(model: Any, mesh: Mesh) -> Any:
    """It holds all that we add to the model."""
    block = pyo.Block(concrete=True)
    model.add_component(unique_component_name(model, "sdasm"), block)
    block.fixed, block.ties = pyo.Constraint(pyo.Any), pyo.ConstraintList()
    block.function = pyo.Block(pyo.Any)
    boundary.pin_fixed_points(block, _roles(model, mesh, []), mesh)
    return block


def _roles(model: Any, mesh: Mesh, attachments: Sequence[Attachment]) -> dict[Series, Role]:
    outputs = [id(v) for attachment in attachments for point in attachment.outputs for v in point]
    if len(set(outputs)) < len(outputs):
        raise ModelError("Two outputs name the same variable. Give each output its own Var.")
    return first_roles(model, all_series(model, mesh.time, pyo.Var), set(outputs))


def _structure(
    block: Any,
    mesh: Mesh,
    roles: dict[Series, Role],
    attachments: Sequence[Attachment],
    translation: Translation,
) -> Structure:
    if not translation.variables:
        raise ModelError("The model has no free variable, so there is nothing to solve.")
    functions = dict.fromkeys(attachment.signature for attachment in attachments)
    slots = [slot_of([a for a in attachments if a.signature == f], translation) for f in functions]
    return structure_of(block, translation, mesh, roles, slots)


def _tie(block: Any, draft: Structure, held: Sequence[Series]) -> list[Definition]:
    draft = boundary.drop_start_derivatives(draft)
    boundary.unbind_pinned(draft)
    return boundary.tie_start(block, draft) + boundary.hold(block, held, draft.mesh)


def _definitions(
    model: Any, attachments: Sequence[Attachment], tied: list[Definition]
) -> list[Definition]:
    """One for each variable. A held derivative has two to choose from."""
    links = [link for attachment in attachments for link in attachment.linear_links]
    candidates = [*derivative_definitions(model), *links, *tied]
    return list({id(pair[1]): pair for pair in candidates}.values())
