import multiprocessing
import os
import signal
import socket
import sys
import threading
import time
from concurrent.futures import ProcessPoolExecutor, wait

import pytest

from pyomo_sdasm.errors import EvaluationError, InputError, ModelError
from pyomo_sdasm.evaluation import executors
from pyomo_sdasm.evaluation.command import Command
from pyomo_sdasm.evaluation.executors import Inline, open_executor, submit
from pyomo_sdasm.evaluation.outcome import stored_outcome
from pyomo_sdasm.evaluation.run_once import Task, evaluate
from tests.clusters import local_cluster

POOL_DRIVER = """
    import multiprocessing, os, signal, time
    from pathlib import Path
    from pyomo_sdasm.evaluation.executors import open_executor, submit
    from pyomo_sdasm.evaluation.run_once import Task, evaluate

    def truth(x):
        semaphore = multiprocessing.Lock()
        Path("pid.tmp").write_text(str(os.getpid()))
        Path("pid.tmp").rename("pid")
        while not Path("go").exists():
            time.sleep(0.02)
        return {"y": x}

    signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with open_executor(2) as (executor, _):
            submit(executor, evaluate, Task(truth, {"x": 1.0}, ("y",), Path("0"))).result()
    except KeyboardInterrupt:
        pass
"""


@pytest.mark.parametrize("workers", [None, 1])
def test_one_worker_runs_in_the_calling_thread(workers):
    def interrupt():
        raise KeyboardInterrupt

    with open_executor(workers) as (executor, count):
        assert (type(executor), count) == (Inline, 1)
        assert submit(executor, threading.get_ident).result() == threading.get_ident()
        assert isinstance(submit(executor, lambda: 1 / 0).exception(), ZeroDivisionError)
        with pytest.raises(KeyboardInterrupt):
            submit(executor, interrupt)


def test_a_function_in_a_local_worker_can_spawn_processes_of_its_own():
    def parallel_solver():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            return pool.apply_async(abs, (-1,)).get(20)

    with open_executor(2) as (executor, _):
        assert submit(executor, parallel_solver).result() == 1


def test_closures_reach_a_standard_process_pool():
    offset, lock = 3, threading.Lock()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        assert submit(executor, lambda x: x + offset, 1).result() == 4
        with pytest.raises(ModelError, match="cannot be sent to a worker"):
            submit(executor, lambda: lock)


def test_a_crash_fails_only_its_own_future_and_the_worker_is_replaced(tmp_path):
    def patient():
        while not (tmp_path / "go").exists():
            time.sleep(0.02)
        return os.getpid()

    with open_executor(2) as (executor, _):
        bystander = submit(executor, patient)
        victim = submit(executor, lambda: os.kill(os.getpid(), signal.SIGKILL))
        with pytest.raises(EvaluationError, match=r"worker process died \(SIGKILL\)"):
            victim.result()
        replacement = submit(executor, os.getpid).result()
        assert submit(executor, os.getpid).result() == replacement
        (tmp_path / "go").touch()
        assert wait([bystander]).done.pop().result() not in (replacement, os.getpid())


def test_an_orphaned_worker_finishes_its_task_and_exits(tmp_path, driver, until, gone):
    process = driver(POOL_DRIVER)
    until((tmp_path / "pid").exists)
    process.kill()
    process.wait()
    (tmp_path / "go").touch()
    until(lambda: gone(int((tmp_path / "pid").read_text())))
    assert stored_outcome(tmp_path / "0").values == {"y": 1.0}


def test_ctrl_c_ends_the_workers_quietly(tmp_path, driver, until, gone):
    process = driver(POOL_DRIVER)
    until((tmp_path / "pid").exists)
    os.killpg(process.pid, signal.SIGINT)
    assert process.communicate(timeout=60)[1] == ""
    assert gone(int((tmp_path / "pid").read_text()))
    assert stored_outcome(tmp_path / "0") is None


def test_a_dask_worker_killed_in_mid_evaluation_costs_no_second_run(tmp_path, until):
    pytest.importorskip("distributed")
    script = "echo >> ../calls; until [ -e ../go ]; do sleep 0.02; done; echo y = {x}"
    task = Task(Command(["sh", "-c", script]), {"x": 2.0}, ("y",), tmp_path / "0")

    def evaluate_and_sign(task):
        (tmp_path / "pid").write_text(str(os.getpid()))
        return evaluate(task), os.getpid()

    with (
        local_cluster(tmp_path, workers=1, threads=2) as cluster,
        open_executor(None, cluster.scheduler_address) as (executor, workers),
    ):
        assert workers == 2
        future = submit(executor, evaluate_and_sign, task)
        until((tmp_path / "calls").exists)
        victim = int((tmp_path / "pid").read_text())
        os.kill(victim, signal.SIGKILL)
        (tmp_path / "go").touch()
        outcome, survivor = wait([future], timeout=60).done.pop().result()
    assert survivor != victim
    assert outcome.values == {"y": 2.0}
    assert (tmp_path / "calls").read_text() == "\n"


def test_an_unreachable_scheduler_is_named(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(executors, "_CONNECT_SECONDS", 0.2)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(InputError, match=address), open_executor(None, address):
            pass


def test_a_missing_dask_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"pyomo_sdasm\[dask\]"), open_executor(None, "unused"):
        pass
