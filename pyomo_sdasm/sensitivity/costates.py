"""Costates from the multipliers of the collocation equations."""

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.nlp.plugin import derivative_definitions
from pyomo_sdasm.structure.layout import Structure


def costates(structure: Structure, multipliers: Array) -> dict[str, Array]:
    """By state: lambda(t), the change in the objective (in a simulation, the QoI) per unit of x(t).

    The row x'_k - sum_j D_jk x_j = 0 has the multiplier w_k lambda(t_k), with w_k the Radau weight,
    however the user has scaled or arranged the equation for x'. The start has no such row, and
    its costate is the Lagrangian's slope in x_0.
    """
    translation, mesh = structure.translation, structure.mesh
    names = {id(v): series.name for series in structure.series for v in series.members.values()}
    found: dict[str, Array] = {}
    for equation, derivative in derivative_definitions(structure.block.model()):
        state = derivative.parent_component().get_state_var()[derivative.index()]
        nu = found.setdefault(names[id(state)], np.zeros(len(mesh.keys)))
        position = structure.position[translation.column(derivative)]
        nu[position] = translation.sense * multipliers[translation.row(equation)]
    first_element = mesh.times[mesh.ncp] - mesh.times[0]
    for nu in found.values():
        nu[0] = -nu[1 : mesh.ncp + 1] @ mesh.derivative[0, 1:] / first_element
        nu[1:] /= mesh.weights[1:]
    return found
