"""Steady problems whose expensive part is an ExternalFunction.

Each builder gives the model, that function, the decisions and the domain.
"""

import cmath
import math

import pyomo.environ as pyo
from pyomo.contrib.trustregion.examples import example1, example2


def external(function):
    """With a gradient by complex steps, for a function of (maths, *arguments)."""

    def gradient(arguments, fixed):
        moved = (
            [a + 1e-30j * (j == k) for j, a in enumerate(arguments)] for k in range(len(arguments))
        )
        return [function(cmath, *each).imag / 1e-30 for each in moved]

    return pyo.ExternalFunction(lambda *arguments: function(math, *arguments), gradient)


def eason():
    m = example1.create_model()
    return m, m.ext_fcn, [m.z[0], m.z[1], m.z[2]], {"a": (-1, 3), "b": (-1, 3)}


def yoshio():
    m = example2.create_model()
    return m, m.EF, [m.x1], {"a": (-4, 4), "b": (-2, 4)}


def tanks():
    """Three stirred tanks with one inhibited rate law: the least cost for 90% conversion."""
    m = pyo.ConcreteModel()
    m.rate = external(lambda f, c, T: 4 * f.exp(-4000 * (1 / T - 1 / 350)) * c / (1 + 0.8 * c) ** 2)
    m.c, m.V = (
        pyo.Var(range(3), bounds=(0.02, 1), initialize=0.4),
        pyo.Var(range(3), bounds=(0.01, 5), initialize=0.7),
    )
    m.T = pyo.Var(bounds=(320, 390), initialize=340)
    m.balance = pyo.Constraint(
        range(3),
        rule=lambda m, k: (m.c[k - 1] if k else 1) - m.c[k] == m.V[k] * m.rate(m.c[k], m.T),
    )
    m.pure = pyo.Constraint(expr=m.c[2] <= 0.1)
    m.cost = pyo.Objective(expr=sum(m.V.values()) + ((m.T - 320) / 60) ** 2)
    return m, m.rate, [*m.V.values(), m.T], {"c": (0.02, 1), "T": (320, 390)}


def wing():
    """The least drag in level flight, with a drag rise and a weight that grows with the span."""
    m = pyo.ConcreteModel()
    m.CD = external(
        lambda f, CL, A, M: 0.018 + CL**2 / (2.6 * A) + 0.01 * f.exp(14 * (M + 0.15 * CL - 0.9))
    )
    m.CL, m.A = pyo.Var(bounds=(0.2, 1), initialize=0.4), pyo.Var(bounds=(5, 16), initialize=7)
    m.M, m.S = pyo.Var(bounds=(0.5, 0.9), initialize=0.6), pyo.Var(bounds=(0.5, 4), initialize=2)
    m.level = pyo.Constraint(expr=3 * m.M**2 * m.S * m.CL == 1 + 0.006 * m.A**1.5 * m.S**0.5)
    m.fuel = pyo.Objective(expr=60 * m.M * m.S * m.CD(m.CL, m.A, m.M))
    return m, m.CD, [m.CL, m.A, m.M], {"CL": (0.2, 1), "A": (5, 16), "M": (0.5, 0.9)}


def valley():
    """Rosenbrock's function with a bent floor that is expensive."""
    m = pyo.ConcreteModel()
    m.floor = external(lambda f, x: x**2 + 0.3 * f.sin(3 * x))
    m.x, m.y = pyo.Var(bounds=(-2, 2), initialize=-0.5), pyo.Var(initialize=1)
    m.height = pyo.Var(initialize=1)
    m.above = pyo.Constraint(expr=m.height == m.y - m.floor(m.x))
    m.cost = pyo.Objective(expr=1 + (1 - m.x) ** 2 + 10 * m.height**2 + 0.2 * m.y**2)
    return m, m.floor, [m.x, m.y], {"x": (-2, 2)}


def bracket():
    """The lightest bracket whose stress, a function of four sizes, is allowed."""
    m = pyo.ConcreteModel()
    m.stress = external(
        lambda f, b, h, t, r: 6 / (b * h**2) * (1 + 0.4 * f.sqrt(t / r)) + 0.5 / (t * h)
    )
    m.size = pyo.Var(range(4), bounds=(0.5, 3), initialize=2)
    b, h, t, r = m.size.values()
    m.holds = pyo.Constraint(expr=m.stress(b, h, t, r) <= 2)
    m.mass = pyo.Objective(expr=b * h + t * h + 0.3 * r**2 + 0.2 * h**2)
    return m, m.stress, [b, h, t, r], dict.fromkeys("bhtr", (0.5, 3))


def pumps():
    """Two equal pumps share a flow, at the least power."""
    m = pyo.ConcreteModel()
    m.head = external(
        lambda f, q, n: n**2 * (1.3 - 0.35 * (q / n) ** 2.4 + 0.05 * f.sin(4 * q / n))
    )
    m.q, m.n = (
        pyo.Var(range(2), bounds=(0.2, 1.5), initialize=0.8),
        pyo.Var(range(2), bounds=(0.6, 1.5), initialize=1),
    )
    m.pipe = pyo.Constraint(
        range(2), rule=lambda m, k: m.head(m.q[k], m.n[k]) == 0.7 + (0.2 + 0.5 * k) * m.q[k] ** 2
    )
    m.demand = pyo.Constraint(expr=m.q[0] + m.q[1] == 1.7)
    m.power = pyo.Objective(expr=m.n[0] ** 3 + m.n[1] ** 3)
    return m, m.head, [m.q[0]], {"q": (0.2, 1.5), "n": (0.6, 1.5)}


PROBLEMS = {each.__name__: each for each in (eason, yoshio, tanks, wing, valley, bracket, pumps)}
