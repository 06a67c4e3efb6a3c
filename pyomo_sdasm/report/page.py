"""A result as one HTML page that needs no other file, no network and no script."""

import math
import os
import re
from collections.abc import Iterator, Mapping
from importlib import resources
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
import matplotlib.style
import pandas as pd

from pyomo_sdasm import __version__
from pyomo_sdasm.report import panels
from pyomo_sdasm.report.timeline import element_ends, phases
from pyomo_sdasm.report.trajectories import stem
from pyomo_sdasm.results.next_command import next_command
from pyomo_sdasm.results.result import FAILURES, NUMBERS, Result, with_quantities
from pyomo_sdasm.rows import Row, number
from pyomo_sdasm.runs.settings import OTHERS, by_name
from pyomo_sdasm.runs.writing import write_atomically

_MOST_ROWS = 200
_LIMIT = {"margin": "margin", "error": "error_estimate", "worst value": "value", "time": "time"}
_ERRORS = ("error_estimate", "change", "predicted bound", "mesh_error")
_FORMS = {"qoi": ".10g"} | dict.fromkeys(_ERRORS, ".1e")  # of the steps
_SUMMARY_FORMS = {"margin": ".3g", "time": ".5g"}
_SUMMARY_FORMS |= dict.fromkeys(("error", "surrogate's error", "mesh's error"), ".2g")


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
        latest, (first, *others) = result.history.iloc[-1], result._context.quantities
        rows = {
            name: [latest[f"{part}[{name}]"] for part in NUMBERS[:2]] + [None] for name in others
        }
        result = with_quantities(result, {first: latest[list(NUMBERS)].tolist()} | rows)
    with matplotlib.style.context(["default", panels.SETTINGS]):
        groups = panels.sections(result)
    facts, meshes, steps = list(_facts(result)), list(_meshes(result)), _steps(result.history)
    names = result._context.quantities
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters["cell"] = _cell
    environment.filters["answer"] = _answer
    environment.tests["finite"] = math.isfinite
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    page = environment.from_string(template).render(
        title=title,
        result=result,
        facts=[facts, meshes] if phases(result) else [facts + meshes],
        to_go=result._to_go(),
        next_command=next_command(result),
        quantities=_table(_quantities(result), {}, _SUMMARY_FORMS),
        parameters=_table(_parameters(result), {}, _SUMMARY_FORMS),
        limits=_table(_limits(result.limits.to_dict("index"), result), {}, _SUMMARY_FORMS),
        worst_cases=_table(_limits(_worst_cases(result), result), {}, _SUMMARY_FORMS),
        cases=_table(_cases(result), result.units, {stem(f"{n}_error"): ".2g" for n in names}),
        case_counts=result.cases["status"].value_counts().items() if len(result.cases) else (),
        status_class=_status_class(result),
        groups=groups,
        steps=_table(steps, _step_units(steps, result.units), _FORMS),
        samples=_table(_numbered(result), result.units, {}),
        version=__version__,
    )
    write_atomically(Path(file), page.encode("utf-8", "replace"))


def _facts(result: Result) -> Iterator[Row]:
    """The model and the options, as far as the result records them."""
    context = result._context
    if context.model or context.source:
        yield "Model", ", from ".join(filter(None, (context.model, context.source)))
    if context.quantity:
        yield "Quantity of interest (QoI)", context.quantity
    given = [
        f"{kind} = {size:g}" + f" for {name}" * (name != OTHERS)
        for kind in ("rtol", "atol")
        for name, size in by_name(getattr(context, kind)).items()
        if size
    ]
    is_named = isinstance(context.rtol, dict) or isinstance(context.atol, dict)
    yield "Tolerance", (", " if is_named else " or ").join(given) or "none"
    if context.seed is not None:
        yield "Seed", str(context.seed)


def _quantities(result: Result) -> pd.DataFrame:
    rows = [
        (name, _answer(*numbers), *numbers[1:], result.units.get(name, ""))
        for name, *numbers in result.quantities.itertuples()
    ]
    titles = ["quantity", "value", "surrogate's error", "mesh's error", "unit"]
    return pd.DataFrame(rows, columns=titles)


def _parameters(result: Result) -> pd.DataFrame:
    errors = {name: result.parameter_errors.get(name, math.nan) for name in result.parameters}
    rows = [
        (name, _answer(value, errors[name]), errors[name], result.units.get(name, ""))
        for name, value in result.parameters.items()
    ]
    return pd.DataFrame(rows, columns=["variable", "value", "error", "unit"])


def _limits(rows: Mapping[Any, Mapping[Any, Any]], result: Result) -> pd.DataFrame:
    """The nearest to their bounds. The margin comes early, so that a phone shows it."""
    cells = []
    for name, row in list(rows.items())[:_MOST_ROWS]:
        bound = f"{'≤' if row['side'] == 'upper' else '≥'} {row['bound']:.6g}"
        bound += f" {result.units.get(name, '')}"
        cells.append((name, row.get("case", ""), bound, *(row[part] for part in _LIMIT.values())))
    return pd.DataFrame(cells, columns=["limit", "worst case", "bound", *_LIMIT])


def _worst_cases(result: Result) -> dict[str, dict[str, Any]]:
    """For each limit, the case with the least margin."""
    worst: dict[str, dict[str, Any]] = {}
    for label, outcome in zip(result.cases.index, result._cases.outcomes()):
        for name, row in outcome.limits.items():
            if row["margin"] < worst.get(name, {"margin": math.inf})["margin"]:
                worst[name] = {"case": str(label), **row}
    return worst


def _cases(result: Result) -> pd.DataFrame:
    """Those with a cause last, so that a long table keeps them."""
    if result.cases.empty:
        return result.cases
    table = result.cases.sort_values("cause", key=lambda causes: causes != "", kind="stable")
    return table.rename(index=str).reset_index(names="case" if "case" not in table else "#")


def _meshes(result: Result) -> Iterator[Row]:
    context = result._context
    meshes = zip(phases(result) or [""], element_ends(result), context.ncp, context.first_nfe)
    for phase, ends, ncp, first in meshes:
        adapted = f", adapted from {first}" if len(ends) - 1 > first else ""
        mesh = f"{len(ends) - 1} elements of {ncp} points{adapted}"
        if phase:
            unit = result.units.get(result.trajectory.columns[0], "")
            mesh = f"{ends[0]:.5g} to {ends[-1]:.5g} {unit}".rstrip() + f", in {mesh}"
        yield f"Phase {phase}" if phase else "Mesh", mesh


def _steps(history: pd.DataFrame) -> pd.DataFrame:
    """On the page, "forecast" means the evaluations to go, so that column gets another name."""
    if history.empty:
        return history
    steps = history.rename(columns=lambda name: re.sub("^forecast", "predicted bound", name))
    relaxed = steps["solve"] == "relaxed"
    return steps.assign(note=steps["note"].mask(relaxed, "cannot yet meet " + steps["note"]))


def _step_units(steps: pd.DataFrame, units: Mapping[str, str]) -> dict[str, str]:
    """A column such as qoi[heat] is in the unit of that quantity."""
    ours = [name for name in steps if stem(name) in _FORMS]
    return {name: units.get(name.partition("[")[2][:-1] or "qoi", "") for name in ours}


def _numbered(result: Result) -> pd.DataFrame:
    """The samples under the numbers that warnings and figures give them."""
    samples = result.samples.rename(lambda n: n + 1)
    if suspects := result._context.suspects:
        samples.loc[samples.index.isin(suspects), "status"] = "suspect"
    return samples.reset_index(names="#")


def _answer(qoi: float, *errors: float) -> str:
    """The QoI, to the second digit of its whole error."""
    estimate = sum(filter(math.isfinite, errors))
    if not (qoi and math.isfinite(qoi) and 0 < estimate < math.inf):
        return f"{qoi:.10g}"
    digits = math.floor(math.log10(abs(qoi))) - math.floor(math.log10(estimate)) + 2
    whole = math.floor(math.log10(abs(qoi))) + 1 if abs(qoi) < 1e7 else 0
    return f"{qoi:#.{min(max(digits, whole, 2), 12)}g}".rstrip(".")


def _status_class(result: Result) -> str:
    if result.status in FAILURES:
        return "bad"
    is_short = result._context.tolerance and result.status not in ("converged", "solved")
    return "open" if is_short or result.status in ("waiting", "unfinished") else "good"


def _table(frame: pd.DataFrame, units: Mapping[str, str], forms: Mapping[str, str]) -> _Table:
    """The last rows, without the columns that are empty."""
    filled = [name for name in frame if (frame[name].notna() & frame[name].ne("")).any()]
    numbers = {"value", *frame.select_dtypes("number")}
    columns = [_Column(n, units.get(n, ""), "number" if n in numbers else "text") for n in filled]
    rows = [
        [_cell(row[name], forms.get(stem(name), ".6g")) for name in filled]
        for row in frame.tail(_MOST_ROWS).to_dict("records")
    ]
    return _Table(columns, rows, len(frame))


def _cell(value: Any, form: str = ".6g") -> str:
    return number(value, form) if isinstance(value, float) else str(value)
