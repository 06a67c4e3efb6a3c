"""How each quantity changes with a number p of the model: a mutable Param, or a fixed value.

dq/dp = mu~ . d(F - active bounds)/dp  +  x~ . d(gradient of the Lagrangian)/dp
"""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.expr import identify_variables

from pyomo_sdasm.arrays import Array, Mask
from pyomo_sdasm.nlp.function import WithSettings
from pyomo_sdasm.nlp.ipopt import Solution
from pyomo_sdasm.nlp.translation import function_of, written_bounds
from pyomo_sdasm.sensitivity.analysis import Sensitivity
from pyomo_sdasm.structure.layout import Structure
from pyomo_sdasm.transcription.settings import all_settings


@np.errstate(all="ignore")
def derivatives(sensitivities: Sequence[Sensitivity]) -> dict[str, Array]:
    """By the name of each number, for each of the quantities of one solution."""
    structure, solution = sensitivities[0].structure, sensitivities[0].solution
    structure.translation.apply()
    if not (groups := dict(all_settings(structure))):
        return {}
    settings = [*chain(*groups.values())]
    rows, expressions = _rows(structure, solution, settings)
    function = function_of(expressions, structure.translation.variables, settings)
    (piece,), n = function.pieces, function.n_variables
    assert isinstance(piece, WithSettings)
    whole, x = piece.whole, piece.extended(solution.x)

    def on_rows(weights: Array) -> Array:
        return np.append(weights[rows], np.zeros(n))

    def by_setting(columns: Any, entries: Array, weights: Array) -> Any:
        terms = (np.where(weights != 0, entries, 0) * weights)[columns < 0]
        return np.bincount(-1 - columns[columns < 0], terms, len(settings))

    slopes, places, found = whole.jacobian_entries(x), whole.jacobian_pattern, []
    for each in sensitivities:
        total = by_setting(places.columns, slopes, on_rows(each.row_weights)[places.rows])
        if each.adjoint[0].any():
            entries = whole.hessian_entries(x, on_rows(solution.multipliers))
            moves = np.append(each.adjoint[0], np.zeros(len(settings)))
            for one, other in (whole.hessian_pattern, whole.hessian_pattern[::-1]):
                total = total + by_setting(one, entries, moves[other])
        found.append(total + function.constants.sum() * 0)  # NaN if a row could not be read
    starts = np.cumsum([0, *map(len, groups.values())])[:-1]
    return dict(zip(groups, np.add.reduceat(found, starts, axis=1).T))


def _refer_to(structure: Structure, members: set[int]) -> Mask:
    """The rows of the constraints that have one of these variables in them at their last time."""
    lasts = dict(zip(structure.row_series.tolist(), structure.translation.owners))
    found = [
        series
        for series, owner in lasts.items()
        if getattr(owner, "ctype", None) is pyo.Constraint
        and any(id(variable) in members for variable in identify_variables(owner.expr))
    ]
    return np.isin(structure.row_series, found)


def _rows(
    structure: Structure, at: Solution, settings: Sequence[Any]
) -> tuple[list[int], list[Any]]:
    """The rows that may have a setting in them, each less its nearer bound."""
    translation, timeline, x = structure.translation, structure.timeline, at.x
    values = translation.function.values(x)
    is_upper = np.abs(translation.upper - values) < np.abs(values - translation.lower)
    is_upper |= (translation.lower == translation.upper) & (at.multipliers > 0)
    ends = {id(value) for value in structure.block.final_value.values()}
    starts = {id(s.first) for s in structure.series if not s.static}
    only_at_ends = all(id(setting) in ends or id(setting) in starts for setting in settings)
    first = np.isin(timeline.element(structure.row_position), timeline.element(timeline.starts))
    # A rule along the path may refer to an initial value too, at all times alike.
    wanted = first | ~structure.along_path | _refer_to(structure, starts)
    wanted = np.append(wanted, np.zeros(len(x), bool)) | (not only_at_ends)
    rows, expressions = [], []
    for row in np.flatnonzero(wanted).tolist():
        owner, goal = translation.owners[row], row - translation.objective
        body = owner.body if getattr(owner, "ctype", None) is pyo.Constraint else 0.0
        body = translation.goals[goal] if 0 <= goal < len(translation.goals) else body
        bound = written_bounds(owner)[int(is_upper[row])]
        if not isinstance(expression := body if bound is None else body - bound, int | float):
            rows.append(row)
            expressions.append(expression)
    return rows, expressions
