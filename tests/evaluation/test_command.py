import os
import pickle
import runpy
import signal
import sys
from concurrent.futures import CancelledError, ThreadPoolExecutor
from pathlib import Path

import pytest

from pyomo_sdasm.errors import EvaluationError, ModelError
from pyomo_sdasm.evaluation.command import Command
from pyomo_sdasm.evaluation.command_process import cancel
from pyomo_sdasm.evaluation.outcome import stored_outcome
from pyomo_sdasm.evaluation.printout import Printout
from pyomo_sdasm.evaluation.run_once import Task, check_truth, evaluate, read_again

X = 0.1 + 0.2
GATED = "echo >> ../calls; until [ -e ../go ]; do sleep 0.02; done; echo y = 7"


def shell(script, **options):
    return Command(["sh", "-c", script], **options)


def run(command, folder):
    return evaluate(Task(command, {"x": X}, ("y",), folder))


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        (Command(["echo", "y = {x}"]), X),
        (Command(["echo", "y = {x:.2f}"]), 0.3),
        (Command(["sed", "s/x/y/"]), X),
        (shell("sed s/x/y/ inputs.json > out.json", result="out.json"), X),
        (shell("echo y = ${N}", env={"N": 4}), 4),
        (shell("echo 5 > f", parse=lambda folder: {"y": float((folder / "f").read_text())}), 5),
    ],
)
def test_ways_in_and_out(command, expected, tmp_path):
    assert run(command, tmp_path).values == {"y": expected}


def test_a_command_is_callable_and_picklable():
    assert pickle.loads(pickle.dumps(Command(["echo", "y={x}"])))(x=2) == {"y": 2.0}
    with pytest.raises(EvaluationError, match="exit code 1"):
        Command(["false"])(x=2)


def test_a_template_keeps_its_other_braces_and_bytes(tmp_path):
    deck = b'inlet { U %s; }\r\n${HOME} %s {} \xb0C {"a": %s}\ny = 1\n'
    (tmp_path / "deck.template").write_bytes(deck % (b"{x:.1e}", b"{{x}}", b"{x:.1f}"))
    command = Command(["cat", "deck"], template=tmp_path / "deck.template")
    assert run(command, tmp_path / "0").values == {"y": 1.0}
    assert (tmp_path / "0/deck").read_bytes() == deck % (b"3.0e-01", b"{x}", b"0.3")


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ('{"y": 1}\nstep {3} done\n{\n "y": 2, "z": {"y": 3}\n}\nbye', {"y": 2, "z": {"y": 3}}),
        (" y = 1.0\n y =  1.0D-03  z=-2.5-100 m/s", {"y": 1e-3, "z": -2.5e-100}),
        ("y = 1.0\ny = ******", {"y": "******"}),
        ("y = 1,5", {"y": "1,5"}),
        ("x/y = 3", {"x/y": 3}),
        ('{"y": 1}\n{"y": 2.', {}),
    ],
)
def test_results_among_chatter(text, expected):
    assert Printout(text) == expected


@pytest.mark.parametrize(
    ("command", "cause", "fatal"),
    [
        (shell("echo y=1; echo no mesh >&2; exit 3"), "exit code 3: no mesh", False),
        (shell("kill -9 $$"), "killed by signal 9", False),
        (shell("echo y = NaN"), "returned NaN for y", False),
        (shell("echo diverged"), "line in stdout.log: diverged", False),
        (shell("true", result="out.json"), "wrote no out.json", False),
        (shell("true", parse=lambda folder: 1 / 0), "ZeroDivisionError", False),
        (shell("echo z = 1.5"), "received {'z': 1.5}", True),
        (Command(["no-such-solver"]), "cannot start no-such-solver", True),
    ],
)
def test_failures_name_their_cause(command, cause, fatal, tmp_path):
    outcome = run(command, tmp_path)
    assert (outcome.values, outcome.fatal) == (None, fatal)
    assert cause in outcome.cause


def test_a_stale_result_is_not_harvested(tmp_path):
    (tmp_path / "out").write_text("y = 1")
    assert run(shell("true", result="out"), tmp_path).values is None


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Command("solver -a {x}"), r"write \['solver', '-a', '\{x\}'\]"),
        (lambda: Command([]), "list of a program"),
        (lambda: Command(["echo", "{x}", "{v}", "{w}"]), r"placeholder \{w\}"),
        (lambda: Command(["echo", "{x}"]), "input v does not reach"),
        (lambda: Command(["echo", "{x:d}", "{v}"]), "bad format"),
        (lambda: Command(["./absent"]), "needs absent"),
        (lambda: Command(["python", "absent.py"]), "needs absent.py"),
        (lambda: Command(["true"], template="absent"), "needs absent"),
        (lambda: Command(["true"], result="../out"), "inside the evaluation's folder"),
        (lambda: Command(["true"], result="outcome.json"), "own record"),
        (lambda: Command(["true"], timeout=0), "positive number"),
    ],
)
def test_mistakes_are_refused_before_anything_runs(make, message):
    with pytest.raises(ModelError, match=message):
        check_truth(make(), ("x", "v"))


def test_relative_paths_are_found_beside_the_model(tmp_path):
    (tmp_path / "solver.py").write_text("import sys; print(open(sys.argv[1]).read())")
    (tmp_path / "run.sh").write_text("#!/bin/sh\necho y = 2")
    (tmp_path / "run.sh").chmod(0o755)
    (tmp_path / "wing.dat").write_text("y = 3")

    def declared(args):
        (tmp_path / "model.py").write_text("truth = Command(args)")
        return runpy.run_path(str(tmp_path / "model.py"), {"Command": Command, "args": args})[
            "truth"
        ]

    assert declared(["./run.sh"])(x=1) == {"y": 2}
    assert declared([sys.executable, "solver.py", Path("wing.dat")])(x=1) == {"y": 3}
    with pytest.raises(ModelError, match=r"write Path\('wing.dat'\)"):
        declared([sys.executable, "solver.py", "wing.dat"])


def test_the_time_limit_ends_the_whole_group(tmp_path, until, gone):
    command = shell("(trap '' TERM; exec sleep 100) & echo $! > child; wait", timeout=0.5)
    assert run(command, tmp_path).cause == "exceeded its time limit of 0.5 s"
    until(lambda: gone(int((tmp_path / "child").read_text())))


def test_a_cancelled_command_counts_as_not_run(tmp_path, until):
    with ThreadPoolExecutor(1) as thread:
        future = thread.submit(run, shell(GATED), tmp_path / "0")
        until((tmp_path / "calls").exists)
        cancel(tmp_path / "0")
        assert isinstance(future.exception(), CancelledError)
    assert stored_outcome(tmp_path / "0") is None
    (tmp_path / "go").touch()
    assert run(shell(GATED), tmp_path / "0").values == {"y": 7.0}
    assert (tmp_path / "calls").read_text() == "\n\n"


@pytest.mark.parametrize("death", [signal.SIGKILL, signal.SIGHUP])
def test_a_command_outlives_its_driver_and_is_harvested(death, tmp_path, driver, until):
    process = driver(f"""
        import signal
        from pathlib import Path
        from pyomo_sdasm.evaluation.command import Command
        from pyomo_sdasm.evaluation.run_once import Task, evaluate
        signal.signal(signal.SIGHUP, signal.SIG_DFL)
        evaluate(Task(Command(["sh", "-c", {GATED!r}]), {{"x": 1.0}}, ("y",), Path("0")))
    """)
    until((tmp_path / "calls").exists)
    os.killpg(process.pid, death)
    process.wait()
    with ThreadPoolExecutor(1) as thread:
        resumed = thread.submit(run, shell(GATED), tmp_path / "0")
        (tmp_path / "go").touch()
        assert resumed.result().values == {"y": 7.0}
    assert (tmp_path / "calls").read_text() == "\n"


def test_a_template_on_standard_input_and_a_listed_exit_code(tmp_path):
    (tmp_path / "keys.template").write_text("y = {x:.2f}\n")
    options = {"stdin": tmp_path / "keys.template"}
    assert run(shell("cat; exit 2", **options), tmp_path / "0").cause.startswith("exit code 2")
    tolerant = shell("cat; exit 2", exit_codes=[2], **options)
    assert run(tolerant, tmp_path / "1").values == {"y": 0.3}
    assert read_again(Task(tolerant, {"x": X}, ("y",), tmp_path / "0")).values == {"y": 0.3}
    with pytest.raises(ModelError, match="whole numbers"):
        shell("true", exit_codes="2")


@pytest.mark.parametrize("launcher", ["", "timeout 20"])  # which starts another process group
def test_a_solver_under_a_wrapper_gets_its_grace_period(launcher, tmp_path):
    solver = "trap 'trap \"\" TERM; sleep .3; touch saved; exit' TERM; while :; do sleep .05; done"
    wrapper = f'{launcher} sh -c "$0"; echo ended'
    run(Command(["sh", "-c", wrapper, solver], timeout=0.5), tmp_path)
    assert (tmp_path / "saved").exists()


@pytest.mark.parametrize("name", ["TERM", "INT", "USR1", "USR2", "XCPU"])
def test_each_signal_of_a_batch_system_interrupts(name, tmp_path):
    with pytest.raises(CancelledError):
        run(shell(f"kill -{name} $PPID; echo y = 99"), tmp_path)
    assert stored_outcome(tmp_path) is None
