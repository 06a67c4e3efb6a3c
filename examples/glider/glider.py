"""How far can a model glider fly from a fast, low launch? An external program gives its polar.

sdasm refine examples/glider/glider.py --budget 16      runs aero.py 16 times
sdasm solve examples/glider/glider.py:reference         the answer to compare with
"""

import math
import sys

import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet
from scipy.interpolate import RectBivariateSpline

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import Planet, point_mass

MASS = 2.5  # kg
SPAN, CHORD = 2.8, 0.22  # m
DENSITY, VISCOSITY = 1.225, 1.46e-5  # kg/m^3, m^2/s
BODY_DRAG = 0.008  # of the fuselage and the tail
INDUCED_DRAG = CHORD / (0.9 * math.pi * SPAN)  # per CL^2

DOMAIN = {"alpha": (-1, 9), "Re": (1.2e5, 4e5)}
SOLVER = sd.Command([sys.executable, "aero.py", "{alpha}", "{Re}"], timeout=300)


def problem(truth=SOLVER, nfe=20):
    m = pyo.ConcreteModel()
    # Short elements for the climb after the launch and for the flare, long ones for the glide.
    m.t = ContinuousSet(initialize=[math.sin(math.pi / 2 * k / nfe) ** 2 for k in range(nfe + 1)])
    m.duration = pyo.Var(bounds=(5, 200), initialize=40, doc="flight time [s]")
    m.x = pyo.Var(m.t, doc="range [m]")
    m.h = pyo.Var(m.t, doc="height [m]")
    m.v = pyo.Var(m.t, bounds=(8, 26), doc="speed [m/s]")
    m.gamma = pyo.Var(m.t, bounds=(-1, 1), doc="flight path angle [rad]")
    m.alpha = pyo.Var(m.t, bounds=(-1, 9), initialize=3, doc="angle of attack [deg]")
    m.CL = pyo.Var(m.t, doc="lift coefficient of the airfoil")
    m.CD = pyo.Var(m.t, doc="drag coefficient of the airfoil")
    m.Re = pyo.Expression(m.t, rule=lambda m, t: m.v[t] * CHORD / VISCOSITY)

    def force(coefficient, t):
        return DENSITY * m.v[t] ** 2 / 2 * SPAN * CHORD * coefficient

    @m.Expression(m.t, doc="lift [N]")
    def lift(m, t):
        return force(m.CL[t], t)

    @m.Expression(m.t, doc="force along the path [N]")
    def along(m, t):
        return -force(m.CD[t] + BODY_DRAG + INDUCED_DRAG * m.CL[t] ** 2, t)

    point_mass(m, Planet(9.81), MASS, m.along, m.lift, m.duration)
    for state, launch in ((m.x, 0), (m.h, 5), (m.v, 25), (m.gamma, 0.3)):
        state[0].fix(launch)
    for state, landing in ((m.h, 1), (m.v, 9), (m.gamma, 0)):
        state[1].fix(landing)
    m.range = pyo.Objective(expr=m.x[1], sense=pyo.maximize)

    polar = sd.ComponentFunction(
        "polar",
        inputs={"alpha": m.alpha, "Re": m.Re},
        outputs={"CL": m.CL, "CD": m.CD},
        domain=DOMAIN,
        truth=truth,
    )
    return sd.Problem(m, [polar], nfe=nfe, duration=m.duration)


def reference(nfe=20):
    """The same flight on a spline through 10,000 points, which NeuralFoil gives in one call."""
    from aero import coefficients

    axes = [np.linspace(*ends, 100) for ends in DOMAIN.values()]
    table = coefficients(*(grid.ravel() for grid in np.meshgrid(*axes, indexing="ij")))
    splines = {
        name: RectBivariateSpline(*axes, values.reshape(100, 100), kx=5, ky=5)
        for name, values in table.items()
    }

    def polar(alpha, Re):
        return {name: spline(alpha, Re).item() for name, spline in splines.items()}

    return problem(polar, nfe)
