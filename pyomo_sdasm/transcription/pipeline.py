"""A problem made ready to solve: copied, discretised, given its grey boxes, translated, checked."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain, zip_longest
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.common.gc_manager import PauseGC
from pyomo.common.modeling import unique_component_name

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.diagnostics.diagnose import diagnose
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.nlp.expressions import Reader
from pyomo_sdasm.nlp.plugin import definitions_of, derivative_definitions
from pyomo_sdasm.nlp.program import Definitions
from pyomo_sdasm.nlp.translation import Translation, translate
from pyomo_sdasm.pyomo_private import require_private_names
from pyomo_sdasm.structure.controls import declared_series, find_controls, find_determined
from pyomo_sdasm.structure.courses import Course
from pyomo_sdasm.structure.layout import Role, Slot, Structure, declared_roles, structure_of
from pyomo_sdasm.structure.mesh import Ends
from pyomo_sdasm.structure.places import Place, places_of
from pyomo_sdasm.structure.series import Series, all_series
from pyomo_sdasm.structure.timeline import Timeline
from pyomo_sdasm.surrogates.protocol import Smooth
from pyomo_sdasm.transcription import boundary
from pyomo_sdasm.transcription.declaration import Declaration, Quantity, declaration
from pyomo_sdasm.transcription.discretisation import discretise
from pyomo_sdasm.transcription.greybox import Attachment, attach, slot_of
from pyomo_sdasm.transcription.integrals import Integrand
from pyomo_sdasm.transcription.settings import settings_of
from pyomo_sdasm.transcription.stand_ins import without_calls, without_formulas

Definition = tuple[Any, Any]  # a linear equation, and the variable that it defines


@dataclass(frozen=True, eq=False)
class Transcription:
    """A problem on a mesh."""

    problem: Problem
    model: Any  # an ordinary, discretised Pyomo model with grey boxes
    attachments: Sequence[Attachment]
    structure: Structure
    definitions: Definitions  # the rows that serve to substitute a variable away
    integrands: Sequence[Integrand]
    quantities: Sequence[Quantity]
    time_unit: str
    freedom: int  # the number of degrees of freedom
    notes: Sequence[str]  # what was assumed or looks wrong, for the user
    set_counts: Sequence[int] = ()  # how many settings each column of the cases gives a value

    def at(self, case: Array) -> "Transcription":
        """With the values of one row of the cases. It needs no new translation."""
        structure = self.structure.at(np.repeat(case, self.set_counts))
        boundary.refuse_outside_bounds(structure.block)
        return replace(self, structure=structure)

    @property
    def translation(self) -> Translation:
        return self.structure.translation

    @property
    def slots(self) -> Sequence[Slot]:
        return self.structure.slots

    @property
    def optimising(self) -> bool:
        return self.structure.optimising

    @property
    def functions(self) -> list[Any]:
        """What the grey boxes hold."""
        return [attachment.model.function for attachment in self.attachments]

    def use(self, functions: Sequence[Smooth]) -> None:
        """Put these functions, one for each slot, into the grey boxes."""
        self.translation.apply()
        for attachment, function in zip_longest(self.attachments, functions):
            attachment.model.function = function

    def qois(self, x: Array) -> Array:
        pairs = zip(self.structure.quantities, self.structure.summits(x))
        return np.array([course.side * summit.value for course, summit in pairs])


def transcribe(problem: Problem, ends: Ends = ()) -> Transcription:
    """The problem on the user's mesh, split at `ends`. Raises ModelError on any fault."""
    require_private_names()
    with PauseGC():
        declared = declaration(problem)
        model = declared.model
        axes = [replace(axis, ends=more) for axis, more in zip(declared.axes, ends)]
        timeline, integrands, notes = discretise(model, axes or declared.axes, declared.controls)
        block = _add_block(model)
        boundary.replace_fixed_points(block, _roles(model, timeline, []))
        for duration in declared.durations.values():
            boundary.bound_duration(block, duration)
        columns = [settings_of(block, name) for name in getattr(problem.cases, "columns", ())]
        reader = Reader([*chain(*columns)])  # shared, so that each constraint is read once
        goals, courses = declared.goals(timeline)
        outside = [list(goals.values()), *(integrand.values for integrand in integrands)]
        places = _places(problem, declared, block, timeline, outside)
        goals = dict(zip(goals, outside[0]))
        attachments = [
            attach(block.function[f.name], f, places[f.name], reader, timeline.is_given)
            for f in map(Signature.of, problem.functions)
        ]

        def structure(roles: dict[Series, Role]) -> Structure:
            translation = translate(model, goals, reader)
            return _structure(block, timeline, roles, attachments, translation, courses)

        draft = structure(_roles(model, timeline, attachments))
        if unused := boundary.drop_unused_derivatives(draft, declared.controls):
            states = [series for series in unused if draft.roles[series] == Role.STATE]
            draft = structure(draft.roles | dict.fromkeys(states, Role.ALGEBRAIC))
        controls = declared_series(draft.series, declared.controls, timeline.is_steady)
        roles = draft.roles | dict.fromkeys(find_controls(draft, controls), Role.CONTROL)
        roles |= dict.fromkeys(find_determined(draft, controls), Role.ALGEBRAIC)
        tied = _tie(block, replace(draft, roles=roles), declared_series(roles, declared.held))
        final = structure(roles)
        diagnosis = diagnose(problem, draft, final, controls, [*problem._plan.notes, *notes])
        definitions = definitions_of(final.translation, _definitions(model, attachments, tied))
    labels = declared.quantities, declared.time_unit
    parts = attachments, final, definitions, integrands
    return Transcription(problem, model, *parts, *labels, *diagnosis, [*map(len, columns)])


def _add_block(model: Any) -> Any:
    """Add and return the Block for all components that we add to the model."""
    block = pyo.Block(concrete=True)
    model.add_component(unique_component_name(model, "sdasm"), block)
    block.fixed, block.ties = pyo.Constraint(pyo.Any), pyo.ConstraintList()
    block.final_value = pyo.Param(pyo.Any, mutable=True, within=pyo.Any)
    block.forward_time, block.function = pyo.ConstraintList(), pyo.Block(pyo.Any)
    block.output, block.pinned = pyo.Block(pyo.Any), []
    return block


def _places(
    problem: Problem,
    declared: Declaration,
    block: Any,
    timeline: Timeline,
    outside: list[list[Any]],
) -> dict[str, list[Place]]:
    """With variables for all outputs, also in the expressions that lie `outside` the model."""
    pairs, times = list(zip(problem.functions, declared.ports)), timeline.axes
    places = {
        function.name: without_formulas(block, places_of(function.name, *ports, times), times)
        for function, ports in pairs
        if not function._is_external
    }
    external = [(function, outputs) for function, (_, outputs) in pairs if function._is_external]
    return places | without_calls(block, times, external, outside)


def _roles(model: Any, timeline: Timeline, attachments: Sequence[Attachment]) -> dict[Series, Role]:
    outputs = [id(v) for attachment in attachments for point in attachment.outputs for v in point]
    if len(set(outputs)) < len(outputs):
        raise ModelError("Two outputs name the same variable. Give each output its own Var.")
    return declared_roles(model, all_series(model, timeline.axes, pyo.Var), set(outputs))


def _structure(
    block: Any,
    timeline: Timeline,
    roles: dict[Series, Role],
    attachments: Sequence[Attachment],
    translation: Translation,
    quantities: Sequence[Course],
) -> Structure:
    if not translation.variables:
        raise ModelError("The model has no free variable, so there is nothing to solve.")
    slots = [slot_of(attachment, translation, timeline) for attachment in attachments]
    return structure_of(block, translation, timeline, roles, slots, quantities)


def _tie(block: Any, draft: Structure, held: Sequence[Series]) -> list[Definition]:
    draft = boundary.drop_start_derivatives(draft)
    boundary.remove_redundant_bounds(draft)
    return boundary.tie_start(block, draft) + boundary.hold(block, held, draft.timeline)


def _definitions(
    model: Any, attachments: Sequence[Attachment], tied: list[Definition]
) -> list[Definition]:
    """One defining equation for each variable. For a held derivative, its tie is the one kept."""
    links = [link for attachment in attachments for link in attachment.linear_links]
    candidates = [*derivative_definitions(model), *links, *tied]
    return list({id(pair[1]): pair for pair in candidates}.values())
