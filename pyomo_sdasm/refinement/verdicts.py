"""The ways in which a run can stand, each with its sentence for the user."""

import enum
import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from pyomo_sdasm.adaptation.mesh_solution import MeshSolution
from pyomo_sdasm.refinement.targets import Target
from pyomo_sdasm.runs.ledger import Ledger, Sample
from pyomo_sdasm.runs.steps import Step
from pyomo_sdasm.solving.guess import unreached_event


class Reason(enum.Enum):
    """Why a target has not converged."""

    ABOVE_TOLERANCE = enum.auto()  # the errors of the surrogates and the mesh, together
    UNCONFIRMED = enum.auto()  # the last sample changed it by more than was estimated
    UNSAMPLED = enum.auto()  # a place that may matter has no sample


@dataclass(frozen=True)
class Verdict:
    """`reasons` has the targets that have not converged, the furthest from it first."""

    status: str
    message: str
    reasons: Mapping[Target, Reason] = field(default_factory=dict)
    certain: bool = False  # a failure's cause is in the model, so an earlier answer was wrong
    warning: str = ""


def unsolved(found: MeshSolution, adapted: bool) -> Verdict:
    """Why a solution has no QoI. `adapted` says whether finer meshes have been tried."""
    answer = found.answer
    if found.structure.optimising and (violations := answer.violations):
        others = f" (also violated: {', '.join(violations[1:4])})" if violations[1:] else ""
        loosen = " or ".join(["it", *answer.conflicts[:3]])
        kind = "solution" if found.structure.timeline.is_steady else "trajectory"
        return Verdict(
            "infeasible",
            f"No {kind} was found that meets {violations[0]}{others}. Loosen {loosen}, or give"
            " a better first guess.",
        )
    if answer.growing:
        return Verdict(
            "unbounded",
            f"The problem is unbounded: the objective keeps improving as '{answer.growing}' grows"
            " without limit. Bound it, or give it a cost.",
        )
    simulation_failed = not (found.structure.optimising or answer.solved)
    if simulation_failed and (missed := unreached_event(found.structure, found.solver.given)):
        return Verdict("solve_failed", missed, certain=True)
    finer = " If the mesh is too coarse, give a tolerance (rtol) to adapt it."
    finer *= not (adapted or found.structure.timeline.is_given)
    if answer.solved:
        message = "The QoI is not finite at the solution. Check its expression."
    elif answer.stalled is not None:
        message = (
            f"The simulation stalls near {found.structure.beginning(answer.stalled)}. Check whether"
            f" a state grows without limit there, or an equation becomes undefined.{finer}"
        )
    else:
        message = (
            f"The solver did not converge ({answer.solution.status}). Give the variables better"
            f" initial values or bounds.{finer}"
        )
    return Verdict("solve_failed", message)


def with_earlier_answer(failure: Verdict, step: Step, has_budget: bool) -> Verdict:
    warning = (
        f"The solves after step {step.step} failed, so the answer and its estimate are those of"
        f" that step, after {step.evaluations} evaluations. {failure.message}"
    )
    if has_budget:
        return Verdict("no_information", "Further samples gave no solution.", warning=warning)
    return Verdict("budget_spent", "The budget is spent.", warning=warning)


def mesh_limit(error: float, trouble: str, limit: Target | None = None) -> Verdict:
    size = f"stays at about {error:.2g}" if math.isfinite(error) else "is unknown"
    size = f"in {limit.title} {size} of that limit's size" if limit else size
    return Verdict(
        "mesh_limit",
        f"The mesh cannot meet the tolerance. Its error {size}: {trouble}. Check the model for a"
        " jump, a singularity or a limit that cannot be kept; loosen the tolerance; or turn off the"
        " mesh check to use your own mesh.",
    )


def evaluation_failed(opening: str, ledger: Ledger, sample: Sample) -> Verdict:
    point = ledger.point_of(sample)
    return Verdict("evaluation_failed", f"{opening}: {sample.function}({point}): {sample.cause}")
