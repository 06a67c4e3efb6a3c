"""The kernel conditioned on the samples' measurements. Nothing here depends on their values."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.surrogates.prior import Expansion, Prior
from pyomo_sdasm.surrogates.protocol import Probes

# Added to the Gram matrix, relative to its diagonal. It bounds the coefficients, and so the
# round-off, however closely samples cluster. It costs about 3e-7 of the radial part's size.
NUGGET = 1e-13
ROUND_OFF = 10 * NUGGET  # a variance of k_Y is known no better than this

_CHUNK = 2048
_CACHED = 100_000


def factor(gram: Array, noise: Array) -> tuple[Array, float]:
    """The Cholesky factor of gram + noise + nugget, and the nugget that round-off required."""
    nugget = NUGGET
    while nugget < 1:
        lower, failed = lapack.dpotrf(gram + np.diag(noise + nugget * gram.diagonal()), lower=True)
        if not failed:
            return lower, nugget
        nugget *= 10
    raise np.linalg.LinAlgError("the kernel is not positive definite")


def forward(lower: Array, right: Array, transposed: bool = False) -> Array:
    """lower^-1 right, or lower'^-1 right."""
    return lapack.dtrtrs(lower, right, lower=True, trans=transposed)[0] if right.size else right


class Conditioned:
    """k_Y, in a form that stays accurate when the trend is far larger than the radial part.

    With R + noise + nugget = L L', the prior's basis F and its sizes S, and the QR factorisation
    [L^-1 F; S^-1] = Q U,

        k_Y(y, z) = k(y, z) - v(y) . v(z) + w(y) . w(z)
        v(y) = L^-1 k(Y, y)    (the Newton basis)        w(y) = U'^-1 (f(y) - (L^-1 F)' v(y))
    """

    def __init__(self, prior: Prior, samples: Probes, noise: Array | float = 0.0) -> None:
        """`noise` is the variance of each measurement, relative to the radial part's."""
        self.prior, self.samples, self.noise = prior, samples, np.zeros(len(samples)) + noise
        self._lower, self.nugget = factor(prior.matrix(samples, samples), self.noise)
        self._basis = forward(self._lower, prior.basis(samples))
        self._q, self._u = np.linalg.qr(np.vstack([self._basis, np.diag(1 / prior.sizes)]))
        self._recent: list[tuple[Probes, tuple[Array, Array]]] = []

    def interpolant(self, values: Array) -> tuple[Expansion, Array]:
        """For each column of `values`: the function of least norm, and that norm."""
        whitened = forward(self._lower, values)
        basis = forward(self._u.T, self._q[: len(values)].T @ whitened, transposed=True)
        rest = whitened - self._basis @ basis
        norms = np.linalg.norm(np.vstack([rest, basis / self.prior.sizes[:, None]]), axis=0)
        radial = forward(self._lower, rest, transposed=True)
        return Expansion(self.prior, self.samples, radial, basis), norms

    def representer(self, measurement: Probes) -> Expansion:
        """L k_Y for one summed measurement L: the shape of the error that changes it most."""
        assert measurement.sums is not None
        v, w = self.bases(measurement)
        basis = forward(self._u.T, w, transposed=True)
        radial = -forward(self._lower, v + self._basis @ basis, transposed=True)
        centres = Probes.joined([self.samples, measurement])
        return Expansion(self.prior, centres, np.vstack([radial, measurement.sums.T]), basis)

    def bases(self, probes: Probes) -> tuple[Array, Array]:
        """v and w. They are cached, since a search needs those of the trajectory many times."""
        for known, bases in self._recent:
            if known is probes:
                self._recent.sort(key=lambda pair: pair[0] is not probes)
                return bases
        v = forward(self._lower, self.prior.matrix(probes, self.samples).T)
        w = forward(self._u.T, self.prior.basis(probes).T - self._basis.T @ v)
        if v.size < _CACHED:
            self._recent = [(probes, (v, w)), *self._recent[:3]]
        return v, w

    def covariance(self, left: Probes, right: Probes) -> Array:
        v, w = self.bases(left)
        v_right, w_right = (v, w) if right is left else self.bases(right)
        return self.prior.matrix(left, right) - v.T @ v_right + w.T @ w_right

    def variance(self, probes: Probes) -> Array:
        if len(probes) <= _CHUNK:
            return np.maximum(self.blocks(probes, 1)[:, 0, 0], 0.0)
        chunks = (probes.take(slice(k, k + _CHUNK)) for k in range(0, len(probes), _CHUNK))
        return np.concatenate([self.variance(chunk) for chunk in chunks])

    def floor(self, points: Array) -> Array:
        """The nugget's variance for an evaluation at each point."""
        return self.nugget * self.prior.radials[0].blocks(Probes.at(points), 1)[:, 0, 0]

    def blocks(self, probes: Probes, size: int, prior: Array | None = None) -> Array:
        """The covariances within each group of `size` measurements at one point."""
        prior = self.prior.blocks(probes, size) if prior is None else prior
        v, w = (part.T.reshape(len(prior), size, len(part)) for part in self.bases(probes))
        return w @ w.swapaxes(1, 2) - v @ v.swapaxes(1, 2) + prior

    def reduction(self, probes: Probes, new: Probes, noise: Array) -> Array:
        """The fall in each variance if one group of the `new` measurements is taken.

        A group is the value at a point, with or without its derivatives, and has `noise`.
        """
        size = len(noise)
        (v, w), (v_new, w_new) = self.bases(probes), self.bases(new)
        cross = self.prior.matrix(probes, new) - v.T @ v_new + w.T @ w_new
        own = self.blocks(new, size, prior := self.prior.blocks(new, size))
        known = own[:, 0, 0] < 2 * self.nugget * prior[:, 0, 0].clip(max=1.0)
        own += (noise + 3 * self.nugget * prior) * np.eye(size)
        cross = cross.T.reshape(len(prior), size, -1)
        solved = cross / own if size == 1 else np.linalg.solve(own, cross)
        return np.where(known, 0.0, (cross * solved).sum(axis=1).T)

    def cheap_reduction(self, probes: Probes, new: Probes, noise: float) -> Array:
        """Likewise if the cheap code is evaluated at one `new` point, with its kernel's `noise`."""
        if (cheap := self.prior.cheap) is None:
            return 0 * self.covariance(probes, new)
        size, (v, w) = self.prior.inherited, self.bases(probes)
        v_new = forward(self._lower, size * cheap.covariance(self.samples, new))
        w_new = forward(self._u.T, -self._basis.T @ v_new)
        cross = size * cheap.covariance(probes, new) - v.T @ v_new + w.T @ w_new
        own = cheap.blocks(new, 1)[:, 0, 0] - (v_new**2).sum(axis=0) + (w_new**2).sum(axis=0)
        return cross**2 / (np.maximum(own, 0.0) + noise + ROUND_OFF)

    def noise_variance(self, measurement: Probes) -> float:
        """What the samples' noise adds to the variance of one summed measurement."""
        return float(self.noise @ self.representer(measurement).radial[: len(self.noise), 0] ** 2)
