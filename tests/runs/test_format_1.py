"""A run folder as release 0.1.0 wrote it. It must open for ever, so never write it again.

It has two functions, a failure with its retry, an imported row, and two pending requests, of which
one has finished unseen. Nothing here depends on which points a later release would choose.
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

SAMPLE = Path(__file__).parent / "format-1"


def test_it_loads_whole():
    result = sd.load(SAMPLE / "run")
    written = json.loads((SAMPLE / "run" / "run.json").read_text())["result"]
    assert (result.status, result.evaluations) == ("waiting", 11)
    for name in ("qoi", "error_estimate", "message", "parameters", "roles", "units"):
        assert getattr(result, name) == written[name]
    assert list(result.warnings) == written["warnings"]
    for name in ("samples", "history", "trajectory", "costates", "sensitivity"):
        table = pd.read_csv(SAMPLE / "run" / f"{name}.csv").dropna(axis=1, how="all")
        loaded = getattr(result, name)[list(table)]
        assert_frame_equal(loaded.mask(loaded.eq("")), table)

    # The trajectory was solved with the stored surrogates, so they must give its outputs again.
    path = result.trajectory[1:]
    for function, output in (("drag", "f"), ("heating", "q")):
        predicted = result.predict(path, function)[output]
        assert predicted.tolist() == pytest.approx(path[output].tolist(), abs=1e-6)


def test_it_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    study = shutil.copytree(SAMPLE, tmp_path / "study")
    before = sd.load(study / "run")
    ran = CliRunner().invoke(main, ["resume", str(study / "run")], catch_exceptions=False)
    assert ran.exit_code == 0, ran.output

    after = sd.load(study / "run")
    assert (after.evaluations, (study / "calls.txt").read_text()) == (13, "call\n")
    assert_frame_equal(after.samples[:12][list(before.samples)], before.samples[:12])
    assert_frame_equal(after.history[: len(before.history)], before.history)
    assert after.qoi == pytest.approx(before.qoi, rel=0.1)
