"""The bundled models against values from independent programs and the literature."""

import numpy as np
import pytest

import pyomo_sdasm as sd
from pyomo_sdasm.models import batch_reactor, hypersonic, shuttle

DOWNRANGE = 2394.459444  # km, by an adaptive Runge-Kutta method at a tolerance of 1e-12
ON_ITS_MESH = {"polynomial": 2394.460151, "nonlinear": 2412.410487}
BEST_DOWNRANGE = 5945.136
BEST_ON_A_FINE_MESH = 5942.504  # with the same 60 values of the control, on 1920 even elements


def test_the_preset_recovers_from_a_surrogate_with_which_the_glider_tumbles():
    result = sd.refine(hypersonic.simulation(), 8, preset="paper", seed=7)
    assert result.history["error_estimate"][0] > 1e9  # its weights suggest no point
    assert result.qoi == pytest.approx(2394.460151, rel=2e-4)


def test_the_hypersonic_simulation_and_its_sensitivity_to_constant_shifts():
    result = sd.solve(hypersonic.simulation())
    assert result.qoi == pytest.approx(DOWNRANGE, rel=1e-6)
    assert result.trajectory[["h", "v"]].iloc[-1].tolist() == pytest.approx(
        [39.367428, 3.788696], 1e-5
    )
    shifts = result.sensitivity[["CL", "CD", "CM"]].sum().tolist()
    assert shifts == pytest.approx([1776.471, -4418.380, -367.361], rel=1e-4)
    assert 1 < result.mesh_error / abs(result.qoi - DOWNRANGE) < 3


def errors_at_14(aero, preset, seeds):
    problem = hypersonic.simulation(aero)
    runs = [sd.refine(problem, 14, seed=s, preset=preset, mesh_check=False) for s in range(seeds)]
    assert all((run.history.solve == "solved").all() for run in runs)
    return [abs(run.qoi / ON_ITS_MESH[aero] - 1) for run in runs]


def test_the_papers_method_converges_as_the_paper_says():
    assert np.median(errors_at_14("polynomial", "paper", 5)) < 5e-6


def test_the_default_method_does_better_on_coefficients_that_are_no_polynomials():
    assert np.median(errors_at_14("nonlinear", "default", 3)) < 1e-6


def test_the_greatest_downrange_from_a_cold_start():
    result = sd.solve(hypersonic.max_downrange(), mesh_check=False)
    assert (result.qoi, result.parameters["T"]) == pytest.approx((BEST_DOWNRANGE, 2040.13), 1e-4)
    assert result.trajectory.t.iloc[-1] == pytest.approx(result.parameters["T"])
    assert result.trajectory.heat.max() == pytest.approx(7e6, rel=1e-4)


def test_the_greatest_downrange_by_the_papers_method():
    result = sd.refine(hypersonic.max_downrange(), 14, preset="paper")
    assert abs(result.qoi - BEST_DOWNRANGE) < min(result.error_estimate, 3e-4 * BEST_DOWNRANGE)


def test_the_greatest_downrange_to_a_tolerance():
    result = sd.refine(hypersonic.max_downrange(), rtol=1e-3)
    assert (result.status, result.qoi) == ("converged", pytest.approx(BEST_ON_A_FINE_MESH, 1e-4))
    assert abs(result.qoi - BEST_ON_A_FINE_MESH) < result.mesh_error + result.error_estimate
    assert result.evaluations <= 12


def test_the_papers_heat_limit_is_named_as_out_of_reach():
    result = sd.solve(hypersonic.max_downrange(heat_limit=6e6), mesh_check=False)
    assert (result.status, np.isnan(result.qoi)) == ("infeasible", True)
    assert "'heat_limit'" in result.message


def test_the_batch_reactor_by_solve():
    assert sd.solve(batch_reactor.problem()).qoi == pytest.approx(0.6108, rel=1e-4)


@pytest.mark.parametrize(
    ("problem", "published"),
    [
        (batch_reactor.problem, 0.6108),
        (shuttle.problem, 34.1412),
        (lambda: shuttle.problem(70), 30.6255),
    ],
    ids=["batch reactor", "shuttle", "shuttle with a heat limit"],
)
def test_published_optima_by_refine(problem, published):
    result = sd.refine(problem(), 10, rtol=1e-4, mesh_check=False)
    assert (result.status, result.qoi) == ("converged", pytest.approx(published, rel=1e-4))
