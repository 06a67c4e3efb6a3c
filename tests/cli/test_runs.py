import io
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

import pyomo_sdasm as sd
from pyomo_sdasm.cli import main
from tests import toys

QUICK = "--no-mesh-check --kernel matern52"
ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copy(toys.__file__, "toy.py")


def sdasm(line, code=0):
    ran = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert ran.exit_code == code, ran.output
    return ran


def model_with(truth):
    text = Path("toy.py").read_text()
    Path("toy.py").write_text(f"{text}\n{truth}\ndef own():\n    return problem(truth)\n")


def process(line):
    return subprocess.run(
        [sys.executable, "-m", "pyomo_sdasm", *line.split()],
        env={**os.environ, "PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=120,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def test_refine_shows_each_evaluation_and_matches_python():
    ran = sdasm(f"refine toy.py --budget 6 --seed 2 --set nfe=4 --json {QUICK}")
    expected = sd.refine(toys.problem(nfe=4), 6, seed=2, **toys.QUICK)
    assert json.loads(ran.stdout) == expected.to_dict() | {"out": str(Path("runs/toy-1"))}
    title, _, header, *rows = ran.stderr.splitlines()
    assert title == f"Refining toy in {Path('runs/toy-1')}"
    assert header.split()[:4] == ["step", "evals", "qoi", "estimate"]
    assert [row[5:10].strip() for row in rows] == list("123456")
    assert float(rows[-1].split()[2]) == pytest.approx(expected.qoi, rel=1e-9)
    assert "\x1b" not in ran.stderr


def test_each_run_gets_a_new_folder_and_a_refused_one_gets_none():
    sdasm("refine toy.py --budget 1", 2)
    assert not Path("runs").exists()
    for number in (1, 2):
        assert f"toy-{number}" in sdasm(f"refine toy.py --budget 4 {QUICK}").stdout
    assert "already holds a run" in sdasm("refine toy.py --out runs/toy-1", 2).stderr


def test_solve_adapts_the_mesh_to_a_tolerance():
    printed = json.loads(sdasm("solve toy.py --rtol 1e-6 --json").stdout)
    fine, coarse = (sd.solve(toys.problem(nfe=n), mesh_check=False).qoi for n in (200, 3))
    assert printed["qoi"] == pytest.approx(fine, rel=1e-6) != coarse
    assert printed["qoi"] == sd.solve(toys.problem(), rtol=1e-6).qoi


def test_solve_tells_a_script_that_the_mesh_fell_short(monkeypatch):
    short = sd.Result("mesh_limit", "Too rough.", qoi=1.0)
    monkeypatch.setattr("pyomo_sdasm.workflow.exact_solve.solve_exactly", lambda *_: short)
    assert "mesh_limit" in sdasm("solve toy.py --rtol 1e-6", code=1).stdout


def test_solve_prints_the_true_answer():
    printed = json.loads(sdasm("solve toy.py --no-mesh-check --json").stdout)
    assert (printed["status"], printed["qoi"]) == ("solved", sd.solve(toys.problem()).qoi)


@pytest.mark.parametrize(
    ("text", "line", "message"),
    [
        ("", "hypersonic-sin", "Did you mean hypersonic-sim?"),
        ("", "bad", "Did you mean bad.py?"),
        ("", "nothing.py", "There is no file nothing.py"),
        ("\n1 / 0", "bad.py", "bad.py, line 2: ZeroDivisionError"),
        ("def problem(:", "bad.py", "SyntaxError"),
        ("import sys; sys.exit(0)", "bad.py", "line 1: SystemExit"),
        ("def problem():\n    {}['mass']", "bad.py", "line 2: KeyError: 'mass'"),
        ("def problem(): pass", "bad.py", "must return an sd.Problem, not NoneType"),
        ("", "toy.py:other", "has no function 'other'"),
        ("", "toy.py --set mass=1", "It takes truth, control"),
        ("", "toy.py --set mass", "key=value"),
        ("", "toy.py --set truth=None", "Use ask and tell"),
        ("", "toy.py --strategy best", "Choose from sd"),
        ("", "toy.py --initial old.csv", "old.csv"),
        ("", "toy.py --workers 0", "workers must be"),
    ],
)
def test_bad_input_is_one_line_and_leaves_nothing(text, line, message):
    Path("bad.py").write_text(text)
    ran = sdasm(f"refine {line} --json", 2)
    assert message in ran.stderr
    assert ran.stderr.count("\n") == 1
    assert json.loads(ran.stdout)["qoi"] is None
    assert not Path("runs").exists()


def test_a_failing_function_exits_with_its_cause_and_keeps_what_it_gave():
    model_with(
        "calls = []\n"
        "def truth(x, u):\n"
        "    calls.append(x)\n"
        "    assert len(calls) < 3, 'diverged \\x1b[2J'\n"
        "    return drag(x, u)"
    )
    ran = sdasm(f"refine toy.py:own --out run --json {QUICK}", 1)
    assert json.loads(ran.stdout)["status"] == "evaluation_failed"
    assert ran.stderr.count("AssertionError: diverged  [2J") == 4  # three rows, and the reason
    assert pd.read_csv("run/samples.csv").f.count() == 2
    assert "line" in Path("run/evaluations/0003/traceback.log").read_text()


def test_ask_and_tell_through_files():
    ask = f"ask toy.py --set truth=None --out run --budget 5 {QUICK}"
    while len(points := pd.read_csv(io.StringIO(sdasm(ask).stdout))):
        toys.answered(points).to_csv("results.csv", sep=";", decimal=",", float_format="%.5f")
        told = sdasm("tell run results.csv --json")
        assert f"{len(points)} asked for, 0 not asked for, 0 already known" in told.stderr
    assert json.loads(told.stdout)["status"] == "budget_spent"
    assert "1 already known" in sdasm("tell run results.csv").stderr
    assert sdasm("ask toy.py --out run").stdout == "x,u\n"
    for other in ("toy.py --set nfe=9", "toy.py:pair"):
        assert "is a run of" in sdasm(f"ask {other} --out run", 2).stderr


def test_told_results_are_kept_even_if_the_model_is_broken():
    toys.answered(
        pd.read_csv(io.StringIO(sdasm("ask toy.py --out run --initial 4").stdout))
    ).to_csv("a.csv")
    Path("toy.py").write_text("1 / 0")
    assert "Recorded" in sdasm("tell run a.csv", 2).stderr
    assert sd.load("run").evaluations == 4


def test_a_run_finds_its_model_after_a_move():
    Path("here").mkdir()
    Path("toy.py").rename("here/toy.py")
    sdasm(f"refine here/toy.py --set nfe=4 --budget 4 --out here/run {QUICK}")
    Path("here").rename("there")
    sdasm("resume there/run --budget 5")
    Path("there/toy.py").rename("renamed.py")
    assert "name it with --model" in sdasm("resume there/run", 2).stderr
    sdasm("resume there/run --model renamed.py")
    assert (sd.load("there/run").evaluations, len(sd.load("there/run").trajectory)) == (5, 9)


def test_a_model_that_changes_directory_moves_none_of_the_users_paths(tmp_path):
    Path("case").mkdir()
    model_with(f"import os\nos.chdir({str(tmp_path / 'case')!r})\ntruth = drag")
    Path("old.csv").write_text("x,u,f\n0,0,0\n")
    for line in (f"refine toy.py:own --initial old.csv --budget 3 {QUICK}", "resume runs/toy-1"):
        sdasm(line)
        os.chdir(tmp_path)
    assert len(sd.load("runs/toy-1").samples) == 4


def test_a_run_from_python_needs_its_model_named():
    sd.refine(toys.problem(), 4, out="run", **toys.QUICK)
    assert "--model" in sdasm("resume run", 2).stderr
    assert "budget_spent" in sdasm("resume run --model toy.py").stdout


@pytest.mark.skipif(os.name != "posix", reason="signals")
def test_ctrl_c_in_a_real_process_leaves_clean_json_and_the_way_to_go_on():
    model_with(
        "import ctypes, os, signal\n"
        "print('loading')\n"
        "def truth(x, u):\n"
        "    ctypes.CDLL(None).puts(b'from C')\n"
        "    if x > 1 and not os.path.exists('go'):\n"
        "        signal.raise_signal(signal.SIGINT)\n"
        "    return drag(x, u)"
    )
    ran = process(f"refine toy.py:own --budget 4 --initial 4 --out run --json {QUICK}")
    assert (ran.returncode, json.loads(ran.stdout)["status"]) == (130, "interrupted")
    assert "from C" in ran.stderr
    assert ran.stderr.endswith("Go on with: sdasm resume run\n")
    Path("go").touch()
    assert "budget_spent" in sdasm("resume run").stdout


def test_help_and_the_list_of_models_import_nothing_heavy():
    code = (
        "import sys; from pyomo_sdasm.cli import main\n"
        "for line in (['--help'], ['refine', '--help'], ['models']):\n"
        "    main(line, standalone_mode=False)\n"
        "assert not {'pyomo', 'casadi', 'pandas', 'idaes', 'numpy'} & set(sys.modules)"
    )
    ran = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    assert "batch-reactor" in ran.stdout


def test_a_run_imports_no_heavy_library_that_it_does_not_use():
    line = f"-X importtime -m pyomo_sdasm refine toy.py --budget 3 --json {QUICK}"
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    ran = subprocess.run(
        [sys.executable, *line.split()], env=environment, capture_output=True, text=True
    )
    imported = {row.rpartition("|")[2].strip() for row in ran.stderr.splitlines()}
    assert ran.returncode == 0 and "casadi" in imported, ran.stderr
    unused = "matplotlib pint openpyxl loky jinja2 idaes distributed scipy.stats scipy.integrate"
    assert not imported & set(unused.split())
