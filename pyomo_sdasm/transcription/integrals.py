"""Integrals over time by the Radau weights, and over space on the user's own grid."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pyomo.core as pyo
from pyomo.dae import Integral

from pyomo_sdasm.pyomo_private import integrand_of, rule_of
from pyomo_sdasm.structure.mesh import Mesh
from pyomo_sdasm.structure.series import as_tuple


class Integrand(NamedTuple):
    """The integrand of one Integral over time."""

    time: Any
    values: list[Any]  # at each point after the start


def extend_to_space(model: Any) -> None:
    """Rebuild Integrals on the grid in space. Pyomo does so only once time is discretised too."""
    for integral in model.component_objects(Integral):
        sets = [integral.get_continuousset(), *integral.index_set().subsets()]
        if any(getattr(each, "get_discretization_info", dict)() for each in sets):
            for index in integral.index_set():
                integral[index] = rule_of(integral)(integral.parent_block(), index)


def reclassify(model: Any) -> list[Any]:
    """The Integrals, reclassified so that Pyomo rebuilds neither them nor the objective."""
    integrals = list(model.component_objects(Integral))
    for integral in integrals:
        integral.parent_block().reclassify_component_type(integral, pyo.Expression)
    return integrals


def integrate(integral: Any, mesh: Mesh) -> Iterator[Integrand]:
    """Rewrite an Integral with the Radau weights, and yield the integrand of each member.

    Pyomo's trapezoid rule is of low order, and optimisers exploit its error.
    """
    integrand, block, place = integrand_of(integral), integral.parent_block(), integral.loc
    for index, member in integral.items():
        before, after = as_tuple(index)[:place], as_tuple(index)[place:]
        values = [integrand(block, *before, t, *after) for t in mesh.keys[1:]]
        member.set_value(sum(w * value for w, value in zip(mesh.weights[1:].tolist(), values)))
        yield Integrand(mesh.time, values)
