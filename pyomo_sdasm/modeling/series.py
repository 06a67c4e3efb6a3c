"""A model's components as series in time, however they are indexed and nested."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.nlp.translation import BLOCKS


@dataclass(eq=False)
class Series:
    """One scalar quantity, such as `tank[:].level['a']`, named `tank.level[a]`.

    `members` maps each time to its component. What does not vary in time has the one key None.
    """

    name: str
    members: dict[Any, Any] = field(default_factory=dict)

    @property
    def static(self) -> bool:
        return None in self.members

    @property
    def first(self) -> Any:
        return next(iter(self.members.values()))

    @property
    def unit(self) -> str:
        return unit_of(self.first)


def unit_of(member: Any) -> str:
    """A component's Pyomo units, or else the end of a doc like "altitude [km]"."""
    if not hasattr(member, "parent_component"):
        return ""
    component = member.parent_component()
    units = component.get_units() if hasattr(component, "get_units") else None
    if units is not None:
        return "" if str(units) == "dimensionless" else str(units)
    written = re.search(r"\[([^\[\]]+)\]\s*$", component.doc or "")
    return written[1] if written else ""


def time_place(component: Any, time: Any) -> int | None:
    """Where in a component's index the time stands."""
    if not component.is_indexed():
        return None
    place, places = 0, []
    for subset in component.index_set().subsets():
        if subset is time:
            places.append(place)
        place += subset.dimen if isinstance(subset.dimen, int) else 1
    if len(places) > 1:
        raise ModelError(f"'{component.name}' is indexed by time twice. Use one time index.")
    return places[0] if places else None


def all_series(model: Any, time: Any, kind: Any) -> list[Series]:
    """Every series of one kind of component, in inactive blocks too, in order of declaration."""
    found: dict[str, Series] = {}
    for name, at, member in _members(model, time, kind, "", None):
        series = found.get(name) or found.setdefault(name, Series(name))
        series.members[at] = member
    return list(found.values())


def _members(
    block: Any, time: Any, kind: Any, path: str, now: Any
) -> Iterator[tuple[str, Any, Any]]:
    kinds = kind if isinstance(kind, tuple) else (kind,)
    for component in block.component_objects((*kinds, *BLOCKS), descend_into=False):
        if component.is_reference():
            continue
        place, stem = time_place(component, time), path + component.local_name
        wanted, nested = component.ctype in kinds, component.ctype in BLOCKS
        for index, member in component.items():
            rest = index if type(index) is tuple else () if index is None else (index,)
            at = now
            if place is not None:
                at, rest = rest[place], rest[:place] + rest[place + 1 :]
            name = f"{stem}[{','.join(map(str, rest))}]" if rest else stem
            if wanted:
                yield name, at, member
            if nested:
                yield from _members(member, time, kind, name + ".", at)
