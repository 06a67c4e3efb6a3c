"""The model of the stored run beside it. Neither may change."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_sdasm as sd


def rates(s, i):
    return {"infected": 0.5 * s * i, "recovered": 0.1 * i}


def problem():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 45))
    m.s, m.i, m.infected, m.recovered = (pyo.Var(m.t) for _ in range(4))
    m.ds, m.di = DerivativeVar(m.s), DerivativeVar(m.i)
    m.fall = pyo.Constraint(m.t, rule=lambda m, t: m.ds[t] == -m.infected[t])
    m.rise = pyo.Constraint(m.t, rule=lambda m, t: m.di[t] == m.infected[t] - m.recovered[t])
    m.s[0].fix(1)
    m.i[0].fix(1e-7)
    inputs, outputs = {"s": m.s, "i": m.i}, {"infected": m.infected, "recovered": m.recovered}
    function = sd.ComponentFunction("rates", inputs, outputs, {"s": (0, 1.01), "i": (0, 1)}, rates)
    return sd.Problem(m, [function], m.i[45], nfe=10)
