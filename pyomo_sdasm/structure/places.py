"""Where a component function applies: its inputs and outputs, matched by list and by index."""

import contextlib
import itertools
import numbers
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyomo.core.base.constraint import Constraint
from pyomo.core.base.expression import ExpressionData
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.var import VarData
from pyomo.dae import ContinuousSet

from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.modeling.signature import is_list
from pyomo_sdasm.structure.series import Series, as_tuple, axis_of

Index = tuple[Any, ...]
_SeriesByIndex = dict[Index, Series]  # by the indices other than time


@dataclass(frozen=True)
class Place:
    """What each input and output is at some points of one time axis, or at one without time."""

    time: Any
    keys: list[Any]  # the times, or [None]
    inputs: dict[str, list[Any]]
    outputs: dict[str, list[Any]]
    name: str = ""  # if not that of its first output


class _Member(NamedTuple):
    key: Index
    member: Any
    time: Any = None
    t: Any = None


def places_of(
    name: str, inputs: Mapping[str, Any], outputs: Mapping[str, Any], times: Sequence[Any]
) -> list[Place]:
    """The places of a function in a discretised model, by the indices of its first output."""
    ports = {**outputs, **inputs}
    what = {
        port: f"{'Input' if port in inputs else 'Output'} '{port}' of component function '{name}'"
        for port in ports
    }
    for port, given in ports.items():
        _require_components(given, what[port])
    count = max((len(given) for given in ports.values() if is_list(given)), default=1)
    places = []
    for entry in range(count):
        by_index = {
            port: _series_by_index(given[entry] if is_list(given) else given, times, what[port])
            for port, given in ports.items()
        }
        for port in outputs:
            _require_variables(by_index[port], times, what[port])
        leading = by_index[next(iter(outputs))]
        matched = {p: _matched(by_index[p], leading, what[p], p in inputs) for p in ports}
        for k, first in enumerate(leading.values()):
            along = {port: _along(matched[port][k], first, what[port]) for port in ports}
            sides = ({port: along[port] for port in side} for side in (inputs, outputs))
            keys = [None] if first.static else list(first.time)
            places.append(Place(first.time, keys, next(sides), next(sides)))
    return places


def series_in(given: Any, times: Sequence[Any], what: str) -> list[Series]:
    """Each series of a component or a slice that varies in time."""
    _require_components(given, what)
    found = list(_series_by_index(given, times, what).values())
    firsts = [series.first for series in found]
    if times and any(getattr(m, "model", times[0].model)() is not times[0].model() for m in firsts):
        raise ModelError(f"{what} is of another model. Take it from the one in the Problem.")
    if any(s.time is None or getattr(s.first, "ctype", 0) is Constraint for s in found):
        raise ModelError(
            f"{what} needs a Var or an Expression that is indexed by time, and {found[0].name} is"
            " not."
        )
    return found


def _require_components(given: Any, what: str) -> None:
    """Refuse anything but components, and numbers in a list (a flap angle for each phase)."""
    for entry in given if is_list(given) else [given]:
        number = is_list(given) and isinstance(entry, numbers.Real)
        if not (
            number or isinstance(entry, IndexedComponent_slice) or hasattr(entry, "is_indexed")
        ):
            raise ModelError(
                f"{what} must be a component of the model, not {entry!r}. For a formula, add an"
                " Expression."
            )


def _series_by_index(given: Any, times: Sequence[Any], what: str) -> _SeriesByIndex:
    is_slice = isinstance(given, IndexedComponent_slice)
    name = "the slice" if is_slice else f"'{getattr(given, 'name', given)}'"
    members = list(_members(given, times))
    if len({len(member.key) for member in members}) != 1:
        raise _not_along_time(what, name)
    place = _time_place(members, times)
    by_index: _SeriesByIndex = {}
    for key, member, time, t in members:
        if place is None:
            time, t = None, None
        else:
            key, t = key[:place] + key[place + 1 :], key[place]
        (by_index.get(key) or by_index.setdefault(key, Series(name, time))).members[t] = member
    return by_index


def _members(given: Any, times: Sequence[Any]) -> Iterator[_Member]:
    """All that a component or a slice holds. A slice over Blocks may give whole components."""
    if isinstance(given, IndexedComponent_slice):
        for index, part in given.wildcard_items():
            for found in _members(part, times):
                yield found._replace(key=as_tuple(index) + found.key)
    elif isinstance(given, ContinuousSet):
        time = given if any(given is time for time in times) else None
        yield from (_Member((t,), t, time, t) for t in given)
    elif hasattr(given, "is_indexed") and given.is_indexed():
        time, place = axis_of(given, times)
        for index in given.index_set() if given.index_set().isfinite() else list(given):
            with contextlib.suppress(KeyError, IndexError, ValueError):  # skipped, or no value
                key, member = as_tuple(index), given[index]
                yield _Member(
                    key,
                    member,
                    *(_axis_and_time(member, times) if time is None else (time, key[place])),
                )
    else:
        yield _Member((), given, *_axis_and_time(given, times))


def _axis_and_time(member: Any, times: Sequence[Any]) -> tuple[Any, Any]:
    """A member's ContinuousSet and time, from its own index or its Block's."""
    while hasattr(member, "parent_component") and member.parent_component() is not None:
        time, place = axis_of(member.parent_component(), times)
        if time is not None:
            return time, as_tuple(member.index())[place]
        member = member.parent_block()
    return None, None


def _time_place(members: Sequence[_Member], times: Sequence[Any]) -> int | None:
    """The position of time in the keys. For a slice of plain numbers it is found by value."""
    for place in range(len(members[0].key)):
        if all(m.time is not None and m.key[place] == m.t for m in members):
            return place
        bare = all(isinstance(m.member, numbers.Real) and m.time is None for m in members)
        if bare and any({m.key[place] for m in members} == set(time) for time in times):
            return place
    return None


def _require_variables(by_index: _SeriesByIndex, times: Sequence[Any], what: str) -> None:
    for series in by_index.values():
        members = series.members.values()
        if not all(isinstance(v, VarData | ExpressionData) for v in members):
            raise ModelError(f"{what} must be a Var, an Expression or an ExternalFunction.")
        if series.static and _axis_and_time(series.first, times)[0] is not None:
            raise ModelError(f"{what} is at one time only. Pass the Var or a slice over time.")
        if fixed := [v.name for v in members if isinstance(v, VarData) and v.fixed]:
            raise ModelError(
                f"{what} is fixed, as '{fixed[0]}', so the model already determines it. Unfix it."
            )


def _matched(
    by_index: _SeriesByIndex, leading: _SeriesByIndex, what: str, shared: bool
) -> list[Series]:
    """The series for each `leading` index. A `shared` one may lack some or all of the indices."""
    if by_index.keys() == leading.keys():
        return [by_index[key] for key in leading]
    size, whole = len(next(iter(by_index))), len(next(iter(leading)))
    picks = [
        keys
        for pick in itertools.permutations(range(whole), size)
        if set(keys := [tuple(key[k] for k in pick) for key in leading]) == by_index.keys()
    ]
    if len(picks) == 1 and (shared or size == whole):
        return [by_index[key] for key in picks[0]]
    name = next(iter(by_index.values())).name
    if not whole:
        raise _not_along_time(what, name)
    raise ModelError(
        f"{what} does not match the first output: {name} has {_indices(by_index)}, and that output"
        f" has {_indices(leading)}. Give both the same indices, or pass lists with one entry for"
        " each place."
    )


def _indices(by_index: _SeriesByIndex) -> str:
    keys = [f"[{','.join(map(str, key))}]" for key in by_index]
    shown = ", ".join(keys if len(keys) <= 4 else [*keys[:2], "...", keys[-1]])
    return "no index but time" if () in by_index else f"the indices {shown}"


def _not_along_time(what: str, name: str) -> ModelError:
    return ModelError(
        f"{what} must have one value at each time of this model, and {name} does not. To pick one"
        " index of several, pass a slice such as m.x[:, 'a']."
    )


def _along(series: Series, first: Series, what: str) -> list[Any]:
    """The members of `series` at each time of the axis of `first`."""
    time = first.time
    if first.static and not series.static:
        raise ModelError(f"{what} varies in time, so the outputs must be indexed by time too.")
    if series.static:
        return [series.first] * (1 if first.static else len(time))
    if series.time is not None and series.time is not time:
        raise ModelError(
            f"{what} runs along '{series.time.name}', but its place runs along '{time.name}'. A"
            " function cannot mix time axes: pass lists, with one entry for each phase."
        )
    if any(t not in series.members for t in time):
        raise _not_along_time(what, series.name)
    return [series.members[t] for t in time]
