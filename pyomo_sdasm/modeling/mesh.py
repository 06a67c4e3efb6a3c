"""The time points of Radau collocation, and the quadrature that goes with them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import ModelError


@dataclass(frozen=True)
class Mesh:
    """Point 0 is the start; each element adds `ncp` points, the last of them on its right end."""

    keys: tuple[Any, ...]  # the ContinuousSet's own members, which Pyomo has rounded
    ncp: int
    derivative: Array  # [j, k]: the slope at an element's point k of the polynomial for point j

    @classmethod
    def of(cls, time: Any) -> Mesh:
        scheme = time.get_discretization_info()
        return cls(tuple(time), scheme["ncp"], np.array(scheme["adot"]))

    @cached_property
    def times(self) -> Array:
        return np.array(self.keys, dtype=float)

    @cached_property
    def positions(self) -> dict[Any, int]:
        return {key: position for position, key in enumerate(self.keys)}

    @property
    def nfe(self) -> int:
        return (len(self.keys) - 1) // self.ncp

    @cached_property
    def weights(self) -> Array:
        """Radau quadrature: the weights for which sum_k w_k x'(t_k) is an element's change in x."""
        unit = np.linalg.solve(self.derivative[1:, 1:], np.eye(self.ncp)[-1])
        return np.append(0.0, np.outer(np.diff(self.times[:: self.ncp]), unit))


def add_elements(time: Any, nfe: int, ncp: int) -> None:
    """Split the horizon into `nfe` elements, as evenly as the points already in it allow.

    Pyomo would bisect the longest element instead, which leaves some twice as long as others.
    """
    ends = list(time)
    lengths = np.diff(ends)
    counts = np.ones(len(lengths), dtype=int)
    for _ in range(nfe - len(lengths)):
        counts[np.argmax(lengths / counts)] += 1
    if lengths.sum() < 1e-2 or (lengths / counts).min() < 1e-5 * ncp**2:
        raise ModelError(
            f"The elements of '{time.name}' are too short for Pyomo, which rounds times to six"
            " decimals. Measure time in a smaller unit, or normalise it to [0, 1]."
        )
    for (start, stop), count in zip(pairwise(ends), counts):
        for point in np.linspace(start, stop, count + 1)[1:-1].tolist():
            time.add(round(point, 6))
    time.set_changed(True)
    time._fe = list(time)  # as Pyomo's own generate_finite_elements does
