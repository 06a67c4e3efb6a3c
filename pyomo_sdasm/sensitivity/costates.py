"""Costates from the multipliers of the collocation equations."""

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.nlp.plugin import derivative_definitions
from pyomo_sdasm.structure.layout import Structure
from pyomo_sdasm.structure.series import Series


def costates(structure: Structure, multipliers: Array) -> dict[Series, Array]:
    """By state: lambda(t), the change in the objective (in a simulation, the QoI) per unit of x(t).

    The row x'_k - sum_j D_jk x_j = 0 has the multiplier w_k lambda(t_k), with w_k the Radau weight,
    however the user has scaled or arranged the equation for x'. The start has no such row, and
    its costate is the Lagrangian's slope in x_0. Outside a state's own phase it is NaN.
    """
    translation, timeline = structure.translation, structure.timeline
    states = {id(v): series for series in structure.series for v in series.members.values()}
    found: dict[Series, Array] = {}
    if not all(mesh.is_radau for mesh in timeline.meshes):
        return found
    for equation, derivative in derivative_definitions(structure.block.model()):
        if structure.collocation[row := translation.row(equation)]:
            state = derivative.parent_component().get_state_var()[derivative.index()]
            nu = found.setdefault(states[id(state)], np.zeros(len(timeline.times)))
            position = structure.position[translation.column(derivative)]
            nu[position] = translation.sense * multipliers[row]
    for series, everywhere in found.items():
        mesh, part = timeline.mesh_of(series.time), timeline.part_of(series.time)
        nu, first_element = everywhere[part], mesh.times[mesh.ncp] - mesh.times[0]
        nu[0] = -nu[1 : mesh.ncp + 1] @ mesh.derivative[0, 1:] / first_element
        nu[1:] /= mesh.weights[1:]
        everywhere[: part.start] = everywhere[part.stop :] = np.nan
    return found
