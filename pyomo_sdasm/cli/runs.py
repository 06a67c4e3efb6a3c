"""The commands that solve, refine and continue a run."""

from __future__ import annotations

import itertools
from dataclasses import asdict
from pathlib import Path
from typing import Any

import click

from pyomo_sdasm.cli import options
from pyomo_sdasm.cli.display import StepTable, finish, summary
from pyomo_sdasm.cli.loading import Source, bundled
from pyomo_sdasm.cli.options import explained, stdout_kept_clean
from pyomo_sdasm.errors import InputError

_FOLDER = click.Path(path_type=Path)
_other_model = click.option(
    "--model", metavar="MODEL", help="The run's model, if it has moved or the run began in Python."
)


@click.command()
@options.model
@options.stopping
@options.method
@click.option(
    "--out", type=_FOLDER, metavar="DIR", help="A new folder for the run.  [default: runs/MODEL-N]"
)
@options.parallel
@options.as_json
@explained
def refine(
    model: str,
    assignments: list[str],
    out: Path | None,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Solve MODEL from few evaluations of its true function.

    \b
    Examples:
      sdasm refine hypersonic-sim --rtol 1e-5
      sdasm refine hypersonic-ocp --preset paper --budget 14
      sdasm refine glider.py --set mass=300 --initial old.csv --workers 4 --out runs/heavy
    """
    source = Source.parse(model, assignments)
    out = out or next(
        p for n in itertools.count(1) if not (p := Path("runs", f"{source.title}-{n}")).exists()
    )
    with stdout_kept_clean():
        problem = source.load()
        from pyomo_sdasm.evaluation.executors import open_executor
        from pyomo_sdasm.refinement.driver import drive
        from pyomo_sdasm.refinement.session import conclude, new_study

        with (
            open_executor(workers or 0, scheduler) as (executor, workers),
            new_study(problem, out, settings, workers, StepTable(), asdict(source)) as study,
        ):
            click.echo(f"Refining {source.title} in {out}\n", err=True)
            result = conclude(study, drive(study, executor, workers))
    finish(result, as_json, out)


@click.command()
@options.model
@options.mesh_check
@options.as_json
@explained
def solve(model: str, assignments: list[str], mesh_check: bool | None, as_json: bool) -> None:
    """Solve MODEL with the true function itself, if that is cheap.

    \b
    Examples:
      sdasm solve batch-reactor
      sdasm solve shuttle-reentry --set heat_limit=70 --json
    """
    source = Source.parse(model, assignments)
    with stdout_kept_clean():
        problem = source.load()
        from pyomo_sdasm.refinement.exact import solve_exactly

        result = solve_exactly(problem, None, mesh_check is not False)
    finish(result, as_json)


@click.command()
@click.argument("folder", metavar="DIR", type=_FOLDER)
@options.stopping
@_other_model
@options.parallel
@options.as_json
@explained
def resume(
    folder: Path,
    model: str | None,
    workers: int | None,
    scheduler: str | None,
    as_json: bool,
    **settings: Any,
) -> None:
    """Continue the run in DIR, after an interruption or with a larger budget.

    \b
    Examples:
      sdasm resume runs/heavy
      sdasm resume runs/heavy --budget 30 --rtol 1e-5
    """
    with stdout_kept_clean():
        source = _source_of(folder, model)
        problem = source.load()
        from pyomo_sdasm.evaluation.executors import open_executor
        from pyomo_sdasm.refinement.driver import drive
        from pyomo_sdasm.refinement.session import conclude, old_study

        with (
            open_executor(workers or 0, scheduler) as (executor, workers),
            old_study(problem, folder, settings, StepTable()) as study,
        ):
            study.run.model = asdict(source)
            result = conclude(study, drive(study, executor, workers))
    finish(result, as_json, folder)


@click.command()
@options.model
@click.option(
    "--out",
    type=_FOLDER,
    metavar="DIR",
    required=True,
    help="The run's folder; the first ask starts it.",
)
@click.option("-n", "count", type=int, metavar="K", help="Have K points outstanding.  [default: 1]")
@options.stopping
@options.method
@explained
def ask(model: str, assignments: list[str], out: Path, count: int | None, **settings: Any) -> None:
    """Print, as CSV, the points to evaluate next.

    Points stay in the list until they are told, so asking twice gives the same ones. Once the run
    has stopped, only the header is printed.

    \b
    Examples:
      sdasm ask glider.py --out runs/cfd --budget 30 > todo.csv
      sdasm ask glider.py --out runs/cfd -n 4 > todo.csv
    """
    with stdout_kept_clean():
        source = Source.parse(model, assignments)
        from pyomo_sdasm.refinement.api import ask_in_folder
        from pyomo_sdasm.refinement.folder import is_run
        from pyomo_sdasm.refinement.result import FAILURES

        if is_run(out) and not assignments:
            source = _source_of(out, model)
        table, result = ask_in_folder(source.load(), out, count, settings, asdict(source))
    click.echo(table.to_csv(index=False, lineterminator="\n"), nl=False)
    if table.empty:
        click.echo(
            options.printable(f"Nothing to evaluate. {result.message}\n{summary(result, out)}"),
            err=True,
        )
        click.get_current_context().exit(options.NO_ANSWER * (result.status in FAILURES))


@click.command()
@click.argument("folder", metavar="DIR", type=_FOLDER)
@click.argument("file", type=click.Path(path_type=Path))
@_other_model
@options.as_json
@explained
def tell(folder: Path, file: Path, model: str | None, as_json: bool) -> None:
    """Record the results in FILE, and solve with them.

    FILE has a column for each input and output. Write `failed` as the outputs of a failed point.

    \b
    Example:
      sdasm tell runs/cfd results.csv
    """
    from pyomo_sdasm.refinement.api import update
    from pyomo_sdasm.refinement.session import record_table

    record_table(folder, file)
    click.echo(f"Recorded {file} in {folder}.", err=True)
    with stdout_kept_clean():
        result = update(_source_of(folder, model).load(), folder, {})
    finish(result, as_json, folder)


@click.command()
def models() -> None:
    """List the bundled models."""
    for name, (_, description) in bundled().items():
        click.echo(f"{name:<16} {description}")


def _source_of(folder: Path, model: str | None) -> Source:
    """The run's own model, or another with the run's --set values."""
    from pyomo_sdasm.refinement.folder import Run

    stored = Run.read(folder).model
    if model is not None:
        return Source.parse(model, stored["assignments"] if stored else ())
    if stored is None:
        raise InputError(
            f"{folder} was started from Python, so it does not know its model. Give --model FILE."
        )
    return Source(**stored)
