"""Outputs that are Expressions or ExternalFunctions, and what cannot be taken as it is."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, Integral
from pytest import approx

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import ode
from tests.small_models import integrated

DOMAIN = {"v": (0.2, 2.5)}


def drag(v):
    return 0.5 + 0.3 * math.tanh(2 * (v - 1.5))


FINAL = integrated(lambda t, v: -drag(v[0]) * v**2, [2.0], 2)[0]


def coasting(coefficient):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.v = pyo.Var(m.t)
    cd = coefficient(m)
    ode(m.v, lambda t: -cd(t) * m.v[t] ** 2)
    m.v[0].fix(2)
    return m


def as_expression(m):
    m.cd = pyo.Expression(m.t, rule=lambda m, t: 7 + m.v[t])
    return m.cd.__getitem__


def as_external(calls):
    def add(m):
        slope = lambda v, fixed: [0.6 / math.cosh(2 * (v[0] - 1.5)) ** 2]  # noqa: E731
        m.cfd = pyo.ExternalFunction(lambda v: calls.append(v) or drag(v), slope)
        return lambda t: m.cfd(m.v[t])

    return add


def test_the_formula_of_an_expression_is_dropped():
    m = coasting(as_expression)
    law = sd.ComponentFunction("aero", {"v": m.v}, {"cd": m.cd}, DOMAIN, lambda v: {"cd": drag(v)})
    result = sd.refine(sd.Problem(m, [law], m.v[2], nfe=5), 20, rtol=1e-4)
    assert (result.status, result.qoi) == ("converged", approx(FINAL, rel=1e-4))
    assert list(result.trajectory.cd) == approx([*map(drag, result.trajectory.v)], rel=1e-2)
    assert result.roles["cd"] == "output" and str(m.cd[0].expr) == "7 + v[0]"


def test_an_external_function_is_called_once_for_each_sample(tmp_path):
    def problem():
        m = coasting(as_external(calls))
        m.shown = pyo.Expression(m.t, rule=lambda m, t: m.cfd(m.v[t]))
        m.off = pyo.Block()
        m.off.shown = pyo.Expression(m.t, rule=lambda _, t: m.cfd(m.v[t] + 1))
        m.off.deactivate()
        m.mean = Integral(m.t, rule=lambda m, t: m.cfd(m.v[t]) * m.v[t] ** 2)
        law = sd.ComponentFunction("aero", ["v"], {"cd": m.cfd}, DOMAIN)
        return sd.Problem(m, [law], {"v": m.v[2], "lost": m.mean, "cd": m.cfd(m.v[2])}, nfe=5)

    calls = []
    assert "places" not in str(sd.check(problem())) and not calls
    sd.refine(problem(), 3, rtol=1e-4, out=tmp_path / "run")
    result = sd.resume(problem(), tmp_path / "run", 20)
    assert list(result.quantities.value) == approx([FINAL, 2 - FINAL, drag(FINAL)], rel=1e-4)
    assert len(calls) == result.evaluations and not result.warnings
    assert result.samples["dcd/dv"].notna().all()


def test_a_truth_replaces_the_callbacks():
    m = coasting(as_external(calls := []))
    law = sd.ComponentFunction("aero", ["v"], {"cd": m.cfd}, DOMAIN, lambda v: {"cd": 0.5})
    assert sd.refine(sd.Problem(m, [law], m.v[2]), 4).qoi == approx(2 / 3) and not calls
    assert law.gradients is False


def test_nested_calls_fixed_arguments_and_two_outputs():
    m = pyo.ConcreteModel()
    m.f, m.g = pyo.ExternalFunction(math.cos), pyo.ExternalFunction(math.sin)
    m.x, m.p = pyo.Var(initialize=0.5), pyo.Param(initialize=0.3, mutable=True)
    m.holds = pyo.Constraint(expr=m.x - m.f(m.g(m.x)) == m.g(m.p))
    law = sd.ComponentFunction("both", ["a"], {"f": m.f, "g": m.g}, {"a": (0, 1.5)})
    result = sd.refine(sd.Problem(m, [law], m.x), 20, rtol=1e-5, workers=2)
    assert result.qoi - math.cos(math.sin(result.qoi)) == approx(math.sin(0.3), abs=2e-5)
    assert list(result.sensitivity.place) == ["holds", "holds, call 2", "holds, call 3"]


@pytest.mark.parametrize(
    ("inputs", "message"),
    [(["v", "w"], "Name one input for each argument"), ({"v": 1}, "needs the names of its")],
)
def test_wrong_inputs(inputs, message):
    m = coasting(as_external([]))
    with pytest.raises(sd.ModelError, match=message):
        law = sd.ComponentFunction("aero", inputs, {"cd": m.cfd}, dict.fromkeys(inputs, (0, 3)))
        sd.check(sd.Problem(m, [law], m.v[2]))


@pytest.mark.parametrize("declared", [False, True])
def test_a_missing_library(declared):
    m = pyo.ConcreteModel()
    m.root = pyo.ExternalFunction(library="no_such_library.so", function="root")
    m.x, m.T = pyo.Var(), pyo.Var(initialize=1)
    m.T.fix()
    m.holds = pyo.Constraint(expr=m.x == 2 * m.root(m.T))
    law = sd.ComponentFunction("root", ["T"], {"z": m.root}, {"T": (0, 2)})
    with pytest.raises(sd.ModelError, match="compiled library that cannot be loaded"):
        sd.check(sd.Problem(m, [law] * declared, m.x))


def test_a_piecewise_is_a_table():
    speeds = [0.0, 1.0, 1.5, 3.0]

    def table(m):
        m.cd = pyo.Var(m.t)
        m.v.setlb(0)
        m.v.setub(3)
        values = [*map(drag, speeds)]
        m.table = pyo.Piecewise(m.t, m.cd, m.v, pw_pts=speeds, f_rule=values, pw_constr_type="EQ")
        return m.cd.__getitem__

    def lookup(v):
        return {"cd": np.interp(v, speeds, [*map(drag, speeds)])}

    m = coasting(table)
    with pytest.raises(sd.ModelError, match=r"'table' is a Piecewise.*ComponentFunction"):
        sd.check(sd.Problem(m, [], m.v[2]))
    m.table.deactivate()
    law = sd.ComponentFunction("table", {"v": m.v}, {"cd": m.cd}, DOMAIN, lookup)
    final = integrated(lambda t, v: -lookup(v[0])["cd"] * v**2, [2.0], 2)[0]
    assert sd.solve(sd.Problem(m, [law], m.v[2])).qoi == approx(final, rel=1e-3)


def test_a_rule_that_needs_a_value():
    def guessed(m):
        m.w = pyo.Var(m.t, initialize={0: 1, 2: 1})
        m.same = pyo.Constraint(m.t, rule=lambda m, t: m.w[t] == pyo.value(m.w[t]))
        return m.w.__getitem__

    m = coasting(guessed)
    with pytest.raises(sd.ModelError, match=r"'same' needs the value of 'w\["):
        sd.check(sd.Problem(m, [], m.v[2]))


@pytest.mark.parametrize("optimising", [False, True])
@pytest.mark.parametrize("guess", [None, 0])
def test_solve_starts_inside_the_domain(optimising, guess):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.y, m.k = pyo.Var(m.t, initialize=guess), pyo.Var(m.t, initialize=guess), pyo.Var(m.t)
    m.u = pyo.Var(m.t, initialize=guess)
    m.hot = pyo.Expression(m.t, rule=lambda m, t: m.x[t] ** 2 + m.u[t])
    ode(m.x, lambda t: -m.k[t])
    m.start = pyo.Constraint(expr=m.x[0] == 2)
    m.link = pyo.Constraint(m.t, rule=lambda m, t: m.y[t] == m.x[t] + 1)
    if optimising:
        m.cost = pyo.Objective(expr=m.x[1])
    else:
        m.given = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == 1)
    calls, inputs = [], {"x": m.x, "y": m.y, "u": m.u, "hot": m.hot}
    domain = {"x": (1, 3), "y": (2, 4), "u": (0.5, 1), "hot": (1, 9)}

    def truth(**point):
        calls.append(point)
        return {"k": 0.1 * point["x"] * point["u"]}

    law = sd.ComponentFunction("law", inputs, {"k": m.k}, domain, truth)
    result = sd.solve(sd.Problem(m, [law], m.x[1], nfe=3), mesh_check=False)
    assert result.qoi == approx(2 * math.exp(-0.1), rel=1e-5)
    assert all(domain[name][0] <= value <= domain[name][1] for name, value in calls[0].items())
    assert all(any(point.values()) for point in calls)
