"""A driver is cut short at many moments, and the true function's calls are counted."""

import errno
import itertools
import multiprocessing
import os
import signal
import sys
from pathlib import Path

import pytest
from pandas.testing import assert_frame_equal

import pyomo_sdasm as sd
from pyomo_sdasm.acquisition.pointwise import trajectory_variance
from tests.toys import QUICK, Counted, drag, points_of, problem

CUT_SHORT = 3


def kill():
    os.kill(os.getpid(), signal.SIGKILL)


def ctrl_c():
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.raise_signal(signal.SIGINT)


def full_disk():
    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))


def live(model, out, options, fault, moment):
    """Start or resume a run, and meet the fault at this write and at all later ones."""
    writes, replace = itertools.count(), Path.replace

    def write(*_):
        if next(writes) >= moment:
            fault()

    os.fsync = write
    Path.replace = lambda *paths: write() or replace(*paths)
    try:
        if (out / "run.json").exists():
            sd.resume(model, out)
        else:
            sd.refine(model, out=out, **options)
    except (KeyboardInterrupt, OSError):
        sys.exit(CUT_SHORT)


def assert_same(result, expected):
    assert (result.status, result.qoi) == (expected.status, expected.qoi)
    for table in ("samples", "history", "trajectory"):
        assert_frame_equal(getattr(result, table), getattr(expected, table), check_exact=True)


@pytest.mark.skipif(sys.platform != "linux", reason="forks, so that each life starts warm")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize(
    ("fault", "control", "stride"),
    [(kill, False, 1), (kill, True, 2), (ctrl_c, False, 3), (full_disk, False, 2)],
)
def test_no_evaluation_is_lost_or_repeated(tmp_path, fault, control, stride):
    options = {"budget": 8, "seed": 1, **QUICK}
    expected = sd.refine(problem(drag, control), **options)
    truth, out = Counted(tmp_path / "calls"), tmp_path / "run"
    model = problem(truth, control)
    for lives in itertools.count(1):
        arguments = (model, out, options, fault, (lives - 1) * stride)
        driver = multiprocessing.get_context("fork").Process(target=live, args=arguments)
        driver.start()
        driver.join()
        if driver.exitcode == 0:
            break
        assert driver.exitcode in (CUT_SHORT, -signal.SIGKILL)
    assert lives > 6
    assert truth.calls == points_of(expected.samples)
    assert_same(sd.load(out), expected)
    assert not list(out.glob(".*.tmp"))


@pytest.mark.parametrize("options", [{}, {"preset": "paper"}])
@pytest.mark.parametrize("control", [False, True])
def test_an_extended_run_is_the_longer_run(tmp_path, control, options):
    truth, options = Counted(tmp_path / "calls"), options | {"mesh_check": False}
    sd.refine(problem(truth, control), 5, out=tmp_path / "run", **options)
    extended = sd.resume(problem(truth, control), tmp_path / "run", 7)
    assert_same(extended, sd.refine(problem(drag, control), 7, **options))
    assert_same(sd.resume(problem(truth, control), tmp_path / "run"), extended)
    assert len(truth.calls) == 7


def test_another_seed_gives_another_run():
    first, second = (sd.refine(problem(), 4, seed=seed, **QUICK) for seed in (0, 1))
    assert set(points_of(first.samples)) & set(points_of(second.samples)) == {
        (1, -0.5)
    }  # the start


def test_a_tighter_tolerance_carries_a_converged_run_on(tmp_path):
    loose = sd.refine(problem(), 30, rtol=0.2, out=tmp_path, **QUICK)
    tight = sd.resume(problem(), tmp_path, rtol=0.01)
    assert loose.status == tight.status == "converged"
    assert loose.evaluations < tight.evaluations < 30


def test_a_latin_hypercube_run_extends_too(tmp_path):
    assert len(sd.refine(problem(), 6, strategy="lh", out=tmp_path, **QUICK).history) == 1
    assert sd.resume(problem(), tmp_path, 8).samples.origin.tolist() == ["design"] * 8


def test_a_strategy_of_ones_own_must_be_given_again(tmp_path):
    sd.refine(problem(), 4, strategy=trajectory_variance, out=tmp_path, **QUICK)
    with pytest.raises(sd.InputError, match="strategy of your own"):
        sd.resume(problem(), tmp_path, 5)
    assert sd.resume(problem(), tmp_path, 5, strategy=trajectory_variance).evaluations == 5


def test_a_finer_mesh_reuses_the_samples(tmp_path):
    sd.refine(problem(), 5, out=tmp_path, **QUICK)
    finer = sd.resume(problem(None, nfe=6), tmp_path)
    assert (finer.evaluations, len(finer.trajectory)) == (5, 13)
    assert finer.history.qoi.iloc[-1] == finer.qoi


def test_what_would_spoil_a_run_is_refused_and_changes_nothing(tmp_path):
    sd.refine(problem(), 4, out=tmp_path, **QUICK)
    before = {file: file.read_bytes() for file in tmp_path.glob("*.*")}
    for model, options, message in [
        (problem(output="g"), {}, r"were drag\(x, u\) -> f and are now drag\(x, u\) -> g"),
        (problem(upper=1), {}, r"domain of 'x' in 'drag' was \(-0.5, 1.5\)"),
        (problem(), {"seed": 1}, "began with seed=0"),
        (problem(), {"budget": 3}, "The budget is the run's total"),
        (problem(), {"budgets": 9}, "Unknown option 'budgets'"),
        (problem, {}, "Call the function that builds it"),
    ]:
        with pytest.raises(sd.InputError, match=message):
            sd.resume(model, tmp_path, **options)
    with pytest.raises(sd.InputError, match="already holds a run"):
        sd.refine(problem(), out=tmp_path)
    assert {file: file.read_bytes() for file in tmp_path.glob("*.*")} == before
