"""A new vehicle is its constants, its aerodynamics and its mission. SI units, angles in radians.

A balloon drops a glider at 12 km. How far can it fly before it is down to 1 km?

    python examples/new_vehicle.py
    sdasm refine examples/new_vehicle.py --set mass=40 --out runs/heavy
"""

import math

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import Planet, along_path, point_mass, standard_atmosphere

EARTH = Planet(surface_gravity=9.80665)
AREA = 0.25  # m^2
START = {"x": 0, "h": 12_000, "v": 90, "gamma": -0.1}


def polar(alpha, mach):
    """Stands in for a flow solver."""
    lift = 1.2 * math.sin(3.5 * alpha) / math.sqrt(1 - mach**2)
    return {"CL": lift, "CD": 0.035 + 0.02 * mach**2 + 0.08 * lift**2 + 4 * alpha**4}


def problem(mass=25.0, nfe=20):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.T = pyo.Var(bounds=(100, 5000), initialize=1200, doc="duration [s]")
    m.x = pyo.Var(m.t, doc="range [m]")
    m.h = pyo.Var(m.t, doc="altitude [m]")
    m.v = pyo.Var(m.t, bounds=(20, None), doc="speed [m/s]")
    m.gamma = pyo.Var(m.t, bounds=(-0.5, 0), doc="flight path angle [rad]")
    m.alpha = pyo.Var(m.t, initialize=0.14, doc="angle of attack [rad]")
    m.CL, m.CD = pyo.Var(m.t), pyo.Var(m.t)

    m.rho = along_path(m, lambda t: standard_atmosphere(m.h[t])[0], "density [kg/m^3]")
    m.mach = along_path(m, lambda t: m.v[t] / standard_atmosphere(m.h[t])[1])
    m.lift = along_path(m, lambda t: m.rho[t] * m.v[t] ** 2 / 2 * AREA * m.CL[t], "lift [N]")
    m.axial = along_path(m, lambda t: -m.rho[t] * m.v[t] ** 2 / 2 * AREA * m.CD[t], "-drag [N]")
    point_mass(m, EARTH, mass, along=m.axial, normal=m.lift, duration=m.T)

    for name, value in START.items():
        m.component(name)[0].fix(value)
    m.h[1].fix(1000)
    m.v[1].fix(55)
    m.range = pyo.Objective(expr=m.x[1], sense=pyo.maximize)

    aero = sd.ComponentFunction(
        "aero",
        inputs={"alpha": m.alpha, "mach": m.mach},
        outputs={"CL": m.CL, "CD": m.CD},
        domain={"alpha": (0.02, 0.3), "mach": (0.1, 0.6)},
        truth=polar,
    )
    return sd.Problem(m, [aero], nfe=nfe, duration=m.T)


def main():
    result = sd.refine(problem(), budget=16, rtol=1e-3)
    print(f"{result.qoi / 1000:.1f} km in {result.parameters['T']:.0f} s: {result}")
    return result


if __name__ == "__main__":
    main()
