"""A record is put right without running anything again, and the run goes on from there."""

import itertools
import multiprocessing
import os
import signal
import sys
from dataclasses import replace
from pathlib import Path

import pyomo.environ as pyo
import pytest
from pandas.testing import assert_frame_equal

import pyomo_sdasm as sd
from pyomo_sdasm.runs.folder import Run
from tests.toys import QUICK, answered, drag, points_of, problem

pytestmark = pytest.mark.skipif(os.name != "posix", reason="forks, and runs shell scripts")


def program(tmp_path, prints, **options):
    """It notes each call. `prints` is awk, with f and g computed from x and u."""
    script = f"BEGIN {{ x = {{x:.17f}}; u = {{u:.17f}}; f = x * x + u; g = 2 * f; {prints} }}"
    command = f"echo >> {tmp_path / 'calls'}; awk '{script}'"
    return sd.Command(["sh", "-c", command], **options)


def calls(tmp_path):
    return len((tmp_path / "calls").read_text())


def with_typo(x, u):
    return {"f": drag(x, u)["f"] + (5 if x > 1 else 0)}  # at one point of the initial design


@pytest.mark.parametrize("withdraw", [False, True])
def test_a_mended_run_converges_to_the_clean_answer(tmp_path, withdraw):
    clean = sd.refine(problem(), 30, rtol=1e-2, **QUICK)
    sd.refine(problem(with_typo), 4, initial=4, rtol=1e-2, out=tmp_path, **QUICK)
    spoilt = sd.resume(problem(), tmp_path, 6)
    wrong = spoilt.samples[:4].query("x > 1")[["x", "u"]]
    with pytest.raises(sd.InputError, match=r"contradicts .* --replace"):
        sd.tell(problem(), tmp_path, answered(wrong))

    told = wrong.assign(f="failed") if withdraw else answered(wrong)
    mended = sd.tell(problem(), tmp_path, told, replace=True)
    afresh = sd.refine(problem(), 0, initial=tmp_path / "samples.csv", **QUICK)
    assert (mended.qoi, mended.error_estimate) == pytest.approx((afresh.qoi, afresh.error_estimate))
    assert mended.evaluations == 6
    (old,) = Run.read(tmp_path).ledger.samples[wrong.index[0]].replaced
    assert old["values"] == {"f": spoilt.samples.f[wrong.index[0]]}

    final = sd.resume(problem(), tmp_path, 30)
    assert final.status == clean.status == "converged"
    assert final.qoi == pytest.approx(clean.qoi, rel=1e-2)


def tell_and_die(out, table, moment):
    writes, rename = itertools.count(), Path.replace

    def write(*_):
        if next(writes) == moment:
            os.kill(os.getpid(), signal.SIGKILL)

    os.fsync, Path.replace = write, lambda *paths: write() or rename(*paths)
    sd.tell(problem(None), out, table, replace=True)


@pytest.mark.skipif(sys.platform != "linux", reason="forks, so that each life starts warm")
@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
def test_a_kill_during_mending_loses_nothing(tmp_path):
    before = sd.refine(problem(with_typo), 4, initial=4, out=tmp_path, **QUICK).samples
    table = answered(before[["x", "u"]])
    for moment in itertools.count():
        arguments = (tmp_path, table, moment)
        child = multiprocessing.get_context("fork").Process(target=tell_and_die, args=arguments)
        child.start()
        child.join()
        assert sd.load(tmp_path).samples.f.tolist() in (before.f.tolist(), table.f.tolist())
        if child.exitcode != -signal.SIGKILL:
            break
    assert (child.exitcode, moment > 4) == (0, True)
    assert sd.load(tmp_path).samples.f.tolist() == table.f.tolist()
    kept = [old["values"] for s in Run.read(tmp_path).ledger.samples for old in s.replaced]
    assert kept == [{"f": f} for f in before.f[before.x > 1]]


def first_word(folder):
    return {"f": float((folder / "stdout.log").read_text().split()[0])}


@pytest.mark.parametrize(
    ("prints", "option", "spent"),
    [
        ('print f, "is it"', {"parse": first_word}, 3),
        ('print "lift =", f', {"names": {"f": "lift"}}, 1),
    ],
)
def test_a_mended_parser_reads_the_kept_output(tmp_path, prints, option, spent):
    stopped = sd.refine(problem(program(tmp_path, prints)), 4, out=tmp_path / "run", **QUICK)
    assert (stopped.status, calls(tmp_path)) == ("evaluation_failed", spent)
    result = sd.resume(problem(program(tmp_path, prints, **option)), tmp_path / "run")
    assert (result.status, calls(tmp_path)) == ("budget_spent", 4)
    assert result.samples.f.tolist() == pytest.approx(result.samples.eval("x * x + u"), rel=1e-5)
    assert "read again" in " ".join(sd.load(tmp_path / "run").warnings)


def test_reading_again_corrects_and_withdraws_but_destroys_nothing(tmp_path):
    out, prints = tmp_path / "run", 'print "f =", f, "g =", g; if (x > 1) print "stalled"'

    def resumed(**options):
        return sd.resume(problem(program(tmp_path, prints, **options)), out)

    first = sd.refine(problem(program(tmp_path, prints)), 4, out=out, **QUICK).samples
    broken = resumed(parse=lambda folder: 1 / 0)
    assert_frame_equal(broken.samples, first)
    assert "recorded values stand" in " ".join(broken.warnings)
    assert resumed(names={"f": "g"}).samples.f.tolist() == pytest.approx(2 * first.f, rel=1e-5)
    strict = resumed(failure="stalled")
    assert (strict.samples.status == "failed").tolist() == (first.x > 1).tolist()
    assert "recorded values stand" not in " ".join(strict.warnings)

    sd.tell(problem(None), out, first.query("x < 1")[:1].assign(f=7.0), replace=True)
    assert 7.0 in resumed().samples.f.tolist()
    assert calls(tmp_path) == 4


def test_a_further_output_is_read_from_the_kept_output(tmp_path):
    def with_output(name):
        one = problem(program(tmp_path, 'print "f =", f, "g =", g'))
        (function,), m = one.functions, one.model
        m.more = pyo.Var(m.t)
        return replace(one, functions=[replace(function, outputs={name: m.more, "f": m.f})])

    out = tmp_path / "run"
    before = sd.refine(problem(program(tmp_path, 'print "f =", f, "g =", g')), 4, out=out, **QUICK)
    with pytest.raises(sd.InputError, match="sample 1 has no h"):
        sd.resume(with_output("h"), out)
    after = sd.resume(with_output("g"), out).samples
    assert after.f.tolist() == before.samples.f.tolist()
    assert after.g.tolist() == pytest.approx(2 * after.f, rel=1e-5)
    assert calls(tmp_path) == 4


def test_a_wider_domain_is_accepted_but_not_another_unit(tmp_path):
    def model(unit, upper):
        one = problem(upper=upper)
        one.model.x.doc = f"[{unit}]"
        return one

    narrow = sd.refine(model("km", 1.5), 4, out=tmp_path, **QUICK)
    with pytest.raises(sd.InputError, match="was in km and is now in m"):
        sd.resume(model("m", 1500), tmp_path)
    wide = sd.resume(model("kilometer", 3), tmp_path, 5)
    assert (wide.status, points_of(wide.samples)[:4]) == ("budget_spent", points_of(narrow.samples))
    assert Run.read(tmp_path).ledger.signatures[0].upper == (3, 1)


def test_a_point_at_which_the_solver_gives_up_is_one_failed_point(tmp_path):
    prints = 'print "Re = 1e6"; if (system("test $(wc -l < ../../../calls) = 3")) print "f =", f'
    result = sd.refine(problem(program(tmp_path, prints)), 6, out=tmp_path / "run", **QUICK)
    assert (result.status, len(set(points_of(result.samples)))) == ("budget_spent", 6)
    assert result.samples.status.tolist().count("failed") == 1


@pytest.mark.parametrize(("words", "resumes"), [("not converged", 0), ("bye", 1), ("bye", 2)])
def test_a_first_point_at_which_the_solver_gives_up_is_evaluated_once(tmp_path, words, resumes):
    out, first = tmp_path / "run", sd.ask(problem(None), tmp_path / "asked", **QUICK).x[0]
    prints = f'print "Re = 1e6"; print ((x - {first})^2 < 1e-12 ? "{words}" : "f = " f)'
    result = sd.refine(problem(program(tmp_path, prints)), 7, out=out, **QUICK)
    for _ in range(resumes):
        result = sd.resume(problem(program(tmp_path, prints)), out)
    assert result.status == "budget_spent"
    assert result.samples.status.tolist().count("failed") == 1
    assert len(set(points_of(result.samples))) == calls(tmp_path) == 7


def test_resuming_with_the_names_still_wrong_loses_no_evaluation(tmp_path):
    out, prints = tmp_path / "run", 'print "lift =", f'
    sd.refine(problem(program(tmp_path, prints)), 4, out=out, **QUICK)
    again = sd.resume(problem(program(tmp_path, prints)), out)
    assert (again.status, calls(tmp_path)) == ("evaluation_failed", 2)
    samples = sd.resume(problem(program(tmp_path, prints, names={"f": "lift"})), out).samples
    assert samples.status.tolist() == ["ok"] * 4
    assert len(set(points_of(samples))) == calls(tmp_path) == 4


def test_retries_return_to_the_first_point_once_the_program_is_corrected(tmp_path):
    out = tmp_path / "run"
    sd.refine(problem(program(tmp_path, 'print "Re = 1e6"')), 4, out=out, **QUICK)
    samples = sd.resume(problem(program(tmp_path, 'print "f =", f')), out, retries=1).samples
    assert points_of(samples.query("origin == 'retry' and status == 'ok'")) == points_of(
        samples[:1]
    )
