"""Files as other programs write them: decks, wide polars, fixed columns, matrices, workbooks."""

import numpy as np
import pytest
from pytest import approx
from xlsxwriter import Workbook

from pyomo_sdasm.errors import InputError

POLAR = {"alpha": (-2, 10, "deg")}, {"CL": ""}
ROTOR = {"pitch": (0, 6, "deg"), "TSR": (5, 9, "")}, {"Cp": ""}
PUMP = {"flow": (10, 50, "l/s")}, {"eta": "%"}


def test_a_comma_inside_a_title(rows_in):
    deck = "# Thrust is net\n\nh (ft, input), M (input), F (lbf, output), z\n  1000.0, 0.2, 9, 8"
    assert rows_in(deck, {"M": (0, 1, "")}, {"F": "lbf"}) == ([(0.2, 9)], "")
    assert rows_in(deck, {"h": (0, 900, "m")}, {"z": ""})[0] == [(approx(304.8), 8)]
    with pytest.raises(InputError, match=r"write h \(ft\)"):
        rows_in("M,h, ft,F,z\n0.2,1000,9,8", {"M": (0, 1, "")}, {"F": ""})


@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1), (1, 0, 2)])
@pytest.mark.parametrize("middle", ["nominal", "cruise"])
def test_a_sample_that_is_the_mean_of_two_others(order, middle, rows_in):
    lines = ["low,0,0.2", f"{middle},4,0.6", "high,8,1.0"]
    rows, _ = rows_in("\n".join(["case,alpha,CL", *(lines[k] for k in order)]), *POLAR)
    assert sorted(rows) == [(0, 0.2), (4, 0.6), (8, 1)]


def test_a_case_called_mean_between_others_is_a_sample(rows_in):
    text = "case,alpha,CL\nidle,-1,0.1\nlow,0,0.2\nmean,4,0.7\nhigh,8,1.0"
    assert len(rows_in(text, *POLAR)[0]) == 4


def polar(title, angles):
    return f"{title},CL\n" + "".join(f"{a},{'NaN' if abs(a) > 90 else a / 10}\n" for a in angles)


@pytest.mark.parametrize("title", ["alpha (deg)", "alpha"])
def test_rows_far_from_the_domain_are_skipped_with_a_note(title, rows_in):
    rows, notes = rows_in(polar(title, range(-180, 181, 5)), *POLAR)
    assert [alpha for alpha, _ in rows] == [-5, 0, 5, 10, 15]
    assert "skipped, since alpha is far outside the domain" in notes


@pytest.mark.parametrize(
    ("domain", "values"),
    [
        ((-0.1, 0.3, ""), np.arange(-4, 16, 0.1)),  # degrees for radians, in fine steps
        ((-0.1, 0.3, ""), range(-4, 16)),
        ((0, 25, "m"), range(0, 81, 5)),  # feet for metres
    ],
)
def test_a_column_that_may_be_in_another_unit_is_refused(domain, values, rows_in):
    text, inputs = polar("alpha", values), {"alpha": domain}
    with pytest.raises(InputError, match=r"far outside the domain.*--unit alpha=UNIT"):
        rows_in(text, inputs, {"CL": ""})
    assert rows_in(text, inputs, {"CL": ""}, units={"alpha": "-"})[0]


def test_fixed_columns_may_have_gaps(rows_in):
    text = """1          A TRAINER
0 ALPHA     CD       CM       CL       CYB
0
   -2.0     .019    .0310    -.052  -4.000E-03
     .0     .018              .111
   10.0     .069     NDM      .932
"""
    assert rows_in(text, *POLAR)[0] == [(-2, -0.052), (0, 0.111), (10, 0.932)]


def matrix(pitch="pitch (deg)", tsr="TSR", ratios="5 7 9", body="1 2\n3 4\n5 6", title="Cp"):
    return f"# A map of Cp\n\n# {pitch}\n0 4\n# {tsr}\n{ratios}\n\n# {title}\n\n{body}\n"


def test_a_matrix_beneath_its_axes(rows_in):
    right = [(0, 5, 1), (4, 5, 2), (0, 7, 3), (4, 7, 4), (0, 9, 5), (4, 9, 6)]
    rosco = matrix("Pitch vector - x axis (matrix columns) (deg)", title="Power coefficient")
    for text, names in [
        (matrix(), None),
        (matrix(body="1,3,5\n2,4,6", title="Cp against pitch and TSR"), None),
        ("pitch 0 4\nTSR = [5, 7, 9]\nCp\n1 2\n3 4\n5 6", None),
        (rosco + "# Thrust coefficient\n0 0\n0 0\n0 0", {"Cp": "Power coefficient"}),
    ]:
        assert sorted(rows_in(text, *ROTOR, names=names)[0]) == sorted(right)


def test_a_square_matrix_must_say_which_way_it_runs(rows_in):
    square = {"ratios": "5 7", "body": "1 2\n3 4"}
    assert (4, 5, 3) in rows_in(matrix("pitch: rows", "TSR: columns", **square), *ROTOR)[0]
    for text, message in [
        (matrix(**square), "square"),
        (matrix(body="1 2\n3 4\n5"), "another shape"),
        (matrix(title="Cp x 100"), "--unit Cp"),
    ]:
        with pytest.raises(InputError, match=message):
            rows_in(text, *ROTOR)


@pytest.fixture
def workbook(tmp_path):
    def make(change, title="eta (%)"):
        with Workbook(tmp_path / "t.xlsx") as book:
            sheet = book.add_worksheet()
            for k, row in enumerate([("flow", title, "status"), (10, 48), (20, 0), (30, 78)]):
                sheet.write_row(k, 0, row)
            change(sheet, book)
        return tmp_path / "t.xlsx"

    return make


def test_formulas_that_were_never_calculated(workbook, rows_in):
    with pytest.raises(InputError, match=r"row 2, column eta: the formula =48\*1 has no saved"):
        rows_in(workbook(lambda sheet, _: sheet.write("B2", "=48*1")), *PUMP)

    def calculated(sheet, _):
        sheet.write_formula("B2", "=48*1", None, 48)
        sheet.write_formula("B3", "=B2-48", None, 0)

    assert rows_in(workbook(calculated), *PUMP)[0] == [(10, 48), (20, 0), (30, 78)]


def test_a_merged_cell_holds_for_each_of_its_rows(workbook, rows_in):
    file = workbook(lambda sheet, _: sheet.merge_range("C3:C4", "failed"))
    assert rows_in(file, *PUMP)[0] == [(10, 48), (20,), (30,)]


def test_a_unit_that_is_merged_across_columns(tmp_path, rows_in):
    with Workbook(tmp_path / "t.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.merge_range("A1:A2", "flow")
        sheet.write_row("B1", ["L", "D"])
        sheet.merge_range("B2:C2", "kN")
        sheet.write_row("A3", [10, 1, 2])
    assert rows_in(tmp_path / "t.xlsx", PUMP[0], {"L": "N", "D": "N"})[0] == [(10, 1000, 2000)]


def test_each_cell_of_an_array_formula_needs_its_value(tmp_path, rows_in):
    with Workbook(tmp_path / "t.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row(0, 0, ["flow", "head", "eta"])
        sheet.write_column(1, 0, [10, 20])
        sheet.write_array_formula("B2:C3", "{=A2:A3*2}")
    with pytest.raises(InputError, match="column eta: the formula"):
        rows_in(tmp_path / "t.xlsx", *PUMP)


def test_a_unit_in_a_number_format_is_asked_about(workbook, rows_in):
    file = workbook(lambda s, b: s.write("A2", 10, b.add_format({"num_format": '0 "m3/h"'})))
    with pytest.raises(InputError, match="flow may be in 'm3/h'"):
        rows_in(file, *PUMP)


def test_row_names_without_a_title_do_not_shift_the_columns(rows_in):
    with pytest.raises(InputError, match="expected 2 cells, found 3"):
        rows_in('"alpha"\t"CL"\n"1"\t4\t0.5', *POLAR)


@pytest.mark.parametrize("title", ["eta (%)", "eta"])
@pytest.mark.parametrize(("form", "stored"), [("0.0%", 0.48), ('0"%"', 48)])
def test_a_cell_counts_as_the_percentage_that_it_shows(title, form, stored, workbook, rows_in):
    file = workbook(lambda s, b: s.write("B2", stored, b.add_format({"num_format": form})), title)
    assert rows_in(file, *PUMP)[0][0] == (10, approx(48))
    assert rows_in(f"flow,{title}\n10,48%", *PUMP)[0] == [(10, approx(48))]
    assert rows_in("flow,eta\n10,48 %", PUMP[0], {"eta": ""})[0] == [(10, 0.48)]


def test_what_is_hidden_gets_a_note(workbook, rows_in):
    file = workbook(lambda sheet, _: sheet.set_row(3, options={"hidden": True}))
    assert "row 4: read, though hidden" in rows_in(file, *PUMP)[1]
    file = workbook(lambda s, b: s.write("B3", 60, b.add_format({"font_strikeout": True})))
    assert "row 3: read, though hidden or struck out" in rows_in(file, *PUMP)[1]
    file = workbook(lambda sheet, _: sheet.set_column("B:B", options={"hidden": True}))
    assert "'eta (%)' was read, though hidden" in rows_in(file, *PUMP)[1]
