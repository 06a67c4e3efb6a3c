"""Inputs on a logarithmic scale, on which a power law is a plane."""

from dataclasses import dataclass, replace

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.surrogates.protocol import Domain, Jet, Probes


@dataclass(frozen=True)
class Warp:
    """u = log y for the inputs that have a knee, and u = y for the others.

    Below its knee the logarithm goes on as its Taylor parabola, since a solver's trial steps may
    reach zero and beyond.
    """

    knees: tuple[float, ...] = ()  # for each input, or 0 for none; empty for no warp at all

    def __bool__(self) -> bool:
        return any(self.knees)

    def _jet(self, points: Array) -> tuple[Array, Array, Array]:
        """u, du/dy and d2u/dy2, each of the shape of `points`."""
        logged = np.array(self.knees) > 0
        y = np.where(logged, np.maximum(points, self.knees), 1.0)
        t = (points - y) / y
        u = np.where(logged, np.log(y) + t - t * t / 2, points)
        return u, np.where(logged, (1 - t) / y, 1.0), np.where(logged, -1 / y**2, 0.0)

    def __call__(self, points: Array) -> Array:
        return self._jet(points)[0] if self else points

    def domain(self, domain: Domain) -> Domain:
        return Domain(self(domain.lower), self(domain.upper))

    def probes(self, probes: Probes) -> Probes:
        """Measurements of g(y) as measurements of G(u), where g(y) = G(u(y))."""
        if not self:
            return probes
        u, slope, _ = self._jet(probes.points)
        slopes = None if probes.slopes is None else probes.slopes * slope
        return replace(probes, points=u, slopes=slopes)

    def chain(self, outer: Jet, points: Array, order: int) -> Jet:
        """The jet of g at `points`, from that of G."""
        if not (self and order):
            return outer
        _, slope, bend = (part[:, None] for part in self._jet(points))
        gradients = outer.gradients * slope
        if order == 1:
            return Jet(outer.values, gradients)
        hessians = outer.hessians * slope[..., None] * slope[..., None, :]
        hessians += (outer.gradients * bend)[..., None] * np.eye(len(self.knees))
        return Jet(outer.values, gradients, hessians)
