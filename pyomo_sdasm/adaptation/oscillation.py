"""How long a fast oscillation lasts, from the eigenvalues of the dynamics along a solution.

Each round of splitting resolves only a few more periods. The count shows in advance whether any
allowed mesh could resolve them all.
"""

import numpy as np
from scipy import sparse

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.structure.layout import Role, Structure

_DECAYED = -7.0  # the logarithm of an amplitude
_MOST_VARIABLES = 300  # at one time


def periods(structure: Structure, x: Array, first: int) -> float:
    """The fastest mode's periods from element `first` to its decay or the phase's end, or 0."""
    timeline, jacobian = structure.timeline, structure.translation.function.jacobian(x).tocsr()
    phases = timeline.phase[timeline.origins]
    growth = turns = 0.0
    for element in first + np.flatnonzero(phases[first:] == phases[first]):
        modes = _eigenvalues(structure, jacobian, timeline.origins[element] + 1)
        fastest = modes[np.argmax(modes.imag)] * np.ptp(structure.spans[element])
        if (growth := growth + fastest.real) < _DECAYED:
            break
        turns += fastest.imag / (2 * np.pi)
    return turns


def _eigenvalues(structure: Structure, jacobian: sparse.csr_matrix, position: int) -> Array:
    """The eigenvalues of d(derivatives)/d(states), with controls held and algebraics solved."""
    rows, columns = structure.equations_at(position)
    if len(columns) > _MOST_VARIABLES:
        return np.zeros(1)
    role, collocation = structure.role[columns], structure.collocation[rows]
    states, solved = role == Role.STATE, (role != Role.STATE) & (role != Role.CONTROL)
    block = jacobian[rows][:, columns].toarray()
    equations, pairs = block[~collocation], block[collocation] != 0
    try:
        slopes = -np.linalg.solve(equations[:, solved], equations[:, states])
        return np.append(np.linalg.eigvals(pairs[:, states].T @ (pairs[:, solved] @ slopes)), 0.0)
    except np.linalg.LinAlgError:  # an index above 1
        return np.zeros(1)
