"""One run of a comparison, and its answer after each number of evaluations."""

import math
import tempfile
import threading
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from pyomo_sdasm.errors import EvaluationError
from pyomo_sdasm.evaluation.executors import Inline
from pyomo_sdasm.evaluation.outcome import describe
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.nlp.ipopt import Solution
from pyomo_sdasm.nlp.threads import one_thread
from pyomo_sdasm.refinement.ask_tell import Study
from pyomo_sdasm.refinement.case import Case
from pyomo_sdasm.results.result import FAILURES
from pyomo_sdasm.workflow.dispatch import drive
from pyomo_sdasm.workflow.exact_solve import true_functions
from pyomo_sdasm.workflow.open_run import new_study

Source = Problem | Callable[[], Problem]

# Neither Pyomo nor CasADi is safe in threads, and a Dask worker has several.
_ONE_AT_A_TIME = threading.Lock()

_STATUS = {"solved": "solved", "relaxed": "infeasible", "failed": "solve_failed"}


@dataclass(frozen=True)
class Trial:
    """A run whose budget is the last of `sizes`, the numbers of evaluations at which it is read."""

    label: str
    seed: int
    options: Mapping[str, Any]
    sizes: Sequence[int]


@dataclass(frozen=True)
class Reading:
    """A run's answer at one size. Unless `status` is "solved" there is none; `note` says why."""

    status: str
    note: str = ""
    qoi: float = math.nan
    error_estimate: float = math.nan
    tracking_qoi: float = math.nan


def problem_of(source: Source) -> Problem:
    """Strategies are compared on the model as it is written."""
    problem = source() if callable(source) else source
    return replace(problem, cases=None) if isinstance(problem, Problem) else problem


def run_trial(source: Source, trial: Trial) -> list[Reading]:
    """A reading for each size. A run that stops early keeps its last answer, or its failure."""
    options = {**trial.options, "seed": trial.seed, "budget": trial.sizes[-1]}
    with (
        _ONE_AT_A_TIME,
        tempfile.TemporaryDirectory(prefix="sdasm-") as folder,
        new_study(problem_of(source), folder, options, 1) as study,
    ):
        readings, solutions = _run_and_record(study)
        latest = [max(count for count in readings if count <= size) for size in trial.sizes]
        if study.method.optimising:
            for count in sorted(set(latest)):
                if readings[count].status == "solved":
                    readings[count] = _tracked(study.case, solutions[count], readings[count])
    return [readings[count] for count in latest]


def _run_and_record(study: Study) -> tuple[dict[int, Reading], dict[int, Solution]]:
    """Run the study to its end. Both mappings are by the number of evaluations."""
    readings = {0: Reading("evaluation_failed", "Too few evaluations had succeeded.")}
    solutions = {}

    def record(*_: Any) -> None:
        if study.state is not None:
            step, first = study.state.step, study.state.step[study.ledger.targets[0]]
            reading = Reading(_STATUS[step.solve], step.note, first.qoi, first.error_estimate)
            readings[step.evaluations] = reading
            solutions[step.evaluations] = study.state.answer.solution

    try:
        stop = drive(study, Inline(), 1, record)
    except OSError:  # the disk's fault, not the strategy's
        raise
    except Exception as error:
        record()
        reached = min(max(readings) + 1, study.settings.budget)
        readings[reached] = Reading("crashed", describe(error))
    else:
        if stop.status in FAILURES:
            readings[study.ledger.evaluations] = Reading(stop.status, stop.message)
    return readings, solutions


@one_thread
def _tracked(case: Case, planned: Solution, reading: Reading) -> Reading:
    """Add the QoI that the true system reaches when it follows the surrogate's optimum."""
    functions, _ = true_functions(case.problem, case.own.structure.slots)
    try:
        tracked = case.tracking(case.own).solve(functions, planned)
    except EvaluationError as error:
        return replace(reading, note=f"The tracking problem failed: {error}")
    if not tracked.solved:
        return replace(reading, note=f"The tracking problem failed: {tracked.status}")
    return replace(reading, tracking_qoi=float(case.own.transcription.qois(tracked.x)[0]))
