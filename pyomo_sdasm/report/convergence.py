"""Answers and errors against the number of true evaluations."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pyomo_sdasm.comparison.compare import Comparison
from pyomo_sdasm.errors import InputError
from pyomo_sdasm.report import style
from pyomo_sdasm.report.style import BLUE, GREEN, INK, ORANGE, RED
from pyomo_sdasm.results.result import Result


def plot_qoi(result: Result, *, quantity: str | None = None, ax: Axes | None = None) -> Axes:
    """The QoI after each step, with its error estimate as a bar."""
    history, name, unit = _steps(result, quantity)
    ax = style.blank(ax)
    count, qoi, estimate = history["evaluations"], history["qoi"], history["error_estimate"]
    ax.plot(count, qoi, "o-", color=BLUE, markersize=4, label="answer")
    if qoi.nunique() > 1:  # the first estimates can dwarf every change in the answer
        margin = max(0.3 * (qoi.max() - qoi.min()), 1.5 * estimate.dropna().iloc[-1])
        ax.set_ylim(qoi.min() - margin, qoi.max() + margin)
    width = np.clip(100 / len(count), 1, 7)
    ends = qoi - estimate, qoi + estimate
    ax.vlines(count, *ends, color=BLUE, alpha=0.2, linewidth=width, label="± error estimate")
    ax.ticklabel_format(axis="y", useOffset=False)
    ax.set_ylabel(style.label(name or "QoI", unit))
    return _by_step(ax, history)


def plot_convergence(
    result: Result,
    exact: float | None = None,
    *,
    quantity: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each step's error estimate, and its true error if the `exact` QoI is given.

    Without it, the distance from the last answer stands in for the true error.
    """
    history, name, unit = _steps(result, quantity)
    ax = style.blank(ax)
    count, answers = history["evaluations"], history["qoi"].dropna()
    ax.plot(count, history["error_estimate"], "o-", color=BLUE, ms=4, label="error estimate")
    if len(answers):
        error = (history["qoi"] - (answers.iloc[-1] if exact is None else exact)).abs()
        kind = "distance from the last answer" if exact is None else "true error"
        if (error > 0).any():
            ax.plot(count, error.where(error > 0), "s-", color=ORANGE, ms=3.5, lw=1.2, label=kind)
    if (history["error_estimate"] > 0).any():
        ax.set_yscale("log")
    ax.set_ylabel(style.label(f"error in {name or 'the QoI'}", unit))
    allowed = result._context.tolerance[name or result._context.quantities[0]]
    if len(answers) and (tolerance := allowed(answers.iloc[-1])):
        ax.axhline(tolerance, color=GREEN, linewidth=1, label="tolerance")
    mesh_error = result.quantities["mesh_error"].get(name, 0) if name else result.mesh_error
    if mesh_error > max(0.1 * ax.get_ylim()[0], 0):  # further down, it would squeeze the curves
        ax.axhline(mesh_error, color=INK, linestyle=(0, (4, 3)), linewidth=0.9, label="mesh error")
    return _by_step(ax, history)


def _steps(result: Result, quantity: str | None) -> tuple[pd.DataFrame, str, str | None]:
    """The history with this quantity as its QoI, the name if there are several, and the unit."""
    history, names = style.require(result.history, result, "steps"), result._context.quantities
    history = history.assign(evaluations=history.get("cost", history["evaluations"]))
    if quantity is None and len(names) < 2:
        return history, "", result.units.get("qoi")
    name = style.one_of(quantity or names[0], names, "quantity")
    if name != names[0]:
        history = history.assign(**{c: history[f"{c}[{name}]"] for c in ("qoi", "error_estimate")})
    return history, name, result.units.get(name)


def _by_step(ax: Axes, history: pd.DataFrame) -> Axes:
    unsolved = history["evaluations"][history["solve"] != "solved"]
    if len(unsolved):
        top, edge = np.full(len(unsolved), 0.96), ax.get_xaxis_transform()
        ax.plot(unsolved, top, "x", color=RED, transform=edge, label="no solution")
    style.count_along(ax, "cost in " * ("cost" in history) + "true evaluations")
    style.legend(ax)
    return ax


def plot_comparison(
    comparison: Comparison, *, tracking: bool = False, ax: Axes | None = None
) -> Axes:
    """Each strategy's median relative error over the seeds, in the band between its quartiles.

    With `tracking`, a control problem's tracking error. Failed runs count as infinite errors, so
    they can push a band off the top, or the median onto a cross at the top edge.
    """
    summary, prefix = comparison.summary, "tracking_" if tracking else ""
    if f"{prefix}median" not in summary:
        raise InputError("Only a control problem has a tracking error.")
    ax = style.blank(ax)
    columns = [prefix + name for name in ("q25", "median", "q75")]
    errors = summary[columns].to_numpy()
    shown = errors[np.isfinite(errors) & (errors > 0)]
    bottom, top = (shown.min() / 2, shown.max() * 2) if len(shown) else (1e-16, 1.0)
    for strategy, look in style.looks(summary["strategy"].unique()).items():
        rows = summary[summary["strategy"] == strategy]
        count, failed = rows["evaluations"].to_numpy(), rows[f"{prefix}failed"].iloc[-1]
        low, median, high = np.clip(rows[columns].to_numpy().T, bottom, top)
        name = style.literal(strategy)
        name += f" ({failed} of {rows['runs'].iloc[-1]} failed)" if failed else ""
        ax.plot(count, np.where(median < top, median, np.nan), label=name, **look)
        ax.fill_between(count, low, high, color=look["color"], alpha=0.13, linewidth=0)
        if (lost := median == top).any():
            ax.plot(count[lost], median[lost], "x", color=look["color"], clip_on=False)
    ax.set(yscale="log", ylim=(bottom, top))
    ax.set_ylabel("relative tracking error" if tracking else "relative error in the QoI")
    style.count_along(ax)
    style.legend(ax)
    return ax
