"""The mesh's effect on a limit. It holds at the collocation points, and may not between them."""

from dataclasses import dataclass

import numpy as np

from pyomo_sdasm.adaptation.interpolation import interpolated
from pyomo_sdasm.adaptation.mesh_error import MeshCheck
from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.sensitivity.held import Held
from pyomo_sdasm.structure.layout import Role
from pyomo_sdasm.structure.limits import limits_of

_THIN = 1e-3  # of the horizon. In a thinner element, a control that bends is taken to jump.


@dataclass(frozen=True)
class LimitError:
    """All are shares of the limit's size."""

    excess: float  # at the worst collocation point
    estimate: float  # by how much more it may be exceeded
    by_element: Array

    @property
    def shares(self) -> Array:
        """The largest counts, and not their sum."""
        return self.by_element / len(self.by_element)

    def pieces(self, goal: float, orders: Indices) -> Indices:
        return 1 + (self.by_element > goal / 2) + 2 * (self.by_element > 4 * goal)


def limit_errors(check: MeshCheck) -> dict[str, LimitError]:
    """For a control problem, from its plan on the halved mesh; else from the finer simulation."""
    coarse, fine = check.coarse, check.fine.structure
    if not (excesses := coarse.excesses):
        return {}
    x = _plan_between_points(check) if fine.optimising else check.fine.x
    with np.errstate(all="ignore"):
        values = fine.translation.function.values(x)
    found = {}
    for limit in (each for each in limits_of(fine) if each.key in excesses):
        own, course = excesses[limit.key], limit.course
        beyond = np.nan_to_num(course.heights(values) / own.size - own.at_points, nan=0.0)
        by_element = np.zeros(len(coarse.structure.spans))
        np.maximum.at(by_element, check.elements(course.positions), beyond)
        change = np.nan_to_num(course.summit(values, fine.timeline).value / own.size - own.highest)
        more = max(change, 0.0) if fine.optimising else 2 * abs(change)
        estimate = float(own.highest - own.at_points + more)
        by_element[by_element.argmax() if more else coarse.element_of(own.summit)] = estimate
        found[limit.key] = LimitError(own.at_points, estimate, by_element)
    return found


def _plan_between_points(check: MeshCheck) -> Array:
    """The polynomials of the states and the controls, with all else computed from them."""
    coarse, fine = check.coarse.structure, check.fine.structure
    states = interpolated(check.coarse.x, coarse, fine, check.x)  # not clipped to their bounds
    thin = np.ptp(coarse.spans, axis=1) < _THIN * coarse.horizons
    jumps = (check.jumps.any(axis=0) | thin)[check.elements(fine.position)]
    x = np.where(jumps & (fine.position >= 0), check.fine.x, check.start.x)
    return Held(fine, check.fine.x).settled(np.where(fine.role == Role.STATE, states, x))
