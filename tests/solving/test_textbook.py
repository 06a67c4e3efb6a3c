"""The kinds of model in Pyomo.DAE's manual, each with one law made expensive and then refined."""

import math

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import DerivativeVar
from pytest import approx
from scipy.optimize import brentq

import pyomo_sdasm as sd
from tests.small_models import integrated, timed


def refined(m, function, **options):
    problem = sd.Problem(m, [function], **{"nfe": 10} | options)
    result = sd.refine(problem, rtol=1e-5, mesh_check=False)
    assert result.status == "converged", result.message
    return result


def states(m, **start):
    for name, value in start.items():
        m.add_component(name, state := pyo.Var(m.t))
        m.add_component(f"d{name}", DerivativeVar(state))
        state[0].fix(value)


def test_a_mayer_problem_whose_rules_skip_the_start():
    m = timed()
    states(m, x=1, cost=0)
    m.u, m.rate = pyo.Var(m.t, initialize=0), pyo.Var(m.t)

    @m.Constraint(m.t, [1, 2])
    def odes(m, t, i):
        if t == 0:
            return pyo.Constraint.Skip
        return m.dx[t] == m.u[t] if i == 1 else m.dcost[t] == m.rate[t]

    m.objective = pyo.Objective(expr=m.cost[1])
    inputs, domain = {"x": m.x, "u": m.u}, {"x": (0, 1.5), "u": (-1.5, 0.5)}
    law = sd.ComponentFunction(
        "l", inputs, {"l": m.rate}, domain, lambda x, u: {"l": x * x + u * u}
    )
    assert refined(m, law).qoi == approx(math.tanh(1), rel=1e-5)


def test_a_path_constraint_that_moves_in_time():
    """Jacobson and Lele's problem, whose least cost is 0.1698."""
    m = timed()
    states(m, x=0, v=-1, cost=0)
    m.u, m.friction = pyo.Var(m.t, initialize=0), pyo.Var(m.t)
    m.x_ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.v[t])
    m.v_ode = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.u[t] - m.friction[t])
    m.cost_ode = pyo.Constraint(
        m.t, rule=lambda m, t: m.dcost[t] == m.x[t] ** 2 + m.v[t] ** 2 + 0.005 * m.u[t] ** 2
    )
    m.ceiling = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] - 8 * (t - 0.5) ** 2 + 0.5 <= 0)
    m.objective = pyo.Objective(expr=m.cost[1])
    law = sd.ComponentFunction(
        "friction", {"v": m.v}, {"f": m.friction}, {"v": (-1.5, 1)}, lambda v: {"f": v}
    )
    assert refined(m, law, nfe=20).qoi == approx(0.1698, abs=5e-5)


def test_a_car_in_least_time():
    """Full thrust, then full brakes, against a drag of 0.01 v^2: both legs have closed forms."""
    m = timed()
    states(m, x=0, v=0)
    m.T = pyo.Var(bounds=(1, 100), initialize=20)
    m.a, m.drag = pyo.Var(m.t, bounds=(-3, 1), initialize=0.3), pyo.Var(m.t)
    m.x_ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.T * m.v[t])
    m.v_ode = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == m.T * (m.a[t] - m.drag[t]))
    m.ends = pyo.ConstraintList()
    m.ends.add(m.x[1] == 100)
    m.ends.add(m.v[1] == 0)
    m.objective = pyo.Objective(expr=m.T)
    law = sd.ComponentFunction(
        "drag", {"v": m.v}, {"drag": m.drag}, {"v": (-1, 12)}, lambda v: {"drag": 0.01 * v * v}
    )
    top = brentq(lambda v: 50 * math.log((1 + v * v / 300) / (1 - v * v / 100)) - 100, 0, 9.99)
    exact = 10 * math.atanh(top / 10) + math.atan(top / 300**0.5) / 0.03**0.5
    assert refined(m, law, nfe=20, duration=m.T).qoi == approx(exact, rel=1e-3)


def test_parameter_estimation_from_measurements():
    def swing(t, y):
        return [y[1], -0.3 * y[1] - 4 * math.sin(y[0])]

    data = {t: integrated(swing, [1.0, 0.0], t)[0] for t in (0.5, 1, 1.7, 2.5, 3)}
    m = timed(0, *data)
    states(m, x=1, v=0)
    m.damping, m.stiffness = pyo.Var(initialize=0.1), pyo.Var(bounds=(1, 9), initialize=3.5)
    m.pull = pyo.Var(m.t)
    m.measured_at = pyo.Set(within=m.t, initialize=list(data))
    m.measured = pyo.Param(m.measured_at, initialize=data)
    m.x_ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.v[t])
    m.v_ode = pyo.Constraint(
        m.t, rule=lambda m, t: m.dv[t] == -m.damping * m.v[t] - m.stiffness * m.pull[t]
    )
    m.objective = pyo.Objective(
        rule=lambda m: sum((m.x[t] - m.measured[t]) ** 2 for t in m.measured_at)
    )
    law = sd.ComponentFunction(
        "pull", {"x": m.x}, {"pull": m.pull}, {"x": (-1.5, 1.5)}, lambda x: {"pull": math.sin(x)}
    )
    result = refined(m, law, qoi=m.stiffness, nfe=12)
    assert result.parameters == approx({"damping": 0.3, "stiffness": 4}, rel=1e-4)


def test_reactions_with_an_algebraic_balance():
    m = timed()
    states(m, a=1, b=0)
    m.c, m.rate = pyo.Var(m.t), pyo.Var(m.t)
    m.a_ode = pyo.Constraint(m.t, rule=lambda m, t: -4 * m.a[t] == m.da[t])
    m.b_ode = pyo.Constraint(m.t, rule=lambda m, t: 4 * m.a[t] - m.rate[t] == m.db[t])
    m.total = pyo.Constraint(m.t, rule=lambda m, t: m.a[t] + m.b[t] + m.c[t] == 1)

    def inhibited(b, c):
        return {"rate": 2 * b / (1 + c)}

    domain = {"b": (0, 1), "c": (0, 1)}
    law = sd.ComponentFunction("rate", {"b": m.b, "c": m.c}, {"rate": m.rate}, domain, inhibited)
    end = integrated(lambda t, y: [-4 * y[0], 4 * y[0] - 2 * y[1] / (2 - sum(y))], [1.0, 0.0])
    result = refined(m, law, qoi=m.c[1])
    assert result.qoi == approx(1 - end.sum(), rel=1e-5)
    assert result.roles["c"] == "algebraic"


def test_a_distillation_column_with_one_equilibrium_law_on_each_tray():
    trays, reflux = [0, 1, 2], 0.6

    def vapour(x):
        return {"y": 1.6 * x / (1 + 0.6 * x)}

    def balance(n, x, y):
        if n == 0:
            return y[1] - x[0]
        return reflux * (x[n - 1] - x[n]) + (y[2] - y[1] if n == 1 else 0.4 * (0.5 - x[2]))

    m = timed(0, 3)
    m.x, m.y = pyo.Var(trays, m.t, initialize=0.5), pyo.Var(trays[1:], m.t)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.x[:, 0].fix()

    @m.Constraint(trays, m.t)
    def ode(m, n, t):
        x, y = {k: m.x[k, t] for k in trays}, {k: m.y[k, t] for k in trays[1:]}
        return m.dx[n, t] == balance(n, x, y)

    laws = [
        sd.ComponentFunction(f"tray{n}", {"x": m.x[n, :]}, {"y": m.y[n, :]}, {"x": (0, 1)}, vapour)
        for n in trays[1:]
    ]
    result = sd.refine(sd.Problem(m, laws, m.x[0, 3], nfe=6), 30, rtol=1e-5)
    end = integrated(
        lambda t, x: [balance(n, x, vapour(x)["y"]) for n in trays], np.full(3, 0.5), 3
    )
    assert result.qoi == approx(end[0], rel=1e-5)


def test_heat_conduction_by_the_method_of_lines():
    n, width = 6, 1 / 6

    def warming(i, T, flux):
        left = (T[i - 1] - T[i]) / width if i else 0
        return (left + ((T[i + 1] - T[i]) / width if i < n - 1 else -flux)) / width

    m = timed()
    m.T, m.flux = pyo.Var(m.t, range(n), initialize=1), pyo.Var(m.t)
    m.dT = DerivativeVar(m.T, wrt=m.t)
    m.T[0, :].fix()

    @m.Constraint(m.t, range(n))
    def ode(m, t, i):
        return m.dT[t, i] == warming(i, [m.T[t, j] for j in range(n)], m.flux[t])

    law = sd.ComponentFunction(
        "radiation", {"T": m.T[:, n - 1]}, {"q": m.flux}, {"T": (0.3, 1)}, lambda T: {"q": T**4}
    )
    end = integrated(lambda t, T: [warming(i, T, T[-1] ** 4) for i in range(n)], np.ones(n))
    assert refined(m, law, qoi=m.T[1, 0]).qoi == approx(end[0], rel=1e-5)


def test_a_pendulum_as_an_index_3_system():
    m = timed()
    states(m, x=1, y=0, u=0, v=0)
    m.tension, m.drag = pyo.Var(m.t), pyo.Var(m.t)
    m.x_ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.y_ode = pyo.Constraint(m.t, rule=lambda m, t: m.dy[t] == m.v[t])
    m.u_ode = pyo.Constraint(m.t, rule=lambda m, t: m.du[t] == -m.tension[t] * m.x[t] - m.drag[t])
    m.v_ode = pyo.Constraint(m.t, rule=lambda m, t: m.dv[t] == -m.tension[t] * m.y[t] - 1)
    m.rod = pyo.Constraint(m.t, rule=lambda m, t: m.x[t] ** 2 + m.y[t] ** 2 == 1)
    law = sd.ComponentFunction("d", {"u": m.u}, {"d": m.drag}, {"u": (-1, 1)}, lambda u: {"d": u})
    angle, _ = integrated(
        lambda t, y: [y[1], -math.sin(y[0]) - y[1] * math.cos(y[0]) ** 2], [math.pi / 2, 0.0]
    )
    assert refined(m, law, qoi=m.x[1]).qoi == approx(math.sin(angle), rel=1e-5)
