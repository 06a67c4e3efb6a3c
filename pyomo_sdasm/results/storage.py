"""Storing a result in its run folder, and loading it."""

import contextlib
import functools
import json
import math
import zlib
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.evaluation.outcome import describe
from pyomo_sdasm.results.context import Context
from pyomo_sdasm.results.result import NUMBERS, Result, quantity_table
from pyomo_sdasm.results.time_tables import PHASE, PLACE
from pyomo_sdasm.runs.folder import FORMAT, RECORD, Run
from pyomo_sdasm.runs.writing import write_atomically, write_view
from pyomo_sdasm.surrogates import storage
from pyomo_sdasm.surrogates.interpolant import KernelSurrogate

_TABLES = ("trajectory", "costates", "sensitivity")
_SURROGATES = "surrogates.json"


def ledger_fields(run: Run) -> dict[str, Any]:
    """The part of a result that the record alone gives."""
    (sample_names, samples), (step_names, steps) = run.ledger.table(), run.ledger.history()
    options: dict[str, Any] = {name: run.settings.get(name) for name in ("rtol", "atol", "seed")}
    if run.model:
        words = Path(str(run.model.get("name", ""))).name, *run.model.get("assignments", ())
        options["source"] = " ".join(map(str, words))
    return {
        "evaluations": run.ledger.evaluations,
        "samples": pd.DataFrame(samples, columns=sample_names),
        "history": pd.DataFrame(steps, columns=step_names),
        "_signatures": run.ledger.signatures,
        "_context": Context(**options),
    }


def store(result: Result, run: Run) -> None:
    """The summary goes last: while it is missing, the tables count as stale."""
    checksums = {}
    for name in _TABLES:
        table, file = getattr(result, name), run.path / f"{name}.csv"
        if len(table.columns):
            written = write_view(file, list(table.columns), table.itertuples(index=False))
            checksums[name] = _checksum(file) if written else -1  # so that `load` refuses it
        else:
            with contextlib.suppress(PermissionError):  # on Windows, open in a spreadsheet
                file.unlink(missing_ok=True)
    kept = [storage.to_data(s) for s in result._surrogates() if isinstance(s, KernelSurrogate)]
    text = json.dumps({"format": FORMAT, "surrogates": kept})
    write_atomically(run.path / _SURROGATES, text.encode())
    labels = {"roles": dict(result.roles), "units": dict(result.units)}
    run.summary = (
        result.to_dict() | labels | {"context": asdict(result._context), "tables": checksums}
    )
    run.save()


def stored(run: Run) -> Result:
    """The result that `store` left in a folder."""
    summary, fields = run.summary, ledger_fields(run)
    if not summary:
        message = "The run is still going, or was cut short: resume it."
        return Result("unfinished", message, **fields)
    with _rewritable(run.path / RECORD):
        fields |= {n: math.nan if summary[n] is None else float(summary[n]) for n in NUMBERS}
        fields |= {name: str(summary[name]) for name in ("status", "message")}
        fields |= {name: dict(summary[name]) for name in ("parameters", "roles", "units")}
        named = {name: list(row.values()) for name, row in summary.get("quantities", {}).items()}
        single = {} if summary["qoi"] is None else {"qoi": [fields[n] for n in NUMBERS]}
        fields["quantities"] = quantity_table(named or single)
        fields["warnings"] = tuple(summary["warnings"])
        if "context" in summary:  # not in format 1
            fields["_context"] = Context(**summary["context"])
        checksums = {name: summary["tables"][name] for name in _TABLES if name in summary["tables"]}
    fields |= {name: _table(run.path / f"{name}.csv", crc) for name, crc in checksums.items()}
    return Result(**fields, _surrogates=functools.cache(lambda: _surrogates(run.path)))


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
