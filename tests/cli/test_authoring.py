"""`sdasm new` and `sdasm check`."""

import json
from pathlib import Path

import pytest
from click.testing import CliRunner
from pytest import approx

from pyomo_sdasm.cli import main


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def sdasm(*arguments):
    return CliRunner().invoke(main, arguments)


@pytest.mark.parametrize(
    ("kind", "controls"), [("simulation", []), ("control", ["thrust"]), ("phases", [])]
)
def test_a_new_model_is_sound_and_refines(kind, controls):
    assert "sdasm check 'my models/one.py'" in sdasm("new", "my models/one", "--kind", kind).stdout
    model = "my models/one.py", "--set", "nfe=10", "--json"
    outline = json.loads(sdasm("check", *model).stdout)
    assert (outline["controls"], outline["warnings"]) == (controls, [])
    exact = json.loads(sdasm("solve", *model, "--no-mesh-check").stdout)
    refined = json.loads(sdasm("refine", *model, "--budget", "9", "--no-mesh-check").stdout)
    assert refined["qoi"] == approx(exact["qoi"], rel=1e-3)


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("kept", "exists already"),
        ("kept.py", "exists already"),
        ("kept.py/inner", "Cannot write"),
        ("", "not a file name"),
        ("folder/", "not a file name"),
    ],
)
def test_new_overwrites_nothing(name, cause):
    Path("kept.py").write_text("mine")
    outcome = sdasm("new", name)
    assert (outcome.exit_code, Path("kept.py").read_text()) == (2, "mine")
    assert cause in outcome.stderr


def test_check_names_a_fault_and_exits_with_2():
    sdasm("new", "probe")
    file = Path("probe.py")
    assert "states              h, v" in sdasm("check", "probe.py").stdout
    file.write_text(file.read_text().replace("m.v[0].fix(0)", ""))
    outcome = sdasm("check", "probe.py")
    assert outcome.exit_code == 2
    assert "no initial condition for 'v'" in outcome.stderr
