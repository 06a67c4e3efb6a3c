"""Run folders as releases wrote them. They must open for ever, so never write one again.

Format 1 has two functions, a failure with its retry, an imported row, and two pending requests, of
which one has finished unseen. Format 2 has phases, two quantities, derivatives, a cheap model, an
adapted mesh, a failure and a pending request. Nothing here depends on which points a later release
would choose.
"""

import json
import shutil
import sys
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner
from pandas.testing import assert_frame_equal

import pyomo_sdasm as sd
from pyomo_sdasm.cli import main

FORMAT_1, FORMAT_2 = (Path(__file__).parent / f"format-{number}" for number in (1, 2))


@pytest.mark.parametrize(
    ("sample", "evaluations", "outputs"),
    [(FORMAT_1, 11, {"drag": "f", "heating": "q"}), (FORMAT_2, 4, {"drag": "f"})],
    ids=["1", "2"],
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
