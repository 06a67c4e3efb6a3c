"""What is valid Pyomo, but probably not what the user meant. Every result repeats these notes."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np
from pyomo.core.base.var import VarData

from pyomo_sdasm.modeling.box import Attachment
from pyomo_sdasm.modeling.discretisation import time_of
from pyomo_sdasm.modeling.problem import Problem
from pyomo_sdasm.modeling.series import time_place
from pyomo_sdasm.modeling.structure import Role, Structure


def unused_outputs(structure: Structure, attachments: Sequence[Attachment]) -> Iterator[str]:
    uses = structure.incidence.getnnz(axis=0)
    for attachment in attachments:
        signature = attachment.signature
        for name, variables in zip(signature.outputs, zip(*attachment.outputs)):
            columns = [structure.translation.column(variable) for variable in variables]
            if uses[columns].max() == 1:  # in the grey box alone
                yield f"Output '{name}' of '{signature.name}' is not used in the model."


def frozen_inputs(problem: Problem) -> Iterator[str]:
    """`m.v[0]` for `m.v` is valid, and gives a function of the initial speed."""
    time = time_of(problem.model)
    for function in problem.functions:
        for name, given in function.inputs.items():
            if (
                isinstance(given, VarData)
                and time_place(given.parent_component(), time) is not None
            ):
                yield (
                    f"Input '{name}' of '{function.name}' is {given.name} at all times. To follow"
                    " the trajectory, pass the Var or a slice of it over time."
                )


def coarse_sums(structure: Structure, listed: Sequence[float]) -> Iterator[str]:
    """A sum over the ContinuousSet, written before discretisation, holds only the listed times.

    For a state that is how one fits data, or takes a change from start to end. An Integral never
    holds the first time.
    """
    translation = structure.translation
    positions = {structure.mesh.positions[t] for t in listed}
    if len(listed) == len(structure.mesh.keys):
        return
    for row in (translation.objective, translation.objective + 1):
        columns = structure.columns_of(row)
        for index in np.unique(structure.series_of[columns]):
            series = structure.series[index]
            seen = set(structure.position[columns[structure.series_of[columns] == index]])
            if seen >= positions and structure.roles[series] != Role.STATE:
                yield (
                    f"The {translation.name(row)} uses '{series.name}' at the {len(listed)} listed"
                    " times only. If it is meant as a sum over time, use an Integral."
                )
                return


def coarse_limits(structure: Structure, listed: Sequence[float]) -> Iterator[str]:
    """Inequalities added in a loop over the ContinuousSet leave the times between unlimited."""
    translation = structure.translation
    positions = {structure.mesh.positions[t] for t in listed}
    if len(listed) == len(structure.mesh.keys):
        return
    times: dict[tuple[str, int], set[int]] = defaultdict(set)  # by constraint and variable
    for row in np.flatnonzero(~structure.equality & ~structure.along_path).tolist():
        if not structure.row_names[row]:
            continue
        constraint = translation.owners[row].parent_component()
        if len(constraint) >= len(listed):
            for column in structure.columns_of(row):
                times[constraint.name, structure.series_of[column]].add(structure.position[column])
    names = [
        name
        for (name, index), seen in times.items()
        if seen == {k for k in positions if structure.columns[index, k] >= 0}
    ]
    for name in dict.fromkeys(names):
        yield (
            f"'{name}' holds at the {len(listed)} listed times only. If it is meant along the whole"
            " path, write it as Constraint(m.t, rule=...)."
        )
