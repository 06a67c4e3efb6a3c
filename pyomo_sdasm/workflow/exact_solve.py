"""A solve with the true functions themselves, for when they are cheap."""

import math
from typing import Any

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import EvaluationError, InputError
from pyomo_sdasm.evaluation.run_once import call
from pyomo_sdasm.modeling.function import Signature
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.refinement.stopping import solve_failed, unsolved
from pyomo_sdasm.results.result import Result
from pyomo_sdasm.results.solution_review import review
from pyomo_sdasm.runs.settings import Settings
from pyomo_sdasm.surrogates.finite_differences import Differenced
from pyomo_sdasm.workflow.open_run import prepared


class Truth:
    """A true function on many points, with a count of its calls.

    IPOPT's trial steps may leave the domain. A failure out there is NaN, from which it backs off.
    """

    def __init__(self, truth: Any, signature: Signature) -> None:
        self._truth, self.signature = truth, signature
        self.calls = 0

    def __call__(self, points: Array) -> Array:
        signature = self.signature
        inside = (points == signature.domain.clip(points)).all(axis=1)
        values = np.full((len(points), len(signature.outputs)), np.nan)
        self.calls += len(points)
        for k, point in enumerate(points.tolist()):
            try:
                outputs = call(self._truth, dict(zip(signature.inputs, point)), signature.outputs)
            except EvaluationError:
                if inside[k]:
                    raise
            else:
                values[k] = [outputs[name] for name in signature.outputs]
        return values


def true_functions(problem: Problem) -> tuple[list[Differenced], list[Truth]]:
    """For the grey boxes, and for counting."""
    for function in problem.functions:
        if function.truth is None:
            raise InputError(
                f"Component function '{function.name}' has truth=None, so there is nothing to solve"
                " with. Give it a function, or refine it with ask and tell."
            )
    truths = [Truth(function.truth, Signature.of(function)) for function in problem.functions]
    return [Differenced(truth, truth.signature.domain) for truth in truths], truths


def solve_exactly(problem: Problem, sensitivity: str | None, mesh_check: bool) -> Result:
    stepper = prepared(problem, Settings(sensitivity=sensitivity))
    transcription, solver = stepper.transcription, stepper.solver
    functions, truths = true_functions(problem)
    transcription.use(functions)
    answer = solver.solve()
    if transcription.optimising and (not answer.solved or answer.relaxed):
        answer = solver.insist(answer)
    if not answer.solved or (transcription.optimising and answer.violations):
        stop = unsolved(answer, answer.solution.status)
    elif not math.isfinite(transcription.qoi(answer.solution.x)):
        stop = solve_failed("the QoI is not finite")
    else:
        fields = review(solver, answer, stepper.sensitivity(answer), functions, 0.0, mesh_check)
        calls, message = sum(truth.calls for truth in truths), "Solved with the true functions."
        return Result(
            "solved", message, evaluations=calls, _signatures=stepper.signatures, **fields
        )
    return Result(stop.status, stop.message, evaluations=sum(truth.calls for truth in truths))
