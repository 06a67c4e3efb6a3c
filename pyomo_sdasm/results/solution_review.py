"""From a last solution to a result: its mesh error, and all that the user should be warned of."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pyomo_sdasm.nlp.ipopt import Solution
from pyomo_sdasm.results.solution_tables import Solved
from pyomo_sdasm.sensitivity.analysis import Sensitivity
from pyomo_sdasm.solving.limits import limit_name
from pyomo_sdasm.solving.mesh_error import mesh_error
from pyomo_sdasm.solving.solver import Answer, Solver
from pyomo_sdasm.surrogates.protocol import Smooth
from pyomo_sdasm.transcription.pipeline import Transcription


def review(
    solver: Solver,
    answer: Answer,
    sensitivity: Sensitivity,
    functions: Sequence[Smooth],
    estimate: float,
    mesh_check: bool,
    tolerance: float = 0.0,
) -> dict[str, Any]:
    """The fields of a result that a valid solution gives. `estimate` is 0 with no surrogate."""
    transcription = solver.transcription
    qoi = transcription.qoi(answer.solution.x)
    warnings = [
        *transcription.notes,
        *_domain_warnings(transcription, answer.solution),
        *_kkt_warnings(transcription, sensitivity),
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
            f"The mesh's error (about {error:.2g}){beyond}. For a better answer raise nfe in"
            f" sd.Problem, now {transcription.structure.mesh.nfe}."
        )
    solved = Solved(transcription, answer.solution, sensitivity)
    numbers = {"qoi": qoi, "error_estimate": estimate, "mesh_error": error}
    return numbers | solved.fields() | {"warnings": tuple(warnings), "_solved": solved}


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
