"""The commands that solve, refine and continue a run."""

import dataclasses
import sys
from pathlib import Path
from typing import Any

import click

from pyomo_sdasm.cli import options
from pyomo_sdasm.cli.loading import Source, bundled
from pyomo_sdasm.cli.options import (
    PATH,
    explained,
    new_folder,
    resumable,
    stdout_kept_clean,
    table_from,
)

_moved_model = click.option(
    "--model", metavar="MODEL", help="The run's model, if it has moved or the run began in Python."
)


@click.command()
@options.model
@options.cases
@options.stopping
@options.method
@options.reading
@options.out("MODEL-N")
@options.parallel
@options.as_json
@explained
def refine(model: str, assignments: list[str], out: Path | None, **settings: Any) -> None:
    """Solve MODEL from few evaluations of its true function.

    \b
    Examples:
      sdasm refine hypersonic-sim --rtol 1e-5
      sdasm refine hypersonic-ocp --preset paper --budget 14
      sdasm refine glider.py --set mass=300 --initial old.csv --workers 4
    """
    source = Source.parse(model, assignments, settings.pop("cases"))
    if settings["budget"] is None and (settings["rtol"] or settings["atol"]):
        settings["budget"] = source.budget
    settings["initial"] = table_from(settings["initial"], settings)
    _run(source, source.title, out, settings)


def _run(
    source: Source, title: str, out: Path | None, settings: dict[str, Any], is_new: bool = True
) -> None:
    """`settings` also has the options for the workers and for JSON."""
    workers, scheduler, as_json = map(settings.pop, ("workers", "scheduler", "as_json"))
    with stdout_kept_clean(), new_folder(out, title) as folder:
        path = folder.absolute()  # now, since a model file may change the working directory
        problem, model = source.load(), source.to_data(path)
        from pyomo_sdasm.cli.display import finish, run_with_table
        from pyomo_sdasm.evaluation.executors import open_executor
        from pyomo_sdasm.workflow.open_run import new_study, old_study

        with (
            open_executor(workers, scheduler) as (executor, workers),
            new_study(problem, path, settings, workers, model)
            if is_new
            else old_study(problem, path, settings) as study,
        ):
            study.run.model = model
            resumable(folder)
            heading = f"{'Refining' if is_new else 'Resuming'} {title} in {folder}"
            result = run_with_table(study, executor, workers, heading)
    finish(result, as_json, folder)


@click.command()
@options.model
@options.cases
@options.mesh_tolerance
@options.mesh_check
@options.parallel
@options.as_json
@explained
def solve(model: str, assignments: list[str], as_json: bool, **settings: Any) -> None:
    """Solve MODEL with the true function itself, if that is cheap.

    \b
    Examples:
      sdasm solve batch-reactor --rtol 1e-6
      sdasm solve shuttle-reentry --set heat_limit=70 --json
    """
    source = Source.parse(model, assignments, settings.pop("cases"))
    with stdout_kept_clean():
        problem = source.load()
        from pyomo_sdasm.cli.display import finish
        from pyomo_sdasm.evaluation.executors import open_executor
        from pyomo_sdasm.refinement.families.sweep import Sweeper
        from pyomo_sdasm.runs.settings import Settings
        from pyomo_sdasm.workflow.exact_solve import solve_exactly

        with open_executor(settings.pop("workers"), settings.pop("scheduler")) as opened:
            result = solve_exactly(problem, Settings(**settings), Sweeper(*opened))
    finish(result, as_json)
    if result.status == "mesh_limit":  # unlike a run, it cannot be resumed
        sys.exit(options.NO_ANSWER)


@click.command()
@options.folder
@options.cases
@options.stopping
@_moved_model
@options.parallel
@options.as_json
@explained
def resume(folder: Path, model: str | None, **settings: Any) -> None:
    """Continue the run in DIR, or extend its budget.

    No finished evaluation is repeated. Options that you leave out keep the run's own values,
    so a run that has converged goes on only with a tighter tolerance, or --rtol 0.

    \b
    Examples:
      sdasm resume runs/glider-1
      sdasm resume runs/glider-1 --budget 30 --rtol 1e-5
    """
    source = Source.of_run(folder, model, settings.pop("cases"))
    resumable(folder)
    _run(source, source.title, folder, settings, is_new=False)


@click.command()
@options.model
@click.option(
    "--out", type=PATH, metavar="DIR", required=True, help="The run; the first ask starts it."
)
@click.option("-n", "count", type=int, metavar="K", help="Have K points outstanding.")
@options.cases
@options.stopping
@options.method
@options.reading
@explained
def ask(model: str, assignments: list[str], out: Path, count: int | None, **settings: Any) -> None:
    """Print, as CSV, the points to evaluate next.

    Without -n, that is the initial design and then one point at a time. Points stay in the list
    until they are told, so asking twice gives the same ones. Once the run has stopped, only the
    header is printed.

    \b
    Examples:
      sdasm ask glider.py --out runs/cfd --budget 30 > todo.csv
      sdasm ask glider.py --out runs/cfd -n 4 > todo.csv
    """
    source = Source.parse(model, assignments, settings.pop("cases")).in_run(out)
    path = out.absolute()
    with stdout_kept_clean():
        problem = source.load()
        settings["initial"] = table_from(settings["initial"], settings)
        from pyomo_sdasm.cli.display import print_warnings, summary
        from pyomo_sdasm.workflow.api import ask_in_folder

        points, result = ask_in_folder(
            problem, path, count, settings, options.warn, source.to_data(path)
        )
    click.echo(points.to_csv(index=False, lineterminator="\n"), nl=False)
    if points.empty:
        click.echo(f"Nothing is left to evaluate.\n\n{summary(result, out)}", err=True)
        print_warnings(result, out)


@click.command()
@options.folder
@click.argument("file", type=PATH)
@click.option("--replace", is_flag=True, help="Let rows correct or withdraw the run's samples.")
@options.reading
@options.cases
@_moved_model
@options.as_json
@explained
def tell(
    folder: Path, file: Path, replace: bool, model: str | None, as_json: bool, **reading: Any
) -> None:
    """Record the results in FILE, and solve with them.

    FILE has a column for each input and output. Rows may come late, in part, in any order and at
    rounded inputs. Write `failed` as an output of a point that failed.

    \b
    Examples:
      sdasm tell runs/cfd results.csv
      sdasm tell runs/cfd polar.txt --name alpha=AoA --constant mach=0.6
      sdasm tell runs/cfd corrected.csv --replace
    """
    from pyomo_sdasm.cli.display import finish
    from pyomo_sdasm.workflow.open_run import record_table, update

    path = folder.absolute()
    cases = reading.pop("cases")
    rows = record_table(path, table_from(file, reading), replace)
    replaced = f", {rows.replacements} replaced" if replace else ""
    click.echo(
        f"Recorded {options.printable(str(file))}: {rows.answers} asked for, "
        f"{rows.unrequested} not asked for, {rows.repeats} already known{replaced}.",
        err=True,
    )
    with stdout_kept_clean():
        source = Source.of_run(folder, model, cases)
        result = update(source.load(), path, {}, source.to_data(path) if cases else None)
    finish(result, as_json, folder)


@click.command()
@options.folder
@options.cases
@options.stopping
@_moved_model
@options.out("DIR-replay-N")
@options.parallel
@options.as_json
@explained
def replay(folder: Path, model: str | None, out: Path | None, **settings: Any) -> None:
    """Fly the plan of the control problem in DIR, as a simulation from the same samples.

    It has the run's tolerances, unless you give others. End conditions become limits named miss.

    \b
    Examples:
      sdasm replay runs/glider-1 --budget 0
      sdasm replay runs/glider-1 --cases dispersions.csv
    """
    from pyomo_sdasm.runs.folder import Run

    source = dataclasses.replace(
        Source.of_run(folder, model), cases=settings.pop("cases"), replayed=folder.resolve()
    )
    if settings["rtol"] is None and settings["atol"] is None:
        settings |= {name: Run.read(folder).settings.get(name) for name in ("rtol", "atol")}
    settings["initial"] = folder.absolute() / "samples.csv"
    _run(source, f"{folder.resolve().name}-replay", out, settings)


@click.command()
@options.folder
@click.argument("file", type=PATH)
@click.option("--function", metavar="NAME", help="Which component function, if there are several.")
@options.columns
@explained
def predict(folder: Path, file: Path, function: str | None, **reading: Any) -> None:
    """Print, as CSV, the surrogate's outputs and their errors at the inputs in FILE.

    The surrogate is accurate near the trajectory. Elsewhere, the errors say how far to trust it.

    \b
    Example:
      sdasm predict runs/glider-1 grid.csv > table.csv
    """
    from pyomo_sdasm.tables.columns import read_columns
    from pyomo_sdasm.tables.sources import Table
    from pyomo_sdasm.workflow.api import load

    result, table = load(folder), table_from(file, reading)
    inputs = result._surrogate(function)[0].inputs
    units = {name: result.units.get(name, "") for name in inputs}
    columns = read_columns(table if isinstance(table, Table) else Table(table), units)
    for note in columns.notes:
        options.warn(f"{note}.")
    outputs = result.predict(columns.numbers, function, errors=True)
    click.echo(columns.numbers.join(outputs).to_csv(index=False, lineterminator="\n"), nl=False)


@click.command()
def models() -> None:
    """List the bundled models.

    \b
    Example:
      sdasm models
    """
    for name, (_, description) in bundled().items():
        click.echo(f"{name:<16} {description}")
