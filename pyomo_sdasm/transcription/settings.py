"""The numbers of a model that a case may change: mutable Params and fixed values."""

from collections.abc import Iterable, Iterator
from numbers import Real
from typing import Any

import pyomo.core as pyo
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.dae import DerivativeVar

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.structure.layout import Structure
from pyomo_sdasm.structure.series import all_series


def named(model: Any, name: str) -> Any:
    """The component, member or slice of this name, or None."""
    try:
        return model.find_component(name)
    except Exception:  # Pyomo's parser raises OSError, KeyError and more for what is no name
        return None


def members_of(model: Any, name: str) -> list[Any]:
    """What a column of cases sets. The name of an indexed component sets all of its members."""
    found, column = named(model, name), f"The column {name!r} of the cases"
    found = pyo.Reference(found) if isinstance(found, IndexedComponent_slice) else found
    kind = getattr(found, "ctype", None)
    if (kind is pyo.Param and not found.parent_component().mutable) or _is_constant(model, name):
        raise InputError(f"{column} is a Param that is not mutable. Declare it with mutable=True.")
    if kind not in (pyo.Param, pyo.Var, DerivativeVar):
        raise InputError(
            f"{column} names no mutable Param and no fixed variable of the model. Write names as"
            " Pyomo prints them, such as mass or v[0]. Labels belong in the table's index or, in a"
            " file, in a first column called case."
        )
    return [found[index] for index in found.index_set()] if found.is_indexed() else [found]


def _is_constant(model: Any, name: str) -> bool:
    """A member of a Param that is not mutable is a plain number, which Pyomo does not find."""
    whole = named(model, name.rpartition("[")[0]) if name.endswith("]") else None
    return isinstance(whole, pyo.Param) and not whole.mutable


def require_fixed(model: Any, names: Iterable[str]) -> None:
    """For the user's own model, before it is discretised."""
    owners: dict[int, str] = {}
    for name in names:
        for member in members_of(model, name):
            if member.is_variable_type() and not member.fixed:
                raise InputError(
                    f"The column {name!r} of the cases sets '{member.name}', which is not fixed."
                    " Fix it in the model, or name its fixed member, such as v[0]."
                )
            if pyo.value(member, exception=False) is None:
                raise InputError(
                    f"'{member.name}' has no value in the model as written. Give it one."
                )
            if owners.setdefault(id(member), name) != name:
                raise InputError(
                    f"The columns {owners[id(member)]!r} and {name!r} set the same number."
                )


def settings_of(block: Any, name: str) -> list[Any]:
    """In a discretised model, where a final value has become an equation with a Param."""
    members = [_standing_for(block, member) for member in members_of(block.model(), name)]
    return [member for member in members if member.is_fixed()]


def _standing_for(block: Any, member: Any) -> Any:
    is_end = member.is_variable_type() and member.name in block.final_value
    return block.final_value[member.name] if is_end else member


def all_settings(structure: Structure) -> Iterator[tuple[str, list[Any]]]:
    """Each by its name. What is given at all times counts once, for a shift of all its values."""
    block, axes = structure.block, structure.timeline.axes
    for series in [*all_series(block.model(), axes, pyo.Param, active=True), *structure.series]:
        given = [m for m in series.members.values() if m.is_fixed() and m.value is not None]
        if given and not structure.is_ours(series.name) and isinstance(given[0].value, Real):
            yield (series.name if given[1:] or series.static else given[0].name), given
    yield from ((name, [value]) for name, value in block.final_value.items())
