"""A result's part that comes from the last solution: its numbers, tables and warnings."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from pyomo_sdasm.adaptation.mesh_solution import MeshSolution
from pyomo_sdasm.nlp.ipopt import Solution
from pyomo_sdasm.results.result import Result, with_quantities
from pyomo_sdasm.results.solution_tables import Solved
from pyomo_sdasm.sensitivity.analysis import Sensitivity
from pyomo_sdasm.solving.limits import limit_name
from pyomo_sdasm.transcription.pipeline import Transcription


def with_solution(
    result: Result,
    found: MeshSolution,
    sensitivity: Sensitivity,
    estimates: Sequence[float],
    rivals: Sequence[float],
) -> Result:
    """With a valid solution. `estimates` are the surrogates' errors in its quantities."""
    transcription, answer = found.transcription, found.answer
    warnings = (
        *transcription.notes,
        *(f"The simulation violates {limit}." for limit in answer.violations),
        *_domain_warnings(transcription, answer.solution),
        *_rival_warnings(rivals),
        *_kkt_warnings(transcription, sensitivity),
        *result.warnings,
    )
    errors = [e if math.isfinite(e) else None for e in found.mesh_errors] or [None] * len(estimates)
    rows = zip(found.qois.tolist(), estimates, errors)
    result = with_quantities(result, {q.name: r for q, r in zip(transcription.quantities, rows)})
    solved = Solved(transcription, answer.solution, sensitivity)
    return replace(result, **vars(solved.tables()), warnings=warnings, _solved=solved)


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
        for (name, lower, upper), columns in zip(ranges, slot.later_inputs.T):
            y, rows = solution.x[columns], translation.first_variable_row + columns
            margin, where = 1e-6 * (upper - lower), f"'{name}' of '{function.name}'"
            if y.min() < lower - margin or y.max() > upper + margin:
                yield (
                    f"The trajectory leaves the domain: {where} runs from {y.min():.4g} to"
                    f" {y.max():.4g}, and its domain from {lower:.4g} to {upper:.4g}. Check the"
                    " units, or widen the domain."
                )
                continue
            at_lower = (y < lower + margin) & (translation.lower[rows] < lower - margin)
            at_upper = (y > upper - margin) & (translation.upper[rows] > upper + margin)
            force = np.abs(solution.multipliers[rows][at_lower | at_upper]).sum()
            if force * (upper - lower) > 1e-4 * solution.scaled.scaling.objective:
                yield (
                    f"The optimum is limited by the domain of {where}, not by the model's own"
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
        yield (
            f"Weakly active: the solution only just touches {', '.join(weak[:5])}. The answer is"
            " valid, but sensitivities there hold in one direction only."
        )
