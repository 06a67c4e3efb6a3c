"""The driver's side of a supervised command: start it, read how it ended, cancel it."""

import json
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from pyomo_sdasm.errors import EvaluationError
from pyomo_sdasm.evaluation import supervisor
from pyomo_sdasm.evaluation.outcome import locked, one_line

_ENDING_BYTES = 512


class CommandFailed(EvaluationError):
    """A command gave no outputs. The message is the cause, and the rest is as in `Outcome`."""

    def __init__(self, cause: str, fatal: bool = False, notes: Sequence[str] = ()) -> None:
        super().__init__(cause)
        self.fatal, self.notes = fatal, tuple(notes)


@dataclass(frozen=True)
class Ending:
    """How a command ended. A negative `code` is the signal that killed it."""

    code: int | None = None
    seconds: float = 0.0
    timed_out: bool = False
    start_error: str = ""


def recorded_ending(folder: Path) -> Ending | None:
    """How the folder's command ended, if it has been run to its end."""
    try:
        return Ending(**json.loads((folder / supervisor.ENDING).read_bytes()))
    except (FileNotFoundError, ValueError, TypeError):
        return None


def run(job: Mapping[str, object], folder: Path, lock: tuple[int, ...]) -> Ending:
    """Run a command under a supervisor that shares the folder's lock, and wait for it.

    `job` has the arguments of `supervisor.supervise`.
    """
    (folder / supervisor.ENDING).write_bytes(b" " * _ENDING_BYTES)  # reserved like the outcome
    (folder / supervisor.RUNNING).touch()
    report = subprocess.run(
        [sys.executable, "-I", "-S", supervisor.__file__],
        input=json.dumps(job).encode(),
        capture_output=True,
        cwd=folder,
        pass_fds=lock,
        start_new_session=True,
    )
    if not report.stdout and report.returncode == -signal.SIGTERM:  # before it could catch that
        raise CancelledError(f"the command in {folder} was not started")
    if not report.stdout:
        reason = one_line(report.stderr.decode(errors="replace").strip().rpartition("\n")[2])
        raise OSError(f"the supervisor of the command in {folder} died: {reason or 'killed'}")
    fields = json.loads(report.stdout)
    if fields is None:
        raise CancelledError(f"the command in {folder} was cancelled")
    return Ending(**fields)


def cancel(folder: Path) -> None:
    """End the command that runs in this folder, if any, so that it counts as not run."""
    try:
        (folder / supervisor.RUNNING).unlink()
    except OSError:
        return

    def wait_for_supervisor() -> None:
        with suppress(OSError), locked(folder):
            pass

    # In a thread, because flock has no time limit and Ctrl-C must not hang on a stuck process.
    waiter = threading.Thread(target=wait_for_supervisor, daemon=True)
    waiter.start()
    waiter.join(2 * supervisor.GRACE_SECONDS)
