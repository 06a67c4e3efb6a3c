"""A result's fields from the last solution: its numbers, mesh error and warnings."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from pyomo_sdasm.adaptation.adapter import Adapter
from pyomo_sdasm.adaptation.mesh_solution import MeshSolution
from pyomo_sdasm.nlp.ipopt import Solution
from pyomo_sdasm.results.result import NUMBERS, quantity_table
from pyomo_sdasm.results.solution_tables import Solved
from pyomo_sdasm.sensitivity.analysis import Sensitivity
from pyomo_sdasm.solving.limits import limit_name
from pyomo_sdasm.transcription.pipeline import Transcription


def review(
    found: MeshSolution,
    sensitivity: Sensitivity,
    estimates: Sequence[float],
    mesh_errors: Sequence[float],
    mesh_warnings: Sequence[str],
) -> dict[str, Any]:
    """The fields of a result that a valid solution gives. An estimate is 0 with no surrogate."""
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
    errors = [error if math.isfinite(error) else math.nan for error in mesh_errors]
    rows = list(zip(transcription.qois(found.x).tolist(), estimates, errors))
    numbers: dict[str, Any] = dict(zip(NUMBERS, rows[0]))
    numbers["quantities"] = quantity_table(
        {q.name: r for q, r in zip(transcription.quantities, rows)}
    )
    return numbers | solved.fields() | {"warnings": warnings, "_solved": solved}


def mesh_review(
    adapter: Adapter,
    found: MeshSolution,
    estimates: Sequence[float],
    tolerance: Callable[[float], float],
) -> tuple[list[float], list[str]]:
    """The mesh's error in each quantity, and a warning for each that matters."""
    check = adapter.measure(found)
    if check is None or not check.fine.answer.solved:
        unknown = "The problem did not solve on a finer mesh, so the mesh's error is unknown."
        return [math.nan] * len(estimates), [unknown]
    errors, warnings = [each.estimate for each in check.each], []
    meshes, quantities = found.structure.meshes, found.solver.transcription.quantities
    for each, quantity, error, estimate in zip(found.each, quantities, errors, estimates):
        round_off = 1e-8 * max(abs(each.qoi), each.qoi_size)
        if error > max(estimate or 1e-3 * abs(each.qoi), tolerance(each.qoi), round_off):
            which = f" in '{quantity.name}'" if len(quantities) > 1 else ""
            beyond = f" exceeds the surrogate's ({estimate:.2g})" if estimate else " is large"
            warnings.append(
                f"The mesh's error{which} (about {error:.2g}){beyond}. For a better answer give a"
                " tolerance (rtol), which adapts the mesh, or raise nfe in"
                f" sd.{'Phase' if len(meshes) > 1 else 'Problem'}, now"
                f" {', '.join(str(mesh.nfe) for mesh in meshes)}."
            )
    return errors, warnings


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
