"""How hot is a quenched steel ball after 20 s, if its heat transfer is costly to compute?

python examples/first_model.py
"""

import math

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_sdasm as sd

BATH = 330  # K
CAPACITY = 12_000  # J/(m^2 K): the heat capacity for each unit of surface


def boiling(T):
    """The heat transfer coefficient [W/(m^2 K)]. Imagine an hour of CFD for each call."""
    return {"h": 400 + 1200 * math.exp(-(((T - 600) / 200) ** 2))}


def problem():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 20), doc="time [s]")
    m.T = pyo.Var(m.t, doc="temperature [K]")
    m.h = pyo.Var(m.t, doc="heat transfer coefficient [W/(m^2 K)]")  # no equation gives h
    m.dT = DerivativeVar(m.T)
    m.T[0].fix(1100)

    @m.Constraint(m.t)
    def cooling(m, t):
        return CAPACITY * m.dT[t] == -m.h[t] * (m.T[t] - BATH)

    transfer = sd.ComponentFunction(
        "transfer", inputs={"T": m.T}, outputs={"h": m.h}, domain={"T": (330, 1100)}, truth=boiling
    )
    return sd.Problem(m, [transfer], qoi=m.T[20])


def main():
    result = sd.refine(problem(), budget=15, atol=0.1)
    print(f"{result.qoi:.2f} ± {result.error_estimate:.2f} K from {result.evaluations} evaluations")
    return result


if __name__ == "__main__":
    main()
