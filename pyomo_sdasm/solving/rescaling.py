"""Whether the scaling that a solve used fits the point at which it ended."""

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.nlp.ipopt import Solution
from pyomo_sdasm.nlp.scaled import Scaled, Scaling
from pyomo_sdasm.structure.layout import Role, Structure

_MAX_SHRINKAGE = 30.0  # the ratio of the sizes that a solve used to those that it ended at
_MAX_GROWTH = 1e6  # the ratio of a variable to the size that a solve used
_NEAR = 0.2  # of a variable's size
_VIOLATION = 1e-5  # of a row's own size. A solve whose scaling fits leaves 1e-7 at most.


def is_violated(solution: Solution, own: Scaling) -> bool:
    """Whether a row or a bound is violated, as judged by the sizes at the solution itself."""
    with np.errstate(all="ignore"):
        scaled = Scaled(solution.scaled.program, own)
        z = scaled.z(solution.x)
        g = scaled.constraints(z)
        excess = [scaled.g_lower - g, g - scaled.g_upper, scaled.z_lower - z, z - scaled.z_upper]
    return not np.concatenate(excess).max(initial=0.0) < _VIOLATION


def is_settled(solution: Solution, start: Array) -> bool:
    """Whether a square program holds so exactly, so near its start, that no scaling is in doubt."""
    scaled, z = solution.scaled, solution.z
    moves, residuals = np.abs(z - scaled.z(start)), np.abs(scaled.constraints(z) - scaled.g_lower)
    return bool((moves < _NEAR).all() and (residuals < _VIOLATION**2).all())


def has_outgrown(solution: Solution) -> bool:
    """Whether a variable grew so far beyond its scale that the tolerances mean nothing."""
    z = np.abs(solution.z[: len(solution.scaled.program.free)])
    return bool(np.isfinite(z).all() and z.max(initial=0.0) > _MAX_GROWTH)


def has_shrunk(solution: Solution, own: Scaling) -> bool:
    used, free = solution.scaled.scaling, solution.scaled.program.free
    shrinkage = np.max(used.variables[free] / own.variables[free], initial=0.0)
    return min(shrinkage, used.objective / own.objective) > _MAX_SHRINKAGE


def fastest_growing(structure: Structure, solution: Solution) -> str:
    """The name of the variable that outgrew its scale most; a control or a parameter if any did."""
    free = solution.scaled.program.free
    z = np.abs(solution.z[: len(free)])
    chosen = (structure.role[free] >= Role.CONTROL) & (z > np.sqrt(_MAX_GROWTH))
    return structure.names(free[[np.argmax(z * (chosen if chosen.any() else 1))]])[0]
