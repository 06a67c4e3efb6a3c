"""Basis functions for what a smooth kernel fits badly: logarithms, kinks, jumps, cheap models."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, Protocol

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.surrogates.protocol import Domain, Jet, Probes, Smooth

SHARP = 1 / 10  # the width of a sharp break, as a share of its gap
PLATEAU = 3.6  # the half-width of its plateau, in such widths


class Feature(Smooth, Protocol):
    """A few basis functions with free coefficients. They are the outputs of `jet`."""

    @property
    def groups(self) -> Sequence[int]:
        """The group of each function. The coefficients of a group share one prior size."""


def _of_one_input(shapes: Sequence[Array], index: int, points: Array, order: int) -> Jet:
    """From values, first and second derivatives, each of the shape (points, functions)."""
    unit = np.eye(points.shape[1])[index]
    jet = [shapes[0], shapes[1][..., None] * unit] if order else [shapes[0]]
    if order == 2:
        jet.append(shapes[2][..., None, None] * np.outer(unit, unit))
    return Jet(*jet)


@dataclass(frozen=True)
class Logarithm:
    """log(side (y - origin)) of one input. On this scale a power law is a line.

    A solver's trial steps may reach the origin and pass it. So below the distance `knee` it
    continues as log(knee) + asinh(t - t^2 / 2), with t = (distance - knee) / knee.
    """

    index: int
    knee: float
    origin: float = 0.0
    side: float = 1.0
    groups: ClassVar = (0,)

    def shapes(self, y: Array) -> tuple[Array, Array, Array]:
        distance = self.side * (y - self.origin)
        if distance.min(initial=np.inf) >= self.knee:
            return np.log(distance), self.side / distance, -1 / distance**2
        z = np.maximum(distance, self.knee)
        t = np.maximum((distance - z) / z, -1e30)
        p = t - t * t / 2
        root = np.sqrt(1 + p * p)
        slope = (1 - t) / root
        return np.log(z) + np.arcsinh(p), self.side * slope / z, -(1 + p * slope**2) / root / z**2

    def jet(self, points: Array, order: int) -> Jet:
        return _of_one_input(self.shapes(points[:, [self.index]]), self.index, points, order)


@dataclass(frozen=True)
class Break:
    """A jump, a kink or a narrow peak in one input, rounded over `width`.

    With x = (y - centre) / span and s = tanh((y - centre) / width), its functions are s, a peak, x
    s and x^2 s. The peak is 1 - s^2. A `sharp` break lies anywhere between two samples, and its
    peak is a plateau across that gap. That is zero at the samples, and models the unknown position.
    """

    index: int
    centre: float
    width: float
    span: float  # of the domain
    sharp: bool
    share: float = 1.0  # the prior probability of this position
    groups: ClassVar = (0, 0, 1, 1)

    def jet(self, points: Array, order: int) -> Jet:
        x = (points[:, self.index] - self.centre) / self.span
        shapes = break_shapes(x, self.width / self.span, self.sharp, order)
        shapes = [shape / self.span**k for k, shape in enumerate(shapes)]
        return _of_one_input(shapes, self.index, points, order)


def break_shapes(x: Array, width: Array | float, sharp: bool, order: int) -> list[Array]:
    """A `Break`'s functions along a new last axis, and their derivatives in x up to `order`."""
    s = np.tanh(x / width)
    s1, peak = (1 - s * s) / width, 1 - s * s
    s2 = -2 * s * s1 / width
    peaks = [peak, -2 * s * s1, -2 * (s1 * s1 + s * s2)]
    if sharp:
        t = np.clip(x / (PLATEAU * width), -2, 2)
        peak, t6 = np.exp(-(t**8)), 8 * t**6 / (PLATEAU * width)
        peaks = [peak, -t6 * t * peak, t6 * (t6 * t * t - 7 / (PLATEAU * width)) * peak]
    shapes = [[s, peaks[0], x * s, x * x * s]]
    if order:
        shapes.append([s1, peaks[1], s + x * s1, x * (2 * s + x * s1)])
        shapes.append([s2, peaks[2], 2 * s1 + x * s2, 2 * s + x * (4 * s1 + x * s2)])
    return [np.stack(columns, axis=-1) for columns in shapes[: order + 1]]


@dataclass(frozen=True)
class Multiples:
    """A function with one output, and its products with each input scaled to [-1, 1]."""

    function: Smooth
    domain: Domain
    unit: float  # the function is divided by this

    @property
    def groups(self) -> tuple[int, ...]:
        return (0, *[1] * len(self.domain.lower))

    def jet(self, points: Array, order: int) -> Jet:
        f = Jet(*(part / self.unit for part in self.function.jet(points, order)))
        v = np.column_stack([np.ones(len(points)), 2 * self.domain.to_unit(points) - 1])
        dv = np.vstack([0 * self.domain.width, np.diag(2 / self.domain.width)])
        jet = [f.values * v]
        if order:
            jet.append(f.gradients * v[..., None] + f.values[..., None] * dv)
        if order == 2:
            cross = f.gradients[..., None] * dv[:, None, :]
            jet.append(f.hessians * v[..., None, None] + cross + cross.swapaxes(2, 3))
        return Jet(*jet)


@dataclass(frozen=True)
class Warp:
    """u = y, except for the inputs that are on a logarithmic scale."""

    logarithms: tuple[Logarithm, ...] = ()

    def __bool__(self) -> bool:
        return bool(self.logarithms)

    def _jet(self, points: Array) -> Array:
        """u, du/dy and d2u/dy2, each of the shape of `points`."""
        jet = np.zeros((3, *points.shape))
        jet[0], jet[1] = points, 1.0
        for log in self.logarithms:
            jet[..., log.index] = log.shapes(points[..., log.index])
        return jet

    def __call__(self, points: Array) -> Array:
        return self._jet(points)[0] if self else points

    def probes(self, probes: Probes) -> Probes:
        """Measurements of g(y) as measurements of G(u), where g(y) = G(u(y))."""
        if not self:
            return probes
        if self not in probes.warped:
            u, slope, _ = self._jet(probes.points)
            slopes = None if probes.slopes is None else probes.slopes * slope
            probes.warped[self] = Probes(u, probes.values, slopes, probes.sums)
        return probes.warped[self]

    def chain(self, outer: Callable[[Array], Jet], points: Array, order: int) -> Jet:
        """The jet of g at `points`, from the function that gives that of G."""
        if not self:
            return outer(points)
        u, slope, bend = self._jet(points)
        jet, slope, bend = outer(u), slope[:, None], bend[:, None]
        if order == 0:
            return jet
        if order == 1:
            return Jet(jet.values, jet.gradients * slope)
        hessians = jet.hessians * slope[..., None] * slope[..., None, :]
        hessians += (jet.gradients * bend)[..., None] * np.eye(points.shape[1])
        return Jet(jet.values, jet.gradients * slope, hessians)
