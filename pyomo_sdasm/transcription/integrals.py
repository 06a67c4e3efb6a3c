"""Integrals over time by the Radau weights, and over space on the user's own grid."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pyomo.core as pyo
from pyomo.dae import Integral

from pyomo_sdasm.pyomo_private import integrand_of, rule_of
from pyomo_sdasm.structure.mesh import Mesh
from pyomo_sdasm.structure.series import as_tuple


class Integrand(NamedTuple):
    """Of one Integral over time."""

    time: Any
    values: list[Any]  # at each point after the start


def extend_to_space(model: Any) -> None:
    """Pyomo leaves Integrals on the coarse grid of space until time is discretised too."""
    for integral in model.component_objects(Integral):
        sets = [integral.get_continuousset(), *integral.index_set().subsets()]
        if any(getattr(each, "get_discretization_info", dict)() for each in sets):
            for index in integral.index_set():
                integral[index] = rule_of(integral)(integral.parent_block(), index)


def set_aside(model: Any) -> list[Any]:
    """As plain Expressions Pyomo leaves them alone, and does not rebuild the objective either."""
    integrals = list(model.component_objects(Integral))
    for integral in integrals:
        integral.parent_block().reclassify_component_type(integral, pyo.Expression)
    return integrals


def integrate(integral: Any, mesh: Mesh) -> Iterator[Integrand]:
    """Use the Radau weights. Pyomo's trapezoid rule is of low order, and optimisers exploit it."""
    integrand, block, place = integrand_of(integral), integral.parent_block(), integral.loc
    for index, member in integral.items():
        before, after = as_tuple(index)[:place], as_tuple(index)[place:]
        values = [integrand(block, *before, t, *after) for t in mesh.keys[1:]]
        member.set_value(sum(w * value for w, value in zip(mesh.weights[1:].tolist(), values)))
        yield Integrand(mesh.time, values)
