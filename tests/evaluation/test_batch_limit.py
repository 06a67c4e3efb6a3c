"""A stand-in for SLURM at a job's time limit: SIGCONT, then SIGTERM, to each of its processes."""

import os
import signal
import subprocess
import sys
import uuid
from contextlib import suppress

import psutil
import pytest

import pyomo_sdasm as sd

SOLVER = """
import os, pathlib, signal, sys, time

def finish(*_):  # as SU2 does
    print("y = 99", flush=True)
    os._exit(0)

signal.signal(signal.SIGTERM, finish if sys.argv[2] == "finish" else signal.SIG_DFL)
if "JOB" in os.environ and pathlib.Path.cwd().name == "0002":
    pathlib.Path("../../../held").touch()
    time.sleep(60)
print("y =", float(sys.argv[1]) ** 2)
"""
MODEL = """
import sys
import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar
import pyomo_sdasm as sd

def problem():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.y = pyo.Var(m.t), pyo.Var(m.t)
    m.rate = DerivativeVar(m.x)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == -m.y[t])
    m.x[0].fix(1)
    truth = sd.Command([*{wrapper}, sys.executable, "solver.py", "{{x}}", "{on_term}"])
    f = sd.ComponentFunction("f", {{"x": m.x}}, {{"y": m.y}}, {{"x": (0, 1)}}, truth)
    return sd.Problem(m, [f], qoi=m.x[1], nfe=5)
"""


def processes_of(job):
    """Only those that this test started, which carry its mark."""
    found = psutil.process_iter(["environ", "pid"])
    return [each for each in found if (each.info["environ"] or {}).get("JOB") == job]


@pytest.mark.parametrize(
    ("on_term", "wrapper", "solver_first"),
    [
        ("finish", [], False),
        ("finish", [], True),
        ("die", [], True),
        ("finish", ["sh", "-c", 'trap : TERM; "$0" "$@"; echo ended'], True),
    ],
)
def test_an_interrupted_evaluation_runs_again(on_term, wrapper, solver_first, tmp_path, until):
    (tmp_path / "solver.py").write_text(SOLVER)
    (tmp_path / "model.py").write_text(MODEL.format(wrapper=wrapper, on_term=on_term))
    sdasm, job = [sys.executable, "-m", "pyomo_sdasm"], uuid.uuid4().hex
    words = ["refine", "model.py", "--budget", "4", "--out", "run"]
    with subprocess.Popen([*sdasm, *words], cwd=tmp_path, env={**os.environ, "JOB": job}):
        until((tmp_path / "held").exists)
        members = sorted(processes_of(job), key=psutil.Process.create_time, reverse=solver_first)
        for process in members:
            with suppress(psutil.NoSuchProcess):
                process.send_signal(signal.SIGCONT)
                process.send_signal(signal.SIGTERM)
    assert sd.load(tmp_path / "run").samples.status.tolist()[:2] == ["ok", "pending"]

    subprocess.run([*sdasm, "resume", "run"], cwd=tmp_path, check=True)
    result = sd.load(tmp_path / "run")
    assert result.samples.y.tolist() == pytest.approx(result.samples.x**2)
    assert (result.evaluations, result.qoi) == (4, pytest.approx(0.5, rel=2e-2))
