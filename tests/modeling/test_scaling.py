"""Members of one indexed variable that lie many decades apart."""

import pyomo.environ as pyo
from pyomo.dae import DerivativeVar, Integral
from pytest import approx

import pyomo_sdasm as sd
from tests.modeling.toys import law, timed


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
