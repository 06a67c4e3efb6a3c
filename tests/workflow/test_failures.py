import math
import tempfile
from pathlib import Path

import pandas as pd
import pytest
from scipy.spatial.distance import pdist

import pyomo_sdasm as sd
from tests.toys import QUICK, Counted, drag, pair, points_of, problem


def diverges(**_):
    raise RuntimeError("=diverged")


def flaky(*failing):
    """Fails on the calls with these numbers."""
    calls = []

    def truth(x, u):
        calls.append((x, u))
        return diverges() if len(calls) in failing else drag(x, u)

    return truth


@pytest.mark.parametrize(
    ("truth", "cause", "evaluations"),
    [
        (diverges, "RuntimeError: =diverged", 3),
        (lambda x, u: {"f": math.nan}, "returned NaN for f", 3),
        (lambda x, u: {"force": 1.0}, "expected the outputs f, received {'force': 1.0}", 1),
    ],
)
def test_repeated_failure_stops_with_its_cause(tmp_path, caplog, truth, cause, evaluations):
    result = sd.refine(problem(truth), out=tmp_path, **QUICK)
    assert (result.status, result.evaluations) == ("evaluation_failed", evaluations)
    assert math.isnan(result.qoi)
    assert cause in result.message
    assert cause in caplog.text
    assert cause in pd.read_csv(tmp_path / "samples.csv").cause[0]


def test_one_functions_successes_do_not_hide_anothers_failures():
    result = sd.refine(pair(drag, diverges), **QUICK)
    assert result.status == "evaluation_failed"
    assert "heating(x=" in result.message


def test_a_failure_costs_budget_and_is_not_retried_by_default():
    result = sd.refine(problem(flaky(2)), 6, **QUICK)
    assert (result.status, result.evaluations) == ("budget_spent", 6)
    assert len(set(points_of(result.samples))) == 6
    assert "1 of 6 evaluations failed. The last: RuntimeError: =diverged" in result.warnings


def test_retries_come_at_once_and_count_as_one_point():
    result = sd.refine(problem(flaky(1, 2)), 7, retries=2, max_failures=1, **QUICK)
    retries = result.samples[result.samples.origin == "retry"]
    assert retries.status.tolist() == ["failed", "ok"]
    assert set(points_of(retries)) == {points_of(result.samples)[0]}
    assert result.status == "budget_spent"
    assert sd.refine(problem(diverges), retries=1, max_failures=2, **QUICK).evaluations == 4


def test_a_mended_function_resumes_at_the_point_that_it_spoilt(tmp_path):
    stopped = sd.refine(problem(lambda x, u: 1.0), 6, out=tmp_path / "run", **QUICK)
    truth = Counted(tmp_path / "calls")
    result = sd.resume(problem(truth), tmp_path / "run")
    assert (result.status, len(truth.calls)) == ("budget_spent", 5)
    assert truth.calls[0] == points_of(stopped.samples)[0]


def test_resuming_forgives_failures_once_and_can_retry_them(tmp_path):
    sd.refine(problem(diverges), 14, out=tmp_path, **QUICK)
    assert sd.resume(problem(diverges), tmp_path).evaluations == 6
    result = sd.resume(problem(), tmp_path, retries=1)
    failed, good = (result.samples[result.samples.status == s] for s in ("failed", "ok"))
    assert result.status == "budget_spent"
    assert set(points_of(failed)) < set(points_of(good))


@pytest.mark.parametrize("seed", range(3))
def test_a_failing_region_on_the_trajectory_is_not_proposed_again_and_again(seed):
    def truth(x, u):
        return diverges() if x > 0.65 and u < 0 else drag(x, u)

    result = sd.refine(problem(truth), 14, seed=seed, **QUICK)
    failed = result.samples[result.samples.status == "failed"]
    assert result.status == "budget_spent"
    assert 1 <= len(failed) <= 5
    assert pdist(failed[["x", "u"]]).min(initial=1) > 0.05


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("external", [False, True])
def test_a_function_that_meets_a_full_disk_has_not_failed(tmp_path, external):
    def writing_to(file):
        def truth(x, u):
            Path(file).write_text("mesh")
            return {"f": x}

        script = f"cat inputs.json > {file} && echo f = {{x}}"
        return problem(sd.Command(["sh", "-c", script], env={"LC_ALL": "C"}) if external else truth)

    with pytest.raises(OSError, match="No space left"):
        sd.refine(writing_to("/dev/full"), 2, out=tmp_path, **QUICK)
    assert sd.resume(writing_to("/dev/null"), tmp_path).samples.status.tolist() == ["ok"] * 2


def test_a_budget_that_ends_in_failures_gives_no_answer():
    result = sd.refine(problem(flaky(2)), 2, **QUICK)
    assert result.status == "evaluation_failed"
    assert "before each function had 2 successful evaluations" in result.message


def test_a_run_without_a_folder_keeps_its_evaluations_when_cut_short(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    calls = []

    def truth(x, u):
        calls.append(x)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return drag(x, u)

    with pytest.raises(KeyboardInterrupt):
        sd.refine(problem(truth), 4, **QUICK)
    (kept,) = tmp_path.iterdir()
    assert str(kept) in caplog.text
    assert sd.resume(problem(truth), kept).evaluations == 4
    assert len(calls) == 5
    sd.refine(problem(), 4, **QUICK)
    assert list(tmp_path.iterdir()) == [kept]


def test_without_a_folder_a_commands_unread_output_is_kept(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    result = sd.refine(problem(sd.Command(["echo", "force = 1"])), **QUICK)
    (kept,) = tmp_path.iterdir()
    assert result.status == "evaluation_failed" and f"kept in {kept}" in caplog.text
    assert any(b"force = 1" in file.read_bytes() for file in kept.glob("evaluations/*/*"))
    sd.refine(problem(sd.Command(["echo", "f = 1"])), 3, **QUICK)
    assert list(tmp_path.iterdir()) == [kept]
