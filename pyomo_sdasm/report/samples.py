"""Where a function was evaluated, over the trajectory that its inputs take."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.modeling.signature import CHEAP, FIDELITY, Signature
from pyomo_sdasm.report import style
from pyomo_sdasm.report.family import draw_paths, paths
from pyomo_sdasm.report.style import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, RED
from pyomo_sdasm.report.trajectories import signature_with
from pyomo_sdasm.results.result import Result

_KINDS: dict[str, dict[str, Any]] = {
    "cheap code": {"marker": ".", "color": GREEN, "markersize": 5},
    "imported": {"marker": "s", "color": PURPLE, "markersize": 3.5},
    "initial design": {"marker": "o", "color": INK, "markerfacecolor": "white", "markersize": 5.5},
    "exploration": {"marker": "D", "color": ORANGE, "markersize": 4.5},
    "refinement": {"marker": "o", "color": BLUE, "markeredgecolor": "white", "markersize": 7},
    "suspect": {"marker": "^", "color": RED, "markerfacecolor": "white", "markersize": 7},
    "failed": {"marker": "x", "color": RED, "markersize": 6, "markeredgewidth": 1.5},
    "pending": {"marker": "+", "color": INK, "markersize": 7},
}
_ORIGINS = {"imported": "imported", "design": "initial design", "explore": "exploration"}
_MOST_NUMBERED = 30
_MOST_THICK = 10  # places; more are drawn as thin lines
_APART = 0.05  # in widths of the axes, between points that are both numbered


def plot_samples(
    result: Result,
    x: str | None = None,
    y: str | None = None,
    function: str | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """A function's samples over its trajectory, with chosen points numbered as in `samples`.

    `x` and `y` name its inputs or outputs: by default the first two inputs, or the only input and
    the first output. The surrogate of a function with one input is drawn too.
    """
    style.require(result.samples, result, "samples")
    signature = signature_with(result, [name for name in (x, y) if name], function)
    names = [*signature.inputs, *signature.outputs]
    x = style.one_of(x or next(name for name in names if name != y), names, "input or output")
    y = style.one_of(y or next(name for name in names if name != x), names, "input or output")
    ax = style.blank(ax)
    draw_samples(ax, result, signature, x, y)
    _number(ax, samples_of(result, signature), x, y)
    spacing = {"columnspacing": 1.0, "handlelength": 1.3, "handletextpad": 0.4, "borderpad": 0}
    style.legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=4, **spacing)
    return ax


def plot_close_up(result: Result, x: str, y: str, function: str, *, ax: Axes) -> Axes:
    """The surroundings of the trajectory, where samples crowd."""
    signature = signature_with(result, [x, y], function)
    draw_samples(style.blank(ax), result, signature, x, y)
    path = path_of(result, signature)
    for name, limit in ((x, ax.set_xlim), (y, ax.set_ylim)):
        values = np.concatenate([path[name].dropna(), *map(np.ravel, paths(result, [name]))])
        low, high = values.min(), values.max()
        margin = 0.15 * (high - low) + 0.01 * np.ptp(limit())
        limit(low - margin, high + margin)
    _number(ax, samples_of(result, signature), x, y)
    ax.set_title("close to the solution", loc="left", size="small")
    return ax


def draw_samples(ax: Axes, result: Result, signature: Signature, x: str, y: str) -> None:
    """Draw the samples, the trajectory, and the edge of the domain as a dotted line."""
    path = path_of(result, signature)
    draw_paths(ax, result, x, y)
    is_curve = len(path) and signature.inputs == (x,) and y != x
    if len(path) and path[x].count() == path[x].isna().sum() + 1:  # one point at each place
        ax.plot(path[x], path[y], "o", color=GREY, markersize=11, alpha=0.5, label="solution")
    elif is_curve:
        visited = _curve(result, signature, y, path[x].min(), path[x].max())
        ax.plot(*visited, color=GREY, lw=6, alpha=0.4, solid_capstyle="butt", label="trajectory")
    elif len(path):
        width = 2 if path[x].isna().sum() < _MOST_THICK else 0.6
        ax.plot(path[x], path[y], color=GREY, linewidth=width, alpha=0.7, label="trajectory")
    if is_curve:
        whole = _curve(result, signature, y, *signature.lower, *signature.upper)
        ax.plot(*whole, color=INK, linewidth=0.9, label="surrogate")
    samples = samples_of(result, signature)
    for kind, look in _KINDS.items():
        points = samples[samples["origin"] == kind]
        if len(points) and kind in ("failed", "pending") and y in signature.outputs:
            foot, edge = np.full(len(points), 0.04), ax.get_xaxis_transform()  # they have no value
            ax.plot(points[x], foot, linestyle="", transform=edge, label=kind, **look)
        elif len(points):
            ax.plot(points[x], points[y], linestyle="", label=kind, **look)
    if samples[y].isna().all():
        ax.set_yticks([])
    domain = dict(zip(signature.inputs, zip(signature.lower, signature.upper)))
    dotted: dict[str, Any] = {"color": GREY, "linewidth": 0.8, "linestyle": ":", "zorder": 1}
    if x in domain and y in domain:
        ax.plot(np.take(domain[x], [0, 1, 1, 0, 0]), np.take(domain[y], [0, 0, 1, 1, 0]), **dotted)
    else:
        for name, line in ((x, ax.axvline), (y, ax.axhline)):
            for end in domain.get(name, ()):
                line(end, **dotted)
    ax.ticklabel_format(scilimits=(-3, 5), useOffset=False)
    ax.yaxis.get_offset_text().set_horizontalalignment("right")  # clear of a legend above the axes
    ax.set_xlabel(style.label(x, result.units.get(x)))
    ax.set_ylabel(style.label(y, result.units.get(y)))


def samples_of(result: Result, signature: Signature) -> pd.DataFrame:
    """With `origin` as one of _KINDS. A retry is of the kind of its first attempt."""
    samples = result.samples[result.samples["function"] == signature.name]
    is_cheap = samples.get(FIDELITY, samples["status"]) == CHEAP
    origins = samples.groupby([is_cheap, *signature.inputs])["origin"].transform("first")
    kinds = origins.map(_ORIGINS).fillna("refinement").mask(is_cheap, "cheap code")
    kinds = kinds.mask((samples.index + 1).isin(result._context.suspects), "suspect")
    return samples.assign(origin=kinds.where(samples["status"] == "ok", samples["status"]))


def path_of(result: Result, signature: Signature) -> pd.DataFrame:
    """The function's inputs and outputs along the solution, with NaN between its places."""
    if result.sensitivity.empty:
        return pd.DataFrame()
    rows = result.sensitivity[result.sensitivity["function"] == signature.name]
    inputs = rows[list(signature.inputs)]
    path = inputs.join(result.predict(inputs, signature.name))
    labels = list(rows.select_dtypes(exclude="number"))  # function, and any phase and place
    rank = np.arange(len(path)) + rows.groupby(labels, sort=False, dropna=False).ngroup().to_numpy()
    return path.set_axis(rank).reindex(range(rank[-1] + 1))


def _curve(result: Result, signature: Signature, output: str, *ends: float) -> tuple[Array, Array]:
    grid = np.linspace(min(ends), max(ends), 200)
    values = result.predict(pd.DataFrame(grid, columns=signature.inputs), signature.name)
    return grid, values[output].to_numpy()


def _number(ax: Axes, samples: pd.DataFrame, x: str, y: str) -> None:
    """Number the chosen points, earlier ones first, leaving out numbers that would overlap."""
    points = samples[samples["origin"].isin(["refinement", "exploration", "suspect"])]
    spans = np.ptp([ax.get_xlim(), ax.get_ylim()], axis=1)
    taken: list[Array] = []
    for index, place in zip(points.index, points[[x, y]].to_numpy()[:_MOST_NUMBERED]):
        if all(np.abs((place - other) / spans).max() > _APART for other in taken):
            taken.append(place)
            ax.annotate(
                str(index + 1), place, (-3, 4), textcoords="offset points", ha="right", size="small"
            )
