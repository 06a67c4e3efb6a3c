"""Strategies over several seeds, against the true functions' solution on the same mesh."""

import logging
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdasm.comparison.plan import STRATEGIES, Strategies, plan
from pyomo_sdasm.comparison.trial import Reading, Source, Trial, problem_of, run_trial
from pyomo_sdasm.errors import EvaluationError, ModelError, SdasmError
from pyomo_sdasm.evaluation.executors import Inline, crashed, open_executor, submit
from pyomo_sdasm.evaluation.outcome import describe
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.nlp.translation import the_objective
from pyomo_sdasm.results.result import Result
from pyomo_sdasm.rows import NO_MATHS
from pyomo_sdasm.runs.folder import require_unused
from pyomo_sdasm.runs.settings import Settings
from pyomo_sdasm.runs.writing import write_csv
from pyomo_sdasm.workflow.exact_solve import solve_exactly
from pyomo_sdasm.workflow.open_run import Folder

_log = logging.getLogger("pyomo_sdasm")

_QUANTILES = {"median": 0.5, "q25": 0.25, "q75": 0.75, "worst": 1.0}


@dataclass(frozen=True, repr=False, eq=False)
class Comparison:
    """The outcome of `compare`. A run with no answer has an infinite error, so it always counts.

    Attributes:
        runs: A row for each strategy, seed and number of evaluations, with `status`, `qoi`,
            `error_estimate`, `relative_error` and `note`. Control problems also have
            `tracking_qoi`, which the true system reaches when it tracks the surrogate's optimum,
            and `tracking_error`, the relative distance of `qoi` from that.
        reference: The solution with the true functions.
    """

    runs: pd.DataFrame
    reference: Result

    def __repr__(self) -> str:
        return self.summary.to_string(index=False, float_format="{:.1e}".format)

    def _repr_html_(self) -> str:
        table = self.summary.to_html(index=False, float_format="{:.1e}".format)
        return f"<div {NO_MATHS}>{table}</div>"

    @property
    def summary(self) -> pd.DataFrame:
        """A row for each strategy and number of evaluations, over the seeds.

        It has `runs`, `failed`, and the `median`, `q25`, `q75` and `worst` of the relative error.
        For a control problem, the tracking error's follow under the prefix `tracking_`.
        """
        rows = []
        for (strategy, size), runs in self.runs.groupby(["strategy", "evaluations"], sort=False):
            row = {"strategy": strategy, "evaluations": size, "runs": len(runs)}
            row |= _statistics(runs["relative_error"], "")
            if "tracking_error" in runs:
                row |= _statistics(runs["tracking_error"], "tracking_")
            rows.append(row)
        return pd.DataFrame(rows)


def compare(
    problem: Problem | Callable[[], Problem],
    budget: int = 20,
    *,
    strategies: Strategies = STRATEGIES,
    seeds: int | Iterable[int] = 5,
    at: Iterable[int] | None = None,
    out: Folder | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> Comparison:
    """Refine with each strategy and seed, and measure the errors. The true functions must be cheap.

    Args:
        problem: The model and its component functions. For workers, a model that cannot be
            pickled is given as a function that builds the problem.
        budget: The true evaluations of each run.
        strategies: Names of strategies, or a mapping from labels to the options that set each
            apart, such as {"default": {}, "paper": {"preset": "paper"}}.
        seeds: How many, counted from 0, or which.
        at: Measure only at these numbers of evaluations and at `budget`. This saves time, since
            "lh" takes a run for each.
        out: A new folder for runs.csv and summary.csv.
        workers: How many runs to keep going at once. By default, one, or as many as `executor`
            has room for.
        executor: Where to run them: any `concurrent.futures.Executor`, or a Dask `Client`. By
            default here, or in `workers` local processes.
        options: `refine`'s preset, initial (a number), sensitivity, kernel and candidates.
    """
    built = problem_of(problem)
    trials = plan(built, budget, strategies, seeds, at, options)
    with open_executor(workers, given=executor) as (executor, workers):
        comparison = run_trials(built, problem, trials, executor, workers, out)
    for warning in warnings_of(comparison):
        _log.warning("%s", warning)
    return comparison


def run_trials(
    problem: Problem,
    source: Source,
    trials: Sequence[Trial],
    executor: Executor,
    workers: int,
    out: Folder | None,
    on_run: Callable[[], None] = lambda: None,
) -> Comparison:
    """runs.csv grows as runs finish. summary.csv comes last, and marks completion."""
    if out is not None:
        require_unused(Path(out))
    source = problem if isinstance(executor, Inline) else source  # only workers build it again
    reference = solve_exactly(problem, Settings(mesh_check=False))
    if reference.status != "solved":
        raise ModelError(
            "The problem does not solve with its true functions, so there is nothing to compare"
            f" with. {reference.message}"
        )
    if out is not None:
        Path(out).mkdir(parents=True, exist_ok=True)
    rows: list[list[dict[str, Any]]] = [[] for _ in trials]
    tracking = the_objective(problem.model) is not None
    for index, readings in _finished(source, trials, executor, workers):
        rows[index] = list(_rows(trials[index], readings, reference.qoi, tracking))
        runs = pd.DataFrame([row for group in rows for row in group])
        _write(runs, out, "runs.csv")
        on_run()
    comparison = Comparison(runs, reference)
    _write(comparison.summary, out, "summary.csv")
    return comparison


def warnings_of(comparison: Comparison) -> Iterator[str]:
    if comparison.reference.qoi == 0:
        yield "The true QoI is 0, so errors are absolute."
    for strategy, runs in comparison.runs.groupby("strategy", sort=False):
        last = runs[runs["evaluations"] == runs["evaluations"].max()]
        failed = last[last["status"] != "solved"]
        if len(failed):
            first = failed.iloc[0]
            yield (
                f"{strategy}: {len(failed)} of {len(last)} runs ended without an answer. Seed"
                f" {first['seed']}, {first['status']}: {first['note']}"
            )


def _finished(
    source: Source, trials: Sequence[Trial], executor: Executor, workers: int
) -> Iterator[tuple[int, list[Reading]]]:
    """Each trial's index and readings, as it finishes."""
    waiting = list(enumerate(trials))
    running: dict[Future[list[Reading]], int] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                index, trial = waiting.pop(0)
                running[submit(executor, run_trial, source, trial)] = index
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                index = running.pop(future)
                yield index, _readings(future, trials[index])
    finally:
        for future in running:
            future.cancel()


def _readings(future: Future[list[Reading]], trial: Trial) -> list[Reading]:
    """A run that crashes its worker counts as failed. A fault of the executor raises."""
    try:
        return future.result()
    except Exception as error:
        if crashed(error):
            return [Reading("crashed", describe(error))] * len(trial.sizes)
        if isinstance(error, SdasmError) or getattr(error, "errno", None):  # the model, the disk
            raise
        raise EvaluationError(
            f"The executor could not carry out a run ({describe(error)}). Check that its workers"
            " are alive, and can import pyomo_sdasm and what the model needs."
        ) from error


def _rows(
    trial: Trial, readings: Sequence[Reading], truth: float, tracking: bool
) -> Iterator[dict[str, Any]]:
    for size, reading in zip(trial.sizes, readings):
        row = {"strategy": trial.label, "seed": trial.seed, "evaluations": size}
        row |= {name: getattr(reading, name) for name in ("status", "qoi", "error_estimate")}
        row["relative_error"] = _relative_error(reading.qoi, truth)
        if tracking:
            row["tracking_qoi"] = reading.tracking_qoi
            row["tracking_error"] = _relative_error(reading.qoi, reading.tracking_qoi)
        yield row | {"note": reading.note}


def _relative_error(qoi: float, truth: float) -> float:
    """Infinite where either is missing: pandas would leave a NaN out of a median."""
    error = abs(qoi - truth) / (abs(truth) or 1.0)
    return math.inf if math.isnan(error) else error


def _statistics(errors: pd.Series, prefix: str) -> dict[str, float]:
    ordered = np.sort(errors.to_numpy())
    statistics: dict[str, float] = {f"{prefix}failed": int(np.isinf(ordered).sum())}
    for name, share in _QUANTILES.items():
        # As np.quantile, which gives NaN next to an infinity.
        place = share * (len(ordered) - 1)
        below, above = ordered[math.floor(place)], ordered[math.ceil(place)]
        between = above if math.isinf(above) else below + (above - below) * (place % 1)
        statistics[prefix + name] = float(between)
    return statistics


def _write(table: pd.DataFrame, out: Folder | None, name: str) -> None:
    if out is not None:
        write_csv(Path(out, name), list(table.columns), table.itertuples(index=False))
