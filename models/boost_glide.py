"""A rocket glider climbs under thrust, drops its booster, and glides as far as it can.

One aerodynamic function serves both phases. The vehicle is made up; units are SI.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import pyomo_sdasm as sd

from .flight import Planet, along_path, ode, point_mass, standard_atmosphere

EARTH = Planet(surface_gravity=9.80665)
GLIDER, BOOSTER, PROPELLANT = 400.0, 60.0, 140.0  # kg
THRUST, EXHAUST_SPEED = 12e3, 2300.0  # N, m/s
AREA = 3.0  # m^2
LAUNCH = {"x": 0.0, "h": 1000.0, "v": 150.0, "gamma": 0.5, "mass": GLIDER + BOOSTER + PROPELLANT}


def aerodynamics(mach: float, alpha: float) -> dict[str, float]:
    """The lift slope and the drag both rise near Mach 1."""
    transonic = math.exp(-(((mach - 1.05) / 0.45) ** 2))
    lift = (2.8 + 0.6 * transonic) * math.sin(alpha)
    return {"CL": lift, "CD": 0.025 + 0.02 * transonic + (0.2 + 0.05 * mach) * lift**2}


def add_flight(b: Any, thrust: float, seconds: float, times: Sequence[float] = ()) -> None:
    """Fill the Block of one phase. `seconds` is a guess of its duration; `times` end elements."""
    b.t = ContinuousSet(bounds=(0, 1), initialize=times)
    b.T = pyo.Var(bounds=(1, 2000), initialize=seconds, doc="duration [s]")
    b.x = pyo.Var(b.t, doc="range [m]")
    b.h = pyo.Var(b.t, bounds=(0, 30e3), doc="altitude [m]")
    b.v = pyo.Var(b.t, bounds=(60, None), doc="speed [m/s]")
    b.gamma = pyo.Var(b.t, bounds=(-1.4, 1.4), doc="flight path angle [rad]")
    b.mass = pyo.Var(b.t, doc="mass [kg]")
    b.alpha = pyo.Var(b.t, bounds=(-0.1, 0.25), initialize=0.05, doc="angle of attack [rad]")
    b.CL, b.CD = pyo.Var(b.t), pyo.Var(b.t)

    b.mach = along_path(b, lambda t: b.v[t] / standard_atmosphere(b.h[t])[1])
    b.qbar = along_path(b, lambda t: standard_atmosphere(b.h[t])[0] * b.v[t] ** 2 / 2, "[Pa]")
    point_mass(
        b,
        EARTH,
        b.mass,
        along=lambda t: thrust * pyo.cos(b.alpha[t]) - b.qbar[t] * AREA * b.CD[t],
        normal=lambda t: thrust * pyo.sin(b.alpha[t]) + b.qbar[t] * AREA * b.CL[t],
        duration=b.T,
    )
    ode(b.mass, lambda t: -thrust / EXHAUST_SPEED, b.T)


def problem(nfe: int = 24) -> sd.Problem:
    m = pyo.ConcreteModel()
    m.boost, m.glide = pyo.Block(), pyo.Block()
    add_flight(m.boost, THRUST, 25)
    add_flight(m.glide, 0, 200, times=[0.01, 0.02, 0.04, 0.98])  # short elements for zoom and flare

    m.separation = pyo.ConstraintList()
    for name, start in LAUNCH.items():
        before, after = m.boost.component(name), m.glide.component(name)
        before[0].fix(start)
        m.separation.add(after[0] == before[1] - (BOOSTER if name == "mass" else 0))
    m.burnout = pyo.Constraint(expr=m.boost.mass[1] == GLIDER + BOOSTER)
    m.glide.h[1].fix(500)
    m.glide.gamma[1].fix(0)
    m.range = pyo.Objective(expr=m.glide.x[1], sense=pyo.maximize)

    phases = m.boost, m.glide
    aero = sd.ComponentFunction(
        "aero",
        inputs={"mach": [b.mach for b in phases], "alpha": [b.alpha for b in phases]},
        outputs={"CL": [b.CL for b in phases], "CD": [b.CD for b in phases]},
        domain={"mach": (0.15, 1.8), "alpha": (-0.1, 0.25)},
        truth=aerodynamics,
    )
    boost = sd.Phase(m.boost.t, duration=m.boost.T, nfe=max(nfe // 4, 1))
    return sd.Problem(m, [aero], nfe=nfe, phases=[boost, sd.Phase(m.glide.t, duration=m.glide.T)])
