"""A summary of how a problem is understood, for the user to check before any evaluation."""

import textwrap
from collections.abc import Iterable
from dataclasses import dataclass

from pyomo_sdasm.errors import listed
from pyomo_sdasm.nlp.translation import the_objective
from pyomo_sdasm.rows import Row, rows_html
from pyomo_sdasm.structure.layout import Role
from pyomo_sdasm.transcription.pipeline import Transcription

_MOST_NAMES = 40
_MARGIN = 20


@dataclass(frozen=True)
class Outline:
    """What `check` found. Print it to read it.

    Attributes:
        goal: What is simulated or optimised, in words.
        mesh: Each time set and its elements, in words.
        states: The variables that have a derivative.
        controls: The time-indexed variables that the equations leave free.
        algebraics: The other variables that equations determine, without the functions' outputs.
        parameters: The scalar variables that are not fixed; in a steady model, the decisions.
        functions: Each component function with its domain, in words.
        degrees_of_freedom: Their number in the discretised problem.
        warnings: Likely mistakes and numerical risks.
        cases: How many there are and what they vary, in words.
    """

    goal: str
    mesh: str
    states: tuple[str, ...]
    controls: tuple[str, ...]
    algebraics: tuple[str, ...]
    parameters: tuple[str, ...]
    functions: tuple[str, ...]
    degrees_of_freedom: int
    warnings: tuple[str, ...]
    cases: str = ""

    def _rows(self) -> list[Row]:
        rows = [("problem", self.goal), ("mesh", self.mesh)]
        rows += [("cases", self.cases)] if self.cases else []
        for kind in ("states", "controls", "algebraics", "parameters"):
            rows.append((kind, listed(getattr(self, kind), _MOST_NAMES) or "none"))
        rows += [("function", function) for function in self.functions]
        rows.append(("degrees of freedom", str(self.degrees_of_freedom)))
        return rows + [("warning", warning) for warning in self.warnings]

    def _repr_html_(self) -> str:
        return rows_html(self._rows())

    def __str__(self) -> str:
        indent = " " * _MARGIN
        return "\n".join(
            textwrap.fill(text, 100, initial_indent=label.ljust(_MARGIN), subsequent_indent=indent)
            for label, text in self._rows()
        )


def outline(transcription: Transcription, risks: Iterable[str]) -> Outline:
    cases = transcription.problem.cases
    return Outline(
        goal=_goal(transcription),
        mesh=_mesh(transcription),
        states=_names(transcription, Role.STATE),
        controls=_names(transcription, Role.CONTROL),
        algebraics=_names(transcription, Role.ALGEBRAIC),
        parameters=_names(transcription, Role.PARAMETER),
        functions=_functions(transcription),
        degrees_of_freedom=transcription.freedom,
        warnings=(*transcription.notes, *risks),
        cases="" if cases is None else f"{len(cases)}, in {listed(cases.columns, _MOST_NAMES)}",
    )


def _goal(transcription: Transcription) -> str:
    first, *others = transcription.quantities
    quantity = transcription.problem._quantity_names
    if not transcription.optimising:
        return f"simulate, for {quantity}"
    objective = the_objective(transcription.model)
    goal = f"{'minimise' if objective.is_minimizing() else 'maximise'} {objective.name}"
    return goal if first.is_objective and not others else f"{goal}, for {quantity}"


def _mesh(transcription: Transcription) -> str:
    if transcription.structure.timeline.is_steady:
        return "none: the model is steady"
    return "; ".join(
        f"{mesh.time.name} from {mesh.times[0]:g} to {mesh.times[-1]:g}"
        f"{'' if mesh.after is None else f' after {mesh.after.name}'},"
        f" in {mesh.nfe} elements"
        + (f", as the model has it ({mesh.scheme})" if mesh.scheme else f" of {mesh.ncp} points")
        for mesh in transcription.structure.meshes
    )


def _functions(transcription: Transcription) -> tuple[str, ...]:
    return tuple(
        str(slot.signature) + (f", at {len(slot.firsts)} places" if slot.place[-1] else "")
        for slot in transcription.slots
    )


def _names(transcription: Transcription, role: Role) -> tuple[str, ...]:
    structure = transcription.structure
    present = structure.names(structure.used & (structure.role == role))
    return tuple(name for name in present if not structure.is_ours(name))
