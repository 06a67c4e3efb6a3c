"""The kernel before any sample, on measurements: a radial part and a polynomial trend."""

import functools
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.surrogates.kernels import Kernel
from pyomo_sdasm.surrogates.protocol import Domain, Jet, Probes

# Kernel matrices are built in blocks of this many entries, which stay in the processor's cache.
_BLOCK = 2**15


@dataclass(frozen=True)
class Radial:
    """k(y, z) = phi(|(y - z) / lengths|)."""

    kernel: Kernel
    lengths: Array

    def matrix(self, left: Probes, right: Probes) -> Array:
        """L_a L_b' k for the measurements a of `left` and b of `right`."""
        size = max(1, _BLOCK // max(len(right), 1))
        shape = [len(p if p.sums is None else p.sums) for p in (left, right)]
        result = np.zeros(shape)
        for start in range(0, len(left), size):
            rows = slice(start, start + size)
            block = self._block(left.take(rows), right)
            if right.sums is not None:
                block = block @ right.sums.T
            if left.sums is None:
                result[rows] = block
            else:
                result += left.sums[:, rows] @ block
        return result

    def _block(self, left: Probes, right: Probes) -> Array:
        """With u = y - z and probes (a, b) at y and (c, e) at z, all in length scales:

        a c phi + (c b.u - a e.u - b.e) D phi - (b.u)(e.u) D^2 phi
        """
        y, z = left.points / self.lengths, right.points / self.lengths
        r = cdist(y, z)
        a, c = left.values[:, None], right.values
        block = self.kernel.profile(r, 0) * a * c
        if left.slopes is None and right.slopes is None:
            return block
        first = np.zeros_like(r)
        if left.slopes is not None:
            b = left.slopes / self.lengths
            bu = (b * y).sum(axis=1)[:, None] - b @ z.T
            first += c * bu
        if right.slopes is not None:
            e = right.slopes / self.lengths
            eu = y @ e.T - (e * z).sum(axis=1)
            first -= a * eu
            if left.slopes is not None:
                first -= b @ e.T
                block -= bu * eu * self.kernel.profile(r, 2)
        return block + first * self.kernel.profile(r, 1)

    def diagonal(self, probes: Probes) -> Array:
        if probes.slopes is None:
            return probes.values**2
        curvature = -self.kernel.profile(np.zeros(1), 1)
        return probes.values**2 + curvature * ((probes.slopes / self.lengths) ** 2).sum(axis=1)

    def jet(self, points: Array, centres: Array, coefficients: Array, order: int) -> Jet:
        """Of sum_j coefficients[j] k(., centres[j]), with coefficients of shape (n, outputs)."""
        origin = centres.mean(axis=0)
        y, z = (points - origin) / self.lengths, (centres - origin) / self.lengths
        r = cdist(y, z)
        values = self.kernel.profile(r, 0) @ coefficients
        if order == 0:
            return Jet(values)
        # Sums over u = y - z are expanded in powers of z, so each is one matrix product.
        (n, m), d = coefficients.shape, len(self.lengths)
        cz = coefficients[:, :, None] * z[:, None, :]
        first = self.kernel.profile(r, 1)
        trace = first @ coefficients
        gradients = trace[:, :, None] * y[:, None] - (first @ cz.reshape(n, -1)).reshape(-1, m, d)
        if order == 1:
            return Jet(values, gradients / self.lengths)
        second = self.kernel.profile(r, 2)
        czz = (cz[..., None] * z[:, None, None, :]).reshape(n, -1)
        mixed = (second @ coefficients)[:, :, None] * y[:, None] / 2
        mixed -= (second @ cz.reshape(n, -1)).reshape(-1, m, d)
        cross = mixed[..., None] * y[:, None, None, :]
        hessians = cross + cross.swapaxes(2, 3) + (second @ czz).reshape(-1, m, d, d)
        hessians += trace[:, :, None, None] * np.eye(d)
        return Jet(
            values, gradients / self.lengths, hessians / np.outer(self.lengths, self.lengths)
        )


@functools.cache
def _monomials(inputs: int, degree: int) -> tuple[Indices, Indices]:
    """Each monomial as a product v_i v_j of v = (1, u), in order of degree."""
    i, j = np.triu_indices(inputs + 1)
    count = {-1: 0, 0: 1, 1: inputs + 1, 2: len(i)}[degree]
    return i[:count], j[:count]


@dataclass(frozen=True)
class Trend:
    """Monomials up to degree 2 in the inputs scaled to [-1, 1].

    `sizes[p]` is the expected size of a coefficient of degree p, relative to the radial part. As a
    part of the kernel the trend needs no least number of samples.
    """

    domain: Domain
    sizes: tuple[float, ...] = ()

    @property
    def _pairs(self) -> tuple[Indices, Indices]:
        return _monomials(len(self.domain.lower), len(self.sizes) - 1)

    @property
    def degrees(self) -> Indices:
        i, j = self._pairs
        return (i > 0).astype(int) + (j > 0)

    @property
    def coefficient_sizes(self) -> Array:
        return np.array(self.sizes, dtype=float)[self.degrees]

    def _lifted(self, points: Array) -> Array:
        return np.column_stack([np.ones(len(points)), 2 * self.domain.to_unit(points) - 1])

    def features(self, probes: Probes) -> Array:
        """Each measurement of each monomial."""
        (i, j), v = self._pairs, self._lifted(probes.points)
        features = probes.values[:, None] * v[:, i] * v[:, j]
        if probes.slopes is not None:
            dv = np.column_stack([np.zeros(len(v)), 2 * probes.slopes / self.domain.width])
            features += dv[:, i] * v[:, j] + v[:, i] * dv[:, j]
        return features if probes.sums is None else probes.sums @ features

    def jet(self, points: Array, coefficients: Array, order: int) -> Jet:
        """Of the polynomials v' Q v / 2, with coefficients of shape (monomials, outputs)."""
        (i, j), v = self._pairs, self._lifted(points)
        form = np.zeros((coefficients.shape[1], v.shape[1], v.shape[1]))
        form[:, i, j] = coefficients.T
        form = form + form.swapaxes(1, 2)
        slope = (v @ form).swapaxes(0, 1)
        stretch = 2 / self.domain.width
        values = (slope * v[:, None]).sum(axis=2) / 2
        jet = values, slope[:, :, 1:] * stretch, form[:, 1:, 1:] * np.outer(stretch, stretch)
        return Jet(*jet[: order + 1])
