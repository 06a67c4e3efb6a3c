"""A unit is converted, harmless or refused, alike in a title and after a printed number."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.evaluation.printout import Printout

X = {"x": (0, 9, "")}
POUND, FOOT, GRAVITY = 0.45359237, 0.3048, 9.80665
LBF = POUND * GRAVITY

# What 2 of a unit are in the model's, from the definitions.
CONVERTED = {
    ("kN", "N"): 2000,
    ("KN", "N"): 2000,
    ("lb", "N"): 2 * LBF,
    ("lb", "kg"): 2 * POUND,
    ("LBS", "kg"): 2 * POUND,
    ("1000 lbf", "N"): 2000 * LBF,
    ("thousands of ft", "m"): 2000 * FOOT,
    ("kN-m", "N*m"): 2000,
    ("FT-LB", "N*m"): 2 * FOOT * LBF,
    ("nm", "m*N"): 2,
    ("nm", "km"): 3.704,
    ("nm", "µm"): 0.002,
    ("deg C", "K"): 275.15,
    ("°F", "K"): 461.67 / 1.8,
    ("psia", "Pa"): 2 * LBF / 0.0254**2,
    ("lb/ft2", "Pa"): 2 * LBF / FOOT**2,
    ("kW/m2K", "W/m**2/K"): 2000,
    ("kJ/kg K", "J/K/kg"): 2000,
    ("FT/SEC", "m/s"): 2 * FOOT,
    ("rpm", "Hz"): 1 / 30,
    ("rpm", "rad/s"): math.pi / 15,
    ("Hz", "rad/s"): 4 * math.pi,
    ("g", "m/s**2"): 2 * GRAVITY,
    ("%", "-"): 0.02,
    ("net kN", "N"): 2000,
    ("ms-1", "km/h"): 7.2,
    ("kW/(m K)", "W/m/K"): 2000,
    ("oz-in", "N*m"): LBF / 8 * 0.0254,
    ("kN per engine", "N"): 2000,
    ("kN at 30 deg", "N"): 2000,
    ("converged", "N"): 2,
    ("after 30 iterations", "N"): 2,
    ("in 30 steps", "m"): 2,
    ("in", "m"): 0.0508,
}
REFUSED = {
    ("kg", "N"): "cannot be converted",
    ("kN mm", "N"): "cannot be converted",
    ("rpm", "1/s"): "cannot be converted",
    ("psig", "Pa"): "cannot be converted",
    ("bar gauge", "Pa"): "several ways",
    ("Nm3/h", "m**3/s"): "cannot be converted",
    ("'000", ""): "several ways",
    ("Zoll", "m"): "not known as a unit",
    ("nm", "m"): "nanometer or nautical_mile",
    ("MPA", "Pa"): "megapascal|millipascal",
    ("ton", "kg"): "may mean",
    ("lbf x 1000", "N"): "several ways",
    ("x10^-4", ""): "several ways",
    ("counts", ""): "several ways",
    ("1000 lbf", ""): "the model states no unit",
}


def printed(text, unit, **options):
    return Printout(text, **options).outcome(("x",), ("y",), {"y": unit})


@pytest.mark.parametrize(("unit", "wanted"), CONVERTED)
def test_a_unit_is_converted_wherever_it_stands(unit, wanted, rows_in):
    right = approx(CONVERTED[unit, wanted], rel=1e-12)
    for title in (f"y ({unit})", f"y [{unit}]", f"y ({unit}, output)"):
        assert rows_in(f"x,{title},z\n1,2,3", X, {"y": wanted})[0] == [(1, right)]
    after = [f"y = 2 {unit}", f"y: 2 {unit}, z: 3"]
    for text in (
        *after,
        f"y = 2 [{unit}] (converged)",
        f"y [{unit}] = 2",
        f"y = 2 ({unit})  z = 1",
    ):
        assert printed(text, wanted).values == {"y": right}, text


@pytest.mark.parametrize(("unit", "wanted"), REFUSED)
def test_a_doubt_is_refused_with_the_option_that_settles_it(unit, wanted, rows_in):
    table, line = f"x,y ({unit})\n1,2", f"y = 2 ({unit})"
    with pytest.raises(InputError, match=f"({REFUSED[unit, wanted]}).*--unit y=UNIT"):
        rows_in(table, X, {"y": wanted})
    assert rows_in(table, X, {"y": wanted}, units={"y": f"10 {wanted}"})[0] == [(1, approx(20))]
    assert "units={'y': 'UNIT'}" in printed(line, wanted).cause
    assert printed(line, wanted, units={"y": "-"}).values == {"y": 2}


@pytest.mark.parametrize(
    "text",
    [
        "y = 2kN",
        "y =  2.0      kN",
        "y = 2 +/- 0.1 kN",
        "y = 2 0 0 kN",
        "y = 2 kN drag = 3 N",
        "y = 2 kN   Viscous drag = 3",
        "y = 2 kN.",
        "y = 2 kN (60%) # of the wing",
        '{"y": "2 kN"}',
        "y = 2000   Viscous drag = 3",
    ],
)
def test_what_else_may_follow_a_number(text):
    assert printed(text, "N").values == {"y": 2000}


@pytest.mark.parametrize("text", ["y = 2 x 10^3 N", "y = 0.8 e 6", "y = 2 (450 lbf)"])
def test_a_second_number_is_not_guessed_at(text):
    assert printed(text, "N").values is None


@pytest.mark.parametrize(
    "text",
    [
        "Forces in kN\ny = 2",
        "Forces (kN)\nt y\n1 2",
        "Units: kN\nz = 1\ny = 2",
        "y = 2 # kN",
        "y = 2 kN = 450 lbf",
        '{"y": 2, "y_unit": "kN"}',
    ],
)
def test_a_unit_near_a_printed_value_is_asked_about(text):
    assert "y may be in 'kN'" in printed(text, "N").cause
    assert printed(text, "kN").values == {"y": 2}


@pytest.mark.parametrize(
    "text",
    [
        "# All forces in kN\nx,y\n1,2",
        "# y: kN\nx,y\n1,2",
        "x,y\n1,2\nNote: y is in kN",
        "x,y,unit\n1,2,kN",
        "x,y\n1,2\n-,kN",
        "x y\n1 2\n[-] [kN]",
    ],
)
def test_a_unit_near_a_table_is_asked_about(text, rows_in):
    with pytest.raises(InputError, match=r"y may be in 'kN'.*--unit y=UNIT"):
        rows_in(text, X, {"y": "N"})
    assert rows_in(text, X, {"y": "kN"})[0] == [(1, 2)]


@pytest.mark.parametrize("title", ["T_c", "T_in", "T_max", "x1"])
def test_a_subscript_is_no_unit(title, rows_in):
    assert rows_in(f"x,{title}\n1,2", X, {"y": "K"}, names={"y": title})[0] == [(1, 2)]


def test_a_difference_of_temperatures_is_asked_about(rows_in):
    text = "x,dT (degF)\n1,18"
    with pytest.raises(InputError, match="may be a difference"):
        rows_in(text, X, {"dT": "K"})
    assert rows_in(text, X, {"dT": "K"}, units={"dT": "delta_degF"})[0] == [(1, approx(10))]


@pytest.mark.parametrize("title", ["Re", "Re (M)", "Re_M"])
def test_values_far_below_the_domain_have_lost_a_factor(title, rows_in):
    with pytest.raises(InputError, match="--unit Re=UNIT"):
        rows_in(f"{title},y\n0.5,2", {"Re": (1e5, 8e6, "")}, {"y": ""}, names={"Re": title})


@pytest.mark.parametrize(
    "title", ["Re/1e6", "Re / 10^6", "Re (10⁶)", "Re in millions", "Re [millions]"]
)
def test_a_factor_in_a_title(title, rows_in):
    for names in (None, {"Re": title}):
        rows, _ = rows_in(f"{title},y\n0.5,2", {"Re": (1e5, 8e6, "")}, {"y": ""}, names=names)
        assert rows == [(5e5, 2)]


@pytest.mark.parametrize(
    "title",
    ["thrust_lbf", "Thrust-lbf", "ThrustKN", "thrust_kn", "10F", "F/kN", "Fx*1e3", "F [kN] (1000)"],
)
def test_a_chosen_title_may_hide_a_unit(title, rows_in):
    with pytest.raises(InputError, match="--unit y=UNIT"):
        rows_in(f"x;{title}\n1;2", X, {"y": "N"}, names={"y": title})


def test_the_domain_tells_the_meanings_apart(rows_in):
    assert rows_in("x (nm),y\n500,1", {"x": (4e-7, 7e-7, "m")}, {"y": ""})[0] == [(approx(5e-7), 1)]
    assert rows_in("x (nm),y\n100,1", {"x": (0, 8e5, "m")}, {"y": ""})[0] == [(185200, 1)]


def test_a_derivative_gets_no_offset(rows_in):
    rows, _ = rows_in("x,T (degC),dT/dx (degF)\n1,-9,18", X, {"T": "K"})
    assert rows == [approx((1, 264.15, 10))]


def test_a_row_of_units_that_cannot_be_placed_or_read_is_refused(rows_in):
    for text in ("x y z\nkN s\n1 2 3", "x,y\n[-],[Zoll]\n1,2", "x,y (N)\n-,kN\n1,2"):
        with pytest.raises(InputError, match="--unit"):
            rows_in(text, X, {"y": "N"})
    assert rows_in("x    y     z\n     KN    s\n1    2     3", X, {"y": "N"})[0] == [(1, 2000)]


@pytest.mark.parametrize("units", [{"y": "Zoll"}, {"z": "kN"}, ["kN"]])
def test_a_bad_option_is_refused(units, rows_in):
    with pytest.raises(InputError, match="unit"):
        rows_in("x,y\n1,2", X, {"y": "N"}, units=units)


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(
    values=st.lists(st.floats(1, 1e4), min_size=1, max_size=5),
    pair=st.sampled_from(sorted(set(CONVERTED) - {("deg C", "K"), ("°F", "K")})),
    form=st.sampled_from(["y ({})", "y[{}]", "Y ({}, output)", "y / {}", '"y ({})"', "y", "y_{}"]),
    case=st.sampled_from([str, str, str.upper, str.lower]),
    delimiter=st.sampled_from([",", ", ", ";", "\t", "|", "    "]),
    digits=st.sampled_from(["{!r}", "{:.15e}", "{:.15E}"]),
    opening=st.sampled_from(["", "# A deck\n\n", "\ufeff", "Run 4\n"]),
)
def test_a_drawn_table_gives_its_numbers_or_a_refusal(
    values, pair, form, case, delimiter, digits, opening, rows_in
):
    (unit, wanted), scale = pair, CONVERTED[pair] / 2
    rows = [
        ["x", form.format(case(unit)), "z"],
        *[["[-]", f"[{case(unit)}]", "[s]"]] * (form == "y"),
    ]
    rows += [[str(k), digits.format(value / scale), "7"] for k, value in enumerate(values)]
    text = opening + "\n".join(map(delimiter.join, rows))
    try:
        found, _ = rows_in(text, X, {"y": wanted})
    except InputError as error:
        assert case is not str or "(" not in form, error
    else:
        assert found == [approx(row, rel=1e-9) for row in enumerate(values)]
