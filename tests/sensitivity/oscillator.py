"""A driven oscillator whose restoring force depends on a state, the control and a parameter."""

import math

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, Integral

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import ode


def spring(x, u, p):
    return {"force": p * math.sin(x) + 0.1 * u**2, "wear": 0.2 * (x * u) ** 2}


def change(x, u, p):
    return {"force": math.cos(2 * x + u) * p, "wear": x * u + p**2}


def changed(size):
    def truth(**inputs):
        return {k: value + size * change(**inputs)[k] for k, value in spring(**inputs).items()}

    return truth


def problem(truth=spring, qoi=None, sign=1, optimise=True, floor=-0.45, nfe=6):
    """The speed limit `floor` is active on part of the way. The final time is free."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.v, m.force, m.wear = (pyo.Var(m.t) for _ in range(4))
    m.u = pyo.Var(m.t, bounds=(-2, 2), initialize=0.1)
    m.p, m.T = pyo.Var(bounds=(0.5, 2), initialize=1), pyo.Var(bounds=(1, 5), initialize=2)
    ode(m.x, lambda t: m.v[t], m.T)
    ode(m.v, lambda t: m.u[t] - m.force[t], m.T)
    m.x[0].fix(1)
    m.v[0].fix(0)
    m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: m.u[t] ** 2 + m.x[t] ** 2 + m.wear[t])
    m.peak = Integral(m.t, wrt=m.t, rule=lambda m, t: m.v[t] ** 2 + m.force[t])
    if optimise:
        m.speed = pyo.Constraint(m.t, rule=lambda m, t: m.v[t] >= floor)
        m.arrive = pyo.Constraint(expr=m.x[1] == 0)
        cost = m.T * (m.effort + 0.5) + 3 * (m.p - 1) ** 2
        m.cost = pyo.Objective(expr=sign * cost, sense=sign)
    else:
        m.p.fix()
        m.T.fix()
        m.ramp = pyo.Constraint(m.t, rule=lambda m, t: m.u[t] == t)
    function = sd.ComponentFunction(
        "spring",
        inputs={"x": m.x, "u": m.u, "p": m.p},
        outputs={"force": m.force, "wear": m.wear},
        domain={"x": (-2, 2), "u": (-2, 2), "p": (0.5, 2)},
        truth=truth,
    )
    qoi = qoi and m.component(qoi)
    weights = {"x": 1, "v": 2, "u": 0.3, "p": 1, "T": 0.5}
    return sd.Problem(m, [function], qoi=qoi, nfe=nfe, duration=m.T, weights=weights)
