import numpy as np
import pytest
from scipy.optimize import approx_fprime

from pyomo_sdasm.acquisition.search import latin_hypercube
from pyomo_sdasm.surrogates.kernels import Matern
from pyomo_sdasm.surrogates.learning import _Evidence, _views, learn
from pyomo_sdasm.surrogates.protocol import Domain, Probes


def cube(inputs):
    return Domain(np.zeros(inputs), np.ones(inputs))


def design(count, inputs, seed=0):
    return latin_hypercube(count, inputs, np.random.default_rng(seed), tries=10)


def learned(function, count, inputs):
    points = design(count, inputs)
    return learn(cube(inputs), points, function(points)[:, None], [0.0])


def errors(surrogate, function, points):
    return np.abs(surrogate.jet(points, 0).values[:, 0] - function(points))


@pytest.mark.parametrize("noise", [0.0, 0.05, None])
def test_the_evidence_has_an_exact_gradient(noise):
    points = design(12, 2)
    values = np.sin(4 * points[:, 0]) * points[:, 1]
    evidence = _Evidence(cube(2), points, np.arange(12), next(_views(values, noise)), Matern(2.5))
    theta = np.log([0.4, 0.9, 1.3, 0.3, 0.05][: 5 if noise is None else 4])
    slopes = approx_fprime(theta, lambda t: evidence(t)[0], 1e-7)
    assert evidence(theta)[1] == pytest.approx(slopes, abs=1e-4)


def test_an_input_that_barely_matters_gets_a_long_scale():
    def function(y):
        return np.sin(6 * y[:, 0]) + 1e-3 * y[:, 1]

    surrogate = learned(function, 20, 3)
    first, *others = surrogate.parts[0].kernel.radial.lengths
    assert min(others) > 10 * first
    assert errors(surrogate, function, design(100, 3, 1)).max() < 5e-3


def test_a_narrow_feature_in_a_wide_domain_gets_a_short_scale():
    def function(y):
        return y[:, 0] + np.exp(-(((y[:, 0] - 0.5) / 0.01) ** 2))

    points = np.append(np.linspace(0, 1, 4), np.linspace(0.47, 0.53, 16))[:, None]
    surrogate = learn(cube(1), points, function(points)[:, None], [0.0])
    assert errors(surrogate, function, np.linspace(0.47, 0.53, 99)[:, None]).max() < 1e-2


def test_an_output_over_ten_decades_is_accurate_in_each():
    def function(y):
        return -np.exp(-46 / (1 + y[:, 0]))

    points = np.linspace(0.1, 0.9, 50)[:, None]
    assert (errors(learned(function, 10, 1), function, points) < -1e-3 * function(points)).all()


def test_units_of_inputs_and_outputs_make_no_difference():
    points, probes = design(9, 2), design(5, 2, 1)
    values = np.cos(3 * points[:, :1]) - points[:, 1:]
    wide = Domain(np.array([1e5, 0.0]), np.array([3e5, 1e-6]))
    plain = learn(cube(2), points, values, [0.0]).jet(probes, 0).values
    scaled = learn(wide, wide.from_unit(points), values * [1e-9, 1e9], [0.0, 0.0])
    assert scaled.jet(wide.from_unit(probes), 0).values == pytest.approx(plain * [1e-9, 1e9], 1e-4)


@pytest.mark.parametrize("level", [0.0, -3.0])
def test_a_constant_output_stays_constant(level):
    surrogate = learned(lambda y: np.full(len(y), level), 4, 2)
    assert surrogate.jet(design(9, 2, 1), 0).values == pytest.approx(level)


@pytest.mark.parametrize("declared", [0.05, None])
def test_noise_is_averaged_and_not_interpolated(declared):
    points = design(80, 1)
    clean = np.sin(4 * points)
    values = clean + 0.05 * np.random.default_rng(1).standard_normal(clean.shape)
    surrogate = learn(cube(1), points, values, [declared])
    (error,), kernel = surrogate.errors, surrogate.parts[0].kernel
    assert np.std(surrogate.jet(points, 0).values - clean) < 0.02
    assert error.spread * np.sqrt(kernel.noise) == pytest.approx(0.05, rel=0.25)


@pytest.mark.parametrize("seed", range(10))
def test_four_samples_give_a_sensible_surrogate_that_knows_its_ignorance(seed):
    a, b, c = np.random.default_rng(seed).normal(0, 1.5, 3)

    def function(y):
        return np.sin(a * y[:, 0] + b * y[:, 1] + c) + y[:, 0]

    surrogate, points = learned(function, 4, 2), design(100, 2, 1)
    (error,), wrong = surrogate.errors, errors(surrogate, function, points)
    assert wrong.max() < np.ptp(function(points))
    assert np.mean(wrong <= error.norm * np.sqrt(error.variance(Probes.at(points)))) > 0.9


def test_a_power_law_is_found_from_few_samples():
    domain = Domain(np.array([1e3, 0.1]), np.array([1e7, 2.0]))
    points, others = domain.from_unit(design(8, 2)), domain.from_unit(design(50, 2, 1))

    def function(y):
        return 0.023 * y[:, 0] ** 0.8 * y[:, 1] ** 0.4

    surrogate = learn(domain, points, function(points)[:, None], [0.0])
    assert (errors(surrogate, function, others) < 1e-3 * function(others)).all()
    assert np.isfinite(surrogate.jet(np.array([[0.0, -0.1]]), 2).hessians).all()
