"""How often `converged` is true on drawn problems, and what the estimate's margin costs.

    python benchmarks/drawn.py [--stream tuning] [--runs 1001] [--label NAME] [--aid table]

Tune on the stream `tuning`, and report only from `reporting`. Each run is saved under its label in
benchmarks/results, so a study can be stopped and continued.
"""

import argparse
import json
import logging
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
from aids import AIDS
from drawn_problems import RESULTS, STREAMS, draw
from rough_problems import with_functions

import pyomo_sdasm as sd

BUDGET = 80
SHARES = (1, 0.7, 0.5, 0.25, 0.1)  # of the estimate, for the curve from truth to haste

# A warning that has these words is false, unless the law is of one of these kinds.
TRUE_OF = {
    "a kink, a jump": {"table", "kink", "patch", "peak", "switch"},
    "seems to have kinks": {"table", "kink", "patch", "peak", "switch"},
    "scatter or small kinks": {"table", "kink", "patch", "peak", "switch", "scatter"},
    "has a scatter": {"scatter"},
    "may be a typo": set(),
}


def aided(drawn, aid, number):
    """In every second problem, the cheap data lack the true function's kink, peak or scatter."""
    source = drawn.plant.problem(drawn.smooth, drawn.domain, drawn.control, drawn.offset)
    source = source if number % 2 else drawn.problem
    return with_functions(drawn.problem, lambda _: AIDS[aid](source, source.functions[0], number))


def run(stream, label, number, aid=None):
    file = RESULTS / label / f"{stream}-{number}.json"
    if not file.exists():
        logging.disable(logging.ERROR)
        drawn, began = draw(stream, number), time.process_time()
        problem = aided(drawn, aid, number) if aid else drawn.problem
        result = sd.refine(problem, BUDGET, seed=number, rtol=drawn.rtol)
        steps, size = result.history, abs(drawn.reference)
        record = {name: getattr(drawn, name) for name in ("kind", "control", "inputs", "rtol")}
        record |= {
            "number": number,
            "status": result.status,
            "error": abs(result.qoi - drawn.reference) / size,
            "evaluations": steps.get("cost", steps.evaluations).tolist(),
            "errors": (abs(steps.qoi - drawn.reference) / size).tolist(),
            "estimates": ((steps.error_estimate + steps.mesh_error.fillna(0)) / size).tolist(),
            "warnings": result.warnings,
            "seconds": time.process_time() - began,
        }
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(json.dumps(record))
    return json.loads(file.read_text())


def measures(record):
    errors, counts = np.array(record["errors"]), record["evaluations"]
    converged = record["status"] == "converged"
    slack = record["rtol"] / 30  # the reference's own error
    outside = np.flatnonzero(~(errors <= record["rtol"]))
    arrived = counts[min(outside.max(initial=-1) + 1, len(counts) - 1)]  # and stayed
    said = [words for words in TRUE_OF if any(words in text for text in record["warnings"])]
    return {
        "kind": record["kind"],
        "converged": converged,
        "right": float(record["error"] <= record["rtol"]) if converged else np.nan,
        "near miss": float(record["error"] > record["rtol"] / 2) if converged else np.nan,
        "covered": np.mean((errors <= np.add(record["estimates"], slack))[np.isfinite(errors)]),
        "margin": np.nanmedian(np.divide(record["estimates"], np.maximum(errors, 1e-12))),
        "lateness": counts[-1] / arrived if converged else np.nan,
        "evaluations": counts[-1],
        "false warning": any(record["kind"] not in TRUE_OF[words] for words in said),
        "answer lost": np.isnan(record["error"]) and np.isfinite(errors).any(),
        "seconds": record["seconds"],
    }


def hastier(record, share):
    """The run, if it had stopped once this share of the estimate met the tolerance twice."""
    estimates = share * np.array(record["estimates"], dtype=float)
    met = estimates <= record["rtol"]
    if not (stops := np.flatnonzero(met[1:] & met[:-1]) + 2).size:
        return record | {"estimates": estimates}
    steps = {name: record[name][: stops[0]] for name in ("evaluations", "errors")}
    end = {"status": "converged", "error": steps["errors"][-1]}
    return record | steps | end | {"estimates": estimates[: stops[0]]}


def summary(records):
    """Shares of runs; the median of estimate / error; geometric means of lateness and cost."""

    def geometric(numbers):
        return np.exp(np.log(numbers).mean())

    runs = pd.DataFrame(map(measures, records))
    how = dict.fromkeys(runs.columns[1:], "mean")
    how |= {"margin": "median", "lateness": geometric, "evaluations": geometric}
    both = pd.concat([runs, runs.assign(kind=f"all {len(runs)}")])
    return both.groupby("kind", sort=False).agg(how)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stream", choices=list(STREAMS), default="tuning")
    parser.add_argument("--runs", type=int, default=1001)
    parser.add_argument("--label", default=sd.__version__)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--aid", choices=[name for name in AIDS if name != "gradients"])
    options = parser.parse_args()
    label = f"{options.label}/{options.aid or ''}"
    with ProcessPoolExecutor(options.workers) as pool:
        records = list(
            pool.map(partial(run, options.stream, label, aid=options.aid), range(options.runs))
        )
    print(summary(records).to_string(float_format="{:.3f}".format))
    curve = {s: summary([hastier(r, s) for r in records]).iloc[-1] for s in SHARES}
    print(pd.DataFrame(curve).T.iloc[:, :7].to_string(float_format="{:.3f}".format))
    for record in records:
        if not (record["status"] == "converged" and record["error"] <= record["rtol"]):
            what = {
                name: record[name] for name in ("number", "kind", "inputs", "control", "status")
            }
            print(*what.values(), f"error / rtol = {record['error'] / record['rtol']:.2f}")
