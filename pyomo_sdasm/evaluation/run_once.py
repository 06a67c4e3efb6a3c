"""One true evaluation, which is neither lost nor repeated when its driver dies."""

import errno
import inspect
import os
import shutil
import tempfile
import time
import traceback
import uuid
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import CancelledError
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from pyomo_sdasm.errors import EvaluationError, ModelError
from pyomo_sdasm.evaluation.command import Command
from pyomo_sdasm.evaluation.command_process import CommandFailed, Ending, recorded_ending
from pyomo_sdasm.evaluation.outcome import (
    Outcome,
    describe,
    locked,
    outcome_of,
    reserve,
    store_outcome,
    stored_outcome,
)
from pyomo_sdasm.evaluation.printout import Printout
from pyomo_sdasm.evaluation.supervisor import ENDING
from pyomo_sdasm.modeling.signature import derivative_names

Truth = Callable[..., Any]

_ATTEMPT = ".attempt"


@dataclass(frozen=True)
class Task:
    """`truth(**inputs)`, to be run once. The folder is its identity and holds its outcome."""

    truth: Truth
    inputs: dict[str, float]
    outputs: tuple[str, ...]
    folder: Path
    units: Mapping[str, str] = field(default_factory=dict)  # the model's, by name
    attempt: str = field(default_factory=lambda: uuid.uuid4().hex)  # copies of a task share it
    on_dask: bool = False

    def __post_init__(self) -> None:
        # A worker has a working directory of its own, and the true function may change it.
        object.__setattr__(self, "folder", self.folder.absolute())


def check_truth(truth: object, inputs: tuple[str, ...], outputs: tuple[str, ...] = ()) -> None:
    """Raise `ModelError` if `truth` cannot take these inputs, without calling it."""
    if isinstance(truth, Command):
        truth._check(inputs, [*outputs, *derivative_names(inputs, outputs)])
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
        outcome = _run(task, lock)
        if outcome.values is None and (code := _disk_fault(task.folder, outcome.cause)):
            (task.folder / ENDING).unlink(missing_ok=True)  # so that a command runs again
            raise OSError(code, os.strerror(code), str(task.folder))
        with suppress(OSError):  # the driver may still be able to record it
            store_outcome(task.folder, outcome)
        return outcome


def read_again(task: Task) -> Outcome | None:
    """Read the stored output of the task's command again, if its exit code is accepted."""
    ending = recorded_ending(task.folder)
    if isinstance(task.truth, Command) and ending and ending.code in task.truth._exit_codes:
        return _read(task.truth, task, ending)
    return None


def call(
    truth: Truth,
    inputs: Mapping[str, float],
    outputs: tuple[str, ...],
    units: Mapping[str, str] | None = None,
) -> dict[str, float]:
    """Call a cheap true function and check its result, keeping no record."""
    try:
        outcome = _checked(truth(**inputs), tuple(inputs), outputs, units or {})
    except (Exception, SystemExit) as error:
        raise _failed_at(inputs, _failure(error, truth, inputs)) from error
    if outcome.values is None:
        raise _failed_at(inputs, outcome)
    if isinstance(truth, Command):
        truth._log_notes(outcome.notes)
    return {name: outcome.values[name] for name in outputs}


def _disk_fault(folder: Path, cause: str) -> int | None:
    """The errno if a full disk caused the failure, which then does not count against the point."""
    for code in (errno.ENOSPC, errno.EDQUOT):
        words = os.strerror(code)  # Windows has none for a quota
        if words in cause and not words.startswith("Unknown error"):
            return code
    with suppress(OSError):
        disk = shutil.disk_usage(folder)
        if disk.total and not disk.free:  # some network file systems report no sizes
            return errno.ENOSPC
    return None


def _run(task: Task, lock: tuple[int, ...]) -> Outcome:
    """Dask sends the task of a dead worker to another, but only the run's driver may try again.

    So the start is marked in the folder, and on the scheduler for workers that share no folder.
    """
    marker = task.folder / _ATTEMPT
    begun = marker.is_file() and marker.read_bytes() == task.attempt.encode()
    with suppress(OSError):
        marker.write_text(task.attempt)
    begun_elsewhere = task.on_dask and _mark_on_scheduler(task.attempt) and not begun
    if isinstance(task.truth, Command) and not begun_elsewhere:
        if begun and not recorded_ending(task.folder):
            raise CancelledError(f"the command in {task.folder} was ended with its worker")
        return _read(task.truth, task, task.truth._run(task.inputs, task.folder, lock))
    if begun or begun_elsewhere:
        return Outcome(None, "the worker process died; it may have passed its memory or time limit")
    start = time.perf_counter()
    outcome = _attempt(task, lambda: task.truth(**task.inputs))
    return replace(outcome, seconds=time.perf_counter() - start)


def _mark_on_scheduler(attempt: str) -> bool:
    """From a Dask worker, mark the attempt as started. Returns whether it already was."""
    from distributed import Event

    started = Event(f"sdasm-{attempt}")
    already = started.is_set()
    started.set()
    return already


def _read(command: Command, task: Task, ending: Ending) -> Outcome:
    outcome = _attempt(task, lambda: command._read_outputs(task.folder, ending))
    return replace(outcome, seconds=ending.seconds)


def _attempt(task: Task, produce: Callable[[], Any]) -> Outcome:
    try:
        return _checked(produce(), tuple(task.inputs), task.outputs, task.units)
    except CommandFailed as error:
        return _failure(error, task.truth, task.inputs)
    except (Exception, SystemExit) as error:
        with suppress(OSError):
            (task.folder / "traceback.log").write_text(traceback.format_exc(), "utf-8", "replace")
        return _failure(error, task.truth, task.inputs)


def _checked(
    returned: Any, inputs: tuple[str, ...], outputs: tuple[str, ...], units: Mapping[str, str]
) -> Outcome:
    if isinstance(returned, Printout):
        return returned.outcome(inputs, outputs, units)
    return outcome_of(returned, outputs, derivative_names(inputs, outputs))


def _failure(error: BaseException, truth: Truth, inputs: Iterable[str]) -> Outcome:
    if isinstance(error, CommandFailed):
        return Outcome(None, str(error), fatal=error.fatal, notes=error.notes)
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
