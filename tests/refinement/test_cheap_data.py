"""Old results and a paid cheap code save true evaluations, and never stand in for them."""

import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import pyomo_sdasm as sd
from pyomo_sdasm.report import plot_samples
from tests import toys
from tests.refinement.aided import OPTIONS, PROBLEM, converged
from tests.toys import bumpy, declared


def similar(x, u):
    return {"f": (0.9 + 0.03 * math.sin(x + u)) * bumpy(x, u)["f"]}


def table(law, xs):
    grid = [(x, u) for x in xs for u in np.linspace(-1, 1, 5)]
    return pd.DataFrame([{"x": x, "u": u, **law(x, u)} for x, u in grid])


def paid(cheap=similar, **more):
    return declared(PROBLEM, cheap=cheap, cheap_cost=0.05, **more)


def test_an_old_table_saves_evaluations_and_is_kept_with_the_run(exact, unaided, tmp_path):
    table(similar, np.linspace(0, 1.2, 25)).to_csv(file := tmp_path / "old.csv", index=False)
    problem = declared(PROBLEM, cheap=file)
    result = converged(problem, exact, out=tmp_path / "run")
    assert result.cost == result.evaluations == len(result.samples) <= 0.65 * unaided
    assert "fidelity" not in result.samples

    file.unlink()
    assert sd.resume(problem, tmp_path / "run").qoi == result.qoi
    path = result.trajectory[1:]
    assert list(sd.load(tmp_path / "run").predict(path).f) == approx(list(path.f), abs=1e-7)


@pytest.mark.parametrize("wrong", [lambda f: 10 * f, lambda f: f + 0.1, lambda f: -9999])
def test_a_typo_does_not_make_an_old_table_useless(wrong, exact, unaided):
    old = table(similar, np.linspace(0, 1.2, 25))
    old.loc[62, "f"] = wrong(old.f[62])
    assert converged(declared(PROBLEM, cheap=old), exact).evaluations <= 0.65 * unaided


def test_an_earlier_result_saves_evaluations(exact, unaided):
    earlier = sd.refine(declared(PROBLEM, truth=similar), 40, **OPTIONS)
    assert converged(declared(PROBLEM, cheap=earlier), exact).evaluations < unaided


def test_a_table_is_not_trusted_where_it_has_no_rows(exact):
    """Its rows are exact, but end before the bump."""
    converged(declared(PROBLEM, cheap=table(bumpy, np.linspace(0.8, 1.5, 8))), exact)


@pytest.mark.parametrize(
    ("given", "complaint"),
    [
        ("missing.csv", "missing.csv"),
        (pd.DataFrame({"x": [0.0], "u": [0.0], "f": [1.0]}), "has 1 good rows"),
        (pd.DataFrame({"x": [0.0], "f": [1.0]}), "no column u"),
    ],
)
def test_a_bad_table_is_refused_by_check(given, complaint):
    with pytest.raises(sd.InputError, match=f"In cheap= of 'drag'.*{complaint}"):
        sd.check(declared(PROBLEM, cheap=given))


def test_a_cheap_code_is_recorded_counted_and_never_repeated(exact, unaided, tmp_path):
    coarse = toys.Counted(tmp_path / "calls", similar)
    result = converged(paid(coarse), exact, out=tmp_path / "run")
    cheap = result.samples[result.samples.fidelity == "cheap"]
    assert coarse.calls == toys.points_of(cheap) == list(dict.fromkeys(coarse.calls))
    assert result.evaluations == (result.samples.fidelity == "true").sum()
    assert result.cost == approx(result.evaluations + 0.05 * len(cheap))
    assert sd.load(tmp_path / "run").cost == result.cost <= 0.75 * unaided
    assert result.samples.fidelity.iloc[-1] == "true"
    (drawn,) = (line for line in plot_samples(result).lines if line.get_label() == "cheap code")
    assert list(drawn.get_xdata()) == list(cheap.x)

    alone = sd.refine(PROBLEM, 0, initial=tmp_path / "run" / "samples.csv", mesh_check=False)
    assert len(alone.samples) == result.evaluations
    assert any("rows of the cheap code were skipped" in text for text in alone.warnings)


@pytest.mark.parametrize(
    "cheap",
    [
        lambda x, u: {"f": math.cos(7 * x - 3 * u)},
        lambda x, u: {"f": 1e300 * x},
        lambda x, u: 1 / 0,
    ],
)
def test_a_useless_or_failing_cheap_code_does_little_harm(cheap, exact, unaided):
    assert converged(paid(cheap), exact).cost <= 1.25 * unaided


def test_the_budget_limits_the_cost_and_a_resumed_run_ends_the_same(tmp_path):
    whole = sd.refine(paid(), 4, mesh_check=False)
    assert whole.status == "budget_spent" and 3 < whole.cost <= 4

    calls = iter(range(4))

    def interrupted(x, u):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return similar(x, u)

    with pytest.raises(KeyboardInterrupt):
        sd.refine(paid(interrupted), 4, out=tmp_path, mesh_check=False)
    pd.testing.assert_frame_equal(sd.resume(paid(), tmp_path).samples, whole.samples)


def test_ask_and_tell_keep_the_codes_apart(tmp_path):
    problem, laws = paid(None, truth=None), {"true": bumpy, "cheap": similar}
    while len(points := sd.ask(problem, tmp_path, n=3, budget=5, mesh_check=False)):
        results = points.assign(f=[laws[p.fidelity](p.x, p.u)["f"] for p in points.itertuples()])
        if "cheap" in set(points.fidelity):
            with pytest.raises(sd.InputError, match=r"which code it is from|contradicts"):
                sd.tell(problem, tmp_path, results.drop(columns="fidelity"))
        samples = sd.tell(problem, tmp_path, results).samples
    assert set(samples.fidelity) == set(laws) and "imported" not in set(samples.origin)
    assert list(samples.f) == [laws[s.fidelity](s.x, s.u)["f"] for s in samples.itertuples()]
