"""How time and memory grow with the mesh, the states, the places, the samples and the candidates.

    python benchmarks/scale.py [CASE ...]

Each case runs in a process of its own. Time excludes the imports; memory is the process's peak.
"""

import logging
import math
import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar, Integral

import pyomo_sdasm as sd
from pyomo_sdasm.models import column, hypersonic


def rod(states, inputs, controlled=False):
    """A chain of temperatures, heated at one end by a law of the first few."""
    m = pyo.ConcreteModel()
    m.t, m.cells = ContinuousSet(bounds=(0, 3)), pyo.RangeSet(0, states - 1)
    m.x, m.source = pyo.Var(m.t, m.cells), pyo.Var(m.t)
    m.dx = DerivativeVar(m.x, wrt=m.t)
    m.u = pyo.Var(m.t, bounds=(0, 2), initialize=0.3)

    @m.Constraint(m.t, m.cells)
    def conduction(m, t, i):
        flow = sum(m.x[t, j] - m.x[t, i] for j in (i - 1, i + 1) if j in m.cells)
        heat = m.source[t] * (m.u[t] if controlled else 1) if i == 0 else 0
        return m.dx[t, i] == 5 * flow - 0.1 * m.x[t, i] ** 3 + heat

    m.x[0, :].fix(0)
    arguments = {f"x{i}": m.x[:, i] for i in range(inputs)}
    domain = dict.fromkeys(arguments, (0, 1))
    law = sd.ComponentFunction("heater", arguments, {"source": m.source}, domain, heater)
    if not controlled:
        return sd.Problem(m, [law], qoi=m.x[3, 1], nfe=30)
    m.miss = Integral(m.t, wrt=m.t, rule=lambda m, t: (m.x[t, 2] - 0.3) ** 2 + m.u[t] ** 2 / 100)
    m.cost = pyo.Objective(expr=m.miss)
    return sd.Problem(m, [law], nfe=30)


def heater(**x):
    return {"source": math.cos(sum(value / (1 + i) for i, value in enumerate(x.values())))}


def mesh(nfe):
    return sd.refine(hypersonic.simulation("nonlinear", nfe), 14, mesh_check=False)


def mesh_paper(nfe):
    return sd.refine(hypersonic.simulation("nonlinear", nfe), 14, preset="paper")


def states(count):
    return sd.refine(rod(count, 2), 14, mesh_check=False)


def states_ocp(count):
    return sd.refine(rod(count, 2, controlled=True), 14, mesh_check=False)


def places(count):
    return sd.refine(column.problem(count - 1), 8, mesh_check=False)


def samples(count, candidates=10_000):
    """Three steps with eight inputs, from a table of old results."""
    table = pd.DataFrame(np.random.default_rng(0).random((count, 8))).add_prefix("x")
    table["source"] = [heater(**row)["source"] for row in table.to_dict("records")]
    return sd.refine(rod(8, 8), 3, initial=table, candidates=candidates, mesh_check=False)


def candidates(count):
    return samples(1000, count)


def measure(case, size):
    logging.disable(logging.WARNING)
    sd.refine(rod(2, 1), 3)
    start = time.perf_counter()
    result = case(size)
    seconds = time.perf_counter() - start
    assert math.isfinite(result.qoi), result.message
    return seconds, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, len(result.history)


def isolated(case, size):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, case, size).result()


if __name__ == "__main__":
    print(f"{'':12}{'size':>16}{'seconds':>16}{'ratio':>7}{'MB':>14}{'ratio':>7}{'steps':>10}")
    cases = {mesh: 55, mesh_paper: 55, states: 10, states_ocp: 10, places: 30}
    for case, size in (cases | {samples: 100, candidates: 1000}).items():
        if sys.argv[1:] and case.__name__ not in sys.argv:
            continue
        (t, memory, n), (t10, memory10, n10) = isolated(case, size), isolated(case, 10 * size)
        print(
            f"{case.__name__:12}{size:8}{10 * size:8}{t:8.2f}{t10:8.2f}{t10 / t:7.1f}"
            f"{memory:7.0f}{memory10:7.0f}{memory10 / memory:7.1f}{n:5}{n10:5}",
            flush=True,
        )
