"""Small models with several phases, for the tests to vary."""

import math
from itertools import pairwise

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, Integral

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import ode
from tests.small_models import square


def phases(*names, states="x", others="r", ends=None):
    """A Block for each name, with the time t, and Vars of one letter each."""
    m = pyo.ConcreteModel()
    for name, span in zip(names, ends or [(0, 1)] * len(names)):
        m.add_component(name, b := pyo.Block())
        b.t = ContinuousSet(bounds=span)
        for letter in states + others:
            b.add_component(letter, pyo.Var(b.t))
    m.links = pyo.ConstraintList()
    return m, [m.component(name) for name in names]


def law(blocks, truth=square):
    ports = {"x": [b.x for b in blocks]}, {"r": [b.r for b in blocks]}
    return sd.ComponentFunction("law", *ports, {"x": (-1, 3)}, truth)


def decays(*names):
    """x' = -r in each phase, from x = 1 and as yet without links."""
    m, blocks = phases(*names)
    for b in blocks:
        ode(b.x, lambda t, b=b: -b.r[t])
    blocks[0].x[0].fix(1)
    return m, blocks


def cut_regulator(truth=square, factor=1.0, linked=True, **options):
    """`small_models.regulator`, cut at t = 0.5, where x is multiplied by `factor`."""
    m, blocks = phases("a", "b", others="ru", ends=[(0, 0.5), (0.5, 1)])
    for b in blocks:
        ode(b.x, lambda t, b=b: b.u[t])
        b.cost = Integral(b.t, wrt=b.t, rule=lambda b, t: b.r[t] + b.u[t] ** 2)
    m.a.x[0].fix(1)
    if linked:
        m.links.add(m.b.x[0.5] == factor * m.a.x[0.5])
    m.objective = pyo.Objective(expr=m.a.cost + m.b.cost)
    qoi = m.b.x[1] if options.pop("final", False) else None
    options = {"nfe": 4, "phases": [sd.Phase(b.t) for b in blocks]} | options
    return sd.Problem(m, [law(blocks, truth)], qoi, **options)


def bounces(count, guess=1.0):
    """A ball falls from 10 m in a vacuum, and keeps 0.8 of its speed at each bounce."""
    m, blocks = phases(*(f"arc{k}" for k in range(count)), states="hv", others="")
    for b in blocks:
        b.T = pyo.Var(initialize=guess)
        ode(b.h, lambda t, b=b: b.v[t], b.T)
        ode(b.v, lambda t: -10, b.T)
        b.h[1].fix(0)
    m.arc0.h[0].fix(10)
    m.arc0.v[0].fix(0)
    for before, after in pairwise(blocks):
        m.links.add(after.h[0] == before.h[1])
        m.links.add(after.v[0] == -0.8 * before.v[1])
    listed = [sd.Phase(b.t, duration=b.T) for b in blocks]
    return sd.Problem(m, [], qoi=sum(b.T for b in blocks), nfe=3, phases=listed)


def goddard(nfe=4):
    """Full thrust, a singular arc and a coast (Betts, Practical Methods, problem gdrd07)."""
    most, g, c = 193.044, 32.174, 1580.9425279876559
    m, blocks = phases("full", "singular", "coast", states="hvm", others="D")
    m.singular.u = pyo.Var(m.singular.t, bounds=(0, most), initialize=most / 2)
    thrusts = lambda t: most, lambda t: m.singular.u[t], lambda t: 0
    for b, thrust in zip(blocks, thrusts):
        b.T = pyo.Var(bounds=(1, 100), initialize=10)
        ode(b.h, lambda t, b=b: b.v[t], b.T)
        ode(b.v, lambda t, b=b, u=thrust: (u(t) - b.D[t]) / b.m[t] - g, b.T)
        ode(b.m, lambda t, u=thrust: -u(t) / c, b.T)
    for name, start in {"h": 0, "v": 0, "m": 3}.items():
        m.full.component(name)[0].fix(start)
        for before, after in pairwise(blocks):
            m.links.add(after.component(name)[0] == before.component(name)[1])
    m.singular.arc = pyo.Constraint(
        m.singular.t, rule=lambda b, t: b.m[t] * g == (1 + b.v[t] / c) * b.D[t]
    )
    m.singular.m[1].fix(1)
    m.height = pyo.Objective(expr=m.coast.h[1], sense=pyo.maximize)
    drag = sd.ComponentFunction(
        "drag",
        {"v": [b.v for b in blocks], "h": [b.h for b in blocks]},
        {"D": [b.D for b in blocks]},
        {"v": (-50, 1000), "h": (0, 22000)},
        lambda v, h: {"D": 5.49153484923381e-5 * v**2 * math.exp(-h / 23800)},
    )
    return sd.Problem(m, [drag], nfe=nfe, phases=[sd.Phase(b.t, duration=b.T) for b in blocks])
