import errno
import itertools
import os
import signal
import threading
import time
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import replace

import pytest
from scipy.spatial.distance import pdist

import pyomo_sdasm as sd
from pyomo_sdasm.evaluation.run_once import evaluate
from pyomo_sdasm.workflow import dispatch
from tests.clusters import local_cluster
from tests.toys import QUICK, Counted, drag, points_of, problem


def test_an_executor_is_kept_full_and_its_points_spread_out():
    together = threading.Barrier(4)

    def truth(x, u):
        together.wait(60)
        return drag(x, u)

    with ThreadPoolExecutor(4) as threads:
        result = sd.refine(problem(truth), 8, executor=threads, **QUICK)
        assert threads.submit(int).result() == 0  # it is the user's to close
    assert result.samples.status.tolist() == ["ok"] * 8
    assert pdist(result.samples[["x", "u"]][4:]).mean() > 0.2


def test_a_slow_evaluation_holds_up_no_other():
    calls, last = itertools.count(1), threading.Event()

    def truth(x, u):
        call = next(calls)
        if call == 8:
            last.set()
        assert call != 1 or last.wait(60)
        return drag(x, u)

    with ThreadPoolExecutor(2) as threads:
        result = sd.refine(problem(truth), 8, executor=threads, **QUICK)
    assert result.samples.status.tolist() == ["ok"] * 8
    assert "refine" in set(result.samples.origin)
    assert result.history.evaluations.iloc[-1] == 8


def test_a_function_that_crashes_its_process_fails_only_its_own_point(tmp_path):
    def truth(x, u):
        if x > 1:  # one point of a Latin hypercube of four
            os.kill(os.getpid(), signal.SIGKILL)
        return {"f": x * u}

    samples = sd.refine(problem(truth), 4, initial=4, workers=2, **QUICK).samples
    assert samples.cause[samples.x > 1].tolist() == ["the worker process died (SIGKILL)"]
    assert samples.status[samples.x <= 1].tolist() == ["ok"] * 3


def test_a_broken_executor_costs_no_budget_and_blames_no_point(tmp_path):
    class Broken(Executor):
        def submit(self, *_):
            future = Future()
            future.set_exception(BrokenProcessPool("gone"))
            return future

    with pytest.raises(sd.EvaluationError, match=r"executor could not run .*gone"):
        sd.refine(problem(), 4, executor=Broken(), workers=2, out=tmp_path, **QUICK)
    assert sd.resume(problem(), tmp_path).samples.status.tolist() == ["ok"] * 4


@pytest.mark.skipif(os.name != "posix", reason="runs a shell script")
def test_a_command_that_the_batch_system_ends_is_started_again(tmp_path):
    script = "if mkdir ../ended; then rm .running; sleep 60; fi; echo f = {x}; : {u}"
    result = sd.refine(problem(sd.Command(["sh", "-c", script])), 2, out=tmp_path, **QUICK)
    assert result.samples.status.tolist() == ["ok"] * 2


def test_a_driver_in_trouble_waits_for_what_is_running(tmp_path, monkeypatch):
    calls, trouble = itertools.count(1), threading.Event()

    def truth(x, u):
        assert next(calls) != 1 or trouble.wait(60)
        return drag(x, u)

    def step(*_):
        threading.Timer(0.1, trouble.set).start()
        raise OSError(errno.ENOSPC, "full")

    monkeypatch.setattr("pyomo_sdasm.refinement.ask_tell.take_step", step)
    with ThreadPoolExecutor(2) as threads:
        with pytest.raises(OSError, match="full"):
            sd.refine(problem(truth), executor=threads, out=tmp_path, **QUICK)
        assert set(sd.load(tmp_path).samples.status) == {"ok"}


@pytest.mark.parametrize("options", [{"workers": 0}, {"workers": 2.5}, {"executor": 4}])
def test_bad_workers_are_refused(options):
    with pytest.raises(sd.InputError, match="must be a"):
        sd.refine(problem(), **options)


@pytest.mark.parametrize("shared", [True, False])
def test_only_our_own_retries_repeat_a_point_that_kills_its_dask_worker(
    tmp_path, monkeypatch, shared
):
    distributed = pytest.importorskip("distributed")
    if not shared:  # the workers are given a folder that they cannot make
        (tmp_path / "file").touch()
        monkeypatch.setattr(
            dispatch, "evaluate", lambda task: evaluate(replace(task, folder=tmp_path / "file/0"))
        )
    counted = Counted(tmp_path / "calls")

    def truth(x, u):
        if x > 1 and not (tmp_path / "killed").exists():
            (tmp_path / "killed").touch()
            os.kill(os.getpid(), signal.SIGKILL)
            time.sleep(60)
        with (tmp_path / "calls").open("a") as file:
            file.write(f"{x!r} {u!r}\n")
        return {"f": x * u + x**3}

    with (
        local_cluster(tmp_path, workers=2, threads=1) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        result = sd.refine(problem(truth), 7, executor=client, initial=4, retries=1, **QUICK)
    assert (tmp_path / "killed").exists()
    failed, good = (result.samples[result.samples.status == s] for s in ("failed", "ok"))
    assert failed.cause.str.startswith("the worker process died").tolist() == [True]
    assert points_of(good[good.origin == "retry"]) == points_of(failed)
    assert sorted(counted.calls) == sorted(points_of(good))
