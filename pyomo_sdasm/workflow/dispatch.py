"""The driver's loop: ask the study for points, evaluate them, and record the outcomes.

A request is on disk before it starts, and a worker stores its own outcome before it returns. So
wherever a driver is interrupted, the next one finds every finished evaluation.
"""

import contextlib
import logging
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, Future, wait
from dataclasses import replace

from pyomo_sdasm.errors import EvaluationError, SdasmError
from pyomo_sdasm.evaluation.command_process import cancel
from pyomo_sdasm.evaluation.executors import crashed, is_dask, submit
from pyomo_sdasm.evaluation.outcome import Outcome, describe, reserve, store_outcome, stored_outcome
from pyomo_sdasm.evaluation.run_once import evaluate
from pyomo_sdasm.refinement.ask_tell import Study
from pyomo_sdasm.refinement.convergence import failed_evaluations
from pyomo_sdasm.refinement.verdicts import Verdict
from pyomo_sdasm.runs.folder import Run
from pyomo_sdasm.runs.ledger import Sample
from pyomo_sdasm.runs.outcomes import record, task_of

Watcher = Callable[[Study, Sequence[Sample]], None]  # after each change, with what is under way

_log = logging.getLogger("pyomo_sdasm")

# Evaluations that start together often end together. Waiting this share of one's duration for
# the others lets the next points be chosen from all their results, not from the first alone.
_WAIT_SHARE = 0.05
_POLL_SECONDS = 0.5  # seconds; on Windows, Ctrl-C is noticed only between waits


def drive(study: Study, executor: Executor, workers: int, *watchers: Watcher) -> Verdict:
    """Keep `workers` evaluations running until the study has a reason to stop."""
    codes = (pair for function in study.case.problem.functions for pair in function._codes.items())
    truths, code_of = {code: call for code, call in codes if call is not None}, study.ledger.code_of
    evaluations = _Evaluations(study.run, executor)
    study.sweeper.executor, study.sweeper.workers = executor, workers
    try:
        while True:
            study.advance()
            failure = failed_evaluations(study.ledger, study.settings)
            requests = [] if failure else study.ask(workers)
            study.run.save()
            waiting = [s for s in requests if code_of(s) in truths and s not in evaluations.samples]
            starting = waiting[: workers - len(evaluations.samples)]
            for watch in watchers:
                watch(study, [*evaluations.samples, *starting])
            for sample in starting:
                evaluations.start(sample, truths[code_of(sample)])
            if not evaluations.samples:
                return failure or study.stop()
            evaluations.await_some()
            study.run.save()
    except KeyboardInterrupt:
        evaluations.cancel()
        raise
    except Exception as error:
        evaluations.finish(error)
        raise


def reading_notes(say: Callable[[str], object]) -> Watcher:
    """A watcher that passes on each note on the samples before more evaluations are spent."""
    said: set[str] = set()

    def watch(study: Study, running: Sequence[Sample]) -> None:
        for note in study.ledger.warnings() if running else ():
            if note not in said:
                said.add(note)
                say(note)

    return watch


class _Evaluations:
    """The evaluations under way."""

    def __init__(self, run: Run, executor: Executor) -> None:
        self._run, self._executor = run, executor
        self._running: dict[Future[Outcome], Sample] = {}
        self._began: dict[int, float] = {}  # by the sample's number
        self._restarted: set[int] = set()

    @property
    def samples(self) -> list[Sample]:
        return list(self._running.values())

    def start(self, sample: Sample, truth: Callable[..., object]) -> None:
        function = self._run.ledger.code_of(sample)
        task = replace(task_of(self._run, sample, function, truth), on_dask=is_dask(self._executor))
        reserve(task.folder, function.outputs + function.derivatives)
        self._began[sample.number] = time.monotonic()
        try:
            self._running[submit(self._executor, evaluate, task)] = sample
        except SdasmError:
            raise
        except Exception as error:
            raise _executor_failed(error) from error

    def await_some(self) -> None:
        """Wait until at least one has ended, and record all that have."""
        while not (first := wait(self._running, _POLL_SECONDS, FIRST_COMPLETED).done):
            pass
        began = max(self._began[self._running[future].number] for future in first)
        deadline, done = time.monotonic() + _WAIT_SHARE * (time.monotonic() - began), first
        while len(done) < len(self._running) and (left := deadline - time.monotonic()) > 0:
            done = wait(self._running, min(left, _POLL_SECONDS)).done
        for future in [future for future in self._running if future in done]:
            sample = self._running.pop(future)
            if not self._may_restart(sample, future):
                record(self._run, sample, self._outcome(sample, future))

    def _may_restart(self, sample: Sample, future: Future[Outcome]) -> bool:
        """True once for a command that was ended from outside, as by a batch job's time limit."""
        ended = not future.cancelled() and isinstance(future.exception(), CancelledError)
        if not ended or sample.number in self._restarted:
            return False
        self._restarted.add(sample.number)
        return True

    def _outcome(self, sample: Sample, future: Future[Outcome]) -> Outcome:
        """A fault of the disk or the executor raises, so that the request stays pending."""
        folder = self._run.folder_of(sample)
        if outcome := stored_outcome(folder):
            return outcome
        try:
            outcome = future.result()
        except Exception as error:
            if isinstance(error, OSError) and error.errno:  # the disk
                raise
            if not crashed(error):
                raise _executor_failed(error) from error
            outcome = Outcome(None, describe(error).removeprefix("EvaluationError: "))
        with contextlib.suppress(OSError):  # the worker could not store it
            store_outcome(folder, outcome)
        return outcome

    def finish(self, error: Exception) -> None:
        """After an error in the driver, wait for the running evaluations and record them."""
        if unfinished := sum(not future.done() for future in self._running):
            _log.error(
                "%s\nWaiting for %d running evaluations to end.", describe(error), unfinished
            )
        try:
            while self._running:
                with contextlib.suppress(OSError, EvaluationError):
                    self.await_some()
        except KeyboardInterrupt:
            self.cancel()
            raise
        with contextlib.suppress(OSError):
            self._run.save()

    def cancel(self) -> None:
        for future in self._running:
            future.cancel()
        for sample in self._run.ledger.select("pending"):
            cancel(self._run.folder_of(sample))


def _executor_failed(error: Exception) -> EvaluationError:
    return EvaluationError(
        f"The executor could not run an evaluation ({describe(error)}). Check that its workers are"
        " alive and can import what the true function needs, then resume."
    )
