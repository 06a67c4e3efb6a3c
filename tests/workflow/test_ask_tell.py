import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal
from scipy.spatial.distance import pdist

import pyomo_sdasm as sd
from tests.toys import QUICK, Counted, answered, drag, pair, points_of, problem


def to_the_end(model, out, n=None, **options):
    while len(points := sd.ask(model, out, n, **QUICK, **options)):
        sd.tell(model, out, answered(points))
    return sd.load(out)


@pytest.mark.parametrize("control", [False, True])
def test_ask_and_tell_make_the_run_that_refine_makes(tmp_path, control):
    told = to_the_end(problem(None, control), tmp_path, budget=6, seed=3)
    refined = sd.refine(problem(drag, control), 6, seed=3, **QUICK)
    assert told.status == "budget_spent"
    assert_frame_equal(told.samples, refined.samples, check_exact=True)
    assert_frame_equal(told.history, refined.history, check_exact=True)


def test_asking_twice_hands_out_no_new_work(tmp_path):
    model = problem(None)
    design = sd.ask(model, tmp_path, **QUICK)
    assert list(design) == ["x", "u"]
    assert_frame_equal(sd.ask(model, tmp_path), design)
    sd.tell(model, tmp_path, answered(design))
    batch = sd.ask(model, tmp_path, 3)
    assert len(batch) == 3
    assert_frame_equal(sd.ask(model, tmp_path), batch)
    assert_frame_equal(sd.ask(model, tmp_path, 4)[:3], batch)


def test_a_batch_spreads_out_and_ends_at_the_budget(tmp_path):
    result = to_the_end(problem(None), tmp_path, 4, budget=11)
    assert result.history.evaluations.tolist() == [4, 8, 11]
    # A close pair is fair, as it gives a slope. Blind to each other, all four would coincide.
    assert np.median(pdist(result.samples[["x", "u"]][4:8])) > 0.2
    errors = abs(result.history.qoi - sd.solve(problem(), mesh_check=False).qoi)
    assert errors.iloc[-1] < min(errors.iloc[0] / 5, 1e-4)


def test_results_come_late_in_part_out_of_order_and_rounded(tmp_path):
    model = problem(None)
    design = sd.ask(model, tmp_path, initial=4, **QUICK)
    rounded = answered(design.round(2))
    early = sd.tell(model, tmp_path, rounded.iloc[[3, 1]])
    assert (early.status, early.evaluations, np.isnan(early.qoi)) == ("waiting", 2, True)
    assert points_of(sd.ask(model, tmp_path)) == points_of(design.iloc[[0, 2]])

    # The first point is overtaken by later ones, which do not wait for it.
    sd.tell(model, tmp_path, rounded.iloc[[2]])
    ahead = sd.tell(model, tmp_path, answered(sd.ask(model, tmp_path, 3)[1:]))
    assert (ahead.evaluations, np.isfinite(ahead.qoi)) == (5, True)
    late = sd.tell(model, tmp_path, rounded)
    assert (late.evaluations, set(late.samples.status)) == (6, {"ok"})
    assert points_of(late.samples[:4]) == points_of(rounded)


def test_a_batch_is_guided_by_half_a_design_rather_than_blind(tmp_path):
    model = problem(None)
    design = answered(sd.ask(model, tmp_path, initial=4, **QUICK))
    assert sd.tell(model, tmp_path, design[:2]).history.empty
    sd.ask(model, tmp_path, 4)
    assert sd.load(tmp_path).samples.origin.tolist() == ["design"] * 4 + ["refine"] * 2


def test_several_functions_share_one_table(tmp_path):
    points = sd.ask(pair(None, None), tmp_path, budget=10, **QUICK)
    assert list(points) == ["function", "x", "u"]
    assert points.u.isna().tolist() == (points.function == "heating").tolist()
    told = to_the_end(pair(None, None), tmp_path)
    assert_frame_equal(told.samples, sd.refine(pair(), 10, **QUICK).samples, check_exact=True)


def test_a_driver_evaluates_what_it_can_and_waits_for_the_rest(tmp_path):
    model = pair(drag, None)
    result = sd.refine(model, 9, out=tmp_path, **QUICK)
    while result.status == "waiting":
        points = sd.ask(model, tmp_path)
        assert set(points.function) == {"heating"}
        sd.tell(model, tmp_path, answered(points))
        result = sd.resume(model, tmp_path)
    assert (result.status, result.evaluations) == ("budget_spent", 9)


def test_refine_without_a_truth_points_to_ask(tmp_path):
    with pytest.raises(sd.InputError, match="Use ask and tell"):
        sd.refine(problem(None), out=tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_told_failures_stop_the_run_however_often_one_asks(tmp_path):
    model = problem(None)
    points = sd.ask(model, tmp_path, initial=4, **QUICK)
    result = sd.tell(model, tmp_path, points.assign(f="failed", cause="diverged"))
    assert result.status == "evaluation_failed"
    assert "diverged" in result.message
    assert sd.ask(model, tmp_path).empty
    assert sd.ask(model, tmp_path).empty
    assert sd.resume(model, tmp_path).status == "waiting"
    assert len(sd.ask(model, tmp_path)) == 1


def test_a_told_failure_is_asked_again_while_it_has_retries(tmp_path):
    model = problem(None)
    design = sd.ask(model, tmp_path, retries=1, initial=4, **QUICK)
    results = pd.concat([design[:1].assign(f="failed"), answered(design[1:])])
    sd.tell(model, tmp_path, results)
    assert sd.tell(model, tmp_path, results).evaluations == 4
    assert points_of(sd.ask(model, tmp_path)) == points_of(design[:1])
    assert sd.tell(model, tmp_path, results).evaluations == 5
    assert points_of(sd.ask(model, tmp_path)) != points_of(design[:1])


def test_a_refused_table_records_nothing(tmp_path):
    model = problem(None)
    results = answered(sd.ask(model, tmp_path, **QUICK))
    sd.tell(model, tmp_path, results[:1])
    with pytest.raises(sd.InputError, match=r"column f: .* contradicts"):
        sd.tell(model, tmp_path, results.assign(f=results.f + 0.1))
    assert sd.load(tmp_path).evaluations == 1


def test_one_runs_samples_start_the_next_for_free(tmp_path):
    first = sd.refine(problem(), 6, out=tmp_path / "first", **QUICK)
    table = tmp_path / "first" / "samples.csv"
    again = sd.refine(problem(None), 0, initial=table, **QUICK)
    assert (again.evaluations, again.qoi) == (0, pytest.approx(first.qoi, rel=1e-7))

    truth = Counted(tmp_path / "calls")
    control = sd.refine(problem(truth, control=True), 2, initial=table, **QUICK)
    assert points_of(control.samples) == points_of(first.samples) + truth.calls
    assert control.evaluations == len(truth.calls) == 2


def test_a_short_table_is_filled_up_to_a_design():
    table = answered(pd.DataFrame({"x": [0.2], "u": [0.1]}))
    result = sd.refine(problem(), 4, initial=table, **QUICK)
    assert result.samples.origin.tolist() == ["imported", "design", *["refine"] * 3]
    with pytest.raises(sd.InputError, match="is too small for the initial design"):
        sd.refine(problem(), 0, initial=table)


def test_the_same_initial_table_may_be_given_to_every_ask(tmp_path):
    table = answered(pd.DataFrame({"x": [0, 1, 0, 1], "u": [-1, -1, 1, 1]}))
    result = to_the_end(problem(None), tmp_path, budget=2, initial=table)
    assert result.samples.origin.tolist() == ["imported"] * 4 + ["refine"] * 2
