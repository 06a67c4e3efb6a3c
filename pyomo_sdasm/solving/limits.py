"""The limits on a transcription's rows: which a solve must meet, and which it has violated."""

from collections import defaultdict

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.nlp.ipopt import Solution
from pyomo_sdasm.structure.layout import Structure

VIOLATED = 1e-6  # of a row's typical size
_BINDING = 0.05  # the least force of a binding limit, as a share of the price of a violation


def row_bounds(structure: Structure) -> tuple[Array, Array]:
    """A simulation keeps its equations only; an optimiser must also stay inside the domains."""
    translation = structure.translation
    lower, upper = translation.lower.copy(), translation.upper.copy()
    for row in np.flatnonzero(lower > upper).tolist():
        raise ModelError(f"'{translation.name(row)}' has a lower bound above its upper bound.")
    if structure.optimising:
        _confine(structure, lower, upper)
    else:
        loose = np.append(~structure.equality, np.ones(translation.function.n_variables, bool))
        lower[loose], upper[loose] = -np.inf, np.inf
    return lower, upper


def _confine(structure: Structure, lower: Array, upper: Array) -> None:
    """Narrow each input's bounds to its domain, unless an equation fixes its value."""
    first = structure.translation.first_variable_row
    alone = structure.equality & (structure.incidence.getnnz(axis=1) == 1)
    determined = structure.incidence[np.flatnonzero(alone)].getnnz(axis=0) > 0
    for slot in structure.slots:
        function = slot.signature
        ranges = zip(function.inputs, function.lower, function.upper)
        for (name, low, high), columns in zip(ranges, slot.later_inputs.T):
            rows = first + columns[~determined[columns]]
            if (lower[rows] > high).any() or (upper[rows] < low).any():
                raise ModelError(
                    f"The bounds of input '{name}' lie outside its domain ({low:g}, {high:g})"
                    f" in '{function.name}'. Check the units of both."
                )
            lower[rows] = np.maximum(lower[rows], low)
            upper[rows] = np.minimum(upper[rows], high)


def expected_ranges(structure: Structure) -> Array:
    """(2, variables): the bounds of each variable, narrowed to the domain if it is an input."""
    translation, first = structure.translation, structure.translation.first_variable_row
    lower, upper = np.array([translation.lower[first:], translation.upper[first:]])
    for slot in structure.slots:
        lower[slot.inputs] = np.maximum(lower[slot.inputs], slot.signature.lower)
        upper[slot.inputs] = np.minimum(upper[slot.inputs], slot.signature.upper)
    return np.array([lower, np.maximum(lower, upper)])


@np.errstate(invalid="ignore")  # a quantity may be infinite
def violations(structure: Structure, solution: Solution) -> tuple[str, ...]:
    """The names of the user's limits that a solution violates, worst first."""
    translation = structure.translation
    values = translation.function.values(solution.x)
    excess = np.maximum(translation.lower - values, values - translation.upper)
    excess /= solution.scaled.scaling.rows
    excess[translation.first_variable_row :][~structure.used] = 0.0
    excess[solution.scaled.program.definitions.rows] = 0.0  # these hold by construction
    broken = np.flatnonzero(excess > VIOLATED)
    worst_first = broken[np.argsort(-excess[broken])].tolist()
    return tuple(dict.fromkeys(limit_name(structure, row) for row in worst_first))


def binding_limits(structure: Structure, solution: Solution, price: float) -> tuple[str, ...]:
    """The limits that bind a relaxed solution, violated or not, largest multiplier first.

    Loosening one lowers the violation, which costs `price` for each scaled unit.
    """
    translation, scaling = structure.translation, solution.scaled.scaling
    forces = np.abs(solution.multipliers) * scaling.rows / scaling.objective
    limited = np.isfinite(translation.lower) | np.isfinite(translation.upper)
    totals: dict[str, float] = defaultdict(float)
    for row in np.flatnonzero(limited & (translation.lower < translation.upper)).tolist():
        totals[limit_name(structure, row)] += forces[row]
    binding = [name for name, total in totals.items() if total > _BINDING * price]
    return tuple(sorted(binding, key=lambda name: (-totals[name], name)))


def limit_name(structure: Structure, row: int) -> str:
    """A constraint or a bound, as the user knows it."""
    translation = structure.translation
    if (column := row - translation.first_variable_row) >= 0:
        return f"the bound on '{structure.names(np.array([column]))[0]}'"
    owner = translation.owners[row]
    if owner.parent_component() is structure.block.fixed:
        return f"the fixed value of '{owner.index()}'"
    return f"constraint '{structure.name(row)}'"
