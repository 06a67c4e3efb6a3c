"""The kernel conditioned on the sample points. Nothing here depends on the sampled values."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import LinAlgError, cholesky, solve_triangular

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.surrogates.prior import Radial, Trend
from pyomo_sdasm.surrogates.protocol import Probes

# Added to the Gram matrix's unit diagonal. It bounds the coefficients, and so the round-off in the
# interpolant, however closely samples cluster; it costs about 3e-7 of the radial part's size.
NUGGET = 1e-13

_CHUNK = 2048


def factor(gram: Array, nugget: float) -> tuple[Array, float]:
    """The Cholesky factor of gram + nugget I, and the nugget, raised if round-off requires it."""
    while True:
        try:
            shifted = gram + nugget * np.eye(len(gram))
            return cholesky(shifted, lower=True, check_finite=False), nugget
        except LinAlgError:
            if nugget > 1:
                raise
            nugget *= 10


def forward(lower: Array, right: Array) -> Array:
    """lower^-1 right."""
    return solve_triangular(lower, right, lower=True, check_finite=False) if len(lower) else right


class Conditioned:
    """k_Y, in a form that stays accurate when the trend dwarfs the radial part.

    With R + nugget I = L L', the trend's features F and their sizes S, and the QR factorisation
    [L^-1 F; S^-1] = Q U,

        k_Y(y, z) = k(y, z) - v(y) . v(z) + w(y) . w(z)
        v(y) = L^-1 k(Y, y)    (the Newton basis)        w(y) = U'^-1 (f(y) - (L^-1 F)' v(y))
    """

    def __init__(self, radial: Radial, trend: Trend, points: Array, noise: float = 0.0) -> None:
        """`noise` is the variance of an evaluation, relative to the radial part's."""
        self.radial, self.trend, self.points, self.noise = radial, trend, points, noise
        self._samples = Probes.at(points)
        gram = radial.matrix(self._samples, self._samples)
        self.lower, self.nugget = factor(gram, NUGGET + noise)
        self._features = forward(self.lower, trend.features(self._samples))
        stacked = np.vstack([self._features, np.diag(1 / trend.coefficient_sizes)])
        self._q, self._u = np.linalg.qr(stacked)

    def coefficients(self, values: Array) -> tuple[Array, Array, Array]:
        """For each column of `values`: the radial and trend coefficients, and the norm."""
        whitened = forward(self.lower, values)
        projected = self._q[: len(values)].T @ whitened
        trend = solve_triangular(self._u, projected) if len(projected) else projected
        rest = whitened - self._features @ trend
        radial = solve_triangular(self.lower, rest, lower=True, trans="T")
        squares = np.vstack([rest, trend / self.trend.coefficient_sizes[:, None]]) ** 2
        return radial, trend, np.sqrt(squares.sum(axis=0))

    def _bases(self, probes: Probes) -> tuple[Array, Array]:
        v = forward(self.lower, self.radial.matrix(probes, self._samples).T)
        return v, forward(self._u.T, self.trend.features(probes).T - self._features.T @ v)

    def covariance(self, left: Probes, right: Probes) -> Array:
        v, w = self._bases(left)
        v_right, w_right = (v, w) if right is left else self._bases(right)
        return self.radial.matrix(left, right) - v.T @ v_right + w.T @ w_right

    def variance(self, probes: Probes) -> Array:
        variance = self.radial.diagonal(probes)
        for start in range(0, len(probes), _CHUNK):
            v, w = self._bases(probes.take(slice(start, start + _CHUNK)))
            variance[start : start + _CHUNK] += (w**2).sum(axis=0) - (v**2).sum(axis=0)
        return np.maximum(variance, 0.0)

    def given(self, points: Array) -> Conditioned:
        return Conditioned(self.radial, self.trend, np.vstack([self.points, points]), self.noise)


@dataclass(frozen=True)
class KernelError:
    """The error model of one output of a kernel interpolant."""

    kernel: Conditioned
    norm: float
    spread: float

    def covariance(self, left: Probes, right: Probes) -> Array:
        return self.kernel.covariance(left, right)

    def variance(self, probes: Probes) -> Array:
        return self.kernel.variance(probes)

    def novelty(self, points: Array) -> Array:
        variance, kernel = self.variance(Probes.at(points)), self.kernel
        known = variance < 2 * (kernel.nugget - kernel.noise)
        return np.where(known, np.inf, variance + kernel.nugget)

    def given(self, points: Array) -> KernelError:
        return replace(self, kernel=self.kernel.given(points))
