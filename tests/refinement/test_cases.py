"""Many cases from one set of samples, and derivatives by the numbers that cases vary."""

import io
import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from pytest import approx

import pyomo_sdasm as sd
from pyomo_sdasm.adaptation import adapter
from pyomo_sdasm.cli import main
from pyomo_sdasm.refinement.families.members import Members
from tests import flights


def dispersed(count):
    rng = np.random.default_rng(0)
    return pd.DataFrame({"mass": rng.normal(40, 5, count), "v[0]": rng.normal(600, 40, count)})


def true_ranges(cases):
    return [flights.flown(*row)(10)[1] for row in cases[["mass", "v[0]"]].to_numpy()]


@pytest.fixture(scope="module")
def family(tmp_path_factory):
    folder = tmp_path_factory.mktemp("family")
    return sd.refine(flights.shell(cases=dispersed(40)), 40, rtol=1e-5, out=folder), folder


def test_every_case_meets_the_tolerance(family):
    result = family[0]
    table = result.cases
    assert (result.status, set(table.status)) == ("converged", {"converged"})
    assert (abs(table.qoi - true_ranges(table)) <= table.qoi_error).all()
    assert (table.qoi_error <= 1e-5 * table.qoi).all()
    assert result.qoi == approx(flights.flown()(10)[1], rel=1e-5)
    assert result.evaluations <= 2 * sd.refine(flights.shell(), 40, rtol=1e-5).evaluations


def test_a_case_is_a_result_live_and_loaded(family):
    result, loaded = family[0], sd.load(family[1])
    pd.testing.assert_frame_equal(loaded.cases, result.cases, check_index_type=False)
    live, stored, row = result.case(17), loaded.case(17), result.cases.loc[17]
    assert live.qoi == stored.qoi == row.qoi
    assert live.limits.margin["hot"] == row.hot_margin
    pd.testing.assert_frame_equal(stored.trajectory, live.trajectory, rtol=1e-7)
    assert (live.model().mass.value, result.model().mass.value) == (row.mass, 40)
    assert live.trajectory.v[0] == row["v[0]"]
    with pytest.raises(sd.InputError, match="no case 40"):
        result.case(40)


def test_workers_give_the_same_numbers(family):
    with ThreadPoolExecutor(2) as threads:
        for where in ({"workers": 2}, {"executor": threads}):
            again = sd.resume(
                flights.shell(cases=dispersed(40)), _without_batches(family[1]), **where
            )
            pd.testing.assert_frame_equal(again.cases, family[0].cases, check_exact=True)


def _without_batches(folder):
    for file in folder.glob("cases/*.npz"):
        file.unlink()
    return folder


def test_cases_need_no_new_translation(monkeypatch):
    calls, transcribe = [], adapter.transcribe
    monkeypatch.setattr(adapter, "transcribe", lambda *given: calls.append(1) or transcribe(*given))
    table = sd.solve(flights.shell(cases=dispersed(8))).cases
    assert len(calls) == 2  # the mesh, and its halving
    assert set(table.status) == {"solved"}
    assert (abs(table.qoi - true_ranges(table)) <= table.qoi_error).all()


def test_finished_cases_outlive_an_interruption(tmp_path, monkeypatch):
    batches, solve, problem = [], Members.solve, flights.shell(cases=dispersed(8))

    def counted(*given):
        batches.append(1)
        if len(batches) == 3:
            raise KeyboardInterrupt
        return solve(*given)

    monkeypatch.setattr(Members, "solve", counted)
    with pytest.raises(KeyboardInterrupt):
        sd.refine(problem, 5, out=tmp_path)
    assert sd.resume(problem, tmp_path).cases.qoi.notna().all()
    assert len(batches) == 4 + 1


def test_kept_cases_are_solved_again_after_an_edit_that_only_they_feel(tmp_path):
    def problem(effect):
        shell = flights.shell(cases=pd.DataFrame({"unused": [2, 3]}))
        return replace(shell, qoi=shell.model.x[10] + effect * (shell.model.unused - 1))

    before = sd.refine(problem(10), 4, mesh_check=False, out=tmp_path).cases.qoi
    assert list(sd.resume(problem(20), tmp_path).cases.qoi - before) == approx([10, 20])


def test_cases_added_later_reuse_the_samples_through_ask_and_tell(tmp_path):
    first = sd.refine(flights.shell(), 30, rtol=1e-4, out=tmp_path)
    problem = flights.shell(None, cases=pd.DataFrame({"mass": [20, 70], "v[0]": [500, 740]}))
    while len(points := sd.ask(problem, tmp_path)):
        result = sd.tell(
            problem, tmp_path, points.assign(cd=[flights.drag(v)["cd"] for v in points.v])
        )
    assert result.status == "converged"
    assert result.samples.v[: first.evaluations].tolist() == first.samples.v.tolist()
    assert list(result.cases.qoi) == approx(true_ranges(result.cases), rel=1e-4)


def test_each_case_of_a_control_problem_has_its_own_optimum_and_status():
    cases = pd.DataFrame({"most": [0.97, 2, 0.6, 2], "level[1]": [1, 0.7, 1, 1.5]}, list("abcd"))
    result = sd.refine(flights.pump(most=1.2, cases=cases), 70, rtol=3e-3)
    assert result.status == "converged"
    assert list(result.cases.status) == ["converged", "converged", "infeasible", "infeasible"]
    assert "constraint 'limit'" in result.cases.cause["c"]
    assert "the domain" in result.cases.cause["d"]
    assert any("2 of 4 cases are infeasible: c, d" in text for text in result.warnings)
    for label in "ab":
        single = flights.pump(cases.most[label])
        single.model.level[1].fix(cases["level[1]"][label])
        assert result.cases.qoi[label] == approx(sd.solve(single).qoi, rel=3e-3)
    points = result.case("a").trajectory[["flow", "level"]].to_numpy()[1:]
    assert max(flights.pump_law(*p)["cavitation"] for p in points) < 0.97 * 1.003


def test_a_case_outside_the_domain_is_named_and_not_chased():
    result = sd.refine(flights.shell(cases=pd.DataFrame({"mass": [38, 8]})), 30, rtol=1e-4)
    assert (result.status, *result.cases.status) == ("converged", "converged", "outside_domain")
    assert any("extrapolated" in text for text in result.warnings)


def test_one_plan_under_many_conditions():
    problem = flights.cart()
    flown = sd.replay(problem, sd.solve(problem))
    flown = replace(flown, qoi=flown.model.v[1], cases=pd.DataFrame({"v[0]": [0, 0.1]}))
    same, faster = sd.solve(flown).cases.qoi
    assert (same, 1.01 < faster < 1.1) == (approx(1, abs=1e-5), True)


@pytest.mark.parametrize(
    ("make", "others"),
    [
        (flights.shell, lambda m: {"heat": sd.Peak(m.heat), "v": m.v[10]}),
        (flights.pump, lambda m: {"flow": m.flow[1], "energy": m.price * m.energy}),
        (flights.cart, lambda m: {"size": m.size, "cost2": m.cost.expr}),
    ],
)
def test_derivatives_match_solving_again(make, others):
    def solved(name="", change=0.0):
        problem = make()
        if name:
            number = problem.model.find_component(name)
            number.set_value(number.value + change)
        quantities = problem._quantities | others(problem.model)
        return sd.solve(replace(problem, qoi=quantities), mesh_check=False)

    found = solved().derivatives
    assert found.shape[1] >= 3
    for name in found:
        step = 1e-4 * max(abs(make().model.find_component(name).value), 1)
        up, down = (solved(name, change).quantities.value for change in (step, -step))
        assert list(found[name]) == approx(list((up - down) / (2 * step)), rel=3e-3, abs=1e-4), name


@pytest.mark.parametrize(
    ("cases", "message"),
    [
        ({"mas": [1]}, "'mas' .* names no mutable Param"),
        ({"area": [1]}, "mutable=True"),
        ({"v": [1]}, "not fixed"),
        ({"unused": [1]}, "no effect"),
        ({"mass": [1, None]}, "Case 1 has no value for 'mass'"),
        ({"mass": ["heavy"]}, "'heavy'"),
        ({"mass": pd.to_datetime(["2020-01-01"])}, "2020-01-01.* Give a finite number"),
        ({"mass": []}, "no rows"),
        ({"mass": np.ones(100_001)}, "100,000"),
    ],
)
def test_bad_cases_are_refused_before_any_evaluation(cases, message):
    problem = flights.shell(lambda v: pytest.fail("evaluated"), cases=pd.DataFrame(cases))
    for function in (sd.check, sd.refine):
        with pytest.raises(sd.InputError, match=message):
            function(problem)


@pytest.mark.parametrize("cell", ["", "nan", "inf", "?"])
@pytest.mark.parametrize("rows", ["a,{}\nb,40\n", "b,40\na,{}\n"])
def test_a_case_without_a_number_does_not_vanish(rows, cell, tmp_path):
    (tmp_path / "c.csv").write_text("case,mass\n" + rows.format(cell))
    with pytest.raises(sd.InputError, match=r"c\.csv, row [23]"):
        sd.check(flights.shell(cases=tmp_path / "c.csv"))


def test_the_command_line(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.py").write_text("from tests.flights import cart, shell")
    (tmp_path / "c.csv").write_text("case;mass (lb);v[0] [km/h]\n007;100;2160\n=1+1;80,5;2000\n")

    def sdasm(words, code=0):
        outcome = CliRunner().invoke(main, words.split())
        assert outcome.exit_code == code, outcome.output
        return outcome.stdout

    assert "2, in mass, v[0]" in sdasm("check m.py:shell --cases c.csv")
    assert "sdasm resume r --budget" in sdasm(
        "refine m.py:shell --cases c.csv --rtol qoi=1e-4 --budget 4 --out r"
    )
    (tmp_path / "c.csv").write_text("mass,wind\n40,1\n")
    sdasm("check m.py:shell --cases c.csv", 2)
    (tmp_path / "c.csv").write_text("v[5]\n400\n")
    sdasm("check m.py:shell --cases c.csv", 2)
    cases = json.loads(sdasm("resume r --budget 30 --json"))["cases"]
    assert cases["labels"] == ["007", "=1+1"]
    assert cases["columns"]["qoi"][0] == approx(flights.flown(45.359237)(10)[1], rel=1e-4)
    assert "'=1+1" in (tmp_path / "r/cases.csv").read_text()

    (tmp_path / "p.csv").write_text("v (km/h)\n1440\n1440\n9000\n")
    table = pd.read_csv(io.StringIO(sdasm("predict r p.csv")))
    assert list(table.v) == approx([400, 400, 2500])
    assert abs(table.cd[0] - flights.drag(400)["cd"]) < table.cd_error[0] < table.cd_error[2] / 100

    sdasm("refine m.py:cart --budget 5 --out plan")
    assert "miss[v[1]]" in sdasm("replay plan --budget 0 --out flown")
    assert "miss[v[1]]" in sdasm("resume flown --budget 1")
