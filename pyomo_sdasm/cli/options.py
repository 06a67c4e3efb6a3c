"""Options that several commands share, and the one place where errors become messages."""

import contextlib
import ctypes
import functools
import itertools
import json
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import click

from pyomo_sdasm.cli.startup import speed_up_imports
from pyomo_sdasm.errors import EvaluationError, InputError, SdasmError
from pyomo_sdasm.rows import in_a_command

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]

BAD_INPUT, NO_ANSWER, INTERRUPTED = 2, 1, 130

PATH = click.Path(path_type=Path)
_RUN_FOLDER = "pyomo_sdasm.folder"


def together(*decorators: Decorator) -> Decorator:
    return lambda command: functools.reduce(lambda f, d: d(f), reversed(decorators), command)


def _count_or_file(_: click.Context, __: click.Parameter, text: str | None) -> int | Path | None:
    if text is None:
        return None
    return int(text) if text.removeprefix("-").isdecimal() else Path(text).absolute()


def _option(kind: Any, metavar: str, flag: str, text: str) -> Decorator:
    return click.option(flag, type=kind, metavar=metavar, help=text)


def _by_name(_: click.Context, __: click.Parameter, texts: Iterable[str]) -> Any:
    numbers = {}
    for text in texts:
        name, _equals, number = text.rpartition("=")
        try:
            numbers[name.strip() or "*"] = float(number)
        except ValueError:
            raise click.BadParameter(f"{text!r} is neither a number nor NAME=NUMBER.") from None
    return numbers.get("*") if numbers.keys() <= {"*"} else numbers


def _tolerance(flag: str, text: str) -> Decorator:
    return click.option(flag, multiple=True, callback=_by_name, metavar="[NAME=]X", help=text)


def _repeated(flag: str, name: str, metavar: str, text: str) -> Decorator:
    return click.option(flag, name, multiple=True, metavar=metavar, help=text)


def out(default: str) -> Decorator:
    return _option(PATH, "DIR", "--out", f"A new folder.  [default: runs/{default}]")


_count = functools.partial(_option, int, "N")
_name = functools.partial(_option, str, "NAME")
assignments = _repeated("--set", "assignments", "KEY=VALUE", "An argument of the model's function.")
model = together(click.argument("model"), assignments)
folder = click.argument("folder", metavar="DIR", type=PATH)
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object on stdout.")
preset = click.option("--preset", metavar="NAME", help="'paper' for the paper's own settings.")
sensitivity = _name("--sensitivity", "For optimal control: direct (default) or tracking.")
mesh_check = click.option(
    "--mesh-check/--no-mesh-check",
    default=None,
    help="Estimate the mesh's error, and adapt the mesh to a tolerance.",
)
atol = _tolerance("--atol", "The same, in the QoI's units.")
mesh_tolerance = together(_tolerance("--rtol", "Adapt the mesh to this relative error."), atol)
cases = click.option(
    "--cases",
    type=click.Path(path_type=Path, resolve_path=True),
    metavar="FILE",
    help="A table of further cases: a column for each Param or fixed value.",
)
stopping = together(
    _count("--budget", "The most true evaluations, in all. A new run has 20."),
    _tolerance("--rtol", "Stop at this relative error estimate, once a step confirms it."),
    atol,
    _count("--retries", "Further tries for a point that fails. A new run has 0."),
    _count("--max-failures", "Stop after N failed points in a row. A new run has 3."),
    mesh_check,
)
method = together(
    _option(int, "S", "--seed", "The same seed gives the same serial run.  [default: 0]"),
    _name("--strategy", "sd (default), solution, meb, lh or variance."),
    preset,
    click.option(
        "--initial",
        metavar="N|FILE",
        callback=_count_or_file,
        help="The size of the initial design, or a table of earlier results.",
    ),
    sensitivity,
    _name("--kernel", "Such as matern52 or gaussian. By default, chosen from the data."),
    _count("--candidates", "Starting points of the search for the next sample."),
)
columns = together(
    _repeated("--name", "names", "NAME=TITLE", "The table's title for a name of the model."),
    _repeated("--constant", "constants", "NAME=X", "An input that the table has no column for."),
    _repeated("--unit", "units", "NAME=UNIT", "A column's unit, in place of what the table says."),
)
reading = together(
    columns, _repeated("--failure", "failure", "TEXT", "A status in the table that means failure.")
)
parallel = together(
    _count("--workers", "Run N at once.  [default: 1, or the cluster's threads]"),
    click.option("--scheduler", metavar="ADDRESS", help="Send the work to this Dask scheduler."),
)


def table_from(source: Any, arguments: dict[str, Any]) -> Any:
    """The file with the options of `reading`, which are taken out of `arguments`."""
    given = [arguments.pop(key, ()) for key in ("names", "constants", "units", "failure")]
    names, constants, units, failure = given
    if not any(given):
        return source
    if not isinstance(source, Path):
        raise InputError(
            "--name, --constant, --unit and --failure describe a table: add --initial FILE."
        )
    from pyomo_sdasm.tables.sources import Table

    return Table(
        source,
        names=_pairs(names, str, "--name takes NAME=TITLE"),
        constants=_pairs(constants, float, "--constant takes NAME=NUMBER"),
        units=_pairs(units, str, "--unit takes NAME=UNIT"),
        failure=failure or None,
    )


def _pairs(texts: Iterable[str], kind: type, usage: str) -> dict[str, Any]:
    pairs = {}
    for text in texts:
        try:
            name, value = text.split("=", 1)
            pairs[name.strip()] = kind(value.strip())
        except ValueError:
            raise InputError(f"{usage}, not {text!r}.") from None
    return pairs


def explained(command: Callable[..., None]) -> Callable[..., None]:
    """Bad input ends in one message and a non-zero exit, not in a traceback."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        try:
            speed_up_imports()
            return command(**arguments)
        except BrokenPipeError:  # the reader closed the pipe; click exits quietly
            raise
        except EvaluationError as error:
            status, message, code = "error", str(error), NO_ANSWER
        except SdasmError as error:
            status, message, code = "error", str(error), BAD_INPUT
        except OSError as error:
            where = f": {error.filename}" if error.filename else ""
            status, code = "error", NO_ANSWER
            message = f"{error.strerror or error}{where}.{_how_to_resume()}"
        except KeyboardInterrupt:
            status, message, code = "interrupted", f"Interrupted.{_how_to_resume()}", INTERRUPTED
        click.echo(printable(f"Error: {message}" if status == "error" else message), err=True)
        if arguments.get("as_json"):
            empty = dict.fromkeys(("qoi", "error_estimate", "evaluations"))
            click.echo(json.dumps({"status": status, "message": message, **empty}))
        sys.exit(code)

    return run


@contextlib.contextmanager
def new_folder(out: Path | None, title: str) -> Iterator[Path]:
    """`out`, or else runs/TITLE-N.

    That is made at once, so that runs that start together differ, and removed if it stays empty.
    """
    if out is not None:
        yield out
        return
    runs = Path("runs").absolute()
    runs.mkdir(exist_ok=True)
    for number in itertools.count(1):
        with contextlib.suppress(FileExistsError):
            (folder := runs / f"{title}-{number}").mkdir(parents=True)
            break
    try:
        yield folder.relative_to(runs.parent)
    finally:
        with contextlib.suppress(OSError):
            folder.rmdir()
            runs.rmdir()


def resumable(folder: Path) -> None:
    """From here on, an interrupted command says how to resume."""
    click.get_current_context().meta[_RUN_FOLDER] = folder


def _how_to_resume() -> str:
    if (folder := click.get_current_context().meta.get(_RUN_FOLDER)) is None:
        return ""
    return f" Finished evaluations are kept. Go on with: {resume_command(folder)}"


def resume_command(folder: Path) -> str:
    return f"sdasm resume {in_a_command(folder)}"


def printable(text: str) -> str:
    """A solver's output may hold escape sequences, which must not reach the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else " " for c in text)


def warn(warning: str) -> None:
    click.echo(f"Warning: {printable(warning)}", err=True)


@contextlib.contextmanager
def stdout_kept_clean() -> Iterator[None]:
    """Whatever the model or its true function prints goes to stderr, even from compiled code."""
    sys.stdout.flush()
    saved = os.dup(1)
    os.dup2(2, 1)
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    finally:
        if sys.__stdout__ is not None:
            sys.__stdout__.flush()
        if os.name == "posix":  # C's own buffer would otherwise be written at exit, after the JSON
            ctypes.CDLL(None).fflush(None)
        os.dup2(saved, 1)
        os.close(saved)
