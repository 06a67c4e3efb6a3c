"""The notional hypersonic glider of Cangelosi and Heinkenschloss, in kg, km, s and radians."""

from __future__ import annotations

import math
from math import radians
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import pyomo_sdasm as sd

from .flight import Planet, along_path, ode, pitch_plane, point_mass

EARTH = Planet(surface_gravity=3.986e5 / 6371**2, radius=6371)  # km/s^2, km
MASS = 1000  # kg
INERTIA = 247e-6  # kg km^2
AREA = 4.4e-6  # km^2
LENGTH = 3.6e-3  # km
HEAT = 37.356  # gives W/m^2 from kg/km^3 and km/s

START = {
    "x": 0,
    "h": 80,
    "v": 5,
    "gamma": 0,
    "alpha": radians(20),
    "q": 0,
    "delta": radians(-10),
    "delta_rate": 0,
}


def polynomial(alpha: float, delta: float) -> dict[str, float]:
    """The paper's coefficients."""
    return {
        "CL": -0.04 + 0.8 * alpha + 0.13 * delta,
        "CD": 0.012 - 0.01 * alpha + 0.6 * alpha**2 - 0.02 * delta + 0.12 * delta**2,
        "CM": 0.1745 - alpha - delta,
    }


def nonlinear(alpha: float, delta: float) -> dict[str, float]:
    """Coefficients that no polynomial trend gets exactly."""
    sin, cos = math.sin(alpha), math.cos(alpha)
    flap_drag = 0.3 * (alpha + delta) ** 2 * math.cos(4 * delta)
    return {
        "CL": -0.04 + 0.55 * sin + 1.1 * sin**2 * cos + 0.13 * math.tanh(3 * delta) / 3,
        "CD": 0.012 + 1.7 * sin**3 + 0.1 * alpha**2 + flap_drag,
        "CM": 0.1745 - 1.02 * sin - delta * (1 + 0.3 * delta * math.sin(5 * alpha)),
    }


def _vehicle(
    m: Any, aero: str, duration: Any = 1, alpha_bounds: Any = None
) -> sd.ComponentFunction:
    """Add the glider to a model that has the time `t` and the flap's acceleration `u`."""
    m.x = pyo.Var(m.t, doc="downrange [km]")
    m.h = pyo.Var(m.t, doc="altitude [km]")
    m.v = pyo.Var(m.t, doc="speed [km/s]")
    m.gamma = pyo.Var(m.t, doc="flight path angle [rad]")
    m.alpha = pyo.Var(m.t, bounds=alpha_bounds, doc="angle of attack [rad]")
    m.q = pyo.Var(m.t, doc="pitch rate [rad/s]")
    m.delta = pyo.Var(m.t, doc="flap angle [rad]")
    m.delta_rate = pyo.Var(m.t, doc="flap rate [rad/s]")
    m.CL, m.CD, m.CM = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)
    for name, value in START.items():
        m.component(name)[0].fix(value)

    m.rho = along_path(m, lambda t: 1.225e9 * pyo.exp(-0.14 * m.h[t]), "density [kg/km^3]")
    m.qbar = along_path(m, lambda t: m.rho[t] * m.v[t] ** 2 / 2, "dynamic pressure [mPa]")
    m.lift = along_path(m, lambda t: m.qbar[t] * AREA * m.CL[t], "lift [kN]")
    m.axial = along_path(m, lambda t: -m.qbar[t] * AREA * m.CD[t], "force along the path [kN]")
    m.moment = along_path(m, lambda t: m.qbar[t] * AREA * LENGTH * m.CM[t], "moment [kN km]")

    point_mass(m, EARTH, MASS, m.axial, m.lift, duration)
    pitch_plane(m, INERTIA, m.moment, duration)
    ode(m.delta, lambda t: m.delta_rate[t], duration)
    ode(m.delta_rate, lambda t: m.u[t], duration)

    truths = {"polynomial": polynomial, "nonlinear": nonlinear}
    if aero not in truths:
        raise ValueError(f"aero must be 'polynomial' or 'nonlinear', not {aero!r}")
    return sd.ComponentFunction(
        "aero",
        inputs={"alpha": m.alpha, "delta": m.delta},
        outputs={"CL": m.CL, "CD": m.CD, "CM": m.CM},
        domain={"alpha": (radians(-5), radians(25)), "delta": (radians(-15), radians(10))},
        truth=truths[aero],
    )


def simulation(aero: str = "polynomial", nfe: int = 55, ncp: int = 3) -> sd.Problem:
    """The downrange after 550 s, with the flap starting to move at 300 s."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 550), doc="time [s]")
    m.u = along_path(m, lambda t: 1e-9 * max(t - 300, 0) ** 2, "flap acceleration [rad/s^2]")
    return sd.Problem(m, [_vehicle(m, aero)], qoi=m.x[550], nfe=nfe, ncp=ncp)


def max_downrange(
    aero: str = "polynomial", heat_limit: float = 7e6, nfe: int = 60, ncp: int = 3
) -> sd.Problem:
    """The greatest downrange, with the final time free.

    The paper's heat limit of 6e6 W/m^2 is out of reach: at the greatest trimmed lift, the first
    dip peaks at 6.36e6. The flap's acceleration is held on each element, because the pitch mode is
    undamped and a finer control only excites it.
    """
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.T = pyo.Var(initialize=2000, bounds=(100, 5000), doc="duration [s]")
    m.u = pyo.Var(m.t, initialize=_ease_flap, doc="flap acceleration [rad/s^2]")
    aerodynamics = _vehicle(m, aero, m.T, _alpha_bounds)

    m.heat = along_path(m, lambda t: HEAT * m.rho[t] ** 0.5 * m.v[t] ** 3, "heat rate [W/m^2]")
    m.heat_limit = pyo.Constraint(m.t, rule=lambda m, t: m.heat[t] <= heat_limit)
    m.pressure_limit = pyo.Constraint(m.t, rule=lambda m, t: m.qbar[t] <= 40e6)
    m.final_altitude = pyo.Constraint(expr=m.h[1] <= 21)
    m.h.setlb(20)
    for angle, lower, upper in ((m.gamma, -30, 30), (m.delta, -10, 15)):
        angle.setlb(radians(lower))
        angle.setub(radians(upper))
    m.downrange = pyo.Objective(expr=m.x[1], sense=pyo.maximize)

    weights = {"x": 1e-3, "h": 10, "alpha": 10, "u": 1e8, "T": 1e-3}
    return sd.Problem(
        m, [aerodynamics], nfe=nfe, ncp=ncp, held=[m.u], duration=m.T, weights=weights
    )


def _ease_flap(_: Any, t: float) -> float:
    """The first guess moves the flap by 8 degrees, to a glide near the best lift-to-drag ratio."""
    start, middle, end = 0.1, 0.15, 0.2
    push = radians(8) / (2000 * (middle - start)) ** 2
    return push if start < t <= middle else -push if middle < t <= end else 0.0


def _alpha_bounds(_: Any, t: float) -> tuple[float, float]:
    """The paper's bounds, with a tenth of a degree more in the first five seconds.

    The glider starts at 20 degrees and its path bends down, so alpha first rises by 0.02 degrees,
    whatever the flap does. With the paper's bound there, a fine mesh has no feasible trajectory.
    """
    return radians(-5), radians(20 if t >= 0.0025 else 20.1)
