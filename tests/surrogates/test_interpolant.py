"""The interpolant and its error bounds, against dense algebra and functions of known norm."""

import json
from dataclasses import replace

import numpy as np
import pytest

from pyomo_sdasm.surrogates import storage
from pyomo_sdasm.surrogates.interpolant import Interpolant, KernelSurrogate
from pyomo_sdasm.surrogates.kernels import KERNELS
from pyomo_sdasm.surrogates.protocol import Probes
from pyomo_sdasm.surrogates.radial import Radial, RadialSum
from tests.surrogates.assorted import (
    DOMAIN,
    LENGTHS,
    TREND,
    Wave,
    assorted,
    conditioned,
    scattered,
    wave,
)

TRENDS = [(), TREND]


def differenced(function, points, step=1e-6):
    moves = np.diag(step * DOMAIN.width)
    return np.stack(
        [(function(points + h) - function(points - h)) / (2 * h.sum()) for h in moves], -1
    )


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(("trend", "sign"), [((), 0), (TRENDS[1], 0), (TRENDS[1], -1)])
def test_derivatives_are_exact_even_at_a_sample(name, trend, sign):
    samples = scattered(9, 0)
    surrogate = Interpolant(conditioned(name, samples, trend), wave(samples) - 0.2, 0.2, sign)
    assert_exact_derivatives(surrogate, samples, sign)


@pytest.mark.parametrize("sign", [0, -1])
@pytest.mark.parametrize("name", ["matern52", "matern92", "gaussian"])
def test_derivatives_are_exact_with_every_kind_of_part(name, sign):
    assert_exact_derivatives(assorted(name, sign), scattered(6, 0)[3:], sign)


def test_it_takes_the_derivatives_that_it_is_given():
    point = scattered(6, 0)[:1]
    assert assorted(sign=0).jet(point, 1).gradients == pytest.approx(Wave().jet(point, 1).gradients)


@pytest.mark.filterwarnings("error")
def test_a_wild_trial_step_overflows_nothing():
    jet = assorted().jet(np.array([[1e9, -1e12], [-1e9, 1e12]]), 2)
    assert all(np.isfinite(part).all() for part in jet)


def assert_exact_derivatives(surrogate, samples, sign):
    points = np.vstack([samples[:2], scattered(4, 1)])
    jet = surrogate.jet(points, 2)
    assert jet.values[:2] == pytest.approx(-np.exp(wave(points[:2])) if sign else wave(points[:2]))
    slopes = differenced(lambda y: surrogate.jet(y, 0).values, points)
    bends = differenced(lambda y: surrogate.jet(y, 1).gradients, points)
    assert jet.gradients == pytest.approx(slopes, rel=1e-5, abs=1e-7)
    assert jet.hessians == pytest.approx(bends, rel=1e-4, abs=1e-5)


@pytest.mark.parametrize("trend", TRENDS)
def test_the_stable_form_equals_dense_algebra(trend):
    samples, others = scattered(8, 0), scattered(5, 1)
    kernel = conditioned("matern52", samples, trend)

    def prior(a, b):
        features = [kernel.prior.basis(Probes.at(y)) * kernel.prior.sizes for y in (a, b)]
        return kernel.prior.matrix(Probes.at(a), Probes.at(b)) + features[0] @ features[1].T

    inverse, cross, values = (
        np.linalg.inv(prior(samples, samples)),
        prior(others, samples),
        wave(samples),
    )
    surrogate, probes = Interpolant(kernel, values), Probes.at(others)
    assert surrogate.jet(others, 0).values == pytest.approx(cross @ inverse @ values)
    assert surrogate.native_norms**2 == pytest.approx((values.T @ inverse @ values)[0])
    expected = prior(others, others) - cross @ inverse @ cross.T
    assert kernel.covariance(probes, probes) == pytest.approx(expected, abs=1e-9)
    assert kernel.variance(probes) == pytest.approx(expected.diagonal(), abs=1e-9)


@pytest.mark.parametrize("sign", [0, 1])
def test_the_covariance_of_slopes_is_the_slope_of_the_covariance(sign):
    (error,), (a, b) = assorted(sign=sign).errors, scattered(2, 1)
    direction, h = np.array([0.3, 4.0]), 1e-4

    def exact(y):
        return Probes(y[None], np.array([0.7]), direction[None])

    def stencil(y):
        points = np.array([y, y + h * direction, y - h * direction])
        return Probes.at(points).summed(np.array([[0.7, 0.5 / h, -0.5 / h]]))

    expected = error.covariance(stencil(a), stencil(b))
    assert error.covariance(exact(a), exact(b)) == pytest.approx(expected, rel=1e-4)
    assert error.variance(exact(a)) == pytest.approx(error.covariance(exact(a), exact(a))[0])


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize("seed", range(5))
def test_bounds_hold_for_a_function_of_known_norm(name, seed):
    rng, radial = np.random.default_rng(seed), Radial(KERNELS[name], LENGTHS)
    centres, weights = scattered(12, seed + 10), rng.standard_normal((12, 1))
    norm = np.sqrt(
        weights.T @ radial.matrix(Probes.at(centres), Probes.at(centres)) @ weights
    ).item()
    samples, points = scattered(8, seed + 20), scattered(200, seed + 30)
    surrogate = Interpolant(
        conditioned(name, samples),
        RadialSum(radial, Probes.at(centres), weights).jet(samples, 0).values,
    )
    true, found = (
        RadialSum(radial, Probes.at(centres), weights).jet(points, 1),
        surrogate.jet(points, 1),
    )
    assert surrogate.native_norms[0] <= norm
    for value, *slope in np.eye(3):
        probes = Probes(points, np.full(200, value), np.tile(slope, (200, 1)))
        error = value * (true.values - found.values) + (true.gradients - found.gradients) @ slope
        share = np.abs(error[:, 0]) / (norm * np.sqrt(surrogate.kernel.variance(probes)))
        assert 0.01 < share.max() <= 1


@pytest.mark.parametrize("name", ["matern72", "gaussian"])
def test_hundreds_of_samples_on_a_curve_leave_it_accurate_and_smooth(name):
    def curve(s):
        return DOMAIN.from_unit(np.column_stack([s, 0.5 + 0.2 * np.sin(3 * s)]))

    samples = curve(np.random.default_rng(0).random(400))
    samples[1] = samples[0]
    surrogate = Interpolant(conditioned(name, samples, TRENDS[1]), wave(samples))
    between = curve(np.linspace(0.02, 0.98, 500))
    assert surrogate.jet(between, 0).values == pytest.approx(wave(between), abs=1e-6)
    jitter = surrogate.jet(between * (1 + 1e-15), 0).values - surrogate.jet(between, 0).values
    assert np.abs(jitter).max() < 1e-8
    assert np.isinf(surrogate.errors[0].novelty(samples[:5])).all()


def test_a_stored_surrogate_is_the_same_function_with_the_same_bounds():
    samples, probes = scattered(8, 0), Probes.at(scattered(5, 1))
    parts = [
        Interpolant(conditioned("wendland2", samples), wave(samples)),
        Interpolant(conditioned("matern92", samples, TRENDS[1]), wave(samples), 1, 1, (2,), (1,)),
        assorted(),
    ]
    before = KernelSurrogate(tuple(parts), DOMAIN, samples)
    after = storage.from_data(json.loads(json.dumps(storage.to_data(before))))
    assert np.array_equal(after.jet(probes.points, 0).values, before.jet(probes.points, 0).values)
    for old, new in zip(before.errors, after.errors):
        assert (new.norm, *new.variance(probes)) == (old.norm, *old.variance(probes))


@pytest.mark.parametrize("sign", [0, 1])
@pytest.mark.parametrize(
    "noise", [(0.0,), (0.1,), (0.0, 0.0, 0.01)], ids=["value", "noisy", "slopes"]
)
def test_an_update_equals_a_refit(sign, noise):
    (error,) = replace(assorted(sign=sign), next_noise=noise).errors
    new, probes = scattered(1, 1), Probes.at(scattered(5, 2))
    drop = error.reduction(probes, new)[:, 0]
    assert error.given(new).variance(probes) == pytest.approx(error.variance(probes) - drop)
    if len(noise) == 1:
        cross = error.covariance(probes, Probes.at(new))[:, 0]
        assert cross**2 / error.novelty(new) == pytest.approx(drop)


def test_a_push_moves_a_measurement_by_its_variance_and_leaves_the_samples():
    output = assorted(sign=0)
    total = Probes(scattered(4, 3), np.ones(4), np.ones((4, 2))).summed(np.ones((1, 4)))
    shifted = output.errors[0].shifted(total, 0.5)
    moved = total.read(shifted) - total.read(output)
    assert moved == pytest.approx(0.5 * output.errors[0].covariance(total, total))
    samples = output.kernel.samples
    assert samples.read(shifted) == pytest.approx(samples.read(output), abs=1e-8)
