"""Windows, and file systems without locks, as mocks."""

import errno
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path

import pandas as pd
import pytest

import pyomo_sdasm as sd
from pyomo_sdasm.cli.options import resume_command
from pyomo_sdasm.evaluation import pool
from pyomo_sdasm.evaluation.run_once import Task, evaluate
from pyomo_sdasm.workflow import dispatch
from tests.toys import QUICK, problem


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_without_locks_nothing_is_evaluated_in_a_run(code, tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    calls = []
    monkeypatch.setattr(pytest.importorskip("fcntl"), "flock", flock)
    with pytest.raises(sd.InputError, match="has no locks"):
        sd.refine(problem(lambda x, u: calls.append(x)), out=tmp_path / "run")
    with pytest.raises(OSError, match="cannot be locked"):  # as on a worker with another mount
        evaluate(Task(lambda x: calls.append(x), {"x": 1.0}, ("y",), tmp_path / "0"))
    assert calls == []
    assert sd.Command(["echo", "y = {x}"])(x=1) == {"y": 1}


@pytest.mark.parametrize("view", ["samples.csv", "trajectory.csv"])
def test_a_view_that_is_open_in_excel_does_not_end_the_run(view, tmp_path, monkeypatch, caplog):
    rename = Path.replace

    def replace(source, target):
        if target.name == view:
            raise PermissionError(errno.EACCES, "Access is denied")
        return rename(source, target)

    with monkeypatch.context() as windows:
        windows.setattr(Path, "replace", replace)
        assert sd.refine(problem(), 4, out=tmp_path, **QUICK).status == "budget_spent"
    assert caplog.text.count(f"{view} is out of date") == 1
    sd.resume(problem(), tmp_path)
    assert pd.read_csv(tmp_path / "samples.csv").status.tolist() == ["ok"] * 4


def test_an_unknown_error_is_not_a_full_disk(tmp_path, monkeypatch):
    def truth(x):
        raise RuntimeError("Unknown error in the mesher")

    words = os.strerror
    monkeypatch.setattr(
        os, "strerror", lambda n: "Unknown error" if n == errno.EDQUOT else words(n)
    )
    assert "mesher" in evaluate(Task(truth, {"x": 1.0}, ("y",), tmp_path)).cause


def test_the_driver_never_waits_long_without_looking_up(monkeypatch):
    def short_wait(futures, timeout=None, *arguments):
        assert timeout <= 1
        return wait(futures, timeout, *arguments)

    monkeypatch.setattr(dispatch, "wait", short_wait)
    with ThreadPoolExecutor(2) as threads:
        assert sd.refine(problem(), 4, executor=threads, **QUICK).evaluations == 4


def test_an_orphan_exits_though_its_parents_id_stays(monkeypatch):
    driver = subprocess.Popen([sys.executable, "-S", "-c", ""])
    driver.wait()
    monkeypatch.setattr(os, "getppid", lambda: driver.pid)
    monkeypatch.setattr(os, "_exit", sys.exit)
    with pytest.raises(SystemExit):
        pool._exit_with(driver.pid)


def test_the_resume_hint_is_quoted_for_cmd(monkeypatch):
    folder = Path("my run")
    monkeypatch.setattr(sys, "platform", "win32")
    assert resume_command(folder) == 'sdasm resume "my run"'
