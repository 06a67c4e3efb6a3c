"""The model of the stored run beside it. Neither may change."""

import math

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_sdasm as sd


class StoredQuadric(sd.Kernel):
    def __init__(self, power=0.5):
        self.power = power

    def profile(self, r, order):
        a = self.power
        return (1, -2 * a, 4 * a * (a + 1))[order] / (1 + r * r) ** (a + order)


def drag(x):
    return {"f": math.sin(2 * x) + 2 * x}


def problem(push=4.0):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.push = pyo.Param(initialize=push, mutable=True)
    m.x, m.f = pyo.Var(m.t), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.push - m.f[t])
    m.x[0].fix(0)
    law = sd.ComponentFunction("drag", {"x": m.x}, {"f": m.f}, {"x": (-1, 2)}, drag)
    return sd.Problem(m, [law], m.x[1], nfe=4, ncp=2)
