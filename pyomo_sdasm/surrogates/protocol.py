"""What surrogates, weights and grey boxes share: domains, linear measurements, and jets."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import numpy as np

from pyomo_sdasm.arrays import Array, Indices, Mask


@dataclass(frozen=True)
class Domain:
    """The box in which a function may be evaluated, and any test for its `valid` part."""

    lower: Array
    upper: Array
    valid: Callable[[list[float]], bool] | None = None

    def allows(self, points: Array) -> Mask:
        if self.valid is None:
            return np.ones(len(points), dtype=bool)
        return np.array([self.valid(point) for point in points.tolist()], dtype=bool)

    @property
    def width(self) -> Array:
        return self.upper - self.lower

    def to_unit(self, points: Array) -> Array:
        return (points - self.lower) / self.width

    def from_unit(self, points: Array) -> Array:
        return self.clip(self.lower + points * self.width)

    def clip(self, points: Array) -> Array:
        return np.clip(points, self.lower, self.upper)

    def excess(self, points: Array) -> Array:
        """How far each point lies outside, in widths, by the input that is furthest out."""
        return (np.abs(points - self.clip(points)) / self.width).max(axis=1)


@dataclass(frozen=True)
class Probes:
    """Linear measurements of one output: probe k reads values[k] g(y_k) + slopes[k] . grad g(y_k).

    With `sums`, the measurements are the combinations sums @ probes instead.
    """

    points: Array  # (n, inputs)
    values: Array  # (n,)
    slopes: Array | None = None  # (n, inputs)
    sums: Array | None = None  # (measurements, n)
    # What `Warp.probes` has made of these. Many kernels share a warp, and each needs it often.
    warped: dict[object, Probes] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def at(cls, points: Array) -> Probes:
        """Plain evaluations."""
        return cls(points, np.ones(len(points)))

    @classmethod
    def joined(cls, parts: Sequence[Probes]) -> Probes:
        """The parts concatenated, not summed."""
        points = np.vstack([part.points for part in parts])
        values = np.concatenate([part.values for part in parts])
        if all(part.slopes is None for part in parts):
            return cls(points, values)
        slopes = [0 * part.points if part.slopes is None else part.slopes for part in parts]
        return cls(points, values, np.vstack(slopes))

    def __len__(self) -> int:
        return len(self.points)

    def read(self, function: Smooth) -> Array:
        """Each measurement (rows) of each of the function's outputs (columns)."""
        jet = function.jet(self.points, int(self.slopes is not None))
        read = self.values[:, None] * jet.values
        if self.slopes is not None:
            read += np.einsum("kj,kij->ki", self.slopes, jet.gradients)
        return read if self.sums is None else self.sums @ read

    def take(self, which: slice | Indices) -> Probes:
        """Some of the probes, not summed."""
        slopes = None if self.slopes is None else self.slopes[which]
        return Probes(self.points[which], self.values[which], slopes)

    def summed(self, sums: Array) -> Probes:
        return Probes(self.points, self.values, self.slopes, sums)


@dataclass(frozen=True)
class Weights:
    """How the QoI responds to a change dg in a function, to first order:

    dq = sum_k  values[k] . dg(y_k)  +  gradients[k] : (Jacobian of dg at y_k)
    """

    points: Array  # (n, inputs): the trajectory y_k
    values: Array  # (n, outputs)
    gradients: Array | None = None  # (n, outputs, inputs); None where they vanish

    def probes(self, output: int) -> Probes:
        """One output's terms of the sum."""
        slopes = None if self.gradients is None else self.gradients[:, output]
        return Probes(self.points, self.values[:, output], slopes)


class Jet(NamedTuple):
    """A function at n points. Derivatives beyond the order asked for are empty."""

    values: Array  # (n, outputs)
    gradients: Array = np.zeros(0)  # (n, outputs, inputs)
    hessians: Array = np.zeros(0)  # (n, outputs, inputs, inputs)


class Smooth(Protocol):
    """What a grey box needs."""

    def jet(self, points: Array, order: int) -> Jet:
        """Values, and derivatives up to `order` (0, 1 or 2)."""
