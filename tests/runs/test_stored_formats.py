"""Run folders as releases wrote them. They must open for ever, so never write one again.

Format 1 has two functions, a failure with its retry, an imported row, and two pending requests, of
which one has finished unseen. Format 2 has phases, two quantities, derivatives, a cheap model, an
adapted mesh, a failure and a pending request. Format 3 has a kernel of the user's own, a model that
was changed, and a pending request; its further samples are `family` and `growth`. Nothing here
depends on which points a later release would choose.
"""

import json
import runpy
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner
from pandas.testing import assert_frame_equal

import pyomo_sdasm as sd
from pyomo_sdasm.cli import main
from pyomo_sdasm.interop.idaes import RefinedSurrogate

FORMAT_1, FORMAT_2, FORMAT_3 = (Path(__file__).parent / f"format-{n}" for n in (1, 2, 3))
MODEL_3 = runpy.run_path(str(FORMAT_3 / "model.py"))


@pytest.mark.parametrize(
    ("sample", "evaluations", "outputs"),
    [
        (FORMAT_1, 11, {"drag": "f", "heating": "q"}),
        (FORMAT_2, 4, {"drag": "f"}),
        (FORMAT_3, 5, {"drag": "f"}),
    ],
    ids=["1", "2", "3"],
)
def test_it_loads_whole(sample, evaluations, outputs):
    result = sd.load(sample / "run")
    written = json.loads((sample / "run" / "run.json").read_text())["result"]
    assert (result.status, result.evaluations) == ("waiting", evaluations)
    for name in ("qoi", "error_estimate", "message", "parameters", "roles", "units"):
        assert getattr(result, name) == written[name]
    assert list(result.warnings) == written["warnings"]
    for name in ("samples", "history", "trajectory", "costates", "sensitivity"):
        table = pd.read_csv(sample / "run" / f"{name}.csv").dropna(axis=1, how="all")
        loaded = getattr(result, name)[list(table)]
        assert_frame_equal(loaded.mask(loaded.eq("")), table)

    # The trajectory was solved with the stored surrogates, so they must give its outputs again.
    for function, output in outputs.items():
        path = result.trajectory[result.trajectory.t.diff() > 0]
        predicted = result.predict(path, function)[output]
        assert predicted.tolist() == pytest.approx(path[output].tolist(), abs=1e-6)


@pytest.mark.parametrize(
    ("sample", "finished", "budget"), [(FORMAT_1, 12, 13), (FORMAT_2, 4, 5)], ids=["1", "2"]
)
def test_it_resumes(sample, finished, budget, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    study = shutil.copytree(sample, tmp_path / "study")
    before = sd.load(study / "run")
    ran = CliRunner().invoke(main, ["resume", str(study / "run")], catch_exceptions=False)
    assert ran.exit_code == 0, ran.output

    after = sd.load(study / "run")
    assert (after.evaluations, (study / "calls.txt").read_text()) == (budget, "call\n")
    assert_frame_equal(after.samples[:finished][list(before.samples)], before.samples[:finished])
    assert_frame_equal(after.history[: len(before.history)], before.history)
    assert after.qoi == pytest.approx(before.qoi, rel=2e-3)


def test_format_3_keeps_its_kernel_its_gap_and_the_change_of_its_model(tmp_path):
    run = shutil.copytree(FORMAT_3 / "run", tmp_path / "run")
    before, problem, kernel = sd.load(run), MODEL_3["problem"](), MODEL_3["StoredQuadric"]
    assert before.widest_gap == json.loads((run / "run.json").read_text())["result"]["widest_gap"]
    with pytest.raises(sd.InputError, match="other arguments"):
        sd.resume(problem, run, kernel=kernel(1.0))
    after = sd.resume(problem, run, kernel=kernel(3.0))
    assert (after.evaluations, after.qoi) == (6, pytest.approx(before.qoi, rel=1e-2))
    assert sum("in 'push'" in text for text in after.warnings) == 1
    assert_frame_equal(after.history[: len(before.history)], before.history)


def test_a_surrogate_file_of_format_3_keeps_its_kernel():
    """It was saved from the stored run."""
    surrogate = RefinedSurrogate.load_from_file(FORMAT_3 / "surrogate.json")
    path = pd.read_csv(FORMAT_3 / "run" / "trajectory.csv")[1:]
    assert surrogate.evaluate_surrogate(path).f.tolist() == pytest.approx(path.f.tolist(), abs=1e-6)


def test_format_3_keeps_cases_limits_and_cheap_samples(tmp_path):
    run = shutil.copytree(FORMAT_3 / "family" / "run", tmp_path / "run")
    before, written = sd.load(run), json.loads((run / "run.json").read_text())["result"]
    for name in ("cost", "limits", "cases", "derivatives", "quantities", "trajectory_errors"):
        assert before.to_dict()[name] == written[name]
    assert set(before.samples.fidelity) == {"true", "cheap"}
    path = before.case("strong").trajectory[1:]
    model = runpy.run_path(str(FORMAT_3 / "family" / "model.py"))
    for function, output in (("drag", "f"), ("heating", "q")):
        table = before.predict(path, function, errors=True)
        assert list(table[output]) == pytest.approx(list(path[output]), abs=1e-5)
        true = [model[function](x)[output] for x in path.x]
        assert ((table[output] - true).abs() <= table[f"{output}_error"]).all()

    after = sd.resume(model["problem"](), run, 9)
    assert_frame_equal(after.samples[: len(before.samples)], before.samples)
    assert list(after.cases.end) == pytest.approx(list(before.cases.end), rel=1e-2)


def test_format_3_keeps_anchored_kernels_and_steps_that_went_astray(tmp_path):
    run = shutil.copytree(FORMAT_3 / "growth" / "run", tmp_path / "run")
    before, outputs = sd.load(run), ["infected", "recovered"]
    path = before.trajectory[1:]  # the outputs span six decades, so only a relative test will do
    assert before.predict(path)[outputs].values == pytest.approx(path[outputs].values, rel=1e-3)

    after = sd.resume(runpy.run_path(str(FORMAT_3 / "growth" / "model.py"))["problem"](), run, 6)
    assert_frame_equal(after.samples[:5], before.samples)
    steps = json.loads((run / "run.json").read_text())["steps"]
    assert [step["astray"] for step in steps[:4]] == [False, True, True, False]
