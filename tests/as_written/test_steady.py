"""Models without time, and functions without time in models that have it."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet
from pytest import approx
from scipy.optimize import brentq, minimize_scalar

import pyomo_sdasm as sd
from pyomo_sdasm import report
from pyomo_sdasm.models.flight import ode


def rate(c):
    return {"r": 3 * c / (1 + 2 * c) ** 2}


def tanks(count=3):
    m = pyo.ConcreteModel()
    m.feed = pyo.Param(initialize=1, mutable=True)
    m.c, m.r = pyo.Var(range(count), initialize=0.5), pyo.Var(range(count))
    m.balance = pyo.Constraint(
        range(count), rule=lambda m, k: (m.c[k - 1] if k else m.feed) - m.c[k] == 0.6 * m.r[k]
    )
    law = sd.ComponentFunction("law", {"c": m.c}, {"r": m.r}, {"c": (0, 1.5)}, rate)
    return sd.Problem(m, [law], m.c[count - 1])


def outlet(feed=1.0, count=3):
    for _ in range(count):
        feed = brentq(lambda c, feed=feed: feed - c - 0.6 * rate(c)["r"], 0, 2)
    return feed


def stress(x):
    return {"s": 2 / x**2 + 0.2 * math.sin(4 * x)}


def beam():
    """The limit is on a variable that follows the output through an equation."""
    m = pyo.ConcreteModel()
    m.x, m.s, m.force = pyo.Var(bounds=(0.5, 3), initialize=2), pyo.Var(), pyo.Var(bounds=(0, 3))
    m.factor = pyo.Constraint(expr=2 * m.s - m.force == 0)
    m.mass = pyo.Objective(expr=100 + m.x)
    law = sd.ComponentFunction("fem", {"x": m.x}, {"s": m.s}, {"x": (0.5, 3)}, stress)
    return sd.Problem(m, [law])


@pytest.mark.parametrize("count", [1, 3])
def test_a_simulation_at_one_place_or_many(count, tmp_path):
    result = sd.refine(tanks(count), 20, rtol=1e-4, out=tmp_path / "run")
    assert (result.status, result.qoi) == ("converged", approx(outlet(1, count), rel=1e-4))
    slope = (outlet(1.001, count) - outlet(0.999, count)) / 0.002
    assert result.derivatives.feed["qoi"] == approx(slope, rel=0.02)
    for each in (result, sd.load(tmp_path / "run")):
        assert each.trajectory.empty and not each.warnings
        assert list(each.sensitivity) == ["function", *["place"] * (count > 1), "c", "r"]
        assert len(each.sensitivity) == count
        assert abs(each.parameters["c[0]"] - outlet(1, 1)) <= each.parameter_errors["c[0]"]
    report.write_report(result, tmp_path / "page.html")
    assert "per unit of time" not in (tmp_path / "page.html").read_text("utf-8")


def test_weights_match_a_second_solve():
    result = sd.solve(tanks())
    problem = tanks()
    law = replace(problem.functions[0], truth=lambda c: {"r": rate(c)["r"] + 1e-5})
    raised = sd.solve(replace(problem, functions=[law]))
    assert 1e-5 * result.sensitivity.r.sum() == approx(raised.qoi - result.qoi, rel=1e-3)
    assert result.response(lambda c: {"r": 1e-5}).qoi == approx(raised.qoi - result.qoi, rel=1e-3)


def test_cases(tmp_path):
    feeds = np.linspace(0.6, 1.4, 5)
    problem = replace(tanks(), cases=pd.DataFrame({"feed": feeds}))
    result = sd.refine(problem, 30, rtol=1e-3, out=tmp_path / "run")
    assert list(result.cases.qoi) == approx([*map(outlet, feeds)], rel=1e-3)
    for each in (result, sd.load(tmp_path / "run")):
        assert each.case(0).parameters["c[0]"] == approx(outlet(0.6, 1), rel=1e-2)
    report.write_report(result, tmp_path / "page.html")


def test_a_limit_holds_by_the_true_function():
    result = sd.refine(problem := beam(), 30, rtol=1e-3)
    assert result.status == "converged" and "force" in result.limits.index
    assert 2 * stress(result.parameters["x"])["s"] == approx(3, rel=1e-3)
    assert sd.check(problem).parameters == ("x",)
    flown = sd.solve(sd.replay(problem, result))
    assert flown.parameters["force"] == approx(2 * stress(result.parameters["x"])["s"])


def test_decisions_may_be_named():
    problem = beam()
    assert sd.check(replace(problem, controls=[problem.model.force])).parameters == ("force",)


@pytest.mark.parametrize("options", [{"preset": "paper"}, {"strategy": "variance"}])
def test_other_methods(options):
    assert sd.refine(tanks(), 12, **options).qoi == approx(outlet(), rel=1e-3)
    assert sd.refine(beam(), 14, **options).qoi == approx(sd.solve(beam()).qoi, rel=1e-3)


def test_a_function_of_the_design_in_a_dynamic_model(tmp_path):
    def weight(size):
        return {"mass": 1 + 0.3 * size**2 + 0.1 * math.sin(3 * size)}

    m = pyo.ConcreteModel()
    m.t, m.size, m.mass = ContinuousSet(bounds=(0, 1)), pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.v = pyo.Var(m.t)
    ode(m.v, lambda t: m.size / m.mass - m.v[t])
    m.v[0].fix(0)
    m.fast = pyo.Objective(expr=m.v[1], sense=pyo.maximize)
    law = sd.ComponentFunction("w", {"size": m.size}, {"mass": m.mass}, {"size": (0.5, 3)}, weight)
    result = sd.refine(sd.Problem(m, [law], nfe=4), 20, rtol=1e-4)
    best = minimize_scalar(lambda s: -s / weight(s)["mass"], bounds=(0.5, 3)).fun
    assert (result.status, result.qoi) == ("converged", approx(best * math.expm1(-1), rel=1e-4))
    report.write_report(result, tmp_path / "page.html")


def test_an_equation_that_was_left_in_is_named():
    problem = beam()
    m = problem.model
    m.law = pyo.Constraint(expr=m.s == 2 / m.x**2)
    with pytest.raises(sd.ModelError, match="already determined by constraint 'law'"):
        sd.check(problem)


def test_a_missing_equation_is_named():
    problem = tanks()
    problem.model.balance[1].deactivate()
    with pytest.raises(sd.ModelError, match=r"this one has 1: .*'c\[\d\]'"):
        sd.check(problem)


def test_a_singular_optimum_names_its_variables():
    problem = beam()
    m = problem.model
    m.a, m.b = pyo.Var(initialize=1), pyo.Var(initialize=1)
    m.mass.expr += (m.a + m.b - 1) ** 2
    (warning,) = (w for w in sd.solve(problem).warnings if "singular" in w)
    assert "'a'" in warning and "'b'" in warning and "'x'" not in warning


def test_a_row_of_totals_is_not_a_case(tmp_path):
    (file := tmp_path / "cases.csv").write_text("case,feed\nlow,0.5\nhigh,0.75\nTotal,1.25\n")
    with pytest.raises(sd.InputError, match="'Total', looks like a summary"):
        sd.check(replace(tanks(), cases=file))
