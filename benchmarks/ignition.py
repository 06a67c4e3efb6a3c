"""Many inputs: hydrogen ignites in air from 1200 K, with Cantera's rates as the true function.

python benchmarks/ignition.py [--radicals 0] [--seeds 1] [--budget 150]    needs pip install cantera
"""

import argparse
import logging

import cantera
import numpy as np
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet
from scipy.integrate import solve_ivp

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import ode

END = 100  # microseconds, of which the delay takes 45
MOST = {"H2": 0.03, "H": 5e-3, "O": 0.03, "O2": 0.24, "OH": 0.04, "H2O": 0.25}
MOST |= {"HO2": 3e-4, "H2O2": 3e-5}  # mass fractions
DOMAIN = {"T": (1150, 2900)} | {name: (0, most) for name, most in MOST.items()}
GAS = cantera.Solution("h2o2.yaml")


def rates(**state):
    """Per microsecond, at constant pressure. The rest of the mixture is nitrogen."""
    fractions = {name: max(state[name], 0.0) for name in MOST}
    GAS.TPY = state["T"], cantera.one_atm, fractions | {"N2": 1 - sum(fractions.values())}
    made = 1e-6 * GAS.net_production_rates / GAS.density
    species = dict(zip(GAS.species_names, made * GAS.molecular_weights))
    heating = -GAS.partial_molar_enthalpies @ made / GAS.cp_mass
    return {"rT": heating} | {f"r{name}": species[name] for name in MOST}


def start(radicals):
    mixture = {"T": 1200, "H2": 0.0285, "O2": 0.2264, "H2O": 0}
    return {name: mixture.get(name, radicals * MOST.get(name, 0)) for name in DOMAIN}


def problem(radicals=0.0):
    """`radicals` is the share of its domain at which each starts."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, END))
    for name, value in start(radicals).items():
        m.add_component(name, state := pyo.Var(m.t))
        m.add_component(f"r{name}", rate := pyo.Var(m.t))
        state[0].fix(value)
        ode(state, rate.__getitem__)
    inputs, outputs = ({p + name: m.component(p + name) for name in DOMAIN} for p in ("", "r"))
    return sd.Problem(m, [sd.ComponentFunction("rates", inputs, outputs, DOMAIN, rates)], m.T[END])


def reference(radicals):
    def slopes(t, y):
        return list(rates(**dict(zip(DOMAIN, y))).values())

    first = np.array([*start(radicals).values()], dtype=float)
    return solve_ivp(slopes, (0, END), first, "Radau", rtol=1e-7, atol=1e-14).y[0, -1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--radicals", type=float, default=0.0)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--budget", type=int, default=150)
    options = parser.parse_args()
    logging.disable(logging.ERROR)
    for seed in range(options.seeds):
        result = sd.refine(problem(options.radicals), options.budget, rtol=1e-2, seed=seed)
        print(result, f"SciPy: {reference(options.radicals):.1f}")
