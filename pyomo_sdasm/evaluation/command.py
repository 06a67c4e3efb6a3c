"""An external program as the true function."""

import json
import logging
import os
import re
import shlex
import shutil
import signal
import sys
import tempfile
from collections.abc import Callable, Iterable, Mapping, Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.evaluation import command_process, logs, placeholders
from pyomo_sdasm.evaluation.command_process import CommandFailed, Ending
from pyomo_sdasm.evaluation.outcome import OUTCOME, locked, one_line
from pyomo_sdasm.evaluation.printout import Printout
from pyomo_sdasm.evaluation.supervisor import ENDING, INPUTS, STDERR, STDOUT
from pyomo_sdasm.tables.names import check_known, checked_failure, checked_names, checked_units

_log = logging.getLogger("pyomo_sdasm")

_SCRIPT_SUFFIXES = {".py", ".sh", ".bash", ".jl", ".m", ".r", ".pl", ".rb", ".js", ".jar", ".tcl"}
_TEMPLATE_SUFFIXES = {".template", ".tmpl", ".tpl"}


class Command:
    """A true function that runs a program, in a folder of its own for each evaluation.

    >>> Command(["./solver", "--alpha", "{alpha:.6f}"], result="forces.json", timeout=3600)

    Args:
        args: The program and its arguments; no shell reads them. `{name}` or `{name:.6f}` stands
            for an input. The inputs are also in `inputs.json`, which is the default for stdin. A
            relative program, script or `Path` is looked for beside the calling file, then in the
            working directory.
        template: A file with placeholders. It is filled in and written to the evaluation's folder
            under its own name, less a final `.template`, `.tmpl` or `.tpl`.
        result: The file that the program writes its outputs to; by default they are on stdout.
            Either holds a JSON object, `name = value` or `name: value` lines, or a table, whose
            last row counts.
        timeout: Seconds after which the program and its children are ended.
        env: Variables to add to the environment.
        parse: `parse(folder)` returns the outputs, for any other format.
        names: For an output or a derivative, what the program calls it: `{"CL": "cl-wing"}`.
        failure: A text, or a list of them, that the program prints only when it has failed.
            Without it, a program that says that it ran out of iterations has failed.
        units: For an output or a derivative, the unit that it is printed in: `{"L": "kN"}`.
        stdin: A file with placeholders, like `template`, that is fed to standard input.
        exit_codes: Those, besides 0, after which the outputs are read.
    """

    def __init__(
        self,
        args: Sequence[str | os.PathLike[str] | float],
        *,
        template: str | os.PathLike[str] | None = None,
        result: str | os.PathLike[str] | None = None,
        timeout: float | None = None,
        env: Mapping[str, object] | None = None,
        parse: Callable[[Path], Mapping[str, float]] | None = None,
        names: Mapping[str, str] | None = None,
        failure: str | Sequence[str] | None = None,
        units: Mapping[str, str] | None = None,
        stdin: str | os.PathLike[str] | None = None,
        exit_codes: Iterable[int] = (),
    ) -> None:
        _check_options(args, result, timeout, parse)
        if (names or units) and parse:
            raise ModelError(
                f"give {'names' if names else 'units'} or parse, not both: parse returns the"
                " model's own names and units"
            )
        codes = list(exit_codes) if isinstance(exit_codes, Iterable) else [exit_codes]
        if not all(isinstance(code, Integral) for code in codes):
            raise ModelError(f"exit_codes takes a list of whole numbers, not {exit_codes!r}")
        self._exit_codes = {0, *codes}
        self._units = checked_units(units, ModelError)
        self._names = checked_names(names, ModelError)
        self._failure = checked_failure(failure, ModelError)
        self._logged: set[str] = set()
        self._result = None if result is None else os.fspath(result)
        self._timeout = None if timeout is None else float(timeout)
        self._env = {name: str(value) for name, value in (env or {}).items()}
        self._parse = parse

        # Files are found once, here, so that workers and a resumed run mean the same ones.
        caller = sys._getframe(1).f_globals.get("__file__")
        folders = [Path(caller).absolute().parent, Path.cwd()] if caller else [Path.cwd()]
        self._templates = {} if template is None else _read_template(Path(template), folders)
        script = {} if stdin is None else _read_template(Path(stdin), folders)
        self._templates |= script
        self._stdin = next(iter(script), INPUTS)
        own = {Path(name) for name in (INPUTS, self._result or STDOUT, *self._templates)}
        self._args = [
            str(arg)
            if isinstance(arg, str) and Path(arg) in own
            else _resolve_path(arg, i == 0, folders)
            for i, arg in enumerate(args)
        ]

    def __repr__(self) -> str:
        return f"Command({self._args!r})"

    def __call__(self, /, **inputs: float) -> Mapping[str, Any]:
        """Run once in a temporary folder and return the outputs, or raise `EvaluationError`."""
        with tempfile.TemporaryDirectory(prefix="sdasm-") as scratch:
            folder = Path(scratch)
            try:
                with locked(folder, shared=False) as lock:
                    outputs = self._read_outputs(folder, self._run(inputs, folder, lock, False))
            finally:
                command_process.cancel(folder)
        self._log_notes(outputs.notes if isinstance(outputs, Printout) else ())
        return outputs

    def _log_notes(self, notes: Iterable[str]) -> None:
        """Outside a run there is no record to keep notes in, so each is logged, once."""
        for note in notes:
            if note not in self._logged:
                self._logged.add(note)
                _log.warning("%s: %s.", Path(self._args[0]).name, note)

    def _check(self, inputs: Sequence[str], outputs: Sequence[str] = ()) -> None:
        """Raise `ModelError` unless the placeholders and options agree with the model's names."""
        if outputs:
            check_known([*self._names, *self._units], outputs, ModelError)
        texts = [*self._args, *self._templates.values()]
        named = set().union(*map(placeholders.names_in, texts))
        if unknown := sorted(named.difference(inputs)):
            raise ModelError(
                f"the command has the placeholder {{{unknown[0]}}}, but its inputs are "
                f"{', '.join(inputs)}; use one of those, or write {{{{{unknown[0]}}}}} to keep the "
                "braces"
            )
        reads_json = any(INPUTS in text for text in texts) or not (named or self._templates)
        if not reads_json and (unused := [name for name in inputs if name not in named]):
            raise ModelError(
                f"the input {unused[0]} does not reach the command; put {{{unused[0]}}} in its "
                f"arguments or template, or pass {INPUTS} as an argument"
            )
        try:
            for text in texts:
                placeholders.fill(text, dict.fromkeys(inputs, 1.0))
        except ValueError as error:
            raise ModelError(
                f"a placeholder of the command has a bad format ({error}); "
                "inputs are floats, so use a format such as .6f or .8e"
            ) from None

    def _start_warning(self) -> str:
        """Why the program would not start here. It is no error: a worker may have it."""
        program = self._args[0]
        if placeholders.names_in(program) or shutil.which(program, path=self._env.get("PATH")):
            return ""
        why = "it needs chmod +x" if Path(program).is_file() else "it is not on PATH, nor a file"
        return f"The program {program} cannot be started here: {why}."

    def _run(
        self,
        inputs: Mapping[str, float],
        folder: Path,
        lock: tuple[int, ...],
        is_recorded: bool = True,
    ) -> Ending:
        """Run in the locked folder, unless an earlier driver's run has finished there."""
        if ending := command_process.recorded_ending(folder):
            return ending
        self._check(list(inputs))
        if self._result is not None:
            (folder / self._result).unlink(missing_ok=True)  # from an interrupted run
        (folder / INPUTS).write_text(json.dumps({k: float(v) for k, v in inputs.items()}) + "\n")
        for name, text in self._templates.items():
            filled = placeholders.fill(text, inputs)
            (folder / name).write_bytes(filled.encode("utf-8", "surrogateescape"))
        args = [placeholders.fill(arg, inputs) for arg in self._args]
        job = {"args": args, "env": self._env, "timeout": self._timeout, "stdin": self._stdin}
        return command_process.run(job | {"is_recorded": is_recorded}, folder, lock)

    def _files(self, folder: Path) -> list[Path]:
        return [folder / name for name in dict.fromkeys((self._result or STDOUT, STDOUT, STDERR))]

    def _trouble(self, folder: Path) -> str:
        is_judged = self._failure != () and self._parse is None
        return logs.trouble(map(logs.tail, self._files(folder))) if is_judged else ""

    def _reported_failure(self, folder: Path) -> str:
        if self._failure is None and logs.OUT_OF_ITERATIONS.search(line := self._trouble(folder)):
            return one_line(f"stopped early: {line}")
        line = logs.line_with(self._failure or (), self._files(folder))
        return line and one_line(f"reported a failure: {line}")

    def _read_outputs(self, folder: Path, ending: Ending) -> Mapping[str, Any]:
        """Read the outputs of a finished run, or raise `CommandFailed`."""
        if ending.start_error:
            raise CommandFailed(
                f"cannot start {self._args[0]}: {ending.start_error}; expected a program on PATH "
                "or the path of an executable file (a script needs chmod +x and a #! line)",
                fatal=True,
            )
        if ending.timed_out:
            raise CommandFailed(f"exceeded its time limit of {self._timeout:g} s")
        if ending.code and ending.code not in self._exit_codes:
            how = f"exit code {ending.code}"
            if ending.code < 0:
                how = f"killed by signal {-ending.code} ({signal.strsignal(-ending.code)})"
            raise CommandFailed(_with_last_line(how, folder))
        if cause := self._reported_failure(folder):
            words = _alike(cause.partition(": ")[2])
            note = f"{words!r} was taken as a failure; to accept the values, give failure=[]"
            raise CommandFailed(cause, notes=[note] if self._failure is None else [])
        if self._parse is not None:
            return self._parse(folder)
        source, trouble = self._files(folder)[0], self._trouble(folder)
        if self._failure and not logs.OUT_OF_ITERATIONS.search(trouble):
            trouble = ""  # the user has said which other words matter
        if not source.is_file():
            raise CommandFailed(_with_last_line(f"wrote no {self._result}", folder))
        texts = logs.tail(source), logs.head(source)
        if results := Printout(*texts, self._names, self._units, _alike(trouble)):
            return results
        problem = f"no JSON object, table or 'name = value' line in {source.name}"
        raise CommandFailed(_with_last_line(problem, folder))


def _check_options(args: Any, result: Any, timeout: Any, parse: Any) -> None:
    if os.name != "posix":
        raise ModelError(
            "Command needs Linux, macOS or WSL; elsewhere, start the program from a Python function"
        )
    if isinstance(args, str | os.PathLike):
        try:
            words = shlex.split(args) if isinstance(args, str) else [os.fspath(args)]
        except ValueError:
            words = str(args).split()
        raise ModelError(f"Command takes a list of arguments and uses no shell; write {words!r}")
    if not isinstance(args, Sequence) or not args:
        raise ModelError(f"Command takes a list of a program and its arguments, received {args!r}")
    if timeout is not None and not (isinstance(timeout, Real) and float(timeout) > 0):
        raise ModelError(f"timeout must be a positive number of seconds, received {timeout!r}")
    if parse is not None and not callable(parse):
        raise ModelError(f"parse must be a function of the evaluation's folder, received {parse!r}")
    if result is None:
        return
    if parse is not None:
        raise ModelError("give result or parse, not both: parse reads the files itself")
    if Path(result).is_absolute() or ".." in Path(result).parts or not Path(result).name:
        raise ModelError(
            f"result must name a file inside the evaluation's folder, received {str(result)!r}; "
            "evaluations that shared a file would read each other's outputs"
        )
    if str(Path(result)) in (OUTCOME, ENDING):
        raise ModelError(f"{result} holds the evaluation's own record; choose another result file")


def _read_template(path: Path, folders: list[Path]) -> dict[str, str]:
    """The name of the filled-in file, with the text to fill in."""
    name = path.stem if path.suffix in _TEMPLATE_SUFFIXES else path.name
    try:
        return {name: _require(path, folders).read_bytes().decode("utf-8", "surrogateescape")}
    except OSError as error:
        raise ModelError(f"cannot read the template {path}: {error.strerror}") from None


def _resolve_path(arg: object, is_program: bool, folders: list[Path]) -> str:
    """Make an argument that names one of the user's files valid in any folder."""
    text = str(arg)
    path = Path(text)
    if path.is_absolute() or placeholders.names_in(text):
        return text
    if isinstance(arg, os.PathLike) or (is_program and "/" in text):
        return str(_require(path, folders))
    if is_program and shutil.which(text):
        return text
    # os.path tolerates an argument too long to be a file name, which Path.is_file does not.
    is_file = any(os.path.isfile(folder / path) for folder in folders)  # noqa: PTH113
    if not (is_file or (path.suffix in (".py", ".sh") and not set(text) & set(" =\n"))):
        return text
    found = _require(path, folders)
    if is_program or path.suffix.lower() in _SCRIPT_SUFFIXES or os.access(found, os.X_OK):
        return str(found)
    # It may be a mesh to read or an output left by a trial run, which must not be shared.
    raise ModelError(
        f"the argument {text!r} names {found}, but the command runs in a folder of its own; "
        f"write Path({text!r}) if the program reads that file, or move it away if it writes it"
    )


def _require(path: Path, folders: list[Path]) -> Path:
    if found := next((f / path for f in folders if (f / path).exists()), None):
        return found
    places = " or ".join(dict.fromkeys(str((f / path).parent) for f in folders))
    raise ModelError(f"the command needs {path.name}, which is not in {places}; give its full path")


def _alike(line: str) -> str:
    """Without its numbers, so that all points share one note."""
    return one_line(re.sub(r"[-+]?\d[\d.e+-]*", "N", line[:150]))


def _with_last_line(problem: str, folder: Path) -> str:
    text = logs.tail(folder / STDERR).strip() or logs.tail(folder / STDOUT).strip()
    line = text.rpartition("\n")[2]
    return one_line(f"{problem}: {line}" if line else problem)
