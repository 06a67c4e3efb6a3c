"""Each example, and the code in the manual, against an independent number."""

import math
import os
import re
import runpy
import shlex
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyomo.environ as pyo
import pytest
from click.testing import CliRunner
from pyomo.dae import Integral
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import pyomo_sdasm as sd
from pyomo_sdasm.cli import main
from pyomo_sdasm.models import batch_reactor
from tests.small_models import integrated

ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def example(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text("utf-8")
    return re.findall(rf"^```{language}\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def test_first_model():
    names = example("first_model")
    cooling = integrated(lambda t, T: names["boiling"](T[0])["h"] * (330 - T) / 12e3, [1100.0], 20)
    assert names["main"]().qoi == approx(cooling[0], abs=0.1)


def test_new_vehicle():
    names = example("new_vehicle")
    exact = sd.solve(names["problem"](), mesh_check=False)
    assert names["main"]().qoi == approx(exact.qoi, rel=1e-3)
    # A glide turns energy height into range, at a lift-to-drag ratio of about 9.
    ratio = (exact.trajectory.CL / exact.trajectory.CD).median()
    assert exact.qoi == approx(ratio * (11_000 + (90**2 - 55**2) / (2 * 9.81)), rel=0.03)


def test_cheap_model():
    if os.environ.get("SDASM_REQUIRE_ALL") != "1":
        pytest.importorskip("neuralfoil")
    names = example("cheap_model")
    alone, helped = names["main"]()

    def climb(t, y):
        _, v, gamma = y
        polar = names["polar"](4 * t, v * 0.22 / 1.46e-5, "xxxlarge")
        per_mass = 1.225 * v**2 / 2 * 0.15 / 2.5
        slowing = per_mass * polar["CD"] + 9.81 * math.sin(gamma)
        return [
            v * math.sin(gamma),
            -slowing,
            (per_mass * polar["CL"] - 9.81 * math.cos(gamma)) / v,
        ]

    height = solve_ivp(climb, (0, 4), [0, 25, 0], rtol=1e-6).y[0, -1]
    assert (alone.status, helped.status) == ("converged", "converged")
    assert [alone.qoi, helped.qoi] == approx([height, height], rel=2e-3)
    assert helped.evaluations < alone.evaluations


def test_pandas_analysis():
    from_weights, from_response = example("pandas_analysis")["main"]()
    assert from_weights == approx(from_response, rel=1e-3)

    def best_yield(factor):
        def faster(T):
            rates = batch_reactor.arrhenius(T)
            return rates | {"k1": factor * rates["k1"]}

        problem = batch_reactor.problem(nfe=20)
        functions = [replace(problem.functions[0], truth=faster)]
        return sd.solve(replace(problem, functions=functions), mesh_check=False).qoi

    assert from_response == approx((best_yield(1.01) - best_yield(0.99)) / 2, rel=1e-3)


def test_the_recorded_runs_of_su2(monkeypatch):
    folder = ROOT / "examples" / "su2"
    monkeypatch.syspath_prepend(folder)
    table, problem = pd.read_csv(folder / "table.csv"), example("su2/glide")["problem"](None)
    result = sd.refine(problem, 0, initial=folder / "samples.csv", rtol=2e-3)
    assert result.qoi == approx(example("su2/confirm")["flown_range"](table), rel=2e-3)

    # Ackeret's theory of thin sections, for a biconvex one that is 6% thick.
    fast = table[table.mach >= 2]
    alpha, beta = np.radians(fast.alpha), np.sqrt(fast.mach**2 - 1)
    assert list(fast.CL) == approx(list(4 * alpha / beta), rel=0.08)
    assert list(fast.CD) == approx(list((4 * alpha**2 + 16 / 3 * 0.06**2) / beta), rel=0.08)


def test_custom_parts():
    results = example("custom_parts")["main"]()
    assert [result.qoi for result in results] == approx([0.6108, 0.6108], abs=1e-4)


def test_idaes_flowsheet_matches_the_flowsheet_with_its_own_law():
    names = example("idaes_flowsheet")
    result = names["main"]()

    m = names["flowsheet"]()
    names["specify"](m)
    m.fs.lost = Integral(m.fs.time, wrt=m.fs.time, rule=names["ester_flow"])
    own_law = sd.solve(sd.Problem(m, [], m.fs.lost, nfe=10), mesh_check=False)
    assert result.qoi == approx(own_law.qoi, rel=5e-3)

    def tank(t, y):
        T, base, ester, _ = y
        rate, heat = names["kinetics"](T, base, ester)["rate"], 49_000 / (55_388 * 75.327)
        fed = (315 - T) / 30, (600 - base) / 30, (500 - ester) / 30
        return [fed[0] + heat * rate, fed[1] - rate, fed[2] - rate, 1e-3 * ester]

    assert own_law.qoi == approx(integrated(tank, [299, 20, 20, 0], 60)[3], rel=2e-3)
    assert result.trajectory.columns[0] == "time"
    assert Path("kinetics.json").is_file()


def test_the_tutorial(monkeypatch):
    """Its first blocks make up tank.py. The commands follow, and then the rest of the code."""
    code = blocks("tutorial.md", "python")
    Path("tank.py").write_text("\n\n".join(code[:3]), "utf-8")
    for line in "".join(blocks("tutorial.md", "sh")).splitlines():
        outcome = CliRunner().invoke(main, shlex.split(line, comments=True)[1:])
        assert outcome.exit_code == 0, (line, outcome.output)
    assert list(Path("runs/tank").glob("*.html"))

    monkeypatch.syspath_prepend(".")
    loaded, names = {}, {}
    exec(code[3], loaded)
    exec(code[4], names)  # by itself, as a reader may run it
    outflow = runpy.run_path("tank.py")["outflow"]
    level = integrated(lambda t, h: [(0.04 - outflow(h[0], 0.3 + t / 600)["q"]) / 2], [3.0], 300)
    assert loaded["stored"].qoi == approx(level[0], rel=1e-3)
    assert names["best"].qoi == approx(sd.solve(names["control"], mesh_check=False).qoi, rel=1e-3)
    assert names["best"].status == "converged"
    assert names["solved"].h[300].value == approx(1.5)


def test_the_vehicle_in_the_manual():
    names = {}
    exec("\n".join(blocks("vehicles.md", "python")), names)
    assert names["result"].qoi == approx(
        sd.solve(names["problem"](), mesh_check=False).qoi, rel=1e-3
    )


def test_the_idaes_page(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    exec("\n".join(blocks("idaes.md", "python")), names)
    assert names["metrics"]["k1"]["R2"] == approx(1)
    assert names["m"].rates.outputs["k1"].value == approx(4000 * pyo.exp(-2500 / 340), rel=1e-4)


def test_the_solver_in_the_manual():
    names = {}
    exec(blocks("modeling.md", "python")[-1], names)
    assert names["m"].dual[names["m"].least] == approx(4)


def test_the_page_on_error_bars():
    names = {}
    exec("\n".join(blocks("error-bars.md", "python")), names)
    result, flown, table = names["result"], names["flown"], names["table"]

    def full_heat(t, y):
        return [y[1], math.sqrt(2 / (1 + 0.3 * math.sin(2 * y[1]))) - y[1]]

    for each in (result, flown):
        assert list(each.quantities.value) == approx(integrated(full_heat, [0, 0], 1), rel=1e-3)
    assert (result.status, result.limits.value["cool"]) == ("converged", approx(2, rel=1e-3))
    true = [names["losses"](*point)["heat"] for point in names["points"].to_numpy()]
    assert (abs(table.heat - true) < table.heat_error).all()


def test_the_page_on_cases_and_its_example(monkeypatch):
    monkeypatch.setenv("MPLBACKEND", "agg")
    names = {}
    exec("\n".join(blocks("cases.md", "python")), names)
    result = names["result"]
    assert set(result.cases.status) == {"converged"}
    slopes = result.derivatives.loc["qoi", list(names["launches"])]
    moves = (names["launches"] - [150, 0.5]) @ slopes
    assert list(result.cases.qoi - result.qoi) == approx(list(moves), abs=1e-3 * result.qoi)

    refine = sd.refine  # the example begins with the same plan, which takes long
    again = lambda *given, **o: refine(*given, **o) if "initial" in o else names["plan"]  # noqa: E731
    monkeypatch.setattr(sd, "refine", again)
    flights, result = example("dispersion")["main"](2)
    for name, value in flights.cases.loc[1].items():
        flights.model.find_component(name).fix(value)
    alone = sd.solve(replace(flights, cases=None), mesh_check=False)
    assert result.cases.qoi[1] == approx(alone.qoi, rel=1e-3)
    assert Path("dispersion.html").is_file()


def test_the_steady_flowsheet_matches_balances_by_hand():
    names = example("idaes_steady")
    result, rate = names["main"](), lambda T, c: names["kinetics"](T, c)["rate"]

    def cost(design):
        (warm, middle), capacity = design, 55_388 * 75.327
        T1, T2 = (warm + 49_000 * (100 - c) / capacity for c in (middle, 10))
        litres = (100 - middle) / rate(T1, middle) + (middle - 10) / rate(T2, 10)
        return litres + 1e-8 * capacity * (warm - 300)

    best = minimize(cost, [310, 30], bounds=[(300, 323 - 49_000 * 90 / 55_388 / 75.327), (10, 99)])
    assert (result.status, result.qoi) == ("converged", approx(best.fun, rel=1e-3))


def test_the_page_on_existing_models():
    names = {}
    exec(blocks("existing-models.md", "python")[0], names)
    assert names["result"].qoi == approx(0.277045, rel=1e-4)
