"""The commands that start a model of one's own, and check it."""

import json
import shlex
from dataclasses import asdict
from importlib import resources
from pathlib import Path

import click

from pyomo_sdasm.cli import options
from pyomo_sdasm.cli.loading import Source
from pyomo_sdasm.cli.options import explained, printable, stdout_kept_clean
from pyomo_sdasm.errors import InputError


@click.command()
@click.argument("name")
@click.option(
    "--kind",
    type=click.Choice(["simulation", "control", "phases"]),
    default="simulation",
    show_default=True,
    help="What the model is for.",
)
@explained
def new(name: str, kind: str) -> None:
    """Write NAME.py, a short model that runs as it is, for you to change.

    \b
    Examples:
      sdasm new probe
      sdasm new models/rocket --kind control
    """
    if Path(name).name in ("", "..", ".py") or name.endswith("/"):
        raise InputError(f"'{name}' is not a file name. Give one such as glider or models/glider.")
    file = Path(name if name.endswith(".py") else f"{name}.py")
    template = resources.files("pyomo_sdasm.cli").joinpath("templates").joinpath(f"{kind}.py.txt")
    if file.exists():
        raise InputError(f"{file} exists already. Choose another name, or remove it first.")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("x", encoding="utf-8") as stream:
            stream.write(template.read_text("utf-8"))
    except OSError as error:
        raise InputError(f"Cannot write {file}: {error.strerror}.") from error
    model = shlex.quote(str(file))
    click.echo(printable(f"Wrote {file}. Next:\n  sdasm check {model}\n  sdasm refine {model}"))


@click.command()
@options.model
@options.cases
@options.as_json
@explained
def check(model: str, assignments: list[str], cases: Path | None, as_json: bool) -> None:
    """Show how MODEL is understood and what looks wrong. Spends no true evaluation.

    The exit status is 2 if the model cannot be used, and 0 if there are only warnings.

    \b
    Examples:
      sdasm check hypersonic-ocp
      sdasm check glider.py --set mass=300 --json
    """
    source = Source.parse(model, assignments, cases)
    with stdout_kept_clean():
        problem = source.load()
        from pyomo_sdasm.workflow import api

        outline = api.check(problem)
    if as_json:
        common = {"status": "checked", "qoi": None, "error_estimate": None, "evaluations": 0}
        click.echo(json.dumps(common | asdict(outline)))
    else:
        click.echo(printable(str(outline)))
