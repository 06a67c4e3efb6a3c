"""The three figures that the paper draws for each of its two problems."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pyomo_sdasm.comparison.compare import Comparison
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.report import style
from pyomo_sdasm.report.style import GREY, INK
from pyomo_sdasm.results.result import Result
from pyomo_sdasm.workflow.api import refine

DESIGN, REFINEMENTS = 4, 10
LOOKS = style.looks(["sd", "meb", "lh"])

_TAIL = 0.1  # of the true downrange


def figures(problem: Problem, comparison: Comparison, seed: int) -> Iterator[tuple[str, Figure]]:
    """`comparison` holds the errors of the same seed, whose runs are repeated for their tables."""

    def runs(refinements: int) -> dict[str, Result]:
        options: dict[str, Any] = {"seed": seed, "preset": "paper", "mesh_check": False}
        return {s: refine(problem, DESIGN + refinements, strategy=s, **options) for s in LOOKS}

    last = runs(REFINEMENTS)
    yield "errors", errors(comparison, last["sd"])
    yield "samples", _samples(comparison.reference, last)
    yield "trajectories", _trajectories(comparison.reference, runs(1))


def errors(comparison: Comparison, sd: Result) -> Figure:
    """A control problem has a third panel, for the error against the true optimum."""
    runs, exact = comparison.runs, comparison.reference.qoi
    panels = {"relative_error": "Error against the true solution"}
    if "tracking_error" in runs:
        panels = {"tracking_error": "Error against the tracking solution", **panels}
    figure = Figure((3.8 + 3.6 * len(panels), 3.6), layout="constrained")
    axes = [style.blank(ax) for ax in figure.subplots(1, 1 + len(panels), sharey=True)]
    bound, *others = axes

    # The forecast at step r is the least bound among the candidates for refinement r + 1.
    bound.plot(sd.history["step"] + 1, sd.history["forecast"] / abs(exact), **LOOKS["sd"])
    bound.set(title="Bound of the chosen point (SD)", ylabel=r"$|\delta q_{\rm UB}| \,/\, |q_*|$")
    for ax, (column, title) in zip(others, panels.items()):
        for strategy, rows in runs.groupby("strategy", sort=False):
            steps, error = rows["evaluations"] - DESIGN, rows[column].replace(np.inf, np.nan)
            missing = f" ({error.isna().sum()} unsolved)" if error.isna().any() else ""
            ax.plot(steps, error, label=strategy.upper() + missing, **LOOKS[strategy])
        ax.set(title=title, ylabel=r"$|q_c - q_*| \,/\, |q_*|$")
        style.legend(ax)
    for ax in axes:
        ax.set_yscale("log")
        ax.title.set_fontsize("medium")
        style.count_along(ax, "refinement $r$")
    return figure


def _samples(reference: Result, runs: Mapping[str, Result]) -> Figure:
    figure = Figure((7.2, 4.6), layout="constrained")
    ax = style.blank(figure.subplots())

    def mark(table: pd.DataFrame, name: str, **look: Any) -> None:
        angles = np.degrees(table[["alpha", "delta"]].to_numpy())
        ax.plot(*angles.T, linestyle="", label=name, **look)

    mark(reference.trajectory, "true trajectory", marker=".", markersize=4, color=GREY)
    mark(runs["sd"].samples[:DESIGN], "initial samples", marker="o", color=INK, mfc="white")
    for strategy, result in reversed(list(runs.items())):
        chosen = result.samples if strategy == "lh" else result.samples[DESIGN:]
        look = LOOKS[strategy] | {"markersize": 1.3 * LOOKS[strategy]["markersize"]}
        mark(chosen, strategy.upper(), **look)
    ax.set(xlabel="angle of attack α [deg]", ylabel="flap angle δ [deg]")
    figure.legend(loc="outside upper center", ncols=5, frameon=False, fontsize="small")
    return figure


def _trajectories(reference: Result, runs: Mapping[str, Result]) -> Figure:
    figure = Figure((9.6, 3.6), layout="constrained")
    whole, tail = (style.blank(ax) for ax in figure.subplots(1, 2))
    look: dict[str, Any] = {"color": INK, "linewidth": 2.6, "alpha": 0.75}
    paths = [("true model", reference.trajectory, look)]
    for strategy, result in runs.items():
        if result.trajectory.empty:
            whole.plot([], [], " ", label=f"{strategy.upper()}: {result.status.replace('_', ' ')}")
        else:
            look = LOOKS[strategy] | {"markevery": [-1], "linewidth": 1.3}
            paths.append((strategy.upper(), result.trajectory, look))
    start = min(path["x"].iloc[-1] for _, path, _ in paths) - _TAIL * reference.qoi
    for name, path, look in paths:
        whole.plot(path["x"], path["h"], label=name, **look)
        end = path[path["x"].shift(-1, fill_value=np.inf) > start]
        tail.plot(end["x"], end["h"], **look)
    tail.set_xlim(left=start)
    for ax, title in ((whole, "After one refinement"), (tail, "The tail")):
        ax.set(xlabel="downrange [km]", ylabel="altitude [km]")
        ax.set_title(title, size="medium")
    style.legend(whole)
    return figure
