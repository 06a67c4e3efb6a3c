"""What exploration buys: drawn control problems whose law has a hill, away from the first optimum.

    python benchmarks/other_optima.py [--stream tuning] [--runs 40] [--workers 2]

The control is cheap here, so the law decides where it should be. The hill is a Gaussian in the
control, about as high as the law varies elsewhere. `ablation.py --control` shows what exploration
costs on problems with one optimum.
"""

import argparse
import itertools
import json
import logging
import math
from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from drawn_problems import RESULTS, STREAMS, U_RANGE, Plant, smooth_law

import pyomo_sdasm as sd

RTOL, OFFSET, CHEAPER = 1e-3, 10.0, 0.1
PROMISING = "pyomo_sdasm.refinement.choosing.next_point.most_promising"
CLEAR = 0.1  # the least gain of the better optimum


def optimum(name, problem, guess):
    """The objective, the mean control and the law's total weight. They are kept."""
    if not (file := RESULTS / "references" / f"{name}.json").exists():
        problem.model.u[:] = guess
        found = sd.solve(problem, mesh_check=False)
        numbers = found.qoi, found.trajectory.u.mean(), found.sensitivity.g.sum()
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(numbers))
    return json.loads(file.read_text())


def attempt(stream, number, k):
    """A problem and the objective halfway between two optima, unless the hill's is not better."""
    rng, name = np.random.default_rng([STREAMS[stream], number, k]), f"{stream}-{number}-{k}"
    plant, smooth = Plant.drawn(rng, inputs := 2 + number % 3), smooth_law(rng, inputs)
    plant = replace(plant, b=CHEAPER * plant.b, effort=CHEAPER * plant.effort)
    domain = np.transpose([(-5, 5) if what == "x" else U_RANGE for what, _ in plant.sources])
    problem = partial(plant.problem, domain=domain, control=True, offset=OFFSET)
    first, control, weight = optimum(f"plain-{name}", problem(smooth), 0.0)
    centre, width = -np.sign(control) * rng.uniform(0.4, 0.9), rng.uniform(0.15, 0.35)
    height = -np.sign(weight) * rng.uniform(0.4, 1.0)

    def law(y):
        return smooth(y) + height * math.exp(-(((y[1] - centre) / width) ** 2))

    best, *_ = optimum(f"hill-{name}", problem(law), centre)
    return (problem(law), (first + best) / 2) if first - best > CLEAR else None


def run(stream, explores, number):
    logging.disable(logging.ERROR)
    problem, between = next(filter(None, (attempt(stream, number, k) for k in itertools.count())))
    with nullcontext() if explores else mock.patch(PROMISING, lambda *given: (None, 0.0)):
        result = sd.refine(problem, 40, seed=number, rtol=RTOL, mesh_check=False)
    return {"found": result.qoi < between, "evaluations": result.evaluations}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stream", choices=list(STREAMS), default="tuning")
    parser.add_argument("--runs", type=int, default=40)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.workers) as pool:
        for explores in (True, False):
            runs = pool.map(partial(run, options.stream, explores), range(options.runs))
            print("with" if explores else "without", pd.DataFrame(runs).mean().round(3).to_dict())
