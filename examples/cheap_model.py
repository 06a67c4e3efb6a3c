"""A cheap model beside the true one: NeuralFoil's medium network beside its largest.

python examples/cheap_model.py        needs pip install '.[examples]'
"""

import functools

import aerosandbox
import neuralfoil
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import Planet, point_mass

SHAPE = aerosandbox.Airfoil("naca2412").to_kulfan_airfoil().kulfan_parameters
MASS, AREA, CHORD = 2.5, 0.15, 0.22  # kg, m^2, m
DENSITY, VISCOSITY = 1.225, 1.46e-5  # kg/m^3, m^2/s


def polar(alpha, Re, size):
    found = neuralfoil.get_aero_from_kulfan_parameters(SHAPE, alpha, Re, model_size=size)
    return {"CL": found["CL"].item(), "CD": found["CD"].item()}


def problem(cheap=True):
    """How high does a glider climb, if it raises its nose steadily up to the stall?"""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 4))
    m.h, m.v, m.gamma, m.CL, m.CD = (pyo.Var(m.t) for _ in range(5))
    m.alpha = pyo.Expression(m.t, rule=lambda m, t: 4 * t)
    m.Re = pyo.Expression(m.t, rule=lambda m, t: m.v[t] * CHORD / VISCOSITY)
    m.force = pyo.Expression(m.t, rule=lambda m, t: DENSITY * m.v[t] ** 2 / 2 * AREA)
    point_mass(
        m, Planet(9.81), MASS, lambda t: -m.CD[t] * m.force[t], lambda t: m.CL[t] * m.force[t]
    )
    for state, start in ((m.h, 0), (m.v, 25), (m.gamma, 0)):
        state[0].fix(start)
    aero = sd.ComponentFunction(
        "aero",
        inputs={"alpha": m.alpha, "Re": m.Re},
        outputs={"CL": m.CL, "CD": m.CD},
        domain={"alpha": (-1, 17), "Re": (1e5, 4.5e5)},
        truth=functools.partial(polar, size="xxxlarge"),
        cheap=functools.partial(polar, size="medium") if cheap else None,
    )
    return sd.Problem(m, [aero], qoi=m.h[4], nfe=10)


def main():
    alone, helped = (sd.refine(problem(cheap), 40, rtol=2e-3) for cheap in (False, True))
    print(f"without the cheap model: {alone}\nwith it: {helped}")
    return alone, helped


if __name__ == "__main__":
    main()
