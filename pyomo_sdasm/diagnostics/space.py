"""Where Pyomo's schemes for a derivative in space do not give what the user expects."""

from collections.abc import Iterator

import numpy as np
from pyomo.dae import DerivativeVar

from pyomo_sdasm.errors import quoted
from pyomo_sdasm.structure.layout import Role, Structure
from pyomo_sdasm.structure.series import Series


def space_derivative_notes(structure: Structure) -> Iterator[str]:
    in_space = [
        series
        for series, role in structure.roles.items()
        if isinstance(series.first.parent_component(), DerivativeVar) and role != Role.DERIVATIVE
    ]
    if names := [s.first.parent_component().name for s in in_space if _is_one_sided(s)]:
        yield (
            f"The second derivative {quoted(names)} is taken from one side, so diffusion is"
            " probably wrong. Discretise space by finite differences with scheme='CENTRAL'."
        )
    if names := [series.name for series in in_space if _has_no_effect(structure, series)]:
        yield (
            f"The scheme for space gives {quoted(names)} no equation, so a boundary condition on"
            " it has no effect. Write the difference out, as in m.u[t, 1] == m.u[t, m.x.prev(1)]."
        )


def _is_one_sided(series: Series) -> bool:
    """Whether it is a second derivative by a one-sided scheme.

    Collocation on several elements is one-sided: it joins their values, but not their slopes.
    """
    space, *again = series.first.parent_component().get_continuousset_list()
    info = space.get_discretization_info()
    two_sided = "CENTRAL" in info.get("scheme", "CENTRAL") or info.get("nfe") == 1
    return any(wrt is space for wrt in again) and not two_sided


def _has_no_effect(structure: Structure, series: Series) -> bool:
    """Whether it has no discretisation equation, and is fixed or only in a boundary condition."""
    member = list(series.members.values())[-1]
    derivative = member.parent_component()
    formulas = derivative.parent_block().component(f"{derivative.local_name}_disc_eq")
    if formulas is None or member.index() in formulas:
        return False
    if (column := structure.translation.column(member)) < 0:
        return bool(member.fixed)
    rows = structure.rows_of([column])
    return len(rows) == 1 and not np.any(
        structure.role[structure.columns_of(rows[0])] == Role.DERIVATIVE
    )
