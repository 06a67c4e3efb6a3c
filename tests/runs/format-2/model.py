"""The model of the stored run beside it. Neither may change."""

import math
from pathlib import Path

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_sdasm as sd


def handbook(x):
    return {"f": 0.9 * math.sin(2 * x) + 2 * x}


def drag(x):
    with Path(__file__).with_name("calls.txt").open("a") as file:
        file.write("call\n")
    return {
        "f": math.sin(2 * x) + 2 * x + 0.1 * x**3,
        "df/dx": 2 * math.cos(2 * x) + 2 + 0.3 * x**2,
    }


def add_phase(b, push):
    b.t = ContinuousSet(bounds=(0, 1), doc="time [s]")
    b.x, b.f = pyo.Var(b.t, doc="position [m]"), pyo.Var(b.t)
    b.dx = DerivativeVar(b.x)
    b.ode = pyo.Constraint(b.t, rule=lambda b, t: b.dx[t] == push - b.f[t])


def problem():
    m = pyo.ConcreteModel()
    m.out, m.back = pyo.Block(), pyo.Block()
    add_phase(m.out, 4)
    add_phase(m.back, 1)
    m.out.x[0].fix(0)
    m.link = pyo.Constraint(expr=m.back.x[0] == m.out.x[1])
    x, f = {"x": [m.out.x, m.back.x]}, {"f": [m.out.f, m.back.f]}
    law = sd.ComponentFunction("drag", x, f, {"x": (-1, 2)}, drag, gradients=True, cheap=handbook)
    qoi = {"end": m.back.x[1], "turn": m.out.x[1]}
    return sd.Problem(m, [law], qoi, nfe=2, ncp=2, phases=[sd.Phase(m.out.t), sd.Phase(m.back.t)])
