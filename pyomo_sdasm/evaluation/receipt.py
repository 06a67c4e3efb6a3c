"""An evaluation's folder on disk: its lock, and the receipt that holds its outcome.

The receipt is allocated before the evaluation starts and overwritten in place when it ends.
Renaming a new file over it would be atomic, but needs free space at the worst moment. A torn
receipt is not valid JSON, so it reads as no outcome.
"""

import json
import os
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import asdict
from pathlib import Path

from pyomo_sdasm.evaluation.outcome import Outcome

RECEIPT = "outcome.json"
_RECEIPT_BYTES = 8192
_LOCK = ".lock"


def reserve(folder: Path) -> None:
    """Make the folder and the space for its outcome, or raise `OSError`. Safe to repeat."""
    folder.mkdir(parents=True, exist_ok=True)
    (folder / _LOCK).touch()
    with (folder / RECEIPT).open("ab") as receipt:
        if not (folder / RECEIPT).read_bytes().strip():
            receipt.write(b" " * (_RECEIPT_BYTES - receipt.tell()))
            receipt.flush()
            os.fsync(receipt.fileno())


def store_outcome(folder: Path, outcome: Outcome) -> None:
    """Write the outcome into the reserved space, and wait until it is on the disk."""
    with (folder / RECEIPT).open("r+b") as receipt:
        size = len(receipt.read())
        receipt.seek(0)
        receipt.write(f"{json.dumps(asdict(outcome))}\n".encode().ljust(size))
        receipt.flush()
        os.fsync(receipt.fileno())


def stored_outcome(folder: Path) -> Outcome | None:
    """The outcome of a finished evaluation; `None` if its receipt is absent, blank or torn."""
    try:
        return Outcome(**json.loads((folder / RECEIPT).read_bytes()))
    except (FileNotFoundError, NotADirectoryError, ValueError, TypeError):
        return None


@contextmanager
def locked(folder: Path) -> Iterator[tuple[int, ...]]:
    """Wait for the folder's lock and hold it. The system frees it when its holders die.

    Yields the descriptors that a child process must inherit to hold the lock too.
    """
    if sys.platform == "win32":
        from filelock import FileLock

        with FileLock(folder / _LOCK):
            yield ()
    else:
        import fcntl

        with ExitStack() as stack:
            descriptors: tuple[int, ...] = ()
            # Some cluster file systems have no locks, which is no reason not to evaluate.
            with suppress(OSError):
                lock = stack.enter_context((folder / _LOCK).open("ab"))
                fcntl.flock(lock, fcntl.LOCK_EX)
                descriptors = (lock.fileno(),)
            yield descriptors
