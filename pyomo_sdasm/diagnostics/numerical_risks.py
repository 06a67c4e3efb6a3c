"""Further warnings of `check`: often harmless, but the likely causes if a solve fails."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pyomo.core.base.units_container import UnitsError
from pyomo.core.expr import identify_variables
from pyomo.dae import DerivativeVar
from pyomo.util.check_units import assert_units_consistent

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.errors import ModelError, quoted
from pyomo_sdasm.nlp.expressions import Reader
from pyomo_sdasm.nlp.plugin import given_scales
from pyomo_sdasm.structure.layout import Role, Structure
from pyomo_sdasm.structure.matching import influenced, match, surplus, unmatched

_EXTREME_SIZE = 1e8  # and its inverse
_EXTREME_SLOPE = 1e10
_FAR_OUTSIDE = 2.0  # in domain widths: no surrogate can be extrapolated so far


def numerical_risks(structure: Structure, given: Array, x: Array) -> Iterator[str]:
    """The warnings. `given` has the initial values, and `x` those with the algebraics solved."""
    yield from _inputs_outside_domains(structure, x)
    yield from _functions_without_effect(structure)
    yield from _fixed_outside_bounds(structure)
    yield from _unused_variables(structure)
    yield from _higher_index(structure)
    yield from _inconsistent_units(structure)
    yield from _kinks(structure)
    yield from _extreme_sizes(structure, given)
    yield from _extreme_slopes(structure, x)


def refuse_inputs_far_outside_domains(structure: Structure, x: Array) -> None:
    """For a new run: all its evaluations would be wasted. `check` only warns of this."""
    for message in _inputs_outside_domains(structure, x, _FAR_OUTSIDE):
        raise ModelError(message)


def _typical_rows(structure: Structure) -> dict[int, Any]:
    """The user's constraints, with one member for each that holds along the path."""
    typical = ~structure.along_path | np.isin(structure.row_position, structure.timeline.middles)
    typical &= ~structure.discretising
    owners = {row: structure.translation.owners[row] for row in np.flatnonzero(typical).tolist()}
    names = structure.row_names
    return {row: o for row, o in owners.items() if names[row] and not structure.is_ours(names[row])}


def _known_without_integration(structure: Structure, x: Array) -> Indices:
    """The columns that follow from fixed values and time alone, and that x has solved for."""
    translation = structure.translation
    with np.errstate(all="ignore"):
        residuals = np.abs(translation.function.values(x) - translation.lower)
        solved = residuals <= 1e-6 * (abs(translation.function.jacobian(x)) @ np.abs(x)) + 1e-12
    differential = structure.incidence @ (structure.role == Role.DERIVATIVE) > 0
    rows = np.flatnonzero(structure.equality & solved[: len(differential)] & ~differential)
    incidence = structure.incidence[rows]
    matched = match(incidence)
    unknown = unmatched(matched, incidence.shape[1]) | (structure.role == Role.OUTPUT)
    return np.flatnonzero(~influenced(incidence, matched, unknown))


def _inputs_outside_domains(structure: Structure, x: Array, widths: float = 1e-6) -> Iterator[str]:
    known = _known_without_integration(structure, x)
    for slot in structure.slots:
        signature = slot.signature
        ranges = zip(signature.inputs, slot.inputs.T, signature.lower, signature.upper)
        for name, columns, lower, upper in ranges:
            values = x[np.intersect1d(columns, known)]
            excess = np.maximum(lower - values, values - upper)
            if (excess > widths * (upper - lower)).any():
                yield (
                    f"Input '{name}' of '{signature.name}' takes the value"
                    f" {values[excess.argmax()]:.6g}, outside its domain ({lower:.6g},"
                    f" {upper:.6g}). Check the units, or widen the domain."
                )


def _functions_without_effect(structure: Structure) -> Iterator[str]:
    """Warn if a simulation's QoI does not depend on a function. Any optimum may depend on it."""
    if structure.optimising:
        return
    incidence = structure.incidence[np.flatnonzero(structure.equality)]
    matched = match(incidence)
    for slot in structure.slots:
        outputs = np.isin(np.arange(incidence.shape[1]), slot.outputs)
        moved = influenced(incidence, matched, outputs)
        if not any(moved[structure.columns_of(row)].any() for row in structure.qoi_rows):
            yield f"The QoI does not depend on '{slot.signature.name}', so it needs no evaluations."


def _fixed_outside_bounds(structure: Structure) -> Iterator[str]:
    for series in structure.series:
        for v in series.members.values():
            if not v.fixed or v.value is None:
                continue
            if (v.has_lb() and v.value < v.lb) or (v.has_ub() and v.value > v.ub):
                yield f"'{v.name}' is fixed at {v.value:g}, outside its bounds {v.bounds}."
                break


def _unused_variables(structure: Structure) -> Iterator[str]:
    used = np.append(structure.used, False)[structure.columns].sum(axis=1)  # -1 is unused
    components = [series.first.parent_component() for series in structure.series]
    # A PDE uses its derivatives everywhere but on the boundary.
    partly_used = {id(c) for c, n in zip(components, used) if n and isinstance(c, DerivativeVar)}
    names = [
        series.name
        for series, component, is_used in zip(structure.series, components, used)
        if not is_used
        and id(component) not in partly_used
        and series.first.parent_block().active
        and not structure.is_ours(series.name)
        and not all(variable.fixed for variable in series.members.values())
    ]
    if names:
        yield f"No equation uses {quoted(names)}."


def _higher_index(structure: Structure) -> Iterator[str]:
    """Warn if the states do not determine all other variables, as they do at index 1."""
    rows, columns = map(np.hstack, zip(*map(structure.equations_at, structure.timeline.middles)))
    rows = rows[~structure.collocation[rows]]
    columns = columns[structure.role[columns] != Role.STATE]
    overdetermined = rows[surplus(structure.incidence[rows][:, columns])]
    written = _typical_rows(structure)
    if names := [structure.name(row) for row in overdetermined if row in written]:
        yield (
            f"The DAE's index is above 1, through {quoted(names)}. The initial conditions must be"
            " consistent with these equations and their derivatives, and algebraic variables"
            " converge at a lower order."
        )


def _inconsistent_units(structure: Structure) -> Iterator[str]:
    names = []
    for row, constraint in _typical_rows(structure).items():
        if all(v.get_units() is not None for v in identify_variables(constraint.expr)):
            try:
                assert_units_consistent(constraint)
            except UnitsError:
                names.append(structure.name(row))
    if names:
        yield (
            f"The units do not agree in {quoted(names)}. Pyomo converts nothing by itself: use"
            " units.convert."
        )


def _kinks(structure: Structure) -> Iterator[str]:
    reader = Reader()
    names = [
        structure.name(row)
        for row, constraint in _typical_rows(structure).items()
        if not reader.constraint(constraint)[0].smooth
    ]
    if names:
        yield (
            f"There is a kink or a jump in {quoted(names)}. If the trajectory crosses it, the"
            " solve may fail and the mesh converges slowly. Round it off if you can."
        )


def _extreme_sizes(structure: Structure, x: Array) -> Iterator[str]:
    scaled = {id(component) for component, _ in given_scales(structure.block.model())}
    sizes = np.abs(np.append(x, 0.0))[structure.columns].max(axis=1)
    for series, size in zip(structure.series, sizes):
        chosen = structure.roles[series] in (Role.STATE, Role.CONTROL, Role.PARAMETER)
        extreme = size > _EXTREME_SIZE or 0 < size < 1 / _EXTREME_SIZE
        if chosen and extreme and id(series.first) not in scaled:
            yield (
                f"'{series.name}' is badly scaled: its initial size is {size:.2g}. If solves fail,"
                " change its unit or give it a scaling_factor."
            )


def _extreme_slopes(structure: Structure, x: Array) -> Iterator[str]:
    scaled = {id(c.parent_component()) for c, _ in given_scales(structure.block.model())}
    with np.errstate(all="ignore"):
        slopes = abs(structure.translation.function.jacobian(x)).max(axis=1).toarray().ravel()
    for row, constraint in _typical_rows(structure).items():
        extreme = slopes[row] > _EXTREME_SLOPE or 0 < slopes[row] < 1 / _EXTREME_SLOPE
        if extreme and id(constraint.parent_component()) not in scaled:
            yield (
                f"'{structure.name(row)}' is badly scaled: its largest coefficient is"
                f" {slopes[row]:.2g}. If solves fail, change units or give it a scaling_factor."
            )
