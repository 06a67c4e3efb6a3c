"""Tiny problems for the tests of the loop and the commands. It is a model file too."""

import dataclasses
import math
from pathlib import Path

import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import pyomo_sdasm as sd

QUICK = {"mesh_check": False, "kernel": "matern52"}


def drag(x, u):
    return {"f": math.sin(2 * x) + 0.5 * x * math.exp(u)}


def bumpy(x, u):
    return {"f": drag(x, u)["f"] + 0.3 * math.exp(-(((x - 0.5) / 0.15) ** 2))}


def heating(x):
    return {"q": math.exp(0.8 * x) * math.cos(3 * x)}


def problem(truth=drag, control=False, output="f", upper=1.5, nfe=3):
    """x' = u - f(x, u), where u is a ramp in time or a control."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.f = pyo.Var(m.t), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(1)
    if control:
        m.u = pyo.Var(m.t, bounds=(-1, 1), initialize=0)
        m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: m.x[t] ** 2 + m.u[t] ** 2)
        m.cost = pyo.Objective(expr=m.effort)
    else:
        m.u = pyo.Expression(m.t, rule=lambda m, t: t - 0.5)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.u[t] - m.f[t])
    domain = {"x": (-0.5, upper), "u": (-1, 1)}
    function = sd.ComponentFunction("drag", {"x": m.x, "u": m.u}, {output: m.f}, domain, truth)
    return sd.Problem(m, [function], qoi=None if control else m.x[1], nfe=nfe, ncp=2)


def pair(first=drag, second=heating):
    """The same with a second function, which shares the input x."""
    one = problem(first)
    m = one.model
    m.q = pyo.Var(m.t)
    m.heat = Integral(m.t, wrt=m.t, rule=lambda m, t: m.q[t])
    function = sd.ComponentFunction("heating", {"x": m.x}, {"q": m.q}, {"x": (-0.5, 1.5)}, second)
    return sd.Problem(m, [*one.functions, function], qoi=m.x[1] + m.heat, nfe=3, ncp=2)


def declared(problem, index=0, **more):
    functions = list(problem.functions)
    functions[index] = dataclasses.replace(functions[index], **more)
    return dataclasses.replace(problem, functions=functions)


def answered(points):
    """A table of points with the true outputs beside them."""
    rows = []
    for row in points.to_dict("records"):
        is_heating = row.get("function") == "heating"
        rows.append(row | (heating(row["x"]) if is_heating else drag(row["x"], row["u"])))
    return pd.DataFrame(rows)


class Counted:
    """A true function that notes each call that it finishes in a file, from any process."""

    def __init__(self, file, truth=drag):
        self.file, self.truth = Path(file), truth
        self.file.touch()

    def __call__(self, x, u):
        outputs = self.truth(x, u)
        with self.file.open("a") as file:
            file.write(f"{x!r} {u!r}\n")
        return outputs

    @property
    def calls(self):
        return [tuple(map(float, line.split())) for line in self.file.read_text().splitlines()]


def points_of(samples):
    return list(zip(samples.x, samples.u))
