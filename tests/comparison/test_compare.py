import math
import os
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import replace
from multiprocessing import get_context

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from pyomo.dae import ContinuousSet, DerivativeVar, Integral
from scipy.optimize import least_squares

import pyomo_sdasm as sd
from pyomo_sdasm.comparison.compare import Comparison
from pyomo_sdasm.evaluation.executors import Inline
from tests import toys

SMALL = {"preset": "paper", "strategies": ["sd", "lh"], "seeds": 2}


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    out = tmp_path_factory.mktemp("comparison")
    return sd.compare(toys.problem(), 6, out=out, **SMALL), out


def test_each_row_is_what_refine_gives_with_that_budget(serial):
    runs, exact = serial[0].runs, sd.solve(toys.problem(), mesh_check=False).qoi
    assert list(zip(runs.strategy, runs.seed, runs.evaluations)) == [
        (strategy, seed, size) for strategy in ("sd", "lh") for seed in (0, 1) for size in (4, 5, 6)
    ]
    for row in runs[runs.seed == 1].itertuples():
        alone = sd.refine(
            toys.problem(), row.evaluations, seed=1, strategy=row.strategy, preset="paper"
        )
        assert (row.qoi, row.error_estimate) == pytest.approx((alone.qoi, alone.error_estimate))
        assert row.relative_error == pytest.approx(abs(alone.qoi / exact - 1))
    assert "tracking_error" not in runs


def test_the_files_hold_the_tables_and_are_never_overwritten(serial):
    comparison, out = serial
    with pytest.raises(sd.InputError, match="not an empty folder"):
        sd.compare(toys.problem(), 5, out=out)
    runs = pd.read_csv(out / "runs.csv")
    pd.testing.assert_frame_equal(runs.drop(columns="note"), comparison.runs.drop(columns="note"))
    pd.testing.assert_frame_equal(pd.read_csv(out / "summary.csv"), comparison.summary)


def summary_of(errors):
    runs = pd.DataFrame({"strategy": "a", "evaluations": 4, "relative_error": errors})
    return Comparison(runs, None).summary.iloc[0]


@pytest.mark.parametrize("count", [1, 2, 6, 9])
def test_the_quantiles_are_numpys(count):
    errors = np.random.default_rng(count).random(count)
    found = summary_of(errors)[["q25", "median", "q75", "worst"]].tolist()
    assert found == pytest.approx(np.quantile(errors, [0.25, 0.5, 0.75, 1]))


def test_failures_count_in_the_quantiles():
    row = summary_of([math.inf, 1.0, 3.0, math.inf, 2.0])
    assert row[["runs", "failed", "q25", "median", "q75"]].tolist() == [5, 2, 2, 3, math.inf]


def steered(limit=None):
    """x' = g(u) by the implicit Euler method, in four steps."""
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 1))
    m.x, m.g, m.u = pyo.Var(m.t), pyo.Var(m.t), pyo.Var(m.t, bounds=(-1, 1), initialize=0)
    m.dx = DerivativeVar(m.x)
    m.x[0].fix(0)
    m.ode = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == m.g[t])
    m.effort = Integral(m.t, wrt=m.t, rule=lambda m, t: (1 + t) * m.u[t] ** 2)
    m.cost = pyo.Objective(expr=m.effort - m.x[1])
    if limit is not None:
        m.reach = pyo.Constraint(expr=m.x[1] >= limit)
    push = sd.ComponentFunction(
        "push", {"u": m.u}, {"g": m.g}, {"u": (-1, 1)}, lambda u: {"g": math.sin(2 * u) + 0.3}
    )
    return sd.Problem(m, [push], qoi=m.x[1], nfe=4, ncp=1, weights={"x": 5.0, "u": 2.0})


def test_the_tracking_error_matches_an_independent_least_squares_fit():
    runs = sd.compare(steered(), 6, strategies=["sd"], seeds=1, at=[4], preset="paper").runs
    for row in runs.itertuples():
        planned = sd.refine(steered(), row.evaluations, preset="paper").trajectory[1:]

        def tracked(u):
            return np.cumsum(np.sin(2 * u) + 0.3) / 4

        def misses(u, planned=planned):
            return np.append(5**0.5 * (tracked(u) - planned.x), 2**0.5 * (u - planned.u))

        reached = tracked(least_squares(misses, planned.u, xtol=1e-14, ftol=1e-14, gtol=1e-14).x)[
            -1
        ]
        assert abs(reached - row.qoi) > 1e-6
        assert row.tracking_qoi == pytest.approx(reached, abs=2e-8)
        assert row.tracking_error == pytest.approx(abs(row.qoi / reached - 1), rel=0.02)
    assert runs.evaluations.tolist() == [4, 6]


def test_a_run_that_stops_early_keeps_its_answer():
    def linear(x, u):
        return {"f": x + u}

    alone = sd.refine(toys.problem(linear), 12, mesh_check=False)
    runs = sd.compare(toys.problem(linear), 12, strategies="sd", seeds=1).runs
    assert alone.evaluations < 12 == runs.evaluations.iloc[-1]
    assert runs.qoi.iloc[-1] == pytest.approx(alone.qoi, rel=1e-12)


def test_a_strategy_that_raises_fails_from_there_on(caplog):
    def broken(situation):
        raise RuntimeError("no idea")

    strategies = {"broken": {"strategy": broken}, "plain": {}}
    comparison = sd.compare(toys.problem(), 6, strategies=strategies, seeds=[3], preset="paper")
    assert comparison.runs.status.tolist() == ["solved", "crashed", "crashed"] + ["solved"] * 3
    assert comparison.summary.failed.tolist() == [0, 1, 1, 0, 0, 0]
    assert comparison.runs.groupby("strategy").relative_error.median()["broken"] == math.inf
    assert "broken: 1 of 1 runs ended without an answer" in caplog.text
    assert "no idea" in caplog.text


def test_runs_whose_evaluations_fail_are_counted():
    def narrow(x, u):
        """It works only along the true trajectory, where the Latin hypercubes rarely fall."""
        if abs(u) > 0.51 or not -0.01 < x < 1.01:
            raise ValueError("diverged")
        return toys.drag(x, u)

    settings = {"strategy": "lh", "preset": "paper"}
    comparison = sd.compare(toys.problem(narrow), 5, strategies={"lh": settings}, seeds=4, at=[])
    alone = [sd.refine(toys.problem(narrow), 5, seed=seed, **settings) for seed in range(4)]
    failed = [result.status == "evaluation_failed" for result in alone]
    assert any(failed)
    assert (comparison.runs.status == "evaluation_failed").tolist() == failed
    assert comparison.summary.failed.tolist() == [sum(failed)]


def test_there_is_no_comparison_without_a_true_solution(tmp_path):
    with pytest.raises(sd.ModelError, match="nothing to compare with"):
        sd.compare(steered(limit=5), 5, out=tmp_path / "out")
    with pytest.raises(sd.InputError, match="truth=None"):
        sd.compare(toys.problem(None), 5, out=tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_true_qoi_of_zero_gives_absolute_errors(caplog):
    problem = toys.problem()
    problem = replace(problem, qoi=problem.model.x[0] - 1)
    runs = sd.compare(problem, 4, strategies=["sd"], seeds=1, preset="paper").runs
    assert runs.relative_error.tolist() == [0]
    assert "errors are absolute" in caplog.text


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strategies": ["sd", "best"]}, "Unknown strategy 'best'"),
        ({"strategies": []}, "strategies takes names"),
        ({"strategies": {"mine": len}}, "labels with options"),
        ({"strategy": "sd"}, "strategies=, not strategy="),
        ({"strategies": {"a": {"seed": 1}}}, "no option 'seed'"),
        ({"rtol": 1e-3}, "no option 'rtol'"),
        ({"seeds": 0}, "seeds must be"),
        ({"seeds": 10**12}, "seeds must be"),
        ({"seeds": [1, 1]}, "different seeds"),
        ({"seeds": [-1]}, "seed must be"),
        ({"at": [3]}, "at 3 evaluations: the initial design takes 4"),
        ({"at": [21]}, "at 21 evaluations"),
        ({"at": 8}, "at takes a list"),
        ({"at": [4.5]}, "at takes a list"),
        ({"budget": 2}, "the initial design takes 4"),
        ({"initial": "old.csv"}, "initial must be a whole number"),
        ({"workers": 0}, "workers must be"),
    ],
)
def test_bad_options_are_refused_before_any_evaluation(tmp_path, options, message):
    counted = toys.Counted(tmp_path / "calls")
    with pytest.raises(sd.InputError, match=message):
        sd.compare(toys.problem(counted), **options)
    assert not counted.calls


@pytest.mark.parametrize(
    "pool",
    [lambda: ThreadPoolExecutor(3), lambda: ProcessPoolExecutor(1, get_context("spawn"))],
    ids=["threads", "processes"],
)
def test_any_executor_gives_the_serial_table(serial, pool):
    with pool() as executor:
        comparison = sd.compare(toys.problem(), 6, executor=executor, **SMALL)
    pd.testing.assert_frame_equal(comparison.runs, serial[0].runs)


def test_a_run_that_kills_its_worker_is_counted():
    def fatal(situation):
        os._exit(3)

    strategies = {"fatal": {"strategy": fatal}, "sd": {}}
    options = {"seeds": 1, "at": [], "preset": "paper", "workers": 2}
    runs = sd.compare(toys.problem(), 5, strategies=strategies, **options).runs
    assert runs.status.tolist() == ["crashed", "solved"]
    assert "worker process died" in runs.note[0]


def test_a_broken_executor_is_an_error_and_finished_runs_are_kept(tmp_path):
    class Tiring(Inline):
        left = 1

        def submit(self, *arguments):
            if self.left:
                self.left -= 1
                return super().submit(*arguments)
            (future := Future()).set_exception(ConnectionResetError("the cluster is gone"))
            return future

    with pytest.raises(sd.EvaluationError, match="the cluster is gone"):
        sd.compare(toys.problem(), 5, executor=Tiring(), out=tmp_path, **SMALL)
    assert pd.read_csv(tmp_path / "runs.csv").evaluations.tolist() == [4, 5]
    assert not (tmp_path / "summary.csv").exists()


def test_a_model_that_cannot_be_pickled_travels_as_its_builder(serial):
    def build():
        problem = toys.problem()
        problem.model.handle = Unpicklable()
        return problem

    class Unpicklable:
        def __deepcopy__(self, memo):
            return self

        def __reduce__(self):
            raise TypeError("stay here")

    class Pickling(Executor):
        submit = Inline.submit

    with pytest.raises(sd.ModelError, match="a function that builds the problem"):
        sd.compare(build(), 6, executor=Pickling(), **SMALL)
    runs = sd.compare(build, 6, executor=Pickling(), **SMALL | {"strategies": ["sd"]}).runs
    pd.testing.assert_frame_equal(runs, serial[0].runs[:6])
