"""Jumps in the equations that two meshes both miss.

Between an element's start and its first collocation point, no equation is evaluated. A jump in
there seems to lie at the start, on the halved mesh too, so the QoI does not change. It shows as a
step in the derivatives from one element to the next. Halving makes such a step 2 ** ncp times
smaller where the solution is smooth, and leaves it as it is at a jump.
"""

import numpy as np

from pyomo_sdasm.adaptation.interpolation import lagrange
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.structure.layout import Role, Structure
from pyomo_sdasm.structure.mesh import radau_nodes

_PERSISTING = 0.75  # the share of a step that is left after halving


def hidden_jumps(fine: Structure, x: Array, coarse_x: Array, adjoint: Array, held: bool) -> Array:
    """For each coarse element, the most that such a jump could change the QoI.

    That is costate . step times the length of the gap. Both `x` and `coarse_x` are on the halved
    mesh. Jumps are meant at listed times, and with `held` controls at the user's element ends.
    """
    mesh, rows = fine.mesh, np.flatnonzero(fine.collocation)
    links = fine.incidence[rows].multiply(fine.role == Role.DERIVATIVE).tocsr()
    which, derivatives = links.nonzero()
    costates = np.zeros(len(x))
    costates[derivatives] = adjoint[rows[which]] / mesh.weights[fine.position[derivatives]]

    starts = np.arange(2, mesh.nfe, 2) * mesh.ncp
    series = fine.columns[np.unique(fine.series_of[derivatives])]
    columns = series[:, starts[:, None] + np.arange(mesh.ncp + 1)]  # (states, starts, points)
    nodes = np.array(radau_nodes(mesh.ncp)[1:])
    stencil = np.append(-1.0, lagrange(nodes, np.zeros(1)))
    steps, before = x[columns] @ stencil, coarse_x[columns] @ stencil
    persisting = (np.abs(steps) > _PERSISTING * np.abs(before)) & (columns >= 0).all(axis=2)

    effects = np.abs((costates[columns[:, :, 1]] * steps * persisting).sum(axis=0))
    gaps = mesh.times[starts + 1] - mesh.times[starts]
    meant = np.isin(mesh.times[starts], mesh.own_ends if held else mesh.listed)
    return np.append(0.0, np.where(meant, 0.0, effects * gaps))
