"""The least time for a supersonic interceptor to climb to 65,600 ft, in ft, slug and s.

The problem and its tables are from Bryson, Desai and Hoffman (1969). The best time is 320.45 s, to
about 1%: it depends on how the tables are interpolated.
"""

from __future__ import annotations

from math import radians
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet
from scipy.interpolate import CubicSpline, PchipInterpolator, RBFInterpolator, RectBivariateSpline

import pyomo_sdasm as sd

from .flight import Planet, along_path, ode, point_mass, standard_atmosphere

G = 32.174  # ft/s^2
AREA = 530  # ft^2
IMPULSE = 1600  # s
FOOT, SLUG = 0.3048, 14.5939  # m, kg

START = {"h": 0, "v": 424.26, "gamma": 0, "mass": 42000 / G}
END = {"h": 65600, "v": 968.148, "gamma": 0}

# fmt: off
AERO_MACH = [0,     0.4,   0.8,   0.9,   1.0,   1.2,   1.4,   1.6,   1.8]
AERO = {
    "CLa":  [3.44,  3.44,  3.44,  3.58,  4.44,  3.44,  3.01,  2.86,  2.44],
    "CD0":  [0.013, 0.013, 0.013, 0.014, 0.031, 0.041, 0.039, 0.036, 0.035],
    "eta":  [0.54,  0.54,  0.54,  0.75,  0.79,  0.78,  0.89,  0.93,  0.93],
}

_ = np.nan
THRUST_MACH = np.linspace(0, 1.8, 10)
THRUST_ALTITUDE = 1000 * np.array([0, 5, 10, 15, 20, 25, 30, 40, 50, 70])  # ft
THRUST = 1000 * np.array([  # lbf
    [24.2, _,    _,    _,    _,    _,    _,    _,    _,    _  ],
    [28.0, 24.6, 21.1, 18.1, 15.2, 12.8, 10.7, _,    _,    _  ],
    [28.3, 25.2, 21.9, 18.7, 15.9, 13.4, 11.2, 7.3,  4.4,  _  ],
    [30.8, 27.2, 23.8, 20.5, 17.3, 14.7, 12.3, 8.1,  4.9,  _  ],
    [34.5, 30.3, 26.6, 23.2, 19.8, 16.8, 14.1, 9.4,  5.6,  1.1],
    [37.9, 34.3, 30.4, 26.8, 23.3, 19.8, 16.8, 11.2, 6.8,  1.4],
    [36.1, 38.0, 34.9, 31.3, 27.3, 23.6, 20.1, 13.4, 8.3,  1.7],
    [_,    36.6, 38.5, 36.1, 31.6, 28.1, 24.2, 16.2, 10.0, 2.2],
    [_,    _,    _,    38.7, 35.7, 32.0, 28.1, 19.3, 11.9, 2.9],
    [_,    _,    _,    _,    _,    34.6, 31.1, 21.7, 13.3, 3.1],
])
# fmt: on


def _thrust_spline() -> RectBivariateSpline:
    """A bicubic spline through the table, whose gaps a cubic radial interpolant fills first."""
    grid = np.stack(np.meshgrid(THRUST_MACH / 1.8, THRUST_ALTITUDE / 7e4, indexing="ij"), axis=2)
    known = ~np.isnan(THRUST)
    filled = RBFInterpolator(grid[known], THRUST[known], kernel="cubic")(grid.reshape(-1, 2))
    return RectBivariateSpline(THRUST_MACH, THRUST_ALTITUDE, filled.reshape(THRUST.shape))


def _aero_spline() -> CubicSpline:
    """A twice differentiable curve through the table that keeps its shape: a plain cubic spline
    would oscillate in the flat subsonic range."""
    knots = np.linspace(0, 1.8, 37)
    return CubicSpline(
        knots, PchipInterpolator(AERO_MACH, np.transpose(list(AERO.values())))(knots)
    )


_THRUST, _AERO = _thrust_spline(), _aero_spline()


def engine(mach: float, h: float) -> dict[str, float]:
    return {"thrust": float(_THRUST.ev(mach, h))}


def aerodynamics(mach: float) -> dict[str, float]:
    return dict(zip(AERO, _AERO(mach).tolist()))


def problem(nfe: int = 30, ncp: int = 3) -> sd.Problem:
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.T = pyo.Var(initialize=300, bounds=(50, 1000), doc="duration [s]")
    m.h = pyo.Var(m.t, bounds=(0, 69000), doc="altitude [ft]")
    m.v = pyo.Var(m.t, bounds=(1, None), doc="speed [ft/s]")
    m.gamma = pyo.Var(m.t, bounds=(radians(-40), radians(40)), doc="flight path angle [rad]")
    m.mass = pyo.Var(m.t, bounds=(10, None), doc="mass [slug]")
    m.alpha = pyo.Var(
        m.t, bounds=(radians(-45), radians(45)), initialize=radians(3), doc="angle of attack [rad]"
    )
    m.thrust = pyo.Var(m.t, doc="thrust [lbf]")
    m.CLa, m.CD0, m.eta = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t)

    def air(t: float) -> tuple[Any, Any]:
        density, sound = standard_atmosphere(FOOT * m.h[t])
        return density * FOOT**3 / SLUG, sound / FOOT

    m.mach = along_path(m, lambda t: m.v[t] / air(t)[1], "Mach number")
    m.qbar = along_path(m, lambda t: air(t)[0] * m.v[t] ** 2 / 2, "dynamic pressure [lbf/ft^2]")
    m.lift = along_path(m, lambda t: m.qbar[t] * AREA * m.CLa[t] * m.alpha[t], "lift [lbf]")
    m.drag = along_path(
        m,
        lambda t: m.qbar[t] * AREA * (m.CD0[t] + m.eta[t] * m.CLa[t] * m.alpha[t] ** 2),
        "drag [lbf]",
    )
    m.axial = along_path(
        m, lambda t: m.thrust[t] * pyo.cos(m.alpha[t]) - m.drag[t], "force along the path [lbf]"
    )
    m.normal = along_path(
        m, lambda t: m.thrust[t] * pyo.sin(m.alpha[t]) + m.lift[t], "force across it [lbf]"
    )

    point_mass(m, Planet(G), m.mass, m.axial, m.normal, m.T)
    ode(m.mass, lambda t: -m.thrust[t] / (G * IMPULSE), m.T)
    for t, conditions in ((0, START), (1, END)):
        for name, value in conditions.items():
            m.component(name)[t].fix(value)
    m.climb_time = pyo.Objective(expr=m.T)

    functions = [
        sd.ComponentFunction(
            "engine",
            inputs={"mach": m.mach, "h": m.h},
            outputs={"thrust": m.thrust},
            domain={"mach": (0.2, 1.8), "h": (0, 70000)},
            truth=engine,
        ),
        sd.ComponentFunction(
            "aero",
            inputs={"mach": m.mach},
            outputs={"CLa": m.CLa, "CD0": m.CD0, "eta": m.eta},
            domain={"mach": (0.2, 1.8)},
            truth=aerodynamics,
        ),
    ]
    return sd.Problem(m, functions, nfe=nfe, ncp=ncp, duration=m.T)
