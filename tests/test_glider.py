import importlib.util
import os
import sys
from pathlib import Path

import pytest

import pyomo_sdasm as sd
from pyomo_sdasm.cli.loading import Source

GLIDER = Path(__file__).parents[1] / "examples" / "glider" / "glider.py"

pytestmark = pytest.mark.skipif(
    not importlib.util.find_spec("neuralfoil") and os.environ.get("SDASM_REQUIRE_ALL") != "1",
    reason="needs the extra 'examples'",
)


def test_a_few_runs_of_neuralfoil_give_the_reference_range(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    reference = Source.parse(f"{GLIDER}:reference", ["nfe=10"]).load()
    exact = sd.solve(reference, mesh_check=False)
    assert exact.qoi == pytest.approx(593, rel=0.01)

    glider = Source.parse(str(GLIDER), ["nfe=10"]).load()
    result = sd.refine(glider, 6, out=tmp_path, mesh_check=False)
    assert result.qoi == pytest.approx(exact.qoi, rel=5e-3)
    assert (tmp_path / "evaluations" / "0006" / "stdout.log").read_text().startswith("CL = ")

    # The reference's spline is NeuralFoil, at the points where the command ran it.
    for row in result.samples.itertuples():
        splined = reference.functions[0].truth(row.alpha, row.Re)
        assert splined == pytest.approx({"CL": row.CL, "CD": row.CD}, rel=1e-4)
