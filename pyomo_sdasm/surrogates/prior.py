"""The kernel before any sample: a radial part, a polynomial trend, and features."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.surrogates.features import Feature, Warp
from pyomo_sdasm.surrogates.protocol import Domain, Jet, Probes, Smooth
from pyomo_sdasm.surrogates.radial import Radial

_NO_WARP = Warp()


@functools.cache
def _monomials(inputs: int, degree: int) -> tuple[Indices, Indices]:
    """Each monomial as a product v_i v_j of v = (1, u), in order of degree."""
    i, j = np.triu_indices(inputs + 1)
    count = {-1: 0, 0: 1, 1: inputs + 1, 2: len(i)}[degree]
    return i[:count], j[:count]


@dataclass(frozen=True)
class Trend:
    """Monomials up to degree 2 in the inputs scaled to [-1, 1].

    `sizes[p]` is the expected size of a coefficient of degree p, relative to the radial part. The
    trend is a part of the kernel, so it needs no minimum number of samples.
    """

    domain: Domain
    sizes: tuple[float, ...] = ()

    @property
    def pairs(self) -> tuple[Indices, Indices]:
        return _monomials(len(self.domain.lower), len(self.sizes) - 1)

    @property
    def degrees(self) -> Indices:
        i, j = self.pairs
        return (i > 0).astype(int) + (j > 0)

    @property
    def coefficient_sizes(self) -> Array:
        return np.array(self.sizes, dtype=float)[self.degrees]

    def features(self, probes: Probes) -> Array:
        """Each measurement of each monomial."""
        (i, j), v = self.pairs, np.ones((len(probes), len(self.domain.lower) + 1))
        v[:, 1:] = 2 * self.domain.to_unit(probes.points) - 1
        features = probes.values[:, None] * v[:, i] * v[:, j]
        if probes.slopes is not None:
            dv = np.column_stack([np.zeros(len(v)), 2 * probes.slopes / self.domain.width])
            features += dv[:, i] * v[:, j] + v[:, i] * dv[:, j]
        return features if probes.sums is None else probes.sums @ features

    def polynomials(self, coefficients: Array) -> "Quadratics":
        """The sums of the monomials with these coefficients, of shape (monomials, outputs)."""
        (i, j), stretch = self.pairs, np.append(1.0, 2 / self.domain.width)
        form = np.zeros((coefficients.shape[1], len(stretch), len(stretch)))
        form[:, i, j] = coefficients.T
        form = (form + form.swapaxes(1, 2)) * stretch[:, None] * stretch
        middle = (self.domain.lower + self.domain.upper) / 2
        return Quadratics(middle, form[:, 0, 0] / 2, form[:, 0, 1:], form[:, 1:, 1:])


@dataclass(frozen=True)
class Quadratics:
    """For each output, value + gradient . d + d' hessian d / 2, with d = y - middle."""

    middle: Array
    values: Array
    gradients: Array
    hessians: Array

    def jet(self, points: Array, order: int) -> Jet:
        d = points - self.middle
        gradients = (d @ self.hessians).swapaxes(0, 1) + self.gradients
        values = self.values + np.einsum("kij,kj->ki", gradients + self.gradients, d) / 2
        return Jet(*(values, gradients, self.hessians)[: order + 1])


class Posterior(Protocol):
    """What a prior needs of another kernel that is conditioned on its own samples."""

    def covariance(self, left: Probes, right: Probes) -> Array: ...
    def blocks(self, probes: Probes, size: int) -> Array: ...
    def representer(self, measurement: Probes) -> Smooth: ...


@dataclass(frozen=True)
class Prior:
    """k(y, z) = the sum of the radials at (u(y), u(z)) + sum_j sizes[j]^2 f_j(y) f_j(z).

    u is the warp. The f_j are the trend's monomials in u, and then the columns of the features.
    An output that builds on a cheap model's surrogate inherits the error of that. So it also has
    the term inherited^2 k_Y of the `cheap` kernel, which makes this co-kriging of the two codes.
    """

    radials: tuple[Radial, ...]
    trend: Trend
    warp: Warp = _NO_WARP
    features: tuple[Feature, ...] = ()
    feature_sizes: tuple[float, ...] = ()  # for each column
    cheap: Posterior | None = None
    inherited: float = 0.0

    @property
    def sizes(self) -> Array:
        return np.append(self.trend.coefficient_sizes, self.feature_sizes)

    def matrix(self, left: Probes, right: Probes) -> Array:
        """The kernel matrix without the f_j."""
        pair = self.warp.probes(left), self.warp.probes(right)
        own = functools.reduce(np.add, (r.size**2 * r.matrix(*pair) for r in self.radials))
        return own + self.inherited**2 * self.cheap.covariance(left, right) if self.cheap else own

    def blocks(self, probes: Probes, size: int) -> Array:
        """Its diagonal blocks. Each has the value, and any derivatives, at one point."""
        warped = self.warp.probes(probes)
        own = functools.reduce(np.add, (r.size**2 * r.blocks(warped, size) for r in self.radials))
        return own + self.inherited**2 * self.cheap.blocks(probes, size) if self.cheap else own

    def basis(self, probes: Probes) -> Array:
        """Each measurement of each f_j."""
        monomials = self.trend.features(self.warp.probes(probes))
        return np.hstack([monomials, *(probes.read(feature) for feature in self.features)])


@dataclass(frozen=True)
class Expansion:
    """sum_k radial[k] L_k radial kernel + sum_j basis[j] f_j, where the L_k are the centres."""

    prior: Prior
    centres: Probes
    radial: Array  # (centres, outputs)
    basis: Array  # (f_j, outputs)

    @functools.cached_property
    def _of_warped_inputs(self) -> list[Smooth]:
        prior, centres = self.prior, self.prior.warp.probes(self.centres)
        sums = [r.expanded(centres, r.size**2 * self.radial) for r in prior.radials]
        monomials = self.basis[: len(self.basis) - len(prior.feature_sizes)]
        return [*sums, prior.trend.polynomials(monomials)] if len(monomials) else sums

    @functools.cached_property
    def inherited(self) -> Smooth | None:
        """The part that corrects the cheap model's surrogate."""
        cheap, sums = self.prior.cheap, self.prior.inherited**2 * self.radial.T
        return cheap.representer(self.centres.summed(sums)) if cheap else None

    def jet(self, points: Array, order: int) -> Jet:
        def of_warped(u: Array) -> Jet:
            return added([part.jet(u, order) for part in self._of_warped_inputs], order)

        prior = self.prior
        jets = [prior.warp.chain(of_warped, points, order)]
        jets += [self.inherited.jet(points, order)] if self.inherited else []
        start = len(self.basis) - len(prior.feature_sizes)
        for feature in prior.features:
            shares = self.basis[start : (start := start + len(feature.groups))]
            parts = feature.jet(points, order)[: order + 1]
            jets.append(Jet(*(np.einsum("kj...,ji->ki...", p, shares) for p in parts)))
        return added(jets, order)


def added(jets: Sequence[Jet], order: int) -> Jet:
    total = jets[0]
    for jet in jets[1:]:
        total = Jet(*map(np.add, total[: order + 1], jet))
    return total
