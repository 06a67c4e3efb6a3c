"""Jumps in the equations that two meshes both miss.

Between an element's start and its first collocation point, no equation is evaluated. A jump in
there seems to lie at the start, on the halved mesh too, so the QoI does not change. It shows as a
step in the derivatives from one element to the next. Halving makes such a step 2 ** ncp times
smaller where the solution is smooth, and leaves it as it is at a jump.
"""

import functools

import numpy as np

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.structure.layout import Role, Structure, once
from pyomo_sdasm.structure.mesh import Mesh, lagrange, radau_nodes

_PERSISTING = 0.75  # the share of a step that is left after halving
_NOISE = 1e-6  # of a value


def hidden_jumps(fine: Structure, x: Array, coarse_x: Array, adjoint: Array) -> Array:
    """For each coarse element, the most that such a jump could change the QoI.

    That is costate . step times the length of the gap. Both `x` and `coarse_x` are on the halved
    mesh. Listed times are left out. So are the steps of controls, since at an optimum a small
    shift of those changes little.
    """
    rows, derivatives = _collocated(fine)
    costates = np.zeros(len(x))
    costates[derivatives] = adjoint[rows] / fine.timeline.weights[fine.position[derivatives]]
    return np.hstack([_in_phase(fine, m, x, coarse_x, costates, derivatives) for m in fine.meshes])


@once
def _collocated(fine: Structure) -> tuple[Indices, Indices]:
    """The collocation equations, and the derivative in each."""
    rows = np.flatnonzero(fine.collocation)
    which, columns = fine.incidence[rows].multiply(fine.role == Role.DERIVATIVE).tocsr().nonzero()
    return rows[which], columns


@functools.cache
def _stencil(ncp: int) -> Array:
    """From the values at an element's start and points to the step at that start."""
    return np.append(-1.0, lagrange(np.array(radau_nodes(ncp)[1:]), np.zeros(1)))


def _in_phase(
    fine: Structure, mesh: Mesh, x: Array, coarse_x: Array, costates: Array, derivatives: Indices
) -> Array:
    starts = np.arange(2, mesh.nfe, 2) * mesh.ncp
    stencil = _stencil(mesh.ncp)

    def steps(of: Indices) -> tuple[Array, Indices]:
        """(series, starts): the persisting steps of these columns, and the column after each."""
        series = fine.columns[np.unique(fine.series_of[of]), fine.timeline.part_of(mesh.time)]
        columns = series[:, starts[:, None] + np.arange(mesh.ncp + 1)]
        now, before = x[columns] @ stencil, coarse_x[columns] @ stencil
        least = np.maximum(_PERSISTING * np.abs(before), _NOISE * np.abs(x[columns]).max(axis=2))
        return now * ((np.abs(now) > least) & (columns >= 0).all(axis=2)), columns[:, :, 1]

    jumps, following = steps(derivatives)
    effects = np.abs((costates[following] * jumps).sum(axis=0))
    gaps = mesh.times[starts + 1] - mesh.times[starts]
    switches, _ = steps(np.flatnonzero(fine.role == Role.CONTROL))
    intended = np.isin(mesh.times[starts], mesh.listed) | switches.any(axis=0)
    return np.append(0.0, np.where(intended, 0.0, effects * gaps))
