"""Run one command in the current folder, outlive its driver, and record how it ended.

Started by path with `python -I`, so it imports only the standard library. It reads its job as JSON
on stdin, and holds the folder's lock, which it inherits, until it exits. The command is cancelled
by deleting `RUNNING`: unlike a signal, that needs no process id that may have been reused, and it
reaches another node of a cluster.
"""

import ctypes
import json
import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

INPUTS = "inputs.json"
STDOUT = "stdout.log"
STDERR = "stderr.log"
ENDING = "exit.json"
RUNNING = ".running"
GRACE_SECONDS = 2.0
_KILL_WAIT = 30.0  # what SLURM allows between SIGTERM and SIGKILL, by default
_POLL_SECONDS = 0.1
_CHILD_SUBREAPER = 36  # of Linux's prctl

_terminated: list[bool] = []  # a signal's handler must take no lock, so this is no Event


def supervise(
    args: list[str], env: dict[str, str], timeout: float | None, stdin: str, is_recorded: bool
) -> dict[str, Any] | None:
    """The fields of the command's `Ending`, or `None` if it was cancelled or interrupted."""
    start = time.monotonic()
    with (
        Path(stdin).open("rb") as source,
        Path(STDOUT).open("wb") as stdout,
        Path(STDERR).open("wb") as stderr,
    ):
        try:
            process = subprocess.Popen(
                args,
                stdin=source,
                stdout=stdout,
                stderr=stderr,
                env={**os.environ, "PWD": str(Path.cwd()), **env},
                start_new_session=True,
            )
        except OSError as error:
            return {"start_error": error.strerror}
    while Path(RUNNING).exists() and not _terminated:
        with suppress(subprocess.TimeoutExpired):
            code, seconds = process.wait(_POLL_SECONDS), time.monotonic() - start
            if not (_terminated or (is_recorded and _is_interrupted(code, seconds))):
                return {"code": code, "seconds": seconds}
            break
        if timeout is not None and time.monotonic() - start > timeout:
            _end_session(process, GRACE_SECONDS)
            return {"timed_out": True, "seconds": time.monotonic() - start}
    _end_session(process, _KILL_WAIT if _terminated else GRACE_SECONDS)
    return None


def _is_interrupted(code: int, seconds: float) -> bool:
    """Whether the command ended because its job did, whatever it has printed.

    A batch system signals the processes one after another, so ours may still be on its way.
    """
    by_signal = code in (-signal.SIGTERM, 128 + signal.SIGTERM)
    time.sleep(GRACE_SECONDS if by_signal else min(_POLL_SECONDS + seconds / 20, GRACE_SECONDS))
    return bool(_terminated)


def _end_session(process: subprocess.Popen[bytes], grace: float) -> None:
    """SIGTERM first lets a solver save its state, and mpirun end its remote ranks."""
    deadline = time.monotonic() + grace
    _signal_session(process.pid, signal.SIGTERM)
    # Wait for the whole session, since a wrapper script ends at once.
    while time.monotonic() < deadline and _signal_session(process.pid, 0):
        time.sleep(_POLL_SECONDS / 2)
        with suppress(ChildProcessError):
            while os.waitpid(-1, os.WNOHANG)[0]:
                pass
    _signal_session(process.pid, signal.SIGKILL)
    process.wait()


def _signal_session(leader: int, number: int) -> bool:
    """Whether any process got it. `timeout` and `mpirun` start process groups of their own."""
    groups, is_alive = {leader}, False
    for entry in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            if os.getsid(int(entry.name)) == leader:
                groups.add(os.getpgid(int(entry.name)))
    for group in groups:
        with suppress(OSError):
            os.killpg(group, number)
            is_alive = True
    return is_alive


def main() -> None:
    # A signal from a shutdown or a batch system cancels the evaluation; the point has not failed.
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1, signal.SIGUSR2, signal.SIGXCPU):
        signal.signal(number, lambda *_: _terminated.append(True))
    job = json.load(sys.stdin)
    # Leave the driver's process tree, which pools of workers kill as a whole.
    if os.fork():
        return
    with suppress(AttributeError, OSError):  # adopt orphans, since a container may never reap them
        ctypes.CDLL(None).prctl(_CHILD_SUBREAPER, 1, 0, 0, 0)
    ending = supervise(**job)
    if ending is not None:
        with suppress(OSError), Path(ENDING).open("r+") as record:
            json.dump(ending, record)
            record.flush()
            os.fsync(record.fileno())
    Path(RUNNING).unlink(missing_ok=True)
    with suppress(BrokenPipeError):  # the driver has died
        os.write(sys.stdout.fileno(), json.dumps(ending).encode())


if __name__ == "__main__":
    main()
