"""The layout of tables in time."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.structure.layout import Structure
from pyomo_sdasm.structure.series import Series

PHASE, PLACE = "phase", "place"


class TimeTables:
    """Phases that are Blocks share columns of one name."""

    def __init__(self, structure: Structure, x: Array) -> None:
        self._timeline = timeline = structure.timeline
        times, self.quadrature = timeline.physical(structure.durations(x))
        self._model = structure.block.model()
        self.time = self._time_name()
        self.times = times
        self.leading: dict[str, Any] = {} if timeline.is_steady else {self.time: times}
        if len(timeline.meshes) > 1:
            self.leading[PHASE] = np.array(timeline.names, dtype=object)[timeline.phase]
        self._prefixes = {id(t): f"{block}." for t, block in zip(timeline.axes, timeline.blocks)}

    def _time_name(self) -> str:
        """IDAES keeps its `time` under the name `_time`."""
        name = self._timeline.axes[0].local_name
        return name if self._model.component(name.lstrip("_")) is not None else name.lstrip("_")

    def name(self, series: Series) -> str:
        """Without its phase's Block, unless the model has something else of that name."""
        short = series.name.removeprefix(self._prefixes[id(series.time)])
        stem = short.replace("[", ".").partition(".")[0]
        other = self._model.component(stem)
        taken = short in self.leading or (other is not None and other.is_indexed())
        return series.name if taken else short

    def merged(self, pairs: Iterable[tuple[Series, Array]]) -> dict[str, Array]:
        """By name, from values at all positions. Each series counts in its own phase only."""
        columns: dict[str, Array] = {}
        for series, values in pairs:
            empty = np.full(len(values), np.nan, dtype=values.dtype)
            column = columns.setdefault(self.name(series), empty)
            part = self._timeline.part_of(series.time)
            column[part] = values[part]
        return columns

    def frame(self, columns: Mapping[str, Any], at: Indices | None = None) -> pd.DataFrame:
        """With a row for each position, or for those `at`. The position -1 has no time."""
        leading = self.leading
        if at is not None:
            leading = {name: np.append(values, np.nan)[at] for name, values in leading.items()}
        return pd.DataFrame(leading | {n: v for n, v in columns.items() if n not in leading})
