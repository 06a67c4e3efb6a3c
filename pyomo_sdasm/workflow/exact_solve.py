"""A solve with the true functions themselves, for when they are cheap."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pyomo_sdasm.adaptation.adapter import Goal
from pyomo_sdasm.adaptation.mesh_solution import MeshSolution
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import EvaluationError, InputError
from pyomo_sdasm.evaluation.run_once import call
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.nlp.threads import one_thread
from pyomo_sdasm.refinement.convergence import exact_verdict, of_all_cases
from pyomo_sdasm.refinement.families.family import Family
from pyomo_sdasm.refinement.families.members import Members
from pyomo_sdasm.refinement.families.sweep import Sweeper
from pyomo_sdasm.refinement.targets import mesh_goals
from pyomo_sdasm.results.result import Context, Result
from pyomo_sdasm.runs.settings import Settings
from pyomo_sdasm.runs.starts import Start
from pyomo_sdasm.structure.layout import Slot
from pyomo_sdasm.surrogates.finite_differences import Differenced
from pyomo_sdasm.workflow.finish_run import described, reviewed, with_cases
from pyomo_sdasm.workflow.open_run import prepared


class Truth:
    """A true function on many points, with a count of its calls.

    IPOPT's trial steps may leave the domain. A failure out there is NaN, from which it backs off.
    So is the value where `valid` is False.
    """

    def __init__(self, truth: Any, slot: Slot) -> None:
        self._truth, self.signature, self._units = truth, slot.signature, slot.units
        self.calls = 0

    def __call__(self, points: Array) -> Array:
        signature = self.signature
        inside = (points == signature.domain.clip(points)).all(axis=1)
        values = np.full((len(points), len(signature.outputs)), np.nan)
        for k in np.flatnonzero(signature.domain.allows(signature.domain.clip(points))):
            self.calls += 1
            try:
                inputs = dict(zip(signature.inputs, points[k].tolist()))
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
def solve_exactly(problem: Problem, settings: Settings, sweeper: Sweeper | None = None) -> Result:
    if settings.tolerance and settings.mesh_check is False:
        raise InputError(
            "With the true functions a tolerance concerns only the mesh, so it needs the mesh"
            " check. Leave out one of the two."
        )
    case = prepared(problem, settings)
    family = None if problem.cases is None else Family(case)
    functions, truths = true_functions(problem, case.own.structure.slots)
    exact = [0.0] * len(case.quantities)

    def adapted(found: MeshSolution) -> MeshSolution:
        goal = Goal(partial(mesh_goals, case.quantities, exact))
        return case.adapter.adapt(found, goal) if case.method.adapting else found

    found = adapted(case.adapter.solve(case.own, functions, None, False))
    better, rivals = (
        case.restart(found, [], True, adapted) if case.method.optimising else (None, [])
    )
    found = better or found

    blank = Result("", "", _context=Context(settings.rtol, settings.atol))
    verdict, members, sweep = exact_verdict(case, found), None, None
    if family and found.outcome == "solved":
        start = Start(found.answer.solution.point, found.structure.ends)
        members = Members(functions, start, has_rivals=bool(rivals))
        sweep = (sweeper or Sweeper())(family, members)
        verdict = of_all_cases(verdict, sweep.outcomes) if verdict.status == "solved" else verdict
    result = described(blank, case, verdict)
    if found.outcome == "solved":
        noise = [
            f"The tolerance is below what the solver can resolve (about {found.noise(k):.1g}). For"
            " a QoI near zero, give atol."
            for k, error in enumerate(found.mesh_errors)
            if result.status == "solved" and error > case.quantities[k].tolerance(found.qois[k])
        ]
        result = replace(result, warnings=noise, _signatures=case.signatures)
        result = reviewed(result, case, found, [], {}, rivals)
    result = with_cases(result, family, members, sweep) if family else result
    calls = sum(truth.calls for truth in truths)
    return replace(result, evaluations=calls, cost=float(calls))
