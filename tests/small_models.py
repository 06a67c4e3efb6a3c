"""Small models with closed forms, for the tests to vary."""

import math

import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from scipy.integrate import solve_ivp

import pyomo_sdasm as sd
from pyomo_sdasm.workflow.exact_solve import true_functions


def square(x):
    return {"r": x**2}


def decay(times=(0, 1), forcing=lambda m, t: 0):
    """x' = -r + forcing and x(0) = 1. With r = x^2 and no forcing, x = 1 / (1 + t)."""
    m = timed(*times)
    m.x, m.r = pyo.Var(m.t), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    if forcing is not None:
        force(m, forcing)
    m.x[0].fix(1)
    return m


def force(m, forcing):
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == forcing(m, t) - m.r[t])


def timed(*times):
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(initialize=times or (0, 1))
    return m


def law(m, truth=square, **changes):
    given = {"inputs": {"x": m.x}, "outputs": {"r": m.r}, "domain": {"x": (-1, 3)}} | changes
    return sd.ComponentFunction("law", **given, truth=truth)


def regulator(**control):
    """Minimise the integral of x^2 + u^2 for x' = u, where the function gives x^2: tanh(1)."""
    m = decay(forcing=None)
    m.u = pyo.Var(m.t, **control)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t])
    m.cost = Integral(m.t, wrt=m.t, rule=lambda m, t: m.r[t] + m.u[t] ** 2)
    m.objective = pyo.Objective(expr=m.cost)
    return m


REGULATOR = math.tanh(1)


def problem(m, functions=None, **options):
    if m.component("objective") is None:
        options.setdefault("qoi", m.x[m.t.last()])
    return sd.Problem(m, [law(m)] if functions is None else functions, **{"nfe": 8} | options)


def solve(m, functions=None, **options):
    result = sd.solve(problem(m, functions, **options), mesh_check=False)
    assert result.status == "solved", result.message
    return result


def truths(solver):
    """The true functions, for a solver's grey boxes."""
    return true_functions(solver.transcription.problem, solver.structure.slots)[0]


def refused(m, pattern, **options):
    """The model is refused with this message, and the true function is never called."""
    calls = []

    def truth(x):
        calls.append(x)
        return square(x)

    with pytest.raises(sd.ModelError, match=pattern):
        changes = {key: options.pop(key) for key in ("inputs", "outputs") if key in options}
        sd.refine(problem(m, [law(m, truth, **changes)], **options), budget=4)
    assert not calls


def integrated(rates, start, horizon=1.0):
    """The final state, by SciPy."""
    return solve_ivp(rates, (0, horizon), start, "DOP853", rtol=1e-11, atol=1e-12).y[:, -1]


def forced(forcing, horizon=1.0):
    """x at the end of `decay`, by SciPy."""
    return integrated(lambda t, x: forcing(t) - x**2, [1.0], horizon)[0]
