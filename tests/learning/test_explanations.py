import numpy as np
import pytest
from scipy.optimize import approx_fprime

from pyomo_sdasm.acquisition.search import latin_hypercube
from pyomo_sdasm.learning.evidence import Evidence
from pyomo_sdasm.learning.explanations import explain
from pyomo_sdasm.learning.hypotheses import RIPPLE, SCATTER, Hypothesis, Noise
from pyomo_sdasm.learning.views import Output, rounding_steps, views
from pyomo_sdasm.surrogates.features import Break, Warp
from pyomo_sdasm.surrogates.interpolant import KernelSurrogate
from pyomo_sdasm.surrogates.kernels import Matern
from pyomo_sdasm.surrogates.protocol import Domain, Probes


def cube(inputs):
    return Domain(np.zeros(inputs), np.ones(inputs))


def design(count, inputs, seed=0):
    return latin_hypercube(count, inputs, np.random.default_rng(seed), tries=10)


def learn(domain, points, values, noise):
    outputs = [
        Output(domain, points, column, None, level) for column, level in zip(values.T, noise)
    ]
    return KernelSurrogate(tuple(explain(o)[0].interpolant for o in outputs), domain, points)


def learned(function, count, inputs):
    points = design(count, inputs)
    return learn(cube(inputs), points, function(points)[:, None], [0.0])


def errors(surrogate, function, points):
    return np.abs(surrogate.jet(points, 0).values[:, 0] - function(points))


@pytest.mark.parametrize("slopes", [False, True])
@pytest.mark.parametrize("noise", [0.0, 0.05])
def test_the_evidence_has_an_exact_gradient(noise, slopes):
    y = design(9, 2)
    gradients = np.column_stack([4 * np.cos(4 * y[:, 0]) * y[:, 1], np.sin(4 * y[:, 0])])
    output = Output(cube(2), y, np.sin(4 * y[:, 0]) * y[:, 1], gradients if slopes else None, noise)
    plain = Hypothesis(next(views(output)), Warp(), cube(2), Matern(2.5), ripple=True)
    evidence = Evidence(plain.plus(SCATTER, Noise(sample=2), Break(0, 0.5, 0.1, 1.0, False)))
    theta = evidence.theta({}) - 0.3
    expected = approx_fprime(theta, lambda t: evidence.at(t).value, 1e-6)
    assert evidence.at(theta).gradient == pytest.approx(expected, abs=1e-3)


def explained(values, points, **known):
    return explain(Output(cube(points.shape[1]), points, values, **known))


@pytest.mark.parametrize(
    "fault", [lambda x: 0.5 * abs(x), lambda x: 0.02 * (x > 0)], ids=["kink", "jump"]
)
def test_a_break_is_found_in_its_gap(fault):
    y = np.linspace(0, 1, 15)[:, None]
    (found,) = explained(np.exp(y[:, 0]) + fault(y[:, 0] - 0.61), y)[0].fit.hypothesis.features
    assert found.centre == pytest.approx(0.61, abs=1 / 28)


def test_a_typo_is_passed_by():
    y = design(14, 1)
    values = np.sin(3 * y[:, 0]) + 0.3 * (np.arange(14) == 5)
    leader = explained(values, y)[0]
    assert leader.fit.hypothesis.noises == (Noise(sample=5),)
    assert leader.interpolant.jet(y, 0).values[:, 0] == pytest.approx(np.sin(3 * y[:, 0]), abs=1e-3)


def test_few_samples_do_not_rule_out_a_ripple_and_many_do():
    def chance(count):
        y = design(count, 1)
        rivals = explained(1 + np.sin(3 * y[:, 0]), y)
        return sum(e.probability for e in rivals if e.fit.parameters.get(RIPPLE, 0) > 3e-3)

    assert chance(4) > 0.1 and chance(12) == 0


@pytest.mark.parametrize("factor", [-1, np.pi / 180, 180 / np.pi])
def test_wrong_derivatives_do_not_spoil_the_fit(factor):
    y, others = design(10, 2), design(20, 2, 1)
    gradients = np.exp(y @ [1, -0.5])[:, None] * [factor, -0.5]
    gradients[3] = np.nan
    leader = explained(np.exp(y @ [1, -0.5]) - 1, y, gradients=gradients)[0]
    found = leader.interpolant.jet(others, 0).values[:, 0]
    assert found == pytest.approx(np.exp(others @ [1, -0.5]) - 1, abs=3e-3)
    assert set(leader.fit.hypothesis.view.kind) == {-1, 1}  # the right ones are still used


@pytest.mark.parametrize(
    ("values", "steps"),
    [
        ([0.5712, 0.02, -1.2345], [1e-4] * 3),
        ([1.234e-3, 56.78], [1e-6, 1e-2]),
        ([0.5, 0.25, 2.0], [0] * 3),
        ([1 / 3, 0.5], [0] * 2),
    ],
)
def test_rounding_is_read_from_the_digits(values, steps):
    assert rounding_steps(np.array(values)) == pytest.approx(steps)


@pytest.mark.parametrize("edge", [0.0, 1.0])
def test_a_law_that_vanishes_at_an_edge_is_accurate_beside_it(edge):
    def law(y):
        return abs(y[:, 0] - edge) ** 1.5 * (1 + y[:, 0])

    points, others = (
        abs(edge - np.array(d))[:, None]
        for d in ([0, 1e-4, 0.01, 0.1, 0.3, 0.6, 0.9], [1e-5, 1e-3])
    )
    assert (
        errors(explained(law(points), points)[0].interpolant, law, others) < 3e-3 * law(others)
    ).all()


def test_an_input_that_barely_matters_gets_a_long_scale():
    def function(y):
        return np.sin(6 * y[:, 0]) + 1e-3 * y[:, 1]

    surrogate = learned(function, 20, 3)
    first, *others = surrogate.parts[0].kernel.prior.radials[0].lengths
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
    assert (errors(learned(function, 12, 1), function, points) < -1e-3 * function(points)).all()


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
    assert error.spread * np.sqrt(kernel.noise[0]) == pytest.approx(0.05, rel=0.25)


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
