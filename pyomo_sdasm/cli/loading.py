"""From MODEL and --set on the command line to a Problem."""

from __future__ import annotations

import ast
import contextlib
import difflib
import importlib
import inspect
import os
import sys
import traceback
import types
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyomo_sdasm.errors import InputError, ModelError

if TYPE_CHECKING:
    from pyomo_sdasm.modeling.problem import Problem


def bundled() -> dict[str, tuple[str, str]]:
    return importlib.import_module("pyomo_sdasm.models").BUNDLED


@dataclass(frozen=True)
class Source:
    """Where a model comes from."""

    name: str  # a bundled name, or an absolute path and :function
    assignments: Sequence[str] = ()  # key=value
    cases: Any = None  # a file, or the table that a run has kept, in place of the model's own
    replayed: Path | None = None  # the run whose plan it flies

    @classmethod
    def parse(cls, model: str, assignments: Sequence[str] = (), cases: Any = None) -> Source:
        if model in bundled():
            return cls(model, list(assignments), cases)
        file, colon, function = model.rpartition(":")
        if not (colon and function.isidentifier()):
            file, function = model, "problem"
        if Path(file).is_file():
            return cls(f"{Path(file).resolve()}:{function}", list(assignments), cases)
        if file.endswith(".py"):
            raise InputError(
                f"There is no file {file}. Check the path, or create it with `sdasm new`."
            )
        if Path(f"{file}.py").is_file():
            raise InputError(f"Unknown model '{model}'. Did you mean {file}.py?")
        close = difflib.get_close_matches(model, bundled(), 1)
        guess = f" Did you mean {close[0]}?" if close else ""
        raise InputError(
            f"Unknown model '{model}'.{guess} Give a Python file or one of {', '.join(bundled())}."
        )

    @classmethod
    def of_run(cls, folder: Path, model: str | None = None, cases: Any = None) -> Source:
        """A run's own model, or `model` in its place with the run's --set values and cases."""
        from pyomo_sdasm.results.case_results import kept_table
        from pyomo_sdasm.runs.folder import Run

        stored = Run.read(folder).model or {}
        if cases is None and stored.get("cases"):
            try:
                cases = kept_table(folder)
            except (OSError, ValueError, LookupError, TypeError):
                raise InputError(f"{folder} has lost its cases. Give them with --cases.") from None
        replayed = stored.get("replayed") and (folder / str(stored["replayed"])).resolve()
        return replace(cls._model_of_run(folder, stored, model), cases=cases, replayed=replayed)

    @classmethod
    def _model_of_run(cls, folder: Path, stored: dict[str, Any], model: str | None) -> Source:
        from pyomo_sdasm.runs.folder import damaged

        if not stored:
            if model is None:
                raise InputError(
                    f"{folder} was started from Python, so it does not know its model. Name the"
                    " file with --model."
                )
            return cls.parse(model)
        try:
            source = cls(str(stored["name"]), [str(text) for text in stored["assignments"]])
        except (KeyError, TypeError):
            raise damaged(folder, "its model is malformed") from None
        if model is not None:
            return cls.parse(model, source.assignments)
        if source._exists():
            return source
        # The run and its model may have moved together, as to another machine.
        beside = cls(str(folder.resolve() / str(stored.get("relative"))), source.assignments)
        if beside._exists():
            return cls.parse(beside.name, source.assignments)
        raise InputError(f"The model {source.name} is gone. Restore it, or name it with --model.")

    def in_run(self, folder: Path) -> Source:
        """This model with the --set values of the run in `folder`, if there is one."""
        from pyomo_sdasm.runs.folder import Run, is_run

        if not (is_run(folder) and (stored := Run.read(folder).model)):
            return self
        own = self.of_run(folder, self.name, self.cases)
        first = replace(own, name=str(stored["name"]))
        # The samples may depend on either, and nothing else would show that they no longer fit.
        other_model = first._exists() and first.name != self.name
        if other_model or (self.assignments and self._arguments() != own._arguments()):
            began = " --set ".join([first.name, *first.assignments])
            began += "" if other_model or first.assignments else ", with no --set"
            raise InputError(
                f"{folder} is a run of {began}. Give the same to ask, or start a new run with"
                f" --initial {folder / 'samples.csv'} if its samples still hold."
            )
        return own

    def to_data(self, folder: Path) -> dict[str, Any]:
        """What the run in `folder` stores."""
        data: dict[str, Any] = {"name": self.name, "assignments": list(self.assignments)}
        if self.cases is not None:
            data["cases"] = True
        if self.replayed:
            data["replayed"] = str(self.replayed)
            with contextlib.suppress(ValueError):
                data["replayed"] = os.path.relpath(self.replayed, folder.resolve())
        if self.name not in bundled():
            with contextlib.suppress(ValueError):  # on another drive
                data["relative"] = os.path.relpath(self.name, folder.resolve())
        return data

    @property
    def title(self) -> str:
        return self.name if self.name in bundled() else self._file.stem

    @property
    def budget(self) -> int | None:
        """What a bundled model needs to meet a tolerance, if the default is too little."""
        return importlib.import_module("pyomo_sdasm.models").BUDGETS.get(self.name)

    @property
    def _file(self) -> Path:
        return Path(self.name.rpartition(":")[0])

    def _exists(self) -> bool:
        return self.name in bundled() or self._file.is_file()

    def _arguments(self) -> dict[str, Any]:
        return dict(map(_assignment, self.assignments))

    def load(self) -> Problem:
        from pyomo_sdasm.modeling.problem import Problem

        arguments = self._arguments()
        if self.name in bundled():
            stem, _, function = bundled()[self.name][0].partition(":")
            module = importlib.import_module(f"pyomo_sdasm.models.{stem}")
        else:
            module, function = _run_file(self._file), self.name.rpartition(":")[2]
        file, build = Path(module.__file__ or ""), getattr(module, function, None)
        if not callable(build):
            raise ModelError(
                f"{file.name} has no function '{function}'. Define one that returns an sd.Problem,"
                f" or name another as {file.name}:name."
            )
        self._check_arguments(build, arguments)
        with _located_errors(file):
            problem = build(**arguments)
        if not isinstance(problem, Problem):
            kind = type(problem).__name__
            raise ModelError(f"{function}() in {file.name} must return an sd.Problem, not {kind}.")
        if self.replayed:
            from pyomo_sdasm.workflow.api import load
            from pyomo_sdasm.workflow.replay import replay

            problem = replay(problem, load(self.replayed))
        return problem if self.cases is None else replace(problem, cases=self.cases)

    def _check_arguments(self, build: Callable[..., Any], arguments: dict[str, Any]) -> None:
        signature = inspect.signature(build)
        try:
            signature.bind(**arguments)
        except TypeError as error:
            takes = ", ".join(signature.parameters) or "no settings"
            raise InputError(
                f"--set does not fit {self.title}: {error}. It takes {takes}."
            ) from None


def _assignment(text: str) -> tuple[str, Any]:
    """A value is a Python literal if it reads as one, and otherwise text."""
    key, equals, value = text.partition("=")
    if not equals or not key.strip().isidentifier():
        raise InputError(f"--set takes key=value, not '{text}'.")
    try:
        literal = {"true": "True", "false": "False", "none": "None"}.get(value.lower(), value)
        return key.strip(), ast.literal_eval(literal)
    except (ValueError, SyntaxError, TypeError):
        return key.strip(), value


def _run_file(file: Path) -> types.ModuleType:
    """Run the file as a module that can import those beside it, and is pickled by value."""
    import cloudpickle

    module = types.ModuleType(f"_sdasm_model_{file.stem.replace('.', '_')}")
    module.__file__ = str(file)
    sys.modules[module.__name__] = module
    sys.path.append(str(file.parent))
    cloudpickle.register_pickle_by_value(module)
    with _located_errors(file):
        exec(compile(file.read_bytes(), file, "exec", dont_inherit=True), vars(module))
    return module


@contextlib.contextmanager
def _located_errors(file: Path) -> Iterator[None]:
    """One line that says where in the user's file it went wrong, in place of a traceback."""
    from pyomo.common.log import LoggingIntercept

    try:
        with LoggingIntercept(module="pyomo", level=50):
            yield
    except (Exception, SystemExit) as error:
        lines = [
            f.lineno for f in traceback.extract_tb(error.__traceback__) if f.filename == str(file)
        ]
        where = f"{file.name}, line {lines[-1]}" if lines else file.name
        kind = "" if isinstance(error, ModelError) else f"{type(error).__name__}: "
        raise ModelError(f"{where}: {kind}{' '.join(str(error).split())}") from error
