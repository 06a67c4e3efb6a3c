"""Limits, peaks, bands, parameters and predictions, against the true functions."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import Integral
from pytest import approx

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import ode
from tests import flights, missions, small_models

TIMES = np.linspace(0, 10, 20001)


@pytest.fixture(scope="module")
def shell(tmp_path_factory):
    problem, folder = flights.shell(), tmp_path_factory.mktemp("shell")
    m = problem.model
    quantities = {"range": m.x[10], "heat": sd.Peak(m.heat), "slowest": sd.Peak(m.v, lowest=True)}
    tolerances = {"rtol": {"range": 1e-4, "heat": 1e-3}, "out": folder}
    return sd.refine(replace(problem, qoi=quantities), 30, **tolerances), folder


def true_heat():
    speeds = flights.flown()(TIMES)[0]
    return (
        np.array([flights.drag(v)["cd"] for v in speeds]) * speeds * TIMES * (1 - TIMES / 25) / 40
    )


def test_peaks_and_limits_lie_between_the_points(shell):
    result, heat = shell[0], true_heat()
    value, estimate, mesh_error = result.quantities.loc["heat"]
    assert result.status == "converged"
    assert abs(value - heat.max()) <= estimate + mesh_error <= 1e-3 * value
    assert value > result.trajectory.heat.max()
    assert result.quantities.value["slowest"] == approx(flights.flown()(10)[0], rel=1e-3)
    limit = result.limits.loc["hot"]
    assert (limit.bound, limit.value, limit.margin) == approx((9, value, 9 - value))
    assert limit.time == approx(TIMES[heat.argmax()], abs=0.05)
    assert abs(limit.value - heat.max()) <= limit.error_estimate < 2e-3 * value


def test_the_bands_cover_the_true_trajectory(shell):
    rows, bands = shell[0].trajectory, shell[0].trajectory_errors
    assert (list(bands), list(bands.t)) == (list(rows), list(rows.t))
    errors = np.abs(rows[["v", "x"]] - flights.flown()(rows.t).T)
    assert (errors <= bands[["v", "x"]]).all().all()
    assert (bands[["v", "x"]].max() < 100 * errors.max()).all()
    assert bands.v[0] == 0


def test_a_prediction_says_how_far_to_trust_it(shell):
    speeds = np.linspace(-100, 1200, 131)
    table = shell[0].predict({"v": speeds}, errors=True).set_index(speeds)
    errors = np.abs(table.cd - [flights.drag(v)["cd"] for v in speeds])
    assert (errors <= table.cd_error).mean() > 0.95
    assert table.cd_error[400] < 1e-3 < 0.05 < table.cd_error[1200]


def test_all_of_it_is_stored(shell):
    result, loaded = shell[0], sd.load(shell[1])
    for name in ("limits", "trajectory_errors", "derivatives", "_limit_curves"):
        pd.testing.assert_frame_equal(getattr(loaded, name), getattr(result, name))
    points = {"v": [100, 400, 900]}
    pd.testing.assert_frame_equal(*(r.predict(points, errors=True) for r in (loaded, result)))
    assert json.dumps(loaded.to_dict(), allow_nan=False) == json.dumps(result.to_dict())


def test_a_tolerance_by_name_leaves_the_others_on_resume(tmp_path):
    problem = flights.shell()
    problem = replace(problem, qoi={"x": problem.model.x[10], "v": problem.model.v[10]})
    sd.refine(problem, 4, rtol=1e-2, out=tmp_path)
    result = sd.resume(problem, tmp_path, 30, rtol={"v": 1e-5})
    assert (result.status, result._context.rtol) == ("converged", {"*": 1e-2, "v": 1e-5})
    assert result.quantities.value["v"] == approx(flights.flown()(10)[0], rel=1e-5)


@pytest.mark.parametrize("seed", range(2))
def test_converged_means_that_the_true_function_keeps_the_limit(seed):
    result = sd.refine(flights.pump(), 60, rtol=1e-3, seed=seed)
    points = result.trajectory[["flow", "level"]].to_numpy()[1:]
    worst = max(flights.pump_law(*point)["cavitation"] for point in points)
    assert (result.status, worst) == ("converged", approx(1, abs=1e-3))
    limit = result.limits.loc["limit"]
    assert worst - 1 <= limit.error_estimate - limit.margin <= 1e-3


def stress(w, h):
    return 600 / (w * h * h) * (1 + 0.15 * np.sin(3 * w) * np.cos(2 * h))


@pytest.mark.parametrize("form", ["output", "slack", "margin of a margin"])
def test_a_limit_on_a_margin_that_is_zero_at_the_optimum(form):
    m = pyo.ConcreteModel()
    m.w, m.h = (pyo.Var(bounds=(1, 4), initialize=2) for _ in "wh")
    m.g, m.slack, m.share = pyo.Var(), pyo.Var(), pyo.Var()
    m.slender, m.area = pyo.Constraint(expr=m.h <= 2 * m.w), pyo.Objective(expr=m.w * m.h)
    allowed = 40 * (form == "output")
    m.rest = pyo.Constraint(expr=m.g + m.slack == 40 - allowed)
    m.scaled = pyo.Constraint(expr=m.share == m.slack / 40)
    {"output": m.g.setub, "slack": m.slack.setlb}.get(form, m.share.setlb)(0)
    ports = {"w": m.w, "h": m.h}, {"g": m.g}, dict.fromkeys("wh", (1, 4))
    beam = sd.ComponentFunction("beam", *ports, lambda w, h: {"g": stress(w, h) - allowed})
    result = sd.refine(sd.Problem(m, [beam]), 15, rtol=1e-3)
    assert result.status == "converged"
    assert not any("violate" in text or "not used" in text for text in result.warnings)
    assert stress(result.parameters["w"], result.parameters["h"]) == approx(40, rel=1e-3)
    assert 0 <= result.limits.margin.iloc[0] < 1e-5


def test_a_bound_that_is_switched_off_at_other_times_keeps_its_tolerance():
    m = (problem := flights.pump()).model
    m.limit.deactivate()
    m.late = pyo.Constraint(m.t, rule=lambda m, t: m.cavitation[t] <= (1 if t > 0.1 else 1e6))
    assert any("may violate constraint 'late'" in w for w in sd.refine(problem, 9).warnings)


def test_the_slack_of_a_limit_is_not_the_control():
    m = (problem := flights.pump()).model
    m.limit.deactivate(), m.flow.setub(None)
    m.slack = pyo.Var(m.t, bounds=(0, 1))
    m.rest = pyo.Constraint(m.t, rule=lambda m, t: m.cavitation[t] + m.slack[t] == 1)
    assert sd.check(problem).controls == ("flow",)


def test_a_higher_peak_is_found_where_the_first_samples_show_none():
    def load(x):
        return {"q": np.exp(-(((x - 0.25) / 0.15) ** 2)) + 1.02 * np.exp(-((10 * x - 7.8) ** 2))}

    m = small_models.timed()
    m.x, m.q = pyo.Var(m.t), pyo.Var(m.t)
    ode(m.x, lambda t: 1 - 0.1 * m.q[t]), m.x[0].fix(0)
    law = sd.ComponentFunction("load", {"x": m.x}, {"q": m.q}, {"x": (0, 1.1)}, load)
    result = sd.refine(sd.Problem(m, [law], sd.Peak(m.q), nfe=5), 40, rtol=1e-2, seed=2)
    assert (result.status, result.qoi) == ("converged", approx(1.02, rel=1e-2))


@pytest.mark.parametrize("points", [{"v": ["fast"]}, 300, "table.csv", {"v": [1], "w": [1, 2]}])
def test_what_cannot_be_predicted(shell, points):
    with pytest.raises(sd.InputError, match="one column of numbers for each of v"):
        shell[0].predict(points)


def test_a_distant_limit_costs_nothing(monkeypatch):
    problem = flights.pump(most=3)
    with_limit = sd.refine(problem, 40, rtol=1e-3)
    monkeypatch.setattr("pyomo_sdasm.refinement.case.limit_targets", lambda *_: [])
    assert with_limit.evaluations == sd.refine(problem, 40, rtol=1e-3).evaluations


def test_a_run_that_stops_early_doubts_its_limit_and_a_peak_on_it():
    problem = flights.pump()
    quantities = {"cost": problem.model.cost, "peak": sd.Peak(problem.model.cavitation)}
    result = sd.refine(replace(problem, qoi=quantities), 9, rtol=1e-3)
    assert result.quantities.error_estimate["peak"] > 1e-3
    assert any("may violate constraint 'limit'" in text for text in result.warnings)


def test_a_state_keeps_its_bound_between_the_points():
    """Bryson and Denham's problem, whose optimum is 4 / (9 l)."""
    m = small_models.timed()
    m.x, m.v = pyo.Var(m.t, bounds=(None, 0.1)), pyo.Var(m.t)
    m.u, m.r = pyo.Var(m.t), pyo.Var(m.t)
    ode(m.x, lambda t: m.v[t]), ode(m.v, lambda t: m.r[t])
    m.x[0].fix(0), m.v[0].fix(1), m.x[1].fix(0), m.v[1].fix(-1)
    m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2 / 2)
    m.cost = pyo.Objective(expr=m.effort)
    same = sd.ComponentFunction("f", {"u": m.u}, {"r": m.r}, {"u": (-9, 2)}, lambda u: {"r": u})
    problem = sd.Problem(m, [same], nfe=2)
    result = sd.refine(problem, 20, rtol=1e-3)
    replayed = sd.solve(sd.replay(problem, result), rtol=1e-6)
    assert (result.status, result.qoi) == ("converged", approx(4 / 0.9, rel=1e-3))
    assert replayed.limits.value["x"] == approx(0.1, rel=1e-3)


def test_a_peak_over_phases_and_a_second_one_nearly_as_high():
    m, blocks = missions.decays("first", "second")
    m.links.add(m.second.x[0] == 2 * m.first.x[1] + 0.001)
    phases = [sd.Phase(block.t) for block in blocks]
    problem = sd.Problem(
        m, [missions.law(blocks)], sd.Peak([b.x for b in blocks]), 4, phases=phases
    )
    assert sd.solve(problem).qoi == approx(1.001, rel=1e-6)
    early = sd.refine(problem, 2, mesh_check=False)
    assert abs(early.qoi - 1.001) <= early.error_estimate


def test_the_errors_of_an_optimum_cover_it():
    problem = flights.cart()
    result, exact = sd.refine(problem, 4), sd.solve(problem, rtol=1e-8)
    for name, value in exact.parameters.items():
        assert abs(result.parameters[name] - value) <= result.parameter_errors[name] < 0.3 * value
    true_control = np.interp(result.trajectory.t, exact.trajectory.t, exact.trajectory.u)
    assert (abs(result.trajectory.u - true_control) <= result.trajectory_errors.u)[1:].all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"rtol": {"rnge": 1e-3}}, "'rnge'.* 'qoi', 'hot'"),
        ({}, {"atol": {"qoi": -1}}, "at least 0"),
        ({}, {"rtol": {"hot": 1e-3}}, "at least one quantity"),
        ({"qoi": lambda m: sd.Peak(m.mass)}, {}, "indexed by time"),
        ({"qoi": lambda m: sd.Peak(m.x[10] + 1)}, {}, "indexed by time|component"),
        ({"qoi": lambda m: sd.Peak(m.hot)}, {}, "a Var or an Expression"),
        ({"qoi": lambda m: sd.Peak(flights.shell().model.x)}, {}, "another model"),
        ({"qoi": lambda m: sd.Peak(m.x[10])}, {}, "indexed by time"),
    ],
)
def test_bad_input(change, options, message):
    problem = flights.shell(truth=lambda v: pytest.fail("evaluated"))
    with pytest.raises(sd.SdasmError, match=message):
        sd.refine(replace(problem, **{k: f(problem.model) for k, f in change.items()}), **options)
