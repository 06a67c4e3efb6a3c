"""A result or a problem as rows of a label and a text."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from pyomo_sdasm.summaries.forecast import Forecast, forecast_from

if TYPE_CHECKING:
    from pyomo_sdasm.modeling.function import ComponentFunction
    from pyomo_sdasm.modeling.problem import Problem
    from pyomo_sdasm.results.result import Result
    from pyomo_sdasm.runs.ledger import Ledger, Sample
    from pyomo_sdasm.runs.steps import Step

Row = tuple[str, str]

_SHOWN_PARAMETERS = 8
_OPEN = ("budget_spent", "waiting", "unfinished")


def number(value: float, form: str) -> str:
    return format(value, form) if math.isfinite(value) else "-"


def result_rows(result: Result) -> Iterator[Row]:
    def quantity(value: float, form: str, name: str = "qoi") -> str:
        return f"{number(value, form)} {result.units.get(name, '')}".rstrip()

    if len(result.quantities) > 1:
        for name, (value, estimate, mesh_error) in result.quantities.iterrows():
            errors = [f"error estimate {estimate:.2g}"] if result.status != "solved" else []
            errors += [f"mesh error {mesh_error:.2g}"] if math.isfinite(mesh_error) else []
            yield name, ", ".join([quantity(value, ".10g", name), *errors])
    elif math.isfinite(result.qoi):
        yield "qoi", quantity(result.qoi, ".10g")
        if result.status != "solved":
            yield "error estimate", quantity(result.error_estimate, ".2g")
        if math.isfinite(result.mesh_error):
            yield "mesh error", quantity(result.mesh_error, ".2g")
    for name, value in list(result.parameters.items())[:_SHOWN_PARAMETERS]:
        yield name, quantity(value, ".7g", name)
    yield "evaluations", str(result.evaluations)
    if forecast := to_go(result):
        yield "to go", str(forecast)


def to_go(result: Result) -> Forecast | None:
    """For a run that has a tolerance, and could meet it by going on."""
    context = result._context
    if (context.rtol or context.atol) and result.status in _OPEN:
        imported = (result.samples["origin"] == "imported").sum()
        return forecast_from(result.history, imported, context.tolerance)
    return None


def further_quantities(step: Step) -> Iterator[Row]:
    for name in step.others:
        own = step.about(name)
        yield name, f"{number(own.qoi, '.10g')}, error estimate {number(own.error_estimate, '.2g')}"


def point(ledger: Ledger, samples: Sequence[Sample]) -> str:
    """One sample by its inputs, or several by their number."""
    if len(samples) > 1:
        return f"{len(samples)} points"
    inputs = " ".join(f"{name}={y:.4g}" for name, y in ledger.inputs_of(samples[0]).items())
    return f"{samples[0].function}: {inputs}" if ledger.signatures[1:] else inputs


def problem_rows(problem: Problem) -> Iterator[Row]:
    """Only what was declared: reading the model takes time, and may fail."""
    if problem._model_name:
        yield "model", problem._model_name
    names = list(problem._quantities)
    yield "qoi", ", ".join([problem._quantity_name, *names[1:]]) if names else "none"
    for phase in problem.phases:
        mesh = f"{phase.nfe or problem.nfe} elements of {phase.ncp or problem.ncp} points"
        yield "phase", f"{phase.time.name}, in {mesh}"
    if not problem.phases:
        yield "mesh", f"{problem.nfe} elements of {problem.ncp} points"
    for function in problem.functions:
        yield "function", described(function)


def described(function: ComponentFunction) -> str:
    ranges = ((name, *map(float, (function.domain or {})[name])) for name in function.inputs)
    inputs = ", ".join(f"{name} in [{lower:.6g}, {upper:.6g}]" for name, lower, upper in ranges)
    return f"{function.name}({inputs}) -> {', '.join(function.outputs)}"
