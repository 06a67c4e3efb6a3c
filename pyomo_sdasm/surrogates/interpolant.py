"""Kernel interpolants with exact gradients and Hessians, and their errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.surrogates.conditioning import Conditioned
from pyomo_sdasm.surrogates.prior import Expansion, added
from pyomo_sdasm.surrogates.protocol import Domain, Jet, Probes, Smooth

_LARGEST_LOG = 150.0  # keeps products of values and slopes finite on a very long trial step


@dataclass(frozen=True)
class Interpolant:
    """Outputs that share a kernel: g = offset + baseline + the least-norm fit of `values`.

    With `sign` of +1 or -1, that is the logarithm of the one output: g = sign exp(...).
    `norms` and `spreads` scale the error bounds; by default both are the interpolant's own norms.
    """

    kernel: Conditioned
    values: Array  # (measurements, outputs)
    offset: float = 0.0
    sign: int = 0
    norms: tuple[float, ...] | None = None
    spreads: tuple[float, ...] | None = None
    baseline: Interpolant | None = None
    next_noise: tuple[float, ...] = (0.0,)  # of an evaluation's value, and of any derivatives
    shift: Expansion | None = None  # an error that is added on purpose, by `shifted`
    _last: dict[bytes, Jet] = field(default_factory=dict, init=False, repr=False, compare=False)

    @cached_property
    def expansion(self) -> Expansion:
        return self.kernel.interpolant(self.values)[0]

    @property
    def native_norms(self) -> Array:
        """sqrt(G' k(Y, Y)^-1 G) of each output."""
        return self.kernel.interpolant(self.values)[1]

    def jet(self, points: Array, order: int) -> Jet:
        """The last one is kept: a solve asks for values and slopes at one path many times."""
        jet = self._last.get(key := np.asarray(points, float).tobytes())
        if jet is None or not jet[order].size:
            terms = (self.expansion, self.baseline, self.shift)
            jet = added([term.jet(points, order) for term in terms if term], order)
            jet = Jet(jet.values + self.offset, *jet[1:])
            jet = _exponential(jet, self.sign, order) if self.sign else jet
            self._last.clear()
            self._last[key] = jet
        return Jet(*(part.copy() for part in jet[: order + 1]))

    @property
    def errors(self) -> Sequence[KernelError]:
        norms = self.norms or tuple(self.native_norms)
        return [KernelError(self.kernel, *pair, self) for pair in zip(norms, self.spreads or norms)]


def _exponential(log: Jet, sign: int, order: int) -> Jet:
    g = sign * np.exp(np.minimum(log.values, _LARGEST_LOG))
    if order == 0:
        return Jet(g)
    gradients = g[..., None] * log.gradients
    if order == 1:
        return Jet(g, gradients)
    outer = gradients[..., None] * log.gradients[..., None, :]
    return Jet(g, gradients, g[..., None, None] * log.hessians + outer)


@dataclass(frozen=True)
class KernelError:
    """What is unknown about one output: the kernel k_Y, conditioned on the samples.

    Every measurement L of the error obeys |L error| <= norm sqrt(L L' k_Y). The square root is the
    power function, where L is a value or a derivative at one point. Where the output's logarithm
    is interpolated, dg = g d(log g).
    """

    kernel: Conditioned
    norm: float  # an estimate of the true function's, in the kernel's native space
    spread: float  # the typical, not the worst, error is spread sqrt(L L' k_Y)
    output: Interpolant
    _latent_cache: dict[int, tuple[Probes, Probes]] = field(default_factory=dict, init=False)

    def _latent(self, probes: Probes) -> Probes:
        """The same measurements in terms of what is interpolated, which may be log g."""
        if not self.output.sign:
            return probes
        if id(probes) in self._latent_cache:
            return self._latent_cache[id(probes)][1]
        jet = self.output.jet(probes.points, int(probes.slopes is not None))
        values, slopes = probes.values * jet.values[:, 0], probes.slopes
        if slopes is not None:
            values += (slopes * jet.gradients[:, 0]).sum(axis=1)
            slopes = slopes * jet.values
        latent = replace(probes, values=values, slopes=slopes)
        if probes.sums is not None:
            self._latent_cache[id(probes)] = probes, latent
        return latent

    def _evaluations(self, points: Array) -> Probes:
        """What evaluating at each point measures: the value, and perhaps each derivative."""
        size, (n, d) = len(self.output.next_noise), points.shape
        if size == 1:
            return Probes.at(points)
        kinds = np.tile(np.eye(d + 1), (n, 1))
        return Probes(np.repeat(points, size, axis=0), kinds[:, 0], kinds[:, 1:])

    def covariance(self, left: Probes, right: Probes) -> Array:
        latent = self._latent(left)
        return self.kernel.covariance(latent, latent if right is left else self._latent(right))

    def variance(self, probes: Probes) -> Array:
        return self.kernel.variance(self._latent(probes))

    def novelty(self, points: Array) -> Array:
        """k_Y(y, y) plus the noise of an evaluation at y; infinite where one would add nothing."""
        variance = self.kernel.variance(probes := Probes.at(points))
        nugget = self.kernel.floor(points)
        novelty = np.where(
            variance < 2 * nugget, np.inf, variance + nugget + self.output.next_noise[0]
        )
        return novelty * np.maximum(self._latent(probes).values ** 2, 1e-300)

    def expected(self, points: Array) -> Array:
        """The variance of an evaluation about the surrogate, in the output's own units."""
        variance = self.kernel.variance(probes := Probes.at(points)) + 2 * self.kernel.floor(points)
        variance = (variance + self.output.next_noise[0]) * self.spread**2
        return np.maximum(variance * self._latent(probes).values ** 2, 1e-300)

    def reduction(self, probes: Probes, points: Array) -> Array:
        """How far each measurement's variance (rows) falls if a point (columns) is evaluated."""
        noise = np.array(self.output.next_noise)
        return self.kernel.reduction(self._latent(probes), self._evaluations(points), noise)

    def noise_share(self, probes: Probes) -> float:
        """The share of one measurement's variance that comes from the samples' noise."""
        if not self.kernel.noise.any():
            return 0.0
        part = self.kernel.noise_variance(self._latent(probes))
        return part / max(float(self.covariance(probes, probes)[0, 0]), part, 1e-300)

    def given(self, points: Array) -> KernelError:
        """Once these points are evaluated too, whatever their values turn out to be."""
        kernel = self.kernel
        samples = Probes.joined([kernel.samples, self._evaluations(points)])
        noise = np.append(kernel.noise, np.tile(self.output.next_noise, len(points)))
        return replace(self, kernel=Conditioned(kernel.prior, samples, noise))

    def shifted(self, probes: Probes, size: float) -> Interpolant:
        """The output plus `size` times the error that changes one summed measurement most."""
        shape = self.kernel.representer(self._latent(probes))
        shift = replace(shape, radial=size * shape.radial, basis=size * shape.basis)
        return replace(self.output, shift=shift)


class Explanation(NamedTuple):
    """One statistical model of an output's samples, and its probability."""

    probability: float
    error: KernelError


Explanations = Sequence[Sequence[Explanation]]  # of each output


def given(outputs: Explanations, points: Array) -> list[list[Explanation]]:
    """Each output's explanations once these points, if any, are evaluated too."""
    return [[Explanation(p, e.given(points) if len(points) else e) for p, e in o] for o in outputs]


@dataclass(frozen=True)
class SideBySide:
    """The outputs of several functions as those of one."""

    parts: tuple[Smooth, ...]

    def jet(self, points: Array, order: int) -> Jet:
        jets = [part.jet(points, order) for part in self.parts]
        return Jet(*(np.concatenate([jet[k] for jet in jets], axis=1) for k in range(order + 1)))


@dataclass(frozen=True)
class KernelSurrogate(SideBySide):
    """Interpolants of all of a function's outputs."""

    parts: tuple[Interpolant, ...]
    domain: Domain
    points: Array  # the samples
    explanations: Explanations = ()  # empty with the paper's preset

    @property
    def errors(self) -> Sequence[KernelError]:
        return [error for part in self.parts for error in part.errors]

    @property
    def all_explanations(self) -> Explanations:
        """For each output. Where none were learned, the surrogate's own error is the only one."""
        return self.explanations or [[Explanation(1.0, error)] for error in self.errors]
