"""Quantities along the trajectory: variables, costates, and where errors matter."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.report import style
from pyomo_sdasm.report.style import BLUE, COLOURS, GREEN, GREY, ORANGE, RED
from pyomo_sdasm.report.timeline import branches, phases, time_along, variables
from pyomo_sdasm.results.result import Result
from pyomo_sdasm.surrogates.protocol import Probes

_BY_ROLE = {"state": BLUE, "control": ORANGE, "output": GREEN}
_OTHER_ROLE = "#52606d"
_CONSTANT = 1e-6  # a curve that varies by a smaller share of its size
_MOST_LISTED = 4  # with more curves, the legend has only the first and the last


def plot_trajectory(result: Result, *names: str, ax: Axes | None = None) -> Axes:
    """The named columns of `result.trajectory` against time, with their errors and limits."""
    table = style.require(result.trajectory, result, "trajectory")
    known = variables(result, table)
    if not names:
        raise InputError(f"Name the variables to plot, of {', '.join(known)}.")
    for name in names:
        style.one_of(name, known, "variable")
    ax = _against_time(result, table, names, ax, result.trajectory_errors)
    for limit in (limit for limit, column in result._context.limited.items() if column in names):
        _mark_limit(ax, result, limit)
    units = {result.units.get(name) for name in names}
    ax.set_ylabel(style.label(_family(names), units.pop() if len(units) == 1 else None))
    return ax


def plot_costates(result: Result, *names: str, ax: Axes | None = None) -> Axes:
    """The label gives only the state's unit, since a result does not record the objective's."""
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
    return _shades(_BY_ROLE.get(result.roles.get(names[0], ""), _OTHER_ROLE), len(names))


def _shades(colour: str, count: int) -> Sequence[Any]:
    shades = LinearSegmentedColormap.from_list("shades", ["black", colour, "white"])
    return [colour] if count == 1 else list(shades(np.linspace(0.3, 0.78, count)))


def _against_time(
    result: Result, table: pd.DataFrame, names: Sequence[str], ax: Axes | None, errors: Any = ()
) -> Axes:
    ax = style.blank(ax)
    graded = len(names) > _MOST_LISTED and len(set(map(stem, names))) == 1
    for name, colour in zip(names, _colours(result, names)):
        listed = not graded or name in (names[0], names[-1])
        label = style.literal(name) if listed else None
        for branch in branches(result):
            rows = branch.rows(table)
            # Under Radau collocation, a held value belongs to the interval that ends at its point.
            unchanged = rows[name].diff().dropna() == 0
            held = result.roles.get(name) == "control" and unchanged.mean() >= 0.5
            time, drawn = rows.iloc[:, 0], "steps-pre" if held else "default"
            ax.plot(time, rows[name], branch.linestyle, color=colour, drawstyle=drawn, label=label)
            label = None
    _without_round_off(ax)
    for name, colour in zip(names, _colours(result, names)):
        for rows in (branch.rows(table) for branch in branches(result) if name in errors):
            _band(ax, rows.iloc[:, 0], rows[name], errors[name][rows.index], colour)
    return _with_legend(time_along(ax, result), result, several=len(names) > 1)


def _band(ax: Axes, time: Any, value: Any, error: Any, colour: Any) -> None:
    """A few huge errors would flatten the curve, so the axes at most double their range."""
    low, high = ax.get_ylim()
    ax.fill_between(time, value - error, value + error, color=colour, alpha=0.25, linewidth=0)
    ends = np.nanmin([low, (value - error).min()]), np.nanmax([high, (value + error).max()])
    ax.set_ylim(np.clip(ends, low - (high - low) / 2, high + (high - low) / 2))


def _mark_limit(ax: Axes, result: Result, name: str, always: bool = False) -> None:
    """A distant bound stays outside the axes, unless it must `always` be seen."""
    (low, high), bound, curves = ax.get_ylim(), result.limits["bound"][name], result._limit_curves
    look: dict[str, Any] = {"color": RED, "linewidth": 1, "linestyle": (0, (4, 2)), "zorder": 3}
    if f"bound {name}" in curves:
        ax.plot(curves.iloc[:, 0], curves[f"bound {name}"], **look)
    else:
        ax.axhline(bound, **look)
    if always or 2 * low - high < bound < 2 * high - low:
        room = 0.06 * np.ptp([low, high, bound])
        low, high = min(low, bound - room), max(high, bound + room)
    ax.set_ylim(low, high)


def plot_limit(result: Result, name: str, *, ax: Axes | None = None) -> Axes:
    """What a row of `result.limits` limits, against time, with its error and its bound."""
    curves = style.require(result._limit_curves, result, "limits in time")
    style.one_of(name, timed_limits(result), "limit")
    ax, row = style.blank(ax), result.limits.loc[name]
    curves = curves.dropna(subset=f"value {name}")
    time, value = curves.iloc[:, 0], curves[f"value {name}"]
    ax.plot(time, value, color=BLUE)
    _without_round_off(ax)
    _band(ax, time, value, curves[f"error {name}"], BLUE)
    _mark_limit(ax, result, name, always=True)
    ax.plot(row["time"], row["value"], "o", color=RED, markersize=4, clip_on=False)
    ax.set_ylabel(style.label(name, result.units.get(name)))
    rows = result.trajectory  # a limit of one phase is drawn over that phase alone
    if len(own := [p for p, t in phases(result).items() if t.min() < time.median() < t.max()]) == 1:
        alone = rows[rows["phase"] == own[0]]
        rows = alone if time.between(*alone.iloc[[0, -1], 0]).all() else rows
    return time_along(ax, replace(result, trajectory=rows))


def timed_limits(result: Result) -> list[str]:
    return [name for name in result.limits.index if f"value {name}" in result._limit_curves]


def _without_round_off(ax: Axes) -> None:
    """Draw a constant as a level line. Matplotlib would magnify its round-off to fill the axes."""
    low, high = ax.dataLim.intervaly
    if 0 < high - low < _CONSTANT * abs(high):
        ax.set_ylim(high - 0.05 * abs(high), high + 0.05 * abs(high))


def _with_legend(ax: Axes, result: Result, several: bool) -> Axes:
    """A single curve is named by its axis, but branches need a legend still."""
    handles = ax.get_legend_handles_labels()[0]
    if several or branches(result)[1:]:
        style.legend(ax, handles=handles if several else handles[1:])
    return ax


def plot_sensitivity(
    result: Result, output: str, function: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Where an output's error matters: the change in the QoI per unit of error and of time.

    The area under the curve is the effect of adding 1 to the output everywhere. Without time,
    there is a bar for each place.
    """
    style.require(result.sensitivity, result, "sensitivities")
    signature = signature_with(result, [output], function)
    style.one_of(output, signature.outputs, "output")
    rows = result.sensitivity[result.sensitivity["function"] == signature.name]
    if _weights(result, signature).empty:
        return _plot_by_place(result, rows, output, style.blank(ax))
    places, ax = dict(_places(_weights(result, signature))), style.blank(ax)
    ax.axhline(0, color=GREY, linewidth=0.8)
    for k, (place, colour) in enumerate(zip(places, _shades(GREEN, len(places)))):
        listed = len(places) <= _MOST_LISTED or k in (0, len(places) - 1)
        label = style.literal(place or output) if listed else None
        # A weight may jump between phases, and has no point at the start of one.
        pieces = [(b, rows) for b in branches(result) for rows in b.by_phase(places[place])]
        for branch, rows in pieces:
            time, density = rows.iloc[:, 0], rows[output] / rows["quadrature"]
            if len(places) == 1:
                ax.fill_between(time, density, color=GREEN, alpha=0.18, linewidth=0)
            ax.plot(time, density, branch.linestyle, color=colour, linewidth=1.3, label=label)
            label = None
    unit = style.ratio(*map(result.units.get, ("qoi", output, time.name)))
    ax.set_ylabel(style.label(f"weight of {output}", unit))
    return _with_legend(time_along(ax, result), result, several=len(places) > 1)


def _plot_by_place(result: Result, rows: pd.DataFrame, output: str, ax: Axes) -> Axes:
    names = list(rows.get("place", rows["function"]))
    ax.axhline(0, color=GREY, linewidth=0.8)
    ax.bar(range(len(names)), rows[output], color=GREEN)
    ticks = np.unique(np.linspace(0, len(names) - 1, 3).round().astype(int))
    ax.set_xticks(ticks, [style.literal(names[k][-24:]) for k in ticks])
    ax.set(xlim=(-1.5, len(names) + 0.5), xlabel="place")
    ax.set_ylabel(
        style.label(f"weight of {output}", style.ratio(*map(result.units.get, ("qoi", output))))
    )
    return ax


def _places(rows: pd.DataFrame) -> Iterator[tuple[str, pd.DataFrame]]:
    """Places that only follow each other, one in each phase, count as one with no name."""
    labels = rows.select_dtypes(exclude="number").drop_duplicates()
    if labels.drop(columns="place", errors="ignore").duplicated().any():
        yield from rows.groupby("place", sort=False)
    else:
        yield "", rows


def plot_remaining_error(result: Result, *, ax: Axes | None = None) -> Axes:
    """The paper's pointwise bound, |weight| times the surrogate's error bound, summed over time."""
    parts = {}
    for signature in result._signatures:
        rows, surrogate = _weights(result, signature), result._surrogate(signature.name)[1]
        if rows.empty:
            continue
        points = Probes.at(rows[list(signature.inputs)].to_numpy())
        for output, error in zip(signature.outputs, surrogate.errors):
            bound = error.norm * np.sqrt(np.maximum(error.variance(points), 0))
            name = f"{signature.name}: {output}" if len(result._signatures) > 1 else output
            terms = pd.Series(rows[output].abs().to_numpy() * bound, index=rows.iloc[:, 0])
            parts[name] = terms.groupby(level=0).sum()  # over places and branches
    table = pd.DataFrame(parts).reindex(np.unique(result.trajectory.iloc[:, 0])).fillna(0.0)
    table = table.cumsum() - table / 2  # a point's term lies on both its sides
    table = 100 * table / (table.iloc[-1].sum() or 1.0)
    table = table[table.iloc[-1].sort_values(ascending=False, kind="stable").index]
    if table.shape[1] > len(COLOURS):
        kept = len(COLOURS) - 1
        table = table.iloc[:, :kept].assign(**{"all others": table.iloc[:, kept:].sum(axis=1)})
    ax = style.blank(ax)
    names = [style.literal(f"{name}, {share:.0f}%") for name, share in table.iloc[-1].items()]
    ax.stackplot(table.index, table.to_numpy().T, labels=names, colors=COLOURS, alpha=0.8, lw=0)
    ax.set(ylabel="cumulative share of the bound [%]", ylim=(0, 100))
    style.legend(ax, loc="upper left")
    return time_along(ax, result)


def signature_with(result: Result, names: Sequence[str], function: str | None) -> Signature:
    """The function that is named, or else the only one with these inputs and outputs."""
    fitting = [s for s in result._signatures if set(names) <= {*s.inputs, *s.outputs}]
    if function is None and len(fitting) == 1:
        return fitting[0]
    return result._signatures[result._index(function)]


def _weights(result: Result, signature: Signature) -> pd.DataFrame:
    """A weight at the first point, from an initial condition, has no density in time."""
    table = result.sensitivity
    return table[(table["function"] == signature.name) & (table.get("quadrature", 0) > 0)]
