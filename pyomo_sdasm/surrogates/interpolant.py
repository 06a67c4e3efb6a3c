"""Kernel interpolants, with exact gradients and Hessians."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.surrogates.conditioning import Conditioned, KernelError
from pyomo_sdasm.surrogates.protocol import Domain, ErrorModel, Jet, Probes
from pyomo_sdasm.surrogates.warp import Warp

_NO_WARP = Warp()


@dataclass(frozen=True)
class Interpolant:
    """Outputs that share a kernel: g = offset + the interpolant of least norm of values - offset.

    With `sign` of +1 or -1, that is the logarithm of the one output: g = sign exp(...).
    The kernel and its points live on the inputs as `warp` maps them.
    `norms` and `spreads` scale the error bounds; by default both are the interpolant's own norms.
    """

    kernel: Conditioned
    values: Array  # (samples, outputs), before the exponential
    offset: float = 0.0
    sign: int = 0
    norms: tuple[float, ...] | None = None
    spreads: tuple[float, ...] | None = None
    warp: Warp = _NO_WARP

    @cached_property
    def _coefficients(self) -> tuple[Array, Array, Array]:
        return self.kernel.coefficients(self.values - self.offset)

    @property
    def native_norms(self) -> Array:
        """sqrt(G' k(Y, Y)^-1 G) of each output."""
        return self._coefficients[2]

    def jet(self, points: Array, order: int) -> Jet:
        kernel, (radial, trend, _) = self.kernel, self._coefficients
        u = self.warp(points)
        parts = list(kernel.radial.jet(u, kernel.points, radial, order))[: order + 1]
        if len(trend):
            parts = [a + b for a, b in zip(parts, kernel.trend.jet(u, trend, order))]
        parts[0] = parts[0] + self.offset
        jet = self.warp.chain(Jet(*parts), points, order)
        return _exponential(jet, self.sign, order) if self.sign else jet

    @cached_property
    def errors(self) -> Sequence[ErrorModel]:
        norms = self.norms or tuple(self.native_norms)
        errors = [KernelError(self.kernel, *pair) for pair in zip(norms, self.spreads or norms)]
        return [_TransformedError(errors[0], self)] if self.sign or self.warp else errors


def _exponential(log: Jet, sign: int, order: int) -> Jet:
    g = sign * np.exp(np.minimum(log.values, 700.0))
    if order == 0:
        return Jet(g)
    gradients = g[..., None] * log.gradients
    if order == 1:
        return Jet(g, gradients)
    outer = gradients[..., None] * log.gradients[..., None, :]
    return Jet(g, gradients, g[..., None, None] * log.hessians + outer)


@dataclass(frozen=True)
class _TransformedError:
    """The error of one output that is interpolated on warped inputs, or as its logarithm.

    To first order, dg = g d(log g).
    """

    inner: KernelError
    output: Interpolant

    @property
    def norm(self) -> float:
        return self.inner.norm

    @property
    def spread(self) -> float:
        return self.inner.spread

    def _inward(self, probes: Probes) -> Probes:
        if self.output.sign:
            jet = self.output.jet(probes.points, int(probes.slopes is not None))
            values, slopes = probes.values * jet.values[:, 0], probes.slopes
            if slopes is not None:
                values += (slopes * jet.gradients[:, 0]).sum(axis=1)
                slopes = slopes * jet.values
            probes = replace(probes, values=values, slopes=slopes)
        return self.output.warp.probes(probes)

    def covariance(self, left: Probes, right: Probes) -> Array:
        inward = self._inward(left)
        return self.inner.covariance(inward, inward if right is left else self._inward(right))

    def variance(self, probes: Probes) -> Array:
        return self.inner.variance(self._inward(probes))

    def novelty(self, points: Array) -> Array:
        inward = self._inward(Probes.at(points))
        return self.inner.novelty(inward.points) * np.maximum(inward.values**2, 1e-300)

    def given(self, points: Array) -> _TransformedError:
        return replace(self, inner=self.inner.given(self.output.warp(points)))


@dataclass(frozen=True)
class KernelSurrogate:
    """The outputs of several interpolants, side by side."""

    domain: Domain
    points: Array  # the samples
    parts: tuple[Interpolant, ...]

    def jet(self, points: Array, order: int) -> Jet:
        jets = [part.jet(points, order) for part in self.parts]
        return Jet(*(np.concatenate([jet[k] for jet in jets], axis=1) for k in range(order + 1)))

    @property
    def errors(self) -> Sequence[ErrorModel]:
        return [error for part in self.parts for error in part.errors]
