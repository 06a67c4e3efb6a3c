"""The smooth problems. The defaults were tuned on DEVELOPMENT; HELD_OUT is reported separately."""

from dataclasses import replace
from math import atan, cos, exp, log, sin, sqrt, tanh

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, Integral

import pyomo_sdasm as sd
from pyomo_sdasm.models import batch_reactor, hypersonic
from pyomo_sdasm.models.flight import ode


def model(horizon, start, others):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, horizon))
    for name in [*start, *others.split()]:
        m.add_component(name, pyo.Var(m.t))
    for name, value in start.items():
        m.component(name)[0].fix(value)
    return m


def law(m, truth, outputs, **domain):
    inputs = {name: m.component(name) for name in domain}
    results = {name: m.component(name) for name in outputs.split()}
    return [sd.ComponentFunction(truth.__name__, inputs, results, domain, truth)]


def stirred_tank():
    """An exothermic reaction whose rate spans four decades over the domain."""

    def kinetics(a, b, T):
        adsorption = 1 + 1.5 * a * exp(900 * (1 / T - 1 / 350)) + 0.4 * sqrt(b)
        return {"rate": 3 * exp(-6000 * (1 / T - 1 / 350)) * a * b / adsorption**2}

    m = model(6, {"a": 0.3, "b": 1.6, "T": 310, "product": 0}, "rate")
    ode(m.a, lambda t: 0.6 * (1.8 - m.a[t]) - m.rate[t])
    ode(m.b, lambda t: 0.6 * (2.0 - m.b[t]) - m.rate[t])
    ode(m.T, lambda t: 0.9 * (335 - m.T[t]) + 45 * m.rate[t])
    ode(m.product, lambda t: m.rate[t] - 0.6 * m.product[t])
    functions = law(m, kinetics, "rate", a=(0.1, 2), b=(0.1, 2.2), T=(290, 400))
    return sd.Problem(m, functions, qoi=m.product[6], nfe=20)


def electric_car():
    """Drive a given distance on the least energy, with a map of the motor's losses."""

    def motor(force, v):
        copper = 0.9 * force**2 * (1 + 0.3 * tanh(2 * (v - 1)))
        return {"loss": 0.05 + copper + 0.12 * (v + 0.1) ** 1.5 + 0.04 * sin(2 * force + v)}

    m = model(8, {"x": 0, "v": 0.1}, "loss")
    m.force = pyo.Var(m.t, bounds=(-1, 1.5), initialize=0.2)
    ode(m.x, lambda t: m.v[t])
    ode(m.v, lambda t: m.force[t] - 0.15 * m.v[t] ** 2 - 0.1 * pyo.sin(m.x[t]))
    m.x[8].fix(8)
    m.v[8].fix(0.1)
    m.energy = Integral(m.t, wrt=m.t, rule=lambda m, t: m.force[t] * m.v[t] + m.loss[t])
    m.cost = pyo.Objective(expr=m.energy)
    return sd.Problem(m, law(m, motor, "loss", force=(-1, 1.5), v=(0, 2)), nfe=20)


def projectile():
    """A spinning shell slows through the transonic rise in drag. Yaw barely matters."""

    def drag(mach, h, spin, yaw):
        rise = 0.16 * (1 + tanh((mach - 1) / 0.15)) / sqrt(1 + 0.3 * mach**2)
        friction = 0.1 * (mach * exp(-h / 9)) ** -0.2
        return {"CD": 0.06 + rise + friction + 0.02 * log(1 + spin / mach) + 0.002 * yaw**2}

    m = model(40, {"x": 0, "h": 0.2, "vx": 0.5, "vh": 0.42, "spin": 1.0}, "CD")
    m.mach = pyo.Expression(m.t, rule=lambda m, t: pyo.sqrt(m.vx[t] ** 2 + m.vh[t] ** 2) / 0.33)
    m.yaw = pyo.Expression(m.t, rule=lambda m, t: 0.1 + t / 60)
    m.braking = pyo.Expression(
        m.t, rule=lambda m, t: 0.08 * pyo.exp(-m.h[t] / 9) * m.mach[t] * m.CD[t]
    )
    ode(m.x, lambda t: m.vx[t])
    ode(m.h, lambda t: m.vh[t])
    ode(m.vx, lambda t: -m.braking[t] * m.vx[t])
    ode(m.vh, lambda t: -m.braking[t] * m.vh[t] - 9.81e-3)
    ode(m.spin, lambda t: -0.02 * m.spin[t])
    functions = law(m, drag, "CD", mach=(0.4, 2.5), h=(0, 10), spin=(0.2, 1.2), yaw=(0, 1))
    return sd.Problem(m, functions, qoi=m.x[40], nfe=20)


def detent():
    """A damped rotor swings past a narrow detent, in a domain far wider than its motion."""

    def spring(angle):
        return {"torque": -atan(angle) - 0.3 * exp(-(((angle - 0.4) / 0.3) ** 2))}

    m = model(5, {"angle": 1.5, "rate": 0}, "torque")
    ode(m.angle, lambda t: m.rate[t])
    ode(m.rate, lambda t: m.torque[t] - 0.3 * m.rate[t])
    m.swing = Integral(m.t, wrt=m.t, rule=lambda m, t: m.angle[t] ** 2)
    return sd.Problem(m, law(m, spring, "torque", angle=(-10, 10)), qoi=m.swing, nfe=25)


def battery():
    """The energy that a cell delivers as it warms. Its outputs differ a hundredfold in size."""

    def cell(charge, current, T):
        resistance = 0.02 * exp(1500 * (1 / T - 1 / 298)) * (1 + 0.5 * exp(-4 * charge))
        drop = resistance * current + 0.05 * T / 298 * log(1 + current / 2)
        rest = 3.3 + 0.7 * charge - 0.4 * exp(-8 * charge) + 0.05 * sin(5 * charge)
        return {"voltage": rest - drop, "heat": 0.01 * drop * current}

    m = model(30, {"charge": 0.95, "T": 275}, "voltage heat")
    m.current = pyo.Expression(m.t, rule=lambda m, t: 4 + 1.5 * sin(t / 4))
    ode(m.charge, lambda t: -m.current[t] / 160)
    ode(m.T, lambda t: 150 * m.heat[t] - 0.03 * (m.T[t] - 275))
    m.energy = Integral(m.t, wrt=m.t, rule=lambda m, t: m.voltage[t] * m.current[t])
    functions = law(m, cell, "voltage heat", charge=(0, 1), current=(0.5, 8), T=(260, 330))
    return sd.Problem(m, functions, qoi=m.energy, nfe=20)


def fermenter():
    """Choose the temperature that grows the most biomass, where the best one keeps shifting."""

    def growth(sugar, ethanol, T, oxygen, acid):
        warmth = exp(-(((T - 33 + 0.6 * ethanol) / 9) ** 2))
        food = sugar / (3 + sugar + sugar**2 / 90) * oxygen / (0.2 + oxygen)
        return {"mu": 0.55 * warmth * food * exp(-ethanol / 18) * (1 - 0.05 * acid**2)}

    m = model(10, {"cells": 0.6, "sugar": 22, "ethanol": 0, "oxygen": 0.95, "acid": 0.1}, "mu")
    m.T = pyo.Var(m.t, bounds=(20, 40), initialize=28)
    ode(m.cells, lambda t: m.mu[t] * m.cells[t])
    ode(m.sugar, lambda t: -2 * m.mu[t] * m.cells[t])
    ode(m.ethanol, lambda t: 0.9 * m.mu[t] * m.cells[t])
    ode(m.oxygen, lambda t: 1 - m.oxygen[t] - 0.3 * m.mu[t] * m.cells[t])
    ode(m.acid, lambda t: 0.01 * m.cells[t])
    m.harvest = pyo.Objective(expr=m.cells[10], sense=pyo.maximize)
    ranges = {
        "sugar": (2, 25),
        "ethanol": (0, 12),
        "T": (20, 40),
        "oxygen": (0.3, 1),
        "acid": (0, 1),
    }
    return sd.Problem(m, law(m, growth, "mu", **ranges), nfe=15)


def three_masses():
    """Three masses joined through one nonlinear mount, which feels all their motions."""

    def mount(x1, x2, x3, v1, v2, v3):
        stretch, speed = x1 - 0.6 * x2 - 0.3 * x3, v1 - 0.7 * v2
        return {"force": sin(stretch) + 0.25 * tanh(speed) * cos(0.5 * x3) + 0.01 * v3 * x2}

    m = model(4, {"x1": 1, "x2": -0.3, "x3": 0.4, "v1": 0, "v2": 0.3, "v3": -0.2}, "force")
    for x, v, stiffness, share in (
        (m.x1, m.v1, 0.3, -1),
        (m.x2, m.v2, 0.8, 0.6),
        (m.x3, m.v3, 0.5, 0.3),
    ):
        ode(x, lambda t, v=v: v[t])
        ode(v, lambda t, x=x, k=stiffness, s=share: s * m.force[t] - k * x[t])
    m.motion = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x1[t] ** 2 + m.x2[t] ** 2)
    ranges = dict.fromkeys(["x1", "x2", "x3", "v1", "v2", "v3"], (-1.5, 1.5))
    return sd.Problem(m, law(m, mount, "force", **ranges), qoi=m.motion, nfe=15)


def with_idle_inputs(build, count=6):
    """Further inputs that swing in time, each of which changes the outputs by 1e-4 at most."""
    problem = build()
    m, (function,) = problem.model, problem.functions
    names, span = [f"idle{k}" for k in range(count)], m.t.last() - m.t.first()
    m.idle = pyo.Expression(m.t, range(count), rule=lambda m, t, k: sin((1 + k) * t / span + 2 * k))

    def truth(**inputs):
        factor = 1 + 1e-4 * sum(inputs.pop(name) for name in names)
        return {name: factor * value for name, value in function.truth(**inputs).items()}

    inputs = function.inputs | {name: m.idle[:, k] for k, name in enumerate(names)}
    domain = function.domain | dict.fromkeys(names, (-1.2, 1.2))
    return replace(
        problem, functions=[replace(function, inputs=inputs, domain=domain, truth=truth)]
    )


DEVELOPMENT = {
    "batch-reactor": batch_reactor.problem,
    "hypersonic-sim": lambda: hypersonic.simulation(aero="nonlinear"),
    "electric-car": electric_car,
    "stirred-tank": stirred_tank,
    "projectile": projectile,
}
HELD_OUT = {
    "detent": detent,
    "hypersonic-ocp": lambda: hypersonic.max_downrange(aero="nonlinear"),
    "battery": battery,
    "fermenter": fermenter,
    "three-masses": three_masses,
}
