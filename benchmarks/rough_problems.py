"""Problems whose true functions have undeclared kinks, jumps, scatter, rounding or tiny values.

The method was tuned on DEVELOPMENT; HELD_OUT is reported separately. Four use codes from PyPI.
"""

import dataclasses
import functools
import zlib
from collections.abc import Callable
from math import exp, log, radians, sin, sqrt

import numpy as np
import problems
import pyomo.environ as pyo
from problems import law, model
from pyomo.dae import Integral
from scipy.interpolate import RegularGridInterpolator

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import ode


@dataclasses.dataclass(frozen=True)
class Case:
    """`distort` adds scatter or rounding to the true function. Errors are against the original."""

    kind: str
    rtol: float
    build: Callable
    distort: Callable = lambda truth: truth


def with_functions(problem, change):
    """`change` gives new arguments for a component function."""
    functions = [dataclasses.replace(f, **change(f)) for f in problem.functions]
    return dataclasses.replace(problem, functions=functions)


def printed(truth):
    return lambda **inputs: {name: round(v, 4) for name, v in truth(**inputs).items()}


def remeshed(truth):
    """0.5% of scatter, which repeats at the same inputs."""

    def scattered(**inputs):
        rng = np.random.default_rng(zlib.crc32(repr(sorted(inputs.items())).encode()))
        return {name: v * (1 + rng.normal(0, 0.005)) for name, v in truth(**inputs).items()}

    return scattered


def drag_table():
    """A shell slows through the speed of sound, with its drag read linearly from a table."""

    def drag(mach):
        machs = [0.3, 0.7, 0.85, 0.95, 1.05, 1.2, 1.5, 2.0, 2.6]
        drags = [0.16, 0.16, 0.18, 0.27, 0.40, 0.42, 0.38, 0.31, 0.26]
        return {"CD": float(np.interp(mach, machs, drags))}

    m = model(25, {"x": 0, "mach": 2.3}, "CD")
    ode(m.x, lambda t: 0.34 * m.mach[t])
    ode(m.mach, lambda t: -0.15 * m.CD[t] * m.mach[t] ** 2)
    return sd.Problem(m, law(m, drag, "CD", mach=(0.3, 2.6)), qoi=m.x[25])


def pull_up():
    """Gain the most height in a given time, on a polar whose lift bends at the stall."""

    def polar(alpha):
        stalled = 0.1 * np.logaddexp(0, (alpha - 11) / 0.1)
        lift = 0.2 + 0.1 * alpha - 0.07 * stalled - 0.004 * stalled**2
        return {"CL": lift, "CD": 0.02 + 0.05 * (0.2 + 0.1 * alpha) ** 2 + 0.01 * stalled}

    m = model(2.5, {"h": 0, "v": 30, "gamma": -0.5}, "CL CD")
    m.alpha = pyo.Var(m.t, bounds=(-2, 18), initialize=6)
    ode(m.h, lambda t: m.v[t] * pyo.sin(m.gamma[t]))
    ode(m.v, lambda t: -0.02 * m.CD[t] * m.v[t] ** 2 - 9.81 * pyo.sin(m.gamma[t]))
    ode(m.gamma, lambda t: 0.02 * m.CL[t] * m.v[t] - 9.81 * pyo.cos(m.gamma[t]) / m.v[t])
    m.height = pyo.Objective(expr=m.h[2.5] + m.v[2.5] ** 2 / 19.62, sense=pyo.maximize)
    m.level = pyo.Constraint(expr=m.gamma[2.5] == 0.33)
    return sd.Problem(m, law(m, polar, "CL CD", alpha=(-2, 18)), nfe=12)


def autocatalysis():
    """A reaction that its own product speeds up, from a trace of it."""

    def kinetics(b):
        return {"rate": 1.3 * b * (1.05 - b) / (1 + 2 * b)}

    m = model(12, {"b": 1e-7}, "rate")
    ode(m.b, lambda t: m.rate[t])
    return sd.Problem(m, law(m, kinetics, "rate", b=(0, 1)), qoi=m.b[12], nfe=50)


def burnout():
    """What is left of a char particle, whose rate vanishes at full conversion."""

    def kinetics(X):
        return {"rate": max(1 - X, 0) ** (2 / 3) * sqrt(1 + 2 * X)}

    m = model(1.75, {"X": 0}, "rate")
    ode(m.X, lambda t: m.rate[t])
    return sd.Problem(m, law(m, kinetics, "rate", X=(0, 1)), qoi=1 - m.X[1.75])


def goddard():
    """The highest flight of a rocket, whose thrust has a singular arc."""

    def air(v, h):
        return {"drag": 310 * v**2 * exp(-500 * h)}

    m = model(0.2, {"h": 0, "v": 0, "mass": 1}, "drag")
    m.thrust = pyo.Var(m.t, bounds=(0, 3.5), initialize=1.2)
    ode(m.h, lambda t: m.v[t])
    ode(m.v, lambda t: (m.thrust[t] - m.drag[t]) / m.mass[t] - 1 / (1 + m.h[t]) ** 2)
    ode(m.mass, lambda t: -2 * m.thrust[t])
    m.fuel = pyo.Constraint(expr=m.mass[0.2] >= 0.6)
    m.height = pyo.Objective(expr=m.h[0.2], sense=pyo.maximize)
    return sd.Problem(m, law(m, air, "drag", v=(-0.02, 0.16), h=(0, 0.015)), held=[m.thrust])


def pipe_start():
    """A flow starts in a pipe. The friction factor of `fluids` jumps where it turns turbulent."""
    from fluids import friction_factor

    def friction(Re):
        return {"f": friction_factor(Re, eD=1e-3)}

    m = model(6, {"Re": 800, "volume": 0}, "f")
    ode(m.Re, lambda t: 1500 - 0.002 * m.f[t] * m.Re[t] ** 2)
    ode(m.volume, lambda t: m.Re[t])
    return sd.Problem(m, law(m, friction, "f", Re=(500, 6000)), qoi=m.volume[6], nfe=21)


def motor_table():
    """The electric car, with its losses read bilinearly from a map."""
    problem = problems.electric_car()
    axes, smooth = (np.linspace(-1, 1.5, 9), np.linspace(0, 2, 6)), problem.functions[0].truth
    grid = [[smooth(force, v)["loss"] for v in axes[1]] for force in axes[0]]
    table = RegularGridInterpolator(axes, grid, bounds_error=False, fill_value=None)
    m = model(8, {"v": 0.1, "energy": 0}, "loss")
    m.force = pyo.Expression(m.t, rule=lambda m, t: 0.9 - t / 8 + 0.2 * sin(t))
    ode(m.v, lambda t: m.force[t] - 0.3 * m.v[t] ** 2 - 0.1 * m.loss[t])
    ode(m.energy, lambda t: m.loss[t])

    def motor(force, v):
        return {"loss": table((force, v)).item()}

    return sd.Problem(m, law(m, motor, "loss", force=(-1, 1.5), v=(0, 2)), qoi=m.energy[8])


@functools.cache
def _naca(name):
    import aerosandbox

    return aerosandbox.Airfoil(name).to_kulfan_airfoil().kulfan_parameters


def airfoil(alpha, size="large"):
    import neuralfoil

    found = neuralfoil.get_aero_from_kulfan_parameters(
        _naca("naca2412"), alpha, 3e5, model_size=size
    )
    return {"CL": found["CL"].item(), "CD": found["CD"].item()}


def flare():
    """A glider raises its nose through the stall, on NeuralFoil's polar."""
    m = model(4, {"x": 0, "v": 22, "gamma": 0}, "CL CD")
    m.alpha = pyo.Expression(m.t, rule=lambda m, t: 1 + 4.5 * t)
    ode(m.x, lambda t: m.v[t] * pyo.cos(m.gamma[t]))
    ode(m.v, lambda t: -0.03 * m.CD[t] * m.v[t] ** 2 - 9.81 * pyo.sin(m.gamma[t]))
    ode(m.gamma, lambda t: 0.03 * m.CL[t] * m.v[t] - 9.81 * pyo.cos(m.gamma[t]) / m.v[t])
    return sd.Problem(m, law(m, airfoil, "CL CD", alpha=(-2, 20)), qoi=m.x[4], nfe=15)


def supercritical():
    """Carbon dioxide is heated through the peak of its heat capacity, from CoolProp."""
    from CoolProp.CoolProp import PropsSI

    def capacity(T):
        return {"cp": PropsSI("C", "T", T, "P", 9e6, "CO2") / 1000}

    m = model(10, {"T": 295}, "cp")
    ode(m.T, lambda t: 0.4 * (370 - m.T[t]) / m.cp[t])
    return sd.Problem(m, law(m, capacity, "cp", T=(280, 380)), qoi=m.T[10] - 295)


def descent():
    """A probe falls through the layers of the standard atmosphere, from `ambiance`."""
    from ambiance import Atmosphere

    def air(h):
        return {"rho": Atmosphere(min(max(1000 * h, -4000), 80000)).density.item()}

    m = model(300, {"h": 35, "v": 0.2}, "rho")
    ode(m.h, lambda t: -m.v[t])
    ode(m.v, lambda t: 9.81e-3 - 9 * m.rho[t] * m.v[t] ** 2)
    return sd.Problem(m, law(m, air, "rho", h=(0, 40)), qoi=m.h[300])


def transition():
    """A body coasts on, and its drag steps down by 3% where the boundary layer turns laminar."""

    def drag(v, depth):
        return {"CD": (0.3 + 0.1 / (1 + v) + 0.02 * depth) * (1.03 if v > 1.37 else 1.0)}

    m = model(6, {"x": 0, "v": 3}, "CD")
    m.depth = pyo.Expression(m.t, rule=lambda m, t: 1 + sin(radians(30 * t)))
    ode(m.x, lambda t: m.v[t])
    ode(m.v, lambda t: -0.5 * m.CD[t] * m.v[t] ** 2)
    return sd.Problem(m, law(m, drag, "CD", v=(0.3, 3.2), depth=(0.5, 2.5)), qoi=m.x[6])


def fishery():
    """The greatest catch: fish hard, then hold the stock where it grows fastest."""

    def growth(stock):
        return {"births": 0.8 * stock * (1 - stock**1.4) * (1 + 0.2 * sin(5 * stock))}

    m = model(10, {"stock": 0.9}, "births")
    m.effort = pyo.Var(m.t, bounds=(0, 1), initialize=0.3)
    ode(m.stock, lambda t: m.births[t] - m.effort[t] * m.stock[t])
    m.left = pyo.Constraint(expr=m.stock[10] >= 0.4)
    m.catch = Integral(m.t, wrt=m.t, rule=lambda m, t: m.effort[t] * m.stock[t])
    m.most = pyo.Objective(expr=m.catch, sense=pyo.maximize)
    return sd.Problem(m, law(m, growth, "births", stock=(0, 1)), held=[m.effort])


def tumour():
    """Gompertz growth from a hundred cells, under a drug that wears off."""

    def growth(cells, drug):
        return {"net": 0.1 * cells * log(2e9 / max(cells, 1e-9)) / (1 + drug)}

    m = model(30, {"cells": 100, "drug": 2}, "net")
    ode(m.cells, lambda t: m.net[t])
    ode(m.drug, lambda t: -0.1 * m.drug[t])
    return sd.Problem(m, law(m, growth, "net", cells=(0, 1e9), drug=(0, 2)), qoi=m.cells[30])


def weir():
    """A pond drains over a weir, until its level is nearly that of the crest."""

    def flow(level):
        head = max(level - 2, 0)
        return {"q": 1.7 * head**1.5 * (1 + 0.3 * head)}

    m = model(40, {"level": 2.9}, "q")
    ode(m.level, lambda t: -0.5 * m.q[t])
    return sd.Problem(m, law(m, flow, "q", level=(2, 3)), qoi=m.level[40] - 2)


DEVELOPMENT = {
    "drag-table": Case("table", 1e-3, drag_table),
    "pull-up": Case("stall, rounded", 1e-3, pull_up, printed),
    "scattered-tank": Case("scatter", 1e-2, problems.stirred_tank, remeshed),
    "scattered-car": Case("scatter", 1e-2, problems.electric_car, remeshed),
    "autocatalysis": Case("near zero", 1e-3, autocatalysis),
    "burnout": Case("near zero", 1e-4, burnout),
    "goddard": Case("singular arc", 1e-4, goddard),
    "pipe-start": Case("jump", 1e-3, pipe_start),
}
HELD_OUT = {
    "motor-table": Case("table", 1e-2, motor_table),
    "descent": Case("table", 1e-4, descent),
    "flare": Case("stall, rounded", 1e-3, flare, printed),
    "supercritical": Case("sharp peak", 1e-3, supercritical),
    "scattered-battery": Case("scatter", 5e-3, problems.battery, remeshed),
    "tumour": Case("near zero", 1e-2, tumour),
    "weir": Case("near zero", 1e-4, weir),
    "fishery": Case("singular arc", 1e-4, fishery),
    "transition": Case("jump", 1e-3, transition),
}
