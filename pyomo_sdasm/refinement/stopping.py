"""The reasons for which a run stops."""

from dataclasses import dataclass

from pyomo_sdasm.solving.solver import Answer


@dataclass(frozen=True)
class Stop:
    """A named reason for stopping, and a sentence for the user."""

    status: str
    message: str


CONVERGED = Stop("converged", "The error estimate meets the tolerance.")


def unsolved(answer: Answer, status: str) -> Stop:
    if violations := answer.violations:
        others = f" (also violated: {', '.join(violations[1:4])})" if violations[1:] else ""
        loosen = " or ".join(["it", *answer.obstacles[:3]])
        return Stop(
            "infeasible",
            f"No trajectory was found that meets {violations[0]}{others}. Loosen {loosen}, or give"
            " a better first guess.",
        )
    return solve_failed(status)


def solve_failed(status: str) -> Stop:
    return Stop(
        "solve_failed",
        f"IPOPT did not converge ({status}). Give the variables better initial values or bounds,"
        " or change the mesh.",
    )
