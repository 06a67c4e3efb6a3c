"""A case gives the answer of the model that is written with its number, wherever that stands."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import Integral
from pytest import approx

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import ode
from tests.small_models import timed


def tracker(p, edit):
    """A control that would rise to 3, with the number p in `p`, `q` and `wind[:,east]`."""
    m = timed()
    m.p, m.q = pyo.Param(initialize=p, mutable=True), pyo.Param(m.t, default=p, mutable=True)
    m.wind = pyo.Param(
        m.t, ["east", "up"], initialize=lambda m, t, k: p if k == "east" else 0, mutable=True
    )
    m.v, m.u, m.r = (pyo.Var(m.t, initialize=0.5) for _ in range(3))
    gusts = 0.1 if edit is in_wind else 0.0
    ode(m.v, lambda t: m.u[t] - m.r[t] + gusts * (m.wind[t, "east"] + 2 * m.wind[t, "up"]))
    m.v[0].fix(0.1)
    m.miss = Integral(m.t, wrt=m.t, rule=lambda m, t: (m.u[t] - 3 * t) ** 2)
    m.cost = pyo.Objective(expr=m.miss + m.v[1])
    law = sd.ComponentFunction(
        "f", {"v": m.v}, {"r": m.r}, {"v": (-3, 5)}, lambda v: {"r": 0.4 * math.sin(v)}
    )
    return sd.Problem(m, [law], nfe=3, **edit(m) or {})


def in_wind(m):
    pass


def in_a_bound(m):
    m.u.setub(m.p)


def in_a_bound_of_time(m):
    for t in m.t:
        m.u[t].setub(m.p * (1 + t / 10))


def in_an_indexed_bound(m):
    for t in m.t:
        m.u[t].setub(m.q[t])


def in_the_objective(m):
    m.cost.expr = m.miss + m.p * m.v[1] ** 2


def in_the_qoi(m):
    return {"qoi": m.v[1] / m.p}


def in_the_duration(m):
    return {"duration": m.p, "qoi": m.p * m.v[1]}


def solved(problem, **cases):
    return sd.solve(
        replace(problem, cases=pd.DataFrame(cases) if cases else None), mesh_check=False
    )


@pytest.mark.parametrize(
    ("edit", "column"),
    [
        (in_wind, "wind[:,east]"),
        (in_an_indexed_bound, "q"),
        *(
            (edit, "p")
            for edit in (
                in_a_bound,
                in_a_bound_of_time,
                in_the_objective,
                in_the_qoi,
                in_the_duration,
            )
        ),
    ],
)
def test_a_case_is_the_model_with_its_number(edit, column):
    family, single = solved(tracker(1, edit), **{column: [0.5]}), solved(tracker(0.5, edit))
    assert family.cases.qoi[0] == approx(single.qoi, rel=1e-6) != family.qoi


def test_a_case_is_held_to_the_bounds_of_its_fixed_values():
    def edit(m):
        m.v.setub(2), m.v[1].fix(1)

    table = solved(tracker(1, edit), **{"v[0]": [0, 2.1, 0], "v[1]": [1.5, 1.5, 3]}).cases
    assert list(table.status) == ["solved", "solved", "infeasible"]
    assert ["outside its bounds" in cause for cause in table.cause] == [False, True, True]


def test_the_derivative_by_a_closed_range_is_that_of_its_active_side():
    def edit(m):
        m.near = pyo.Constraint(expr=(0.2 - m.p, m.v[1], 0.2 + m.p))

    result = solved(tracker(0, edit), p=[1e-4])
    assert result.derivatives.p.item() == approx(
        (result.cases.qoi[0] - result.qoi) / 1e-4, rel=1e-3
    )


def in_another_param(m):
    m.most = pyo.Param(initialize=2 * m.p, mutable=True)
    m.u.setub(m.p + m.most)


@pytest.mark.parametrize(
    ("p", "edit", "column", "message"),
    [
        (1, in_another_param, "p", "'most' was computed once, as 2\\*p"),
        (1e20, in_a_bound, "p", "'p' is 1e\\+20 in the model"),
        (1, in_wind, "wind[1,east]", "one instant"),
    ],
)
def test_a_number_that_cases_could_change_only_in_part_is_refused(p, edit, column, message):
    with pytest.raises(sd.InputError, match=message):
        solved(tracker(p, edit), **{column: [2]})


def test_a_sweep_changes_to_another_optimum_once_that_is_better():
    m = pyo.ConcreteModel()
    m.tilt = pyo.Param(initialize=-0.3, mutable=True)
    m.x, m.y = pyo.Var(bounds=(-2, 2), initialize=1), pyo.Var()
    m.cost = pyo.Objective(expr=m.y + m.tilt * m.x)
    wells = sd.ComponentFunction(
        "f", {"x": m.x}, {"y": m.y}, {"x": (-2, 2)}, lambda x: {"y": (x**2 - 1) ** 2}
    )
    tilts, x = np.linspace(-0.4, 0.4, 8), np.linspace(-2, 2, 40_001)
    lowest = ((x**2 - 1) ** 2 + tilts[:, None] * x).min(axis=1)
    assert list(solved(sd.Problem(m, [wells]), tilt=tilts).cases.qoi) == approx(lowest, abs=1e-6)
