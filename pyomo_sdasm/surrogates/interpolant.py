"""Kernel interpolants, with exact gradients and Hessians."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.surrogates.conditioning import Conditioned, KernelError
from pyomo_sdasm.surrogates.protocol import ErrorModel, Jet, Probes


@dataclass(frozen=True)
class Interpolant:
    """Outputs that share a kernel: g = offset + the interpolant of least norm of values - offset.

    With `sign` of +1 or -1, that is the logarithm of the one output: g = sign exp(...).
    `norms` and `spreads` scale the error bounds; by default both are the interpolant's own norms.
    """

    kernel: Conditioned
    values: Array  # (samples, outputs), before the exponential
    offset: float = 0.0
    sign: int = 0
    norms: tuple[float, ...] | None = None
    spreads: tuple[float, ...] | None = None

    @cached_property
    def _coefficients(self) -> tuple[Array, Array, Array]:
        return self.kernel.coefficients(self.values - self.offset)

    @property
    def native_norms(self) -> Array:
        """sqrt(G' k(Y, Y)^-1 G) of each output."""
        return self._coefficients[2]

    def jet(self, points: Array, order: int) -> Jet:
        kernel, (radial, trend, _) = self.kernel, self._coefficients
        parts = list(kernel.radial.jet(points, kernel.points, radial, order))[: order + 1]
        if len(trend):
            parts = [a + b for a, b in zip(parts, kernel.trend.jet(points, trend, order))]
        parts[0] = parts[0] + self.offset
        return _exponential(Jet(*parts), self.sign, order) if self.sign else Jet(*parts)

    @cached_property
    def errors(self) -> Sequence[ErrorModel]:
        norms = self.norms or tuple(self.native_norms)
        errors = [KernelError(self.kernel, *pair) for pair in zip(norms, self.spreads or norms)]
        return [_RelativeError(errors[0], self)] if self.sign else errors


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
class _RelativeError:
    """The error of an output whose logarithm is interpolated: dg = g d(log g), to first order."""

    of_log: KernelError
    output: Interpolant

    @property
    def norm(self) -> float:
        return self.of_log.norm

    @property
    def spread(self) -> float:
        return self.of_log.spread

    def _on_log(self, probes: Probes) -> Probes:
        jet = self.output.jet(probes.points, int(probes.slopes is not None))
        values = probes.values * jet.values[:, 0]
        if probes.slopes is None:
            return replace(probes, values=values)
        values += (probes.slopes * jet.gradients[:, 0]).sum(axis=1)
        return replace(probes, values=values, slopes=probes.slopes * jet.values)

    def covariance(self, left: Probes, right: Probes) -> Array:
        on_log = self._on_log(left)
        return self.of_log.covariance(on_log, on_log if right is left else self._on_log(right))

    def variance(self, probes: Probes) -> Array:
        return self.of_log.variance(self._on_log(probes))

    def novelty(self, points: Array) -> Array:
        squares = np.maximum(self.output.jet(points, 0).values[:, 0] ** 2, 1e-300)
        return self.of_log.novelty(points) * squares

    def given(self, points: Array) -> _RelativeError:
        return replace(self, of_log=self.of_log.given(points))


@dataclass(frozen=True)
class KernelSurrogate:
    """The outputs of several interpolants, side by side."""

    parts: tuple[Interpolant, ...]

    def jet(self, points: Array, order: int) -> Jet:
        jets = [part.jet(points, order) for part in self.parts]
        return Jet(*(np.concatenate([jet[k] for jet in jets], axis=1) for k in range(order + 1)))

    @property
    def errors(self) -> Sequence[ErrorModel]:
        return [error for part in self.parts for error in part.errors]
