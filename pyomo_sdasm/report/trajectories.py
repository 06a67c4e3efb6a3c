"""Quantities along the trajectory: variables, costates, and where errors matter."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.modeling.function import Signature
from pyomo_sdasm.report import style
from pyomo_sdasm.report.style import BLUE, COLOURS, GREEN, GREY, ORANGE
from pyomo_sdasm.results.result import Result
from pyomo_sdasm.surrogates.protocol import Probes

_BY_ROLE = {"state": BLUE, "control": ORANGE, "output": GREEN}
_OTHER_ROLE = "#52606d"


def plot_trajectory(result: Result, *names: str, ax: Axes | None = None) -> Axes:
    """The named columns of `result.trajectory` against time."""
    table = style.require(result.trajectory, result, "trajectory")
    if not names:
        raise InputError(f"Name the variables to plot, of {', '.join(table.columns[1:])}.")
    for name in names:
        style.one_of(name, list(table.columns[1:]), "variable")
    ax = _against_time(result, table, names, ax)
    units = {result.units.get(name) for name in names}
    ax.set_ylabel(style.label(_family(names), units.pop() if len(units) == 1 else None))
    return ax


def plot_costates(result: Result, *names: str, ax: Axes | None = None) -> Axes:
    """Their unit is the objective's over the state's, and a result does not record the former."""
    ax = _against_time(result, result.costates, names, ax)
    unit = result.units.get(names[0])
    ax.set_ylabel(style.label(f"costate of {_family(names)}", style.ratio(None, unit)))
    return ax


def stem(name: str) -> str:
    """A variable's name without its indices: tank.c for tank[2].c[A]."""
    return re.sub(r"\[[^\]]*\]", "", name)


def _family(names: Sequence[str]) -> str:
    return names[0] if len(names) == 1 else ", ".join(dict.fromkeys(map(stem, names)))


def _colours(result: Result, names: Sequence[str]) -> Sequence[Any]:
    """The members of one indexed variable get shades of its role's colour, from dark to light."""
    if len(set(map(stem, names))) > 1:
        return [COLOURS[index % len(COLOURS)] for index in range(len(names))]
    colour = _BY_ROLE.get(result.roles.get(names[0], ""), _OTHER_ROLE)
    shades = LinearSegmentedColormap.from_list("shades", ["black", colour, "white"])
    return [colour] if len(names) == 1 else list(shades(np.linspace(0.3, 0.78, len(names))))


def _against_time(
    result: Result, table: pd.DataFrame, names: Sequence[str], ax: Axes | None
) -> Axes:
    ax, time = style.blank(ax), table.iloc[:, 0]
    graded = len(names) > 4 and len(set(map(stem, names))) == 1
    for name, colour in zip(names, _colours(result, names)):
        values = table[name]
        listed = not graded or name in (names[0], names[-1])
        # Under Radau collocation, a held value belongs to the interval that ends at its point.
        held = result.roles.get(name) == "control" and (values.diff() == 0).mean() >= 0.5
        ax.plot(
            time,
            values,
            color=colour,
            drawstyle="steps-pre" if held else "default",
            label=style.literal(name) if listed else None,
        )
    if len(names) > 1:
        style.legend(ax)
    return _time_along(ax, result)


def _time_along(ax: Axes, result: Result) -> Axes:
    time = result.trajectory.iloc[:, 0]
    ax.set_xlabel(style.label(time.name, result.units.get(time.name)))
    ax.set_xlim(time.min(), time.max())
    ax.locator_params(axis="x", nbins=6)
    ax.ticklabel_format(axis="y", scilimits=(-3, 5))
    return ax


def plot_sensitivity(
    result: Result, output: str, function: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Where an output's error matters: the change in the QoI per unit of error and of time.

    The area under the curve is the effect of adding 1 to the output everywhere.
    """
    style.require(result.sensitivity, result, "sensitivities")
    signature = signature_with(result, [output], function)
    style.one_of(output, signature.outputs, "output")
    rows, ax = _weights(result, signature), style.blank(ax)
    time, density = rows.iloc[:, 0], rows[output] / rows["quadrature"]
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.fill_between(time, density, color=GREEN, alpha=0.18, linewidth=0)
    ax.plot(time, density, color=GREEN, linewidth=1.3, label=style.literal(output))
    unit = style.ratio(*map(result.units.get, ("qoi", output, time.name)))
    ax.set_ylabel(style.label(f"weight of {output}", unit))
    return _time_along(ax, result)


def plot_remaining_error(result: Result, *, ax: Axes | None = None) -> Axes:
    """The paper's pointwise bound, |weight| times the surrogate's error bound, summed over time."""
    parts = {}
    for signature in result._signatures:
        rows, surrogate = _weights(result, signature), result._surrogate(signature.name)[1]
        points = Probes.at(rows[list(signature.inputs)].to_numpy())
        for output, error in zip(signature.outputs, surrogate.errors):
            bound = error.norm * np.sqrt(np.maximum(error.variance(points), 0))
            name = f"{signature.name}: {output}" if len(result._signatures) > 1 else output
            terms = pd.Series(rows[output].abs().to_numpy() * bound, index=rows.iloc[:, 0])
            parts[name] = terms.cumsum() - terms / 2  # a point's term lies on both its sides
    table = pd.DataFrame(parts).reindex(result.trajectory.iloc[:, 0], fill_value=0.0)
    table = 100 * table / (table.iloc[-1].sum() or 1.0)
    table = table[table.iloc[-1].sort_values(ascending=False, kind="stable").index]
    if table.shape[1] > len(COLOURS):
        kept = len(COLOURS) - 1
        table = table.iloc[:, :kept].assign(**{"all others": table.iloc[:, kept:].sum(axis=1)})
    ax = style.blank(ax)
    names = [style.literal(f"{name}, {share:.0f}%") for name, share in table.iloc[-1].items()]
    ax.stackplot(table.index, table.to_numpy().T, labels=names, colors=COLOURS, alpha=0.8, lw=0)
    ax.set(ylabel="bound accrued [%]", ylim=(0, 100))
    style.legend(ax, loc="upper left")
    return _time_along(ax, result)


def signature_with(result: Result, names: Sequence[str], function: str | None) -> Signature:
    """The function that is named, or else the only one with these inputs and outputs."""
    fitting = [s for s in result._signatures if set(names) <= {*s.inputs, *s.outputs}]
    if function is None and len(fitting) == 1:
        return fitting[0]
    return result._signatures[result._index(function)]


def _weights(result: Result, signature: Signature) -> pd.DataFrame:
    """A weight at the first point, from an initial condition, has no density in time."""
    table = result.sensitivity
    return table[(table["function"] == signature.name) & (table["quadrature"] > 0)]
