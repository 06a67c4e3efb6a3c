"""Results of many shapes, each made once."""

import functools
import itertools
import math
from pathlib import Path

import matplotlib
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar

import pyomo_sdasm as sd
from tests import flights, missions, toys

matplotlib.use("agg")

AWKWARD = {"input": r"$\frac{$ <b>x</b>", "output": "_速度 & </svg>", "unit": "$ per $"}


def cooling(inputs=1, name="x", output="loss", unit="K", nfe=5):
    """Bodies that lose heat at one rate, which depends on the first `inputs` of them."""
    m = pyo.ConcreteModel("bodies")
    m.t = ContinuousSet(bounds=(0, 2), doc="time [s]")
    m.x = pyo.Var(range(max(inputs, 2)), m.t, doc=f"temperature [{unit}]")
    m.loss = pyo.Var(m.t, doc="cooling rate [K/s]")
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.ode = pyo.Constraint(m.x.index_set(), rule=lambda m, i, t: m.dx[i, t] == -m.loss[t] / (1 + i))
    m.x[:, 0].fix(1)
    names = [name, *(f"x{i}" for i in range(1, inputs))]
    law = sd.ComponentFunction(
        "law <i>",
        {name: m.x[i, :] for i, name in enumerate(names)},
        {output: m.loss},
        dict.fromkeys(names, (0, 1.2)),
        lambda **x: {output: 0.5 * math.sin(sum(x.values()) / inputs) ** 2},
    )
    return sd.Problem(m, [law], qoi=m.x[0, 2], nfe=nfe, ncp=2)


def branching():
    """x' = -x^2 in three phases, of which `left` and `right` both follow `trunk`."""
    m, blocks = missions.decays("trunk", "left", "right")
    m.links.add(m.left.x[0] == m.trunk.x[1])
    m.links.add(m.right.x[0] == 2 * m.trunk.x[1])
    phases = [sd.Phase(m.trunk.t), sd.Phase(m.left.t, duration=3)]
    phases.append(sd.Phase(m.right.t, nfe=3, ncp=2, after=m.trunk.t))
    quantities = {"short": m.right.x[1], "long": m.left.x[1]}
    return sd.Problem(m, [missions.law(blocks)], quantities, nfe=2, phases=phases)


def three_places():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.f = pyo.Var([1, 2, 3], m.t), pyo.Var([1, 2, 3], m.t)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.ode = pyo.Constraint([1, 2, 3], m.t, rule=lambda m, i, t: m.dx[i, t] == -m.f[i, t] / i)
    m.x[:, 0].fix(1)
    domain = {"x": (-0.5, 1.5), "u": (0, 1)}
    drag = sd.ComponentFunction("drag", {"x": m.x, "u": m.t}, {"f": m.f}, domain, toys.drag)
    return sd.Problem(m, [drag], sum(m.x[:, 1]), nfe=3, ncp=2)


def patchy(x, u):
    if u > 0.5:
        raise RuntimeError("<script>document.title = 'run'</script>")
    return toys.drag(x, u)


def hopeless(x, u):
    raise RuntimeError("no licence")


def infeasible():
    problem = toys.problem(control=True)
    problem.model.reach = pyo.Constraint(expr=problem.model.x[1] >= 9)
    return problem


def waiting(folder):
    sd.ask(toys.problem(), folder)
    return sd.load(folder)


def unfinished(folder):
    calls = itertools.count(1)

    def interrupted(x, u):
        if next(calls) == 7:
            raise KeyboardInterrupt
        return toys.drag(x, u)

    with pytest.raises(KeyboardInterrupt):
        sd.refine(toys.problem(interrupted), 9, out=folder, **toys.QUICK)
    return sd.load(folder)


def mistyped(folder):
    """A table whose seventh row is wrong, and a mesh that is too coarse."""
    problem = cooling(nfe=1)
    table = pd.DataFrame({"x": [k / 10 for k in range(13)]})
    table["loss"] = [problem.functions[0].truth(x=x)["loss"] for x in table.x]
    table.loc[6, "loss"] *= 2
    sd.refine(problem, 0, seed=7, rtol=1e-5, initial=table, out=folder)
    return sd.load(folder)


def dispersed():
    cases = pd.DataFrame({"mass": [30, 45, 50, 2], "v[0]": [550, 700, 600, 600]}, ["<b>", *"xyz"])
    return flights.shell(cases=cases)


def stored(problem, budget, **options):
    def run(folder):
        sd.refine(problem(), budget, out=folder, **{"kernel": "matern52"} | options)
        return sd.load(folder)

    return run


RUNS = {
    "one input": stored(cooling, 5),
    "two inputs": stored(lambda: toys.problem(control=True), 7),
    "five inputs": stored(lambda: cooling(5), 9, mesh_check=False),
    "two functions": stored(toys.pair, 9, mesh_check=False),
    "awkward names": stored(lambda: cooling(1, *AWKWARD.values()), 4, mesh_check=False),
    "some failures": stored(lambda: toys.problem(patchy), 7, initial=4, mesh_check=False),
    "all failures": stored(lambda: toys.problem(hopeless), 6),
    "infeasible": stored(infeasible, 5),
    "branches": stored(branching, 5, mesh_check=False),
    "places": stored(three_places, 4, mesh_check=False),
    "mistyped": mistyped,
    "format 1": lambda _: sd.load(Path(__file__).parents[1] / "runs" / "format-1" / "run"),
    "cases": stored(dispersed, 6, rtol=1e-3),
    "long names": stored(lambda: cooling(1, "inlet_" * 12 + "x", "outlet_" * 12 + "y"), 4),
    "waiting": waiting,
    "unfinished": unfinished,
    "exact": lambda _: sd.solve(cooling()),
}


@pytest.fixture(scope="session")
def result_of(tmp_path_factory):
    return functools.cache(lambda name: RUNS[name](tmp_path_factory.mktemp("run")))
