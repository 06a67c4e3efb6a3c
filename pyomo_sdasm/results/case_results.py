"""What is known of each of a problem's cases, as a table and as files."""

import io
import json
import math
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import listed
from pyomo_sdasm.runs.writing import write_atomically

FOLDER = "cases"
OUTSIDE = "outside_domain"
ANSWERED = ("converged", "unconverged", "solved", "mesh_limit", OUTSIDE)
MARGIN = "_margin"
_EFFECTS = {OUTSIDE: "extrapolated or limited by the domain", "mesh_limit": "in doubt"}
_TABLE = "table.json"
_ARRAYS = ("x", "trajectory")


@dataclass(frozen=True)
class Outcome:
    """Of one case. `shortfall` is its largest error over the tolerance, if samples can lower it."""

    status: str
    cause: str = ""
    shortfall: float = 0.0
    quantities: Mapping[str, Sequence[float]] = field(default_factory=dict)  # as in `Result`
    limits: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    parameters: Mapping[str, float] = field(default_factory=dict)
    ends: Sequence[Sequence[float]] = ()
    columns: Sequence[str] = ()  # of its trajectory
    trajectory: Array = field(default_factory=lambda: np.zeros((0, 0)))
    x: Array = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class Cases:
    """The outcomes of a result's cases, in the table's order."""

    outcomes: Callable[[], Sequence[Outcome]] = tuple
    solved: Callable[[Any, int], Any] | None = None  # fills a Result, while the model is at hand
    files: Sequence[tuple[str, Sequence[int]]] = ()  # each with the places of its cases


def case_table(
    given: pd.DataFrame, outcomes: Sequence[Outcome], names: Sequence[str], limits: Sequence[str]
) -> pd.DataFrame:
    """`given` with the status, the quantities and their whole errors, margins, and the cause."""
    columns: dict[str, Any] = {"status": [each.status for each in outcomes]}
    for name in names:
        rows = [each.quantities.get(name, [math.nan] * 3) for each in outcomes]
        columns[name], of_surrogates, of_mesh = np.array(rows, dtype=float).T
        columns[f"{name}_error"] = of_surrogates + np.nan_to_num(of_mesh, posinf=np.inf)
    for name in limits:
        columns[name + MARGIN] = [e.limits.get(name, {}).get("margin", math.nan) for e in outcomes]
    return given.assign(**columns, cause=[each.cause for each in outcomes])


def case_warnings(table: pd.DataFrame, outcomes: Sequence[Outcome]) -> Iterator[str]:
    for status, rows in table.groupby("status", sort=False):
        if status not in ANSWERED[:3]:
            effect = _EFFECTS.get(status, "NaN")
            yield (
                f"{len(rows)} of {len(table)} cases are {status}: {listed(rows.index, 5)}. Their"
                f" quantities are {effect}, so mind them in any statistics. The first:"
                f" {rows.cause.iloc[0]}"
            )
    if len(violating := table[[e.status in ANSWERED[:3] and e.cause != "" for e in outcomes]]):
        yield (
            f"{len(violating)} of {len(table)} cases violate a limit, or may:"
            f" {listed(violating.index, 5)}. The first: {violating.cause.iloc[0]}"
        )


def table_data(table: pd.DataFrame) -> dict[str, Any]:
    """For JSON. A label that is neither a number nor a text becomes a text."""
    labels = [k if isinstance(k, int | float | str) else str(k) for k in table.index.tolist()]
    finite = table.replace([np.inf, -np.inf], np.nan)
    cells = finite.astype(object).where(finite.notna(), None)
    title = table.index.name and str(table.index.name)
    return {"title": title, "labels": labels, "columns": cells.to_dict("list")}


def table_from(data: Mapping[str, Any]) -> pd.DataFrame:
    table = pd.DataFrame(data["columns"], pd.Index(data["labels"], name=data["title"]))
    return table.astype({name: float for name in table if name not in ("status", "cause")})


def keep_table(folder: Path, table: pd.DataFrame) -> None:
    """So that the command line can resume a run whose cases came from a file."""
    (folder / FOLDER).mkdir(exist_ok=True)
    write_atomically(folder / FOLDER / _TABLE, json.dumps(table_data(table)).encode())


def kept_table(folder: Path) -> pd.DataFrame:
    return table_from(json.loads((folder / FOLDER / _TABLE).read_bytes()))


def keep_outcomes(file: Path, outcomes: Sequence[Outcome]) -> None:
    plain = [{k: v for k, v in vars(each).items() if k not in _ARRAYS} for each in outcomes]
    arrays = {f"{name}{k}": getattr(e, name) for k, e in enumerate(outcomes) for name in _ARRAYS}
    np.savez(buffer := io.BytesIO(), np.frombuffer(json.dumps(plain).encode(), np.uint8), **arrays)
    write_atomically(file, buffer.getvalue(), sync=False)


def kept_outcomes(file: Path) -> list[Outcome]:
    """Empty if the file is missing or damaged."""
    try:
        with np.load(io.BytesIO(file.read_bytes()), allow_pickle=False) as arrays:
            plain = enumerate(json.loads(arrays["arr_0"].tobytes()))
            return [Outcome(**each, **{n: arrays[f"{n}{k}"] for n in _ARRAYS}) for k, each in plain]
    except (OSError, KeyError, ValueError, TypeError, EOFError, zipfile.BadZipFile):
        return []


def in_order(places: Sequence[Any], batches: Sequence[Sequence[Outcome]]) -> list[Outcome]:
    """Raises KeyError if a batch is missing."""
    by_place = {k: each for some, batch in zip(places, batches) for k, each in zip(some, batch)}
    return [by_place[k] for k in range(sum(map(len, places)))]
