"""The table of steps as they happen, and the result."""

import contextlib
import json
import os
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import click

from pyomo_sdasm.cli.options import NO_ANSWER, printable, resume_command, warn
from pyomo_sdasm.modeling.signature import TRUE
from pyomo_sdasm.refinement.ask_tell import Study
from pyomo_sdasm.refinement.families.sweep import progress_text
from pyomo_sdasm.results.forecast import Forecast
from pyomo_sdasm.results.next_command import next_command
from pyomo_sdasm.results.result import FAILURES, Result
from pyomo_sdasm.results.storage import so_far
from pyomo_sdasm.rows import number
from pyomo_sdasm.runs.ledger import Ledger, Sample
from pyomo_sdasm.runs.steps import Step
from pyomo_sdasm.workflow.dispatch import drive, reading_notes
from pyomo_sdasm.workflow.finish_run import conclude
from pyomo_sdasm.workflow.progress import further_targets, point

_ROW = "{:>4} {:>5} {:>15} {:>8} {:>7}{}  {}"
_TO_GO = " {:>6}"


class StepTable:
    """A row for each evaluation, on stderr, with the numbers of the step that it led to.

    Rows are only ever added, so a cluster's log reads like the terminal. A terminal also gets a
    last line, which the next row replaces, that says what is running.
    """

    def __init__(self, title: str) -> None:
        self._title = title
        self._notes = reading_notes(lambda note: self.write(f"Note: {note}", cut=False))
        self._step: Step | None = None  # the last one shown
        self._order: int | None = None  # of the last evaluation shown
        self._forecast: Forecast | None = None  # None for a run without a tolerance
        self._solved = 0
        self._terminal = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"

    def __call__(self, study: Study, running: Sequence[Sample]) -> None:
        ledger, before = study.ledger, self._forecast
        self._forecast = forecast = so_far(study.run)._to_go()
        finished = sorted(ledger.select("ok", "failed"), key=lambda sample: sample.order)
        if self._order is None:
            self.write(f"{self._title}\n", cut=False)
            self._row(
                "step", "evals", "qoi", "estimate", "change", "to go", "sampled at", bold=True
            )
        new = [] if self._order is None else [s for s in finished if s.order > self._order]
        self._order = finished[-1].order if finished else 0

        step = ledger.steps[-1] if study.state else None
        if (
            step
            and self._step
            and (step.step, step.samples) == (self._step.step, self._step.samples)
        ):
            step = None
        # The step shares the row of the last evaluation, unless that one has failed.
        beside = new.pop() if step and new and new[-1].status == "ok" else None
        for sample in new:
            later = (s.order > sample.order and s.fidelity == TRUE for s in finished)
            self._evaluation_row(ledger, sample, ledger.evaluations - sum(later))
        if step is not None:
            where = point(ledger, [beside]) if beside else f"({step.samples} samples)"
            self._step_row(study, step, forecast.brief if forecast and running else "", where)
            self._step = step
        if forecast and forecast.slow and running and not (before and before.slow):
            self.write(f"{'':>11}to go: {forecast}", cut=False, fg="yellow")
        self._notes(study, running)
        if running and self._terminal:
            self.write(f"evaluating {point(ledger, running)} ... ", end="", dim=True)

    def solving(self, done: int, count: int) -> None:
        """The progress of the cases: a bar on a terminal, and in a log a line for each quarter."""
        if self._terminal and done < count:
            self.write(f"{'':>11}{progress_text(done, count)}", end="", dim=True)
        elif done == count or 4 * done // count > 4 * self._solved // count:
            self.write(f"{'':>11}solved {done} of {count} cases", dim=True)
        self._solved = done % count

    def _evaluation_row(self, ledger: Ledger, sample: Sample, count: int) -> None:
        failed = sample.status == "failed"
        mark = "failed" if failed else ""
        self._row("", count, mark, "", "", "", point(ledger, [sample]))
        if failed:
            self.write(f"{'':>11}{sample.cause}", cut=False, fg="red")

    def _step_row(self, study: Study, step: Step, to_go: str, where: str) -> None:
        first = step[study.ledger.targets[0]]
        qoi = number(first.qoi, "#.10g") if step.solve == "solved" else step.solve
        numbers = number(first.error_estimate, ".1e"), number(first.change, ".1e")
        self._row(step.step, step.evaluations, qoi, *numbers, to_go, where)
        for name, text in further_targets(study, step):
            self.write(f"{'':>11}{name}: {text}", dim=True)
        if self._step and 0 < self._step.elements != step.elements > 0:
            error = number(first.mesh_error, ".1e")
            self.write(f"{'':>11}mesh: {step.elements} elements, error {error}", dim=True)
        if step.solve != "solved":
            reason = "cannot yet meet" if step.solve == "relaxed" else "IPOPT:"
            self.write(f"{'':>11}{reason} {step.note}", cut=False, fg="yellow")

    def _row(self, *cells: object, **style: Any) -> None:
        """The last cell but one is the forecast, which only a run with a tolerance shows."""
        to_go = _TO_GO.format(cells[-2]) if self._forecast else ""
        self.write(_ROW.format(*cells[:-2], to_go, cells[-1]), **style)

    def write(self, text: str, end: str = "\n", cut: bool = True, **style: Any) -> None:
        text = printable(text)
        # A closed terminal or pipe must not end the run.
        with contextlib.suppress(OSError):
            if self._terminal:
                width = (os.get_terminal_size(sys.stderr.fileno()).columns or 80) - 1
                if cut and len(text) > width:
                    text = text[: width - 3] + "..."
                if style and not os.environ.get("NO_COLOR"):
                    text = click.style(text, **style)
                text = f"\r\x1b[K{text}"
            click.echo(text + end, nl=False, err=True)


def run_with_table(study: Study, executor: Executor, workers: int, title: str) -> Result:
    table = StepTable(title)
    study.sweeper.progress = table.solving
    try:
        return conclude(study, drive(study, executor, workers, table))
    finally:
        table.write("", end="")


def finish(result: Result, as_json: bool, folder: Path | None = None) -> None:
    """Print the result, and exit with 1 if it is a failure."""
    if as_json:
        click.echo(json.dumps(result.to_dict() | ({"out": str(folder)} if folder else {})))
    else:
        click.echo(err=True)
        click.echo(summary(result, folder))
    print_warnings(result, folder)


def print_warnings(result: Result, folder: Path | None) -> None:
    """Print warnings and any failure last, where they are seen. A failure exits with 1."""
    for warning in result.warnings:
        warn(warning)
    if result.status in FAILURES:
        click.echo(f"Error: {printable(result.message)}", err=True)
        if folder and result.status == "evaluation_failed":
            click.echo(printable(f"Once that is fixed: {resume_command(folder)}"), err=True)
        sys.exit(NO_ANSWER)


def summary(result: Result, folder: Path | None) -> str:
    message = "" if result.status in FAILURES else f". {result.message}"
    rows = [("status", result.status + message), *result._rows()]
    if folder:
        rows.append(("run folder", str(folder)))
    if result.status not in FAILURES and (command := next_command(result)):
        rows.append(("to go on", command))
    return printable("\n".join([*(f"{name:<15} {text}" for name, text in rows), *_limits(result)]))


def _limits(result: Result) -> Iterator[str]:
    if rows := list(result._limit_rows()):
        rows.insert(0, ["limit", "bound", "worst", "at time", "margin", "error"])
        if result.limits["time"].isna().all():
            rows = [row[:3] + row[4:] for row in rows]
        widths = [max(map(len, column)) for column in zip(*rows)]
        yield ""
        yield from ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        if (more := len(result.limits) - len(rows) + 1) > 0:
            yield f"and {more} more, with wider margins"
