"""The time points of Radau collocation, and the quadrature that goes with them."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.dae.plugins.colloc import Collocation_Discretization_Transformation

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.pyomo_private import mark_element_ends

# Pyomo rounds times to six decimals. These keep the points apart, and close to where they belong.
_SHORTEST_HORIZON = 1e-2
_SHORTEST_GAP = 1e-5


@dataclass(frozen=True)
class Axis:
    """A ContinuousSet that is to get at least `nfe` elements of `ncp` points."""

    time: Any
    nfe: int
    ncp: int


@dataclass(frozen=True)
class Mesh:
    """Point 0 is the start; each element adds `ncp` points, the last of them on its right end."""

    time: Any  # the ContinuousSet
    listed: tuple[Any, ...]  # the times that it had before
    keys: tuple[Any, ...]  # the ContinuousSet's own members, which Pyomo has rounded
    ncp: int
    derivative: Array  # [j, k]: the slope at an element's point k of the polynomial for point j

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
    def middle(self) -> int:
        """A typical position, away from initial and final conditions."""
        return len(self.keys) // 2

    @cached_property
    def weights(self) -> Array:
        """Radau quadrature: the weights for which sum_k w_k x'(t_k) is an element's change in x."""
        unit = np.linalg.solve(self.derivative[1:, 1:], np.eye(self.ncp)[-1])
        return np.append(0.0, np.outer(np.diff(self.times[:: self.ncp]), unit))


def collocate(model: Any, axis: Axis) -> Mesh:
    """Apply `dae.collocation`."""
    time, ncp, listed = axis.time, axis.ncp, tuple(axis.time)
    _add_elements(time, axis.nfe, ncp)
    transformation = Collocation_Discretization_Transformation()
    transformation.all_schemes["LAGRANGE-RADAU"] = (_radau_slope,)
    transformation.apply_to(model, wrt=time, nfe=len(time) - 1, ncp=ncp, scheme="LAGRANGE-RADAU")
    return Mesh(time, listed, tuple(time), ncp, np.array(time.get_discretization_info()["adot"]))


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
    for (start, stop), count in zip(pairwise(ends), counts):
        for point in np.linspace(start, stop, count + 1)[1:-1].tolist():
            time.add(round(point, 6))
    time.set_changed(True)
    mark_element_ends(time)


def _radau_slope(state: Callable[[Any], Any], time: Any) -> Callable[[Any], Any]:
    """Pyomo's own formula, without its search through the whole mesh for every equation."""
    scheme = time.get_discretization_info()
    ncp, derivative = scheme["ncp"], scheme["adot"]

    def slope(t: Any) -> Any:
        position = time.ord(t) - 1
        if position == 0:
            raise IndexError  # how a scheme tells Pyomo that a point has no equation
        k = (position - 1) % ncp + 1
        points = [time.at(position - k + j + 1) for j in range(ncp + 1)]
        length = points[-1] - points[0]
        return sum(row[k] / length * state(point) for row, point in zip(derivative, points))

    return slope
