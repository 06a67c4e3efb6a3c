"""A plan, flown as a simulation."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pytest import approx
from scipy.integrate import solve_ivp

import pyomo_sdasm as sd
from pyomo_sdasm.models import boost_glide
from tests import flights, small_models


def test_a_poor_plan_misses_as_scipy_says(tmp_path):
    problem = flights.cart(nfe=16)
    sd.refine(problem, 3, out=tmp_path)
    plan = sd.load(tmp_path)
    rows, flown = plan.trajectory[1:], sd.replay(problem, plan)

    def rate(t, v):
        return plan.parameters["size"] * np.interp(t, rows.t, rows.u) - 0.4 * np.sinh(v)

    end = solve_ivp(rate, (0, plan.parameters["seconds"]), [0], rtol=1e-9, atol=1e-10).y[0, -1]
    miss = sd.solve(flown).limits.loc["miss[v[1]]"]
    assert (miss.bound, miss.value) == approx((1, end), abs=1e-4)
    assert abs(end - 1) > 5e-4
    refined = sd.refine(flown, 10, initial=plan.samples, rtol=1e-4).limits.loc["miss[v[1]]"]
    assert abs(refined.value - miss.value) <= refined.error_estimate
    assert problem.model.cost.active


def periodic():
    m = small_models.regulator()
    m.x[0].unfix()
    m.cycle = pyo.Constraint(expr=m.x[0] == m.x[1] + 0.5)
    m.total = pyo.Var()
    m.sum = pyo.Constraint(expr=m.total == m.x[0] + m.x[1])
    return small_models.problem(m)


def held():
    problem = flights.cart()
    return replace(problem, held=[problem.model.u])


@pytest.mark.parametrize("make", [periodic, held, boost_glide.problem])
def test_an_exact_plan_is_flown_exactly(make):
    problem = make()
    plan = sd.solve(problem, mesh_check=False)
    flown = sd.solve(sd.replay(problem, plan), mesh_check=False)
    states = [name for name, role in plan.roles.items() if role == "state"]
    pd.testing.assert_frame_equal(
        flown.trajectory[states], plan.trajectory[states], rtol=1e-5, atol=1e-5
    )
    assert flown.qoi == approx(plan.qoi, rel=1e-6)
    assert not any("miss" in text or "unstable" in text for text in flown.warnings)


def test_an_unstable_plant_is_named(caplog):
    problem = flights.cart(growth=16, nfe=20)
    flown = sd.replay(problem, sd.solve(problem, mesh_check=False))
    assert "too unstable" in caplog.text
    assert any("too unstable" in text for text in sd.check(flown).warnings)


def test_what_cannot_be_replayed():
    plan = sd.solve(flights.cart(), mesh_check=False)
    for problem, result, message in [
        (flights.pump(), plan, "another model"),
        (flights.shell(), plan, "simulation already"),
        (flights.cart(), sd.Result("infeasible", ""), "no trajectory"),
        (flights.cart(), "runs/cart", "sd.load"),
    ]:
        with pytest.raises(sd.InputError, match=message):
            sd.replay(problem, result)
