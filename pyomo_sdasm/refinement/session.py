"""Open a run folder, work in it under its lock, and leave a result there."""

from __future__ import annotations

import contextlib
import logging
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.evaluation.tables import read_records
from pyomo_sdasm.evaluation.task import check_truth
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.refinement.driver import collect
from pyomo_sdasm.refinement.folder import Run, locked, require_unused
from pyomo_sdasm.refinement.ledger import Ledger
from pyomo_sdasm.refinement.result import FAILURES, Result, ledger_fields, store
from pyomo_sdasm.refinement.review import review
from pyomo_sdasm.refinement.settings import Settings
from pyomo_sdasm.refinement.stepping import Stepper
from pyomo_sdasm.refinement.study import Stop, Study

Folder = str | os.PathLike[str]
OnStep = Callable[[Study], None] | None

_log = logging.getLogger("pyomo_sdasm")

# What may change in a run that has begun. The rest would make its steps mean different things.
_ADJUSTABLE = ("budget", "rtol", "atol", "retries", "max_failures", "mesh_check")


def prepared(problem: Problem, settings: Settings) -> Stepper:
    stepper = Stepper(problem, settings)
    for function in problem.functions:
        if function.truth is not None:
            check_truth(function.truth, tuple(function.inputs))
    return stepper


@contextlib.contextmanager
def new_study(
    problem: Problem,
    out: Folder,
    options: dict[str, Any],
    workers: int,
    on_step: OnStep = None,
    model: dict[str, Any] | None = None,
) -> Iterator[Study]:
    """Nothing is written until the model, the options and any table have all been accepted."""
    options, path = Settings.known(options), Path(out).absolute()
    initial = options.get("initial")
    table = (
        options.pop("initial")
        if isinstance(initial, (str, os.PathLike)) or hasattr(initial, "columns")
        else None
    )
    settings = Settings(**options)
    require_unused(path)
    stepper = prepared(problem, settings)
    if not problem.functions:
        raise InputError(
            "The problem has no component function to refine. Use solve, or declare one."
        )
    run = Run(path, Ledger(stepper.signatures), settings.to_data(), model)
    if table is not None:
        run.ledger.take_in(read_records(table, run.ledger.layouts()))
    study = Study(stepper, run, on_step)
    study.request_design(workers)
    with locked(path, new=True):
        run.save()
        yield study


@contextlib.contextmanager
def old_study(
    problem: Problem, out: Folder, options: dict[str, Any], on_step: OnStep = None
) -> Iterator[Study]:
    options, path = Settings.known(options), Path(out).absolute()
    with locked(path, new=False):
        run = Run.read(path)
        initial = options.get("initial")
        table = options.pop("initial") if not isinstance(initial, (int, type(None))) else None
        for name, stored in run.settings.items():
            if stored == "custom" and isinstance(options.get(name, ""), str):
                raise InputError(
                    f"This run uses a {name} of your own. Pass it again, as {name}= in Python."
                )
            if (
                name not in _ADJUSTABLE
                and stored != "custom"
                and options.get(name, stored) != stored
            ):
                raise InputError(
                    f"{path} began with {name}={stored!r}, which cannot change. For {name}="
                    f"{options[name]!r}, start a new run with --initial {path / 'samples.csv'}."
                )
        settings = Settings(**run.settings | options)
        stepper = prepared(problem, settings)
        run.require(stepper.signatures)
        if table is not None:
            run.ledger.take_in(read_records(table, run.ledger.layouts()))
        study = Study(stepper, run, on_step)
        run.settings, run.summary = settings.to_data(), {}
        collect(study)
        if settings.strategy == "lh":
            study.request_design()
        yield study


def record_table(out: Folder, table: Any) -> None:
    """Told results reach the disk before the model is so much as loaded."""
    path = Path(out).absolute()
    with locked(path, new=False):
        run = Run.read(path)
        pending = run.ledger.select("pending")
        run.ledger.take_in(read_records(table, run.ledger.layouts()))
        for sample in pending:
            run.ledger.retry(sample, run.settings["retries"], run.settings["budget"])
        run.summary = {}
        run.save()


def conclude(study: Study, stop: Stop) -> Result:
    """Make the result, and store it."""
    state, fields = study.state, ledger_fields(study.run)
    if state is not None:
        fields["_surrogates"] = lambda: state.surrogates
        if state.step.solve == "solved" and state.sensitivity is not None:
            mesh_check = study.method.mesh_check and stop.status != "waiting"
            estimate = state.step.error_estimate
            fields |= review(
                study.stepper.solver,
                state.answer,
                state.sensitivity,
                state.surrogates,
                estimate,
                mesh_check,
            )
    fields["warnings"] = (*fields.get("warnings", ()), *_run_warnings(study, stop))
    result = Result(stop.status, stop.message, **fields)
    store(result, study.run)
    return result


def _run_warnings(study: Study, stop: Stop) -> Iterator[str]:
    failed = [sample for sample in study.ledger.select("failed") if sample.origin != "imported"]
    if failed and stop.status != "evaluation_failed":
        yield f"{len(failed)} of {study.ledger.evaluations} evaluations failed. The last: {failed[-1].cause}"
    settings, steps = study.settings, study.ledger.steps
    if (settings.rtol or settings.atol) and stop.status in ("budget_spent", "no_information"):
        met = steps[-1].error_estimate <= settings.tolerance(steps[-1].qoi)
        yield "The tolerance is not confirmed yet." if met else "The tolerance was not met."


def announce(result: Result) -> Result:
    """In Python, a failure or a warning must not go unseen by one who reads only `qoi`."""
    if result.status in FAILURES:
        _log.error("%s: %s", result.status, result.message)
    for warning in result.warnings:
        _log.warning("%s", warning)
    return result
