"""Accuracy per true evaluation, and the honesty of the estimate, with default settings.

    python benchmarks/suite.py [--seeds 20] [--only PROBLEM...] [--workers 2]

Each finished job is kept under benchmarks/results, so the study can be stopped and continued.
"""

import argparse
import functools
import json
import logging
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
from kriging import LIMIT, Baseline, arrival
from problems import DEVELOPMENT, HELD_OUT
from threadpoolctl import threadpool_limits

import pyomo_sdasm as sd
from pyomo_sdasm.models import hypersonic, time_to_climb

PROBLEMS = DEVELOPMENT | HELD_OUT
TABULATED = {"time-to-climb": time_to_climb.problem}  # where the method is at its worst
RESULTS = Path(__file__).parent / "results" / "suite"
TARGET = 1e-4  # the relative error to reach, and the rtol of our runs
LOOSE = 1e-3  # the rtol for tabulated functions
ROUND_OFF = 1e-8  # the reference solution is no better than this


@functools.cache
def reference(name):
    problem = (PROBLEMS | TABULATED)[name]()
    return problem, sd.solve(problem, mesh_check=False)


def ours(name, seed, rtol=TARGET):
    problem, exact = reference(name)
    result = sd.refine(problem, LIMIT, seed=seed, rtol=rtol, mesh_check=False)
    steps = result.history
    return {
        "status": result.status,
        "evaluations": steps.evaluations.tolist(),
        "errors": (abs(steps.qoi - exact.qoi) / abs(exact.qoi)).tolist(),
        "estimates": (steps.error_estimate / abs(exact.qoi)).tolist(),
    }


def loosely(name, seed):
    return ours(name, seed, LOOSE)


def kriging(name, seed):
    baseline = Baseline(*reference(name))
    return {
        "lh": baseline.evaluations(False, seed, TARGET),
        "variance": baseline.evaluations(True, seed, TARGET),
    }


def headline(aero, seed):
    """The error at 14 evaluations, by default and with the paper's settings."""
    problem = hypersonic.simulation(aero=aero)
    exact = sd.solve(problem, mesh_check=False).qoi
    return {
        preset: abs(
            sd.refine(problem, 14, seed=seed, preset=preset, mesh_check=False).qoi / exact - 1
        )
        for preset in ("default", "paper")
    }


def kept(job, name, seed):
    file = RESULTS / f"{job.__name__}-{name}-{seed}.json"
    if not file.exists():
        logging.disable(logging.WARNING)
        with threadpool_limits(1):
            file.write_text(json.dumps(job(name, seed)))
    return json.loads(file.read_text())


def economy(runs, baselines):
    """Median evaluations from which the error stays within the target."""
    reached = [arrival(run["evaluations"], run["errors"], TARGET) for run in runs]
    return {
        "ours": np.median(reached),
        "ours, stopped": np.median([run["evaluations"][-1] for run in runs]),
        **{name: np.median([run[name] for run in baselines]) for name in ("lh", "variance")},
    }


def honesty(runs, rtol=TARGET):
    errors, estimates = (np.concatenate([r[key] for r in runs]) for key in ("errors", "estimates"))
    solved = np.isfinite(errors)
    errors, estimates = errors[solved], estimates[solved]
    converged = [run["errors"][-1] for run in runs if run["status"] == "converged"]
    return {
        "covered %": 100 * np.mean(errors <= estimates + ROUND_OFF),
        "overstated": np.median(estimates / np.maximum(errors, 1e-16)),
        "converged": len(converged),
        "within rtol": sum(error <= rtol for error in converged),
        "failed": sum(run["status"] in ("solve_failed", "infeasible") for run in runs),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--only", nargs="+", default=list(PROBLEMS), choices=PROBLEMS)
    options = parser.parse_args()
    RESULTS.mkdir(parents=True, exist_ok=True)
    seeds = range(options.seeds)
    with ProcessPoolExecutor(options.workers) as pool:

        def study(job, names):
            futures = {name: [pool.submit(kept, job, name, s) for s in seeds] for name in names}
            return {name: [future.result() for future in futures[name]] for name in names}

        runs, baselines = study(ours, options.only), study(kriging, options.only)
        headlines = study(headline, ["polynomial", "nonlinear"])
        tabulated = study(loosely, TABULATED)

    for title, group in (("Development", DEVELOPMENT), ("Held out", HELD_OUT), ("All", PROBLEMS)):
        if names := [name for name in group if name in runs]:
            rows = {n: economy(runs[n], baselines[n]) | honesty(runs[n]) for n in names}
            table = pd.DataFrame(rows).T
            means = np.exp(np.log(table[["ours", "ours, stopped", "lh", "variance"]]).mean())
            table.loc["together"] = dict(means) | honesty([r for n in names for r in runs[n]])
            shown = table.tail(1) if group is PROBLEMS else table
            print(f"\n{title}\n{shown.round(1).to_string()}")
    print("\nHypersonic simulation: median relative error at 14 evaluations")
    print(pd.DataFrame({aero: pd.DataFrame(h).median() for aero, h in headlines.items()}).T)
    for name, hard in tabulated.items():
        spent = np.median([run["evaluations"][-1] for run in hard])
        row = {"stopped": spent} | honesty(hard, LOOSE)
        print(
            f"\n{name}, with rtol={LOOSE:g}\n{pd.DataFrame([row]).round(1).to_string(index=False)}"
        )
        print(f"worst final error: {np.nanmax([run['errors'][-1] for run in hard]):.1e}")


if __name__ == "__main__":
    main()
