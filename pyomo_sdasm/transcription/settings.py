"""The numbers of a model that a case may change: mutable Params and fixed values."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from numbers import Real
from typing import Any

import pyomo.core as pyo
from pyomo.dae import DerivativeVar

from pyomo_sdasm.errors import InputError
from pyomo_sdasm.nlp.expressions import NO_BOUND, Reader, as_bounds
from pyomo_sdasm.nlp.function import WithSettings
from pyomo_sdasm.pyomo_private import rule_of
from pyomo_sdasm.structure.layout import Structure
from pyomo_sdasm.structure.series import all_series


def named(model: Any, name: str) -> Any:
    """The component, member or slice of this name, or None."""
    try:
        return model.find_component(re.sub(r"(?<=[\[,]):(?=[],])", "*", name))
    except Exception:  # Pyomo's parser raises OSError, KeyError and more for what is no name
        return None


def members_of(model: Any, name: str) -> list[Any]:
    """What a column of cases sets. The name of an indexed component sets all of its members."""
    found, column = named(model, name), f"The column {name!r} of the cases"
    kind = getattr(found, "ctype", None)
    if (kind is pyo.Param and not _is_mutable(found)) or _is_constant(model, name):
        raise InputError(f"{column} is a Param that is not mutable. Declare it with mutable=True.")
    if kind not in (pyo.Param, pyo.Var, DerivativeVar):
        raise InputError(
            f"{column} names no mutable Param and no fixed variable of the model. Write names as"
            " Pyomo prints them, such as mass or v[0]. Labels belong in the table's index or, in a"
            " file, in a first column called case."
        )
    return [found[index] for index in found.index_set()] if found.is_indexed() else [found]


def _is_mutable(param: Any) -> bool:
    """A slice is a reference, whose members may belong to several Params."""
    members = param.values() if param.is_reference() else [param]
    return all(member.parent_component().mutable for member in members)


def _is_constant(model: Any, name: str) -> bool:
    """A member of a Param that is not mutable is a plain number, which Pyomo does not find."""
    whole = named(model, name.rpartition("[")[0]) if name.endswith("]") else None
    return isinstance(whole, pyo.Param) and not whole.mutable


def require_fixed(model: Any, names: Iterable[str]) -> None:
    """For the user's own model, before it is discretised."""
    owners: dict[int, str] = {}
    settings = []
    for name in names:
        for member in members_of(model, name):
            if member.is_variable_type() and not member.fixed:
                raise InputError(
                    f"The column {name!r} of the cases sets '{member.name}', which is not fixed."
                    " Fix it in the model, or name its fixed member, such as v[0]."
                )
            value = pyo.value(member, exception=False)
            if not (isinstance(value, Real) and abs(float(value)) < NO_BOUND):
                raise InputError(
                    f"'{member.name}' is {value} in the model as written, so a case cannot change"
                    f" it. Give it a number smaller than {NO_BOUND:g}."
                )
            if owners.setdefault(id(member), name) != name:
                raise InputError(
                    f"The columns {owners[id(member)]!r} and {name!r} set the same number."
                )
            settings.append(member)
    _refuse_copies(model, Reader(settings))


def _refuse_copies(model: Any, reader: Reader) -> None:
    """Pyomo evaluates the formula in a Param's initialize= once, so no case would change it."""
    for param in model.component_objects(pyo.Param, active=True):
        try:
            *_, index = param.sparse_keys()
            formula = rule_of(param)(param.parent_block(), index)
            is_copy = reader.is_set(formula) and not reader.is_set(param[index])
        except Exception:  # it has no rule, or one that does not work a second time
            continue
        if is_copy:
            raise InputError(
                f"The Param '{param.name}' was computed once, as {formula}, so it would not follow"
                " the cases. Make it an Expression, or write value(...) if it should not change."
            )


def outside_bounds(structure: Structure) -> Iterator[str]:
    """A warning for each fixed variable that a case sets outside its bounds. No solve sees that."""
    structure.translation.apply()
    for setting, value in structure.translation.settings:
        lower, upper = as_bounds(*getattr(setting, "bounds", (None, None)))
        if not lower <= value <= upper:
            yield f"'{setting.name}' is fixed at {value:g}, outside its bounds {setting.bounds}."


def settings_of(block: Any, name: str) -> list[Any]:
    """In a discretised model, where a final value has become an equation with a Param."""
    members = [_standing_for(block, member) for member in members_of(block.model(), name)]
    return [member for member in members if member.is_fixed()]


def _standing_for(block: Any, member: Any) -> Any:
    is_end = member.is_variable_type() and member.name in block.final_value
    return block.final_value[member.name] if is_end else member


def require_effect(structure: Structure, columns: Iterable[str], counts: Sequence[int]) -> None:
    """A rule that took a Param's value() would give every case the same answer.

    `counts` has the number of settings for each column.
    """
    translation, timeline = structure.translation, structure.timeline
    (piece,) = (p for p in translation.function.pieces if isinstance(p, WithSettings))
    used = -1 - piece.whole.jacobian_pattern.columns
    listed = max(len(mesh.listed) for mesh in structure.meshes)
    courses = (given for _, given in all_settings(structure) if len(given) > listed)
    timed = {id(m) for given in courses for m in given[1:]}  # the first may be an initial condition
    for name, stop, count in zip(columns, accumulate(counts), counts):
        own = [setting for setting, _ in translation.settings[stop - count : stop]]
        bounds = (bound for *_, bound in translation.set_bounds)
        in_rows = ((stop - count <= used) & (used < stop)).any()
        if not (in_rows or any(map(Reader(own).is_set, bounds))):
            raise InputError(
                f"The column {name!r} of the cases has no effect: no equation, bound or quantity"
                " refers to it. Use the component itself in the model, and not its value(). For an"
                " initial value, name the fixed variable, such as v[0]."
            )
        if count == 1 and id(own[0]) in timed and not timeline.is_given:
            raise InputError(
                f"The column {name!r} of the cases sets one instant of what is given at all times,"
                " so its effect would depend on the mesh. Set all times, with a name such as wind"
                " or wind[:,east], or write it as a formula of time with scalar Params."
            )


def all_settings(structure: Structure) -> Iterator[tuple[str, list[Any]]]:
    """Each by its name. What is given at all times counts once, for a shift of all its values."""
    block, axes = structure.block, structure.timeline.axes
    for series in [*all_series(block.model(), axes, pyo.Param, active=True), *structure.series]:
        given = [m for m in series.members.values() if m.is_fixed() and m.value is not None]
        if given and not structure.is_ours(series.name) and isinstance(given[0].value, Real):
            yield (series.name if given[1:] or series.static else given[0].name), given
    yield from ((name, [value]) for name, value in block.final_value.items())
