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
from itertools import product
from multiprocessing import get_context

import casadi
import numpy as np
import pandas as pd
import pyomo.environ as pyo
from drawn_problems import KINDS, STREAMS, draw
from limited_problems import battery, engine, pull_up
from pyomo.dae import ContinuousSet, Integral
from scipy.integrate import solve_ivp

import pyomo_sdasm as sd
from pyomo_sdasm.models.flight import ode
from pyomo_sdasm.refinement.families.members import Members
from pyomo_sdasm.refinement.families.sweep import Sweeper

RTOL = 1e-3
MOST_LIFT, LIFT_COST = 2.0, 0.5  # m/s^2; m for each m^2/s^3


def drag(v, h):
    mach = v / (340 - 0.004 * h)
    return {"cd": 0.25 + 0.15 * math.tanh(4 * (mach - 1)) / (1 + 0.1 * mach**2)}


def rates(h, v, gamma, cd, mass, lift, maths):
    slowing = 0.011 * maths.exp(-h / 8000) * v**2 * cd / mass
    return [
        v * maths.cos(gamma),
        v * maths.sin(gamma),
        -slowing - 9.81 * maths.sin(gamma),
        (lift - 9.81 * maths.cos(gamma)) / v,
    ]


def shell(count, steered=False):
    """If `steered`, it chooses its lift for the greatest range, less a cost for that lift."""
    m = pyo.ConcreteModel()
    m.t, m.mass = ContinuousSet(bounds=(0, 40)), pyo.Param(initialize=43, mutable=True)
    m.x, m.h, m.v, m.gamma, m.cd = (pyo.Var(m.t) for _ in range(5))
    if steered:
        m.lift = pyo.Var(m.t, bounds=(-MOST_LIFT, MOST_LIFT), initialize=0)
        m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: m.lift[t] ** 2)
        m.gain = pyo.Objective(expr=m.x[40] - LIFT_COST * m.effort, sense=pyo.maximize)

    def slopes(t):
        return rates(m.h[t], m.v[t], m.gamma[t], m.cd[t], m.mass, m.lift[t] if steered else 0, pyo)

    for k, (state, start) in enumerate(zip((m.x, m.h, m.v, m.gamma), (0, 0, 700, 0.6))):
        ode(state, lambda t, k=k: slopes(t)[k])
        state[0].fix(start)
    spread = np.random.default_rng(0).normal([43, 700, 0.6], [2, 25, 0.03], (count, 3))
    cases = pd.DataFrame(spread, columns=["mass", "v[0]", "gamma[0]"]) if count else None
    aero = sd.ComponentFunction(
        "aero", {"v": m.v, "h": m.h}, {"cd": m.cd}, {"v": (150, 850), "h": (-500, 9000)}, drag
    )
    return sd.Problem(m, [aero], None if steered else m.x[40], cases=cases)


def shell_range(mass, speed, angle):
    def slopes(t, y):
        return rates(*y[1:], drag(y[2], y[1])["cd"], mass, 0, math)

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
    good = good.iloc[:: 1 if job == "shell" else 5]  # the other references are slow
    errors = np.abs(good.qoi / answers(good[problem.cases.columns]) - 1) / rtol
    return {
        "problem": f"drawn, {KINDS[job[1] % len(KINDS)]}" if isinstance(job, tuple) else job,
        "status": result.status,
        "cases": result.cases.status.value_counts().to_dict(),
        "nominal": nominal.evaluations,
        "family": result.evaluations,
        "checked": len(good),
        "within rtol": (errors <= 1).sum(),
        "within its bar": (errors * rtol * good.qoi.abs() <= good.qoi_error).sum(),
        "worst / rtol": errors.max(),
        "seconds": seconds,
    }


def by_hand(steered, nfe=20):
    """A warm IPOPT solve of one case of the shell in CasADi, with the formula for its drag."""
    nodes = casadi.collocation_points(3, "radau")
    slopes, _, weights = (np.array(each) for each in casadi.collocation_coeff(nodes))
    p, y = casadi.SX.sym("p", 3), casadi.SX.sym("y", 4, 3 * nfe)
    lift = casadi.SX.sym("lift", 3 * nfe * steered)
    path, equations = casadi.horzcat(casadi.vertcat(0, 0, p[1], p[2]), y), []
    for k in range(3 * nfe):
        _, h, v, gamma = casadi.vertsplit(y[:, k])
        mach = v / (340 - 0.004 * h)
        cd = 0.25 + 0.15 * casadi.tanh(4 * (mach - 1)) / (1 + 0.1 * mach**2)
        slope = path[:, k - k % 3 : k - k % 3 + 4] @ slopes[:, k % 3] * nfe / 40
        wanted = rates(h, v, gamma, cd, p[0], lift[k] if steered else 0, casadi)
        equations.append(slope - casadi.vertcat(*wanted))
    effort = casadi.dot(np.tile(weights.ravel(), nfe) * 40 / nfe, lift**2) if steered else 0
    program = {"x": casadi.vertcat(casadi.vec(y), lift), "p": p, "g": casadi.vertcat(*equations)}
    program["f"] = (LIFT_COST * effort - y[0, -1]) * steered
    quiet = {"print_level": 0, "sb": "yes"}
    warm = quiet | {"warm_start_init_point": "yes", "mu_init": 1e-6}
    first, again = (
        casadi.nlpsol("shell", "ipopt", program, {"print_time": False, "ipopt": options})
        for options in (quiet, warm)
    )
    most = np.append(np.full(y.numel(), np.inf), np.full(lift.numel(), MOST_LIFT))
    bounds = {"lbx": -most, "ubx": most, "lbg": 0, "ubg": 0}
    guess = np.append(np.tile([8000, 3000, 400, 0.3], 3 * nfe), np.zeros(lift.numel()))
    nominal = first(x0=guess, p=[43, 700, 0.6], **bounds)
    start = {f"{name}0": nominal[name] for name in ("x", "lam_x", "lam_g")}

    def solve(row):
        found = again(p=row, **start, **bounds)
        return float(-found["f"] if steered else found["x"][-4])

    return solve


def sweep_cost(count, steered=False, mesh_check=False, compared=False):
    """CPU seconds for each case, those by hand if `compared`, and the peak of memory in MB.

    Each batch is solved by hand right before ours, so that both meet the same load on the machine.
    """
    logging.disable(logging.ERROR)
    seconds, sweep, batch = {"all": 0.0, "by hand": 0.0}, Sweeper.__call__, Members.solve
    solve, answers = by_hand(steered), {}

    def timed(name, function):
        def call(*arguments):
            began, found = time.process_time(), function(*arguments)
            seconds[name] += time.process_time() - began
            return found

        return call

    def both(members, nominal, rows, places):
        for row in rows if compared else ():
            answers[tuple(row)] = timed("by hand", solve)(row)
        return batch(members, nominal, rows, places)

    Sweeper.__call__, Members.solve = timed("all", sweep), both
    table = sd.refine(shell(count, steered), 14, mesh_check=mesh_check).cases
    if compared:
        theirs = [answers[tuple(row)] for row in table.iloc[:, :3].to_numpy()]
        assert np.allclose(table.qoi, theirs, rtol=1e-2)
    ours, theirs = (seconds["all"] - seconds["by hand"]) / count, seconds["by hand"] / count
    return ours, theirs, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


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
        for job in jobs:
            print(pd.DataFrame([evaluations(job)]).round(2).to_string(index=False), flush=True)
    for steered, check in product((False, True), repeat=2) if "speed" in options.parts else ():
        ours, theirs, _ = in_new_process(sweep_cost, 100 if steered else 300, steered, check, True)
        print(
            f"{'control' if steered else 'simulation'}, mesh_check={check}: {1e3 * ours:.1f} ms,"
            f" {ours / theirs:.1f} times CasADi's {1e3 * theirs:.1f} ms"
        )
    for count in (1000, 10_000) if "scale" in options.parts else ():
        seconds, _, megabytes = in_new_process(sweep_cost, count)
        print(f"{count} cases: {seconds * count:.1f} s, {megabytes:.0f} MB")
