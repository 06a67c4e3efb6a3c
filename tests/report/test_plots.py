import math
import re
from dataclasses import replace
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

import pyomo_sdasm as sd
from pyomo_sdasm import report
from pyomo_sdasm.comparison.compare import Comparison
from pyomo_sdasm.models import batch_reactor
from pyomo_sdasm.report import paper
from pyomo_sdasm.report.timeline import plot_mesh
from pyomo_sdasm.report.trajectories import plot_remaining_error
from tests import toys


@pytest.fixture
def ax():
    return Figure().subplots()


def curves(ax):
    return {line.get_label(): np.asarray(line.get_xydata(), dtype=float) for line in ax.lines}


def test_plots_use_the_given_axes_or_make_their_own(result_of, ax):
    result, settings = result_of("one input"), dict(matplotlib.rcParams)
    assert report.plot_qoi(result, ax=ax) is ax
    assert not pyplot.get_fignums()
    own = report.plot_qoi(result)
    assert own is pyplot.gca()
    pyplot.close(own.figure)
    assert dict(matplotlib.rcParams) == settings


def test_the_round_off_of_a_constant_is_not_magnified(result_of, ax):
    result = result_of("one input")
    level = result.trajectory.assign(x=-0.665 + 1e-12 * result.trajectory["x"])
    low, high = report.plot_trajectory(replace(result, trajectory=level), "x", ax=ax).get_ylim()
    assert low < -0.68 and high > -0.65


def test_convergence_shows_the_estimate_and_the_true_error(result_of, ax):
    history, exact = result_of("one input").history, result_of("exact").qoi
    drawn = curves(report.plot_convergence(result_of("one input"), exact, ax=ax))
    assert drawn["error estimate"] == pytest.approx(history[["evaluations", "error_estimate"]])
    assert drawn["true error"][:, 1] == pytest.approx((history.qoi - exact).abs())
    assert (ax.get_yscale(), ax.get_ylabel()) == ("log", "error in the QoI [K]")


def test_steps_without_a_solution_are_marked(result_of, ax):
    result = result_of("infeasible")
    marked = curves(report.plot_convergence(result, ax=ax))["no solution"]
    assert marked[:, 0].tolist() == result.history.evaluations.tolist()


def test_a_trajectory_has_names_and_units(result_of, ax):
    result = result_of("one input")
    drawn = curves(report.plot_trajectory(result, "x[0]", "x[1]", ax=ax))
    assert drawn["x[1]"] == pytest.approx(result.trajectory[["t", "x[1]"]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("t [s]", "x [K]")


def test_a_branch_has_a_line_of_its_own(result_of, ax):
    result = result_of("branches")
    main, branch = report.plot_trajectory(result, "x", ax=ax).lines[:2]
    right = result.trajectory.phase == "right"
    assert main.get_xydata() == pytest.approx(result.trajectory[~right][["t", "x"]])
    assert branch.get_xydata() == pytest.approx(result.trajectory[right][["t", "x"]])
    assert (main.get_linestyle(), branch.get_linestyle()) == ("-", "--")
    assert [text.get_text() for text in ax.get_legend().texts] == ["right"]


def test_each_quantity_has_its_own_convergence(result_of, ax):
    result = result_of("branches")
    drawn = curves(report.plot_convergence(result, quantity="long", ax=ax))["error estimate"]
    assert drawn[-1, 1] == result.quantities.loc["long", "error_estimate"] != result.error_estimate


def test_each_place_has_a_line_of_its_own(result_of, ax):
    result = result_of("places")
    drawn = curves(report.plot_sensitivity(result, "f", ax=ax))
    for place, rows in result.sensitivity.groupby("place"):
        assert drawn[place][:, 1] == pytest.approx(rows.f / rows.quadrature)
    path = curves(report.plot_samples(result, ax=ax))["trajectory"]
    assert np.flatnonzero(np.isnan(path[:, 0])).tolist() == [6, 13]
    assert path[-1] == pytest.approx([result.trajectory["x[3]"].iloc[-1], 1])


def test_the_mesh_is_the_one_that_was_solved_on(ax):
    result = sd.solve(toys.problem(), rtol=1e-5)
    lengths, ends, _ = plot_mesh(result, ax=ax).patches[0].get_data()
    assert ends == pytest.approx(result.model().t.get_finite_elements())
    assert len(lengths) > 3
    assert lengths.sum() == pytest.approx(1)


def test_the_area_under_a_weight_is_the_effect_of_a_constant_error(ax):
    def shifted(by):
        return toys.problem(lambda x, u: {"f": toys.drag(x, u)["f"] + by}, nfe=20)

    up, down, result = (sd.solve(shifted(by), mesh_check=False) for by in (1e-4, -1e-4, 0))
    time, density = curves(report.plot_sensitivity(result, "f", ax=ax))["f"].T
    area = np.interp(np.linspace(0, 1, 2001), time, density).mean()
    assert area == pytest.approx((up.qoi - down.qoi) / 2e-4, rel=2e-3)


def test_the_remaining_error_is_shared_among_all_outputs(result_of, ax):
    plot_remaining_error(result_of("two functions"), ax=ax)
    shares = dict(text.get_text().rstrip("%").split(", ") for text in ax.get_legend().texts)
    assert shares.keys() == {"drag: f", "heating: q"}
    assert sum(map(int, shares.values())) == pytest.approx(100, abs=1)


def test_every_sample_is_drawn_by_its_kind(result_of, ax):
    result = result_of("some failures")
    samples, drawn = result.samples, curves(report.plot_samples(result, ax=ax))
    assert drawn["failed"] == pytest.approx(samples[samples.status == "failed"][["x", "u"]])
    assert sum(len(drawn[kind]) for kind in ("failed", "initial design", "refinement")) == 7
    assert drawn["trajectory"][-1] == pytest.approx(result.trajectory[["x", "u"]].iloc[-1])
    assert ax.texts
    for number in ax.texts:
        assert number.xy == pytest.approx(samples[["x", "u"]].iloc[int(number.get_text()) - 1])


def test_a_function_of_one_input_is_drawn_through_its_samples(result_of, ax):
    result = result_of("two functions")
    drawn = curves(report.plot_samples(result, y="q", ax=ax))
    x, q = drawn["initial design"].T
    assert np.interp(x, *drawn["surrogate"].T) == pytest.approx(q, abs=1e-3)
    assert drawn["surrogate"][[0, -1], 0].tolist() == [-0.5, 1.5]


def comparison_of(**errors):
    rows = [
        {"strategy": strategy, "evaluations": size, "relative_error": error}
        for strategy, table in errors.items()
        for size, by_seed in enumerate(table, 4)
        for error in by_seed
    ]
    return Comparison(pd.DataFrame(rows), None)


def test_a_comparison_shows_medians_and_failures(ax):
    comparison = comparison_of(
        sd=[[1e-2, 2e-2, 9e-2], [0, 1e-5, 1e-3]], lh=[[1, 2, math.inf], [1, math.inf, math.inf]]
    )
    drawn = curves(report.plot_comparison(comparison, ax=ax))
    assert drawn["sd"].tolist() == [[4, 2e-2], [5, 1e-5]]
    np.testing.assert_equal(drawn["lh (2 of 3 failed)"], [[4, 2], [5, math.nan]])
    assert ax.lines[-1].get_xydata().tolist() == [[5, ax.get_ylim()[1]]]


def test_a_comparison_in_which_all_failed_can_be_drawn(ax):
    report.plot_comparison(comparison_of(sd=[[math.inf]]), ax=ax).figure.draw_without_rendering()
    assert "sd (1 of 1 failed)" in curves(ax)


def test_the_papers_figure_of_a_control_problem_has_both_errors():
    problem, options = toys.problem(control=True), {"preset": "paper"}
    comparison = sd.compare(problem, 6, strategies=["sd"], seeds=1, **options)
    result = sd.refine(problem, 6, **options)
    bound, tracking, true = paper.errors(comparison, result).axes
    assert curves(tracking)["SD"][:, 1] == pytest.approx(comparison.runs.tracking_error)
    assert curves(true)["SD"][:, 1] == pytest.approx(comparison.runs.relative_error)
    # The bound for refinement r is made before it, and foresees the estimate after it.
    steps, bounds = bound.lines[0].get_xydata()[:-1].T
    after = result.history.error_estimate[1:] / abs(comparison.reference.qoi)
    assert steps.tolist() == [1, 2]
    assert bounds == pytest.approx(after, rel=0.5)


@pytest.mark.parametrize(
    ("run", "plot", "message"),
    [
        ("one input", lambda r: report.plot_trajectory(r, "y"), r"no variable 'y'.*x\[0\]"),
        ("one input", report.plot_trajectory, "Name the variables to plot"),
        ("one input", lambda r: report.plot_sensitivity(r, "x"), "no output 'x'.*loss"),
        ("two inputs", lambda r: report.plot_samples(r, "x", "z"), "no input or output 'z'"),
        ("two functions", report.plot_samples, "drag, heating"),
        ("branches", lambda r: report.plot_qoi(r, quantity="x"), "no quantity 'x'.*short, long"),
        ("exact", report.plot_convergence, "no steps"),
        ("waiting", lambda r: report.plot_trajectory(r, "x"), r"\(waiting\) has no trajectory"),
        ("exact", lambda _: report.plot_comparison(comparison_of(a=[[1]]), tracking=True), "Only"),
    ],
)
def test_what_cannot_be_drawn_is_named(result_of, run, plot, message):
    with pytest.raises(sd.InputError, match=message):
        plot(result_of(run))
    assert not pyplot.get_fignums()


def test_the_examples_in_the_manual_run(tmp_path, monkeypatch):
    manual = (Path(__file__).parents[2] / "docs" / "results.md").read_text("utf-8")
    monkeypatch.chdir(tmp_path)
    names = {}
    exec("\n".join(re.findall("```python\n(.*?)```", manual, re.DOTALL)), names)

    def faster(T):
        rates = batch_reactor.arrhenius(T)
        return rates | {"k2": 1.01 * rates["k2"]}

    problem = names["problem"]
    changed = replace(problem, functions=[replace(problem.functions[0], truth=faster)])
    effect = sd.solve(changed, mesh_check=False).qoi - names["comparison"].reference.qoi
    assert names["change"] == pytest.approx(effect, rel=0.01)
    assert (tmp_path / "reactor.png").exists()
