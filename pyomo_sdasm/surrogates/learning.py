"""Choose each output's kernel from its samples: the most probable one, given mild priors.

An output, or its logarithm, is centred and scaled to unit spread, and modelled as

    sigma * (a radial part with one length per input)  +  a quadratic trend  +  noise

Positive inputs that span a wide range are tried on a logarithmic scale too.

The priors matter only while samples are few. They expect features somewhat wider than the domain,
and leave room for ones a hundred times narrower, and for inputs that do not matter at all.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize
from scipy.spatial.distance import cdist

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.surrogates.conditioning import NUGGET, Conditioned, factor
from pyomo_sdasm.surrogates.interpolant import Interpolant, KernelSurrogate
from pyomo_sdasm.surrogates.kernels import Gaussian, Kernel, Matern
from pyomo_sdasm.surrogates.prior import Radial, Trend
from pyomo_sdasm.surrogates.protocol import Domain, Probes
from pyomo_sdasm.surrogates.warp import Warp

_KERNELS = (Matern(2.5), Matern(4.5), Gaussian())

# Normal priors on logarithms, as (median, standard deviation, least, greatest).
_LENGTH = (0.7, 1.0, 2e-3, 300.0)  # in domain widths, times the square root of the inputs' count
_SIGMA = (0.7, 1.5, 1e-9, 1e3)
_CURVATURE = (0.2, 1.5, 1e-9, 30.0)  # the size of the trend's quadratic coefficients
_NOISE = (0.02, 2.0, 1e-7, 3.0)
_CONSTANT, _LINEAR = 3.0, 1.0  # the sizes of the trend's other coefficients

_LOG_RATIO = 3.0  # a logarithm is tried for what has one sign and varies by this factor
_LOG_PENALTY = 1.0
_MOST_SAMPLES = 150  # that the search looks at; the interpolant takes them all


def learn(
    domain: Domain,
    points: Array,
    values: Array,
    noise: Sequence[float | None],
    kernel: Kernel | None = None,
) -> KernelSurrogate:
    """`noise` is each output's standard deviation, or None to estimate it."""
    kernels = _KERNELS if kernel is None else (kernel,)
    parts = [_learn(domain, points, *output, kernels) for output in zip(values.T, noise)]
    return KernelSurrogate(domain, points, tuple(parts))


def _learn(
    domain: Domain, points: Array, values: Array, noise: float | None, kernels: Sequence[Kernel]
) -> Interpolant:
    subset = _representative(domain.to_unit(points))
    fits = [
        (_Evidence(warp.domain(domain), warp(points), subset, data, kernel).maximise(), warp)
        for warp in _warps(domain)
        for data in _views(values, noise)
        for kernel in kernels
    ]
    best, warp = min(fits, key=lambda pair: pair[0].surprise + _LOG_PENALTY * bool(pair[1]))
    data, sigma, box = best.data, best.sigma, warp.domain(domain)
    radial = Radial(best.kernel, best.lengths * box.width)
    trend = Trend(box, tuple(np.array([_CONSTANT, _LINEAR, best.curvature]) / sigma))
    conditioned = Conditioned(radial, trend, warp(points), (best.noise / sigma) ** 2)
    spread = sigma * data.scale
    norm = spread * _margin(best.freedom)
    return Interpolant(
        conditioned, data.values[:, None], data.offset, data.sign, (norm,), (spread,), warp
    )


def _warps(domain: Domain) -> Iterator[Warp]:
    yield Warp()
    wide = (domain.lower > 0) & (domain.upper > _LOG_RATIO * domain.lower)
    if wide.any():
        yield Warp(tuple(np.where(wide, domain.lower / 2, 0.0).tolist()))


def _margin(freedom: float) -> float:
    """The norm in units of sigma.

    Sampling where the fit expects most makes it overconfident, above all while few samples are
    left over from the trend (`freedom`) to tell sigma and the lengths. The numbers were set to
    cover a little over 95% of the steps on the benchmark's development problems.
    """
    return 5.0 + 6.0 / (1.0 + freedom / 6.0)


@dataclass(frozen=True)
class _Data:
    """An output, as it is or as a logarithm."""

    values: Array
    sign: int
    offset: float
    scale: float
    noise: float | None  # in units of `scale`
    stretch: float  # minus the log density, per sample, that goes with the change of variable


def _views(values: Array, noise: float | None) -> Iterator[_Data]:
    def view(data: Array, sign: int, stretch: float) -> _Data:
        scale = max(float(data.std()), 1e-6 * float(np.abs(data).max()), noise or 0.0) or 1.0
        level = None if noise is None else noise / scale
        return _Data(data, sign, float(data.mean()), scale, level, stretch + np.log(scale))

    yield view(values, 0, 0.0)
    sizes = np.abs(values)
    one_sign = (values > 0).all() or (values < 0).all()
    if one_sign and not noise and sizes.max() > _LOG_RATIO * sizes.min():
        yield view(np.log(sizes), int(np.sign(values[0])), float(np.log(sizes).mean()))


def _representative(points: Array) -> Indices:
    """The newest samples, which lie where it matters, and then those farthest from the chosen."""
    if len(points) <= _MOST_SAMPLES:
        return np.arange(len(points))
    chosen = list(range(len(points) - _MOST_SAMPLES // 2, len(points)))
    distances = cdist(points, points[chosen]).min(axis=1)
    while len(chosen) < _MOST_SAMPLES and distances.max() > 0:
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return np.sort(chosen)


@dataclass(frozen=True)
class _Fit:
    data: _Data
    kernel: Kernel
    surprise: float  # minus the log posterior
    lengths: Array
    sigma: float
    curvature: float
    noise: float
    freedom: float


class _Evidence:
    """Minus the log posterior of theta = log(lengths, sigma, curvature, noise), with its gradient.

    With K = R + nugget I + F S^2 F' in the factored form of `Conditioned`, it is
    y' K^-1 y / (2 sigma^2) + n log sigma + log det K / 2, plus the priors.
    """

    def __init__(self, domain: Domain, points: Array, subset: Indices, data: _Data, kernel: Kernel):
        self._data, self._kernel = data, kernel
        points, self._y = points[subset], (data.values[subset] - data.offset) / data.scale
        unit = domain.to_unit(points)
        self._squares = ((unit[:, None] - unit[None]) ** 2).reshape(-1, unit.shape[1])
        trend = Trend(domain, (_CONSTANT, _LINEAR, 1.0))
        self._features, self._sizes = trend.features(Probes.at(points)), trend.coefficient_sizes
        self._quadratic = trend.degrees == 2
        d = self._d = unit.shape[1]
        length = (_LENGTH[0] * np.sqrt(d), *_LENGTH[1:])
        priors = np.array([length] * d + [_SIGMA, _CURVATURE] + [_NOISE] * (data.noise is None))
        self._centre, self._width = np.log(priors[:, 0]), priors[:, 1]
        self._bounds = np.log(priors[:, 2:])
        self._freedom = 0.0

    def maximise(self) -> _Fit:
        """From the prior's centre; with enough samples to show narrow features, from those too."""
        starts = [self._centre]
        if len(self._y) > 2 * self._d + 3:
            starts.append(self._centre - 1.7 * (np.arange(len(self._centre)) < self._d))
        options = {"maxfun": 40, "ftol": 1e-3, "gtol": 0.03, "maxls": 6}
        runs = [
            minimize(self, start, jac=True, method="L-BFGS-B", bounds=self._bounds, options=options)
            for start in starts
        ]
        theta = min(runs, key=lambda run: run.fun).x
        surprise = self(theta)[0] + len(self._y) * self._data.stretch
        surprise += _LOG_PENALTY * abs(self._data.sign)
        return _Fit(self._data, self._kernel, surprise, *self._unpack(theta), self._freedom)

    def _unpack(self, theta: Array) -> tuple[Array, float, float, float]:
        sizes, d = np.exp(theta), self._d
        noise = sizes[-1] if self._data.noise is None else self._data.noise
        return sizes[:d], float(sizes[d]), float(sizes[d + 1]), float(noise)

    def __call__(self, theta: Array) -> tuple[float, Array]:
        lengths, sigma, curvature, noise = self._unpack(theta)
        n, d = len(self._y), self._d
        r = np.sqrt(self._squares @ lengths**-2).reshape(n, n)
        lower, _ = factor(self._kernel.profile(r, 0), NUGGET + (noise / sigma) ** 2)
        inverse, _ = lapack.dtrtri(lower, lower=True)
        sizes = np.where(self._quadratic, curvature, self._sizes) / sigma
        q, u = np.linalg.qr(np.vstack([inverse @ self._features, np.diag(1 / sizes)]))
        whitened = inverse @ self._y / sigma
        fitted = q @ (whitened @ q[:n])
        rest, trend = whitened - fitted[:n], fitted[n:]
        misfit = rest @ rest + trend @ trend
        volume = np.log(np.abs(np.concatenate([lower.diagonal(), u.diagonal(), sizes]))).sum()
        distance = (theta - self._centre) / self._width
        value = misfit / 2 + n * np.log(sigma) + volume + distance @ distance / 2

        # d value = trace(W dK) / 2, where W = K^-1 - K^-1 y y' K^-1 / sigma^2.
        through_trend, alpha = q[:n].T @ inverse, rest @ inverse
        w = inverse.T @ inverse - through_trend.T @ through_trend - np.outer(alpha, alpha)
        learned = 1 - (q[n:] ** 2).sum(axis=1)
        self._freedom = max(n - learned.sum(), 0.0)
        by_size, by_noise = learned - trend**2, w.trace() * (noise / sigma) ** 2
        gradient = distance / self._width
        gradient[:d] -= (w * self._kernel.profile(r, 1)).ravel() @ self._squares / lengths**2 / 2
        gradient[d] += n - misfit - by_size.sum() - by_noise
        gradient[d + 1] += by_size[self._quadratic].sum()
        gradient[d + 2 :] += by_noise
        return value, gradient
