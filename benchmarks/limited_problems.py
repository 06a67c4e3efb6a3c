"""Control problems with an active limit on an output of the true function.

Each returns the problem, and the limited value as a function of a trajectory's row and the true
outputs there. The limit is named `limit`, and is an upper one.
"""

import math
from dataclasses import replace

import numpy as np
import pyomo.environ as pyo
from drawn_problems import KINDS, STREAMS, draw, smooth_law, with_feature
from pyomo.dae import ContinuousSet, Integral

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import ode


def _model(**variables):
    """Each variable is (lower, upper, guess)."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    for name, (lower, upper, guess) in variables.items():
        m.add_component(name, pyo.Var(m.t, bounds=(lower, upper), initialize=guess))
    return m


def _problem(m, truth, domain, limited, bound, **options):
    outputs = list(truth(**{name: ends[0] for name, ends in domain.items()}))
    m.limit = pyo.Constraint(
        m.t, rule=lambda m, t: limited(lambda name: m.component(name)[t]) <= bound
    )
    inputs, outputs = ({name: m.component(name) for name in side} for side in (domain, outputs))
    return sd.Problem(
        m, [sd.ComponentFunction("f", inputs, outputs, domain, truth)], **options
    ), limited


FREE = (None, None, 1)


def fan():
    """Dry a kiln with the least energy. The noise has a resonance."""

    def truth(speed, damp):
        resonance = 6 * math.exp(-(((speed - 1.1 - 0.3 * damp) / 0.35) ** 2))
        return {
            "power": speed**3 * (1 + 0.2 * damp) + 0.1 * speed,
            "noise": 50 + 18 * speed + resonance,
        }

    m = _model(damp=(None, None, 0.6), speed=(0.2, 2, 1), power=FREE, noise=FREE)
    ode(m.damp, lambda t: -m.speed[t] * (0.3 + m.damp[t]))
    m.damp[0].fix(1), m.damp[1].fix(0.2)
    m.energy = Integral(m.t, wrt=m.t, rule=lambda m, t: m.power[t] + 2 * m.damp[t])
    m.cost = pyo.Objective(expr=m.energy)
    return _problem(m, truth, {"speed": (0.2, 2), "damp": (0, 1.1)}, lambda v: v("noise"), 70.5)


def reactor():
    """The greatest conversion, with a limit on the heat that is released."""

    def truth(T, c):
        return {"rate": 2.2 * math.exp(4500 * (1 / 350 - 1 / T)) * c / (1 + 0.8 * c) ** 2}

    m = _model(c=(None, None, 0.6), T=(310, 370, 340), rate=FREE)
    ode(m.c, lambda t: -m.rate[t])
    m.c[0].fix(1)
    m.heating = Integral(m.t, wrt=m.t, rule=lambda m, t: ((m.T[t] - 320) / 100) ** 2)
    m.cost = pyo.Objective(expr=m.c[1] + 1.5 * m.heating)
    return _problem(m, truth, {"T": (310, 370), "c": (0, 1.1)}, lambda v: 80 * v("rate"), 55)


def battery():
    """Charge in the least time, under a limit on the terminal voltage."""

    def truth(current, charge):
        rest = 3.4 + 0.7 * charge + 0.08 * math.tanh(8 * (charge - 0.5))
        return {"voltage": rest + 0.12 * math.asinh(current * (1 + charge**2))}

    m = _model(charge=(None, None, 0.5), current=(0.1, 3, 1), voltage=FREE)
    m.hours = pyo.Var(bounds=(0.1, 5), initialize=1)
    ode(m.charge, lambda t: m.current[t], m.hours)
    m.charge[0].fix(0.1), m.charge[1].fix(0.85)
    m.cost = pyo.Objective(expr=m.hours)
    domain = {"current": (0.1, 3), "charge": (0, 1)}
    return _problem(m, truth, domain, lambda v: v("voltage"), 4.2, duration=m.hours)


def pull_up():
    """Turn a dive into a climb with the least loss of speed, under a limit on the load."""

    def truth(alpha, v):
        lift = 4.5 * math.sin(alpha) * math.cos(alpha) ** 3 / math.sqrt(1.3 - (v / 340) ** 2)
        return {"CL": lift, "CD": 0.02 + 0.06 * lift**2 + 0.03 * (v / 300) ** 8}

    m = _model(v=(None, None, 250), gamma=(None, None, 0), alpha=(0, 0.4, 0.15), CL=FREE, CD=FREE)
    m.seconds = pyo.Var(bounds=(1, 30), initialize=6)
    ode(m.v, lambda t: -1.5e-3 * m.v[t] ** 2 * m.CD[t] - 9.81 * pyo.sin(m.gamma[t]), m.seconds)
    ode(
        m.gamma,
        lambda t: 1.5e-3 * m.v[t] * m.CL[t] - 9.81 * pyo.cos(m.gamma[t]) / m.v[t],
        m.seconds,
    )
    m.v[0].fix(270), m.gamma[0].fix(-0.6), m.gamma[1].fix(0.4)
    m.cost = pyo.Objective(expr=m.v[1] - 4 * m.seconds, sense=pyo.maximize)
    domain = {"alpha": (0, 0.4), "v": (150, 320)}
    load = lambda v: 1.5e-3 * v("v") ** 2 * v("CL") / 9.81  # noqa: E731
    return _problem(m, truth, domain, load, 7, duration=m.seconds)


def engine():
    """Accelerate on the least fuel, with an engine of the best size and a limit on its exhaust."""

    def truth(throttle, v):
        exhaust = 600 + 350 * throttle**1.5 + 60 * math.sin(2.5 * v) * throttle
        return {"thrust": throttle * (2 - 0.5 * v + 0.2 * v**2), "exhaust": exhaust}

    m = _model(v=(None, None, 0.5), throttle=(0, 1, 0.7), thrust=FREE, exhaust=FREE)
    m.size = pyo.Var(bounds=(0.5, 3), initialize=1)
    ode(m.v, lambda t: m.size * m.thrust[t] - 0.4 * m.v[t] ** 2)
    m.v[0].fix(0), m.v[1].fix(1)
    m.fuel = Integral(m.t, wrt=m.t, rule=lambda m, t: m.size * m.throttle[t] ** 2)
    m.cost = pyo.Objective(expr=m.fuel + 0.7 * m.size)
    return _problem(m, truth, {"throttle": (0, 1), "v": (0, 1.2)}, lambda v: v("exhaust"), 900)


def brake():
    """Stop a flywheel soonest. The pad's friction fades as it slides faster."""

    def truth(force, speed):
        friction = 0.3 + 0.15 * math.exp(-2 * speed * force)
        return {"torque": friction * force, "flux": friction * force * speed * (1 + 0.2 * force)}

    m = _model(speed=(None, None, 1), force=(0, 2, 1), torque=FREE, flux=FREE)
    m.seconds = pyo.Var(bounds=(0.5, 20), initialize=3)
    ode(m.speed, lambda t: -m.torque[t], m.seconds)
    m.speed[0].fix(2), m.speed[1].fix(0.1)
    m.cost = pyo.Objective(expr=m.seconds)
    domain = {"force": (0, 2), "speed": (0, 2.1)}
    return _problem(m, truth, domain, lambda v: v("flux"), 0.7, duration=m.seconds)


NAMED = {each.__name__: each for each in (fan, reactor, battery, pull_up, engine, brake)}


def drawn_with_limit(stream, number, share):
    """A drawn plant, steered, with a second output of the same kind that rises with the control.

    Its bound is `share` of the way from its mean to its peak, on the optimum without the limit.
    """
    kind = KINDS[number % len(KINDS)]
    for attempt in range(100):
        drawn = draw(stream, number + len(KINDS) * attempt)
        if drawn.control and ("s", 0) in drawn.plant.sources:
            break
    rng = np.random.default_rng([STREAMS[stream], number, 1])
    problem = drawn.plant.problem(drawn.law, drawn.domain, True, drawn.offset)
    (function,), m = problem.functions, problem.model
    free = sd.refine(problem, 12, mesh_check=False).sensitivity[list(function.inputs)].to_numpy()
    path = np.array(
        [np.interp(np.linspace(0, len(free) - 1, 101), range(len(free)), y) for y in free.T]
    )
    path = path.T + 0.05 * rng.standard_normal(path.T.shape)
    smooth, u = smooth_law(rng, drawn.inputs), drawn.plant.sources.index(("s", 0))
    law = with_feature(rng, "smooth" if kind == "patch" else kind, smooth, path, drawn.domain)

    def second(y):
        return 2 + 0.5 * law(y) + np.sign(free[:, u].mean()) * y[u]

    def truth(**inputs):
        return function.truth(**inputs) | {"h": float(second(np.array([*inputs.values()])))}

    along = np.array([*map(second, free)])
    m.h = pyo.Var(m.t)
    bound = float(along.mean() + share * (along.max() - along.mean()) + max(share - 1, 0))
    m.limit = pyo.Constraint(m.t, rule=lambda m, t: m.h[t] <= bound)
    both = replace(function, outputs={"g": m.g, "h": m.h}, truth=truth)
    return replace(problem, functions=[both]), lambda v: v("h")
