"""Storing a result in its run folder, and loading it."""

import contextlib
import functools
import json
import math
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.evaluation.outcome import describe
from pyomo_sdasm.results.case_results import (
    FOLDER,
    Cases,
    Outcome,
    in_order,
    kept_outcomes,
    table_from,
)
from pyomo_sdasm.results.limit_table import limit_table
from pyomo_sdasm.results.result import NUMBERS, Context, Result, with_quantities
from pyomo_sdasm.results.time_tables import PHASE, PLACE
from pyomo_sdasm.runs.folder import FORMAT, RECORD, Run
from pyomo_sdasm.runs.ledger import QUANTITIES
from pyomo_sdasm.runs.writing import write_atomically, write_view
from pyomo_sdasm.surrogates import storage
from pyomo_sdasm.surrogates.interpolant import KernelSurrogate

_TABLES = ("trajectory", "costates", "sensitivity", "trajectory_errors", "_limit_curves")
_SURROGATES = "surrogates.json"


def so_far(run: Run) -> Result:
    """The part of a result that the record alone gives."""
    (sample_names, samples), (step_names, steps) = run.ledger.table(), run.ledger.history()
    model = run.model or {}
    words = Path(str(model.get("name", ""))).name, *model.get("assignments", ())
    options: dict[str, Any] = {
        name: run.settings.get(name) for name in ("rtol", "atol", "seed", "budget")
    }
    names = run.ledger.targets
    units = {name: unit for own in run.ledger.units.values() for name, unit in own.items()}
    units["qoi"] = run.ledger.units.get(QUANTITIES, {}).get(names[0], "")
    return Result(
        "unfinished",
        "The run is still going, or was cut short: resume it.",
        evaluations=run.ledger.evaluations,
        cost=run.ledger.cost("ok", "failed"),
        samples=pd.DataFrame(samples, columns=sample_names),
        history=pd.DataFrame(steps, columns=step_names),
        units={name: unit for name, unit in units.items() if unit},
        _folder=run.path,
        _model=str(model.get("name", "")),
        _signatures=run.ledger.signatures,
        _context=Context(**options, source=" ".join(map(str, words)), quantities=names),
    )


def store(result: Result, run: Run) -> None:
    """The summary goes last: while it is missing, the tables count as stale."""
    checksums = {}
    for name in _TABLES:
        table, file = getattr(result, name), _file(run, name)
        if len(table.columns):
            written = write_view(file, list(table.columns), table.itertuples(index=False))
            checksums[name] = _checksum(file) if written else -1  # so that `load` refuses it
        else:
            with contextlib.suppress(PermissionError):  # on Windows, open in a spreadsheet
                file.unlink(missing_ok=True)
    surrogates = (each for each in result._surrogates() if isinstance(each, KernelSurrogate))
    kept = [storage.to_data(each) | storage.explanations_data(each) for each in surrogates]
    text = json.dumps({"format": FORMAT, "surrogates": kept})
    write_atomically(run.path / _SURROGATES, text.encode())
    labels = {"roles": dict(result.roles), "units": dict(result.units)}
    files = {"tables": checksums} | ({"batches": result._cases.files} if len(result.cases) else {})
    if len(result.cases):
        title = result.cases.index.name or "case"
        write_view(run.path / "cases.csv", [title, *result.cases], result.cases.itertuples())
    run.summary = result.to_dict() | labels | {"context": asdict(result._context)} | files
    run.save()


def stored(run: Run) -> Result:
    """The result that `store` left in a folder."""
    summary, result = run.summary, so_far(run)
    if not summary:
        return result
    with _rewritable(run.path / RECORD):
        numbers = [math.nan if summary[n] is None else float(summary[n]) for n in NUMBERS]
        named = {name: list(row.values()) for name, row in summary.get("quantities", {}).items()}
        errors = summary.get("parameter_errors", {})
        tables = {
            name: _table(_file(run, name), crc)
            for name, crc in summary["tables"].items()
            if name in _TABLES
        }
        return replace(
            with_quantities(result, named or ({} if summary["qoi"] is None else {"qoi": numbers})),
            status=str(summary["status"]),
            message=str(summary["message"]),
            warnings=tuple(summary["warnings"]),
            parameters=dict(summary["parameters"]),
            roles=dict(summary["roles"]),
            widest_gap=dict(summary.get("widest_gap", {})),  # since format 3
            limits=limit_table(summary.get("limits", {})),
            parameter_errors={name: math.nan if e is None else e for name, e in errors.items()},
            derivatives=pd.DataFrame.from_dict(
                summary.get("derivatives", {}), "index", float
            ).rename_axis("quantity"),
            cases=table_from(summary["cases"]) if "cases" in summary else result.cases,
            _cases=Cases(functools.cache(lambda: _outcomes(run.path, summary.get("batches", ())))),
            units=dict(summary["units"]),
            _context=replace(result._context, **summary.get("context", {})),  # not in format 1
            _surrogates=functools.cache(lambda: _surrogates(run.path)),
            **tables,
        )


def _file(run: Run, table: str) -> Path:
    return run.path / f"{table.lstrip('_')}.csv"


def _checksum(file: Path) -> int:
    """Ignores line ends, which version control and file transfers change."""
    return zlib.crc32(b"\n".join(file.read_bytes().splitlines()))


def _table(file: Path, checksum: int) -> pd.DataFrame:
    with _rewritable(file):
        if _checksum(file) != checksum:  # a spreadsheet that saves it rounds the numbers
            raise ValueError("it has changed since the run wrote it")
        # As text first, since the parser of pandas 2 does not keep every digit.
        table = pd.read_csv(file, dtype=str, keep_default_na=False, na_values=[""])
        text = ["function"] if file.stem == "sensitivity" else []
        labels = [name for name in (PHASE, PLACE) if name in table]  # or variables of these names
        text += [name for name in labels if table[name].str.match(r"(?!inf$)[^\d-]").any()]
        return table.astype({name: float for name in table if name not in text})


def _outcomes(folder: Path, files: Sequence[tuple[str, Sequence[int]]]) -> list[Outcome]:
    with _rewritable(folder / FOLDER):
        batches = [kept_outcomes(folder / FOLDER / Path(name).name) for name, _ in files]
        return in_order([places for _, places in files], batches)


def _surrogates(folder: Path) -> list[KernelSurrogate]:
    with _rewritable(folder / _SURROGATES):
        kept = json.loads((folder / _SURROGATES).read_bytes())["surrogates"]
        return [storage.from_data(data) for data in kept]


@contextlib.contextmanager
def _rewritable(file: Path) -> Iterator[None]:
    """Report a damaged file that `resume` can write again from the samples and the model."""
    try:
        yield
    except InputError:
        raise
    except (FileNotFoundError, LookupError, TypeError, ValueError) as error:
        raise InputError(
            f"{file} is damaged ({describe(error)}). Resume the run to write it again."
        ) from error
