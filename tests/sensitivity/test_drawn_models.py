"""The weights of drawn models against central differences of re-solves."""

import math

import numpy as np
import pyomo.environ as pyo
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo.dae import Integral
from pytest import approx

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import ode
from tests.small_models import timed

STEP = 1e-3


def plant(seed, states, goal, ncp, size):
    """x' = A x + b u + c g(x_0, u). `size` times the drawn change is added to g.

    Returns the problem, and the change with its slopes.
    """
    rng = np.random.default_rng(seed)
    A = (0.5 * rng.standard_normal((states, states)) - np.eye(states)).tolist()
    b, c, start, reward = rng.uniform(0.3, 1, (4, states)).tolist()
    p, q, r = rng.uniform(-1.5, 1.5, 3).tolist()

    def change(x, u):
        angle = p * x + q * u + r
        return np.cos(angle), -p * np.sin(angle), -q * np.sin(angle)

    def truth(x, u):
        return {"g": 0.5 * math.sin(x + 0.5 * u) + size * change(x, u)[0]}

    m, each = timed(), range(states)
    m.x, m.g, m.u = pyo.Var(m.t, each), pyo.Var(m.t), pyo.Var(m.t, initialize=0)
    ode(m.x, lambda t, i: sum(A[i][j] * m.x[t, j] for j in each) + b[i] * m.u[t] + c[i] * m.g[t])
    for i in each:
        m.x[0, i].fix(start[i])
    final = sum(reward[i] * m.x[1, i] for i in each)
    if goal == "simulate":
        m.ramp = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == 1 - 2 * t)
    else:
        m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2 + m.x[t, 0] ** 2)
        sense = -1 if goal == "maximise" else 1
        m.cost = pyo.Objective(expr=sense * (m.effort - final), sense=sense)
    inputs, domain = {"x": m.x[:, 0], "u": m.u}, {"x": (-5, 5), "u": (-5, 5)}
    law = sd.ComponentFunction("law", inputs, {"g": m.g}, domain, truth)
    qoi = final if goal in ("simulate", "another quantity") else None
    return sd.Problem(m, [law], qoi, nfe=2, ncp=ncp), change


@settings(max_examples=10)
@given(
    seed=st.integers(0, 10**6),
    states=st.integers(1, 3),
    goal=st.sampled_from(["simulate", "minimise", "maximise", "another quantity"]),
    ncp=st.integers(1, 4),
)
def test_the_weights_give_the_effect_of_any_change(seed, states, goal, ncp):
    def solved(size):
        problem, change = plant(seed, states, goal, ncp, size)
        return sd.solve(problem, mesh_check=False), change

    (base, change), (ahead, _), (behind, _) = map(solved, (0.0, STEP, -STEP))
    weights = base.sensitivity
    terms = zip(("g", "dg/dx", "dg/du"), change(weights.x, weights.u))
    effect = sum((weights.get(name, 0.0) * part).sum() for name, part in terms)
    assert effect == approx((ahead.qoi - behind.qoi) / (2 * STEP), rel=1e-4, abs=1e-6)
