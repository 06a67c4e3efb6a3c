"""The table of steps as they happen, and the result."""

from __future__ import annotations

import json
import math
import sys
from pathlib import Path
from typing import TYPE_CHECKING

import click

from pyomo_sdasm.cli.options import NO_ANSWER, printable

if TYPE_CHECKING:
    from pyomo_sdasm.refinement.result import Result
    from pyomo_sdasm.refinement.study import Study


def _number(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else "-"


class StepTable:
    """A row for each step, on stderr. Rows are only ever added, so a cluster's log reads the same."""

    def __init__(self) -> None:
        from rich.console import Console

        self._console = Console(
            stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True
        )
        self._seen: set[int] | None = None

    def __call__(self, study: Study) -> None:
        ledger, step = study.ledger, study.ledger.steps[-1]
        finished = [s for s in ledger.select("ok", "failed") if s.origin != "imported"]
        if self._seen is None:
            self._row("step", "evals", "qoi", "estimate", "change", "sampled at", style="bold")
            self._seen = {sample.number for sample in finished if sample.step < step.step}
        new = [sample for sample in finished if sample.number not in self._seen]
        self._seen |= {sample.number for sample in new}
        good = [sample for sample in new if sample.status == "ok"]
        for sample in new:
            if sample.status == "failed":
                self._row(
                    "",
                    "",
                    "",
                    "",
                    "",
                    f"evaluation {sample.number} failed: {sample.cause}",
                    style="red",
                )
        where = f"{step.samples} samples" if step.step == 0 or not good else f"{len(good)} points"
        if len(good) == 1:
            names = ledger.signature(good[0].function).inputs
            where = " ".join(f"{name}={value:.4g}" for name, value in zip(names, good[0].inputs))
            where = f"{good[0].function}: {where}" if len(ledger.signatures) > 1 else where
        if step.solve != "solved":
            where += f"  ({'relaxed' if step.solve == 'relaxed' else 'solve failed:'} {step.note})"
        numbers = (
            _number(step.qoi, ".10g"),
            _number(step.error_estimate, ".1e"),
            _number(step.change, ".1e"),
        )
        self._row(
            str(step.step),
            str(step.evaluations),
            *numbers,
            where,
            style=None if step.solve == "solved" else "yellow",
        )

    def _row(self, *cells: str, style: str | None) -> None:
        self._console.print(
            printable("{:>4} {:>6} {:>16} {:>9} {:>9}  {}".format(*cells)), style=style
        )


def finish(result: Result, as_json: bool, folder: Path | None = None) -> None:
    """Print the result, and exit with 1 if it is a failure."""
    from pyomo_sdasm.refinement.result import FAILURES

    for warning in result.warnings:
        click.echo(f"Warning: {printable(warning)}", err=True)
    failed = result.status in FAILURES
    if failed:
        click.echo(f"Error: {printable(result.message)}", err=True)
    if as_json:
        click.echo(json.dumps(result.to_dict() | ({"out": str(folder)} if folder else {})))
    else:
        click.echo(printable(summary(result, folder)))
    if failed:
        sys.exit(NO_ANSWER)


def summary(result: Result, folder: Path | None) -> str:
    from pyomo_sdasm.refinement.result import FAILURES

    def quantity(value: float, form: str, name: str = "qoi") -> str:
        return f"{_number(value, form)} {result.units.get(name, '')}".rstrip()

    rows = [
        (
            "status",
            result.status if result.status in FAILURES else f"{result.status}: {result.message}",
        )
    ]
    if math.isfinite(result.qoi):
        rows.append(("qoi", quantity(result.qoi, ".10g")))
        if result.status != "solved":
            rows.append(("error estimate", quantity(result.error_estimate, ".2g")))
        if math.isfinite(result.mesh_error):
            rows.append(("mesh error", quantity(result.mesh_error, ".2g")))
        rows += [
            (name, quantity(value, ".7g", name))
            for name, value in list(result.parameters.items())[:8]
        ]
    rows += [
        ("evaluations", str(result.evaluations)),
        *([("run folder", str(folder))] if folder else []),
    ]
    return "\n" + "\n".join(f"{name:<15} {text}" for name, text in rows)
