"""The commands that compare strategies, and that draw."""

from __future__ import annotations

import json
import math
import sys
from collections.abc import Sequence
from concurrent.futures import Executor
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pyomo_sdasm.cli import options
from pyomo_sdasm.cli.loading import Source
from pyomo_sdasm.cli.options import PATH, explained, new_folder, printable, stdout_kept_clean
from pyomo_sdasm.errors import InputError

if TYPE_CHECKING:
    from pyomo_sdasm.comparison.compare import Comparison
    from pyomo_sdasm.comparison.trial import Trial
    from pyomo_sdasm.modeling.problem import Problem

_PAPER = {"simulation": ("hypersonic-sim", 1), "control": ("hypersonic-ocp", 4)}  # first figures
_DPI = 150
_MOST_SIZES = 6


def _listed(_: Any, __: Any, texts: Sequence[str]) -> list[str]:
    return [part.strip() for text in texts for part in text.split(",")]


def _counts(context: Any, option: Any, texts: Sequence[str]) -> list[int] | None:
    return [click.INT(part, option, context) for part in _listed(context, option, texts)] or None


@click.command()
@options.model
@click.option(
    "--strategy",
    "strategies",
    multiple=True,
    callback=_listed,
    metavar="NAME,...",
    help="Of sd, solution, variance, meb and lh.  [default: sd,variance,meb,lh]",
)
@click.option("--seeds", default=5, show_default=True, metavar="N", help="Use seeds 0 to N-1.")
@click.option(
    "--budget", default=20, show_default=True, metavar="N", help="The true evaluations of a run."
)
@click.option(
    "--at",
    multiple=True,
    callback=_counts,
    metavar="N,...",
    help="Measure only at these numbers of evaluations and at the budget. Saves runs of lh.",
)
@options.preset
@click.option("--initial", type=int, metavar="N", help="The size of the initial design.")
@options.sensitivity
@options.out("MODEL-compare-N")
@options.parallel
@options.as_json
@explained
def compare(
    model: str,
    assignments: list[str],
    strategies: list[str],
    seeds: int,
    budget: int,
    at: list[int] | None,
    out: Path | None,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Measure strategies over several seeds against MODEL's true solution.

    The true function must be cheap. DIR receives runs.csv, summary.csv and errors.png. A run that
    fails counts as an infinite error.

    \b
    Examples:
      sdasm compare hypersonic-sim --preset paper --budget 14
      sdasm compare glider.py --strategy sd,lh --seeds 20 --at 8,12 --workers 4
      sdasm compare glider.py --scheduler tcp://127.0.0.1:8786 --out runs/study --json
    """
    source = Source.parse(model, assignments)
    if out is not None and out.suffix == ".csv":
        raise InputError(f"--out names a folder, in which the table is runs.csv. Try {out.stem}.")
    with stdout_kept_clean(), new_folder(out, f"{source.title}-compare") as out:
        from pyomo_sdasm.comparison.compare import warnings_of
        from pyomo_sdasm.comparison.plan import STRATEGIES, plan
        from pyomo_sdasm.evaluation.executors import open_executor

        path = out.absolute()  # now, since a model file may change the working directory
        problem = source.load()
        trials = plan(problem, budget, strategies or STRATEGIES, seeds, at, settings)
        with open_executor(workers, scheduler) as (executor, workers):
            comparison = _with_progress(problem, source, trials, executor, workers, path)
        _draw_errors(comparison, path / "errors.png")
    warnings = list(warnings_of(comparison))
    for warning in warnings:
        options.warn(warning)
    if as_json:
        click.echo(json.dumps(_as_data(comparison, budget, warnings, out)))
    else:
        click.echo(printable(f"{_as_text(comparison)}\n\nTables and a plot are in {out}."))


@click.command()
@options.folder
@click.option("--out", type=PATH, metavar="FILE", help="A new file.  [default: DIR/report.html]")
@explained
def report(folder: Path, out: Path | None) -> None:
    """Show the run in DIR as one self-contained HTML page.

    It needs no model, and works on a run that failed or is still going.

    \b
    Examples:
      sdasm report runs/demo
      sdasm report runs/demo --out demo.html
    """
    from pyomo_sdasm.report import write_report
    from pyomo_sdasm.workflow.api import load

    result, file = load(folder), out or folder / "report.html"
    if out is not None and out.exists():
        raise InputError(f"{out} exists already. Remove it, or choose another name.")
    file.parent.mkdir(parents=True, exist_ok=True)
    write_report(result, file, folder.resolve().name)
    click.echo(printable(str(file)))


@click.command()
@click.option("--only", type=click.Choice(list(_PAPER)), help="Draw that problem's three figures.")
@click.option("--seed", default=0, show_default=True, metavar="S", help="Of the random samples.")
@options.assignments
@options.out("paper-N")
@options.parallel
@explained
def paper(
    only: str | None,
    seed: int,
    assignments: list[str],
    out: Path | None,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Redraw the six figures of Cangelosi and Heinkenschloss (arXiv 2509.04651).

    For the hypersonic simulation and for its control problem: the bound and the error by step, the
    selected samples, and the trajectories after one refinement. Each comes from a single seed.

    \b
    Examples:
      sdasm paper --out figures
      sdasm paper --only simulation --seed 3 --set aero=nonlinear
    """
    from pyomo_sdasm.comparison.plan import plan
    from pyomo_sdasm.evaluation.executors import open_executor
    from pyomo_sdasm.report.paper import DESIGN, LOOKS, REFINEMENTS, figures
    from pyomo_sdasm.runs.folder import require_unused

    sources = {n: Source.parse(_PAPER[n][0], assignments) for n in ([only] if only else _PAPER)}
    problems = {name: source.load() for name, source in sources.items()}
    budget, settings = DESIGN + REFINEMENTS, {"preset": "paper"}
    plans = {
        name: plan(problem, budget, list(LOOKS), [seed], None, settings)
        for name, problem in problems.items()
    }
    with new_folder(out, "paper") as out, open_executor(workers, scheduler) as (executor, workers):
        require_unused(out)
        for name, trials in plans.items():
            problem, source = problems[name], sources[name]
            errors = _with_progress(problem, source, trials, executor, workers, out / name)
            drawn = enumerate(figures(problem, errors, seed), _PAPER[name][1])
            for number, (subject, figure) in drawn:
                figure.savefig(file := out / f"{number}-{name}-{subject}.png", dpi=_DPI)
                click.echo(printable(str(file)))


def _with_progress(
    problem: Problem,
    source: Source,
    trials: Sequence[Trial],
    executor: Executor,
    workers: int,
    out: Path,
) -> Comparison:
    from pyomo_sdasm.comparison.compare import run_trials

    label = printable(f"{len(trials)} runs of {source.title}")
    with click.progressbar(length=len(trials), label=label, show_pos=True, file=sys.stderr) as bar:
        return run_trials(
            problem, source.load, trials, executor, workers, out, lambda: bar.update(1)
        )


def _draw_errors(comparison: Comparison, file: Path) -> None:
    from matplotlib.figure import Figure

    from pyomo_sdasm.report import plot_comparison

    kinds = [False, True] if "tracking_error" in comparison.runs else [False]
    figure = Figure((5.6 * len(kinds), 3.8), layout="constrained")
    for tracking, ax in zip(kinds, figure.subplots(1, len(kinds), squeeze=False).flat):
        plot_comparison(comparison, tracking=tracking, ax=ax)
    figure.savefig(file, dpi=_DPI)


def _as_data(comparison: Comparison, budget: int, warnings: list[str], out: Path) -> dict[str, Any]:
    from pyomo_sdasm.runs.folder import without_nan

    return {
        "status": "compared",
        "qoi": comparison.reference.qoi,
        "error_estimate": comparison.reference.error_estimate,
        "evaluations": budget,
        "summary": [without_nan(row) for row in comparison.summary.to_dict("records")],
        "warnings": warnings,
        "out": str(out),
    }


def _as_text(comparison: Comparison) -> str:
    """For each kind of error, a table of medians with the quartiles and failures at the budget."""
    summary, reference = comparison.summary, comparison.reference
    sizes = sorted(summary["evaluations"].unique())
    sizes = sizes[::-1][:: math.ceil(len(sizes) / _MOST_SIZES)][::-1]
    lines = [f"\nTrue QoI: {reference.qoi:.10g} {reference.units.get('qoi', '')}".rstrip()]
    for prefix, name in (("", "relative error"), ("tracking_", "relative tracking error")):
        if f"{prefix}median" not in summary:
            continue
        lines.append(f"\nMedian {name}, by evaluations")
        header = "".join(f"{size:>9}" for size in sizes)
        lines.append(f"{'strategy':<9}{header}   {f'quartiles at {sizes[-1]}':<19}  failed")
        for strategy, rows in summary.groupby("strategy", sort=False):
            medians = rows.set_index("evaluations")[f"{prefix}median"][sizes]
            last = rows.iloc[-1]
            cells = "".join(f"{median:>9.1e}" for median in medians)
            band = f"{last[f'{prefix}q25']:.1e} to {last[f'{prefix}q75']:.1e}"
            failed = f"{last[f'{prefix}failed']} of {last['runs']}"
            lines.append(f"{strategy:<9}{cells}   {band:<19}  {failed}")
    return "\n".join(lines)
