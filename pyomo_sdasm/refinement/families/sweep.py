"""Solving all cases, in batches of neighbours. The batches do not depend on who solves them."""

import hashlib
import json
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.errors import EvaluationError, ModelError
from pyomo_sdasm.evaluation.executors import Inline, submit
from pyomo_sdasm.evaluation.outcome import describe
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.refinement.case import Case
from pyomo_sdasm.refinement.families.family import Family
from pyomo_sdasm.refinement.families.members import Members
from pyomo_sdasm.results.case_results import Outcome, in_order, keep_outcomes, kept_outcomes
from pyomo_sdasm.runs.settings import Settings
from pyomo_sdasm.version import __version__

Progress = Callable[[int, int], object]  # the cases that are solved, and all

_BATCH = 25
_FEWEST_BATCHES = 4
_BAR = 30
_ONE_AT_A_TIME = threading.Lock()
_translated: dict[str, Case] = {}  # in a worker


def progress_text(done: int, count: int) -> str:
    return f"[{'#' * (_BAR * done // count):<{_BAR}}] {done} of {count} cases"


def _on_a_terminal(done: int, count: int) -> None:
    if sys.stderr and sys.stderr.isatty():
        sys.stderr.write(f"\r{progress_text(done, count)}" + "\n" * (done == count))


@dataclass
class Sweeper:
    """Where the cases are solved, and who is told how far that has come."""

    executor: Executor = field(default_factory=Inline)
    workers: int = 1
    progress: Progress = _on_a_terminal
    _token: str = field(default_factory=lambda: uuid.uuid4().hex)

    def __call__(self, family: Family, members: Members, folder: Path | None = None) -> "Sweep":
        """Batches that `folder` has, from the same samples and model, are not solved again."""
        size = min(_BATCH, max(len(family.rows) // _FEWEST_BATCHES, 1))
        batches = list(_batches(np.arange(len(family.rows)), family.places, size))
        state = _fingerprint(family, members)
        hashes = (hashlib.sha256(state + family.rows[batch].tobytes()) for batch in batches)
        names = [f"{each.hexdigest()[:20]}.npz" for each in hashes]
        found = [kept_outcomes(folder / name) if folder else [] for name in names]
        for old in {*folder.glob("*.npz")} - {folder / name for name in names} if folder else ():
            old.unlink()
        waiting = [k for k in reversed(range(len(batches))) if not found[k]]
        done = sum(map(len, found))
        running: dict[Future[list[Outcome]], int] = {}
        while waiting or running:
            while waiting and len(running) < self.workers:
                batch = batches[waiting[-1]]
                running[self._start(family, members, batch)] = waiting.pop()
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                k = running.pop(future)
                found[k] = self._result(future)
                if folder:
                    keep_outcomes(folder / names[k], found[k])
                self.progress(done := done + len(found[k]), len(family.rows))
        return Sweep(in_order(batches, found), [(n, b.tolist()) for n, b in zip(names, batches)])

    def _start(self, family: Family, members: Members, batch: Indices) -> "Future[list[Outcome]]":
        nominal, cases = family.nominal, (family.rows[batch], family.places[batch])
        if not isinstance(self.executor, Inline):
            problem = replace(nominal.problem, cases=family.table.iloc[:1])
            job = self._token, problem, nominal.method.settings, members, *cases
            try:
                return submit(self.executor, _in_a_worker, *job)
            except ModelError:  # the model cannot be pickled, as one of IDAES cannot
                self.executor, self.workers = Inline(), 1
        return self.executor.submit(members.solve, nominal, *cases)

    def _result(self, future: "Future[list[Outcome]]") -> list[Outcome]:
        if (error := future.exception()) and not isinstance(self.executor, Inline):
            raise EvaluationError(
                f"A worker could not solve its cases ({describe(error)}). Check that the workers"
                " are alive and can import the model, or go on without workers."
            ) from error
        return future.result()


@dataclass(frozen=True)
class Sweep:
    outcomes: Sequence[Outcome]
    files: Sequence[tuple[str, Sequence[int]]]  # each with the places of its cases


def _in_a_worker(
    token: str, problem: Problem, settings: Settings, members: Members, rows: Array, places: Array
) -> list[Outcome]:
    """Each process translates the model once. Pyomo must not be used by two threads at a time."""
    with _ONE_AT_A_TIME:
        if token not in _translated:
            _translated.clear()
            _translated[token] = Case(problem, settings)
        return members.solve(_translated[token], rows, places)


def _batches(cases: Indices, places: Array, size: int) -> Iterator[Indices]:
    """Halve along the widest coordinate, again and again."""
    if len(cases) <= size:
        yield cases
        return
    along = places[cases, np.ptp(places[cases], axis=0).argmax()]
    count = -(-len(cases) // size)
    ordered = cases[np.argsort(along, kind="stable")]
    for half in np.split(ordered, [len(cases) * (count // 2) // count]):
        yield from _batches(half, places, size)


def _fingerprint(family: Family, members: Members) -> bytes:
    """Of all that the outcomes depend on, besides the cases' own values.

    An edit of the model may leave the nominal solution as it is, as one of a limit does, or of the
    effect of a wind that is nominally zero. So the equations count too, with other settings.
    """
    if (ledger := members.ledger) is None:
        return b""
    nominal, x = family.nominal, members.start.point.x
    transcription = (nominal.adapter.solver(members.start.ends) or nominal.own).transcription
    transcription.use(members.functions)
    translation, settings = transcription.translation, nominal.method.settings
    numbers = [x, translation.lower, translation.upper]
    for row in family.rows.min(axis=0), family.rows.max(axis=0):
        with np.errstate(all="ignore"):
            function = translation.function.at(np.repeat(row, transcription.set_counts))
            numbers.append(function.values(x))
    samples = [(s.inputs, s.outputs, s.derivatives) for s in ledger.select("ok", "failed")]
    bounds = sorted({str(bound) for *_, bound in translation.set_bounds})
    model = ledger.components, ledger.quantities, list(family.table.columns), bounds
    options = settings.rtol, settings.atol, settings.mesh_check, members.start.ends, __version__
    text = json.dumps([samples, ledger.cheap_tables, model, options, str(ledger.signatures)])
    return hashlib.sha256(text.encode() + np.concatenate(numbers).tobytes()).digest()
