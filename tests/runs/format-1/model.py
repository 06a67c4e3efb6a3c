"""The model of the stored run beside it. Neither may change."""

import math
from pathlib import Path

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import pyomo_sdasm as sd


def noted(outputs):
    with Path(__file__).with_name("calls.txt").open("a") as file:
        file.write("call\n")
    return outputs


def drag(x, u):
    if x > 1.1 and u > 0.7:
        raise RuntimeError("diverged")
    return noted({"f": math.sin(2 * x) + 0.5 * x * math.exp(u)})


def heating(x):
    return noted({"q": math.exp(0.8 * x)})


def problem(nfe):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1), doc="time [s]")
    m.x = pyo.Var(m.t, doc="position [m]")
    m.u = pyo.Var(m.t, bounds=(-1, 1), initialize=0)
    m.trim = pyo.Var(initialize=0)
    m.f, m.q, m.dx = pyo.Var(m.t), pyo.Var(m.t), DerivativeVar(m.x)
    m.x[0].fix(1)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] + m.trim - m.f[t])
    m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: m.q[t] + m.u[t] ** 2)
    m.cost = pyo.Objective(expr=m.effort + m.trim**2)
    x, u = (-0.5, 1.5), (-1, 1)
    functions = [
        sd.ComponentFunction("drag", {"x": m.x, "u": m.u}, {"f": m.f}, {"x": x, "u": u}, drag),
        sd.ComponentFunction("heating", {"x": m.x}, {"q": m.q}, {"x": x}, heating, noise=1e-4),
    ]
    return sd.Problem(m, functions, nfe=nfe, ncp=2)
