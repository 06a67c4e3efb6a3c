"""Further starting points for an optimiser, besides the simulation of the user's guess."""

from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.nlp.ipopt import Solution
from pyomo_sdasm.solving.guess import solve_algebraics
from pyomo_sdasm.solving.limits import expected_ranges
from pyomo_sdasm.solving.scaling import cost_size
from pyomo_sdasm.structure.layout import Role, Structure

_INWARD = 0.1  # of a control's range
_WIDE = 1e3  # bounds wider than this many times the guess are not used as its range


def straight_lines(structure: Structure, given: Array) -> Array:
    """The guess, with each constant state replaced by lines between its prescribed values.

    A control on the edge of its range is moved inward, since it often has no effect there.
    """
    translation = structure.translation
    low, high = _ranges(structure, given)
    on_edge = (structure.role == Role.CONTROL) & ((given <= low) | (given >= high))
    margin = _INWARD * (high - low)
    x = np.where(on_edge, np.clip(given, low + margin, high - margin), given)
    prescribed = np.full(len(x) + 1, np.nan)  # column -1 is a fixed variable
    for row in np.flatnonzero(structure.equality & (structure.incidence.getnnz(axis=1) == 1)):
        if (column := translation.column(getattr(translation.owners[row], "body", None))) >= 0:
            prescribed[column] = translation.owners[row].ub
    for series, columns in structure.courses(Role.STATE):
        values, times = prescribed[columns], structure.timeline.mesh_of(series.time).times
        if series.first.fixed:
            values[0] = series.first.value
        known = np.isfinite(values)
        if known.sum() > 1 and len(np.unique(x[columns[~known & (columns >= 0)]])) == 1:
            x[columns[columns >= 0]] = np.interp(times, times[known], values[known])[columns >= 0]
    return solve_algebraics(structure, x)


def varied(structure: Structure, given: Array) -> Iterator[Array]:
    """Two guesses far apart: the controls are opposite ramps, and the parameters grow or shrink."""
    low, high = _ranges(structure, given)
    shares = [(mesh.times - mesh.times[0]) / np.ptp(mesh.times) for mesh in structure.meshes]
    progress = np.concatenate(shares)[structure.position]
    first, last = np.random.default_rng(0).uniform(0.1, 0.4, (2, len(structure.series)))
    ramp = (1 - progress) * first[structure.series_of] + progress * (1 - last[structure.series_of])
    for share, factor in ((ramp, 3.0), (1 - ramp, 1 / 3)):
        x = np.where(structure.role == Role.CONTROL, low + share * (high - low), given)
        scaled = np.clip(factor * given, *expected_ranges(structure))
        if structure.timeline.is_steady:  # its parameters are all that there is to vary
            scaled = low + share * (high - low)
        yield np.where(structure.role == Role.PARAMETER, scaled, x)


def _ranges(structure: Structure, given: Array) -> tuple[Array, Array]:
    """Where to look for each variable: between its bounds, or else around its guess."""
    lower, upper = expected_ranges(structure)
    reach = np.maximum(np.abs(given), 1.0)
    wide = ~(upper - lower < _WIDE * reach)
    low = np.where(wide, np.maximum(lower, given - reach), lower)
    return low, np.where(wide, np.minimum(upper, given + reach), upper)


def promising(
    structure: Structure, bounds: tuple[Array, Array], solution: Solution, samples: Sequence[Array]
) -> list[Array]:
    """The solution with its controls held at a sample's values, if that lowers the Hamiltonian.

    Returns the best such point, or an empty list. By Pontryagin's principle, no control lowers the
    Hamiltonian at the global optimum, however far away it is.
    """
    translation = structure.translation
    first = translation.first_variable_row
    rows = np.flatnonzero(solution.multipliers[:first])

    def lagrangian(x: Array) -> float:
        with np.errstate(all="ignore"):
            value = solution.multipliers[rows] @ translation.function.values(x)[rows]
        return float(np.nan_to_num(value, nan=np.inf))

    best, least = [], lagrangian(solution.x) - 1e-4 * cost_size(solution)
    for slot, points in zip(structure.slots, samples):
        steered = structure.steered(slot)
        columns = slot.inputs[:, steered]
        for point in points[:, steered] if steered.any() else ():
            x = solution.x.copy()
            x[columns] = np.clip(point, *(side[first + columns] for side in bounds))
            if (value := lagrangian(x)) < least:
                best, least = [x], value
    return best
