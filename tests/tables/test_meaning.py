"""What a table's titles, labels and units mean: the clean samples, or a message."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.tables.records import read_table
from pyomo_sdasm.tables.sources import Table

AERO = Signature("aero", ("mach", "alpha"), ("CL", "CD"), (0, -5), (3, 15))
UNITS = {"aero": {"alpha": "deg"}}
ROWS = [(0.7, 6.0, 0.52, 0.041), (1.4, 1.0, 0.09, 0.057), (1.9, 4.0, 0.23, 0.064)]
NAMES = "mach,alpha,CL,CD"
WORDS = NAMES.replace(",", " ")


def lines(form="{},{},{},{}", extras=("", "", "")):
    return "".join(f"\n{form.format(*row, extra=extra)}" for row, extra in zip(ROWS, extras))


def with_column(title, *cells):
    return f"{NAMES},{title}" + lines("{},{},{},{},{extra}", cells)


def labelled(*labels):
    return f"case,{NAMES}" + lines("{extra},{},{},{},{}", labels)


@pytest.fixture
def read(tmp_path):
    def read(text, signature=AERO, units=UNITS, **options):
        (tmp_path / "t.txt").write_text(text, "utf-8")
        return read_table(Table(tmp_path / "t.txt", **options), [signature], units)

    return read


def samples(reading):
    return [record.inputs + record.outputs for record in reading.records if record.outputs]


SILENT = {
    "units that agree": "Mach [-],Alpha (degrees),CL,CD" + lines(),
    "a units row": f"{NAMES}\n-,°,-,-" + lines(),
    "plain beside qualified": "mach,alpha,CL,CD,CD (pressure),Cl" + lines("{},{},{},{},0,0"),
    "a title that is also a unit": f"Wing,A\n{NAMES}" + lines(),
    "numbered cases": labelled("run 9", "Run 10", "run 11"),
    "named cases": labelled("climb", "dash", "cruise"),
    "good statuses": with_column("status", "OK", "Converged.", ""),
    "file names": labelled("m0.7_a6.dat", "m1.4_a1.dat", "m1.9_a-4.dat"),
    "a unit in words": "mach,alpha (in degrees),CL,CD" + lines(),
    "dates": with_column("date", "2024-01-02", "2024-01-03 10:00", "3/1/24"),
    "tecplot": 'TITLE = "CL"\nVARIABLES = "mach", "alpha", "CL", "CD"\nZONE T="a", I=2, F=POINT'
    + lines("{} {} {} {}{extra}", ("", '\nZONE T="b", I=1, F=POINT', "")),
    "tecplot, wrapped": 'VARIABLES = "mach"\n"alpha"\n"CL"\n"CD"\nZONE T="a"\n I=3, J=1\n'
    " DATAPACKING=POINT\n DT=(SINGLE SINGLE SINGLE SINGLE)" + lines("{}, {}, {}\n{}"),
    "tecplot, bare": f"variables = {NAMES}" + lines("{} {} {} {}"),
    "titles over their numbers": "  mach  alpha     CL      CD Top Xtr Bot Xtr\n  ---- ------"
    + lines("{:6.3f} {:6.3f} {:6.3f} {:7.4f}  0.4000  0.9000"),
    "titles between wide gaps": f"# run number  {NAMES.replace(',', '  ')}"
    + lines("1 {} {} {} {}"),
}
NOTED = {
    "another case": ("mach,alpha,Cl,CD" + lines(), "'Cl' was read as CL"),
    "plain in another case": ("mach,alpha,CL,CD (wave),cd" + lines("{},{},{},0,{}"), "'cd' was"),
    "only qualified": ("mach,alpha,CL,CD (total)" + lines(), r"'CD \(total\)' was read as CD"),
    "ones as units": (f"{NAMES}\n1,deg,1,1" + lines(), "row 2: read as units"),
    "a unit that the model lacks": ("mach,alpha,CL,CD [%]" + lines(), "CD is in '%' and was not"),
    "hashes": (labelled("a", "b", "c") + "\n#4,1,1,1,1\n#5,2,2,2,2", "rows 5, 6: skipped as comm"),
    "extremes": (
        labelled("r1", "r2", "r3") + "\nMax,1.9,6,0.52,0.064\nMin,0.7,1,0.09,0.041",
        "rows 5, 6: skipped as a summary",
    ),
    "a mean in another language": (
        labelled("Steigflug", "Reise", "Sinkflug") + "\nMittel,1.333,3.667,0.28,0.054",
        "row 5: skipped as a summary",
    ),
    "a summary under an input": (NAMES + lines() + "\nlowest,1,0.09,0.041", "row 5: skipped"),
    "a shared status": (with_column("status", *["done"] * 3), "'done' was taken to mean success"),
    "a remark": (with_column("remark", "", "stalled", ""), "row 3: .* apart .* 'stalled'"),
    "a status under another title": (with_column("end", "ok", "stalled", "blew up"), "rows 3, 4"),
    "no good row at all": (with_column("end", *["not converged"] * 3), "rows 2, 3, 4"),
    "a flag": (with_column("converged", 1, 1, 0), "row 4: .* apart .* '0'"),
    "a trailing comment": (WORDS + lines("{} {} {} {}{extra}", ("", " # poor", "")), "'poor'"),
    "a heading": (NAMES + lines("{},{},{},{}{extra}", ("", "\nDoubtful:", "")), "'Doubtful:'"),
}


@pytest.mark.parametrize("case", SILENT)
def test_plain_tables_need_no_word(case, read):
    reading = read(SILENT[case])
    assert (samples(reading), reading.notes) == (ROWS, [])


@pytest.mark.parametrize("case", NOTED)
def test_a_choice_is_noted(case, read):
    reading = read(NOTED[case][0])
    assert samples(reading) == ROWS
    assert re.search(NOTED[case][1], "\n".join(reading.notes))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (with_column("status", "converged", "converged", "not converged"), "row 4, .* --failure"),
        (with_column("status", *["unconverged"] * 3), "cannot tell"),
        (with_column("status", 0, 0, 2), "which of '0', '2'"),
        ("mach,alpha,CLtot,CD,Cl" + lines("{},{},{},{},0"), "'Cl', 'CLtot' could be CL"),
        ("mach,alpha,CL,CD (wave),CD total" + lines("{},{},{},0,{}"), "could be CD; .*--name CD="),
        ("mach,alpha,CL / CD,CD" + lines(), "no column CL"),
        ("mach,AoA,CL,CD" + lines(), "--name alpha=TITLE"),
        ("alpha,CL,CD\n1,2,3", "no column mach.*--constant NAME=X"),
        ("alpha \\ mach,0.5,1.5\n0,0.1,0.2", "one row per evaluation"),
        ("alpha,0.5,1.5\n0,0.1,0.2", "two-way table.* one row per evaluation"),
        ("mach,alpha [m],CL,CD" + lines(), "'m', which cannot be converted to the model's 'deg'"),
        (f"VARIABLES = {NAMES}\nZONE I=4, F=BLOCK\n1 1 1 1\n2 2 2 2", "BLOCK format"),
    ],
)
def test_what_cannot_be_told_is_refused(text, message, read):
    with pytest.raises(InputError, match=message):
        read(text)


def test_the_options_settle_each_doubt(read):
    text = "AoA [deg],CLtot,Cl,CD (wave),CD total,fine" + lines(
        "{1},{2},0,0,{3},{extra}", ("yes", "No", "mostly")
    )
    names = {"alpha": "AoA", "CL": "CLtot", "CD": "CD total", "status": "fine"}
    reading = read(text, names=names, constants={"mach": 0.5}, failure="no")
    assert samples(reading) == [(0.5, *ROWS[0][1:]), (0.5, *ROWS[2][1:])]
    assert (len(reading.records), reading.notes) == (3, [])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": {"AoA": "alpha"}}, "the model's name comes first"),
        ({"names": {"CL": "c", "CD": "c"}}, "one title to two"),
        ({"constants": {"CL": 1}}, "the inputs are"),
        ({"constants": {"mach": "high"}}, "constants takes"),
        ({"constants": {"mach": 1}}, "has a column mach"),
        ({"failure": "bad"}, "no column status"),
    ],
)
def test_options_that_do_not_fit_are_refused(options, message, read):
    with pytest.raises(InputError, match=message):
        read(NAMES + lines(), **options)


HEAT = Signature("heat", ("T",), ("q",), (200,), (400,), gradients=True)


@pytest.mark.parametrize(
    "text",
    [
        "T [degF],q (kW/m2),dq/dT\n212,2,5",
        "T,q,dq/dT\n°C,W/cm²,W/m^2/K\n100,0.2,9000",
        "T q dq/dT\n[deg C] [kW/m^2] [kW/m^2/K]\n100 2 9",
        "# T q dq/dT\n# C kW/m2 -\n100 2 9",
        "°C,kW/m2\nT,q,dq/dT\n100,2,9",
        "Run 4\n[deg C] [kW/m^2] [-]\nT q dq/dT\n100 2 9",
    ],
)
def test_units_are_converted_and_derivatives_with_them(text, read):
    (record,), notes = read(text, HEAT, {"heat": {"T": "K", "q": "W/m**2"}})
    assert (*record.inputs, *record.outputs) == pytest.approx((373.15, 2000))
    assert record.derivatives == pytest.approx({"dq/dT": 9000})
    assert "to the model's K" in notes[0]


@pytest.mark.parametrize(
    ("rows", "count", "note"),
    [
        ("250.5,1.2345\n280,2.9871\n370,3.1112\n300.17,2.4443", 3, "row 5: skipped as a summary"),
        ("250.5,1.2345\n280,2.9871\n260,failed\n370,3.1112\n290.125,2.444267", 3, "row 6: skipped"),
        ("250,1.2\n280,3\n370,3.1\n300,2.4", 4, "row 5: read as a sample, though"),  # few digits
        ("250,1\n280,4\n370,13\n300,6", 4, "row 5: read as a sample, though"),  # linear
        ("200,-1.11\n250,-0.93\n350,0.93\n400,1.11\n300,0", 5, "row 6: read as a sample, though"),
        ("250,1.2345\n280,2.9871\n370,3.1112\n300,2.9", 4, "^$"),
    ],
)
def test_a_last_row_with_no_label_that_holds_the_mean(rows, count, note, read):
    reading = read(f"T,q\n{rows}", HEAT)
    assert len(samples(reading)) == count
    assert re.search(note, "\n".join(reading.notes))


def test_radians_are_converted_but_turns_are_not_taken_for_them(read):
    assert samples(read("mach,alpha [rad],CL,CD\n1,0.1,1,1"))[0][1] == pytest.approx(
        np.degrees(0.1)
    )
    with pytest.raises(InputError, match="cannot be converted"):
        read("mach,alpha [rpm],CL,CD\n1,1,1,1", units={"aero": {"alpha": "1/s"}})
    with pytest.raises(InputError, match="not known as a unit"):
        read("mach,alpha [9**9**9**9],CL,CD\n1,1,1,1")


def test_a_formula_with_no_saved_value_is_named(tmp_path):
    book = openpyxl.Workbook()
    for row in [AERO.columns, ROWS[0], ["=A2+1", "=B2", "=C2", "=D2"]]:
        book.active.append(row)
    book.save(tmp_path / "t.xlsx")
    with pytest.raises(InputError, match=r"row 3, column mach: the formula =A2\+1 has no saved"):
        read_table(tmp_path / "t.xlsx", [AERO])


def decorated(rng):
    """A clean table, and the same with labels, further columns, summaries and doubtful rows."""
    count = rng.integers(3, 9)
    clean = pd.DataFrame(rng.uniform(0.1, 3, (count, 4)).round(4), columns=AERO.columns)
    names = ["climb", "cruise", "dash", "loiter", "descent", "flare", "turn", "dive"]
    styles = [f"run{k}" for k in range(count)], range(count), names[:count], "abcdefgh"[:count]
    table = clean.assign(case=list(styles[rng.integers(4)]), status="converged")
    for title in rng.choice(["CD (wave)", "Cl", "CLmax", "CL / CD", "alpha_eff", "Re"], 2):
        table[title] = rng.random(count).round(3)
    added = [
        {**clean.agg(kind).round(4), "case": rng.choice([kind, "Gesamt", "résumé"])}
        for kind in rng.choice(["max", "min", "mean", "median", "std"], rng.integers(3))
    ]
    if rng.random() < 0.3:
        status = rng.choice(["not converged", "stalled", "diverged"])
        added.append({**table.iloc[0], "mach": 0.05, "status": status})
    parts = [table, pd.DataFrame(added)][:: rng.choice([1, -1])] if added else [table]
    table = pd.concat(parts)
    return clean, table[rng.permutation(table.columns)]


def test_a_decorated_table_gives_the_clean_samples_or_a_message(read):
    rng, same = np.random.default_rng(0), 0
    for _ in range(150):
        clean, table = decorated(rng)
        try:
            reading = read(table.to_csv(index=False, sep=rng.choice([",", ";", "\t"])))
        except InputError:
            continue
        is_clean = sorted(samples(reading)) == sorted(map(tuple, clean.to_numpy()))
        assert is_clean or any("set apart" in note for note in reading.notes), table
        same += is_clean
    assert same > 100
