"""Rows of a program that follow each other in time, and their highest value between the points."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.structure.mesh import lagrange
from pyomo_sdasm.structure.timeline import Timeline

_MOST_SUMMITS = 30
_ZOOM = np.linspace(0, 1, 33)


class Strand(NamedTuple):
    """The rows of one series, in order, and their positions; -1 for a row without time."""

    rows: Indices
    positions: Indices


class Summit(NamedTuple):
    """The highest value, which changes as weights . F[rows] does."""

    value: float
    rows: Indices
    weights: Array
    position: float  # which may lie between two points


@dataclass(frozen=True)
class Course:
    """side * (F - offsets) on some rows. A plain quantity is a course of one row."""

    strands: Sequence[Strand]
    side: int = 1
    offsets: Array | float = 0.0

    @cached_property
    def rows(self) -> Indices:
        return np.concatenate([strand.rows for strand in self.strands])

    @cached_property
    def positions(self) -> Indices:
        return np.concatenate([strand.positions for strand in self.strands])

    def heights(self, values: Array) -> Array:
        """At its own rows, from the values of all rows."""
        return self.side * (values[self.rows] - self.offsets)

    def at(self, k: int, heights: Array) -> Summit:
        return Summit(float(heights[k]), self.rows[[k]], np.ones(1), float(self.positions[k]))

    def summit(self, values: Array, timeline: Timeline) -> Summit:
        heights = self.heights(values)
        found = [self.at(int(np.argmax(heights)), heights)]
        if len(heights) > 1 and np.isfinite(heights).all():
            least = heights.max() + 1e-9 * np.abs(values[self.rows]).max()
            cuts = np.cumsum([len(strand.rows) for strand in self.strands])
            for strand, own in zip(self.strands, np.split(heights, cuts)):
                found += _summits(strand, own, least, timeline) if len(own) > 2 else []
        return max(found, key=lambda summit: summit.value)


def _summits(strand: Strand, heights: Array, least: float, timeline: Timeline) -> Iterator[Summit]:
    """The top of each element's polynomial between two points, where it may exceed `least`.

    A smooth summit lies below the chords on either side, extended. At a jump or the edge of a
    plateau the polynomial overshoots them, and they count instead.
    """
    times = timeline.times[strand.positions]
    steps = np.diff(times)
    slopes = np.diff(heights) / steps
    rises, falls = np.append(np.inf, slopes[:-1]), np.append(slopes[1:], -np.inf)
    roofs = np.minimum(heights[:-1] + rises * steps, heights[1:] - falls * steps)
    for i in np.argsort(-roofs)[: min((roofs > least).sum(), _MOST_SUMMITS)].tolist():
        element = timeline.element(strand.positions[[i + 1]])[0]
        offsets = strand.positions - timeline.origins[element]
        nodes = np.flatnonzero((offsets >= 0) & (offsets <= timeline.ncp[element]))
        if i not in nodes:
            continue
        low, high = 0.0, 1.0
        for _ in range(3):
            shares = low + (high - low) * _ZOOM[1:-1]
            basis = lagrange((times[nodes] - times[i]) / steps[i], shares)
            left = heights[i] + rises[i] * steps[i] * shares
            right = heights[i + 1] - falls[i] * steps[i] * (1 - shares)
            curve = np.min([basis @ heights[nodes], left, right], axis=0)
            k = int(curve.argmax())
            low, high = shares[k] + (high - low) * _ZOOM[1] * np.array([-1, 1])
        position = np.interp(shares[k], (0, 1), strand.positions[i : i + 2])
        yield Summit(float(curve[k]), strand.rows[nodes], basis[k], float(position))
