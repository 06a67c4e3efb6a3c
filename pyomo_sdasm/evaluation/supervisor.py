"""Run one command in the current folder, outlive its driver, and record how it ended.

Started by path with `python -I`, so it imports only the standard library. It reads its job as JSON
on stdin, and holds the folder's lock, which it inherits, until it exits. The command is cancelled
by deleting `RUNNING`: unlike a signal, that needs no process id that may have been reused, and it
reaches another node of a cluster.
"""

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
_POLL_SECONDS = 0.1


def supervise(args: list[str], env: dict[str, str], timeout: float | None) -> dict[str, Any] | None:
    """The fields of the command's `Ending`, or `None` if it was cancelled."""
    start = time.monotonic()
    with (
        Path(INPUTS).open("rb") as stdin,
        Path(STDOUT).open("wb") as stdout,
        Path(STDERR).open("wb") as stderr,
    ):
        try:
            process = subprocess.Popen(
                args,
                stdin=stdin,
                stdout=stdout,
                stderr=stderr,
                env={**os.environ, "PWD": str(Path.cwd()), **env},
                start_new_session=True,
            )
        except OSError as error:
            return {"start_error": error.strerror}
    while Path(RUNNING).exists():
        with suppress(subprocess.TimeoutExpired):
            code = process.wait(_POLL_SECONDS)
            return {"code": code, "seconds": time.monotonic() - start}
        if timeout is not None and time.monotonic() - start > timeout:
            _end_group(process)
            return {"timed_out": True, "seconds": time.monotonic() - start}
    _end_group(process)
    return None


def _end_group(process: subprocess.Popen[bytes]) -> None:
    # SIGTERM first lets a launcher such as mpirun end its remote ranks.
    with suppress(ProcessLookupError, PermissionError):
        os.killpg(process.pid, signal.SIGTERM)
        with suppress(subprocess.TimeoutExpired):
            process.wait(GRACE_SECONDS)
        os.killpg(process.pid, signal.SIGKILL)
    process.wait()


def main() -> None:
    job = json.load(sys.stdin)
    # Leave the driver's process tree, which pools of workers kill as a whole.
    if os.fork():
        return
    # SIGTERM from a shutdown or a batch system cancels the evaluation; the point has not failed.
    signal.signal(signal.SIGTERM, lambda *_: Path(RUNNING).unlink(missing_ok=True))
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
