"""A solve with the true functions themselves, for when they are cheap."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pyomo_sdasm.adaptation.adapter import SHARE, Adapted
from pyomo_sdasm.adaptation.mesh_solution import MeshSolution
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import EvaluationError, InputError
from pyomo_sdasm.evaluation.run_once import call
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.nlp.threads import one_thread
from pyomo_sdasm.refinement.step import Stepper
from pyomo_sdasm.refinement.stopping import Stop, mesh_limit, unsolved
from pyomo_sdasm.results.context import Context
from pyomo_sdasm.results.result import Result
from pyomo_sdasm.results.solution_review import mesh_review, review
from pyomo_sdasm.runs.settings import Settings
from pyomo_sdasm.solving.answer import DISTINCT
from pyomo_sdasm.structure.layout import Slot
from pyomo_sdasm.surrogates.finite_differences import Differenced
from pyomo_sdasm.workflow.open_run import prepared


class Truth:
    """A true function on many points, with a count of its calls.

    IPOPT's trial steps may leave the domain. A failure out there is NaN, from which it backs off.
    """

    def __init__(self, truth: Any, slot: Slot) -> None:
        self._truth, self.signature, self._units = truth, slot.signature, slot.units
        self.calls = 0

    def __call__(self, points: Array) -> Array:
        signature = self.signature
        inside = (points == signature.domain.clip(points)).all(axis=1)
        values = np.full((len(points), len(signature.outputs)), np.nan)
        self.calls += len(points)
        for k, point in enumerate(points.tolist()):
            try:
                inputs = dict(zip(signature.inputs, point))
                outputs = call(self._truth, inputs, signature.outputs, self._units)
            except EvaluationError:
                if inside[k]:
                    raise
            else:
                values[k] = [outputs[name] for name in signature.outputs]
        return values


def true_functions(
    problem: Problem, slots: Sequence[Slot]
) -> tuple[list[Differenced], list[Truth]]:
    """The functions with finite differences for the grey boxes, and those that count the calls."""
    for function in problem.functions:
        if function.truth is None:
            raise InputError(
                f"Component function '{function.name}' has truth=None, so there is nothing to solve"
                " with. Give it a function, or refine it with ask and tell."
            )
    truths = [Truth(function.truth, slot) for function, slot in zip(problem.functions, slots)]
    return [Differenced(truth, truth.signature.domain) for truth in truths], truths


@one_thread
def solve_exactly(
    problem: Problem,
    sensitivity: str | None,
    mesh_check: bool,
    rtol: float | None = None,
    atol: float | None = None,
) -> Result:
    settings = Settings(sensitivity=sensitivity, mesh_check=mesh_check, rtol=rtol, atol=atol)
    if (rtol or atol) and not mesh_check:
        raise InputError(
            "With the true functions a tolerance concerns only the mesh, so it needs the mesh"
            " check. Leave out one of the two."
        )
    stepper = prepared(problem, settings)
    functions, truths = true_functions(problem, stepper.transcription.slots)
    stepper.adapter.use(functions)
    found = _best(stepper)
    stepper.move_to(found.solver)
    answer, fields = found.answer, dict[str, Any]()
    infeasible = found.structure.optimising and answer.violations
    if not answer.solved or infeasible or not all(math.isfinite(s.qoi) for s in found.each):
        stop = unsolved(answer, found.structure, stepper.adapting)
    else:
        exact = [0.0] * len(found.each)
        errors, (stop, warnings) = (
            found.errors or [math.nan] * len(exact),
            _mesh_status(found, settings),
        )
        if not stepper.adapting and mesh_check:
            errors, warnings = mesh_review(stepper.adapter, found, exact, settings.tolerance)
        fields = review(found, stepper.sensitivity(answer), exact, errors, warnings)
        fields["_signatures"] = stepper.signatures
    fields["_context"] = Context(settings.rtol, settings.atol).of(stepper.transcription)
    calls = sum(truth.calls for truth in truths)
    return Result(stop.status, stop.message, evaluations=calls, **fields)


def _mesh_status(found: Adapted, settings: Settings) -> tuple[Stop, list[str]]:
    """Whether a valid solution's mesh meets the tolerance, with any warnings."""
    warnings = []
    for each, error in zip(found.each, found.errors):
        if error > max(settings.tolerance(each.qoi), each.noise):
            stop = mesh_limit(error, found.trouble)
            return stop, [stop.message]
        if error > settings.tolerance(each.qoi):
            warnings.append(
                f"The tolerance is below what the solver can resolve (about {each.noise:.1g})."
                " For a QoI near zero, give atol."
            )
    return Stop("solved", "Solved with the true functions."), warnings


def _best(stepper: Stepper) -> Adapted:
    """The best solution of all the starts, on a mesh that meets the tolerance if there is one."""
    adapter = stepper.adapter

    def goals(qois: Array) -> Array:
        return SHARE * np.array([stepper.settings.tolerance(qoi) for qoi in qois])

    def adapted(solution: MeshSolution) -> Adapted:
        if not stepper.adapting:
            return Adapted(solution.solver, solution.answer)
        return adapter.adapt(solution, goals)

    found = adapted(MeshSolution(adapter.first, adapter.first.solve()))
    if not found.structure.optimising:
        return found
    rival = stepper.restart(found, [], thorough=True)
    if rival.answer.beats(found.answer):
        other = adapted(rival)
        found = found if found.answer.beats(other.answer, DISTINCT) else other
    return replace(found, answer=replace(found.answer, rivals=rival.answer.rivals))
