"""One process at a time changes a run folder. The system frees the locks of one that dies."""

import contextlib
import logging
import sys
from collections.abc import Iterator
from pathlib import Path

import filelock

from pyomo_sdasm.errors import InputError

_log = logging.getLogger("pyomo_sdasm")

_WAIT_SECONDS = 0.5  # seconds; far longer than another process holds a lock to test it


@contextlib.contextmanager
def locked(folder: Path, driving: bool) -> Iterator[None]:
    """Lock the folder. Wait for an ask or a tell, which is short, but refuse to wait for a driver.

    So the jobs of a cluster can each tell their result as they end. A driver marks itself by
    holding a second lock.
    """
    _require_locks(folder)
    lock, driver = filelock.FileLock(folder / ".lock"), filelock.FileLock(folder / ".driver")
    tries = 0
    while not _acquired(lock):
        if not _acquired(driver):
            raise InputError(f"Another process is working in {folder}. Wait for it, or stop it.")
        driver.release()
        if (tries := tries + 1) == 10:
            _log.warning("Waiting for another ask or tell in %s.", folder)
    try:
        with driver if driving else contextlib.nullcontext():
            for leftover in folder.glob(".*.????????.tmp"):  # from a writer that was killed
                leftover.unlink()
            yield
    finally:
        lock.release()


def _require_locks(folder: Path) -> None:
    """Without them, filelock would use a marker file, and an evaluation could be started twice."""
    if sys.platform == "win32":
        return
    import fcntl

    with (folder / ".lock").open("ab") as file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:  # it is held, so locks work
            pass
        except OSError as error:
            raise InputError(
                f"The file system of {folder} has no locks (flock: {error.strerror}), which a run"
                " folder needs. Choose a folder on another one."
            ) from None


def _acquired(lock: filelock.BaseFileLock) -> bool:
    try:
        lock.acquire(timeout=_WAIT_SECONDS)
    except filelock.Timeout:
        return False
    return True
