"""Wall time to the same accuracy with one worker and with four, on true functions that sleep.

    python benchmarks/parallel.py [--sleep 30] [--spread 0] [--seeds 5] [--jobs 25] [PROBLEM ...]

A run's time is from the call of `refine` to the first step after which the QoI stays within TARGET
of the true function's. It includes starting the workers, and every fit, solve and search.
"""

import argparse
import dataclasses
import logging
import math
import random
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

from problems import DEVELOPMENT, HELD_OUT

import pyomo_sdasm as sd
from pyomo_sdasm.evaluation.executors import open_executor
from pyomo_sdasm.workflow.dispatch import drive
from pyomo_sdasm.workflow.open_run import new_study

PROBLEMS = DEVELOPMENT | HELD_OUT
CHOSEN = ["stirred-tank", "projectile", "battery", "hypersonic-sim"]
TARGET = 1e-4  # relative
BUDGET = 80
CONFIRMATIONS = 4  # further evaluations through which the error must stay below the target


class Reached(KeyboardInterrupt):
    """Ends a run as Ctrl-C would, without waiting for its workers."""


def slowed(problem, seconds, spread):
    def slow(truth):
        def evaluate(**inputs):
            time.sleep(seconds * random.Random(repr(inputs)).uniform(1 - spread, 1 + spread))
            return truth(**inputs)

        return evaluate

    functions = [dataclasses.replace(f, truth=slow(f.truth)) for f in problem.functions]
    return dataclasses.replace(problem, functions=functions)


def time_to_target(name, exact, seed, workers, seconds, spread):
    """The seconds and the evaluations that it took; infinite if the budget ended first."""
    problem, since = slowed(PROBLEMS[name](), seconds, spread), None

    def watch(study, _):
        nonlocal since
        step = study.state and study.state.step
        if not (step and abs(step[study.ledger.targets[0]].qoi - exact) <= TARGET * abs(exact)):
            since = None
        elif since is None:
            since = time.perf_counter() - start, step.evaluations
        elif step.evaluations >= since[1] + CONFIRMATIONS:
            raise Reached

    start = time.perf_counter()
    try:
        with (
            tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
            open_executor(workers) as (executor, _),
            new_study(problem, folder, {"budget": BUDGET, "seed": seed}, workers) as study,
        ):
            drive(study, executor, workers, watch)
    except Reached:
        pass
    return since or (math.inf, math.inf)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", nargs="*", default=CHOSEN)
    parser.add_argument("--sleep", type=float, default=30, help="seconds for each evaluation")
    parser.add_argument("--spread", type=float, default=0, help="its variation, as a share")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=25, help="runs at once; they mostly sleep")
    options = parser.parse_args()
    logging.disable(logging.WARNING)

    references = {n: sd.solve(PROBLEMS[n](), mesh_check=False).qoi for n in options.problems}
    print("| problem | evaluations, 1 worker | 4 workers | seconds, 1 worker | 4 workers | ratio |")
    print("|---|---|---|---|---|---|")
    with ProcessPoolExecutor(options.jobs) as pool:
        runs = {}
        for workers in (1, 4):  # the long runs first
            for name, exact in references.items():
                timing = workers, options.sleep, options.spread
                runs[name, workers] = [
                    pool.submit(time_to_target, name, exact, seed, *timing)
                    for seed in range(options.seeds)
                ]
        for name in options.problems:
            (slow, few), (fast, many) = (means(runs[name, workers]) for workers in (1, 4))
            cells = name, f"{few:.1f}", f"{many:.1f}", f"{slow:.0f}", f"{fast:.0f}"
            print(f"| {' | '.join(cells)} | {slow / fast:.2f} |", flush=True)


def means(futures):
    return map(statistics.fmean, zip(*(future.result() for future in futures)))


if __name__ == "__main__":
    main()
