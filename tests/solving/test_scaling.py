"""Sizes that mislead: wide bounds, a solution at zero, and members that lie decades apart."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.dae import DerivativeVar, Integral
from pytest import approx

import pyomo_sdasm as sd
from tests.small_models import REGULATOR, law, problem, regulator, timed


@pytest.mark.parametrize(
    "control",
    [
        {"bounds": (-5, 1e6)},
        {"bounds": (-5, 1e12)},
        {"bounds": (-1e8, 1e8)},
        {"bounds": (-5, 1e20)},
        {"initialize": 1e6},
    ],
    ids=str,
)
def test_a_wide_bound_or_a_wild_guess_does_not_loosen_the_tolerance(control):
    result = sd.solve(problem(regulator(**control)), mesh_check=False)
    assert result.qoi == approx(REGULATOR, rel=1e-7)
    assert not result.warnings


def test_an_optimum_at_rest():
    m = regulator(initialize=1)
    m.x[0].fix(0)
    bowl = law(m, lambda x: {"r": math.cosh(x) - 1})
    assert sd.solve(problem(m, [bowl])).qoi == approx(0, abs=1e-12)
    assert sd.refine(problem(m, [bowl]), 10).qoi == approx(0, abs=1e-6)


def test_an_ipopt_opt_in_the_working_directory_is_ignored(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "ipopt.opt").write_text("obj_scaling_factor -1\n")
    assert sd.solve(problem(regulator())).qoi == approx(REGULATOR, rel=1e-7)


def with_members(members):
    m = timed()
    m.x, m.r = pyo.Var(m.t, members), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.x[0, :].fix(0)
    return m


def heated_rod(cells):
    m = with_members(range(cells))
    m.u = pyo.Var(m.t, bounds=(0, 2), initialize=0.3)

    @m.Constraint(m.t, range(cells))
    def conduction(m, t, i):
        flow = sum(m.x[t, j] - m.x[t, i] for j in (i - 1, i + 1) if 0 <= j < cells)
        return m.dx[t, i] == 10 * flow - m.x[t, i] ** 3 + (m.u[t] - m.r[t] if i == 0 else 0)

    m.cost = Integral(m.t, wrt=m.t, rule=lambda m, t: (m.x[t, 2] - 0.2) ** 2 + m.u[t] ** 2 / 100)
    m.objective = pyo.Objective(expr=m.cost)
    return sd.Problem(m, [law(m, inputs={"x": m.x[:, 0]})], nfe=12, ncp=2)


def test_cells_that_the_heat_never_reaches_are_not_scaled_by_their_own_size():
    short, long = (sd.refine(heated_rod(cells), 4, mesh_check=False) for cells in (20, 90))
    assert long.qoi == approx(short.qoi, rel=1e-6)
    assert abs(long.trajectory["x[89]"]).max() < 1e-20
    assert long._solved._solution.scaled.sizes.min() > 1e-10


def test_a_trace_species_keeps_its_own_size():
    m = with_members(["fuel", "radical"])
    m.x[0, "fuel"].fix(1)
    m.burn = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t, "fuel"] == -1e12 * m.x[t, "radical"])
    m.branch = pyo.Constraint(
        m.t, rule=lambda m, t: m.dx[t, "radical"] == m.r[t] - 1e12 * m.x[t, "radical"]
    )
    problem = sd.Problem(m, [law(m, inputs={"x": m.x[:, "fuel"]})], qoi=m.x[1, "fuel"], nfe=8)
    assert sd.refine(problem, 5).qoi == approx(0.5, rel=1e-6)
