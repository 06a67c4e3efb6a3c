"""A model's components as series in time, however they are indexed and nested."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pyomo.core as pyo
from pyomo.core.base.units_container import UnitsError
from pyomo.core.base.units_container import units as pyomo_units
from pyomo.core.expr import identify_variables

from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.nlp.translation import BLOCKS


@dataclass(eq=False)
class Series:
    """One scalar quantity, such as `tank[:].level['a']`, named `tank.level[a]`.

    `members` maps each time to its component. What does not vary in time has the one key None.
    """

    name: str
    time: Any = None  # its ContinuousSet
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
    if units is None and component.ctype is pyo.Expression and component.is_indexed():
        units = derived_units(member)
    if units is not None:
        return "" if str(units) == "dimensionless" else str(units)
    written = re.search(r"\[([^\[\]]+)\]\s*$", component.doc or "")
    return written[1] if written else ""


def derived_units(expression: Any) -> Any:
    """An expression's units, if all its variables have some. Otherwise pint is not imported."""
    if expression.expr is None:
        return None
    variables = list(identify_variables(expression))
    if not variables or any(variable.get_units() is None for variable in variables):
        return None
    try:
        return pyomo_units.get_units(expression)
    except UnitsError:
        return None


def time_place(component: Any, time: Any) -> int | None:
    """The position of the time in a component's index, or None."""
    if not component.is_indexed():
        return None
    place, places = 0, []
    for subset in component.index_set().subsets(expand_all_set_operators=False):
        if subset is time:
            places.append(place)
        place += subset.dimen if isinstance(subset.dimen, int) else 1
    if len(places) > 1:
        raise ModelError(f"'{component.name}' is indexed by time twice. Use one time index.")
    return places[0] if places else None


def axis_of(component: Any, times: Sequence[Any]) -> tuple[Any, int]:
    """Which of the `times` indexes a component, or None, and where in its index that stands."""
    found = [(time, place) for time in times if (place := time_place(component, time)) is not None]
    if len(found) > 1:
        raise _two_axes(component, found[0][0], found[1][0])
    return found[0] if found else (None, 0)


def _two_axes(component: Any, one: Any, other: Any) -> ModelError:
    return ModelError(
        f"'{component.name}' is indexed by both '{one.name}' and '{other.name}', so these cannot"
        " both be phases. If one is space, discretise it and leave it out of phases=."
    )


def as_tuple(index: Any) -> tuple[Any, ...]:
    """A Pyomo index as a tuple. Pyomo gives a single part by itself, and None for no index."""
    return index if type(index) is tuple else () if index is None else (index,)


def all_series(
    model: Any, times: Sequence[Any], kind: Any, active: bool | None = None
) -> list[Series]:
    """Every series of one kind of component, in order of declaration; by default inactive too."""
    found: dict[str, Series] = {}
    kinds = kind if isinstance(kind, tuple) else (kind,)

    def visit(block: Any, path: str, outer: Any, now: Any) -> None:
        for component in block.component_objects((*kinds, *BLOCKS), active, descend_into=False):
            if component.is_reference():
                continue
            (time, place), stem = axis_of(component, times), path + component.local_name
            if time is not None and outer is not None and time is not outer:
                raise _two_axes(component, outer, time)
            axis = outer if time is None else time
            wanted, nested = component.ctype in kinds, component.ctype in BLOCKS
            names = {(): stem}  # by the indices other than time
            for index, member in _items(component):
                if active and not getattr(member, "active", True):
                    continue
                at, rest = now, as_tuple(index)
                if time is not None:
                    at, rest = rest[place], rest[:place] + rest[place + 1 :]
                if (name := names.get(rest)) is None:
                    name = names[rest] = f"{stem}[{','.join(map(str, rest))}]"
                if wanted:
                    series = found.get(name) or found.setdefault(name, Series(name, axis))
                    series.members[at] = member
                if nested:
                    visit(member, name + ".", axis, at)

    visit(model, "", None, None)
    return list(found.values())


def _items(component: Any) -> Iterable[tuple[Any, Any]]:
    """The (index, member) pairs. For a Param, only the mutable members that exist already."""
    if component.ctype is not pyo.Param:
        return component.items()
    return component.sparse_items() if component.mutable else ()
