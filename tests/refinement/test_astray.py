"""Growth from a tiny seed, and stiff chemistry: early surrogates send such simulations astray."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet
from scipy.integrate import solve_ivp

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import ode


def reactor(rates, start, domain, end, quantity):
    """The problem whose function gives every state's rate, and SciPy's answer to it."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, end))
    m.y, m.rate = pyo.Var(m.t, list(start)), pyo.Var(m.t, list(start))
    ode(m.y, lambda t, name: m.rate[t, name])
    for name, value in start.items():
        m.y[0, name].fix(value)

    def truth(**state):
        return {f"d{name}": rate for name, rate in zip(start, rates(**state))}

    inputs = {name: m.y[:, name] for name in start}
    outputs = {f"d{name}": m.rate[:, name] for name in start}
    function = sd.ComponentFunction("rates", inputs, outputs, domain, truth)
    first = np.array([*start.values()], dtype=float)
    exact = solve_ivp(lambda t, y: rates(*y), (0, end), first, "Radau", rtol=1e-9, atol=1e-18)
    return sd.Problem(m, [function], m.y[end, quantity]), exact.y[[*start].index(quantity), -1]


def branching(fuel, radical, T):
    """A chain reaction that starts from no radicals, and heats itself."""
    made = fuel * (1e-8 + radical * math.exp(2 * (1 - 1 / T)))
    lost = 0.15 * radical + radical**2
    return -made, made - lost, lost


def test_an_epidemic_grows_from_one_case_in_ten_million():
    def spread(s, i, r):
        return -0.5 * s * i, 0.5 * s * i - 0.1 * i, 0.1 * i

    domain = {"s": (0, 1.01), "i": (0, 0.6), "r": (0, 1)}
    problem, exact = reactor(spread, {"s": 1, "i": 1e-7, "r": 0}, domain, 55, "r")
    result = sd.refine(problem, 40, rtol=1e-2)
    assert (result.status, result.qoi) == ("converged", pytest.approx(exact, rel=1e-2))


@pytest.mark.parametrize("seed", [0, 2])
def test_a_chain_reaction_grows_over_eight_decades(seed):
    domain = {"fuel": (0, 1.05), "radical": (0, 1), "T": (0.9, 2.2)}
    problem, exact = reactor(branching, {"fuel": 1, "radical": 0, "T": 1}, domain, 26, "T")
    result = sd.refine(problem, 40, seed=seed, rtol=1e-2)
    assert result.status == "converged" and 1.5 < exact < 1.95
    assert result.qoi == pytest.approx(exact, rel=1e-2)
    mass = result.samples.fuel + result.samples.radical + result.samples["T"]  # it stays 2
    assert (abs(mass - 2) < 0.1).mean() > 0.5  # that slab is 9% of the domain
