"""A first guess: the user's values, then a simulation marched from element to element."""

from collections.abc import Iterator, Sequence

import numpy as np

from pyomo_sdasm.arrays import Array, Indices, Mask
from pyomo_sdasm.errors import ModelError, quoted
from pyomo_sdasm.nlp.function import VectorFunction
from pyomo_sdasm.nlp.translation import Translation
from pyomo_sdasm.solving.limits import expected_ranges, limit_name
from pyomo_sdasm.solving.newton import solve_rows
from pyomo_sdasm.solving.scaling import ROUND_OFF
from pyomo_sdasm.structure.layout import Role, Structure
from pyomo_sdasm.structure.matching import match, triangular_blocks
from pyomo_sdasm.structure.stages import Stage, events, stages, starts

_DURATION_FACTORS = (1, 4, 1 / 4, 16, 1 / 16, 64, 256)  # on a duration's guess, in the order tried
_MIN_DURATION = 1e-6  # as a share of that guess
_NEAR_ZERO = 1e-2  # a start in place of a zero that is singular


def given_values(structure: Structure) -> Array:
    """The model's initial values, with the missing ones filled in, and inputs in their domains."""
    translation = structure.translation
    x = translation.start()
    missing = np.array([variable.value is None for variable in translation.variables])
    for slot in structure.slots:
        unset = missing[slot.inputs]
        middle = np.broadcast_to(slot.signature.domain.from_unit(np.array(0.5)), unset.shape)
        x[slot.inputs] = np.where(unset, middle, slot.signature.domain.clip(x[slot.inputs]))
    with np.errstate(all="ignore"):
        _hold_starts(structure, x, missing)
        for _ in range(2):
            if not len(broken := _undefined_rows(translation, x)):
                return x
            involved = structure.incidence[broken].getnnz(axis=0) > 0
            x[involved & missing & (x == 0)] = 1.0
        undefined = broken[~np.isfinite(translation.function.values(x)[broken])]
    for row in undefined:
        raise ModelError(
            f"Constraint '{translation.name(row)}' cannot be evaluated at the initial values. Give"
            f" {quoted(structure.names(structure.columns_of(row)))} values at which it is defined,"
            " with initialize=."
        )
    return x


def _hold_starts(structure: Structure, x: Array, missing: Mask) -> None:
    """Give each state's missing values that of its initial condition, or of its link."""
    for time, (rows, columns, _) in zip(structure.timeline.axes, starts(structure)):
        start = x.copy()
        # The algebraic equations may be undefined until the states have their values.
        for part in (slice(None), structure.role[columns] == Role.STATE):
            if solve_rows(*_equations(structure, rows[part]), start, columns[part]):
                break
        sizes = np.abs(start[columns])
        start[columns[sizes < ROUND_OFF * sizes.max(initial=0.0)]] = 0.0
        for series, places in structure.courses(Role.STATE):
            if series.time is time:
                first = start[places[0]] if places[0] >= 0 else series.first.value
                x[places[missing[places] & (places >= 0)]] = first or 0.0


def _equations(structure: Structure, rows: Indices) -> tuple[VectorFunction, Array]:
    return structure.translation.function.restrict(rows), structure.translation.lower[rows]


def _undefined_rows(translation: Translation, x: Array) -> Indices:
    """The constraints whose value or slope is not finite."""
    function = translation.function
    broken = ~np.isfinite(function.values(x))
    broken[function.jacobian_pattern.rows[~np.isfinite(function.jacobian_entries(x))]] = True
    return np.flatnonzero(broken[: translation.objective])


def march(structure: Structure, x: Array) -> Array:
    """Simulate with the controls and parameters in x, as far as that is possible."""
    return march_until_stalled(structure, x)[0]


def march_until_stalled(structure: Structure, x: Array) -> tuple[Array, int | None]:
    """Also returns the first element on which Newton's method fails, if there is one.

    From there on, the last good values are held.
    """
    x, stalled, phases = x.copy(), None, stages(structure)
    for phase, parts in enumerate(phases):
        may_have_event = stalled is None and len(phases) > 1 and not structure.optimising
        if not (may_have_event and _march_to_event(structure, x, parts, phase)):
            stalled = _march_phase(structure, x, parts, stalled)
    return x, stalled


def _march_phase(
    structure: Structure, x: Array, parts: Sequence[Stage], stalled: int | None = None
) -> int | None:
    """March in place. Returns the first element that failed, or `stalled` if that is given."""
    ranges = expected_ranges(structure)
    for rows, columns, element in parts:
        given = x[columns]
        if element is not None:
            x[columns] = _held(structure, x, columns, structure.timeline.origins[element])
        if stalled is None and len(rows):
            if structure.timeline.is_given:
                _solve_in_blocks(structure, x, rows, columns)
            for part in _attempts(structure, x, rows, columns):
                equations, unknown = _equations(structure, rows[part]), columns[part]
                if _advance(equations, x, unknown, given[part], ranges[:, unknown]):
                    break
            else:
                stalled = element
    return stalled


def _solve_in_blocks(structure: Structure, x: Array, rows: Indices, columns: Indices) -> None:
    """Solve the smallest square blocks in their order, as far as they can be solved.

    A flowsheet without values is singular as a whole, since its flows start at zero.
    """
    for block in triangular_blocks(structure.incidence[rows][:, columns]):
        equations, unknown = _equations(structure, rows[block]), columns[block]
        if not solve_rows(*equations, x, unknown):
            x[unknown[x[unknown] == 0]] = _NEAR_ZERO
            solve_rows(*equations, x, unknown)


def _attempts(structure: Structure, x: Array, rows: Indices, columns: Indices) -> Iterator[Mask]:
    """The subsets of the rows to try: first all of them.

    For an optimiser's guess, then leave out the rows that contain a control and have no slope in
    their own variable. An example is |u| = 1, for a component that is guessed as 0.
    """
    yield np.ones(len(rows), dtype=bool)
    if structure.optimising:
        with np.errstate(all="ignore"):
            slopes = _equations(structure, rows)[0].jacobian(x)[:, columns].diagonal()
        has_control = structure.incidence[rows] @ (structure.role == Role.CONTROL) > 0
        if (flat := has_control & (slopes == 0)).any():
            yield ~flat


def _march_to_event(structure: Structure, x: Array, parts: Sequence[Stage], phase: int) -> bool:
    """Solve a phase with its final conditions in place, so that the next starts where it should.

    If the guess is too short, Newton's method finds an event at or before the start, as for a ball
    that leaves the ground. If it is too long, the march stalls. So several durations are tried.
    """
    event = events(structure, phase)
    if not len(event.rows) or len(event.rows) != len(event.columns):
        return False
    rows = np.hstack([part.rows for part in (*parts, event)])
    columns = np.hstack([part.columns for part in (*parts, event)])
    equations = _equations(structure, rows)
    shortest = _MIN_DURATION * structure.durations(x)[phase]
    for factor in _DURATION_FACTORS:
        trial = x.copy()
        trial[event.columns] *= factor
        marched = _march_phase(structure, trial, parts) is None
        solved = marched and solve_rows(*equations, trial, columns)
        if solved and structure.durations(trial)[phase] > shortest:
            x[:] = trial
            return True
    return False


def unreached_event(structure: Structure, x: Array) -> str:
    """A message if a phase's final condition is missed on the same side for any duration."""
    x = x.copy()
    for phase, parts in enumerate(stages(structure)):
        event = events(structure, phase)
        if len(event.rows) == len(event.columns) == 1:
            (condition, wanted), misses = _equations(structure, event.rows), {}
            for factor in 2.0 ** np.arange(-6, 9):
                trial = x.copy()
                trial[event.columns] *= factor
                if _march_phase(structure, trial, parts) is not None:
                    break
                misses[structure.durations(trial)[phase]] = (condition.values(trial) - wanted)[0]
            if factor > 1 and len({miss > 0 for miss in misses.values()}) == 1:
                return (
                    f"The end condition, {limit_name(structure, event.rows[0])}, is never reached."
                    f" For durations up to {max(misses):.3g} it is missed by at least"
                    f" {min(map(abs, misses.values())):.3g}. Check the condition and its units."
                )
        if not _march_to_event(structure, x, parts, phase):
            _march_phase(structure, x, parts)
    return ""


def _advance(
    equations: tuple[VectorFunction, Array], x: Array, columns: Indices, given: Array, ranges: Array
) -> bool:
    """Solve for x[columns] in place, from their values or else from `given`. False if both fail.

    A Newton step can jump a pole, to a root that the differential equation never reaches. So
    after a root that newly leaves the `ranges`, try from their edge, and keep the nearer one.
    """
    held = x[columns]
    if not solve_rows(*equations, x, columns):
        x[columns] = given
        if not solve_rows(*equations, x, columns):
            x[columns] = held
            return False
    root, edge = x[columns], np.clip(x[columns], *ranges)
    left = (root != edge) & (held == np.clip(held, *ranges))
    if left.any():
        x[columns] = edge
        found = solve_rows(*equations, x, columns)
        if not (found and np.abs(x[columns] - edge)[left].sum() < np.abs(root - edge)[left].sum()):
            x[columns] = root
    return True


def _held(structure: Structure, x: Array, columns: Indices, position: int) -> Array:
    """The values that the columns' series have at an earlier position, where they have any."""
    indices = structure.series_of[columns]
    earlier = structure.columns[indices, position]
    held = np.where(earlier >= 0, x[earlier], x[columns])
    for k in np.flatnonzero(earlier < 0):
        member = structure.series[indices[k]].members.get(structure.timeline.times[position])
        if member is not None and member.fixed:
            held[k] = member.value
    return held


def with_outputs(structure: Structure, x: Array) -> Array:
    """x with the functions' own values for their outputs."""
    x = x.copy()
    for slot in structure.slots:
        solve_rows(*_equations(structure, slot.rows.ravel()), x, slot.outputs.ravel())
    return x


def solve_algebraics(structure: Structure, x: Array) -> Array:
    """Keep the states, controls and parameters in x, and solve for the outputs and algebraics."""
    with_derivative = structure.incidence @ (structure.role == Role.DERIVATIVE) > 0
    rows = np.flatnonzero(structure.defining & ~with_derivative)
    columns = np.flatnonzero(np.isin(structure.role, (Role.ALGEBRAIC, Role.OUTPUT)))
    matched = match(structure.incidence[rows][:, columns])
    rows, columns, x = rows[matched >= 0], columns[matched[matched >= 0]], x.copy()
    solve_rows(*_equations(structure, rows), x, columns)
    return x
