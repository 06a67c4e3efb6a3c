"""The rise of the Hamiltonian against its closed form, and the exploration that it allows."""

import math

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.dae import Integral

import pyomo_sdasm as sd
from pyomo_sdasm.refinement.case import Case
from pyomo_sdasm.runs.settings import Settings
from pyomo_sdasm.sensitivity.hamiltonian import Hamiltonian
from pyomo_sdasm.surrogates.protocol import Jet
from tests.refinement.test_method import steering


class Line:
    def jet(self, points, order):
        return Jet(points.copy(), np.ones((len(points), 1, 1)), np.zeros((len(points), 1, 1, 1)))


def priced(truth, price):
    """Maximise the integral of f(u) - price (u - 0.2)^2."""
    problem = steering(truth)
    m = problem.model
    m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: price * (m.u[t] - 0.2) ** 2)
    m.distance.set_value(m.x[1] - m.effort)
    assert m.distance.sense == pyo.maximize
    return problem


def test_it_rises_by_the_effort_less_the_gain():
    solver = Case(priced(lambda u: {"f": u}, 5), Settings()).own
    solution = solver.solve([Line()]).solution  # u = 0.3
    hamiltonian = Hamiltonian(solver.structure, solution, solver.structure.slots[0])
    moved = hamiltonian.moved(np.array([7.0]))
    assert moved[1:] == pytest.approx(1)  # its bound
    rise = hamiltonian.rise(moved, moved + 0.25)
    assert rise.sum() == pytest.approx(5 * (0.8**2 - 0.1**2) - (1.25 - 0.3), rel=1e-5)
    assert hamiltonian.prices.sum() == pytest.approx(1)


@pytest.mark.parametrize("seed", range(3))
def test_a_hill_is_sought_only_where_the_control_is_cheap_enough_to_reach_it(seed):
    def hill(u):
        return {"f": 1 + 0.3 * math.sin(6 * u) + 1.2 * math.exp(-(((u - 0.8) / 0.15) ** 2))}

    cheap, dear = (
        sd.refine(priced(hill, price), 30, seed=seed, rtol=1e-3, mesh_check=False)
        for price in (0.1, 100)
    )
    u = np.linspace(0, 1, 10_001)
    for result, price in ((cheap, 0.1), (dear, 100)):
        best = max(hill(each)["f"] - price * (each - 0.2) ** 2 for each in u)
        assert result.qoi == pytest.approx(best, rel=1e-3)
    assert "explore" not in set(dear.samples.origin)
