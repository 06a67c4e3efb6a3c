"""From a last solution to a result: its mesh error, and all that the user should be warned of."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.modeling.solving import Answer, Solver
from pyomo_sdasm.modeling.transcription import Transcription
from pyomo_sdasm.refinement.tables import Solved
from pyomo_sdasm.sensitivity.analysis import Sensitivity
from pyomo_sdasm.surrogates.protocol import Smooth


def review(
    solver: Solver,
    answer: Answer,
    sensitivity: Sensitivity,
    functions: Sequence[Smooth],
    estimate: float,
    mesh_check: bool,
    tolerance: float = 0.0,
) -> dict[str, Any]:
    """The fields of a result that a valid solution gives. An `estimate` of 0 means no surrogate."""
    transcription = solver.transcription
    qoi = transcription.qoi(answer.solution.x)
    warnings = [
        *transcription.notes,
        *_domain_warnings(solver, answer),
        *_kkt_warnings(solver, sensitivity),
    ]
    warnings += [f"The simulation violates {limit}." for limit in answer.violations]
    error = mesh_error(transcription, answer, functions) if mesh_check else math.nan
    if mesh_check and math.isnan(error):
        warnings.append(
            "The problem did not solve on a finer mesh, so the mesh's error is unknown."
        )
    elif error > max(estimate or 1e-3 * abs(qoi), tolerance, 1e-8 * abs(qoi)):
        beyond = f" exceeds the surrogate's ({estimate:.2g})" if estimate else " is large"
        warnings.append(
            f"The mesh's error (about {error:.2g}){beyond}. For a better answer raise nfe, now"
            f" {transcription.mesh.nfe}."
        )
    solved = Solved(transcription, answer.solution, sensitivity)
    numbers = {"qoi": qoi, "error_estimate": estimate, "mesh_error": error}
    return numbers | solved.fields() | {"warnings": tuple(warnings), "_solved": solved}


def mesh_error(coarse: Transcription, answer: Answer, functions: Sequence[Smooth]) -> float:
    """Twice the change on a mesh twice as fine, which covers convergence of any order from 1 up."""
    try:
        fine = Transcription(coarse.problem, 2 * coarse.mesh.nfe)
        solver = Solver(fine)
    except ModelError:
        return math.nan
    fine.use(functions)
    x, start = answer.solution.x, solver.given.copy()
    places = {
        series.name: columns
        for series, columns in zip(coarse.structure.series, coarse.structure.columns)
    }
    for series, columns in zip(fine.structure.series, fine.structure.columns):
        known = places[series.name] >= 0
        if known.any():
            values = np.interp(
                fine.mesh.times, coarse.mesh.times[known], x[places[series.name][known]]
            )
            start[columns[columns >= 0]] = values[columns >= 0]
    refined = solver.polish(start, answer.relaxed)
    if not refined.solved:
        return math.nan
    return 2 * abs(fine.qoi(refined.solution.x) - coarse.qoi(x))


def _domain_warnings(solver: Solver, answer: Answer) -> Iterator[str]:
    transcription, solution = solver.transcription, answer.solution
    translation = transcription.translation
    for slot in transcription.slots:
        signature = slot.signature
        for name, columns, lower, upper in zip(
            signature.inputs, slot.inputs[1:].T, signature.lower, signature.upper
        ):
            y, rows, margin = (
                solution.x[columns],
                translation.first_variable_row + columns,
                1e-6 * (upper - lower),
            )
            where = f"'{name}' of '{signature.name}'"
            if y.min() < lower - margin or y.max() > upper + margin:
                yield (
                    f"The trajectory leaves the domain: {where} runs from {y.min():.4g} to {y.max():.4g},"
                    f" and its domain from {lower:.4g} to {upper:.4g}. Widen the domain."
                )
            elif transcription.optimising:
                at_lower = (y < lower + margin) & (translation.lower[rows] < lower - margin)
                at_upper = (y > upper - margin) & (translation.upper[rows] > upper + margin)
                force = np.abs(solution.multipliers[rows][at_lower | at_upper]).sum() * (
                    upper - lower
                )
                if force > 1e-4 * solution.scaled.scaling.objective:
                    yield (
                        f"The optimum is held back by the domain of {where}, not by the model's own"
                        " bounds. Widen the domain if the function can be evaluated beyond it."
                    )


def _kkt_warnings(solver: Solver, sensitivity: Sensitivity) -> Iterator[str]:
    if not solver.transcription.optimising:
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
    if weak := list(dict.fromkeys(map(solver.limit_name, sensitivity.kkt.weakly_active))):
        yield f"Weakly active, so sensitivities are one-sided there: {', '.join(weak[:5])}."
