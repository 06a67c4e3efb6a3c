"""Each fast update against a refit, and each bound against the worst case that it claims."""

import itertools
from dataclasses import replace

import numpy as np
import pytest

from pyomo_sdasm.acquisition.mixture import MixtureBound, mixed_bound
from pyomo_sdasm.acquisition.pointwise import MaxErrorBound, PointwiseBound, trajectory_variance
from pyomo_sdasm.acquisition.sharp import SharpBound
from pyomo_sdasm.acquisition.situation import Situation
from pyomo_sdasm.acquisition.solution import SolutionBound, best_vertex, worst_case
from pyomo_sdasm.surrogates.conditioning import Conditioned
from pyomo_sdasm.surrogates.interpolant import Explanation, Interpolant
from pyomo_sdasm.surrogates.kernels import Matern
from pyomo_sdasm.surrogates.prior import Prior, Trend
from pyomo_sdasm.surrogates.protocol import Domain, Probes, Weights
from pyomo_sdasm.surrogates.radial import Radial, RadialSum

SQUARE = Domain(np.zeros(2), np.ones(2))
RADIAL = Radial(Matern(3.5), np.array([0.5, 0.8]))
CANDIDATES = np.random.default_rng(99).random((6, 2))


def explanation(kernel, norm, probability=1.0, offset=0.0):
    function = Interpolant(kernel, np.zeros((len(kernel.samples), 1)), offset, norms=(norm,))
    return Explanation(probability, function.errors[0])


def situation(seed, gradients=True, norms=(2.0, 0.3), n=6):
    rng, times = np.random.default_rng(seed), np.linspace(0, 1, n)
    kernel = Conditioned(Prior((RADIAL,), Trend(SQUARE)), Probes.at(rng.random((5, 2))))
    path = np.column_stack([times, 0.5 + 0.3 * np.sin(4 * times)])
    slopes = 0.1 * rng.standard_normal((n, len(norms), 2)) if gradients else None
    weights = Weights(path, rng.standard_normal((n, len(norms))), slopes)
    explanations = [[explanation(kernel, norm)] for norm in norms]
    errors = [each[0].error for each in explanations]
    return Situation(SQUARE, errors, weights, times, np.full(n, 1 / n), explanations=explanations)


@pytest.mark.parametrize("bound", [PointwiseBound, MixtureBound, trajectory_variance])
@pytest.mark.parametrize("gradients", [False, True])
def test_the_gain_by_update_equals_a_refit(bound, gradients):
    now = situation(0, gradients)
    refits = [bound(now.given(point[None])).estimate for point in CANDIDATES]
    assert bound(now).estimate - bound(now)(CANDIDATES) == pytest.approx(refits, rel=1e-3)


@pytest.mark.parametrize("seed", range(10))
def test_the_sharp_bound_is_never_above_the_papers(seed):
    assert 0 < MixtureBound(situation(seed)).estimate < PointwiseBound(situation(seed)).estimate


def test_some_function_of_the_given_norm_all_but_attains_the_sharp_bound():
    """Over the functions spanned on a fine grid, dq is linear in the coefficients."""
    now = situation(1, norms=(2.0,))
    kernel, weights = now.errors[0].kernel, now.weights
    grid = np.array(list(itertools.product(np.linspace(-0.2, 1.2, 22), repeat=2)))
    gram = RADIAL.matrix(Probes.at(grid), Probes.at(grid))
    orthonormal = np.linalg.inv(np.linalg.cholesky(gram)).T
    true = RadialSum(RADIAL, Probes.at(grid), orthonormal).jet(weights.points, 1)
    fitted = Interpolant(
        kernel, RadialSum(RADIAL, Probes.at(grid), orthonormal).jet(kernel.samples.points, 0).values
    )
    found = fitted.jet(weights.points, 1)
    dq = weights.values[:, 0] @ (true.values - found.values)
    dq += np.einsum("kj,kij->i", weights.gradients[:, 0], true.gradients - found.gradients)
    assert 0.999 < 2.0 * np.linalg.norm(dq) / SharpBound(now, 0, now.errors[0]).estimate <= 1


@pytest.mark.parametrize("gradients", [False, True])
def test_merging_many_points_leaves_the_bound_as_it_is(gradients):
    now = situation(4, gradients, norms=(1.0,), n=1500)
    every = now.weights.probes(0).summed(np.ones((1, 1500)))
    bound = SharpBound(now, 0, *now.errors)
    assert len(bound.total) == 512
    assert bound.estimate**2 == pytest.approx(
        now.errors[0].covariance(every, every).item(), rel=1e-2
    )


def test_at_an_optimum_an_unknown_slope_counts_to_second_order():
    """Minimising c y^2 / 2 + g(y) at a sample, a slope s moves y by -s / c and gains s^2 / 2c."""
    line, curvature = Domain(np.zeros(1), np.ones(1)), 400.0
    kernel = Conditioned(
        Prior((Radial(Matern(3.5), np.ones(1)),), Trend(line)), Probes.at(np.array([[0.1], [0.5]]))
    )
    at_sample = Weights(np.array([[0.5]]), np.ones((1, 1)))
    now = Situation(line, [explanation(kernel, 1.0).error], at_sample, np.zeros(1), np.ones(1))
    optimum = replace(now, displacement=lambda forces: -forces / curvature)
    slope = kernel.variance(Probes(at_sample.points, np.zeros(1), np.ones((1, 1))))[0]
    assert SharpBound(now, 0, *now.errors).estimate < 1e-6
    assert SharpBound(optimum, 0, *now.errors).estimate == pytest.approx(
        slope / (2 * curvature), rel=1e-2
    )


def test_an_explanation_counts_by_its_probability():
    def mixed(chance):
        return mixed_bound(np.array([[1 - chance], [chance]]), np.array([[1.0], [100.0]]))[0]

    assert (mixed(0.0), mixed(1.0)) == pytest.approx((1, 100), rel=2e-3)
    assert mixed(0.002) < 1.1 and 30 < mixed(0.2) < mixed(0.5) < 100


@pytest.mark.filterwarnings("error")
def test_a_bound_that_overflows_is_unknown_and_raises_no_numpy_warning():
    now = situation(0, gradients=False)
    diverged = replace(now, weights=replace(now.weights, values=1e200 * now.weights.values))
    bound = MixtureBound(diverged)
    assert np.isnan(bound.estimate) and np.isnan(bound(CANDIDATES)).all()


def test_an_explanation_that_disagrees_widens_the_bound_and_is_what_a_push_takes():
    now = situation(2, gradients=False, norms=(1e-6,))
    kernel, effect = now.errors[0].kernel, abs(now.weights.values.sum())
    rivals = [explanation(kernel, 1e-6, 0.7), explanation(kernel, 1e-6, 0.3, offset=1.0)]
    bound = MixtureBound(replace(now, explanations=[rivals]))
    assert effect < bound.estimate < 2 * effect
    assert bound.worst_case(1.0)[0].jet(now.weights.points, 0).values == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("side", [1.0, -1.0])
def test_the_worst_case_moves_the_qoi_by_the_estimate(side):
    now = situation(3)
    bound = MixtureBound(now)
    moves = [now.weights.probes(k).read(f).sum() for k, f in enumerate(bound.worst_case(side))]
    assert sum(moves) == pytest.approx(side * bound.estimate, rel=1e-2)


def test_the_max_error_bound_prefers_the_emptiest_place():
    now = situation(0)
    near, far = now.errors[0].kernel.samples.points[0] + 0.01, np.array([3.0, 3.0])
    assert MaxErrorBound(now)(np.array([near, far])) == pytest.approx([0, 2**0.5], abs=0.05)


def enumerated(matrix, radii):
    vertices = np.array(list(itertools.product([-1, 1], repeat=radii.size))) * radii.ravel()
    return (vertices @ matrix * vertices).sum(axis=1).max()


def accumulating(seed, size):
    """M for a state that integrates two forcings, each through a gain that varies in time."""
    gains = np.random.default_rng(seed).standard_normal((2, size))
    response = np.vstack([np.tril(np.ones((size, size))) * gain for gain in gains])
    matrix = response.T @ response
    return matrix, lambda d: (d.reshape(len(d), -1) @ matrix).reshape(d.shape)


def test_the_convex_maximisation_against_enumeration():
    shares = []
    for seed in range(30):
        (matrix, apply), radii = accumulating(seed, 10), np.random.default_rng(seed).random((5, 2))
        value, vertex = best_vertex(apply, radii)
        assert np.array_equal(worst_case(apply, radii[None], vertex[None])[1][0], vertex)
        shares.append(value / enumerated(matrix, radii))
    assert 0.85 < min(shares) <= max(shares) < 1 + 1e-12
    assert np.median(shares) == pytest.approx(1)


def test_the_solution_strategy_ranks_candidates_as_enumeration_does():
    matrix, apply = accumulating(0, 12)
    now = replace(situation(0, gradients=False), solution_error=apply)

    def worst(errors):
        path = Probes.at(now.weights.points)
        radii = np.column_stack([error.norm * np.sqrt(error.variance(path)) for error in errors])
        return np.sqrt(enumerated(matrix, radii))

    gains = [worst(now.errors) - worst(now.given(point[None]).errors) for point in CANDIDATES]
    assert SolutionBound(now)(CANDIDATES) == pytest.approx(gains, abs=0.02 * max(gains))
