"""A result as one HTML page that needs no other file, no network and no script."""

import math
import os
from collections.abc import Mapping
from dataclasses import replace
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib.style
import pandas as pd

from pyomo_sdasm import __version__
from pyomo_sdasm.report import panels
from pyomo_sdasm.results.result import FAILURES, Result
from pyomo_sdasm.tables.writing import write_atomically

_MOST_ROWS = 200
_ERRORS = ("error_estimate", "change", "forecast", "mesh_error")
_FORMS = {"qoi": ".10g"} | dict.fromkeys(_ERRORS, ".1e")


class _Column(NamedTuple):
    name: str
    unit: str
    kind: str  # number or text


class _Table(NamedTuple):
    columns: list[_Column]
    rows: list[list[str]]
    length: int


def write_report(result: Result, file: str | os.PathLike[str], title: str = "Result") -> None:
    """Write the page to `file`, in place of any that is there."""
    if result.status == "unfinished" and len(result.history):
        latest = result.history.iloc[-1]
        result = replace(result, qoi=latest["qoi"], error_estimate=latest["error_estimate"])
    with matplotlib.style.context(["default", panels.SETTINGS]):
        groups = {
            "convergence": list(panels.convergence(result)),
            "trajectories": list(panels.trajectories(result)),
            "samples": list(panels.samples(result)),
            "weights": list(panels.weights(result)),
            "remaining": list(panels.remaining_error(result)),
        }
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["cell"] = _cell
    environment.tests["finite"] = math.isfinite
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    page = environment.from_string(template).render(
        title=title,
        result=result,
        answer=_answer(result),
        mood=_mood(result),
        groups=groups,
        steps=_table(result.history, dict.fromkeys(_FORMS, result.units.get("qoi", "")), _FORMS),
        samples=_table(
            result.samples.rename(lambda n: n + 1).reset_index(names="#"), result.units, {}
        ),
        version=__version__,
    )
    write_atomically(Path(file), page.encode("utf-8", "replace"))


def _answer(result: Result) -> str:
    """The QoI, to the second digit of its error estimate."""
    qoi, estimate = result.qoi, result.error_estimate
    if not (qoi and math.isfinite(qoi) and 0 < estimate < math.inf):
        return f"{qoi:.10g}"
    digits = math.floor(math.log10(abs(qoi))) - math.floor(math.log10(estimate)) + 2
    whole = math.floor(math.log10(abs(qoi))) + 1 if abs(qoi) < 1e7 else 0
    return f"{qoi:#.{min(max(digits, whole, 2), 12)}g}".rstrip(".")


def _mood(result: Result) -> str:
    if result.status in FAILURES:
        return "bad"
    return "open" if result.status in ("waiting", "unfinished") else "good"


def _table(frame: pd.DataFrame, units: Mapping[str, str], forms: Mapping[str, str]) -> _Table:
    """The last rows, without the columns that are empty."""
    filled = [name for name in frame if (frame[name].notna() & frame[name].ne("")).any()]
    columns = [
        _Column(name, units.get(name, ""), "number" if frame[name].dtype.kind in "if" else "text")
        for name in filled
    ]
    rows = [
        [_cell(row[name], forms.get(name, ".6g")) for name in filled]
        for row in frame.tail(_MOST_ROWS).to_dict("records")
    ]
    return _Table(columns, rows, len(frame))


def _cell(value: Any, form: str = ".6g") -> str:
    if isinstance(value, float):
        return format(value, form) if math.isfinite(value) else "–"
    return str(value)
