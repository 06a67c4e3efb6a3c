"""A result's cases: the envelope of their trajectories, and the spread of each quantity."""

from collections.abc import Iterator, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import InputError
from pyomo_sdasm.report import style
from pyomo_sdasm.report.style import BLUE, GREY, INK, RED
from pyomo_sdasm.report.timeline import variables
from pyomo_sdasm.results.result import Result

_MOST_PATHS = 60
_TIMES = 150


def plot_cases(
    result: Result,
    quantity: str | None = None,
    against: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """A quantity against a column of `result.cases`, with error bars, or else as a histogram.

    By default it is drawn against the column that varies, if only one does.
    """
    table, names = style.require(result.cases, result, "cases"), result._context.quantities
    name = style.one_of(quantity or names[0], names, "quantity")
    given = list(table.columns[: table.columns.get_loc("status")])
    varying = [column for column in given if table[column].nunique() > 1]
    against = against or (varying[0] if len(varying) == 1 else None)
    label, missing = style.label(name, result.units.get(name)), table[name].isna()
    ax = style.blank(ax)
    note = f"{missing.sum()} without an answer"
    if against is None:
        bins = min(int(len(table) ** 0.5) + 2, 40)
        ax.hist(table[name].dropna(), bins, color=BLUE, alpha=0.7, edgecolor="white")
        ax.locator_params(axis="y", integer=True)
        ax.axvline(result.quantities["value"][name], color=INK, linewidth=1, label="as written")
        ax.plot([], [], "x", color=RED, label=note if missing.any() else None)
        ax.set(xlabel=label, ylabel="cases")
    else:
        rows = table.sort_values(style.one_of(against, given, "column"))
        form = "o-" if len(varying) == 1 else "o"
        ax.errorbar(
            rows[against], rows[name], rows[f"{name}_error"], fmt=form, color=BLUE, ms=3, lw=1
        )
        if missing.any():
            foot, edge = np.full(missing.sum(), 0.04), ax.get_xaxis_transform()
            ax.plot(table[against][missing], foot, "x", color=RED, transform=edge, label=note)
        ax.set(xlabel=style.label(against, result.units.get(against)), ylabel=label)
    ax.locator_params(axis="x", nbins=6)
    style.legend(ax)
    return ax


def plot_envelope(result: Result, name: str, *, ax: Axes | None = None) -> Axes:
    """A column of the trajectory over all cases: their whole range, and the middle 90%."""
    style.require(result.cases, result, "cases")
    style.one_of(name, variables(result, result.trajectory), "variable")
    time = result.trajectory.columns[0]
    curves = [path[np.argsort(path[:, 0], kind="stable")] for path in paths(result, [time, name])]
    if not curves:
        raise InputError(f"This result ({result.status}) has no solved case to plot.")
    grid = np.linspace(min(c[0, 0] for c in curves), max(c[-1, 0] for c in curves), _TIMES)
    values = np.array([np.interp(grid, c[:, 0], c[:, 1], np.nan, np.nan) for c in curves])
    reached = np.isfinite(values).any(axis=0)
    levels = np.nanpercentile(values[:, reached], [0, 100, 5, 95], axis=0)
    ax = style.blank(ax)
    ax.fill_between(grid[reached], *levels[:2], color=BLUE, alpha=0.18, lw=0, label="all cases")
    ax.fill_between(grid[reached], *levels[2:], color=BLUE, alpha=0.3, lw=0, label="90%")
    ax.plot(result.trajectory[time], result.trajectory[name], color=INK, lw=1, label="as written")
    ax.set_xlabel(style.label(time, result.units.get(time)))
    ax.set_ylabel(style.label(name, result.units.get(name)))
    ax.ticklabel_format(axis="y", scilimits=(-3, 5))
    ax.locator_params(axis="x", nbins=6)
    style.legend(ax)
    return ax


def paths(result: Result, names: Sequence[str]) -> Iterator[Array]:
    """For each solved case that has these columns, their values where all are known."""
    for outcome in result._cases.outcomes():
        if set(names) <= set(outcome.columns):
            path = outcome.trajectory[:, [list(outcome.columns).index(name) for name in names]]
            yield path[np.isfinite(path).all(axis=1)]


def draw_paths(ax: Axes, result: Result, x: str, y: str) -> None:
    """Faint lines under a plot of samples: the outermost cases, and an even share of the others."""
    if found := [path for path in paths(result, [x, y]) if len(path)]:
        ends = np.array([[*path.min(axis=0), *path.max(axis=0)] for path in found])
        shown = {*ends.argmin(axis=0), *ends.argmax(axis=0)}
        shown.update(range(0, len(found), len(found) // _MOST_PATHS + 1))
        lines = [found[k] for k in sorted(shown)]
        ax.add_collection(LineCollection(lines, colors=GREY, linewidths=0.5, alpha=0.35, zorder=1))
