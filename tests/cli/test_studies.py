import json
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.image import imread

import pyomo_sdasm as sd
from pyomo_sdasm.cli import main
from tests import toys
from tests.clusters import local_cluster

SMALL = "--preset paper --strategy sd,lh --seeds 2 --budget 5"


@pytest.fixture(autouse=True)
def workplace(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copy(toys.__file__, "toy.py")


@pytest.fixture(scope="module")
def expected():
    return sd.compare(toys.problem(), 5, strategies=["sd", "lh"], seeds=2, preset="paper")


def sdasm(line, code=0):
    ran = CliRunner().invoke(main, line.split(), catch_exceptions=False)
    assert ran.exit_code == code, ran.output
    return ran


def is_drawn(file):
    return imread(file)[..., :3].std() > 0.02


def test_compare_prints_medians_and_keeps_its_tables(expected):
    text = sdasm(f"compare toy.py {SMALL}").stdout
    row = next(line.split() for line in text.splitlines() if line.startswith("lh"))
    assert row[1:3] == [f"{median:.1e}" for median in expected.summary["median"][2:]]
    assert row[-3:] == ["0", "of", "2"]
    out = Path("runs/toy-compare-1")
    assert pd.read_csv(out / "runs.csv").qoi.tolist() == pytest.approx(expected.runs.qoi.tolist())
    assert is_drawn(out / "errors.png")

    before = (out / "runs.csv").read_bytes()
    assert "not an empty folder" in sdasm(f"compare toy.py --out {out}", 2).stderr
    assert (out / "runs.csv").read_bytes() == before


def test_compare_gives_both_errors_of_a_control_problem():
    text = sdasm(f"compare toy.py --set control=True {SMALL} --at 5 --seeds 1").stdout
    assert "Median relative error" in text
    assert "Median relative tracking error" in text


def test_failures_and_chatter_leave_the_json_valid():
    with Path("toy.py").open("a") as file:
        file.write(
            "def narrow(x, u):\n"
            "    if abs(u) > 0.51 or not -0.01 < x < 1.01:\n"
            "        print('giving up')\n"
            "        raise ValueError('diverged')\n"
            "    return drag(x, u)\n"
        )
        file.write("def own():\n    return problem(narrow)\n")
    ran = sdasm("compare toy.py:own --preset paper --strategy lh --seeds 4 --budget 4 --json")
    data = json.loads(ran.stdout, parse_constant=pytest.fail)
    (row,) = data["summary"]
    assert (data["status"], data["evaluations"], row["runs"]) == ("compared", 4, 4)
    assert row["failed"] > 0
    assert row["worst"] is None
    assert "diverged" in data["warnings"][0]
    assert "ended without an answer" in ran.stderr


def test_compare_on_a_dask_cluster_gives_the_serial_table(expected, tmp_path):
    distributed = pytest.importorskip("distributed")
    with local_cluster(tmp_path / "dask", workers=1, threads=2) as cluster:
        sdasm(f"compare toy.py {SMALL} --scheduler {cluster.scheduler_address} --out c")
        with distributed.Client(cluster, set_as_default=False) as client:
            done = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(done.values()) == 6
    pd.testing.assert_frame_equal(pd.read_csv("c/summary.csv"), expected.summary)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compare toy.py --strategy sd,best", "Unknown strategy 'best'"),
        ("compare toy.py --strategy solution --set control=True", "is for simulations"),
        ("compare toy.py --seeds 0", "seeds must be"),
        ("compare toy.py --at 5,six", "'six' is not a valid integer"),
        ("compare toy.py --budget 3", "the initial design takes 4"),
        ("compare toy.py --set truth=None", "truth=None"),
        ("compare toy.py --out table.csv", "names a folder"),
        ("compare toy.py --workers 0", "workers must be"),
        ("report .", "not a run folder"),
        ("paper --out .", "not an empty folder"),
        ("paper --seed -1", "seed must be"),
        ("paper --set heat_limit=8e6", "--set does not fit hypersonic-sim"),
    ],
)
def test_bad_input_is_named_and_leaves_nothing_behind(line, message):
    assert message in sdasm(line, 2).stderr
    assert [path.name for path in Path().iterdir()] == ["toy.py"]


def test_report_renews_its_own_page_and_overwrites_no_other_file():
    sd.ask(toys.problem(), "run")
    assert sdasm("report run").stdout.strip() == str(Path("run/report.html"))
    assert "no answer yet" in Path("run/report.html").read_text("utf-8")
    sd.tell(toys.problem(), "run", toys.answered(sd.ask(toys.problem(), "run")).head(1))
    sdasm("report run")
    assert '<td class="text">ok</td>' in Path("run/report.html").read_text("utf-8")

    sdasm("report run --out pages/run.html")
    assert Path("pages/run.html").read_bytes() == Path("run/report.html").read_bytes()
    assert "exists already" in sdasm("report run --out run/samples.csv", 2).stderr


def test_paper_draws_three_figures_of_a_problem():
    files = sdasm("paper --only simulation --set nfe=12 --out figures").stdout.split()
    assert [Path(file).name for file in files] == [
        "1-simulation-errors.png",
        "2-simulation-samples.png",
        "3-simulation-trajectories.png",
    ]
    assert all(map(is_drawn, files))
    last = pd.read_csv("figures/simulation/runs.csv").groupby("strategy").relative_error.last()
    assert last["sd"] < 0.1 * min(last["meb"], last["lh"])


@pytest.mark.parametrize("name", ["compare", "report", "paper"])
def test_the_examples_in_the_help_parse(name):
    lines = [line.strip() for line in sdasm(f"{name} --help").stdout.splitlines()]
    examples = [shlex.split(line)[2:] for line in lines if line.startswith(f"sdasm {name}")]
    assert examples
    for arguments in examples:
        assert main.commands[name].make_context(name, arguments).params


def test_the_commands_load_without_the_heavy_libraries():
    code = "import sys, pyomo_sdasm.cli.studies; print(*sys.modules)"
    root = Path(sd.__file__).parents[1]
    loaded = subprocess.check_output([sys.executable, "-c", code], cwd=root, text=True).split()
    assert not {"pyomo", "casadi", "pandas", "matplotlib"} & set(loaded)


def test_a_model_that_changes_directory_does_not_move_the_comparison(tmp_path):
    Path("case").mkdir()
    Path("toy.py").write_text(f"{Path('toy.py').read_text()}\nimport os\nos.chdir('case')\n")
    sdasm("compare toy.py --preset paper --strategy sd --seeds 1 --budget 4 --out study")
    assert {"runs.csv", "errors.png"} <= {file.name for file in (tmp_path / "study").iterdir()}
