"""Faults and suspicions that a model's structure shows, before any true evaluation."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pyomo_sdasm.arrays import Indices
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.modeling.box import Attachment
from pyomo_sdasm.modeling.matching import influenced, match, unmatched
from pyomo_sdasm.modeling.structure import Role, Structure


def _listed(names: Sequence[str]) -> str:
    names = list(dict.fromkeys(names))
    more = f" and {len(names) - 5} more" if len(names) > 5 else ""
    return ", ".join(f"'{name}'" for name in names[:5]) + more


def _surplus(structure: Structure, rows: Indices, columns: Indices) -> Indices:
    """The rows among which there are more equations than variables to determine."""
    transposed = structure.incidence[rows][:, columns].T.tocsr()
    matched = match(transposed)
    return rows[influenced(transposed, matched, unmatched(matched, len(rows)))]


def check_outputs(structure: Structure, attachments: Sequence[Attachment]) -> list[str]:
    """Refuse an output that the model determines already. Returns notes on unused ones."""
    translation, incidence, notes = structure.translation, structure.incidence, []
    k = len(structure.mesh.keys) // 2
    rows, columns = structure.equations_at(k)
    surplus = _surplus(structure, rows, columns)
    # A state is determined by its past, so an equation that could only set a state is surplus too.
    changing = np.isin(structure.role, (Role.ALGEBRAIC, Role.CONTROL, Role.OUTPUT, Role.DERIVATIVE))
    written = rows[[bool(structure.row_names[row]) for row in rows]] if len(rows) else rows
    for attachment in attachments:
        signature = attachment.signature
        inputs = {translation.column(variable) for variable in attachment.inputs[k]}
        links = {
            row
            for row in written
            if translation.owners[row].parent_block() is attachment.block.parent_block()
        }
        linked = {j for row in links for j in incidence[row].indices}
        own = {j for j in inputs if any(j in incidence[row].indices for row in links)}
        arguments = (inputs | linked) - own
        for name, variable in zip(signature.outputs, attachment.outputs[k]):
            column = translation.column(variable)
            readers = incidence[:, column].nonzero()[0]
            for row in np.intersect1d(readers, written):
                others = set(incidence[row].indices) - {column}
                restates = others <= arguments and {j for j in arguments if changing[j]} <= others
                if row not in links and (
                    restates or (row in surplus and not changing[list(others)].any())
                ):
                    _refuse_determined(name, signature.name, structure.name(row))
            if len(culprits := np.intersect1d(np.intersect1d(readers, written), surplus)):
                row = min(culprits, key=lambda row: incidence[row].nnz)
                if translation.owners[row].expr.args[0] is variable:
                    _refuse_determined(name, signature.name, structure.name(row))
            everywhere = structure.columns[structure.series_of[column]]
            if incidence[:, everywhere].nnz == len(everywhere):
                notes.append(f"Output '{name}' of '{signature.name}' is not used in the model.")
    return notes


def _refuse_determined(output: str, function: str, constraint: str) -> None:
    raise ModelError(
        f"Output '{output}' of component function '{function}' is already determined by constraint"
        f" '{constraint}'. Remove or deactivate that constraint: the surrogate takes its place."
    )


def check_freedom(structure: Structure, optimising: bool) -> tuple[int, list[str]]:
    """Refuse too many equations, and too few for a simulation. Returns the degrees of freedom."""
    incidence, role = structure.incidence, structure.role
    rows = np.flatnonzero(structure.equality & (incidence.getnnz(axis=1) > 0))
    columns = np.flatnonzero(incidence.getnnz(axis=0) > 0)
    if (match(incidence[rows][:, columns]) < 0).any():
        start = rows[structure.row_position[rows] <= 0]
        surplus = _surplus(structure, start, columns)
        surplus = surplus if len(surplus) else _surplus(structure, rows, columns)
        names = [
            structure.name(row)
            for row in surplus[np.argsort(structure.along_path[surplus], kind="stable")]
            if structure.row_names[row]
        ]
        raise ModelError(
            "The model has more equations than variables to determine, among"
            f" {_listed([name for name in names if not name.endswith('_disc_eq')])}. Remove the one"
            " that is too many, or free a fixed variable."
        )
    freedom = len(columns) - len(rows)

    _, start, matched = structure.start_block()
    loose = np.intersect1d(start[unmatched(matched, len(start))], columns)
    unset = structure.names(loose[role[loose] == Role.STATE])
    if optimising and not freedom:
        raise ModelError(
            "The model has an objective, but its equations leave nothing to choose. Free a control"
            " or parameter, or drop the objective and pass it as qoi= to simulate."
        )
    if optimising or not freedom:
        note = f"No initial condition for {_listed(unset)}: the solver will choose the start."
        return freedom, [note] if unset and optimising else []

    causes = []
    if unset:
        causes.append(f"there is no initial condition for {_listed(unset)}")
    if controls := structure.names(columns[role[columns] == Role.CONTROL]):
        causes.append(f"no equation determines {_listed(controls)}")
    if parameters := structure.names(loose[role[loose] == Role.PARAMETER]):
        causes.append(f"the scalar {_listed(parameters)} is not fixed")
    if not causes:
        free = unmatched(match(incidence[rows][:, columns]), len(columns))
        causes.append(
            f"at some times no equation determines {_listed(structure.names(columns[free]))}"
        )
    raise ModelError(
        f"A simulation must have no degrees of freedom, and this one has {freedom}:"
        f" {'; '.join(causes)}. Add the missing equations or fix those values; to optimise them"
        " instead, add an Objective."
    )


def check_coarse_sums(structure: Structure, listed: Sequence[float]) -> list[str]:
    """A sum over the ContinuousSet, written before discretisation, holds only the listed points."""
    translation, notes = structure.translation, []
    positions = [structure.mesh.positions[t] for t in listed]
    for row in (translation.objective, translation.objective + 1):
        columns = structure.incidence[row].indices
        for index in np.unique(structure.series_of[columns]):
            series = structure.series[index]
            seen = sorted(structure.position[columns[structure.series_of[columns] == index]])
            if (
                seen == positions
                and len(listed) < len(structure.mesh.keys)
                and structure.roles[series] != Role.STATE
            ):
                notes.append(
                    f"The {translation.name(row)} uses '{series.name}' at the {len(listed)} listed"
                    " times only. If it is meant as a sum over time, use an Integral."
                )
    return notes
