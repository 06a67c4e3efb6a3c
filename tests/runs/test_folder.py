import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

import pyomo_sdasm as sd
from pyomo_sdasm.runs import locking
from pyomo_sdasm.workflow.open_run import record_table
from tests.toys import QUICK, answered, drag, problem

TABLES = ("history", "samples", "trajectory", "costates", "sensitivity")


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    out = tmp_path_factory.mktemp("run")
    return out, sd.refine(problem(control=True), 5, out=out, **QUICK)


@pytest.fixture
def run(original, tmp_path):
    return shutil.copytree(original[0], tmp_path / "run")


def edit(run, change):
    record = json.loads((run / "run.json").read_text())
    change(record)
    (run / "run.json").write_text(json.dumps(record))


def test_a_stored_result_is_the_live_one(original):
    out, live = original
    stored = sd.load(out)
    assert stored.to_dict() == live.to_dict()
    for name in TABLES:
        assert_frame_equal(getattr(stored, name), getattr(live, name), check_exact=True)
        assert_frame_equal(
            pd.read_csv(out / f"{name}.csv").iloc[:, :4], getattr(live, name).iloc[:, :4]
        )
    assert_frame_equal(stored.predict(live.trajectory), live.predict(live.trajectory))
    with pytest.raises(sd.InputError, match="no solved Pyomo model"):
        stored.model()


@pytest.mark.parametrize(
    "change",
    [
        lambda record: record.clear(),
        lambda record: record.update(format="one"),
        lambda record: record.update(settings=None),
        lambda record: record.update(functions=[]),
        lambda record: record["functions"][0].update(lower=[0]),
        lambda record: record["samples"].pop(1),
        lambda record: record["samples"][0].update(inputs=[0.1]),
        lambda record: record["samples"][0].update(outputs=None),
        lambda record: record["samples"][0].update(outputs=["1.0"]),
        lambda record: record["samples"][0].update(status="good"),
        lambda record: record["samples"][0].update(retry_of=1),
        lambda record: record["steps"][0].update(qoi="high"),
    ],
)
def test_a_damaged_record_is_refused_with_a_way_out(run, change):
    edit(run, change)
    with pytest.raises(sd.InputError, match=r"run.json is damaged .* --initial .*samples.csv"):
        sd.load(run)


@pytest.mark.parametrize("content", [b"", b'{"format": 1, "sam', b"\xff\x00\x80", b"[]"])
def test_a_record_that_is_not_one_is_refused(run, content):
    (run / "run.json").write_bytes(content)
    with pytest.raises(sd.InputError, match="is damaged"):
        sd.resume(problem(control=True), run)


def test_a_newer_format_asks_for_an_upgrade(run):
    edit(run, lambda record: record.update(format=4))
    with pytest.raises(sd.InputError, match=r"format 4, from a newer"):
        sd.load(run)


def test_a_record_from_a_backup_cannot_take_later_outcomes_for_its_own(run):
    edit(run, lambda record: record["samples"].pop())
    with pytest.raises(sd.InputError, match="older than evaluations/0005"):
        sd.resume(problem(control=True), run)


def test_everything_but_the_record_is_written_again(run, original):
    lines = (run / "trajectory.csv").read_text().splitlines()
    (run / "trajectory.csv").write_text("\n".join(lines[:3]))
    with pytest.raises(sd.InputError, match=r"trajectory.csv is damaged .* Resume the run"):
        sd.load(run)
    shutil.rmtree(run / "evaluations")
    for file in run.iterdir():
        if file.name != "run.json":
            file.write_bytes(b"PK\x03\x04")
    sd.resume(problem(lambda x, u: 1 / 0, control=True), run)
    assert sd.load(run).qoi == pytest.approx(original[1].qoi, rel=1e-7)
    assert_frame_equal(sd.load(run).samples, original[1].samples)


def test_a_folder_of_other_files_is_left_alone(tmp_path):
    (tmp_path / "samples.csv").write_text("mine")
    for out in (tmp_path, tmp_path / "samples.csv"):
        for start in (sd.refine, sd.ask):
            with pytest.raises(sd.InputError, match="not an empty folder"):
                start(problem(), out=out)
    with pytest.raises(sd.InputError, match="not a run folder"):
        sd.resume(problem(), tmp_path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["mine"]


def test_a_folder_with_a_driver_can_be_read_but_not_changed(tmp_path, monkeypatch):
    monkeypatch.setattr(locking, "_WAIT_SECONDS", 0.01)
    running, go = threading.Event(), threading.Event()

    def truth(x, u):
        running.set()
        go.wait(60)
        return drag(x, u)

    with ThreadPoolExecutor(1) as thread:
        driver = thread.submit(sd.refine, problem(truth), 4, out=tmp_path, **QUICK)
        try:
            assert running.wait(60)
            assert sd.load(tmp_path).status == "unfinished"
            for intrude in (sd.resume, sd.ask, lambda model, out: sd.tell(model, out, "a.csv")):
                with pytest.raises(sd.InputError, match="Another process is working"):
                    intrude(problem(), tmp_path)
        finally:
            go.set()
    assert driver.result().status == "budget_spent"


def test_tells_at_the_same_time_all_arrive(tmp_path):
    results = answered(sd.ask(problem(None), tmp_path, 8, **QUICK))
    with ThreadPoolExecutor(8) as threads:
        list(threads.map(lambda row: record_table(tmp_path, results.iloc[[row]]), range(8)))
    assert sd.load(tmp_path).samples.f.tolist() == results.f.tolist()
