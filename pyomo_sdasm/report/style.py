"""What all figures share. Matplotlib's global settings are left alone."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.results.result import Result

# Okabe and Ito's palette, which stays distinct for colour-blind readers.
BLUE, ORANGE, GREEN, PURPLE, RED, SKY = COLOURS = (
    "#0072b2",
    "#e69f00",
    "#009e73",
    "#cc79a7",
    "#d55e00",
    "#56b4e9",
)
INK, GREY, FAINT = "#1f2933", "#8a939e", "#e6e9ed"

# The first three are the paper's.
_STRATEGIES = {
    "sd": (BLUE, "*"),
    "meb": (ORANGE, "s"),
    "lh": (GREEN, "^"),
    "variance": (PURPLE, "v"),
    "solution": (SKY, "P"),
}
_OTHERS = ((INK, "o"), (RED, "D"), (GREY, "X"), ("#7b3294", "<"), ("#8c6d31", ">"))


def blank(ax: Axes | None) -> Axes:
    """The given axes or new ones, in our style."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(5.6, 3.6), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(which="both", color=GREY)
    ax.grid(color=FAINT, linewidth=0.7)
    ax.set_axisbelow(True)
    return ax


def literal(text: str) -> str:
    """Matplotlib would parse $...$ as mathematics, and leave "_name" out of a legend."""
    text = str(text).replace("$", r"\$")
    return f"\N{ZERO WIDTH SPACE}{text}" if text.startswith("_") else text


def label(name: str, unit: str | None) -> str:
    return literal(f"{name} [{unit}]" if unit else name)


def ratio(above: str | None, *below: str | None) -> str:
    """A quotient of units, in words since each may have a slash. Missing ones are left out."""
    return " per ".join([above or "", *filter(None, below)]).strip()


def legend(ax: Axes, **options: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(**{"fontsize": "small", "edgecolor": "none", "framealpha": 0.85} | options)


def count_along(ax: Axes, name: str = "true evaluations") -> None:
    ax.set_xlabel(name)
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1, steps=[1, 2, 5, 10]))


def looks(strategies: Iterable[str]) -> dict[str, dict[str, Any]]:
    """A colour and a marker for each strategy, the same in every figure."""
    found: dict[str, dict[str, Any]] = {}
    for name in strategies:
        others = sum(known not in _STRATEGIES for known in found)
        colour, marker = _STRATEGIES.get(name, _OTHERS[others % len(_OTHERS)])
        found[name] = {"color": colour, "marker": marker, "markersize": 8 if marker == "*" else 4.5}
    return found


def require(table: pd.DataFrame, result: Result, what: str) -> pd.DataFrame:
    if table.empty:
        raise InputError(f"This result ({result.status}) has no {what} to plot.")
    return table


def one_of(name: str, known: Sequence[str], what: str) -> str:
    if name not in known:
        raise InputError(f"There is no {what} {name!r}. Choose from {', '.join(known)}.")
    return name
