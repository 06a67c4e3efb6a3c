import errno
import os
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from pyomo_sdasm.errors import EvaluationError, ModelError
from pyomo_sdasm.evaluation.outcome import reserve, stored_outcome
from pyomo_sdasm.evaluation.run_once import Task, call, check_truth, evaluate


def run(truth, folder):
    return evaluate(Task(truth, {"x": 2.0}, ("y",), folder))


def test_a_finished_evaluation_is_not_repeated(tmp_path):
    first = run(lambda x: {"y": x / 3}, tmp_path)
    reserve(tmp_path)
    assert first.values == {"y": 2 / 3}
    assert run(lambda x: {"y": 0.0}, tmp_path) == first == stored_outcome(tmp_path)


def test_the_outcome_needs_no_new_space(tmp_path):
    reserve(tmp_path / "0")
    before = (tmp_path / "0/outcome.json").stat()
    assert stored_outcome(tmp_path / "0") is None
    run(lambda x: {"y": x}, tmp_path / "0")
    after = (tmp_path / "0/outcome.json").stat()
    assert (after.st_ino, after.st_size) == (before.st_ino, before.st_size)


def test_a_torn_file_is_no_outcome_and_is_overwritten(tmp_path):
    (tmp_path / "outcome.json").write_text('{"values": null, "cause": "' + "x" * 500)
    assert stored_outcome(tmp_path) is None
    run(lambda x: {"y": x}, tmp_path)
    assert stored_outcome(tmp_path).values == {"y": 2.0}


def test_the_outcome_is_returned_when_the_disk_fails(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        reserve(tmp_path)
    assert run(lambda x: {"y": x}, tmp_path).values == {"y": 2.0}


def test_a_worker_that_cannot_make_the_folder_still_evaluates(tmp_path):
    (tmp_path / "file").touch()
    assert run(lambda x: {"y": x}, tmp_path / "file/0").values == {"y": 2.0}


def test_rivals_for_one_folder_share_one_call(tmp_path):
    calls = []

    def truth(x):
        calls.append(x)
        threading.Event().wait(0.1)
        return {"y": len(calls)}

    reserve(tmp_path)
    with ThreadPoolExecutor(3) as threads:
        outcomes = list(threads.map(run, [truth] * 3, [tmp_path] * 3))
    assert [outcome.values for outcome in outcomes] == [{"y": 1.0}] * 3


@pytest.mark.parametrize(
    "returned",
    [{"y": np.float32(2)}, {"y": np.array([[2.0]])}, pd.Series({"y": 2}), {"y": 2, "log": "text"}],
)
def test_accepted_results(returned, tmp_path):
    values = run(lambda x: returned, tmp_path).values
    assert values == {"y": 2.0}
    assert type(values["y"]) is float


@pytest.mark.parametrize(
    ("truth", "cause", "fatal"),
    [
        (lambda x: {"y": np.nan}, "returned NaN for y", False),
        (lambda x: {"y": -np.inf}, "returned -inf for y", False),
        (lambda x: {"y": None}, "returned None for y", False),
        (lambda x: {"y": np.complex128(1j)}, "for y", False),
        (lambda x: sys.exit(4), "SystemExit: 4", False),
        (lambda x: len(x), "TypeError: object of type 'float'", False),
        (lambda x: {"Y": 0.125}, "expected the outputs y, received {'Y': 0.125}", True),
        (lambda x: 0.125, "received 0.125; return {'y': ...}", True),
        (lambda x: {"y": np.ones(2)}, "expected one number for y", True),
        (lambda z: {"y": z}, "keywords x, received <lambda>(z)", True),
    ],
)
def test_failures_name_their_cause(truth, cause, fatal, tmp_path):
    outcome = run(truth, tmp_path)
    assert (outcome.values, outcome.fatal) == (None, fatal)
    assert cause in outcome.cause
    with pytest.raises(EvaluationError, match="failed at x=2") as error:
        call(truth, {"x": 2.0}, ("y",))
    assert cause in str(error.value)


def test_the_cause_is_one_line_and_the_traceback_is_logged(tmp_path):
    def truth(x):
        raise RuntimeError("diverged\n" + "residual " * 1000)

    cause = run(truth, tmp_path).cause
    assert cause.startswith("RuntimeError: diverged residual")
    assert len(cause) <= 300
    assert "in truth" in (tmp_path / "traceback.log").read_text()


def test_an_interrupt_leaves_no_outcome(tmp_path):
    def truth(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(truth, tmp_path)
    assert stored_outcome(tmp_path) is None


def test_check_truth_reads_the_signature_without_calling():
    check_truth(lambda x, scale=1: 1 / 0, ("x",))
    check_truth(lambda **inputs: 1 / 0, ("x",))
    with pytest.raises(ModelError, match="keywords x, v"):
        check_truth(lambda x: 0, ("x", "v"))
    with pytest.raises(ModelError, match="received str"):
        check_truth("solver.exe", ("x",))
