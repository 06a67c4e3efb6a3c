"""Strategies by seeds, measured against the solution with the true functions on the same mesh."""

from __future__ import annotations

import logging
import math
import numbers
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdasm.errors import InputError, ModelError
from pyomo_sdasm.evaluation.executors import open_executor, submit
from pyomo_sdasm.evaluation.outcome import describe
from pyomo_sdasm.evaluation.writing import write_csv
from pyomo_sdasm.modeling.problem import Problem, Signature
from pyomo_sdasm.nlp.translation import the_objective
from pyomo_sdasm.refinement.exact import solve_exactly
from pyomo_sdasm.refinement.folder import require_unused
from pyomo_sdasm.refinement.result import Result
from pyomo_sdasm.refinement.session import Folder
from pyomo_sdasm.refinement.settings import Method, Settings
from pyomo_sdasm.refinement.trial import Reading, Trial, run_trial

_log = logging.getLogger("pyomo_sdasm")

Strategies = Sequence[str] | Mapping[str, Mapping[str, Any]]

STRATEGIES = ("sd", "variance", "meb", "lh")
MAX_SEEDS = 10_000
_OPTIONS = ("strategy", "preset", "initial", "sensitivity", "kernel", "candidates")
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
    problem: Problem,
    budget: int = 20,
    *,
    strategies: Strategies = STRATEGIES,
    seeds: int | Iterable[int] = 5,
    at: Iterable[int] | None = None,
    out: Folder | None = None,
    workers: int = 1,
    executor: Executor | None = None,
    **options: Any,
) -> Comparison:
    """Refine with each strategy and seed, and measure the errors. The true functions must be cheap.

    Args:
        problem: The model and its component functions.
        budget: The true evaluations of each run.
        strategies: Names of strategies, or a mapping from labels to the options that set each
            apart, such as {"default": {}, "paper": {"preset": "paper"}}.
        seeds: How many, counted from 0, or which.
        at: Measure only at these numbers of evaluations and at `budget`. This saves time, since
            "lh" takes a run for each.
        out: A new folder for runs.csv and summary.csv.
        workers: How many runs to keep going at once.
        executor: Where to run them. By default here, or in `workers` local processes.
        options: `refine`'s preset, initial (a number), sensitivity, kernel and candidates.
    """
    if not isinstance(workers, int) or workers < 1:
        raise InputError(f"workers must be a whole number of at least 1, not {workers!r}.")
    trials = plan(problem, budget, strategies, seeds, at, options)
    with open_executor(1 if executor else workers) as (own, _):
        comparison = carry_out(problem, trials, executor or own, workers, out)
    for warning in warnings_of(comparison):
        _log.warning("%s", warning)
    return comparison


def plan(
    problem: Problem,
    budget: int,
    strategies: Strategies,
    seeds: int | Iterable[int],
    at: Iterable[int] | None,
    options: Mapping[str, Any],
) -> list[Trial]:
    """Check the options, and list the runs."""
    if not isinstance(problem, Problem) or not problem.functions:
        raise InputError("A comparison needs a Problem with a component function to refine.")
    optimising, seeds = is_control_problem(problem), _seeds(seeds)
    chosen = None if at is None else sorted({Settings(budget=n).budget for n in (*at, budget)})
    trials = []
    for label, own in _contenders(strategies, options).items():
        settings = Settings(budget=budget, **own)
        method = Method.of(settings, optimising)
        first = sum(method.design_size(Signature.of(f)) for f in problem.functions)
        sizes = chosen or [*range(first, budget), budget]
        if sizes[0] < first or sizes[-1] > budget:
            raise InputError(
                f"Cannot compare at {sizes[0] if sizes[0] < first else sizes[-1]} evaluations: the"
                f" initial design takes {first}, and the budget is {budget}. Stay between the two."
            )
        # Latin hypercubes are not nested: each size is a design, and so a run, of its own.
        groups = [[size] for size in sizes] if settings.strategy == "lh" else [sizes]
        trials += [Trial(label, seed, own, group) for seed in seeds for group in groups]
    return trials


def carry_out(
    problem: Problem,
    trials: Sequence[Trial],
    executor: Executor,
    workers: int,
    out: Folder | None,
    on_run: Callable[[int, int], None] = lambda done, total: None,
) -> Comparison:
    """runs.csv grows as runs finish. summary.csv comes last, so it marks a whole comparison."""
    if out is not None:
        require_unused(Path(out))
    reference = solve_exactly(problem, None, False)
    if reference.status != "solved":
        raise ModelError(
            "The problem does not solve with its true functions, so there is nothing to compare"
            f" with. {reference.message}"
        )
    if out is not None:
        Path(out).mkdir(parents=True, exist_ok=True)
    rows: list[list[dict[str, Any]]] = [[] for _ in trials]
    tracking = is_control_problem(problem)
    for done, (index, readings) in enumerate(_finished(problem, trials, executor, workers), 1):
        rows[index] = list(_rows(trials[index], readings, reference.qoi, tracking))
        runs = pd.DataFrame([row for group in rows for row in group])
        _write(runs, out, "runs.csv")
        on_run(done, len(trials))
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


def is_control_problem(problem: Problem) -> bool:
    return the_objective(problem.model) is not None


def _contenders(strategies: Strategies, shared: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
    """The options of each label."""
    if not isinstance(strategies, Mapping):
        names = [strategies] if isinstance(strategies, str) else strategies
        strategies = {name: {"strategy": name} for name in names}
    if not strategies or not all(
        isinstance(label, str) and isinstance(own, Mapping) for label, own in strategies.items()
    ):
        raise InputError(
            "strategies takes names, as in ['sd', 'lh'], or labels with options, as in"
            " {'mine': {'strategy': my_strategy}}."
        )
    if "strategy" in shared:
        raise InputError("A comparison takes strategies=, not strategy=.")
    contenders = {label: {**shared, **own} for label, own in strategies.items()}
    for name in {name for own in contenders.values() for name in own} - set(_OPTIONS):
        raise InputError(f"A comparison has no option '{name}'. It takes {', '.join(_OPTIONS)}.")
    return {label: Settings.known(own) for label, own in contenders.items()}


def _seeds(seeds: int | Iterable[int]) -> list[int]:
    if isinstance(seeds, numbers.Integral) and seeds <= MAX_SEEDS:
        seeds = range(int(seeds))
    listed = [Settings(seed=s).seed for s in seeds] if isinstance(seeds, Iterable) else []
    if not listed or len(set(listed)) < len(listed):
        raise InputError(f"seeds must be a count from 1 to {MAX_SEEDS}, or different seeds.")
    return listed


def _finished(
    problem: Problem, trials: Sequence[Trial], executor: Executor, workers: int
) -> Iterator[tuple[int, list[Reading]]]:
    """Each trial's index and readings, as it finishes."""
    waiting = list(enumerate(trials))
    running: dict[Future[list[Reading]], int] = {}
    try:
        while waiting or running:
            while waiting and len(running) < workers:
                index, trial = waiting.pop(0)
                running[submit(executor, run_trial, problem, trial)] = index
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                index = running.pop(future)
                try:
                    readings = future.result()
                except OSError:
                    raise
                except Exception as error:  # the worker died
                    readings = [Reading("crashed", describe(error))] * len(trials[index].sizes)
                yield index, readings
    finally:
        for future in running:
            future.cancel()


def _rows(
    trial: Trial, readings: Sequence[Reading], truth: float, tracking: bool
) -> Iterator[dict[str, Any]]:
    for size, reading in zip(trial.sizes, readings):
        row = {
            "strategy": trial.label,
            "seed": trial.seed,
            "evaluations": size,
            "status": reading.status,
            "qoi": reading.qoi,
            "error_estimate": reading.error_estimate,
            "relative_error": _relative_error(reading.qoi, truth),
        }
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
