"""Refine published problems from unscaled models, and compare with their known values.

    python benchmarks/published.py [--seeds 5] [--only NAME ...] [--workers N]
    python benchmarks/published.py --meshes [--only NAME ...]

The first also counts how each of the solver's starts fared. The second compares the adapted mesh
with uniform ones, on the problems that have a layer or a switch.
"""

import argparse
import logging
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import pandas as pd
from published_problems import PROBLEMS

import pyomo_sdasm as sd
from pyomo_sdasm.adaptation.adapter import Adapter, Goal
from pyomo_sdasm.adaptation.interpolation import carried
from pyomo_sdasm.adaptation.mesh_solution import MeshSolution
from pyomo_sdasm.refinement.targets import MESH_SHARE
from pyomo_sdasm.workflow.exact_solve import true_functions

RTOL = 1e-4
BUDGET = 60
MULTIPLES = (1, 2, 3, 5)  # of the adapted mesh's elements, at which a uniform one is tried


class Starts(logging.Handler):
    """Counts (start, outcome) in the solver's log."""

    def __init__(self):
        super().__init__()
        self.counts = Counter()

    def emit(self, record):
        self.counts[record.args[0], record.outcome] += 1


def run(name, seed):
    published, log = PROBLEMS[name], logging.getLogger("pyomo_sdasm.solving")
    logging.getLogger("pyomo_sdasm").setLevel(logging.CRITICAL)
    log.setLevel(logging.DEBUG)
    log.handlers = [starts := Starts()]
    began = time.process_time()
    result = sd.refine(published.problem(), BUDGET, seed=seed, rtol=RTOL)
    seconds, value = time.process_time() - began, published.value()
    error = abs(result.qoi - value)
    row = {
        "problem": name,
        "value": value,
        "converged": result.status == "converged",
        "right": result.status == "converged" and error <= RTOL * abs(value) + published.slack,
        "error": error / abs(value),
        "evaluations": result.evaluations,
        "elements": result.history.elements.iloc[-1],
        "seconds": seconds,
    }
    print(f"{name}, seed {seed}: {result.status}, error {row['error']:.1e}", flush=True)
    return row, starts.counts


def convergence(names, seeds, workers):
    with ProcessPoolExecutor(workers) as pool:
        jobs = [pool.submit(run, name, seed) for seed in range(seeds) for name in names]
        rows, counts = zip(*(job.result() for job in jobs))
    runs = pd.DataFrame(rows)
    how = {"value": "first", "converged": "sum", "right": "sum", "error": "max"}
    how |= dict.fromkeys(("evaluations", "elements", "seconds"), "median")
    print(runs.groupby("problem", sort=False).agg(how).to_string(float_format="{:.7g}".format))
    print(f"{runs.right.sum()} of {len(runs)} right; {runs.converged.sum()} say converged\n")
    print(pd.Series(sum(counts, Counter())).unstack(fill_value=0).to_string())


def uniform_multiple(problem, rtol):
    """The adapted elements, and the first multiple at which a uniform mesh's estimate is as good.

    Each uniform mesh starts from the adapted solution.
    """
    adapter = Adapter(problem)
    functions, _ = true_functions(problem, adapter.first.structure.slots)
    first = MeshSolution(adapter.first, adapter.first.solve(functions))
    adapted = adapter.adapt(first, Goal(lambda qois: MESH_SHARE * rtol * abs(qois)))
    elements = len(adapted.structure.spans)
    for multiple in MULTIPLES:
        uniform = Adapter(replace(problem, nfe=multiple * elements))
        start = carried(adapted.answer.solution.point, adapted.structure, uniform.first)
        found = MeshSolution(uniform.first, uniform.first.polish(functions, start))
        check = uniform.measure(found) if found.answer.solved else None
        if check and check.fine.answer.solved:
            error = max(check.estimates[0], abs(found.qois - adapted.qois)[0])
            if error <= MESH_SHARE * rtol * abs(adapted.qois[0]):
                return f"{elements}; uniform: {multiple} times as many"
    return f"{elements}; uniform: more than {MULTIPLES[-1]} times as many"


def meshes(names):
    for name in (name for name in names if PROBLEMS[name].sharp):
        for rtol in (1e-4, 1e-6):
            found = uniform_multiple(PROBLEMS[name].problem(), rtol)
            print(f"{name}, rtol={rtol:g}: {found}", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", nargs="+", choices=PROBLEMS, default=list(PROBLEMS))
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--meshes", action="store_true")
    options = parser.parse_args()
    if options.meshes:
        meshes(options.only)
    else:
        convergence(options.only, options.seeds, options.workers)


if __name__ == "__main__":
    main()
