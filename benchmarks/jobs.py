"""The runs of a study. Each is saved in benchmarks/results, so a study can be resumed."""

import functools
import json
import logging
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import problems
import rough_problems
from aids import AIDS
from baselines import LIMIT
from rough_problems import Case, with_functions
from threadpoolctl import threadpool_limits

import pyomo_sdasm as sd
from pyomo_sdasm.models import time_to_climb

RESULTS = Path(__file__).parent / "results" / "suite"
ROUND_OFF = 1e-8  # the reference solution is no better than this

SMOOTH = {
    name: Case("smooth", 1e-4, build)
    for name, build in (problems.DEVELOPMENT | problems.HELD_OUT).items()
}
ROUGH = rough_problems.DEVELOPMENT | rough_problems.HELD_OUT
IDLE = {
    f"{name}+idle": Case("idle", 1e-4, functools.partial(problems.with_idle_inputs, case.build))
    for name, case in SMOOTH.items()
}
CASES = SMOOTH | ROUGH | IDLE | {"time-to-climb": Case("table", 1e-3, time_to_climb.problem)}
HELD_OUT = [*problems.HELD_OUT, *rough_problems.HELD_OUT, "time-to-climb"]
HELD_OUT += [f"{name}+idle" for name in problems.HELD_OUT]


@functools.cache
def reference(name):
    """The problem without added scatter or rounding, and its solution on the same mesh."""
    problem = CASES[name].build()
    exact = sd.solve(problem, mesh_check=False)
    assert exact.status == "solved", name
    return problem, exact


def ours(name, seed, aid=None):
    case, (problem, exact) = CASES[name], reference(name)
    problem = with_functions(problem, lambda function: {"truth": case.distort(function.truth)})
    problem = with_functions(problem, lambda f: AIDS[aid](problem, f, seed)) if aid else problem
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        result = sd.refine(problem, LIMIT, seed=seed, rtol=case.rtol, mesh_check=False)
    steps = result.history
    return {
        "status": result.status,
        "rtol": case.rtol,
        "evaluations": steps.get("cost", steps.evaluations).tolist(),
        "errors": (abs(steps.qoi - exact.qoi) / abs(exact.qoi)).tolist(),
        "estimates": (steps.error_estimate / abs(exact.qoi)).tolist(),
        "warnings": result.warnings,
        "numpy": sorted({f"{each.filename}:{each.lineno}" for each in caught}),
    }


def baseline(name, seed, kind):
    """The evaluations that a baseline needs to meet the tolerance."""
    if kind == "botorch":
        from gaussian_process import TrajectoryProcess

        return TrajectoryProcess(*reference(name)).evaluations(seed, CASES[name].rtol)
    if kind == "two-codes":
        from two_codes import TwoCodes

        return TwoCodes(*reference(name)).cost(seed, CASES[name].rtol)
    from kriging import Kriging

    return Kriging(*reference(name)).evaluations(kind == "variance", seed, CASES[name].rtol)


def _cached(job, name, seed, *more):
    file = RESULTS / f"{'-'.join([job.__name__, *more, name, str(seed)])}.json"
    if not file.exists():
        logging.disable(logging.WARNING)
        with threadpool_limits(1):
            file.write_text(json.dumps(job(name, seed, *more)))
    return json.loads(file.read_text())


def study(job, names, seeds, workers, *more):
    """For each problem, the result of each seed."""
    RESULTS.mkdir(parents=True, exist_ok=True)
    with ProcessPoolExecutor(workers) as pool:
        futures = {n: [pool.submit(_cached, job, n, s, *more) for s in range(seeds)] for n in names}
        return {name: [future.result() for future in futures[name]] for name in names}


def geometric_mean(numbers):
    return np.exp(np.log(numbers).mean())
