import os
import re
import sys
from dataclasses import replace

import pytest

import pyomo_sdasm as sd
from pyomo_sdasm.cli.display import run_with_table, summary
from pyomo_sdasm.evaluation.executors import Inline
from pyomo_sdasm.results.forecast import Forecast
from pyomo_sdasm.workflow.open_run import new_study
from tests.toys import QUICK, problem


def watched(out, **options):
    options = {"budget": 5, **QUICK, **options}
    with new_study(problem(), out, options, 1) as study:
        return run_with_table(study, Inline(), 1, "Run")


@pytest.mark.parametrize(("columns", "cut"), [(50, True), (120, False)])
def test_a_terminal_shows_what_is_running_and_no_row_wraps(
    tmp_path, monkeypatch, capsys, columns, cut
):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("NO_COLOR", "1")
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(sys.stderr, "fileno", lambda: 2)
    monkeypatch.setattr(os, "get_terminal_size", lambda _: os.terminal_size((columns, 24)))
    watched(tmp_path)
    written = re.sub(r"\x1b\[K", "", capsys.readouterr().err)
    screen = [line.rpartition("\r")[2] for line in written.split("\n")]
    assert written.count("evaluating x=") == 5
    assert not any("evaluating" in line for line in screen)
    assert max(map(len, screen)) < columns
    assert screen[-2].endswith("...") == cut


def test_a_run_with_a_tolerance_says_how_far_it_has_to_go(tmp_path, capsys):
    watched(tmp_path / "without")
    assert "to go" not in capsys.readouterr().err

    watched(tmp_path / "with", budget=8, rtol=1e-8)
    _, _, header, *rows = capsys.readouterr().err.splitlines()
    end = header.index("to go") + len("to go")
    cells = [row[end - 6 : end].strip() for row in rows]
    assert "?" in cells
    assert re.fullmatch(r"~\d+", cells[-2])
    assert re.search(r"to go +about \d+ more", summary(sd.load(tmp_path / "with"), None))


def test_a_far_end_is_explained_once(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(
        "pyomo_sdasm.results.result.forecast_from", lambda *_: Forecast(600, slow=True)
    )
    watched(tmp_path, rtol=1e-8)
    shown = capsys.readouterr().err
    assert shown.count("over 300 more evaluations") == 1
    assert shown.count(" >300 ") > 1


def test_every_quantity_is_in_each_step_and_in_the_summary(tmp_path, capsys):
    one = problem()
    two = replace(one, qoi={"end": one.qoi, "twice": 2 * one.qoi})
    with new_study(two, tmp_path, {"budget": 4, **QUICK}, 1) as study:
        result = run_with_table(study, Inline(), 1, "Run")
    shown = re.findall(r"twice: (.*),", capsys.readouterr().err)
    assert list(map(float, shown)) == pytest.approx(2 * result.history.qoi)
    listed = re.findall(r"^(end|twice) +(.*?), error estimate", summary(result, None), re.M)
    assert {name: float(value) for name, value in listed} == pytest.approx(
        {"end": result.qoi, "twice": 2 * result.qoi}
    )


def test_a_run_outlives_the_reader_of_its_progress(tmp_path, monkeypatch):
    def closed(*_, **__):
        raise BrokenPipeError

    monkeypatch.setattr("click.echo", closed)
    assert watched(tmp_path).status == "budget_spent"
