"""Begin or reopen a run folder, and hold its lock while a study works in it."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pyomo_sdasm.diagnostics.numerical_risks import refuse_inputs_far_outside_domains
from pyomo_sdasm.errors import InputError, ModelError
from pyomo_sdasm.evaluation.run_once import check_truth
from pyomo_sdasm.modeling.external import Callbacks
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.refinement.ask_tell import Study
from pyomo_sdasm.refinement.case import Case
from pyomo_sdasm.refinement.initial_design import request_design
from pyomo_sdasm.results.case_results import keep_table
from pyomo_sdasm.results.result import Result
from pyomo_sdasm.runs.changes import fingerprints, follow_components, follow_model
from pyomo_sdasm.runs.cheap_tables import follow_cheap_tables
from pyomo_sdasm.runs.folder import Run, is_run, require_run, require_unused
from pyomo_sdasm.runs.ledger import QUANTITIES, Ledger
from pyomo_sdasm.runs.locking import locked
from pyomo_sdasm.runs.outcomes import collect
from pyomo_sdasm.runs.settings import OTHERS, PROFILE, Settings, by_name
from pyomo_sdasm.runs.table_import import RowCounts, import_table
from pyomo_sdasm.surrogates.kernels import has_profile
from pyomo_sdasm.tables.sources import Table
from pyomo_sdasm.workflow.case_table import with_case_table
from pyomo_sdasm.workflow.finish_run import conclude

Folder = str | os.PathLike[str]
Options = dict[str, Any]  # those of `refine`; None stands for one that was not given

# What may change in a run that has begun. Other options would make its steps incomparable.
_ADJUSTABLE = ("budget", "rtol", "atol", "retries", "max_failures", "mesh_check")


def prepared(problem: Problem, settings: Settings) -> Case:
    """Find every fault of the model that can be found without a true evaluation."""
    if not isinstance(problem, Problem):
        hint = " Call the function that builds it." if callable(problem) else ""
        raise InputError(f"Expected an sd.Problem, received {type(problem).__name__}.{hint}")
    case = Case(with_case_table(problem), settings)
    for function in problem.functions:
        if isinstance(function.truth, Callbacks):
            function.truth.require_libraries()
        for code, call in function._codes.items():
            try:
                if call is not None:
                    check_truth(call, code.inputs, code.outputs)
            except ModelError as error:
                whose = f"In {code.title}: " if call is function.cheap else ""
                raise ModelError(f"{whose}{error}") from None
        domain = Signature.of(function).domain  # to refuse a `valid` that raises
        domain.allows(domain.from_unit(np.random.default_rng(0).random((200, len(domain.lower)))))
    return case


@contextlib.contextmanager
def new_study(
    problem: Problem, out: Folder, options: Options, workers: int, model: Options | None = None
) -> Iterator[Study]:
    """Nothing is written until the model, the options and any table have all been accepted."""
    path = Path(out).absolute()
    require_unused(path)
    study = _create(problem, path, options, workers, model)
    if study.settings.budget and all(function.truth is None for function in problem.functions):
        raise InputError(
            "With truth=None there is nothing to call. Use ask and tell, or give a table as the"
            " initial samples and a budget of 0."
        )
    path.mkdir(parents=True, exist_ok=True)
    with locked(path, driving=True):
        require_unused(path)
        study.run.save()
        yield _with_kept_cases(study)


@contextlib.contextmanager
def old_study(problem: Problem, out: Folder, options: Options) -> Iterator[Study]:
    """Reopen a run to drive it further. If failures stopped it, their count starts again."""
    with _opened(out, driving=True) as run:
        if run.summary.get("status") == "evaluation_failed":
            run.ledger.reset_failure_count()
        yield _with_kept_cases(_reopen(problem, run, options, reread=True))


@contextlib.contextmanager
def asked_study(
    problem: Problem, out: Folder, options: Options, count: int, model: Options | None = None
) -> Iterator[Study]:
    """Open a run for `ask`, or begin one if the folder holds none."""
    path, study = Path(out).absolute(), None
    if not is_run(path):
        require_unused(path)
        study = _create(problem, path, options, count, model)
        path.mkdir(parents=True, exist_ok=True)
    with locked(path, driving=False):
        if study is None or is_run(path):  # another process may have just begun it
            study = _reopen(problem, _current(path), options)
        study.run.model = model or study.run.model
        study.run.save()
        yield _with_kept_cases(study)


def record_table(out: Folder, table: Any, replace: bool = False) -> RowCounts:
    """Store the results before the model is loaded, so that an error there cannot lose them."""
    with _opened(out, driving=False) as run:
        counts = import_table(run.ledger, table, answering=True, replace=replace)
        run.summary = {}
        run.save()
        return counts


def update(problem: Problem, out: Folder, options: Options, model: Options | None = None) -> Result:
    """Solve with what has been told."""
    with _opened(out, driving=False) as run:
        study, run.model = _with_kept_cases(_reopen(problem, run, options)), model or run.model
        study.advance()
        return conclude(study, study.stop())


@contextlib.contextmanager
def _opened(out: Folder, driving: bool) -> Iterator[Run]:
    path = Path(out).absolute()
    require_run(path)
    with locked(path, driving):
        yield _current(path)


def _with_kept_cases(study: Study) -> Study:
    if study.family:
        keep_table(study.run.path, study.family.table)
    return study


def _current(path: Path) -> Run:
    run = Run.read(path)
    run.require_current()
    collect(run)
    return run


def new_ledger(case: Case) -> Ledger:
    ledger = Ledger(case.signatures, units=_units(case))
    follow_cheap_tables(ledger, case.problem.functions)
    return ledger


def _create(
    problem: Problem, path: Path, options: Options, workers: int, model: Options | None
) -> Study:
    options, table = _without_table(options)
    case = prepared(problem, Settings(**options))
    if not problem.functions:
        raise InputError("The problem has no component function to refine. Use solve instead.")
    refuse_inputs_far_outside_domains(case.own.structure, case.own.consistent)
    ledger = new_ledger(case)
    ledger.follow_quantities(fingerprints(problem._quantities))
    follow_components(ledger, problem.model)
    if table is not None:
        import_table(ledger, table, answering=False)
    study = Study(case, Run(path, ledger, case.method.settings.to_data(), model))
    request_design(study, workers)
    return study


def _reopen(problem: Problem, run: Run, options: Options, reread: bool = False) -> Study:
    options, table = _without_table(options)
    case = prepared(problem, _adjusted(run, options))
    truths = {code: call for f in problem.functions for code, call in f._codes.items()}
    follow_model(run, case.signatures, _units(case), truths, reread)
    follow_cheap_tables(run.ledger, problem.functions)
    run.ledger.follow_quantities(fingerprints(problem._quantities))
    follow_components(run.ledger, problem.model)
    run.settings, run.summary = case.method.settings.to_data(), {}
    if table is not None:
        import_table(run.ledger, table, answering=False)
    study = Study(case, run)
    if study.settings.strategy == "lh":
        request_design(study)
    return study


def _units(case: Case) -> dict[str, dict[str, str]]:
    """Stored in the record, since `tell` reads its table before the model is loaded."""
    quantities = {each.name: each.unit for each in case.own.transcription.quantities}
    functions = {slot.signature.name: dict(slot.units) for slot in case.own.structure.slots}
    return {QUANTITIES: quantities} | functions


def _without_table(options: Options) -> tuple[Options, Any]:
    """The settings that are given, and `initial` apart from them if it is a table."""
    given = Settings.known(options)
    initial = given.get("initial")
    is_table = isinstance(initial, str | os.PathLike | Table) or hasattr(initial, "columns")
    return given, given.pop("initial") if is_table else None


def _adjusted(run: Run, options: Options) -> Settings:
    """The run's settings with those of `options` that may change."""
    for name, stored in (Settings().to_data() | run.settings).items():
        if stored == "custom":
            if isinstance(options.get(name, ""), str):
                raise InputError(
                    f"This run uses a {name} of your own. Pass it again, as {name}= in Python."
                )
        elif name not in _ADJUSTABLE and options.get(name, stored) != stored:
            raise InputError(
                f"{run.path} began with {name}={stored!r}, which cannot change. For {name}="
                f"{options[name]!r}, start a new run with --initial {run.path / 'samples.csv'}."
            )
    kept = {name: given for name, given in run.settings.items() if name != PROFILE}
    merged: Options = {  # a tolerance by name leaves the others as they were
        name: by_name(kept.get(name)) | dict(options[name])
        for name in ("rtol", "atol")
        if isinstance(options.get(name), Mapping) and OTHERS not in options[name]
    }
    settings = Settings(**Settings.known(kept) | options | merged)
    if PROFILE in run.settings and not has_profile(options["kernel"], run.settings[PROFILE]):
        raise InputError(
            f"{run.path} began with another kernel of your own, or with other arguments for it."
            f" Pass the same, or start a new run with --initial {run.path / 'samples.csv'}."
        )
    if settings.budget < run.ledger.asked:
        raise InputError(
            f"The budget is the run's total, and {run.ledger.asked} evaluations have been asked"
            f" for already, so it cannot be {settings.budget}."
        )
    return settings
