"""Ask, evaluate, record, tell: a study joined to the true functions."""

from __future__ import annotations

from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait

from pyomo_sdasm.evaluation.executors import submit
from pyomo_sdasm.evaluation.outcome import describe
from pyomo_sdasm.evaluation.task import Outcome, Task, cancel, evaluate, reserve, stored_outcome
from pyomo_sdasm.refinement.ledger import Sample
from pyomo_sdasm.refinement.study import Stop, Study


def drive(study: Study, executor: Executor, workers: int) -> Stop:
    """Keep `workers` evaluations running until the study has a reason to stop.

    A request is on disk before it starts, and a worker stores its own outcome before it returns.
    So whenever this is cut short, the next call finds every finished evaluation.
    """
    run, functions = study.run, study.stepper.transcription.problem.functions
    truths = {function.name: function.truth for function in functions}
    running: dict[Future[Outcome], Sample] = {}
    fatal = None
    try:
        while True:
            study.advance()
            requests = study.ask(workers) if fatal is None and not study.failing else []
            run.save()
            waiting = [s for s in requests if truths[s.function] and s not in running.values()]
            for sample in waiting[: workers - len(running)]:
                signature, folder = study.ledger.signature(sample.function), run.folder_of(sample)
                reserve(folder)
                inputs, truth = dict(zip(signature.inputs, sample.inputs)), truths[sample.function]
                assert truth is not None
                running[
                    submit(executor, evaluate, Task(truth, inputs, signature.outputs, folder))
                ] = sample
            if not running:
                return fatal or study.stop()
            for future in sorted(
                wait(running, return_when=FIRST_COMPLETED).done, key=lambda f: running[f].number
            ):
                sample = running.pop(future)
                fatal = _record(study, sample, _outcome(study, sample, future)) or fatal
            run.save()
    except KeyboardInterrupt:
        for sample in study.ledger.select("pending"):
            cancel(run.folder_of(sample))
        raise
    finally:
        for future in running:
            future.cancel()


def collect(study: Study) -> None:
    """Take in what workers finished after the last driver had gone."""
    for sample in study.ledger.select("pending"):
        if outcome := stored_outcome(study.run.folder_of(sample)):
            _record(study, sample, outcome)


def _outcome(study: Study, sample: Sample, future: Future[Outcome]) -> Outcome:
    try:
        return future.result()
    except OSError:  # the disk's fault, not the function's: the request stays pending
        raise
    except Exception as error:  # the worker died
        return stored_outcome(study.run.folder_of(sample)) or Outcome(None, describe(error))


def _record(study: Study, sample: Sample, outcome: Outcome) -> Stop | None:
    names = study.ledger.signature(sample.function).outputs
    values = outcome.values and [outcome.values[name] for name in names]
    study.ledger.settle(sample, values or None, outcome.cause)
    if outcome.fatal:
        return study.failure(sample, "The true function cannot work as it is. At its first use")
    study.ledger.retry(sample, study.settings.retries, study.settings.budget)
    return None
