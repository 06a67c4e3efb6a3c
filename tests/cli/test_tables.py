"""The options for reading and mending tables, and the notes on the terminal."""

import json

import pytest
from click.testing import CliRunner

import pyomo_sdasm as sd
from pyomo_sdasm.cli import main
from tests import toys

MODEL = [toys.__file__, "--kernel", "matern52", "--no-mesh-check"]


def sdasm(*arguments):
    return CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False)


def test_a_table_is_read_as_directed_and_can_be_mended(tmp_path):
    table, out = tmp_path / "old.csv", tmp_path / "run"
    table.write_text("pos,F,status\n0,0,fine\n1,9,fine\n0.5,3,poor\n")
    reading = ["--name", "x=pos", "--constant", "u=0.5", "--failure", "poor"]
    asked = sdasm("ask", *MODEL, "--out", out, "--initial", table, *reading)
    assert "Warning: old.csv: 'F' was read as f." in asked.stderr
    assert "old.csv: 'F' was read as f." in sd.load(out).warnings

    table.write_text("pos,f,status\n1,1.7,fine\n")
    refused = sdasm("tell", out, table, *reading)
    assert (refused.exit_code, "--replace" in refused.stderr) == (2, True)
    told = sdasm("tell", out, table, *reading, "--replace", "--json")
    assert "1 replaced" in told.stderr
    assert not any("old.csv" in warning for warning in json.loads(told.stdout)["warnings"])
    samples = sd.load(out).samples[:3].fillna(-1)
    assert samples[["x", "u", "f"]].values.tolist() == [[0, 0.5, 0], [1, 0.5, 1.7], [0.5, 0.5, -1]]


def test_a_note_comes_before_the_evaluations_that_it_could_waste(tmp_path):
    (tmp_path / "old.csv").write_text("X,u,f\n0,0,0\n")
    arguments = ["--initial", tmp_path / "old.csv", "--budget", 2, "--out", tmp_path / "run"]
    progress = sdasm("refine", *MODEL, *arguments).stderr
    assert progress.index("'X' was read as x") < progress.index("x=")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--name", "x=pos"], "add --initial FILE"),
        (["--initial", "t.csv", "--name", "pos"], "--name takes NAME=TITLE"),
        (["--initial", "t.csv", "--constant", "u=high"], "--constant takes NAME=NUMBER"),
    ],
)
def test_malformed_directions_are_refused(arguments, message, tmp_path):
    ran = sdasm("refine", *MODEL, "--out", tmp_path / "run", *arguments)
    assert (ran.exit_code, message in ran.stderr) == (2, True)
