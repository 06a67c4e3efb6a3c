"""The model of the stored run beside it. Neither may change."""

import math

import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_sdasm as sd


def drag(x, factor=1.0):
    return {"f": factor * (math.sin(2 * x) + 2 * x)}


def heating(x, factor=1.0):
    return {"q": factor * math.sin(3 * x)}


def problem():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.push = pyo.Param(initialize=4.0, mutable=True)
    m.x, m.f, m.q = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t, bounds=(None, 1.5))
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.push - m.f[t])
    m.x[0].fix(0)
    inputs, domain = {"x": m.x}, {"x": (-1, 2)}
    old = pd.DataFrame({"x": k / 4, **heating(k / 4, 0.9)} for k in range(6))
    functions = [
        sd.ComponentFunction(
            "drag", inputs, {"f": m.f}, domain, drag, cheap=lambda x: drag(x, 0.9), cheap_cost=0.1
        ),
        sd.ComponentFunction("heating", inputs, {"q": m.q}, domain, heating, cheap=old),
    ]
    cases = pd.DataFrame({"push": [3.8, 4.2]}, ["weak", "strong"])
    return sd.Problem(m, functions, {"end": m.x[1], "heat": sd.Peak(m.q)}, 4, 2, cases=cases)
