"""The time axis of a figure, with its phases and its mesh."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.report import style
from pyomo_sdasm.report.style import BLUE, GREY
from pyomo_sdasm.results.result import Result

_LINES = ("-", "--", ":", "-.")
_WIDE = 30  # a ratio of lengths that needs a logarithmic axis
_LETTER = 0.066  # inches, of a phase's name


@dataclass(frozen=True)
class Branch:
    """Phases that follow each other in time. A model without phases has one empty branch."""

    phases: list[str]
    linestyle: str

    def rows(self, table: pd.DataFrame) -> pd.DataFrame:
        return table[table["phase"].isin(self.phases)] if self.phases else table

    def by_phase(self, table: pd.DataFrame) -> list[pd.DataFrame]:
        return [table[table["phase"] == name] for name in self.phases] or [table]


def phases(result: Result) -> dict[str, pd.Series]:
    """The times of each phase, if there are phases."""
    table = result.trajectory
    if result.roles.get("phase") != "phase":
        return {}
    return {name: rows.iloc[:, 0] for name, rows in table.groupby("phase", sort=False)}


def branches(result: Result) -> list[Branch]:
    """A new branch begins with each phase that does not start where the one before it ends."""
    times = phases(result)
    chains = [list(times)[:1]]
    for before, name in pairwise(times):
        if not np.isclose(times[before].iloc[-1], times[name].iloc[0], rtol=1e-9, atol=0):
            chains.append([])
        chains[-1].append(name)
    return [Branch(chain, _LINES[k % len(_LINES)]) for k, chain in enumerate(chains)]


def variables(result: Result, table: pd.DataFrame) -> list[str]:
    """The columns of a table in time, without its time and its phase."""
    return [name for name in table.columns[1:] if result.roles.get(name) != "phase"]


def time_along(ax: Axes, result: Result) -> Axes:
    """Name the first branch's phases above the axes, and give the others to the legend."""
    time = result.trajectory.iloc[:, 0]
    ax.set_xlabel(style.label(time.name, result.units.get(time.name)))
    ax.set_xlim(time.min(), time.max())
    ax.locator_params(axis="x", nbins=6)
    if ax.get_yscale() == "linear":
        ax.ticklabel_format(axis="y", scilimits=(-3, 5))
    times, (first, *others) = phases(result), branches(result)
    free = time.min()  # where the last name ends
    for name in first.phases:
        start, end = times[name].iloc[[0, -1]]
        if end < time.max():
            ax.axvline(end, color=GREY, linewidth=0.7, zorder=1)
        # The name of a short phase reaches into the next, whose own name then moves on.
        half = _LETTER * (len(name) + 1) / 2 * np.ptp(time) * ax.figure.dpi / ax.bbox.width
        centre = min(max((start + end) / 2, free + half), time.max() - half)
        if centre - half >= free - 1e-9 * half and centre - half <= end:
            edge, free = ax.get_xaxis_transform(), centre + half
            ax.text(
                centre, 1.01, style.literal(name), transform=edge, ha="center", va="bottom", size=8
            )
        ax.yaxis.get_offset_text().set_horizontalalignment("right")  # clear of the names
    for branch in others:
        name = style.literal(", ".join(branch.phases))
        ax.plot([], [], color=GREY, linestyle=branch.linestyle, label=name)
    return ax


def element_ends(result: Result) -> Iterator[Array]:
    """For each phase, in physical time. A folder of format 1 does not give them."""
    if len(result.trajectory):
        times = phases(result).values() or [result.trajectory.iloc[:, 0]]
        yield from (time.to_numpy()[::ncp] for time, ncp in zip(times, result._context.ncp))


def plot_mesh(result: Result, *, ax: Axes | None = None) -> Axes:
    """The length of each element, over the time that it covers."""
    ax, ends = style.blank(ax), dict(zip(phases(result) or [""], element_ends(result)))
    for branch in branches(result):
        for times in (ends[name] for name in branch.phases or [""]):
            lengths = np.diff(times)
            ax.stairs(lengths, times, color=BLUE, linestyle=branch.linestyle, linewidth=1.2)
            ax.vlines(times[1:], 0, lengths, color=BLUE, alpha=0.35, linewidth=0.6)
    lengths = np.concatenate([np.diff(times) for times in ends.values()])
    lengths = lengths[lengths > 1e-9 * lengths.max()]  # an optimiser may shrink a phase to nothing
    if lengths.max() > _WIDE * lengths.min():
        ax.set(yscale="log", ylim=(lengths.min() / 3, lengths.max() * 2))
    ax.set_ylabel(style.label("element's length", result.units.get(result.trajectory.columns[0])))
    style.legend(time_along(ax, result))
    return ax
