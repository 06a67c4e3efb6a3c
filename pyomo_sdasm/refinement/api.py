"""The functions that users call."""

from __future__ import annotations

import contextlib
import logging
import os
import shutil
import tempfile
from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_sdasm.acquisition.situation import Strategy
from pyomo_sdasm.errors import InputError
from pyomo_sdasm.evaluation.executors import open_executor
from pyomo_sdasm.evaluation.tables import MAX_SAMPLES
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.refinement import session
from pyomo_sdasm.refinement.driver import drive
from pyomo_sdasm.refinement.exact import solve_exactly
from pyomo_sdasm.refinement.folder import Run, is_run
from pyomo_sdasm.refinement.result import Result, stored
from pyomo_sdasm.refinement.session import Folder, announce, conclude
from pyomo_sdasm.surrogates.kernels import Kernel

_log = logging.getLogger("pyomo_sdasm")


def refine(
    problem: Problem,
    budget: int = 20,
    *,
    seed: int = 0,
    initial: int | Folder | pd.DataFrame | None = None,
    strategy: str | Strategy = "sd",
    preset: str | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    out: Folder | None = None,
    sensitivity: str | None = None,
    kernel: str | Kernel | None = None,
    candidates: int | None = None,
    retries: int = 0,
    max_failures: int = 3,
    mesh_check: bool | None = None,
    workers: int = 1,
    executor: Executor | None = None,
) -> Result:
    """Solve a problem from few evaluations of its true functions, placed where they matter.

    Args:
        problem: The model and its component functions.
        budget: The most true evaluations to spend, the initial design and failures included.
        seed: The same seed gives the same serial run.
        initial: The size of each function's initial design, or a table of earlier results, which
            cost no budget.
        strategy: "sd" (by sensitivity), "solution", the baselines "meb", "lh" and "variance", or
            your own.
        preset: "paper" for the paper's kernel, bound, candidates and sensitivities.
        rtol: Stop once the error estimate is below this share of the QoI.
        atol: Stop once it is below this, in the QoI's units.
        out: A new folder in which to keep the run, so that it can be resumed.
        sensitivity: For optimal control, "direct" or "tracking".
        kernel: A kernel's name or a `Kernel`, in place of the choice from the data.
        candidates: How many points the search for the next one starts from.
        retries: How often to try a failed point again.
        max_failures: Stop after this many points have failed in a row.
        mesh_check: Whether to estimate the mesh's error, by one solve on a finer mesh.
        workers: How many evaluations to keep running at once.
        executor: Where to run them. By default here, or in `workers` local processes.
    """
    options = {
        k: v for k, v in locals().items() if k not in ("problem", "out", "workers", "executor")
    }
    with (
        _executor(executor, workers) as pool,
        _scratch() if out is None else contextlib.nullcontext(out) as folder,
        session.new_study(problem, folder, options, workers) as study,
    ):
        if out is None and any(function.truth is None for function in problem.functions):
            raise InputError(
                "A function with truth=None is refined through ask and tell, in a folder: pass out=."
            )
        return announce(conclude(study, drive(study, pool, workers)))


def resume(
    problem: Problem,
    out: Folder,
    budget: int | None = None,
    *,
    workers: int = 1,
    executor: Executor | None = None,
    **options: Any,
) -> Result:
    """Continue the run in `out`. `budget` is the new total.

    `options` may change rtol, atol, retries, max_failures and mesh_check, and must give again a
    strategy or kernel of your own.
    """
    with (
        _executor(executor, workers) as pool,
        session.old_study(problem, out, {"budget": budget, **options}) as study,
    ):
        return announce(conclude(study, drive(study, pool, workers)))


def ask(problem: Problem, out: Folder, n: int | None = None, **options: Any) -> pd.DataFrame:
    """The points to evaluate, with a column for each input. Empty once the run has stopped.

    The first call starts a run in `out`, with the `options` of `refine`. Points stay in the table
    until they are told, and new ones are added only until there are `n` (by default, one). With
    several component functions, a `function` column says whose point each row is.
    """
    return ask_in_folder(problem, out, n, options)[0]


def ask_in_folder(
    problem: Problem,
    out: Folder,
    n: int | None,
    options: dict[str, Any],
    model: dict[str, Any] | None = None,
) -> tuple[pd.DataFrame, Result]:
    if n is not None and not 1 <= n <= MAX_SAMPLES:
        raise InputError(f"n must be from 1 to {MAX_SAMPLES}, not {n}.")
    with (
        session.old_study(problem, out, options)
        if is_run(Path(out))
        else session.new_study(problem, out, options, n or 1, model=model)
    ) as study:
        study.advance()
        requests, ledger = study.ask(n or 1)[:n], study.ledger
        result = conclude(study, study.stop())
    names = dict.fromkeys(name for signature in ledger.signatures for name in signature.inputs)
    rows = [
        {"function": s.function, **dict(zip(ledger.signature(s.function).inputs, s.inputs))}
        for s in requests
    ]
    return pd.DataFrame(
        rows, columns=["function"] * (len(ledger.signatures) > 1) + list(names)
    ), result


def tell(problem: Problem, out: Folder, results: Folder | pd.DataFrame, **options: Any) -> Result:
    """Record a table of inputs and outputs, solve with them, and return where the run stands.

    Rows may come late, in part, in any order and at rounded inputs. Rows that nobody asked for
    cost no budget. `options` are those of `resume`.
    """
    session.record_table(out, results)
    return announce(update(problem, out, options))


def update(problem: Problem, out: Folder, options: dict[str, Any]) -> Result:
    with session.old_study(problem, out, options) as study:
        study.advance()
        return conclude(study, study.stop())


def load(out: Folder) -> Result:
    """The result stored in a run folder. It needs no model and runs nothing."""
    return stored(Run.read(Path(out).absolute()))


def solve(problem: Problem, *, sensitivity: str | None = None, mesh_check: bool = True) -> Result:
    """Solve with the true functions themselves. That takes thousands of calls, so they must be cheap.

    `sensitivity` and `mesh_check` are as in `refine`.
    """
    return announce(solve_exactly(problem, sensitivity, mesh_check))


@contextlib.contextmanager
def _executor(given: Executor | None, workers: int) -> Iterator[Executor]:
    if not isinstance(workers, int) or workers < 1:
        raise InputError(f"workers must be a whole number of at least 1, not {workers!r}.")
    with open_executor(1 if given else workers) as (own, _):
        yield given or own


@contextlib.contextmanager
def _scratch() -> Iterator[Path]:
    """A folder for a run that was given none. It outlives an error, if it holds evaluations."""
    folder = Path(tempfile.mkdtemp(prefix="sdasm-"))
    try:
        yield folder
    except BaseException:
        if (folder / "evaluations").is_dir():
            _log.error(
                "The evaluations so far are kept in %s. Pass it to resume.", os.fspath(folder)
            )
        else:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    shutil.rmtree(folder, ignore_errors=True)
