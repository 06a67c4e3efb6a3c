"""A batch reactor with A -> B -> C: choose the temperature that leaves the most B after one hour.

The best yield is 0.6108 (the PROPT manual).
"""

from __future__ import annotations

import math

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_sdasm as sd


def arrhenius(T: float) -> dict[str, float]:
    return {"k1": 4000 * math.exp(-2500 / T), "k2": 620000 * math.exp(-5000 / T)}


def problem(nfe: int = 40, ncp: int = 3) -> sd.Problem:
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1), doc="time [h]")
    m.a = pyo.Var(m.t, doc="concentration of A [mol/L]")
    m.b = pyo.Var(m.t, doc="concentration of B [mol/L]")
    m.T = pyo.Var(m.t, bounds=(298, 398), initialize=340, doc="temperature [K]")
    m.k1 = pyo.Var(m.t, doc="rate constant of A -> B [L/(mol h)]")
    m.k2 = pyo.Var(m.t, doc="rate constant of B -> C [1/h]")
    m.da, m.db = DerivativeVar(m.a), DerivativeVar(m.b)

    m.a_ode = pyo.Constraint(m.t, rule=lambda m, t: m.da[t] == -m.k1[t] * m.a[t] ** 2)
    m.b_ode = pyo.Constraint(
        m.t, rule=lambda m, t: m.db[t] == m.k1[t] * m.a[t] ** 2 - m.k2[t] * m.b[t]
    )
    m.a[0].fix(1)
    m.b[0].fix(0)
    m.product = pyo.Objective(expr=m.b[1], sense=pyo.maximize)

    rates = sd.ComponentFunction(
        "rates",
        inputs={"T": m.T},
        outputs={"k1": m.k1, "k2": m.k2},
        domain={"T": (298, 398)},
        truth=arrhenius,
    )
    return sd.Problem(m, [rates], nfe=nfe, ncp=ncp)
