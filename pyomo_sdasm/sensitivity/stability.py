"""How much a small disturbance grows along a plan that is flown without feedback."""

import numpy as np
from scipy.sparse.linalg import splu

from pyomo_sdasm.nlp.ipopt import Solution
from pyomo_sdasm.structure.layout import Role, Structure
from pyomo_sdasm.structure.stages import stages

_KICKS = 4  # elements, spread over the flight


def amplification(structure: Structure, solution: Solution) -> float:
    """The largest factor, with each state measured by its size. NaN if it cannot be found."""
    parts = [stage for phase in stages(structure) for stage in phase]
    rows, columns = (np.concatenate([stage[k] for stage in parts]) for k in (0, 1))
    timeline, sizes = structure.timeline, solution.scaled.scaling
    kicked = np.linspace(0, len(timeline.origins), _KICKS, endpoint=False).astype(int)
    kicks = timeline.element(structure.row_position[rows])[:, None] == kicked
    signs = np.random.default_rng(0).standard_normal(len(structure.row_series))
    shifts = (structure.collocation * signs[structure.row_series] * sizes.rows[: len(signs)])[rows]
    try:
        factor = splu(structure.translation.function.jacobian(solution.x)[rows][:, columns].tocsc())
    except RuntimeError:
        return np.nan
    moves = np.abs(factor.solve(kicks * shifts[:, None])) / sizes.variables[columns, None]
    moves *= (structure.role[columns] == Role.STATE)[:, None]
    at_first = moves * (timeline.element(structure.position[columns])[:, None] == kicked)
    return float(np.nanmax(moves.max(axis=0) / np.maximum(at_first.max(axis=0), 1e-300)))
