"""The time points of Radau collocation, and the quadrature that goes with them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.dae import ContinuousSet, DerivativeVar
from pyomo.dae.plugins.colloc import Collocation_Discretization_Transformation, calc_adot, calc_cp

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.pyomo_private import mark_element_ends

# Pyomo rounds times to six decimals. These keep the points apart, and close to where they belong.
_SHORTEST_HORIZON = 1e-2
_SHORTEST_GAP = 1e-5

STEADY = "steady"

Ends = tuple[tuple[float, ...], ...]  # for each axis, the times at which its elements begin or end


@dataclass(frozen=True)
class Axis:
    """A ContinuousSet that is to get at least `nfe` elements of `ncp` points.

    Those are the user's own elements. Any further `ends` split them.
    """

    time: Any
    nfe: int
    ncp: int
    ends: tuple[float, ...] = ()
    after: Any = None  # the ContinuousSet of the phase that it follows
    breaks: tuple[float, ...] = ()  # further ends that count as the user's own


@dataclass(frozen=True)
class Mesh:
    """Point 0 is the start; each element adds `ncp` points, the last of them on its right end."""

    time: Any  # the ContinuousSet
    listed: tuple[Any, ...]  # its times before discretisation
    own_ends: tuple[Any, ...]  # of the user's own elements
    keys: tuple[Any, ...]  # the ContinuousSet's members
    ncp: int
    derivative: Array  # [j, k]: the slope at an element's point k of the polynomial for point j
    after: Any  # the ContinuousSet of the phase that it follows, or None
    scheme: str = ""  # Pyomo's name for it, if the model came discretised; STEADY if it has no time

    @property
    def is_radau(self) -> bool:
        """Backward differences are Radau collocation with one point."""
        return self.scheme in ("", "LAGRANGE-RADAU", "BACKWARD Difference")

    @cached_property
    def times(self) -> Array:
        return np.array(self.keys, dtype=float)

    @cached_property
    def positions(self) -> dict[Any, int]:
        return {key: position for position, key in enumerate(self.keys)}

    @property
    def nfe(self) -> int:
        return (len(self.keys) - 1) // self.ncp

    @property
    def ends(self) -> Array:
        return self.times[:: self.ncp]

    @cached_property
    def weights(self) -> Array:
        """Radau quadrature: the weights for which sum_k w_k x'(t_k) is an element's change in x."""
        unit = np.linalg.solve(self.derivative[1:, 1:], np.eye(self.ncp)[-1])
        unit[np.abs(unit) < 1e-9] = 0.0  # at the end of a Legendre element
        return np.append(0.0, np.outer(np.diff(self.ends), unit))


def radau_nodes(ncp: int) -> list[float]:
    """An element's start and its collocation points, on the interval from 0 to 1."""
    return [0.0, *calc_cp(1, 0, ncp - 1), 1.0]


def lagrange(nodes: Array, points: Array) -> Array:
    """[point, node]: the polynomial that is 1 at this node and 0 at the others."""
    basis = np.ones((len(points), len(nodes)))
    for j, node in enumerate(nodes):
        others = np.delete(nodes, j)
        basis[:, j] = np.prod((points[:, None] - others) / (node - others), axis=1)
    return basis


def collocate(model: Any, axis: Axis) -> Mesh:
    """Apply `dae.collocation`.

    Pyomo rounds its points to six decimals, too few for a thin layer. So we add all points first,
    and call it with ncp=1, which adds none. On the user's own mesh we round as Pyomo does.
    """
    time, ncp, listed = axis.time, axis.ncp, tuple(axis.time)
    _add_elements(time, axis.nfe, ncp)
    even, nodes = np.array(list(time)), radau_nodes(ncp)
    _add_times(time, [t for t in axis.breaks if np.abs(even - t).min() > 1e-12 * np.ptp(even)])
    own_ends = tuple(time)
    _add_times(time, axis.ends)
    mark_element_ends(time)
    ends = list(time)
    inner = [a + (b - a) * node for a, b in pairwise(ends) for node in nodes[1:-1]]
    _add_times(time, inner if len(ends) > len(even) else [round(t, 6) for t in inner])

    derivative = calc_adot(nodes, 1)
    _index_states_directly(model, time)
    transformation = Collocation_Discretization_Transformation()
    transformation.all_schemes["LAGRANGE-RADAU"] = (_radau_scheme(list(time), derivative),)
    transformation.apply_to(model, wrt=time, nfe=len(time) - 1, ncp=1, scheme="LAGRANGE-RADAU")
    time.get_discretization_info().update(
        nfe=len(ends) - 1, ncp=ncp, tau_points=nodes, adot=derivative, adotdot=calc_adot(nodes, 2)
    )
    return Mesh(time, listed, own_ends, tuple(time), ncp, np.array(derivative), axis.after)


def own_mesh(axis: Axis) -> Mesh:
    """That of a ContinuousSet which the user has discretised."""
    time, keys, info = axis.time, tuple(axis.time), axis.time.get_discretization_info()
    nodes = sorted({0.0, *info.get("tau_points", ()), 1.0})
    ncp, derivative = len(nodes) - 1, np.array(calc_adot(nodes, 1))
    return Mesh(time, keys, keys[::ncp], keys, ncp, derivative, axis.after, info["scheme"])


def steady_mesh() -> Mesh:
    """One element on which nothing lies, so that a steady model needs no code of its own."""
    time, keys = ContinuousSet(bounds=(0, 1)), (0, 1)
    time.construct()
    return Mesh(time, keys, keys, keys, 1, np.array(calc_adot(keys, 1)), None, STEADY)


def _add_times(time: Any, times: Sequence[float]) -> None:
    for t in sorted(set(times) - set(time)):
        time.add(float(t))
    time.set_changed(True)


def _add_elements(time: Any, nfe: int, ncp: int) -> None:
    """Split the horizon into `nfe` elements, as evenly as the points already in it allow.

    Pyomo would bisect the longest element instead, which leaves some twice as long as others.
    """
    ends = list(time)
    lengths = np.diff(ends)
    counts = np.ones(len(lengths), dtype=int)
    for _ in range(nfe - len(lengths)):
        counts[np.argmax(lengths / counts)] += 1
    closest = (lengths / counts).min() / ncp**2
    if lengths.sum() < _SHORTEST_HORIZON or closest < _SHORTEST_GAP:
        raise ModelError(
            f"The elements of '{time.name}' are too short for Pyomo, which rounds times to six"
            " decimals. Measure time in a smaller unit, or use fewer elements."
        )
    spans = zip(pairwise(ends), counts)
    inner = [t for span, count in spans for t in np.linspace(*span, count + 1)[1:-1].tolist()]
    _add_times(time, [round(t, 6) for t in inner])


def _index_states_directly(model: Any, time: Any) -> None:
    """Make the discretisation equations read x[t]. Pyomo's x[(t,)] is several times slower."""
    for variable in model.component_objects(DerivativeVar):
        if variable.dim() == 1 and variable.get_continuousset_list()[0] is time:
            variable.set_derivative_expression(variable.get_state_var().__getitem__)


def _radau_scheme(times: list[Any], derivative: list[list[float]]) -> Callable[..., Any]:
    """Pyomo's Radau scheme, without its search through the whole mesh for every equation."""
    ncp = len(derivative) - 1
    stencils = {}  # for each collocation point, the coefficients and the times of its derivative
    for start in range(0, len(times) - 1, ncp):
        points = times[start : start + ncp + 1]
        for k in range(1, ncp + 1):
            stencils[points[k]] = [row[k] / (points[-1] - points[0]) for row in derivative], points

    def slope(state: Callable[[Any], Any], t: Any) -> Any:
        if t not in stencils:
            raise IndexError  # how a scheme tells Pyomo that a point has no equation
        return sum(coefficient * state(point) for coefficient, point in zip(*stencils[t]))

    return lambda state, _: partial(slope, state)
