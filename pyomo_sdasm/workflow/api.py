"""The functions that users call."""

import contextlib
import dataclasses
import logging
import shutil
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from numbers import Integral
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_sdasm.acquisition.situation import Strategy
from pyomo_sdasm.diagnostics.numerical_risks import numerical_risks
from pyomo_sdasm.errors import InputError
from pyomo_sdasm.evaluation.command import Command
from pyomo_sdasm.evaluation.executors import open_executor
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.modeling.signature import FIDELITY
from pyomo_sdasm.refinement.ask_tell import Study
from pyomo_sdasm.refinement.families.family import Family
from pyomo_sdasm.refinement.families.sweep import Sweeper
from pyomo_sdasm.refinement.fitting import Fitter
from pyomo_sdasm.results.result import Result
from pyomo_sdasm.results.storage import stored
from pyomo_sdasm.runs.folder import EVALUATIONS, Run
from pyomo_sdasm.runs.settings import ByName, Settings
from pyomo_sdasm.surrogates.kernels import Kernel
from pyomo_sdasm.tables.records import MAX_SAMPLES
from pyomo_sdasm.tables.sources import Table
from pyomo_sdasm.workflow import open_run
from pyomo_sdasm.workflow.dispatch import drive, reading_notes
from pyomo_sdasm.workflow.exact_solve import solve_exactly
from pyomo_sdasm.workflow.finish_run import conclude, log_warnings
from pyomo_sdasm.workflow.open_run import Folder, Options
from pyomo_sdasm.workflow.outline import Outline, outline
from pyomo_sdasm.workflow.progress import notebook_progress

_log = logging.getLogger("pyomo_sdasm")

_SETTINGS = {field.name for field in dataclasses.fields(Settings)}


def check(problem: Problem) -> Outline:
    """Say how a problem is understood and what looks wrong, with no true evaluation.

    Raises:
        ModelError: For a fault in the model's structure.
    """
    case = open_run.prepared(problem, Settings())
    Fitter(case.method, problem.functions)  # refuses a faulty cheap model
    if problem.cases is not None:
        Family(case)  # refuses a column that has no effect
    solver = case.own
    risks = numerical_risks(solver.structure, solver.given, solver.consistent)
    codes = (call for function in problem.functions for call in function._codes.values())
    warnings = (call._start_warning() for call in codes if isinstance(call, Command))
    notes = open_run.new_ledger(case).notes  # on reading a cheap table
    return outline(solver.transcription, [*risks, *filter(None, warnings), *notes])


def refine(
    problem: Problem,
    budget: int = 20,
    *,
    seed: int = 0,
    initial: int | Folder | pd.DataFrame | Table | None = None,
    strategy: str | Strategy = "sd",
    preset: str | None = None,
    rtol: ByName = None,
    atol: ByName = None,
    out: Folder | None = None,
    sensitivity: str | None = None,
    kernel: str | Kernel | None = None,
    candidates: int | None = None,
    retries: int = 0,
    max_failures: int = 3,
    mesh_check: bool | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
) -> Result:
    """Solve a problem from few evaluations of its true functions, placed where they matter.

    Args:
        problem: The model and its component functions.
        budget: The most true evaluations to spend, the initial design and failures included.
            Each of a cheap code counts as its `cheap_cost`.
        seed: The same seed gives the same serial run.
        initial: The size of each function's initial design, or a table of earlier results, which
            cost no budget.
        strategy: "sd" (by sensitivity), "solution", the baselines "meb", "lh" and "variance", or
            your own.
        preset: "paper" for the paper's kernel, bound, candidates and sensitivities.
        rtol: Stop once the surrogate's and the mesh's errors together are below this share of the
            QoI, and the latest evaluation has changed the QoI no more than was estimated. In a
            control problem each limit must hold to it too. A dict gives it by the name of a
            quantity or a limit, with "*" for all others. A quantity with none is only reported.
        atol: The same in the QoI's units, for quantities alone.
        out: A new folder in which to keep the run, so that it can be resumed.
        sensitivity: For optimal control, "direct" or "tracking".
        kernel: A kernel's name or a `Kernel`, in place of the choice from the data.
        candidates: How many points the search for the next one starts from.
        retries: How often to try a failed point again.
        max_failures: Stop after this many points have failed in a row.
        mesh_check: Whether to estimate the mesh's error and, given a tolerance, adapt the mesh.
            If False, the mesh stays as it is and the tolerance covers only the surrogate's error.
        workers: How many evaluations to keep running at once. By default, one, or as many as
            `executor` has room for.
        executor: Where to run them: any `concurrent.futures.Executor`, or a Dask `Client`. By
            default here, or in `workers` local processes.
    """
    options = {name: given for name, given in locals().items() if name in _SETTINGS}
    with (
        open_executor(workers, given=executor) as (executor, workers),
        _temporary_folder(problem) if out is None else contextlib.nullcontext(out) as folder,
        open_run.new_study(problem, folder, options, workers) as study,
    ):
        result = _run_to_end(study, executor, workers)
    return result if Path(folder).exists() else dataclasses.replace(result, _folder=None)


def resume(
    problem: Problem,
    out: Folder,
    budget: int | None = None,
    *,
    workers: int | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> Result:
    """Continue the run in `out`. `budget` is the new total.

    `options` may change rtol, atol, retries, max_failures and mesh_check, and must give again a
    strategy or kernel of your own. The kept output of a `Command` is read again, so a corrected
    parser or a further output costs no evaluation.
    """
    with (
        open_executor(workers, given=executor) as (executor, workers),
        open_run.old_study(problem, out, {"budget": budget, **options}) as study,
    ):
        return _run_to_end(study, executor, workers)


def ask(problem: Problem, out: Folder, n: int | None = None, **options: Any) -> pd.DataFrame:
    """The points to evaluate, with a column for each input. Empty once the run has stopped.

    The first call starts a run in `out`, with the `options` of `refine`, and gives its initial
    design. Points stay in the table until they are told, and new ones are added only until there
    are `n` (by default, one). With several component functions, a `function` column says whose
    point each row is. With a `cheap_cost`, `fidelity` says whether it is for the cheap code.
    """
    points, result = ask_in_folder(problem, out, n, options, _log.warning)
    if points.empty:
        log_warnings(result)
    return points


def ask_in_folder(
    problem: Problem,
    out: Folder,
    n: int | None,
    options: Options,
    warn: Callable[[str], object],
    model: Options | None = None,
) -> tuple[pd.DataFrame, Result]:
    if n is not None and not (isinstance(n, Integral) and 1 <= n <= MAX_SAMPLES):
        raise InputError(f"n must be a whole number from 1 to {MAX_SAMPLES}, not {n!r}.")
    with open_run.asked_study(problem, out, options, n or 1, model) as study:
        study.advance()
        requests, ledger = study.ask(n or 1)[:n], study.ledger
        result = conclude(study, study.stop())
        reading_notes(warn)(study, requests)
    columns = list(dict.fromkeys(name for f in ledger.signatures for name in f.inputs))
    columns[:0] = ["function"] * (len(ledger.signatures) > 1) + [FIDELITY] * ledger.has_cheap_code
    rows = [{"function": s.function, FIDELITY: s.fidelity} | ledger.inputs_of(s) for s in requests]
    return pd.DataFrame(rows, columns=columns), result


def tell(
    problem: Problem,
    out: Folder,
    results: Folder | pd.DataFrame | Table,
    *,
    replace: bool = False,
    **options: Any,
) -> Result:
    """Record a table of inputs and outputs, solve with them, and return where the run stands.

    Rows may come late, in part, in any order and at rounded inputs. Rows that nobody asked for
    cost no budget. With `replace`, a row at a sample's inputs corrects that sample, or withdraws
    it if the row is marked as failed. `options` are those of `resume`.
    """
    open_run.record_table(out, results, replace)
    return log_warnings(open_run.update(problem, out, options))


def load(out: Folder) -> Result:
    """The result stored in a run folder. It needs no model and runs nothing."""
    return stored(Run.read(Path(out).absolute()))


def solve(
    problem: Problem,
    *,
    rtol: ByName = None,
    atol: ByName = None,
    sensitivity: str | None = None,
    mesh_check: bool = True,
    workers: int | None = None,
    executor: Executor | None = None,
) -> Result:
    """Solve with the true functions themselves, which must be cheap: it may take a million calls.

    With `rtol` or `atol`, the mesh is adapted until its effect on the QoI meets that tolerance.
    The status is `mesh_limit` if it cannot. `sensitivity` and `mesh_check` are as in `refine`.
    `workers` or an `executor` solve the problem's cases.
    """
    settings = Settings(sensitivity=sensitivity, mesh_check=bool(mesh_check), rtol=rtol, atol=atol)
    with open_executor(workers, given=executor) as opened:
        return log_warnings(solve_exactly(problem, settings, Sweeper(*opened)))


def _run_to_end(study: Study, executor: Executor, workers: int) -> Result:
    with notebook_progress(study) as progress:
        stop = drive(study, executor, workers, reading_notes(_log.warning), progress)
        return log_warnings(conclude(study, stop))


@contextlib.contextmanager
def _temporary_folder(problem: Problem) -> Iterator[Path]:
    """A folder for a run that was given none.

    It is kept after an error, and if a `Command` stopped the run: its output can be read again.
    """
    truths = [function.truth for function in getattr(problem, "functions", ())]
    manual = [truth is None for truth in truths]
    if any(manual) and not all(manual):
        raise InputError("A function with truth=None needs ask and tell, in a folder: pass out=.")
    folder = Path(tempfile.mkdtemp(prefix="sdasm-"))
    keep = True
    try:
        yield folder
        commands = any(isinstance(truth, Command) for truth in truths)
        keep = commands and load(folder).status == "evaluation_failed"
    finally:
        if keep and (folder / EVALUATIONS).is_dir():
            _log.error("The evaluations so far are kept in %s. Pass it to resume.", folder)
        else:
            shutil.rmtree(folder, ignore_errors=True)
