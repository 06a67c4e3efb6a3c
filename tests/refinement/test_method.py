"""The default method where it is hardest pressed: stopping, exploring, noise and infeasibility."""

import math

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from scipy.integrate import solve_ivp

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import ode
from pyomo_sdasm.solving import solver
from tests import toys


def decay(truth, domain=(0, 1.2), nfe=6, ncp=3, **options):
    """x' = -f(x) from x = 1, for the value at t = 2."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.x, m.f = pyo.Var(m.t), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == -m.f[t])
    m.x[0].fix(1)
    law = sd.ComponentFunction("law", {"x": m.x}, {"f": m.f}, {"x": domain}, truth, **options)
    return sd.Problem(m, [law], qoi=m.x[2], nfe=nfe, ncp=ncp)


def sine(x):
    return {"f": math.sin(x)}


AFTER_SINE = 2 * math.atan(math.tan(0.5) * math.exp(-2))


def steering(truth, goal=None, bounds=(0, 1)):
    """x' = f(u): go as far as possible, or reach `goal` with the least effort."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.f, m.u = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t, bounds=bounds, initialize=0.2)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.f[t])
    m.x[0].fix(0)
    if goal is None:
        m.distance = pyo.Objective(expr=m.x[1], sense=pyo.maximize)
    else:
        m.reach = pyo.Constraint(expr=m.x[1] >= goal)
        m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2)
        m.cost = pyo.Objective(expr=m.effort)
    law = sd.ComponentFunction("law", {"u": m.u}, {"f": m.f}, {"u": (0, 1)}, truth)
    return sd.Problem(m, [law], nfe=2, ncp=2)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("tolerance", [{"rtol": 1e-3}, {"atol": 1e-5}])
def test_a_run_that_converged_is_within_its_tolerance(seed, tolerance):
    result = sd.refine(decay(sine), 20, seed=seed, mesh_check=False, **tolerance)
    assert result.status == "converged" and result.evaluations < 12
    assert result.qoi == pytest.approx(AFTER_SINE, rel=tolerance.get("rtol", 0), abs=1e-5)


def test_it_stops_when_no_point_can_add_information():
    result = sd.refine(decay(sine), 60, mesh_check=False)
    assert result.status == "no_information" and result.evaluations < 25
    assert np.diff(np.sort(result.samples.x)).min() > 1e-5
    assert result.qoi == pytest.approx(sd.solve(decay(sine)).qoi, rel=1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_exploration_finds_a_better_hill_than_the_first(seed):
    def hills(u):
        return {
            "f": math.exp(-(((u - 0.2) / 0.25) ** 2)) + 1.5 * math.exp(-(((u - 0.85) / 0.15) ** 2))
        }

    best = max(hills(u)["f"] for u in np.linspace(0, 1, 10_001))
    result = sd.refine(steering(hills), 25, seed=seed, rtol=1e-3, mesh_check=False)
    assert result.qoi == pytest.approx(best, rel=1e-3)


def test_exploration_finds_a_ridge_in_one_of_four_decisions():
    def bowl(a, b, c, d):
        ridge = 1.2 * math.exp(-(((a - 0.85) / 0.15) ** 2))
        return {"f": 2 + sum((y - 0.25) ** 2 for y in (a, b, c, d)) - ridge}

    m = pyo.ConcreteModel()
    m.y, m.f = pyo.Var(list("abcd"), bounds=(0, 1), initialize=0.3), pyo.Var()
    m.cost = pyo.Objective(expr=m.f)
    box = sd.ComponentFunction("bowl", dict(m.y), {"f": m.f}, dict.fromkeys(m.y, (0, 1)), bowl)
    result = sd.refine(sd.Problem(m, [box]), 60, rtol=1e-2)
    best = min(bowl(a, 0.25, 0.25, 0.25)["f"] for a in np.linspace(0, 1, 1001))
    assert (result.status, result.qoi) == ("converged", pytest.approx(best, rel=1e-2))


def test_a_surrogate_that_makes_the_problem_infeasible_is_relaxed_and_refined(tmp_path):
    (tmp_path / "old.csv").write_text("u,f\n0,0\n0.1,0.0001\n0.2,0.0016\n0.3,0.0081\n")
    problem = steering(lambda u: {"f": u**4}, goal=0.9)
    result = sd.refine(problem, 10, initial=tmp_path / "old.csv", preset="paper")
    first = result.history.iloc[0]
    assert (first.solve, first.note, np.isnan(first.qoi)) == ("relaxed", "constraint 'reach'", True)
    assert result.qoi == pytest.approx(sd.solve(problem).qoi, rel=1e-2)


def test_a_problem_that_stays_infeasible_names_its_constraint():
    problem = steering(lambda u: {"f": math.sin(u)}, goal=2)
    for result in (sd.solve(problem), sd.refine(problem, 20)):
        assert (result.status, np.isnan(result.qoi)) == ("infeasible", True)
        assert "'reach'" in result.message


def test_an_infeasible_problem_names_the_limits_in_the_way_and_no_others():
    problem = steering(lambda u: {"f": u}, goal=0.8)
    m = problem.model
    m.throttle = pyo.Constraint(m.t, rule=lambda m, t: m.f[t] <= 0.5)
    m.idle = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] >= -1)
    message = sd.solve(problem).message
    assert "'reach'" in message and "'throttle'" in message and "'idle'" not in message


def test_an_estimate_that_no_step_has_confirmed_is_not_convergence():
    result = sd.refine(decay(sine), 3, rtol=100, mesh_check=False)
    assert result.status == "budget_spent" and "is not yet confirmed" in result.warnings[0]


def test_predict_takes_one_point_as_a_dict():
    predicted = sd.refine(decay(sine), 7, mesh_check=False).predict({"x": 0.7})
    assert predicted.f.tolist() == pytest.approx([math.sin(0.7)], rel=1e-3)


def test_the_optimiser_is_kept_inside_the_domain_and_the_user_is_told():
    result = sd.refine(steering(lambda u: {"f": u}, bounds=(0, 5)), 6, mesh_check=False)
    assert result.qoi == pytest.approx(1, rel=1e-5)
    assert any("limited by the domain of 'u'" in warning for warning in result.warnings)


def test_a_trajectory_that_leaves_the_domain_is_reported():
    result = sd.refine(decay(sine, domain=(0.5, 1.2)), 6, mesh_check=False)
    assert any("leaves the domain: 'x'" in warning for warning in result.warnings)
    assert result.samples.x.between(0.5, 1.2).all()


def test_the_meshs_error_is_estimated_apart_and_reported_when_it_dominates():
    coarse = sd.refine(decay(sine, nfe=2, ncp=2), 9)
    assert coarse.error_estimate < abs(coarse.qoi - AFTER_SINE) < coarse.mesh_error
    assert any("raise nfe" in warning for warning in coarse.warnings)
    assert not sd.refine(decay(sine), rtol=1e-3).warnings


@pytest.mark.parametrize("noise", [0.01, "estimate"])
def test_noise_is_averaged_away_and_counted_in_the_estimate(noise):
    rng = np.random.default_rng(0)
    problem = decay(lambda x: {"f": math.sin(x) + rng.normal(0, 0.01)}, noise=noise)
    result = sd.refine(problem, 25, mesh_check=False)
    assert abs(result.qoi - AFTER_SINE) < result.error_estimate < 0.02


@pytest.mark.parametrize("strategy", ["sd", "solution", "variance", "meb", "lh"])
@pytest.mark.parametrize("preset", ["default", "paper"])
def test_every_strategy_converges(strategy, preset):
    result = sd.refine(toys.problem(), 12, strategy=strategy, preset=preset, mesh_check=False)
    error = abs(result.qoi - sd.solve(toys.problem(), mesh_check=False).qoi)
    assert error < min(result.error_estimate, 0.03 if strategy in ("meb", "lh") else 2e-3)


@pytest.mark.parametrize(
    ("option", "complaint"),
    [
        ({"budget": 10**6}, "budget must be a whole number from 0 to 2000"),
        ({"candidates": 10**7}, "candidates must be a whole number from 6 to 100000"),
        ({"rtol": -1}, "rtol must be a number of at least 0"),
        ({"strategy": "best"}, "Choose from sd, meb"),
        ({"kernel": "cubic"}, "Choose from wendland2"),
        ({"strategy": "solution"}, "is for simulations"),
    ],
)
def test_options_beyond_the_limits_are_refused_before_any_evaluation(option, complaint):
    with pytest.raises(sd.InputError, match=complaint):
        sd.refine(steering(lambda u: pytest.fail("evaluated")), **option)


def test_a_simulation_that_an_early_surrogate_leads_out_of_the_domain_comes_back():
    """The Brusselator. The value is that of SciPy's LSODA."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 20))
    m.x, m.y, m.rate = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    ode(m.x, lambda t: 1 + m.rate[t] - 4 * m.x[t])
    ode(m.y, lambda t: 3 * m.x[t] - m.rate[t])
    m.x[0].fix(1.5)
    m.y[0].fix(3)
    inputs, domain = {"x": m.x, "y": m.y}, {"x": (0, 4), "y": (0, 5)}
    law = sd.ComponentFunction(
        "law", inputs, {"rate": m.rate}, domain, lambda x, y: {"rate": x * x * y}
    )
    result = sd.refine(sd.Problem(m, [law], m.x[20]), 60, rtol=1e-4)
    assert (result.status, result.qoi) == ("converged", pytest.approx(0.4986371, rel=1e-4))


def test_the_second_step_of_a_control_problem_does_not_rest_on_the_first(monkeypatch):
    """If the brief first solve fails, one sample is placed without it, and the run goes on."""
    monkeypatch.setitem(solver.BRIEF, "max_iter", 1)
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.f, m.u = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t, bounds=(0, 1), initialize=0.2)
    ode(m.x, lambda t: m.f[t])
    m.x[0].fix(0)
    m.distance = pyo.Objective(expr=m.x[1], sense=pyo.maximize)
    law = sd.ComponentFunction(
        "law",
        {"u": m.u, "x": m.x},
        {"f": m.f},
        {"u": (0, 1), "x": (0, 1)},
        lambda u, x: {"f": math.sin(3 * u) - x},
    )
    problem = sd.Problem(m, [law], nfe=4)
    result = sd.refine(problem, 25, rtol=1e-3)
    assert list(result.history.solve[:2]) == ["failed", "solved"]
    assert result.status == "converged"
    assert result.qoi == pytest.approx(1 - math.exp(-1), rel=1e-3)
    assert sd.refine(problem, 3).status == "budget_spent"  # a last step is never brief


def test_a_trajectory_that_left_the_domain_is_sampled_at_the_edge_before_the_run_stops():
    """A catalyst h is bound at the rate 280 f h and freed at 1.81 (0.0057 - h), using up f.

    From these samples the rate stays positive at h < 0. Then f is used up early, and its final
    value no longer depends on that stretch.
    """

    def rates(f, h, bound):
        return 0.0007 - bound, 1.81 * (0.0057 - h) - bound

    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 60))
    m.f, m.h, m.bound = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    ode(m.f, lambda t: rates(m.f[t], m.h[t], m.bound[t])[0])
    ode(m.h, lambda t: rates(m.f[t], m.h[t], m.bound[t])[1])
    m.f[0].fix(0.6)
    m.h[0].fix(0.0057)
    inputs, domain = {"f": m.f, "h": m.h}, {"f": (0, 0.8), "h": (0, 0.006)}
    law = sd.ComponentFunction(
        "law", inputs, {"bound": m.bound}, domain, lambda f, h: {"bound": 280 * f * h}
    )
    table = pd.DataFrame({"f": [0.016, 0.445, 0.44, 4e-4], "h": [0.0057, 0.0024, 0.006, 0.0046]})
    table["bound"] = 280 * table.f * table.h
    result = sd.refine(sd.Problem(m, [law], m.f[60]), 40, initial=table, rtol=1e-3)
    exact = solve_ivp(
        lambda t, y: rates(*y, 280 * y[0] * y[1]),
        (0, 60),
        [0.6, 0.0057],
        "Radau",
        rtol=1e-9,
        atol=1e-13,
    )
    assert (result.status, result.qoi) == ("converged", pytest.approx(exact.y[0, -1], rel=1e-3))
