"""The reasons for which a run stops."""

import math
from dataclasses import dataclass

from pyomo_sdasm.solving.answer import Answer
from pyomo_sdasm.structure.layout import Structure


@dataclass(frozen=True)
class Stop:
    """A named reason for stopping, and a sentence for the user."""

    status: str
    message: str


CONVERGED = Stop("converged", "The error estimate meets the tolerance.")


def unsolved(answer: Answer, structure: Structure, adapted: bool) -> Stop:
    """Why an answer has no QoI. `adapted` says whether finer meshes have been tried."""
    if structure.optimising and (violations := answer.violations):
        others = f" (also violated: {', '.join(violations[1:4])})" if violations[1:] else ""
        loosen = " or ".join(["it", *answer.conflicts[:3]])
        return Stop(
            "infeasible",
            f"No trajectory was found that meets {violations[0]}{others}. Loosen {loosen}, or give"
            " a better first guess.",
        )
    finer = "" if adapted else " If the mesh is too coarse, give a tolerance (rtol) to adapt it."
    if answer.solved:
        message = "The QoI is not finite at the solution. Check its expression."
    elif answer.stalled is not None:
        message = (
            f"The simulation stalls near {structure.beginning(answer.stalled)}. Check whether a"
            f" state grows without limit there, or an equation becomes undefined.{finer}"
        )
    else:
        message = (
            f"The solver did not converge ({answer.solution.status}). Give the variables better"
            f" initial values or bounds.{finer}"
        )
    return Stop("solve_failed", message)


def mesh_limit(error: float, trouble: str) -> Stop:
    size = f"stays at about {error:.2g}" if math.isfinite(error) else "is unknown"
    return Stop(
        "mesh_limit",
        f"The mesh cannot meet the tolerance. Its error {size}: {trouble}. Check the model for a"
        " jump, a singularity or a limit that cannot be kept; loosen the tolerance; or turn off the"
        " mesh check to use your own mesh.",
    )
