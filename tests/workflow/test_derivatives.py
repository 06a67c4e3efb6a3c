"""Derivatives reach the record by every route, and any of them may be missing."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import pyomo_sdasm as sd
from pyomo_sdasm.runs.folder import Run
from tests import toys
from tests.toys import QUICK


def problem(truth, gradients=True):
    plain = toys.problem(truth)
    return replace(plain, functions=[replace(plain.functions[0], gradients=gradients)])


def linear(x, u, missing=None):
    return {"f": 2 * x, "df/dx": 2.0, "df/du": missing}


def gradients_in(out):
    ledger = Run.read(out).ledger
    return ledger.gradients(ledger.signatures[0])


@pytest.mark.parametrize(
    "truth",
    [
        linear,
        lambda x, u: linear(x, u, math.nan),
        sd.Command(["echo", "u = {u}  f = {x}  df/dx = 2  df/du = NaN"]),
        sd.Command(["echo", '{"u": {u}, "f": {x}, "df/dx": 2, "df/du": null}']),
    ],
)
def test_from_a_true_function(truth, tmp_path):
    result = sd.refine(problem(truth), 2, out=tmp_path, **QUICK)
    np.testing.assert_array_equal(gradients_in(tmp_path), [[[2, np.nan]]] * 2)
    for samples in (result.samples, pd.read_csv(tmp_path / "samples.csv")):
        np.testing.assert_array_equal(samples[["df/dx", "df/du"]], [[2, np.nan]] * 2)


def test_from_a_table_and_from_tell(tmp_path):
    (tmp_path / "old.csv").write_text("x,u,f,df/dx,df/du\n0,0,0,2,\n1,1,2,NaN,0\n")
    out = tmp_path / "run"
    points = sd.ask(problem(None), out, initial=tmp_path / "old.csv", **QUICK)
    sd.tell(problem(None), out, points.assign(f=2 * points.x, **{"df/dx": 2}))
    expected = [[[2, np.nan]], [[np.nan, 0]], [[2, np.nan]]]
    np.testing.assert_array_equal(gradients_in(out), expected)


def test_derivatives_that_were_not_declared_are_kept_for_a_resume_that_does(tmp_path):
    before = sd.refine(problem(linear, gradients=False), 2, out=tmp_path, **QUICK)
    assert "df/dx" not in before.samples
    assert np.isnan(gradients_in(tmp_path)).all()
    assert "declare gradients=True" in " ".join(before.warnings)
    assert sd.resume(problem(None), tmp_path).samples["df/dx"].tolist() == [2, 2]


def test_declared_derivatives_that_never_come_are_reported():
    result = sd.refine(problem(toys.drag), 2, **QUICK)
    assert "no sample has a derivative" in " ".join(result.warnings)
