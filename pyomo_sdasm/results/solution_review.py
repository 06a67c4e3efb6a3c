"""A result's part that comes from the last solution: its numbers, tables and warnings."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pyomo_sdasm.adaptation.mesh_solution import MeshSolution
from pyomo_sdasm.adaptation.summits import Spread
from pyomo_sdasm.errors import listed, quoted
from pyomo_sdasm.nlp.ipopt import Solution
from pyomo_sdasm.results.error_bars import ErrorBars
from pyomo_sdasm.results.limit_table import LimitReview, limit_table
from pyomo_sdasm.results.result import SHOWN, Result, with_quantities
from pyomo_sdasm.results.solution_tables import Solved
from pyomo_sdasm.sensitivity.analysis import Sensitivity
from pyomo_sdasm.sensitivity.derivatives import derivatives
from pyomo_sdasm.sensitivity.stability import amplification
from pyomo_sdasm.solving.limits import limit_name
from pyomo_sdasm.transcription.pipeline import Transcription


@dataclass(frozen=True)
class Review:
    """What is known of a valid solution."""

    found: MeshSolution
    sensitivity: Sensitivity
    spread: Spread
    estimates: Mapping[str, float]  # the surrogates' errors, by target
    rivals: Sequence[float]
    limit_rtol: Callable[[str], float]


def with_solution(result: Result, review: Review) -> Result:
    found, spread = review.found, review.spread
    transcription, solution = found.transcription, found.answer.solution
    names = [quantity.name for quantity in transcription.quantities]
    errors = [e if math.isfinite(e) else None for e in found.mesh_errors] or [None] * len(names)
    rows = zip(found.qois.tolist(), (review.estimates.get(name, 0.0) for name in names), errors)
    solved = Solved(transcription, solution, review.sensitivity)
    result = replace(with_quantities(result, dict(zip(names, rows))), **vars(solved.tables()))
    bars = ErrorBars(found, spread.of_solution, solved.members)
    limits = LimitReview(
        found, partial(spread.along, held=transcription.optimising), review.estimates
    )
    context = replace(result._context, limited=limits.columns(solved.members))
    has_plan = transcription.optimising and not found.structure.timeline.is_steady
    if has_plan and math.isfinite(growth := amplification(found.structure, solution)):
        context = replace(context, amplification=growth)
    return replace(
        result,
        limits=limit_table(limits.rows()),
        derivatives=pd.DataFrame(derivatives(found.sensitivities), result.quantities.index),
        trajectory_errors=bars.of_trajectory(result.trajectory),
        parameter_errors=bars.of_parameters(result.parameters),
        units={**limits.units(), **result.units},
        warnings=(
            *transcription.notes,
            *limits.warnings(review.limit_rtol),
            *domain_warnings(transcription, solution),
            *_rival_warnings(review.rivals),
            *_kkt_warnings(transcription, review.sensitivity),
            *result.warnings,
        ),
        _limit_curves=limits.curves(SHOWN),
        _context=context,
        _solved=solved,
    )


def _rival_warnings(rivals: Sequence[float]) -> Iterator[str]:
    if values := list(dict.fromkeys(f"{objective:.5g}" for objective in rivals)):
        yield (
            f"Other starts led to worse local optima, with objectives of {', '.join(values)}. This"
            " is the best that was found, and a better one may exist: try other first guesses."
        )


def domain_warnings(transcription: Transcription, solution: Solution) -> Iterator[str]:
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
    structure, (flat, dependent) = transcription.structure, sensitivity.kkt.singular
    if len(flat):
        names = (structure.series[k].name for k in structure.series_of[flat])
        own = [name for name in names if not structure.is_ours(name)]
        yield (
            f"The KKT matrix is singular: the optimum is not unique in {quoted(own)}, so changes of"
            " the solution, and of any QoI but the objective, are undefined. Fix what has no"
            " effect, or add a small cost on it."
        )
    if len(dependent):
        rows = listed((limit_name(structure, row) for row in dependent.tolist()), 5)
        yield (
            "The KKT matrix is singular: some active constraints repeat each other, so their"
            f" multipliers are not unique: {rows}."
        )
    rows = sensitivity.kkt.weakly_active.tolist()
    if weak := list(dict.fromkeys(limit_name(transcription.structure, row) for row in rows)):
        yield (
            f"Weakly active: the solution only just touches {', '.join(weak[:5])}. The answer is"
            " valid, but sensitivities there hold in one direction only."
        )
