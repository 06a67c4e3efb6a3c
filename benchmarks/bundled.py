"""Refine every bundled model from the command line, with a tolerance and nothing else.

    python benchmarks/bundled.py [--seeds 5] [--workers 2] [--only NAME ...]

It runs the `sdasm` that is on the PATH, and fails unless every run converges within its tolerance.
"""

import argparse
import json
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd

from pyomo_sdasm.models import BUNDLED

RTOL = 1e-3
REFERENCES = {
    "hypersonic-sim": 2394.459444,  # by DOP853
    "hypersonic-ocp": 5942.504,  # with the true function, on 1920 even elements
    "batch-reactor": 0.6108,  # published
    "shuttle-reentry": 34.1412,  # published
    "boost-glide": 76618.01,  # these three by `sdasm solve --rtol 1e-5`
    "column": 0.9292878,
    "time-to-climb": 320.5167,
}


def run(model, seed):
    command = ["sdasm", "refine", model, "--rtol", str(RTOL), "--seed", str(seed), "--json"]
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        result = json.loads(subprocess.run(command, cwd=folder, capture_output=True).stdout)
    error = abs((result["qoi"] or 0.0) / REFERENCES[model] - 1)
    row = {
        "model": model,
        "seed": seed,
        "status": result["status"],
        "right": result["status"] == "converged" and error <= RTOL,
        "error": error,
        "evaluations": result["evaluations"],
        "seconds": round(time.perf_counter() - began),
    }
    print(*row.values(), file=sys.stderr, flush=True)
    return row


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--only", nargs="+", default=list(BUNDLED), choices=list(BUNDLED))
    options = parser.parse_args()
    jobs = [(model, seed) for model in options.only for seed in range(options.seeds)]
    with ThreadPoolExecutor(options.workers) as pool:
        runs = pd.DataFrame(pool.map(run, *zip(*jobs)))
    summary = runs.groupby("model", sort=False).agg(
        right=("right", "sum"),
        worst_error=("error", "max"),
        evaluations=("evaluations", "median"),
        most_evaluations=("evaluations", "max"),
        seconds=("seconds", "median"),
        most_seconds=("seconds", "max"),
    )
    print(summary.to_string(float_format="{:.2g}".format))
    sys.exit(not runs.right.all())
