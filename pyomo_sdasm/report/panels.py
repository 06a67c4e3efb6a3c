"""The figures of the report page, each a small picture that the browser lays out."""

import base64
import functools
import io
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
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

# The text of a picture stays text, so that the browser finds a font for names in any script.
SETTINGS: Any = {
    "font.size": 9,
    "font.sans-serif": ["DejaVu Sans", "Helvetica", "Arial"],
    "svg.fonttype": "none",
    "svg.hashsalt": "sdasm",
}

_INCHES = {"phone": (4.0, 2.8), "third": (3.7, 2.3), "half": (5.5, 3.3), "whole": (11, 3.0)}
_MOST_PANELS = 24
_SHORT = 0.1  # a phase with a smaller share of the time gets panels of its own
_LONGEST_LABEL = 32
_MOST_INPUTS = 6
_CLOSE = 0.6  # a trajectory that covers less of an input's domain gets a close-up
# Fixed margins line panels up, and take half the time of a layout engine.
_MARGINS = {
    "third": {"left": 0.22, "right": 0.96, "bottom": 0.2, "top": 0.91},
    "whole": {"left": 0.08, "right": 0.985, "bottom": 0.16, "top": 0.91},
}


@dataclass(frozen=True)
class Panel:
    source: str  # a data URL
    description: str
    width: str  # third, half, whole, or grid, which scrolls on a phone
    for_phones: str = ""  # the same, drawn narrower
    caption: str = ""  # a name that is too long for its axis


@dataclass(frozen=True)
class Group:
    title: str
    panels: Sequence[Panel]
    note: str = ""
    folded: bool = False


def convergence(result: Result) -> Iterator[Group]:
    if len(result.history) and result.history["qoi"].notna().any():
        names = [None, *result._context.quantities[1:_MOST_PANELS]]
        plots = [
            functools.partial(p, quantity=n) for n in names for p in (plot_qoi, plot_convergence)
        ]
        yield Group("", [_panel("half", plot, result) for plot in plots])


def limits(result: Result) -> Iterator[Group]:
    if names := timed_limits(result):
        yield Group("", [_panel(_width(len(names)), plot_limit, result, name) for name in names])


def cases(result: Result) -> Iterator[Group]:
    if len(result.cases) and result.cases[result._context.quantities[0]].notna().any():
        names = result._context.quantities[:_MOST_PANELS]
        yield Group("", [_panel(_width(len(names)), plot_cases, result, name) for name in names])
        names = _main_variables(result)[:_MOST_PANELS]
        yield Group("", [_panel(_width(len(names)), plot_envelope, result, name) for name in names])


def _main_variables(result: Result) -> list[str]:
    names = variables(result, result.trajectory)
    main = [
        n for role in ("control", "state", "output") for n in names if result.roles.get(n) == role
    ]
    return main + [
        n for n in names if n not in main and any(n in s.outputs for s in result._signatures)
    ]


def trajectories(result: Result) -> Iterator[Group]:
    names, main = variables(result, result.trajectory), _main_variables(result)
    if main:
        yield _by_family("", plot_trajectory, result, main)
    for phase, times in phases(result).items():
        if 0 < np.ptp(times) < _SHORT * np.ptp(result.trajectory.iloc[:, 0]):
            rows = result.trajectory.loc[times.index]
            alone = replace(result, trajectory=rows, _limit_curves=rows.iloc[:, :0])
            if own := [name for name in main if rows[name].notna().any()]:
                group = _by_family(f"The short phase {phase}", plot_trajectory, alone, own)
                yield replace(group, folded=False)
    if others := [name for name in names if name not in main]:
        yield _by_family("Other variables and expressions", plot_trajectory, result, others)
    if costates := variables(result, result.costates):
        yield _by_family("Costates", plot_costates, result, costates)


def _by_family(title: str, plot: Callable[..., Any], result: Result, names: Sequence[str]) -> Group:
    """The members of an indexed variable share a panel."""
    families: dict[tuple[str, Any], list[str]] = {}
    for name in names:
        families.setdefault((stem(name), result.units.get(name)), []).append(name)
    shown = list(families.values())[:_MOST_PANELS]
    panels = [_panel(_width(len(shown)), plot, result, *family) for family in shown]
    return Group(title, panels, _left_out(len(families)), folded=bool(title))


def samples(result: Result) -> Iterator[Group]:
    for signature in result._signatures if len(result.samples) else ():
        inputs, name, note = signature.inputs, signature.name, ""
        if len(inputs) == 1:
            outputs, note = signature.outputs[:_MOST_PANELS], _left_out(len(signature.outputs))
            width = "half" if outputs[1:] else "whole"
            panels = [_panel(width, plot_samples, result, *inputs, y, name) for y in outputs]
        elif len(inputs) == 2:
            close = _covered_share(result, signature).min() < _CLOSE
            plots = [plot_samples, plot_close_up] if close else [plot_samples]
            panels = [_panel(_width(len(plots)), plot, result, *inputs, name) for plot in plots]
        else:
            most_varied = np.argsort(-_covered_share(result, signature), kind="stable")[
                :_MOST_INPUTS
            ]
            panels = [_pairs(result, signature, [inputs[index] for index in sorted(most_varied)])]
            if len(inputs) > _MOST_INPUTS:
                note = f"Of the {len(inputs)} inputs, these {_MOST_INPUTS} vary the most."
        yield Group(_heading(signature), panels, note)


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


def weights(result: Result) -> Iterator[Group]:
    for signature in result._signatures if len(result.sensitivity) else ():
        outputs = signature.outputs[:_MOST_PANELS]
        width = _width(len(outputs))
        panels = [_panel(width, plot_sensitivity, result, y, signature.name) for y in outputs]
        yield Group(_heading(signature), panels, _left_out(len(signature.outputs)))


def remaining_error(result: Result) -> Iterator[Group]:
    if np.any(result.sensitivity.get("quadrature", 0) > 0) and len(result.samples):
        yield Group("", [_panel("whole", plot_remaining_error, result)])


def mesh(result: Result) -> Iterator[Group]:
    """Only where it was adapted."""
    if sum(len(ends) - 1 for ends in element_ends(result)) > sum(result._context.first_nfe):
        yield Group("", [_panel("whole", plot_mesh, result)])


def _width(count: int) -> str:
    """So that a few panels fill their rows."""
    return {1: "whole", 2: "half", 4: "half"}.get(count, "third")


def _heading(signature: Signature) -> str:
    return f"{signature.name}({', '.join(signature.inputs)}) → {', '.join(signature.outputs)}"


def _left_out(count: int) -> str:
    if count <= _MOST_PANELS:
        return ""
    return f"These are the first {_MOST_PANELS} of {count}. The run's CSV files hold them all."


def _panel(width: str, plot: Callable[..., Any], *arguments: Any) -> Panel:
    panel = _drawn(width, plot, arguments)
    return (
        panel
        if width == "third"
        else replace(panel, for_phones=_drawn("phone", plot, arguments).source)
    )


def _drawn(width: str, plot: Callable[..., Any], arguments: Sequence[Any]) -> Panel:
    figure = Figure(_INCHES[width], layout=None if width in _MARGINS else "constrained")
    ax = plot(*arguments, ax=figure.subplots(gridspec_kw=_MARGINS.get(width)))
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
