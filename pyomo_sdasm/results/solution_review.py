"""From a last solution to a result: its mesh error, and all that the user should be warned of."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pyomo_sdasm.adaptation.adapter import Adapter
from pyomo_sdasm.adaptation.mesh_solution import MeshSolution
from pyomo_sdasm.nlp.ipopt import Solution
from pyomo_sdasm.results.solution_tables import Solved
from pyomo_sdasm.sensitivity.analysis import Sensitivity
from pyomo_sdasm.solving.limits import limit_name
from pyomo_sdasm.transcription.pipeline import Transcription


def review(
    found: MeshSolution,
    sensitivity: Sensitivity,
    estimate: float,
    mesh_error: float,
    mesh_warnings: Sequence[str],
) -> dict[str, Any]:
    """The fields of a result that a valid solution gives. `estimate` is 0 with no surrogate."""
    transcription, answer = found.solver.transcription, found.answer
    warnings = (
        *transcription.notes,
        *(f"The simulation violates {limit}." for limit in answer.violations),
        *_domain_warnings(transcription, answer.solution),
        *_rival_warnings(answer.rivals),
        *_kkt_warnings(transcription, sensitivity),
        *mesh_warnings,
    )
    solved = Solved(transcription, answer.solution, sensitivity)
    error = mesh_error if math.isfinite(mesh_error) else math.nan
    numbers = {"qoi": found.qoi, "error_estimate": estimate, "mesh_error": error}
    return numbers | solved.fields() | {"warnings": warnings, "_solved": solved}


def mesh_review(
    adapter: Adapter, found: MeshSolution, estimate: float, tolerance: float
) -> tuple[float, list[str]]:
    """The mesh's error, and a warning if it matters. `estimate` is 0 with no surrogate."""
    check = adapter.measure(found)
    if check is None or not check.fine.answer.solved:
        unknown = "The problem did not solve on a finer mesh, so the mesh's error is unknown."
        return math.nan, [unknown]
    error, round_off = check.estimate, 1e-8 * max(abs(found.qoi), found.qoi_size)
    if not error > max(estimate or 1e-3 * abs(found.qoi), tolerance, round_off):
        return error, []
    beyond = f" exceeds the surrogate's ({estimate:.2g})" if estimate else " is large"
    return error, [
        f"The mesh's error (about {error:.2g}){beyond}. For a better answer give a tolerance"
        " (rtol), which adapts the mesh, or raise nfe in sd.Problem, now"
        f" {found.structure.mesh.nfe}."
    ]


def _rival_warnings(rivals: Sequence[float]) -> Iterator[str]:
    if values := list(dict.fromkeys(f"{objective:.5g}" for objective in rivals)):
        yield (
            f"Other starts led to worse local optima, with objectives of {', '.join(values)}. This"
            " is the best that was found, and a better one may exist: try other first guesses."
        )


def _domain_warnings(transcription: Transcription, solution: Solution) -> Iterator[str]:
    translation = transcription.translation
    for slot in transcription.slots:
        function = slot.signature
        ranges = zip(function.inputs, function.lower, function.upper)
        for (name, lower, upper), columns in zip(ranges, slot.inputs[1:].T):
            y, rows = solution.x[columns], translation.first_variable_row + columns
            margin, where = 1e-6 * (upper - lower), f"'{name}' of '{function.name}'"
            if y.min() < lower - margin or y.max() > upper + margin:
                yield (
                    f"The trajectory leaves the domain: {where} runs from {y.min():.4g} to"
                    f" {y.max():.4g}, and its domain from {lower:.4g} to {upper:.4g}. Widen the"
                    " domain."
                )
                continue
            at_lower = (y < lower + margin) & (translation.lower[rows] < lower - margin)
            at_upper = (y > upper - margin) & (translation.upper[rows] > upper + margin)
            force = np.abs(solution.multipliers[rows][at_lower | at_upper]).sum()
            if force * (upper - lower) > 1e-4 * solution.scaled.scaling.objective:
                yield (
                    f"The optimum is held back by the domain of {where}, not by the model's own"
                    " bounds. Widen the domain if the function can be evaluated beyond it."
                )


def _kkt_warnings(transcription: Transcription, sensitivity: Sensitivity) -> Iterator[str]:
    if not transcription.optimising:
        return
    flat, dependent = sensitivity.kkt.singular
    if flat:
        yield (
            "The KKT matrix is singular: the optimum is not unique, so changes of the trajectory,"
            " and of any QoI but the objective, are undefined. Add a small cost on the controls."
        )
    if dependent:
        yield (
            "The KKT matrix is singular: some active constraints repeat each other, so their"
            " multipliers are not unique."
        )
    rows = sensitivity.kkt.weakly_active.tolist()
    if weak := list(dict.fromkeys(limit_name(transcription.structure, row) for row in rows)):
        yield f"Weakly active, so sensitivities are one-sided there: {', '.join(weak[:5])}."
