"""Costates against closed forms, and the reports on a degenerate KKT matrix."""

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import pyomo_sdasm as sd


def scalar_model(truth):
    """3 x' = 3 (f(x) + u): the factor must not show in the costate."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.x, m.f, m.u = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t, initialize=0)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: 3 * (m.f[t] + m.u[t]) == 3 * m.dx[t])
    m.x[0].fix(1)
    return m, [sd.ComponentFunction("law", {"x": m.x}, {"f": m.f}, {"x": (-3, 3)}, truth)]


def test_a_simulation_has_the_costate_of_its_closed_form():
    """x' = -x^2 gives x = 1 / (1 + t), and dx(2) / dx(t) = ((1 + t) / 3)^2."""
    m, functions = scalar_model(lambda x: {"f": -(x**2)})
    m.u.fix(0)
    result = sd.solve(sd.Problem(m, functions, qoi=m.x[2], nfe=20), mesh_check=False)
    costates, weights = result.costates, result.sensitivity
    assert costates.x.to_numpy() == pytest.approx(((1 + costates.t) / 3) ** 2, rel=1e-4)
    assert (weights.f / weights.quadrature).to_numpy() == pytest.approx(costates.x[1:])


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_a_linear_quadratic_problem_has_the_costate_of_its_riccati_equation(sense):
    """For x' = a x + u and the cost of x^2 + u^2:  -P' = 2 a P - P^2 + 1, and lambda = 2 P x."""
    a = 0.5
    m, functions = scalar_model(lambda x: {"f": a * x})
    m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
    m.goal = pyo.Objective(expr=int(sense) * m.effort, sense=sense)
    result = sd.solve(sd.Problem(m, functions, nfe=20), mesh_check=False)
    path, root = result.trajectory, np.hypot(a, 1)
    tangent = np.tanh(root * (2 - path.t.to_numpy()))
    riccati = int(sense) * tangent / (root - a * tangent)
    assert result.qoi == pytest.approx(riccati[0], rel=1e-7)
    assert result.costates.x.to_numpy() == pytest.approx(2 * riccati * path.x, abs=2e-4)
    assert not result.warnings


def warnings_of(m, functions, integrand):
    m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: integrand(t))
    m.goal = pyo.Objective(expr=m.effort)
    return " ".join(sd.solve(sd.Problem(m, functions, nfe=4), mesh_check=False).warnings)


def test_an_optimum_that_is_not_unique_is_reported():
    m, functions = scalar_model(lambda x: {"f": -x})
    m.w = pyo.Var(m.t, initialize=0)
    assert "not unique" in warnings_of(m, functions, lambda t: (m.u[t] + m.w[t] - 1) ** 2)


def test_active_constraints_that_repeat_each_other_are_reported():
    m, functions = scalar_model(lambda x: {"f": -x})
    m.once, m.again = pyo.Constraint(expr=m.x[2] >= 1), pyo.Constraint(expr=m.x[2] ** 3 >= 1)
    assert "repeat each other" in warnings_of(m, functions, lambda t: m.u[t] ** 2)


def test_a_weakly_active_bound_is_reported_by_name():
    m, functions = scalar_model(lambda x: {"f": -x})
    m.u.setub(0.5)
    found = warnings_of(m, functions, lambda t: (m.u[t] - 0.5) ** 2)
    assert "Weakly active" in found and "'u'" in found
