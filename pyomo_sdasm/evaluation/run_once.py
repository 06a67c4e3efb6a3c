"""One true evaluation, which is neither lost nor repeated when its driver dies."""

import errno
import inspect
import os
import shutil
import tempfile
import time
import traceback
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from pyomo_sdasm.errors import EvaluationError, ModelError
from pyomo_sdasm.evaluation.command import Command
from pyomo_sdasm.evaluation.command_process import CommandFailed
from pyomo_sdasm.evaluation.outcome import (
    Outcome,
    describe,
    judge,
    locked,
    reserve,
    store_outcome,
    stored_outcome,
)
from pyomo_sdasm.evaluation.supervisor import ENDING

Truth = Callable[..., Any]


@dataclass(frozen=True)
class Task:
    """`truth(**inputs)`, to be run once. The folder is its identity and holds its outcome."""

    truth: Truth
    inputs: dict[str, float]
    outputs: tuple[str, ...]
    folder: Path
    derivatives: tuple[str, ...] = ()  # to keep, if the function gives them

    def __post_init__(self) -> None:
        # A worker has a working directory of its own, and the true function may change it.
        object.__setattr__(self, "folder", self.folder.absolute())


def check_truth(truth: object, inputs: tuple[str, ...]) -> None:
    """Raise `ModelError` if `truth` cannot take these inputs, without calling it."""
    if isinstance(truth, Command):
        truth._check(inputs)
    elif not callable(truth):
        raise ModelError(
            f"truth must be a function, a Command or None, received {type(truth).__name__}; "
            "pass the function itself, or Command([...]) for an external program"
        )
    elif mismatch := _signature_mismatch(truth, inputs):
        raise ModelError(mismatch)


def evaluate(task: Task) -> Outcome:
    """Return the task's outcome, running the true function only if its folder holds none.

    An evaluation that did not take place raises and stores nothing: `KeyboardInterrupt`,
    `CancelledError` after `cancel`, or `OSError` if the disk is at fault.
    """
    if stored := stored_outcome(task.folder):
        return stored
    with suppress(OSError):
        reserve(task.folder)
    if not task.folder.is_dir():  # a worker that does not share the driver's file system
        with tempfile.TemporaryDirectory(prefix="sdasm-") as scratch:
            return evaluate(replace(task, folder=Path(scratch)))
    with locked(task.folder) as lock:
        if stored := stored_outcome(task.folder):
            return stored
        if isinstance(task.truth, Command):
            outcome = _run_command(task.truth, task, lock)
        else:
            outcome = _run_function(task)
        if outcome.values is None and (code := _disk_fault(task.folder, outcome.cause)):
            (task.folder / ENDING).unlink(missing_ok=True)  # so that a command runs again
            raise OSError(code, os.strerror(code), str(task.folder))
        with suppress(OSError):  # the driver may still be able to record it
            store_outcome(task.folder, outcome)
        return outcome


def call(truth: Truth, inputs: Mapping[str, float], outputs: tuple[str, ...]) -> dict[str, float]:
    """Call a cheap true function and check its result, keeping no record."""
    try:
        outcome = judge(truth(**inputs), outputs)
    except (Exception, SystemExit) as error:
        raise _failed_at(inputs, _failure(error, truth, inputs)) from error
    if outcome.values is None:
        raise _failed_at(inputs, outcome)
    return outcome.values


def _disk_fault(folder: Path, cause: str) -> int | None:
    """The error's number if a failure came of a full disk, which says nothing about the point."""
    for code in (errno.ENOSPC, errno.EDQUOT):
        if os.strerror(code) in cause:
            return code
    with suppress(OSError):
        disk = shutil.disk_usage(folder)
        if disk.total and not disk.free:  # some network file systems report no sizes
            return errno.ENOSPC
    return None


def _run_function(task: Task) -> Outcome:
    start = time.perf_counter()
    outcome = _attempt(task, lambda: task.truth(**task.inputs))
    return replace(outcome, seconds=time.perf_counter() - start)


def _run_command(command: Command, task: Task, lock: tuple[int, ...]) -> Outcome:
    ending = command._run(task.inputs, task.folder, lock)
    outcome = _attempt(task, lambda: command._harvest(task.folder, ending))
    return replace(outcome, seconds=ending.seconds)


def _attempt(task: Task, produce: Callable[[], Any]) -> Outcome:
    try:
        return judge(produce(), task.outputs, task.derivatives)
    except CommandFailed as error:
        return _failure(error, task.truth, task.inputs)
    except (Exception, SystemExit) as error:
        with suppress(OSError):
            (task.folder / "traceback.log").write_text(traceback.format_exc(), "utf-8", "replace")
        return _failure(error, task.truth, task.inputs)


def _failure(error: BaseException, truth: Truth, inputs: Iterable[str]) -> Outcome:
    if isinstance(error, CommandFailed):
        return Outcome(None, str(error), fatal=error.fatal)
    if isinstance(error, TypeError) and (mismatch := _signature_mismatch(truth, inputs)):
        return Outcome(None, mismatch, fatal=True)
    return Outcome(None, describe(error))


def _failed_at(inputs: Mapping[str, float], outcome: Outcome) -> EvaluationError:
    point = ", ".join(f"{name}={value:g}" for name, value in inputs.items())
    return EvaluationError(f"the true function failed at {point}: {outcome.cause}")


def _signature_mismatch(truth: Truth, inputs: Iterable[str]) -> str:
    try:
        # A decorator may supply arguments itself, so only the outer signature counts.
        signature = inspect.signature(truth, follow_wrapped=False)
    except (TypeError, ValueError):  # compiled functions often have none
        return ""
    try:
        signature.bind(**dict.fromkeys(inputs))
    except TypeError as error:
        name = getattr(truth, "__name__", "truth")
        return (
            f"expected a function that takes the keywords {', '.join(inputs)}, received "
            f"{name}({', '.join(signature.parameters)}): {error}; "
            "name its parameters after the keys of inputs="
        )
    return ""
