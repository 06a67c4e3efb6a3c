"""A solution's limits as a table, as curves in time, and as warnings."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pyomo_sdasm.adaptation.mesh_solution import Excess, MeshSolution
from pyomo_sdasm.arrays import Array
from pyomo_sdasm.results.time_tables import TimeTables
from pyomo_sdasm.solving.limits import VIOLATED, limit_name
from pyomo_sdasm.structure.courses import Course
from pyomo_sdasm.structure.series import unit_of

_COLUMNS = ("bound", "value", "time", "margin", "error_estimate", "side")
_MOST_WARNINGS = 5


def limit_table(rows: Mapping[str, Mapping[str, Any]]) -> pd.DataFrame:
    cells = [[row[name] for name in _COLUMNS] for row in rows.values()]
    table = pd.DataFrame(cells, pd.Index(list(rows), name="limit"), list(_COLUMNS))
    return table.astype(dict.fromkeys(_COLUMNS[:-1], float))


@dataclass(frozen=True)
class _Reviewed:
    excess: Excess
    errors: Array  # of the surrogates, at each of its points
    error: float  # in its worst value

    @property
    def reach(self) -> float:
        """By what share of its size it may be exceeded."""
        return self.excess.highest + self.error / self.excess.size


class LimitReview:
    """Of two sides of one name, that which is nearer to being exceeded."""

    def __init__(
        self,
        found: MeshSolution,
        errors_along: Callable[[Course], Array],
        estimates: Mapping[str, float],
    ) -> None:
        """`estimates` has those of the loop, for the limits that it kept."""
        self._found, both = found, []
        for key, excess in found.excesses.items():
            heights, errors = excess.heights, errors_along(excess.limit.course)
            error = max(
                (heights + errors).max() - heights.max(), estimates.get(key, 0) * excess.size
            )
            of_mesh = found.limit_errors.get(key, 0.0) - (excess.highest - excess.at_points)
            error += max(of_mesh, 0.0) * excess.size
            both.append(_Reviewed(excess, errors, float(error)))
        self._limits: dict[str, _Reviewed] = {}
        for each in sorted(both, key=lambda each: -each.reach):
            self._limits.setdefault(each.excess.limit.name, each)

    def rows(self) -> dict[str, dict[str, Any]]:
        """The nearest to its bound first."""
        return {name: self._row(each) for name, each in self._limits.items()}

    @cached_property
    def _tables(self) -> TimeTables:
        return TimeTables(self._found.structure, self._found.x)

    def _row(self, each: _Reviewed) -> dict[str, Any]:
        limit, summit = each.excess.limit, each.excess.summit
        course, position = limit.course, summit.position
        bound = float(np.interp(position, course.positions, course.offsets))
        bound = bound if abs(bound) > np.finfo(float).tiny else 0.0  # as that of a replay's miss
        times = self._tables.times
        time = np.interp(position, np.arange(len(times)), times, left=np.nan)
        margin = 0.0 if 0 <= each.excess.highest < VIOLATED else -summit.value  # not round-off
        numbers = bound, bound + course.side * summit.value, time, margin, each.error
        return dict(zip(_COLUMNS, (*map(float, numbers), limit.side)))

    def units(self) -> dict[str, str]:
        structure = self._found.structure
        units = {n: unit_of(each.excess.limit.body(structure)) for n, each in self._limits.items()}
        return {name: unit for name, unit in units.items() if unit}

    def columns(self, members: Mapping[str, Any]) -> dict[str, str]:
        """The column of the trajectory, if any, that each limit along the path limits."""
        column_of = {id(member): name for name, each in members.items() for member in each}
        bodies = {
            n: id(e.excess.limit.body(self._found.structure))
            for n, e in self._limits.items()
            if len(e.excess.heights) > 1
        }
        return {name: column_of[body] for name, body in bodies.items() if body in column_of}

    def curves(self, count: int) -> pd.DataFrame:
        """The value, the error and the bound over time, of the first limits that vary in time."""
        columns = {}
        timed = [(n, e) for n, e in self._limits.items() if len(e.excess.heights) > 2]
        for name, each in timed[:count]:
            course = each.excess.limit.course
            value = course.offsets + course.side * each.excess.heights
            for part, numbers in (
                ("value", value),
                ("error", each.errors),
                ("bound", course.offsets),
            ):
                columns[f"{part} {name}"] = column = np.full(len(self._tables.times), np.nan)
                column[course.positions] = numbers
        return self._tables.frame(columns) if columns else pd.DataFrame()

    def warnings(self, rtol: Callable[[str], float]) -> Iterator[str]:
        """A plan lies on its limits, so there only an excess beyond rtol counts."""
        found, told = self._found, {}
        is_plan = found.structure.optimising or bool(found.transcription.problem._plan.breaks)
        for name, each in self._limits.items():
            course = each.excess.limit.course
            row, title = self._row(each), limit_name(found.structure, course.rows[0])
            when = f" at {self._tables.time} = {row['time']:.5g}" * bool(np.isfinite(row["time"]))
            facts = f"It reaches {row['value']:.6g} ± {each.error:.2g}{when}, for a bound of"
            facts += f" {row['bound']:.6g}."
            exceeded = each.excess.highest > rtol(name)
            exceeded |= title in found.answer.violations and not is_plan
            if exceeded and not found.structure.optimising:
                told[title] = f"The simulation violates {title}. {facts}"
            elif each.reach > rtol(name) and (is_plan or row["bound"]):  # not a bound of zero
                told[title] = f"The true solution may violate {title}. {facts}"
        others = [] if is_plan else [t for t in found.answer.violations if t not in told]
        yield from (f"The simulation violates {title}." for title in others)
        yield from list(told.values())[:_MOST_WARNINGS]
        if (more := len(told) - _MOST_WARNINGS) > 0:
            yield f"The same holds for {more} more in the table of limits."
