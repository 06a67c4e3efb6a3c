"""Evaluations on steady problems, beside `pyomo.contrib.trustregion`.

    python benchmarks/steady.py [--seeds 10]

That solver needs the program ipopt on PATH: micromamba install -c conda-forge ipopt. It repeats
calls, so only distinct points count, and only until its objective is within RTOL for good. Of four
of its settings the best counts. Without gradients, each costs it one value for each input.
"""

import argparse
import contextlib
import io
import itertools
import logging
from unittest import mock

import numpy as np
import pandas as pd
import pyomo.environ as pyo
from pyomo.contrib.trustregion.examples import example2
from pyomo.contrib.trustregion.util import IterationLogger
from steady_problems import PROBLEMS

import pyomo_sdasm as sd

RTOL = 1e-4


def declared(name, gradients=True):
    m, function, _, domain = PROBLEMS[name]()
    box = sd.ComponentFunction("box", list(domain), {"f": function}, domain, gradients=gradients)
    return sd.Problem(m, [box])


def trust_region(name, best, strategy, radius):
    """The points with and without gradients, at its stop and when it reached `best`; or None."""
    m, function, decisions, domain = PROBLEMS[name]()
    values, slopes, steps = set(), set(), []
    value, gradient, record = function._fcn, function._grad, IterationLogger.newIteration
    function._fcn = lambda *point: values.add(point) or value(*point)
    function._grad = lambda point, fixed: slopes.add(tuple(point)) or gradient(point, fixed)

    def counts():
        return len(values | slopes), len(values) + len(domain) * len(slopes)

    def recorded(log, iteration, infeasibility, objective, *others):
        steps.append((abs(objective / best - 1) <= RTOL and infeasibility <= RTOL, counts()))
        return record(log, iteration, infeasibility, objective, *others)

    def basis(_, call):
        """Its first solve uses this alone. With its default of zero, that is often infeasible."""
        arguments = call.args[:-1]
        start = tuple(map(pyo.value, arguments))
        moves = zip(function._grad(start, None), arguments, start)
        return function._fcn(*start) + sum(slope * (y - y0) for slope, y, y0 in moves)

    options = {"globalization_strategy": strategy, "trust_radius": radius}
    solver = pyo.SolverFactory("trustregion", maximum_iterations=100, **options)
    rule = {"eason": None, "yoshio": example2.basis_rule}.get(name, basis)
    try:
        with (
            mock.patch.object(IterationLogger, "newIteration", recorded),
            contextlib.redirect_stdout(io.StringIO()),
        ):
            solved = solver.solve(m, decisions, ext_fcn_surrogate_map_rule=rule)
    except (ArithmeticError, ValueError, RuntimeError):
        return None
    if abs(pyo.value(next(solved.component_objects(pyo.Objective, active=True))) / best - 1) > RTOL:
        return None
    first = max((k + 1 for k, (good, _) in enumerate(steps) if not good), default=0)
    return counts(), steps[first][1] if first < len(steps) else counts()


def row(name, seeds):
    best = sd.solve(declared(name, False)).qoi
    settings = itertools.product(("filter", "funnel"), (1.0, 0.1))
    theirs = [found for each in settings if (found := trust_region(name, best, *each))]
    for k, gradients in enumerate((True, False)):
        runs = [sd.refine(declared(name, gradients), 80, rtol=RTOL, seed=s) for s in range(seeds)]
        reached = []
        for run in runs:
            wrong = ~((run.history.qoi / best - 1).abs() <= RTOL)
            reached.append(run.history.evaluations[~wrong[::-1].cummax()[::-1]].min())
        yield {
            "problem": name,
            "gradients": gradients,
            "right": sum(r.status == "converged" and abs(r.qoi / best - 1) <= RTOL for r in runs),
            "stopped": np.median([run.evaluations for run in runs]),
            "theirs stopped": min((each[0][k] for each in theirs), default=np.nan),
            "reached": np.nanmedian(reached),
            "theirs reached": min((each[1][k] for each in theirs), default=np.nan),
        }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = parser.parse_args().seeds
    logging.disable(logging.ERROR)
    table = pd.DataFrame([each for name in PROBLEMS for each in row(name, seeds)])
    print(table.to_string(index=False))
    for kind in ("stopped", "reached"):
        ratios = np.log(table[kind] / table[f"theirs {kind}"]).groupby(table.gradients).mean()
        print(f"{kind}, ours over theirs, by gradients:", np.exp(ratios).round(2).to_dict())
