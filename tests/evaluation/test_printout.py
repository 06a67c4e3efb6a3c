"""Output in the layouts of real solvers. In each, the lift is 0.48 and the drag 0.033."""

import re

import pytest

from pyomo_sdasm.errors import EvaluationError, ModelError
from pyomo_sdasm.evaluation import logs
from pyomo_sdasm.evaluation.command import Command
from pyomo_sdasm.evaluation.printout import Printout
from pyomo_sdasm.evaluation.run_once import Task, call, check_truth, evaluate

RIGHT = {"CL": 0.48, "CD": 0.033}
PLAIN = "CL = 0.48\nCD = 0.033\n"
RULE = "+" + "-" * 38 + "+\n"
SU2_HEADER = f"{RULE}|  Inner_Iter|          CL|          CD|\n{RULE}"
SU2 = f"""Mach number: 0.8.
{SU2_HEADER}|           0|    0.200000|    0.070000|
|           1|    0.300000|    0.050000|
{SU2_HEADER}|           2|    0.480000|    0.033000|

All convergence criteria satisfied.
{RULE}| Convergence Field |   Value |  Criterion |  Converged |
{RULE}|         Cauchy[CD]| 9.1e-10 |    < 1e-09 |         Yes|
"""
XFOIL = """   7   rms: 0.4100E-04   max: -.2000E-03   C at   64  2
       a =  3.000      CL =  0.4800
      Cm = -0.0700     CD =  0.03300   =>   CDf =  0.02000    CDp =  0.01300
"""
ITERATES = "iter CL CD\n1 0.1 0.09\n2 0.2 0.07\n"

SILENT = {
    "ratio": PLAIN + "CL / CD = 14.5\nCL/CD = 14.5",
    "colons": "CL: 0.1\nCL: 0.48\nCD:0.033",
    "counters": "iteration 1 CL = 0.1 CD = 0.1\niteration 2 CL = 0.48 CD = 0.033",
    "numbered labels": "it1 CL = 0\nit2 CL = 0.48\nCD = 0.033",
    "colours": "\x1b[32mCL = 0.48\x1b[0m CD = 0.033",
    "time stamps": "[12:00:01] CL = 0.1, CD = 0.1\n[12:00:09] CL = 0.48, CD = 0.033",
    "units between": "alpha = 2 deg  CL = 0.48; v = 3 m/s, CD = 0.033",
    "another case": PLAIN + "Cl = 0.001",
    "an earlier guess": "Initial CL = 0\n" + PLAIN,
    "lines after a table": ITERATES + PLAIN,
    "xfoil": " MRCHUE: Convergence failed at 90\n" + XFOIL,
    "su2 screen": SU2,
    "su2 history": '"Inner_Iter", "rms[Rho]",  "CD"  ,  "CL"\n0, -1, 0.1, 0.1\n9, -8, 0.033, 0.48',
    "a message among rows": ITERATES + "reversed flow found\n3 0.3 0.05\nlimited\n4 0.48 0.033",
    "another table after": "iter CL CD\n1 0.1 0.1\n2 0.48 0.033\n\nrank cells faces\n0 40 90",
    "titles with spaces": "time step    CL    CD\n1   0.48  0.033",
    "numbered steps": "Step 1\nCL = 0.1\nCD = 0.1\nStep 2\n" + PLAIN,
    "one zone": "CL = 0\nZone 1\nCL = 0.1\nZone 1\n" + PLAIN,
    "zones of the mesh": "Zone 1\ncells = 10\nZone 2\ncells = 20\n" + PLAIN,
    "zones, then the total": "Zone 1\n CL = 1\nZone 2\n CL = 2\n" + PLAIN,
    "zones, a gap and the total": "Zone 1\nCL = 1\nZone 2\nCL = 2\n\n" + PLAIN,
    "a row of units": "t CL CD\n[s] [-] [-]\n1 0.48 0.033",
    "a dictionary of Python": "{'CL': 0.48, 'CD': 0.033}",
    "in a sentence": "(CL = 0.48), CD = 0.033.",
    "numbered messages": "saved to out_1 ok\nCL = 0\nsaved to out_2 ok\n" + PLAIN,
    "one function object": "coeffs a execute:\n CL = 0\ncoeffs a write:\n CL = 0.48\n CD = 0.033",
    "fluent console": " iter continuity CL CD time/iter\n 40 1e-6 4.8e-01 3.3e-02 0:00:04 60",
}
NOTED = {
    "parts": (PLAIN + "Pressure CD = 0.02\nViscous  CD = 0.013", "differs in .*'Viscous CD ='"),
    "residuals": (PLAIN + "Check: delta CL = 1e-6, delta CD = 1e-7", "delta CL"),
    "a heading": (PLAIN + "Residuals at step 90: CL = 1e-6, CD = 1e-7", "Residuals at step"),
    "only qualified": ("Wing CL = 0.48\nWing CD = 0.033", "'Wing CL' was read as CL"),
    "a last word": ("step 1: CL = 0 CD = 0\nFinal CL = 0.48 CD = 0.033", "from 'Final CL ='"),
    "a qualified line": (PLAIN + "Residual CL = 1e-6 CD = 1e-7", "'Residual: CD ='"),
    "a section": (PLAIN + "Residuals:\n  CL = 1e-6\n  CD = 1e-7", "'Residuals: CD ='"),
    "json, then lines": ('{"CL": 0.48, "CD": 0.033}\nCL = 0.2', "JSON object, and differs"),
    "unconverged": (XFOIL + " VISCAL:  Convergence failed", "VISCAL.* failure="),
    "a labelled row": ("part CL CD\nwing 0.4 0.03\nall 0.48 0.033", "marked 'all'"),
    "openfoam, older": ("  Cd    = 0.033\n  Cl    = 0.48\n  Cl(f) = 0.2", "'Cl' was read as CL"),
    "openfoam log": (
        "forceCoeffs forceCoeffs1 write:\n"
        "  Coefficient\tTotal\tPressure\tViscous\n  Cd:\t0.033\t0.02\t0.013\n"
        "  Cd(f):\t0.01\t0.01\t0\n  Cl:\t0.48\t0.47\t0.01\nEnd",
        "first of several",
    ),
    "openfoam file": (
        "# Force and moment coefficients\n# lRef  : 1.0e+00\n#\n"
        "# Time  \tCd   \tCd(f) \tCl   \n1    \t0.1\t0.1\t0.1\n2    \t3.3e-02\t0.01\t4.8e-01\n",
        "'Cd' was read as CD",
    ),
    "fluent report": (
        '"lift-rfile"\n"Iteration" "cl etc.."\n("Iteration" "cl" "cd")\n1 0.2 0.1\n80 0.48 0.033',
        "'cl' was read as CL",
    ),
    "su2 forces": (
        "Total CL:  0.48 | Pressure ( 99%): 0.47\nTotal CD:  0.033 | Pressure ( 60%): 0.02\n"
        "Total CL/CD:  14.5 | Pressure ( 99%): 23",
        "'Total CL' was read as CL",
    ),
}


def read(text, outputs=("CL", "CD"), units=None, **options):
    printout = Printout(text, trouble=logs.trouble([text]), **options)
    return printout.outcome(("alpha",), outputs, units or {})


@pytest.mark.parametrize("layout", SILENT)
def test_plain_layouts_need_no_word(layout):
    outcome = read(SILENT[layout])
    assert (outcome.values, outcome.notes) == (RIGHT, ())


@pytest.mark.parametrize("layout", NOTED)
def test_a_choice_is_noted(layout):
    text, note = NOTED[layout]
    outcome = read(text)
    assert outcome.values == RIGHT
    assert re.search(note, "\n".join(outcome.notes))
    assert {name: Printout(text)[name] for name in RIGHT} == RIGHT


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("CL = 1\nPressure CD = 2\nViscous CD = 3", "'Viscous CD', 'Pressure CD' could be CD"),
        ("wing:\n CL: 1\n CD: 1\ntail:\n CL: 2\n CD: 2", "'tail: CL', 'wing: CL' could be CL"),
        ("Total CL = 1\nCl = 0\nCD = 1", "'Cl', 'Total CL' could be CL"),
        ("CLtot = 1\nCl = 0\nCD = 1", "'Cl', 'CLtot' could be CL"),
        ("CL = 1\nCL / CD = 20", "names={'CD': ...}"),
        ("CL = 1\nCD = 1\nCL = 2\nCD =  ", "returned '' for CD"),
        ("CL: 1\nCD: 1\nCD: n/a", "returned 'n/a' for CD"),
        (ITERATES + "3 NaN NaN", "returned NaN for CL"),
        ("i,CL,CD\n1,0.1,0.1\n2,n/a,n/a", "returned 'n/a' for CL"),
        (ITERATES + "3 0.3", "a broken row"),
        (ITERATES + "3 0.3 ******", "returned '******' for CD"),
    ],
)
def test_what_cannot_be_told_is_refused(text, cause):
    outcome = read(text)
    assert outcome.values is None
    assert cause in outcome.cause


@pytest.mark.parametrize(
    "text",
    [
        "Zone 1\nCL = 0.48\nZone 2\nCL = 0.1",
        "--- Zone 1 (wing) ---\n\n  CL: 0.48\n\n--- Zone 2 (tail) ---\n\n  CL: 0.1",
        "Zone 1:\n  CL = 0.48\nZone 2:\n  CL = 0.1",
        "Zone 1: CL = 0\nZone 2: CL = 0\nZone 1: CL = 0.48\nZone 2: CL = 0.1",
        "Zone 1 Cm = 0 CL = 0.48\nZone 2 Cm = 0 CL = 0.1",
        "Zone 1\niter CL Cm\n  9 0 0\n 10 0.48 0\nZone 2\niter CL Cm\n1 0 0\n2 0.1 0",
        "Results for Zone 1\nCL = 0.48\nResults for Zone 2\nCL = 0.1",
        "Zone = 1\nCL = 0.48\nZone = 2\nCL = 0.1",
        "Zone #1 of 2\nCL = 0.48\nZone #2 of 2\nCL = 0.1",
        "iter,CL\nZone 1\n1,0\n2,0.48\nZone 2\n1,0\n2,0.1",
    ],
)
def test_the_last_of_several_zones_is_not_taken_for_the_result(text):
    assert "any of 'Zone 2: CL', 'Zone 1: CL' could be CL" in read(text, ("CL",)).cause
    assert read(text, ("CL",), names={"CL": "Zone 1: CL"}).values == {"CL": 0.48}


def test_an_echoed_input_is_no_output():
    assert Printout("t = 3").outcome(("t",), ("T",), {}).values is None


def test_names_choose_and_end_the_notes():
    text = "lift-1 = 0.48\nTotal CD = 0.033\nViscous CD = 0.01"
    outcome = read(text, names={"CL": "lift-1", "CD": "Total CD"})
    assert (outcome.values, outcome.notes) == (RIGHT, ())
    sections = "wing:\n CL: 0.48\ntail:\n CL: 2\nCD: 0.033"
    assert read(sections, names={"CL": "wing: CL"}).values == RIGHT
    assert read(NOTED["parts"][0], names={"CD": "CD"}).notes == ()


@pytest.mark.parametrize(
    "text", ["L = 2 kN\ndL/dalpha = 3", "L [kN]: 2\ndL/dalpha: 3", "[kN] [-]\nL dL/dalpha\n2 3"]
)
def test_a_printed_unit_is_converted(text):
    outcome = read(text, ("L",), {"L": "N"})
    assert outcome.values == {"L": 2000, "dL/dalpha": 3000}
    assert "from kN to the model's N" in outcome.notes[0]
    assert read("L = 2 in 30 steps", ("L",), {"L": "m"}).values == {"L": 2}


def test_the_titles_of_a_long_history_are_read_from_its_start(tmp_path, monkeypatch):
    monkeypatch.setattr(logs, "_TAIL_BYTES", 100)
    monkeypatch.setattr(logs, "_HEAD_BYTES", 40)
    file = tmp_path / "history.csv"
    file.write_text("i,CL,CD\n" + "".join(f"{i},0.1,0.1\n" for i in range(99)) + "99,0.48,0.033\n")
    assert read(logs.tail(file), head=logs.head(file)).values == RIGHT


def test_a_text_that_means_failure(tmp_path):
    command = Command(["echo", XFOIL + " VISCAL:  Convergence failed"], failure="viscal: conv")
    outcome = evaluate(Task(command, {"x": 1.0}, ("CL", "CD"), tmp_path))
    assert (outcome.values, outcome.fatal) == (None, False)
    assert outcome.cause == "reported a failure: VISCAL: Convergence failed"
    with pytest.raises(EvaluationError, match="reported a failure"):
        command(x=1)


def test_outside_a_run_a_note_is_logged_once(caplog):
    command = Command(["echo", NOTED["json, then lines"][0]])
    assert command(x=1) == call(command, {"x": 1}, ("CL", "CD")) == RIGHT
    assert caplog.text.count("JSON object, and differs") == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"names": {"lift": "CL"}}, "the model's name comes first"),
        ({"names": ["CL"]}, "names takes"),
        ({"names": {"CL": "c"}, "parse": dict}, "not both"),
        ({"failure": 3}, "failure takes a text"),
    ],
)
def test_bad_options_are_refused_before_anything_runs(options, message):
    with pytest.raises(ModelError, match=message):
        check_truth(Command(["true"], **options), ("x",), ("CL",))


@pytest.mark.parametrize(
    ("form", "choice"),
    [
        ("forceCoeffs forceCoeffs{k} write:\n    CL : {value}\n\n", "forceCoeffs1: CL"),
        ("forceCoeffs wing_{k} execute:\n    CL = {value}\n", "wing_1: CL"),
        ("coeffs part_{k} write:\n    CL = {value}\n", "coeffs part_1 write: CL"),
        ("--- Rotor {k} ---\nCL = {value}\n", "Rotor 1: CL"),
        ("Blade {k}: CL = {value}\n", "Blade 1: CL"),
        ("Element {k} iteration {step}: CL = {value}\n", "Element 1: CL"),
    ],
)
def test_numbered_parts_are_not_taken_for_iterations(form, choice):
    steps = [(1, 0.2, 10), (2, 0.3, 10), (1, 0.48, 20), (2, 0.1, 20)]
    text = "".join(form.format(k=k, value=value, step=step) for k, value, step in steps)
    assert "could be CL" in read(text, ("CL",)).cause
    assert read(text, ("CL",), names={"CL": choice}).values == {"CL": 0.48}


@pytest.mark.parametrize(
    "label", ["Iter {k}", "after {k} iterations", "Solve {k} of 2", "{k}", "cycle #{k}", "t {k}.5"]
)
def test_numbered_iterations_are_not_taken_for_parts(label):
    text = f"{label.format(k=1)}: CL = 0.1\n{label.format(k=2)}: CL = 0.48"
    assert read(text, ("CL",)).values == {"CL": 0.48}


TECPLOT = 'TITLE = "A case"\nVARIABLES = \\\n"Iter", "CL", "CD"\nZONE T= "History"\n'


def test_a_tecplot_history():
    history = TECPLOT + "0, 0.1, 0.1\n9, 0.48, 0.033\n"
    assert (read(history).values, read(history).notes) == (RIGHT, ())
    zones = history + 'ZONE T= "Tail"\n9, 0.1, 0.01\n'
    assert "could be CL" in read(zones).cause
    assert read(zones, ("CL",), names={"CL": "Zone 1: CL"}).values == {"CL": 0.48}


@pytest.mark.parametrize("text", ["Mach = 0.1  Re = 0.8 e 6\n alpha CL CD\n ---- -- --\n", TECPLOT])
def test_titles_without_a_row_fail_at_that_point_only(text):
    outcome = read(text)
    assert (outcome.values, outcome.fatal) == (None, False)


LIMIT = "Maximum number of iterations reached (ITER = 50) before convergence.\n"


@pytest.mark.parametrize(
    "line", ["Unable to converge", "FOAM FATAL ERROR", "Time limit exceeded", "success: false"]
)
def test_words_of_trouble_after_the_values_get_a_note(line):
    assert line in read(PLAIN + line).notes[0]


def outcome_after(text, folder, **options):
    command = Command(["sh", "-c", 'echo "$0"; echo "$1" > forces', text, PLAIN], **options)
    return evaluate(Task(command, {"x": 1.0}, ("CL", "CD"), folder))


@pytest.mark.parametrize("result", [None, "forces"])
@pytest.mark.parametrize(
    "text",
    [
        SU2.replace("All convergence criteria satisfied.", LIMIT).replace("Yes", " No"),
        "Warning: iteration limit exceeded\n" + PLAIN,
        PLAIN + "Did not converge in 200 iterations",
        PLAIN + "Maximum number of iterations has been exceeded.\nIterations: 400\nTime: 3.2 s",
        PLAIN + "Terminated: iteration limit",
        PLAIN + "Convergence not achieved within 100 iterations",
    ],
)
def test_a_solver_that_ran_out_of_iterations_has_failed(text, result, tmp_path):
    failed = outcome_after(text, tmp_path / "0", result=result)
    assert (failed.values, failed.fatal) == (None, False)
    assert "failure=[]" in failed.notes[0]
    accepted = outcome_after(text, tmp_path / "1", result=result, failure=[])
    assert (accepted.values, accepted.notes) == (RIGHT, ())
    noted = outcome_after(text, tmp_path / "2", result=result, failure="diverged")
    assert (noted.values, "were accepted" in noted.notes[0]) == (RIGHT, True)


@pytest.mark.parametrize(
    "text",
    [
        "Maximum number of iterations: 500\n" + PLAIN,
        LIMIT + SU2,
        LIMIT + "Converged in 20 iterations\n" + PLAIN,
        PLAIN + "Converged: stopped at 45 iterations",
        "The solver stops if it does not converge in 500 iterations\n" + PLAIN,
        "Linear solver: too many iterations\n" + PLAIN,
    ],
)
def test_a_limit_that_did_not_end_the_solve_is_no_failure(text, tmp_path):
    assert outcome_after(text, tmp_path).values == RIGHT


def test_a_notice_of_open_mpi_gets_no_warning(tmp_path):
    notice = "[node:7] osc_ucx_component.c:375  Error: component query failed\n"
    assert not outcome_after(PLAIN + notice, tmp_path).notes
