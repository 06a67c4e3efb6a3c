"""How often the error bars cover the truth on drawn problems, and by what median factor.

    python benchmarks/error_bars.py [--stream tuning] [--runs 140] [--workers 2]

Each run has a peak of its first state as a second quantity, and each control problem a parameter.
"""

import argparse
import logging
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from drawn_problems import STREAMS, draw
from scipy.interpolate import CubicSpline

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import along_path
from pyomo_sdasm.workflow import finish_run


def peaked(drawn, law):
    problem = drawn.plant.problem(law, drawn.domain, drawn.control, drawn.offset, drawn.control)
    m = problem.model
    m.bump = along_path(m, lambda t: 3 + m.x[t, 0] - 6 * (t - 0.5) ** 2)
    return replace(problem, qoi={**problem._quantities, "peak": sd.Peak(m.bump)})


def reference(drawn):
    """The states, any control, the peak and the parameter."""
    if drawn.control:
        exact = sd.solve(replace(peaked(drawn, drawn.law), nfe=40), mesh_check=False)
        return exact.trajectory, exact.quantities.value["peak"], exact.parameters["p"]
    states = drawn.plant.states(drawn.law, t := np.linspace(0, 1, 2001))
    table = pd.DataFrame({"t": t} | {f"x[{k}]": x for k, x in enumerate(states.T)})
    return table, (3 + states[:, 0] - 6 * (t - 0.5) ** 2).max(), None


def run(stream, number):
    logging.disable(logging.ERROR)
    drawn, spent = draw(stream, number), []
    (function,), review = drawn.problem.functions, finish_run.with_solution

    def timed(*arguments):
        began, result = time.process_time(), review(*arguments)
        spent.append(time.process_time() - began)
        return result

    problem = peaked(drawn, lambda y: function.truth(**dict(zip(function.inputs, y)))["g"])
    with mock.patch.object(finish_run, "with_solution", timed):
        began = time.process_time()
        result = sd.refine(problem, 80, rtol=drawn.rtol, seed=number)
        share = spent[0] / (time.process_time() - began) if spent else np.nan
    if result.status != "converged":
        return []
    truth, peak, parameter = reference(drawn)
    rows, bars, found = result.trajectory[1:], result.trajectory_errors[1:], []

    def add(what, errors, bounds):
        errors, bounds = np.abs(np.ravel(errors)), np.ravel(bounds)
        covered = np.mean(errors <= bounds + 1e-6)  # the reference's own error
        found.append((what, drawn.kind, covered, np.median(bounds / np.maximum(errors, 1e-12))))

    for role in ("state", "control")[: 1 + drawn.control]:
        names = [name for name in rows if result.roles[name] == role]
        add(f"{role}s", CubicSpline(truth.t, truth[names])(rows.t) - rows[names], bars[names])
    if drawn.control:
        add("parameter", result.parameters["p"] - parameter, result.parameter_errors["p"])
    add("peak, within rtol", result.quantities.value["peak"] - peak, drawn.rtol * peak)
    rng, (lower, upper) = np.random.default_rng(number), drawn.domain
    unit = rng.uniform(-0.25, 1.25, (2000, drawn.inputs))
    beyond = unit[(np.abs(unit - 0.5) > 0.5).any(axis=1)][:200]
    places = {
        "predict, on the path": result.sensitivity[list(function.inputs)].to_numpy(),
        "predict, in the domain": rng.uniform(lower, upper, (200, drawn.inputs)),
        "predict, outside": lower + beyond * (upper - lower),
    }
    for what, points in places.items():
        table = result.predict(pd.DataFrame(points, columns=list(function.inputs)), errors=True)
        add(what, table.g - np.ravel([*map(drawn.law, points)]), table.g_error)
    return [*found, ("share of the time in the result's tables", drawn.kind, np.nan, share)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stream", choices=list(STREAMS), default="tuning")
    parser.add_argument("--runs", type=int, default=140)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.workers) as pool:
        runs = list(pool.map(partial(run, options.stream), range(options.runs)))
    table = pd.DataFrame(
        [row for each in runs for row in each], columns=["what", "kind", "covered", "factor"]
    )
    summary = table.groupby("what", sort=False).agg(
        runs=("kind", "size"), covered=("covered", "mean"), factor=("factor", "median")
    )
    print(f"{sum(map(bool, runs))} of {len(runs)} runs converged")
    by_kind = table.pivot_table("covered", "what", "kind")
    print(summary.join(by_kind).to_string(float_format="{:.3f}".format))
