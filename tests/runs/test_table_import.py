import numpy as np
import pandas as pd
import pytest

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.runs.ledger import Ledger
from pyomo_sdasm.runs.table_import import RowCounts, import_table


def ledger_of(pending=(), known=(), noise=0.0):
    function = Signature("g", ("x",), ("y",), (0.0,), (1.0,), (noise,))
    ledger = Ledger([function])
    for x, y in known:
        ledger.settle(ledger.request(function, [x], "design"), None if y is None else [y])
    for x in pending:
        ledger.request(function, [x], "refine")
    return ledger


def tell(ledger, *rows, answering=True):
    return import_table(ledger, pd.DataFrame(rows, columns=["x", "y"]), answering)


@pytest.mark.parametrize(
    ("told", "answers"), [(0.3412345, 1), (0.34, 1), (0.3, 1), (0.35, 1), (0.31, 0), (0.4, 0)]
)
def test_a_row_answers_a_request_that_is_near_or_rounds_to_it(told, answers):
    ledger = ledger_of([0.3412345])
    assert tell(ledger, (told, 1.0)) == RowCounts(answers=answers, unrequested=1 - answers)
    assert ledger.evaluations == answers
    assert [sample.inputs for sample in ledger.select("ok")] == [[told]]


def test_a_lost_trailing_zero_is_no_coarser_rounding():
    assert tell(ledger_of([0.3412345]), (0.3, 1.0), (0.75, 2.0)) == RowCounts(unrequested=2)


def test_close_requests_each_get_their_own_row():
    ledger = ledger_of([0.500, 0.506])
    tell(ledger, (0.5059, 2.0), (0.5001, 1.0))
    assert [sample.outputs for sample in ledger.samples] == [[1.0], [2.0]]


def test_an_old_row_with_fewer_digits_is_known_and_answers_nothing():
    ledger = ledger_of([0.125], known=[(0.12345678, 7.6543219)])
    assert tell(ledger, (0.1235, 7.654)) == RowCounts(repeats=1)
    assert [sample.status for sample in ledger.samples] == ["ok", "pending"]


def test_a_request_rounded_onto_a_known_sample_is_not_left_pending():
    ledger = ledger_of([0.352], known=[(0.35, 2.0)])
    assert tell(ledger, (0.35, 2.0)) == RowCounts(answers=1)
    assert ledger.samples[1].status == "failed"
    assert "keep more digits" in ledger.samples[1].cause


def test_an_initial_table_answers_nothing():
    ledger = ledger_of([0.5])
    assert tell(ledger, (0.501, 1.0), answering=False) == RowCounts(unrequested=1)


def test_a_stray_mark_in_the_functions_name_loses_no_row():
    table = pd.DataFrame({"function": ["g", "G.", "ｇ"], "x": [0.1, 0.5, 0.9], "y": 1.0})
    assert import_table(ledger_of(), table, answering=True) == RowCounts(unrequested=3)


def test_a_late_success_clears_a_failed_point():
    ledger = ledger_of(known=[(0.5, None)])
    assert len(ledger.tried(ledger.signatures[0]).failed) == 1
    tell(ledger, (0.5, 1.0))
    assert len(ledger.tried(ledger.signatures[0]).failed) == 0


def test_a_point_that_a_row_may_be_a_rounding_of_is_not_asked_for():
    ledger = ledger_of(known=[(0.7, 1.0)])
    tell(ledger, (0.203, 1.0))
    gain_factor = ledger.tried(ledger.signatures[0]).gain_factor(
        np.array([[0.2034], [0.21], [0.7004]])
    )
    assert gain_factor.tolist() == [0, 1, 1]


def test_only_a_noisy_function_may_differ_at_one_point():
    assert tell(ledger_of(known=[(0.5, 2.4)], noise=0.1), (0.5, 2.0)) == RowCounts(unrequested=1)
    with pytest.raises(InputError, match=r"row .*, column y: 2.0 contradicts the 2.4"):
        tell(ledger_of(known=[(0.5, 2.4)]), (0.5, 2.0))


def test_tables_cannot_add_up_to_more_than_the_limit(monkeypatch):
    monkeypatch.setattr("pyomo_sdasm.runs.table_import.MAX_SAMPLES", 2)
    with pytest.raises(InputError, match="more than 2 samples"):
        tell(ledger_of(known=[(0.1, 1.0), (0.2, 1.0)]), (0.5, 1.0))


def replace(ledger, *rows):
    return import_table(
        ledger, pd.DataFrame(rows, columns=["x", "y"]), answering=True, replace=True
    )


def test_replacing_keeps_the_old_value_and_the_exact_inputs():
    ledger = ledger_of(known=[(0.123456, 9.0), (0.5, 2.0)])
    assert replace(ledger, (0.1235, 1.0), (0.5, 2.0)) == RowCounts(repeats=1, replacements=1)
    mended = ledger.samples[0]
    assert (mended.inputs, mended.outputs) == ([0.123456], [1.0])
    assert [old["values"] for old in mended.replaced] == [{"y": 9.0}]


@pytest.mark.parametrize("new", [1.0, "failed"])
def test_the_old_row_does_not_come_back_unless_it_is_told_to_replace(new):
    ledger = ledger_of(known=[(0.5, 9.0)])
    replace(ledger, (0.5, new))
    assert tell(ledger, (0.5, 9.0)) == RowCounts(repeats=1)
    assert "replaced earlier" in ledger.notes[0]
    assert replace(ledger, (0.5, 9.0)) == RowCounts(replacements=1)
    assert [sample.outputs for sample in ledger.samples] == [[9.0]]


def test_a_withdrawal_that_would_do_nothing_is_not_silent():
    ledger = ledger_of(known=[(0.5, 9.0)])
    tell(ledger, (0.5, "failed"))
    assert "--replace" in ledger.notes[0]
    with pytest.raises(InputError, match="no sample at these inputs to withdraw"):
        replace(ledger, (0.7, "failed"))


def test_of_noisy_replicates_the_table_must_show_which_is_replaced():
    ledger = ledger_of(known=[(0.5, 2.1), (0.5, 9.0)], noise=0.1)
    with pytest.raises(InputError, match="several samples"):
        replace(ledger, (0.5, 1.9))
    replace(ledger, (0.5, 2.1), (0.5, 1.9))
    assert [sample.outputs for sample in ledger.samples] == [[2.1], [1.9]]


def test_a_derivative_may_follow_its_value():
    ledger = ledger_of(known=[(0.5, 2.0)])
    import_table(ledger, pd.DataFrame({"x": [0.5], "y": [2.0], "dy/dx": [3.0]}), answering=True)
    assert [sample.derivatives for sample in ledger.samples] == [{"dy/dx": 3.0}]
