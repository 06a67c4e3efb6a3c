"""Which variables are controls: those that the equations leave free."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.var import VarData
from scipy import sparse

from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.structure.layout import Role, Structure
from pyomo_sdasm.structure.matching import match, unmatched
from pyomo_sdasm.structure.series import Series

# Matching costs that are added to those of the roles, which run from 0 to 20.
_INVERTS, _SETS_STATE, _DECLARED = 3, 5, 1e6

_PROBES = 5  # times at which to look, since a control may act for a part of the time only


def declared_variables(model: Any, declared: Sequence[Any], steady: bool = False) -> set[int]:
    """The ids of the variables in `controls=` or `held=`, as far as they exist yet."""
    ids = set()
    for given in declared:
        if isinstance(given, IndexedComponent_slice):
            given = pyo.Reference(given)
        if steady and isinstance(given, VarData):
            given = pyo.Reference(given)
        if not isinstance(given, pyo.Var) or isinstance(given, VarData):
            raise ModelError(
                "controls= and held= take lists of Vars that are indexed by time, not"
                f" {getattr(given, 'name', given)!r}."
            )
        if any(variable.model() is not model for variable in given.values()):
            raise ModelError(
                f"'{given.name}' in controls= or held= belongs to another model. Take it from the"
                " model that you pass to the Problem."
            )
        ids |= {id(variable) for variable in given.values()}
    return ids


def declared_series(
    all_series: Iterable[Series], ids: set[int], steady: bool = False
) -> list[Series]:
    found = [series for series in all_series if id(series.first) in ids]
    for series in found:
        if series.static and not steady:
            raise ModelError(
                f"controls= and held= take Vars that are indexed by time, not '{series.name}'."
            )
    return found


def find_controls(structure: Structure, declared: Sequence[Series]) -> list[Series]:
    parts = structure.timeline.parts
    positions = np.array([np.linspace(p.start + 1, p.stop - 1, _PROBES) for p in parts], dtype=int)
    return [s for k in np.unique(positions) for s in _free_at(structure, k, set(declared))]


def find_determined(structure: Structure, declared: Sequence[Series]) -> list[Series]:
    """The variables without time that equations determine. The others are the design.

    They count as algebraic only where they may follow a function's outputs.
    """
    if not (structure.timeline.is_steady or any((s.position < 0).any() for s in structure.slots)):
        return []
    free = set(_free_at(structure, -1, set(declared)))
    scalars = structure.series_of[structure.used & (structure.role == Role.PARAMETER)]
    return [structure.series[k] for k in scalars if structure.series[k] not in free]


def _free_at(structure: Structure, position: int, declared: set[Series]) -> list[Series]:
    """The variables at one time that a least-cost matching of the equations leaves free.

    Where there is a choice, a state is determined by its collocation equation, not by one of the
    user's. An equation `y == ...` is taken to define y, and a variable with two bounds is more
    likely to be a control. So is a function's input without time. A function is not solved
    backwards for its input, which would make the slack of a limit on its output the control.
    """
    rows, columns = structure.equations_at(position)
    incidence, role = structure.incidence[rows][:, columns], structure.role[columns]
    defined = {id(structure.left_side(row)) for row in rows}
    series = [structure.series[index] for index in structure.series_of[columns]]
    variables = [structure.translation.variables[column] for column in columns]
    costs = 4.0 * role
    costs += [2 * (id(v) not in defined) + (v.has_lb() and v.has_ub()) for v in variables]
    costs += [_DECLARED * (s in declared) for s in series]
    for slot in structure.slots if position < 0 else ():
        costs += 1.5 * np.isin(columns, slot.inputs)
    written = sparse.diags(1.0 * ~structure.collocation[rows])
    sets_state = written @ incidence.multiply(role == Role.STATE)
    boxes = sparse.diags(1.0 * np.isin(rows, [k for s in structure.slots for k in s.rows.flat]))
    inverts = boxes @ incidence.multiply(role != Role.OUTPUT)
    costs = incidence.multiply(costs) + _SETS_STATE * sets_state + _INVERTS * inverts
    matched = match(incidence, costs)
    free = unmatched(matched, len(columns)) & structure.used[columns]
    return [series[k] for k in np.flatnonzero(free)]
