"""The overhead of the Pyomo layer, as ratios of times taken in one run.

    python benchmarks/speed.py [--repeats 7]

The comparison with the stock route needs cyipopt and libpynumero_ASL (see .ci/stock-route).
"""

import argparse
import collections
import compileall
import contextlib
import importlib.util
import json
import logging
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np


def process(*arguments):
    """Seconds, peak megabytes and the answer of a whole Python process; NaN if it has no answer."""
    with tempfile.TemporaryDirectory() as scratch:
        start = time.perf_counter()
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        with subprocess.Popen([sys.executable, *arguments], cwd=scratch, **pipes) as child:
            answer = child.stdout.read()
            usage = os.wait4(child.pid, 0)[2]
        seconds, megabytes = time.perf_counter() - start, usage.ru_maxrss / 1024
        return (seconds, megabytes, json.loads(answer)["qoi"]) if answer else (np.nan,) * 3


def whole_processes(repeats):
    """Each repeat has its own seed, since the first samples decide how hard the solves are."""
    root = Path(__file__).absolute().parents[1]
    for folder in ("pyomo_sdasm", "models"):  # as pip does for an installed package
        compileall.compile_dir(root / folder, quiet=1)
    refine = ["-m", "pyomo_sdasm", "refine", "hypersonic-ocp", "--budget", "14", "--json"]
    jobs = {
        "by hand": [root / "benchmarks" / "by_hand.py"],
        "paper preset": [*refine, "--preset", "paper", "--seed"],
        "default": [*refine, "--seed"],
    }
    runs = np.array([[process(*job, str(k)) for job in jobs.values()] for k in range(repeats)])
    medians = np.nanmedian(runs, axis=0)
    for name, (seconds, megabytes, qoi), times in zip(jobs, medians, runs[..., 0].T):
        print(
            f"{name:14}{seconds:6.2f} s{megabytes:6.0f} MB{qoi:11.3f} km   against by hand: time"
            f" {seconds / medians[0, 0]:.2f}, memory {megabytes / medians[0, 1]:.2f}   by seed:"
            f" {times.round(1)}"
        )


def warm_steps():
    """Where the time goes from the end of the first step to the end of the last."""
    import casadi

    import pyomo_sdasm as sd
    from pyomo_sdasm.models import hypersonic
    from pyomo_sdasm.nlp.ipopt import _Callback
    from pyomo_sdasm.refinement.ask_tell import Study
    from pyomo_sdasm.sensitivity import kkt

    spent, step_ends = collections.Counter(), []

    def timed(owner, name):
        original = getattr(owner, name)

        def call(*arguments, **keywords):
            start = time.perf_counter()
            result = original(*arguments, **keywords)
            if step_ends:
                spent[name] += time.perf_counter() - start
            if name == "_step":
                step_ends.append(time.perf_counter())
            return result

        return mock.patch.object(owner, name, call)

    parts = (casadi.Function, "call"), (_Callback, "eval_buffer"), (kkt, "splu"), (Study, "_step")
    with contextlib.ExitStack() as patches:
        for part in parts:
            patches.enter_context(timed(*part))
        sd.refine(hypersonic.max_downrange(), 14, preset="paper")
    total = step_ends[-1] - step_ends[0]
    ipopt, model, factor = (spent[name] / total for name in ("call", "eval_buffer", "splu"))
    print(
        f"warm step of {total / (len(step_ends) - 1):.3f} s: {ipopt + factor:.0%} inside IPOPT"
        f" ({ipopt:.0%}, of which {model:.0%} in the model's functions) and the KKT factorisation"
    )


def stock_loop(problem, budget):
    """The paper's loop, with each solve left to Pyomo's cyipopt solver.

    It gets our surrogate, grey box and acquisition, and even our first guess.
    """
    import pyomo.environ as pyo

    from pyomo_sdasm.acquisition import search
    from pyomo_sdasm.acquisition.pointwise import PointwiseBound
    from pyomo_sdasm.acquisition.situation import Situation
    from pyomo_sdasm.learning.fixed import interpolate
    from pyomo_sdasm.solving.guess import given_values, march
    from pyomo_sdasm.surrogates.kernels import Wendland
    from pyomo_sdasm.surrogates.protocol import Weights
    from pyomo_sdasm.transcription.pipeline import transcribe

    transcription, rng = transcribe(problem), np.random.default_rng(0)
    model, translation, mesh = (
        transcription.model,
        transcription.translation,
        transcription.structure.meshes[0],
    )
    (slot,), (function,) = transcription.slots, problem.functions
    if not transcription.optimising:
        model.goal = pyo.Objective(expr=model.x[model.t.last()])
    kernel, domain = Wendland(4 if transcription.optimising else 2), slot.signature.domain
    options = {"print_level": 0, "sb": "yes", "mu_strategy": "adaptive", "max_iter": 500}
    solver = pyo.SolverFactory("cyipopt", options=options)
    points = domain.from_unit(search.latin_hypercube(4, len(domain.lower), rng))
    while True:
        values = np.array([list(function.truth(*point).values()) for point in points])
        surrogate = interpolate(domain, points, values, kernel, 4)
        transcription.use([surrogate])
        if len(points) == 4:
            translation.load(march(transcription.structure, given_values(transcription.structure)))
        results, nlp = solver.solve(model, return_nlp=True)
        pyo.assert_optimal_termination(results)
        if len(points) == budget:
            return pyo.value(next(model.component_data_objects(pyo.Objective, active=True)))
        path = [[translation.variables[column].value for column in row] for row in slot.inputs]
        weights = Weights(
            np.array(path), nlp.get_duals()[-slot.rows.size :].reshape(slot.rows.shape)
        )
        now = Situation(domain, surrogate.errors, weights, mesh.times, mesh.weights)
        tried = search.TriedPoints(domain, points, points[:0])
        best, _ = search.among_candidates(PointwiseBound(now), now, tried, 20, rng)
        points = np.vstack([points, best])


def against_stock(repeats):
    from pyomo.contrib.pynumero.asl import AmplInterface

    import pyomo_sdasm as sd
    from pyomo_sdasm.models import hypersonic, shuttle

    if not (importlib.util.find_spec("cyipopt") and AmplInterface.available()):
        print("stock route: not installed")
        return

    def ours(problem, budget):
        return sd.refine(problem, budget, preset="paper", sensitivity="direct").qoi

    def timed(loop, build):
        start = time.perf_counter()
        qoi = loop(build(), 14)
        return time.perf_counter() - start, qoi

    for name, build in (
        ("shuttle-reentry", shuttle.problem),
        ("hypersonic-sim", hypersonic.simulation),
    ):
        runs = [[timed(loop, build) for loop in (ours, stock_loop)] for _ in range(repeats)]
        here, stock = np.median(runs, axis=0)
        print(
            f"{name}: stock route {stock[0]:.2f} s (QoI {stock[1]:.6g}), ours {here[0]:.2f} s"
            f" (QoI {here[1]:.6g}), {stock[0] / here[0]:.1f} times faster"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=7)
    count = parser.parse_args().repeats
    logging.disable(logging.WARNING)
    # First, because a child's peak memory starts from its parent's.
    whole_processes(count)
    warm_steps()
    against_stock(count)
