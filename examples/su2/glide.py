"""How far does a supersonic glider fly before it slows to Mach 1? SU2 gives its lift and drag.

`make su2` installs SU2 and runs `sdasm refine examples/su2/glide.py --rtol 2e-3 --budget 40`.
"""

import sys

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import Planet, along_path, point_mass, standard_atmosphere

EARTH = Planet(surface_gravity=9.80665)
MASS, AREA = 400, 2  # kg, m^2
OTHER_DRAG = 0.012  # of the skin and the body, which inviscid flow around a section lacks
RELEASE = {"x": 0, "h": 22e3, "v": 700, "gamma": 0}
FINAL_SPEED = 295  # m/s

DOMAIN = {"mach": (0.9, 2.5), "alpha": (2, 8)}


def su2(cells):
    """On a mesh with this many cells around the section."""
    return sd.Command(
        [sys.executable, "section.py", cells],
        template="section.cfg.template",
        result="history.csv",
        timeout=600,
    )


SU2 = su2(64)


def autopilot(gamma):
    """The angle of attack in degrees. It pulls up in a dive, which damps the phugoid."""
    return 4 - 12 * gamma


def problem(truth=SU2, coarse=0):
    """With `--set coarse=24`, a coarser mesh is the cheap code."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.duration = pyo.Var(bounds=(20, 600), initialize=150, doc="flight time [s]")
    m.x = pyo.Var(m.t, doc="range [m]")
    m.h = pyo.Var(m.t, doc="altitude [m]")
    m.v = pyo.Var(m.t, doc="speed [m/s]")
    m.gamma = pyo.Var(m.t, doc="flight path angle [rad]")
    m.CL = pyo.Var(m.t, doc="lift coefficient")
    m.CD = pyo.Var(m.t, doc="drag coefficient of the section")
    for name, value in RELEASE.items():
        m.component(name)[0].fix(value)
    m.v[1].fix(FINAL_SPEED)

    m.mach = along_path(m, lambda t: m.v[t] / standard_atmosphere(m.h[t])[1])
    m.alpha = along_path(m, lambda t: autopilot(m.gamma[t]), "angle of attack [deg]")
    m.qbar = along_path(m, lambda t: standard_atmosphere(m.h[t])[0] * m.v[t] ** 2 / 2, "[Pa]")
    m.lift = along_path(m, lambda t: m.qbar[t] * AREA * m.CL[t], "[N]")
    m.along = along_path(m, lambda t: -m.qbar[t] * AREA * (m.CD[t] + OTHER_DRAG), "[N]")
    point_mass(m, EARTH, MASS, m.along, m.lift, m.duration)

    aero = sd.ComponentFunction(
        "aero",
        inputs={"mach": m.mach, "alpha": m.alpha},
        outputs={"CL": m.CL, "CD": m.CD},
        domain=DOMAIN,
        truth=truth,
        cheap=su2(coarse) if coarse else None,
        cheap_cost=(coarse / 64) ** 2 if coarse else None,  # by the number of cells
    )
    return sd.Problem(m, [aero], qoi=m.x[1], duration=m.duration)
