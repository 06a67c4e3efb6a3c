"""Which ContinuousSets are time, which are space, and checks that equations do not mix phases."""

from collections.abc import Sequence
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import identify_variables
from pyomo.dae import ContinuousSet, DerivativeVar

from pyomo_sdasm.errors import ModelError, quoted
from pyomo_sdasm.structure.series import all_series

_VARIABLES = (pyo.Var, DerivativeVar)


def time_sets(model: Any, listed: Sequence[Any]) -> list[Any]:
    """The `listed` sets, or else the one that is undiscretised, is named as time, or is alone.

    A steady model has none.
    """
    sets = list(model.component_objects(ContinuousSet, active=True))
    for time in listed:
        if not any(time is each for each in sets):
            raise ModelError(f"Phase '{time.name}' is not in an active part of this model.")
    waiting = [each for each in sets if not each.get_discretization_info()]
    likely = waiting or [each for each in sets if _is_named_as_time(each) or len(sets) == 1]
    times = list(listed) or sorted(likely, key=lambda s: not _is_named_as_time(s))[:1]
    for time in (time for time in times if waiting and time.get_discretization_info()):
        raise ModelError(
            f"'{time.name}' is already discretised, and '{waiting[0].name}' is not. Discretise all"
            " sets, or leave time to the Problem."
        )
    for other in waiting:
        if not any(other is time for time in times):
            raise _undiscretised_error(model, other, times, bool(listed), waiting)
    if waiting and not listed and not _is_named_as_time(times[0]):
        for done in filter(_is_named_as_time, sets):
            raise ModelError(
                f"'{done.name}' is already discretised, and '{times[0].name}' is not. Discretise"
                f" space and leave time to the Problem. If '{times[0].name}' is time, pass"
                f" phases=[sd.Phase(m.{times[0].name})]."
            )
    return times


def _is_named_as_time(axis: Any) -> bool:
    return axis.local_name.lstrip("_").lower() in ("t", "time", "tau")


def _undiscretised_error(
    model: Any, other: Any, times: Sequence[Any], phased: bool, waiting: Sequence[Any]
) -> ModelError:
    """The error for a ContinuousSet that is neither discretised nor taken as time.

    If it indexes a variable together with time, it is treated as space, and otherwise as a phase.
    """
    derivatives = model.component_objects(DerivativeVar)
    second = any(sum(s is other for s in d.get_continuousset_list()) > 1 for d in derivatives)
    line = (
        f"pyo.TransformationFactory('dae.finite_difference').apply_to(m, wrt=m.{other.name},"
        f" nfe=20, scheme='{'CENTRAL' if second else 'BACKWARD'}')"
    )
    along = {id(s.first) for s in all_series(model, [other], _VARIABLES) if not s.static}
    for time in times:
        if any(id(s.first) in along for s in all_series(model, [time], _VARIABLES) if not s.static):
            return ModelError(
                f"ContinuousSet '{other.name}' is not discretised. Beside the time '{time.name}' it"
                f" is taken as space, so add this line after the equations: {line}"
            )
    if phased:
        return ModelError(
            f"ContinuousSet '{other.name}' is not listed as a phase. Add sd.Phase(m.{other.name})"
            " to phases=, or discretise it if it is space."
        )
    phases = ", ".join(f"sd.Phase(m.{each.name})" for each in waiting)
    return ModelError(
        f"The model has {len(waiting)} ContinuousSets ({quoted(s.name for s in waiting)}). If they"
        f" are phases, pass phases=[{phases}]. If one is space, discretise it first, as with"
        f" {line}"
    )


def refuse_mixed_axes(model: Any, times: Sequence[Any]) -> None:
    """Refuse an equation that is indexed by one phase's time and varies with another's."""
    if len(times) < 2:
        return
    variables = all_series(model, times, _VARIABLES)
    owners = {id(v): s for s in variables if not s.static for v in s.members.values()}
    for series in all_series(model, times, (pyo.Constraint, pyo.Expression), active=True):
        seen: dict[str, set[int]] = {}
        members = list(series.members.values())
        for member in () if series.static else members[:1] + members[-1:]:
            found: dict[str, set[int]] = {}
            for variable in identify_variables(member.expr):
                if (owner := owners.get(id(variable))) and owner.time is not series.time:
                    found.setdefault(owner.name, set()).add(id(variable))
            for name in (name for name in found if seen.get(name, found[name]) != found[name]):
                raise ModelError(
                    f"'{series.name}' runs along '{series.time.name}', and follows '{name}' of"
                    " another phase point by point. Each phase has its own mesh: link phases at"
                    " their first and last times, or put both variables in one phase."
                )
            seen = found
