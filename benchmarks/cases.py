"""Families of cases: the evaluations that they need, their true errors, and the time for each.

python benchmarks/cases.py [evaluations] [speed] [scale] [--problems 7] [--stream reporting]
"""

import argparse
import logging
import math
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import casadi
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from drawn_problems import KINDS, STREAMS, draw
from limited_problems import battery, engine, pull_up
from pyomo.dae import ContinuousSet
from scipy.integrate import solve_ivp

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import ode
from pyomo_sdasm.refinement.sweep import Sweeper

RTOL = 1e-3


def drag(v, h):
    mach = v / (340 - 0.004 * h)
    return {"cd": 0.25 + 0.15 * math.tanh(4 * (mach - 1)) / (1 + 0.1 * mach**2)}


def rates(h, v, gamma, cd, mass, maths):
    slowing = 0.011 * maths.exp(-h / 8000) * v**2 * cd / mass
    return [
        v * maths.cos(gamma),
        v * maths.sin(gamma),
        -slowing - 9.81 * maths.sin(gamma),
        -9.81 * maths.cos(gamma) / v,
    ]


def shell(count):
    m = pyo.ConcreteModel()
    m.t, m.mass = ContinuousSet(bounds=(0, 40)), pyo.Param(initialize=43, mutable=True)
    m.x, m.h, m.v, m.gamma, m.cd = (pyo.Var(m.t) for _ in range(5))
    for k, (state, start) in enumerate(zip((m.x, m.h, m.v, m.gamma), (0, 0, 700, 0.6))):
        ode(state, lambda t, k=k: rates(m.h[t], m.v[t], m.gamma[t], m.cd[t], m.mass, pyo)[k])
        state[0].fix(start)
    spread = np.random.default_rng(0).normal([43, 700, 0.6], [2, 25, 0.03], (count, 3))
    cases = pd.DataFrame(spread, columns=["mass", "v[0]", "gamma[0]"]) if count else None
    aero = sd.ComponentFunction(
        "aero", {"v": m.v, "h": m.h}, {"cd": m.cd}, {"v": (150, 850), "h": (-500, 9000)}, drag
    )
    return sd.Problem(m, [aero], m.x[40], cases=cases)


def shell_range(mass, speed, angle):
    def slopes(t, y):
        return rates(*y[1:], drag(y[2], y[1])["cd"], mass, math)

    return solve_ivp(slopes, (0, 40), [0, 0, speed, angle], rtol=1e-9, atol=1e-9).y[0, -1]


def family(job):
    """The problem with its cases, their true answers as a function of the table, and rtol."""
    if job == "shell":
        return shell(1000), lambda table: [shell_range(*row) for row in table.to_numpy()], 1e-4
    if isinstance(job, tuple):  # a drawn simulation, with dispersed initial states
        stream, number = job
        drawn = next(
            d for k in range(99) if not (d := draw(stream, number + k * len(KINDS))).control
        )
        starts = np.random.default_rng(number).normal(
            drawn.plant.start, 0.05, (1000, len(drawn.plant.start))
        )
        cases = pd.DataFrame(starts, columns=[f"x[0,{k}]" for k in range(starts.shape[1])])

        def answers(table):
            plants = (replace(drawn.plant, start=row) for row in table.to_numpy())
            return [p.reward @ p.states(drawn.law, [1.0])[-1] + drawn.offset for p in plants]

        return replace(drawn.problem, cases=cases), answers, drawn.rtol
    make, name, values = SWEEPS[job]

    def optimum(value):
        problem = make()[0]
        problem.model.find_component(name).fix(value)
        return sd.solve(problem, rtol=RTOL / 10).qoi

    return (
        replace(make()[0], cases=pd.DataFrame({name: values})),
        lambda table: [*map(optimum, table[name])],
        RTOL,
    )


SWEEPS = {
    "battery": (battery, "charge[1]", np.linspace(0.6, 0.9, 30)),
    "engine": (engine, "v[1]", np.linspace(0.8, 1.15, 30)),
    "pull-up": (pull_up, "v[0]", np.linspace(230, 300, 30)),
}


def evaluations(job):
    logging.disable(logging.ERROR)
    problem, answers, rtol = family(job)
    nominal = sd.refine(replace(problem, cases=None), 150, rtol=rtol)
    began, result = time.process_time(), sd.refine(problem, 150, rtol=rtol)
    seconds, good = time.process_time() - began, result.cases[result.cases.status == "converged"]
    good = good.iloc[
        :: 1 if job == "shell" else 5 if job in SWEEPS else 4
    ]  # the references are slow
    errors = np.abs(good.qoi / answers(good[problem.cases.columns]) - 1) / rtol
    return {
        "problem": f"drawn, {KINDS[job[1] % len(KINDS)]}" if isinstance(job, tuple) else job,
        "status": result.status,
        "converged cases": (result.cases.status == "converged").sum(),
        "nominal": nominal.evaluations,
        "family": result.evaluations,
        "checked": len(good),
        "within rtol": (errors <= 1).sum(),
        "worst / rtol": errors.max(),
        "seconds": seconds,
    }


def by_hand(cases, nfe=20):
    """Seconds for each warm IPOPT solve of the shell in CasADi, with the formula for its drag."""
    nodes = [0, *casadi.collocation_points(3, "radau")]
    slopes = np.array(casadi.collocation_interpolators(nodes[1:])[0])
    p, y = casadi.SX.sym("p", 3), casadi.SX.sym("y", 4, 3 * nfe)
    path, equations = casadi.horzcat(casadi.vertcat(0, 0, p[1], p[2]), y), []
    for k in range(3 * nfe):
        _, h, v, gamma = casadi.vertsplit(y[:, k])
        mach = v / (340 - 0.004 * h)
        cd = 0.25 + 0.15 * casadi.tanh(4 * (mach - 1)) / (1 + 0.1 * mach**2)
        slope = path[:, k - k % 3 : k - k % 3 + 4] @ slopes[k % 3 + 1] * nfe / 40
        equations.append(slope - casadi.vertcat(*rates(h, v, gamma, cd, p[0], casadi)))
    program = {"x": casadi.vec(y), "p": p, "f": 0, "g": casadi.vertcat(*equations)}
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes"}}
    solver = casadi.nlpsol("shell", "ipopt", program, options)
    x = solver(x0=np.tile([8000, 3000, 400, 0.3], 3 * nfe), p=[43, 700, 0.6], lbg=0, ubg=0)["x"]
    assert abs(float(x[-4]) / shell_range(43, 700, 0.6) - 1) < 1e-4
    began = time.process_time()
    for row in cases.to_numpy():
        solver(x0=x, p=row, lbg=0, ubg=0)
    return (time.process_time() - began) / len(cases)


def sweep_cost(count, mesh_check=False):
    """Seconds for each case, and the peak of memory in MB."""
    logging.disable(logging.ERROR)
    spent, sweep = [], Sweeper.__call__

    def timed(*arguments):
        began, found = time.process_time(), sweep(*arguments)
        spent.append(time.process_time() - began)
        return found

    Sweeper.__call__ = timed
    sd.refine(shell(count), 14, mesh_check=mesh_check)
    return spent[0] / count, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["evaluations", "speed", "scale"])
    parser.add_argument("--problems", type=int, default=7)
    parser.add_argument("--stream", choices=list(STREAMS), default="reporting")
    options = parser.parse_args()
    if "evaluations" in options.parts:
        jobs = ["shell", *SWEEPS, *((options.stream, k) for k in range(options.problems))]
        with ProcessPoolExecutor(2) as pool:
            print(pd.DataFrame(pool.map(evaluations, jobs)).round(2).to_string(index=False))
    if "speed" in options.parts:
        theirs = by_hand(shell(300).cases)
        for check in (False, True):
            ours = in_new_process(sweep_cost, 300, check)[0]
            print(f"mesh_check={check}: {1e3 * ours:.1f} ms, {ours / theirs:.1f} times CasADi's")
    for count in (1000, 10_000) if "scale" in options.parts else ():
        seconds, megabytes = in_new_process(sweep_cost, count)
        print(f"{count} cases: {seconds * count:.0f} s, {megabytes:.0f} MB")
