"""The Space Shuttle's reentry with the greatest crossrange, after Betts, in ft, slug and s.

The final latitude is 34.1412 degrees, or 30.6255 with `heat_limit=70`.
"""

from __future__ import annotations

from math import degrees, radians
from typing import Any

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet
from pyomo.environ import cos, sin, tan

import pyomo_sdasm as sd

from .flight import Planet, along_path, ode, point_mass

EARTH = Planet(surface_gravity=1.4076539e16 / 20902900**2, radius=20902900)  # ft/s^2, ft
MASS = 203000 / 32.174  # slug
AREA = 2690  # ft^2

START = {"h": 260000, "v": 25600, "gamma": radians(-1), "psi": radians(90), "phi": 0, "theta": 0}
END = {"h": 80000, "v": 2500, "gamma": radians(-5)}


def polar(alpha: float) -> dict[str, float]:
    """Lift and drag coefficients at an angle of attack in degrees."""
    return {
        "CL": -0.20704 + 0.029244 * alpha,
        "CD": 0.07854 - 6.1592e-3 * alpha + 6.21408e-4 * alpha**2,
    }


def problem(heat_limit: float | None = None, nfe: int = 40, ncp: int = 3) -> sd.Problem:
    """`heat_limit` is in BTU/(ft^2 s)."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.T = pyo.Var(initialize=2000, bounds=(500, 4000), doc="duration [s]")
    m.h = pyo.Var(m.t, bounds=(0, None), doc="altitude [ft]")
    m.v = pyo.Var(m.t, bounds=(1, None), doc="speed [ft/s]")
    m.gamma = pyo.Var(m.t, bounds=(radians(-89), radians(89)), doc="flight path angle [rad]")
    m.psi = pyo.Var(m.t, doc="heading [rad]")
    m.phi = pyo.Var(m.t, doc="longitude [rad]")
    m.theta = pyo.Var(m.t, bounds=(radians(-89), radians(89)), doc="latitude [rad]")
    m.alpha = pyo.Var(m.t, initialize=17.4, doc="angle of attack [deg]")
    m.beta = pyo.Var(
        m.t, bounds=(-89, 1), initialize=lambda _, t: -75 * (1 - t), doc="bank angle [deg]"
    )
    m.CL, m.CD = pyo.Var(m.t), pyo.Var(m.t)

    m.rho = along_path(m, lambda t: 0.002378 * pyo.exp(-m.h[t] / 23800), "density [slug/ft^3]")
    m.qbar = along_path(m, lambda t: m.rho[t] * m.v[t] ** 2 / 2, "dynamic pressure [lbf/ft^2]")
    m.lift = along_path(m, lambda t: m.qbar[t] * AREA * m.CL[t], "lift [lbf]")
    m.axial = along_path(m, lambda t: -m.qbar[t] * AREA * m.CD[t], "force along the path [lbf]")
    m.normal = along_path(m, lambda t: m.lift[t] * cos(radians(1) * m.beta[t]), "upward lift [lbf]")
    m.sweep = along_path(
        m,
        lambda t: m.v[t] * cos(m.gamma[t]) / (EARTH.radius + m.h[t]),
        "rate over the ground [rad/s]",
    )
    m.heat = along_path(
        m, lambda t: _heat(m.rho[t], m.v[t], m.alpha[t]), "heat rate [BTU/(ft^2 s)]"
    )

    def turning(t: float) -> Any:
        banked = m.lift[t] * sin(radians(1) * m.beta[t]) / (MASS * m.v[t] * cos(m.gamma[t]))
        return banked + m.sweep[t] * sin(m.psi[t]) * tan(m.theta[t])

    point_mass(m, EARTH, MASS, m.axial, m.normal, m.T)
    ode(m.psi, turning, m.T)
    ode(m.phi, lambda t: m.sweep[t] * sin(m.psi[t]) / cos(m.theta[t]), m.T)
    ode(m.theta, lambda t: m.sweep[t] * cos(m.psi[t]), m.T)

    for t, conditions in ((0, START), (1, END)):
        for name, value in conditions.items():
            m.component(name)[t].fix(value)
    if heat_limit is not None:
        m.heat_limit = pyo.Constraint(m.t, rule=lambda m, t: m.heat[t] <= heat_limit)
    m.crossrange = pyo.Objective(
        expr=degrees(1) * m.theta[1], sense=pyo.maximize, doc="latitude [deg]"
    )

    aero = sd.ComponentFunction(
        "aero",
        inputs={"alpha": m.alpha},
        outputs={"CL": m.CL, "CD": m.CD},
        domain={"alpha": (5, 45)},
        truth=polar,
    )
    return sd.Problem(m, [aero], nfe=nfe, ncp=ncp, duration=m.T)


def _heat(rho: Any, v: Any, alpha: Any) -> Any:
    attitude = 1.0672181 - 1.9213774e-2 * alpha + 2.1286289e-4 * alpha**2 - 1.0117249e-6 * alpha**3
    return 17700 * pyo.sqrt(rho) * (1e-4 * v) ** 3.07 * attitude
