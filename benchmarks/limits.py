"""How often a converged control problem keeps its limit, by the true function, and at what cost.

    python benchmarks/limits.py [--stream tuning] [--drawn 77] [--seeds 4] [--workers 2]

The cost is against the same run with the limit left out of the verdict.
"""

import argparse
import logging
import signal
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from unittest import mock

import numpy as np
import pandas as pd
from drawn_problems import STREAMS
from limited_problems import NAMED, drawn_with_limit

import pyomo_sdasm as sd

RTOL, BUDGET, SECONDS = 1e-3, 100, 30


def within(seconds, run):
    """A run that takes more processor time counts as not converged."""

    def stop(*_):
        raise KeyboardInterrupt

    signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, seconds, 1)
    try:
        return run()
    except (KeyboardInterrupt, SystemError):
        return sd.Result("too slow", "", evaluations=np.nan)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)


def true_excess(result, problem, limited):
    """At the trajectory's points, as a share of the bound."""
    (function,), values = problem.functions, []
    for row in result.trajectory.to_dict("records")[1:]:
        outputs = function.truth(**{name: row[name] for name in function.inputs})
        values.append(limited((row | outputs).__getitem__))
    return max(values) / result.limits.bound["limit"] - 1


def run(job):
    logging.disable(logging.ERROR)
    group, stream, number = job
    if group in NAMED:
        problem, limited = NAMED[group]()
    else:
        problem, limited = drawn_with_limit(stream, number, 0.3 if group == "drawn" else 2.0)
    seed = 1000 * STREAMS[stream] + number
    result = within(2 * SECONDS, partial(sd.refine, problem, BUDGET, rtol=RTOL, seed=seed))
    with mock.patch("pyomo_sdasm.refinement.case.limit_targets", lambda *_: []):
        unchecked = within(SECONDS, partial(sd.refine, problem, BUDGET, rtol=RTOL, seed=seed))
    row = {"group": group, "converged": result.status == "converged"}
    for label, each in (("kept", result), ("kept unchecked", unchecked)):
        if each.status == "converged":
            row[label] = float(true_excess(each, problem, limited) <= RTOL)
    if row.get("kept") != 1:
        print(
            job,
            result.status,
            result.evaluations,
            row.get("kept") is not None and true_excess(result, problem, limited),
        )
    cost = result.evaluations / unchecked.evaluations
    return row | {"evaluations": result.evaluations, "cost": cost}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--stream", choices=list(STREAMS), default="tuning")
    parser.add_argument("--drawn", type=int, default=77)
    parser.add_argument("--seeds", type=int, default=4)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    counts = dict.fromkeys(NAMED, options.seeds) | {
        "drawn": options.drawn,
        "far": options.drawn // 3,
    }
    jobs = [(group, options.stream, k) for group, count in counts.items() for k in range(count)]
    with ProcessPoolExecutor(options.workers) as pool:
        runs = pd.DataFrame(pool.map(run, jobs))
    runs = pd.concat([runs, runs[runs.group != "far"].assign(group="all that are near")])
    how = dict.fromkeys(runs.columns[1:], "mean") | {"cost": lambda c: np.exp(np.log(c).mean())}
    print(runs.groupby("group", sort=False).agg(how).to_string(float_format="{:.3f}".format))
