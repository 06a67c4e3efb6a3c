"""How well a hypothesis explains an output's samples, at its most probable parameters.

A view of the output, scaled to unit spread, is modelled as

    sigma * (a radial part with one length per input) + a quadratic trend + features
    + a ripple + noise + the error of any cheap model's surrogate

The priors matter only while samples are few. They expect features somewhat wider than the domain,
but allow ones a hundred times narrower, and inputs that have no effect.
"""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.learning.hypotheses import RIPPLE, Hypothesis, Noise
from pyomo_sdasm.learning.views import View
from pyomo_sdasm.spreading import spread_out
from pyomo_sdasm.surrogates.conditioning import Conditioned, factor
from pyomo_sdasm.surrogates.features import Warp
from pyomo_sdasm.surrogates.interpolant import Interpolant
from pyomo_sdasm.surrogates.kernels import Rough
from pyomo_sdasm.surrogates.prior import Prior, Trend
from pyomo_sdasm.surrogates.protocol import Domain
from pyomo_sdasm.surrogates.radial import Radial

# Normal priors on logarithms, as (median, standard deviation, least, greatest).
_LENGTH = (0.7, 1.0, 2e-3, 300.0)  # in domain widths, times the square root of the inputs' count
_SIGMA = (0.7, 1.5, 1e-9, 20.0)  # round-off is about 1e-9 sigma, and a solve needs it below 1e-7
_CURVATURE = (0.2, 1.5, 1e-9, 30.0)  # the size of the trend's quadratic coefficients
_FEATURE = (0.3, 2.0, 1e-9, 100.0)
_NOISE = (0.02, 3.0, 1e-7, 300.0)
_WRONG_SAMPLE = (0.5, 1.3, 1e-3, 300.0)  # the error of a wrong sample
_CONSTANT, _LINEAR = 3.0, 1.0  # the sizes of the trend's other coefficients

_TRUST_RADIUS = 2.0  # the longest Newton step, in the logarithms
_MAX_STEPS, _MIN_DECREASE, _DAMPING = 10, 0.1, 0.15
_MAX_MEASUREMENTS = 150  # used to fit the parameters; the interpolant uses all

_RIPPLE_LENGTH = 0.06  # as a share of the range of the samples


Parameters = Mapping[Hashable, float]


@dataclass(frozen=True, eq=False)
class Fit:
    """A hypothesis with fitted parameters, in units of the view's scale and the box's widths."""

    hypothesis: Hypothesis
    parameters: Parameters
    cost: float  # minus the log posterior
    freedom: float  # degrees of freedom: the measurements less those that trend and features use up
    precision: Array  # K^-1, on the measurements of `seen`
    seen: View

    def interpolant(self, margin: float, derivatives: bool) -> Interpolant:
        """`margin` is the norm divided by sigma. `derivatives` says if evaluations give them."""
        hypothesis, found = self.hypothesis, self.parameters
        view, sigma, d = hypothesis.view, found["sigma"], len(hypothesis.box.lower)
        lengths = np.array([found[j] for j in range(d)]) * hypothesis.box.width
        trend = Trend(hypothesis.box, tuple(np.array([_CONSTANT, _LINEAR, found["bend"]]) / sigma))
        sizes = tuple(found[name] / sigma for name in _column_names(hypothesis))
        radial, spread = hypothesis.radial(hypothesis.kernel, lengths), sigma * view.scale
        radials = [radial]
        if hypothesis.ripple:
            radials.append(replace(_ripple(hypothesis), size=found[RIPPLE] / sigma))
        prior = Prior(tuple(radials), trend, hypothesis.warp, hypothesis.features, sizes)
        if view.baseline:
            prior = replace(prior, cheap=view.baseline.kernel, inherited=view.inherited / spread)
        unknown = sum((found[n] / sigma) ** 2 * n.rows(view) for n in hypothesis.noises)
        noise = view.noise / spread**2 + unknown
        next_noise = [float(np.median(noise[view.kind < 0]))]
        for j in range(d if derivatives else 0):
            rows = np.flatnonzero(view.kind == j)
            if 2 * len(rows) >= (view.kind < 0).sum() and view.probes.slopes is not None:
                next_noise.append(
                    float(np.median(noise[rows]) / view.probes.slopes[rows[0], j] ** 2)
                )
            else:
                next_noise.append(1e100)  # this derivative is mostly missing, so expect none
        return Interpolant(
            Conditioned(prior, view.probes, noise),
            view.data[:, None],
            view.offset,
            view.sign,
            (margin * spread,),
            (spread,),
            view.baseline,
            tuple(next_noise),
        )


def _column_names(hypothesis: Hypothesis) -> list[Hashable]:
    """The parameter that gives the size of each of the features' columns."""
    return [("feature", k, g) for k, f in enumerate(hypothesis.features) for g in f.groups]


def _ripple(hypothesis: Hypothesis) -> Radial:
    """A rough kernel with a short length scale, like the error of a linear lookup table."""
    points, box = hypothesis.warp(hypothesis.view.probes.points), hypothesis.box
    ranges = np.maximum(np.ptp(points, axis=0), 0.1 * box.width)
    return hypothesis.radial(Rough(), _RIPPLE_LENGTH * np.sqrt(len(ranges)) * ranges)


def _subset(view: View, box: Domain, warp: Warp, limit: int) -> View:
    """At most about `limit` measurements: the newest samples, then those farthest from them.

    The most outlying are among them too, since a wrong sample is found only if it is seen.
    """
    if len(view.data) <= limit:
        return view
    samples: Indices = view.sample[view.kind < 0]
    points = box.to_unit(warp(view.probes.points[view.kind < 0]))
    most = limit * len(samples) // len(view.data)
    first = {*range(len(points) - most // 2, len(points)), *view.outlying[: most // 6].tolist()}
    chosen, _ = spread_out(points, most, sorted(first))
    rows = np.flatnonzero(np.isin(view.sample, samples[chosen]))
    return view.take(rows, view.cost * len(rows) / len(view.data))


class Evidence:
    """Minus the log posterior of theta = log(lengths, sigma, sizes, noises), with its gradient.

    With K = R + noise + F S^2 F' in the factored form of `Conditioned`, it is
    y' K^-1 y / (2 sigma^2) + n log sigma + log det K / 2, plus the priors.
    """

    def __init__(self, hypothesis: Hypothesis, limit: int = _MAX_MEASUREMENTS) -> None:
        self._hypothesis, box = hypothesis, hypothesis.box
        self._view = view = _subset(hypothesis.view, box, hypothesis.warp, limit)
        self._y, self._known = view.data / view.scale, view.noise / view.scale**2
        self._probes, d = hypothesis.warp.probes(view.probes), len(box.lower)
        trend = Trend(box, (_CONSTANT, _LINEAR, 1.0))
        columns = [view.probes.read(feature) for feature in hypothesis.features]
        self._basis = np.hstack([trend.features(self._probes), *columns])
        priors: dict[Hashable, tuple[float, ...]] = {
            **dict.fromkeys(range(d), (_LENGTH[0] * np.sqrt(d), *_LENGTH[1:])),
            "sigma": _SIGMA,
            "bend": _CURVATURE,
            **dict.fromkeys(_column_names(hypothesis), _FEATURE),
            **{n: _NOISE if n.sample is None else _WRONG_SAMPLE for n in hypothesis.noises},
            **dict.fromkeys([RIPPLE] * hypothesis.ripple, _NOISE),
        }
        self.names, table = list(priors), np.array(list(priors.values()))
        self._centre, self._width = np.log(table[:, 0]), table[:, 1]
        self._bounds = np.log(table[:, 2:])
        sized = ["bend" if p == 2 else None for p in trend.degrees] + _column_names(hypothesis)
        self._groups = np.array([[name == own for own in sized] for name in self.names], float)
        self._fixed = np.append(trend.coefficient_sizes, np.ones(len(sized) - len(trend.degrees)))
        self._ripple = (
            _ripple(hypothesis).matrix(self._probes, self._probes) if hypothesis.ripple else None
        )
        self._inherited: Array | float = 0.0
        if view.baseline:
            covariance = view.baseline.kernel.covariance(view.probes, view.probes)
            self._inherited = (view.inherited / view.scale) ** 2 * covariance
        none = np.zeros(len(self._y))
        self._noises = np.array(
            [n.rows(view) if isinstance(n, Noise) else none for n in self.names]
        )

    def theta(self, parameters: Parameters) -> Array:
        """The logarithms of the parameters. A missing one is set to its prior's median."""
        given = [parameters.get(name, np.nan) for name in self.names]
        return np.clip(np.where(np.isnan(given), self._centre, np.log(given)), *self._bounds.T)

    def maximise(self, start: Parameters) -> Fit:
        """The most probable fit, by Newton's method within a trust region."""
        best, radius = self.at(self.theta(start)), _TRUST_RADIUS
        for _ in range(_MAX_STEPS):
            step = best.step * radius / max(np.abs(best.step).max(), radius)
            step = step.clip(*(self._bounds.T - best.theta))
            if -best.gradient @ step < _MIN_DECREASE:
                break
            trial = self.at(best.theta + step)
            best, radius = (
                (trial, _TRUST_RADIUS)
                if trial.value < best.value
                else (best, np.abs(step).max() / 3)
            )
        return self._fit(best)

    def fit_at(self, parameters: Parameters) -> Fit:
        """The fit at these parameters, without optimising them."""
        return self._fit(self.at(self.theta(parameters), with_step=False))

    def _fit(self, point: _Point) -> Fit:
        hypothesis, view = self._hypothesis, self._view
        found = dict(zip(self.names, np.exp(point.theta).tolist()))
        cost = point.value + len(self._y) * np.log(view.scale) + view.cost + hypothesis.penalty
        cost = np.inf if np.isnan(cost) else cost
        return Fit(
            hypothesis, found, cost, point.freedom, point.precision / found["sigma"] ** 2, view
        )

    def at(self, theta: Array, with_step: bool = True) -> _Point:
        box, n, found = self._hypothesis.box, len(self._y), np.exp(theta)
        d = len(box.lower)
        sigma, radial = (
            found[d],
            self._hypothesis.radial(self._hypothesis.kernel, found[:d] * box.width),
        )
        noise = (self._known + found**2 @ self._noises) / sigma**2
        gram, by_length = radial.gram(self._probes)
        ripple = 0.0 if self._ripple is None else (found[-1] / sigma) ** 2 * self._ripple
        lower, _ = factor(gram + (ripple + self._inherited / sigma**2), noise)
        inverse, _ = lapack.dtrtri(lower, lower=True)
        sizes = self._fixed * np.exp(theta @ self._groups) / sigma
        packed, reflectors, *_ = lapack.dgeqrf(
            np.vstack([inverse @ self._basis, np.diag(1 / sizes)])
        )
        q = lapack.dorgqr(packed, reflectors)[0]
        whitened = inverse @ self._y / sigma
        fitted = q @ (whitened @ q[:n])
        rest, trend = whitened - fitted[:n], fitted[n:]
        misfit = rest @ rest + trend @ trend
        half_log_det = np.log(
            np.abs(np.concatenate([lower.diagonal(), packed.diagonal(), sizes]))
        ).sum()
        distance = (theta - self._centre) / self._width
        value = misfit / 2 + n * theta[d] + half_log_det + distance @ distance / 2

        through_trend, learned = q[:n].T @ inverse, 1 - (q[n:] ** 2).sum(axis=1)
        precision = inverse.T @ inverse - through_trend.T @ through_trend
        point = _Point(theta, value, max(n - learned.sum(), 0.0), precision)
        if not with_step:
            return point

        # d value = trace(W dK) / 2, where W = K^-1 - K^-1 y y' K^-1 / sigma^2.
        alpha, by_size = rest @ inverse, learned - trend**2
        w = precision - alpha * alpha[:, None]
        gradient = distance / self._width + self._groups @ by_size
        gradient += self._noises @ w.diagonal() * (found / sigma) ** 2
        gradient[:d] += w.ravel() @ by_length.reshape(n * n, d) / 2
        gradient[d] += n - misfit - by_size.sum() - noise @ w.diagonal()
        gradient[d] -= np.sum(w * self._inherited) / sigma**2

        # The Hessian is close to the average information, (dK alpha)' K^-1 (dK alpha) / 2.
        dk_alpha = 2 * self._noises * alpha * (found[:, None] / sigma) ** 2
        dk_alpha -= 2 * (self._groups * trend * sizes) @ self._basis.T
        dk_alpha[:d], dk_alpha[d] = (alpha @ by_length).T, 2 * gram @ alpha
        if self._ripple is not None:
            gradient[[d, -1]] += (w * ripple).sum() * np.array([-1, 1])
            dk_alpha[-1] = 2 * ripple @ alpha
        dk_alpha = np.hstack([dk_alpha @ inverse.T, np.zeros((len(theta), len(sizes)))])
        dk_alpha -= dk_alpha @ q @ q.T
        hessian = dk_alpha @ dk_alpha.T / 2 + np.diag(
            self._width**-2 + _DAMPING * (1 + np.abs(gradient))
        )
        free = np.where(gradient > 0, theta > self._bounds[:, 0], theta < self._bounds[:, 1])
        hessian = np.where(free & free[:, None], hessian, np.eye(len(theta)))
        step = -lapack.dgesv(hessian, free * gradient)[2]
        step *= max(np.log(misfit / n + 1e-300), 1.0)  # far out, the misfit grows exponentially
        return point._replace(gradient=gradient, step=step)


class _Point(NamedTuple):
    theta: Array
    value: float
    freedom: float
    precision: Array
    gradient: Array = np.zeros(0)
    step: Array = np.zeros(0)  # Newton's
