"""The figures of the report page, each a small picture that the browser lays out."""

import base64
import io
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.report import style
from pyomo_sdasm.report.convergence import plot_convergence, plot_qoi
from pyomo_sdasm.report.family import plot_cases, plot_envelope
from pyomo_sdasm.report.samples import draw_samples, path_of, plot_close_up, plot_samples
from pyomo_sdasm.report.timeline import element_ends, phases, plot_mesh, variables
from pyomo_sdasm.report.trajectories import (
    plot_costates,
    plot_limit,
    plot_remaining_error,
    plot_sensitivity,
    plot_trajectory,
    stem,
    timed_limits,
)
from pyomo_sdasm.results.result import Result

Plot = Callable[..., Any]  # takes a result and ax=

# The text of a picture stays text, so that the browser finds a font for names in any script.
SETTINGS: Any = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "svg.fonttype": "none",
    "svg.hashsalt": "sdasm",
}

_INCHES = {"third": (3.7, 2.3), "half": (4.6, 2.8)}  # both stay legible on a phone
_MOST_PANELS = 24
_SHORT = 0.1  # a phase with a smaller share of the time gets panels of its own
_LONGEST_LABEL = 32
_MOST_INPUTS = 6
_CLOSE = 0.6  # a trajectory that covers less of an input's domain gets a close-up
# Fixed margins line panels up, and take half the time of a layout engine.
_MARGINS = {"third": {"left": 0.22, "right": 0.96, "bottom": 0.2, "top": 0.91}}


@dataclass(frozen=True)
class Panel:
    source: str  # a data URL
    description: str
    width: str  # third, half, or grid, which scrolls on a phone
    caption: str = ""  # a name that is too long for its axis


@dataclass(frozen=True)
class Group:
    title: str
    panels: Sequence[Panel]
    note: str = ""
    folded: bool = False


def sections(result: Result) -> dict[str, list[Group]]:
    """By the names that the page uses. A section is empty if the result has nothing for it."""
    first, *others = result._context.quantities or ["qoi"]
    has_answers = len(result.history) and result.history["qoi"].notna().any()
    has_cases = len(result.cases) and result.cases[first].notna().any()
    has_weights = np.any(result.sensitivity.get("quadrature", 0) > 0) and len(result.samples)
    elements = sum(len(ends) - 1 for ends in element_ends(result))
    steps = [partial(p, quantity=n) for n in (None, *others) for p in (plot_qoi, plot_convergence)]
    cases = [partial(plot_cases, quantity=name) for name in (first, *others)]
    cases += [partial(plot_envelope, name=name) for name in _main_variables(result)]
    plots: dict[str, Sequence[Plot]] = {
        "limits": [partial(plot_limit, name=name) for name in timed_limits(result)],
        "cases": cases if has_cases else [],
        "convergence": steps if has_answers else [],
        "mesh": [plot_mesh] if elements > sum(result._context.first_nfe) else [],
        "remaining": [plot_remaining_error] if has_weights else [],
    }
    widths = {"convergence": "half"}
    found = {n: [_group("", result, p, widths.get(n, ""))] if p else [] for n, p in plots.items()}
    return found | {
        "trajectories": list(_trajectories(result)),
        "samples": [_samples(result, s) for s in result._signatures if len(result.samples)],
        "weights": [_weights(result, s) for s in result._signatures if len(result.sensitivity)],
    }


def _group(title: str, result: Result, plots: Sequence[Plot], width: str = "") -> Group:
    """By default, with the width that fills the rows."""
    width = width or ("half" if len(plots) in (1, 2, 4) else "third")
    note = f"These are the first {_MOST_PANELS} of {len(plots)}. The run's CSV files hold them all."
    panels = [_panel(width, plot, result) for plot in plots[:_MOST_PANELS]]
    return Group(title, panels, note if len(plots) > _MOST_PANELS else "")


def _main_variables(result: Result) -> list[str]:
    names = variables(result, result.trajectory)
    main = [
        n for role in ("control", "state", "output") for n in names if result.roles.get(n) == role
    ]
    return main + [
        n for n in names if n not in main and any(n in s.outputs for s in result._signatures)
    ]


def _trajectories(result: Result) -> Iterator[Group]:
    main = _main_variables(result)
    if main:
        yield _by_family("", plot_trajectory, result, main)
    for phase, times in phases(result).items():
        if 0 < np.ptp(times) < _SHORT * np.ptp(result.trajectory.iloc[:, 0]):
            rows = result.trajectory.loc[times.index]
            alone = replace(result, trajectory=rows, _limit_curves=rows.iloc[:, :0])
            if own := [name for name in main if rows[name].notna().any()]:
                yield _by_family(f"The short phase {phase}", plot_trajectory, alone, own)
    others = [name for name in variables(result, result.trajectory) if name not in main]
    for title, plot, names in (
        ("Other variables and expressions", plot_trajectory, others),
        ("Costates", plot_costates, variables(result, result.costates)),
    ):
        if names:
            yield replace(_by_family(title, plot, result, names), folded=True)


def _by_family(title: str, plot: Plot, result: Result, names: Sequence[str]) -> Group:
    """The members of an indexed variable share a panel."""
    families: dict[tuple[str, Any], list[str]] = {}
    for name in names:
        families.setdefault((stem(name), result.units.get(name)), []).append(name)
    plots = [lambda r, ax, own=own: plot(r, *own, ax=ax) for own in families.values()]
    return _group(title, result, plots)


def _samples(result: Result, signature: Signature) -> Group:
    inputs, title = signature.inputs, _heading(signature)
    covered = _covered_share(result, signature)
    if len(inputs) > 2:
        most_varied = np.argsort(-covered, kind="stable")[:_MOST_INPUTS]
        note = f"Of the {len(inputs)} inputs, these {_MOST_INPUTS} vary the most."
        panel = _pairs(result, signature, [inputs[index] for index in sorted(most_varied)])
        return Group(title, [panel], note if len(inputs) > _MOST_INPUTS else "")
    pairs: list[tuple[Plot, str]] = [(plot_samples, y) for y in inputs[1:] or signature.outputs]
    pairs += [(plot_close_up, y) for y in inputs[1:] if covered.min() < _CLOSE]
    plots = [partial(plot, x=inputs[0], y=y, function=signature.name) for plot, y in pairs]
    return _group(title, result, plots, "half")


def _covered_share(result: Result, signature: Signature) -> Array:
    """The share of each input's domain that the trajectory covers, or 1 where there is none."""
    path, names = path_of(result, signature), list(signature.inputs)
    if path.empty:
        return np.ones(len(names))
    return np.ptp(path[names].dropna().to_numpy(), axis=0) / signature.domain.width


def _pairs(result: Result, signature: Signature, names: Sequence[str]) -> Panel:
    """Every pair of inputs, in a lower triangle."""
    count = len(names) - 1
    figure = Figure((11, min(9, 3 * count)), layout="constrained")
    grid = figure.subplots(count, count, sharex="col", sharey="row")
    for (row, column), ax in np.ndenumerate(grid):
        if column > row:
            ax.set_visible(False)
        else:
            draw_samples(style.blank(ax), result, signature, names[column], names[row + 1])
            ax.label_outer()
            ax.set(xlabel=_cut(ax.get_xlabel()), ylabel=_cut(ax.get_ylabel()))
    grid[0, 0].legend(loc="upper left", bbox_to_anchor=(1.1, 1), frameon=False).set_in_layout(False)
    return Panel(_data_url(figure), f"Samples of {signature.name}, by pairs of inputs", "grid")


def _weights(result: Result, signature: Signature) -> Group:
    plot = partial(plot_sensitivity, function=signature.name)
    return _group(_heading(signature), result, [partial(plot, output=y) for y in signature.outputs])


def _heading(signature: Signature) -> str:
    return f"{signature.name}({', '.join(signature.inputs)}) → {', '.join(signature.outputs)}"


def _panel(width: str, plot: Plot, result: Result) -> Panel:
    figure = Figure(_INCHES[width], layout=None if width in _MARGINS else "constrained")
    ax = plot(result, ax=figure.subplots(gridspec_kw=_MARGINS.get(width)))
    x, y = (text.replace(r"\$", "$") for text in (ax.get_xlabel(), ax.get_ylabel()))
    lines = _wrapped(y, int(11.5 * figure.get_figheight()))
    is_cut = len(lines) > 2 or len(x) > _LONGEST_LABEL
    ax.set_ylabel(
        style.literal("\n".join(lines) if len(lines) <= 2 else _cut(y, len(lines[0]) + 4))
    )
    ax.set_xlabel(style.literal(_cut(x)))
    for text in legend.get_texts() if (legend := ax.get_legend()) else ():
        text.set_text(style.literal(_cut(text.get_text().replace(r"\$", "$"))))
    description = f"{y} against {x}"
    return Panel(_data_url(figure), description, width, caption=description * is_cut)


def _wrapped(text: str, width: int) -> list[str]:
    """A label longer than its axis is broken, before the unit first."""
    parts = text.replace(" [", "\n[", 1).splitlines() if len(text) > width else [text]
    return [line for part in parts for line in textwrap.wrap(part, width)]


def _cut(text: str, width: int = _LONGEST_LABEL) -> str:
    half = min(width, _LONGEST_LABEL) // 2
    return text if len(text) <= 2 * half else f"{text[: half - 1]}…{text[-half:]}"


def _data_url(figure: Figure) -> str:
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(buffer, format="svg", metadata={"Date": None, "Creator": None})
    return f"data:image/svg+xml;base64,{base64.b64encode(buffer.getvalue()).decode()}"
