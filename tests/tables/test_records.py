import zipfile
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.runs.writing import write_csv
from pyomo_sdasm.tables.cells import MAX_FILE_BYTES
from pyomo_sdasm.tables.records import MAX_SAMPLES, read_table

AERO = Signature("aero", ("alpha",), ("CL", "CD"), (-0.2,), (0.4,))
HEAT = Signature("heat", ("alpha", "v"), ("q",), (-0.2, 0), (0.4, 10))
CLEAN = "alpha,CL,CD\n-0.1,-0.5,0.001\n0.25,1.125,0.04\n"
EXPECTED = [((-0.1,), (-0.5, 0.001)), ((0.25,), (1.125, 0.04))]


def records_in(source, signatures):
    return read_table(source, signatures).records


@pytest.fixture
def read(tmp_path):
    def read(content, *signatures):
        path = tmp_path / "old.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return records_in(path, signatures or [AERO])

    return read


def pairs(records):
    return [(record.inputs, record.outputs) for record in records]


SPELLINGS = {
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "old mac": CLEAN.replace("\n", "\r"),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "quoted decimal commas": 'alpha,CL,CD\n"-0,1","-0,5","0,001"\n"0,25","1,125","0,04"',
    **{code: CLEAN.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "code page": ("Essai n° 3\n" + CLEAN).encode("cp1252"),
    "stray NUL": CLEAN + "end\0\n",
    "fortran": "alpha CL CD\n-1.0D-01 -.5 1.0d-3\n2.5E-1 1.125 +4.D-2",
    "typography": CLEAN.replace("-0.1", "−0.1").replace("0.25", "０．２５"),
    "title and comments": "Polar, 2024\n\n" + CLEAN.replace("\n0.25", "\n,,\n#0.3,9,9\n0.25"),
    "title with the names": "CL and CD against alpha\nMach 2\n" + CLEAN.replace(",", " "),
    "comment with the names": CLEAN.replace(",", " ").replace("\n0.25", "\n# alpha CL CD up\n0.25"),
    "savetxt": "# " + CLEAN.replace(",", " "),
    "units": "alpha [rad] CL (-) CD[-]\n-0.1 -0.5 0.001\n0.25 1.125 0.04 # stall",
    "unit row and rule": CLEAN.replace("CD\n", "CD\nrad,-,1/s\n---,---,---\n"),
    "rearranged": 'id,cd,ALPHA,cl,note\na,.001,-.1,-.5,"x,\ny"\nb,.04,.25,1.125\nMean,1,0,1',
    "joined tables": "alpha,CL,CD\n-0.1,-0.5,0.001\n\ufeffCD,CL,alpha\n0.04,1.125,0.25",
    "numeric cause": 'alpha,CL,CD,cause\n-0.1,-0.5,0.001,"3 tries, then ok"\n0.25,1.125,0.04',
    "repeated rows": CLEAN + CLEAN,
    "retried failure": CLEAN.replace("CD\n", "CD\n-0.1,failed,\n") + "0.25,,FAILED",
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_other_spellings_give_the_clean_result(spelling, read):
    assert pairs(read(SPELLINGS[spelling])) == EXPECTED


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN + "0.3,,1", "old.csv, row 4, column CL: .* empty.* write failed"),
        (CLEAN + "0.3,1,NaN", "row 4, column CD: .*'NaN'.* write failed"),
        (CLEAN + "\n#DIV/0!,1,1", "row 5, column alpha"),
        (CLEAN + "0.3,1_0,1", "row 4, column CL"),
        (CLEAN + "12,1,1", "row 4, column alpha: 12 is far outside"),
        (CLEAN + "0.25,1.125,0.05", "row 4, column CD: 0.05 contradicts 0.04 .* row 3"),
        (CLEAN + "0,3,1,2,0,1", "row 4: expected 3 cells, found 6"),
        ("alpha CL CD Cm\n0.1 0.5 0.2", "row 2: expected 4 cells, found 3"),
        ("alpha;CL;CD\n0,1;1.234;0,5", "row 2, column CL: 1.234 may mean 1234 or 1.234"),
        ("alpha\tCL\tCD\n0.1\t1,234\t0.5", "row 2, column CL: 1,234 may mean"),
        ('alpha,CL,CD,note\n0,1,1,"a\n0.1,2,2,b\n', "row 2: a quotation mark is not closed"),
        ("alpha [deg],alpha [rad],CL,CD\n0,0,1,1", "row 1: columns 1 .* and 2 .* both name alpha"),
        ("title\nalpha,CL,drag\n0,1,1", "row 2: no column CD"),
        ("0,1,1", "no header row"),
        ("alpha,CL,CD", "no rows"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1\0\0" + b"x" * 400, "save it as CSV or xlsx"),
        (b"PK\x03\x04 torn", "not a readable xlsx"),
    ],
)
def test_doubtful_tables_are_refused_by_row_and_column(content, message, read):
    with pytest.raises(InputError, match=message):
        read(content)


@pytest.mark.parametrize("row", ['0.1,"1,234",0.5', '0.1,"1,234.0",0.5', "0.1,1 234,0.5"])
def test_thousands_separators_that_are_beyond_doubt(row, read):
    assert read("alpha,CL,CD\n" + row)[0].outputs == (1234, 0.5)


def test_a_name_picks_its_code_page(read):
    greek = replace(AERO, inputs=("α",))
    assert pairs(read(CLEAN.replace("alpha", "α").encode("cp1253"), greek)) == EXPECTED


def test_exact_case_tells_names_apart(read):
    signature = Signature("f", ("t", "T"), ("Y",), (0, 0), (9, 9))
    assert pairs(read("T [K],y,t\n1,2,3", signature)) == [((3, 1), (2,))]
    with pytest.raises(InputError, match="no column t"):
        read("T,Y\n1,2", signature)


def test_noisy_replicates_and_inputs_slightly_outside_are_kept(read):
    assert (
        len(
            read(
                CLEAN + "0.25,1.1,0.04\n0.25,1.1,0.04\n0.45,1,1", replace(AERO, noise=(None, None))
            )
        )
        == 4
    )


def test_the_samples_of_a_run_round_trip(tmp_path):
    a, b, c = np.random.default_rng(0).random(3) / 3
    path = tmp_path / "samples.csv"
    rows = [
        ["aero", a, None, b, c, None, "ok", "initial", 0, ""],
        ["heat", b, c, None, None, None, "failed", "refined", 1, "-1: diverged"],
        ["heat", a, c, None, None, 1e-300, "ok", "refined", 1, ""],
        ["aero", c, None, None, None, None, "pending", "refined", 2, ""],
    ]
    columns = ["function", "alpha", "v", "CL", "CD", "q", "status", "origin", "step", "cause"]
    write_csv(path, columns, rows)
    records = records_in(path, [AERO, HEAT])
    assert [(r.function, r.inputs, r.outputs, r.where, r.cause) for r in records] == [
        ("aero", (a,), (b, c), "samples.csv, row 2", ""),
        ("heat", (b, c), None, "samples.csv, row 3", "-1: diverged"),
        ("heat", (a, c), (1e-300,), "samples.csv, row 4", ""),
    ]
    assert pairs(records_in(pd.DataFrame(rows, columns=columns), [AERO, HEAT])) == pairs(records)
    assert pairs(records_in(path, [replace(AERO, name="wing")])) == pairs(records[:1])


def test_results_typed_into_a_pending_row_count(read):
    assert pairs(read("alpha,CL,CD,status\n0,1,2,pending\n0.1,,,pending")) == [((0,), (1, 2))]


def test_without_a_function_column_a_row_feeds_what_it_fills(read):
    head = "alpha,v,CL,CD,q\n"
    records = read(head + "0,1,2,3,4\n0.1,,2,3,\n0.2,1,,,4", AERO, HEAT)
    assert [record.function for record in records] == ["aero", "heat", "aero", "heat"]
    with pytest.raises(InputError, match="row 2, column v"):
        read(head + "0,,2,3,4", AERO, HEAT)
    with pytest.raises(InputError, match="row 2, column function"):
        read("function," + head + "areo,0,,2,3,", AERO, HEAT)


def test_a_dataframe_may_hold_an_input_in_its_index():
    frame = pd.DataFrame({"alpha": [-0.1, 0.25], "CL": [-0.5, 1.125], "CD": [0.001, 0.04]})
    assert pairs(records_in(frame.set_index("alpha"), [AERO])) == EXPECTED
    frame.loc[1, "CD"] = np.nan
    with pytest.raises(InputError, match="the DataFrame, row 1, column CD"):
        records_in(frame, [AERO])


def test_the_sheet_with_the_columns_is_found(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Notes on CL"])
    sheet = book.create_sheet("Polar")
    for row in [["Wing"], [], [None, "alpha", "CL", "CD"], [1, -0.1, "-0,5", 0.001]]:
        sheet.append(row)
    book.save(tmp_path / "old.xlsx")
    (record,) = records_in(tmp_path / "old.xlsx", [AERO])
    assert (pairs([record]), record.where) == (EXPECTED[:1], "old.xlsx, sheet Polar, row 4")
    book.copy_worksheet(sheet)
    book.save(tmp_path / "old.xlsx")
    with pytest.raises(InputError, match="an earlier sheet"):
        records_in(tmp_path / "old.xlsx", [AERO])


def test_limits(read, tmp_path):
    full = "alpha,CL,CD\n" + "".join(f"{i}e-4,1,1\n" for i in range(MAX_SAMPLES))
    assert len(read(full)) == MAX_SAMPLES
    with pytest.raises(InputError, match="limit of 2000 samples"):
        read(full + "0.3,1,1")
    with pytest.raises(InputError, match="limit of 20 MB"):
        read(b"0" * (MAX_FILE_BYTES + 1))
    with pytest.raises(InputError, match="neither a text table"):
        read("alpha," * 200_000)
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/sharedStrings.xml", b" " * (MAX_FILE_BYTES + 1))
    with pytest.raises(InputError, match="when unpacked"):
        records_in(tmp_path / "big.xlsx", [AERO])
