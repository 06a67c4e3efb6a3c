"""A model that comes discretised gives the answer of its own equations, on its own mesh."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, Integral
from pytest import approx

import pyomo_sdasm as sd
from pyomo_sdasm import report
from pyomo_sdasm.models.flight import ode

SCHEMES = {
    "BACKWARD": ("dae.finite_difference", {"nfe": 8}),
    "FORWARD": ("dae.finite_difference", {"nfe": 8}),
    "LAGRANGE-RADAU": ("dae.collocation", {"nfe": 3, "ncp": 2}),
    "LAGRANGE-LEGENDRE": ("dae.collocation", {"nfe": 3, "ncp": 2}),
}


def friction(v, maths=math):
    return 0.4 * v + 0.2 * maths.sin(2 * v)


def cart(scheme, optimising):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 2))
    m.v, m.f, m.u = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t, bounds=(0, 2), initialize=1)
    ode(m.v, lambda t: m.u[t] - m.f[t])
    m.law = pyo.Constraint(m.t, rule=lambda m, t: m.f[t] == friction(m.v[t], pyo))
    m.v[0].fix(0.3)
    m.effort = Integral(m.t, rule=lambda m, t: (m.u[t] - 0.5) ** 2 + (m.v[t] - 1.5) ** 2)
    m.cost = pyo.Objective(expr=m.effort if optimising else 0)
    name, size = SCHEMES[scheme]
    pyo.TransformationFactory(name).apply_to(m, scheme=scheme, **size)
    if not optimising:
        m.u.fix(1)
        m.cost.deactivate()
    return m


def declared(m):
    m.law.deactivate()
    truth = lambda v: {"f": friction(v)}  # noqa: E731
    law = sd.ComponentFunction("friction", {"v": m.v}, {"f": m.f}, {"v": (0, 2.5)}, truth)
    return sd.Problem(m, [law], None if m.cost.active else m.effort)


@pytest.mark.parametrize("optimising", [False, True])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme(scheme, optimising, tmp_path):
    own = cart(scheme, optimising)
    pyo.assert_optimal_termination(pyo.SolverFactory("sdasm").solve(own))
    result = sd.refine(problem := declared(cart(scheme, optimising)), 25, rtol=1e-4)
    assert (result.status, result.qoi) == ("converged", approx(pyo.value(own.effort), rel=1e-4))
    assert list(result.trajectory.t) == approx(list(own.t)) and math.isnan(result.mesh_error)
    assert list(result.trajectory.u) == approx([u.value for u in own.u.values()], abs=0.01)
    assert [w for w in result.warnings if "mesh's error is not covered" not in w] == []
    assert len(result.warnings) == 1
    if optimising:
        assert sd.solve(sd.replay(problem, result)).qoi == approx(result.qoi, rel=1e-3)
    if scheme == "FORWARD":
        report.write_report(result, tmp_path / "page.html")


@pytest.mark.parametrize("branch", [-1, 1])
def test_it_keeps_its_initialisation(branch):
    m = cart("BACKWARD", False)
    m.z = pyo.Var(m.t, initialize=lambda _, t: branch if t > 1 else -branch)
    m.roots = pyo.Constraint(m.t, rule=lambda m, t: m.z[t] ** 2 == 1 + m.v[t])
    pyo.SolverFactory("sdasm").solve(m)
    result = sd.refine(declared(m), 10)
    assert list(result.trajectory.z) == approx([z.value for z in m.z.values()], rel=1e-2)
