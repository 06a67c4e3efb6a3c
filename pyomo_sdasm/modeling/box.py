"""One real grey box for each component function, over all time points."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from scipy import sparse

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.modeling.problem import Signature
from pyomo_sdasm.modeling.series import unit_of
from pyomo_sdasm.nlp.expressions import Reader
from pyomo_sdasm.nlp.greybox import SeparableModel
from pyomo_sdasm.surrogates.protocol import Jet, Smooth


class PointwiseModel(SeparableModel):
    """o_k = g(y_k) at each point k: a block-diagonal Jacobian and Hessian, with explicit zeros.

    Set `function` to change g. Until then it is 1 everywhere, which serves to check a model.
    """

    def __init__(self, n_points: int, n_in: int, n_out: int, function: Smooth | None = None):
        self.function = function
        self._shape = n, m, d = n_points, n_out, n_in
        self._points, self._multipliers = np.zeros((n, d)), np.zeros((n, m))
        k, i, j = np.indices((n, m, d), dtype=np.int32).reshape(3, -1)
        self._jacobian = sparse.coo_matrix((np.zeros(len(k)), (k * m + i, k * d + j)))
        self._lower = np.tril_indices(d)
        rows, columns = ((np.arange(n)[:, None] * d + part).ravel() for part in self._lower)
        self._hessian = sparse.coo_matrix((np.zeros(len(rows)), (rows, columns)))

    def n_inputs(self) -> int:
        return self._points.size

    def n_outputs(self) -> int:
        return self._multipliers.size

    def input_names(self) -> list[str]:
        return [f"y{k}_{j}" for k, j in np.ndindex(self._points.shape)]

    def output_names(self) -> list[str]:
        return [f"g{k}_{i}" for k, i in np.ndindex(self._multipliers.shape)]

    def set_input_values(self, input_values: Array) -> None:
        self._points = np.array(input_values, dtype=float).reshape(self._points.shape)

    def set_output_constraint_multipliers(self, output_con_multiplier_values: Array) -> None:
        self._multipliers = np.reshape(output_con_multiplier_values, self._multipliers.shape)

    def _jet(self, order: int) -> Jet:
        if self.function is not None:
            return self.function.jet(self._points, order)
        n, m, d = self._shape
        return Jet(np.ones((n, m)), np.zeros((n, m, d)), np.zeros((n, m, d, d)))

    def evaluate_outputs(self) -> Array:
        return self._jet(0).values.ravel()

    def evaluate_jacobian_outputs(self) -> sparse.coo_matrix:
        return _filled(self._jacobian, self._jet(1).gradients)

    def evaluate_hessian_outputs(self) -> sparse.coo_matrix:
        blocks = np.einsum("ki,kiab->kab", self._multipliers, self._jet(2).hessians)
        return _filled(self._hessian, blocks[:, self._lower[0], self._lower[1]])

    def select(self, outputs: Indices) -> tuple[PointwiseModel, Indices, Indices]:
        _, m, d = self._shape
        points = np.unique(outputs // m)[:, None]
        smaller = PointwiseModel(len(points), d, m, self.function)
        return smaller, (points * d + np.arange(d)).ravel(), (points * m + np.arange(m)).ravel()


def _filled(pattern: sparse.coo_matrix, entries: Array) -> sparse.coo_matrix:
    matrix = pattern.__class__.__new__(pattern.__class__)  # the constructor would check every index
    vars(matrix).update(vars(pattern), data=entries.ravel())
    return matrix


@dataclass(frozen=True)
class Attachment:
    """A component function as it stands in the discretised model."""

    signature: Signature
    model: PointwiseModel
    block: Any
    inputs: list[list[Any]]  # [point][input]: variables
    outputs: list[list[Any]]
    links: list[tuple[Any, Any]]  # (equation, the input variable that it defines linearly)
    units: dict[str, str]


def attach(
    block: Any,
    signature: Signature,
    inputs: Mapping[str, Any],
    outputs: Mapping[str, Any],
    time: Any,
    reader: Reader,
) -> Attachment:
    """Add the grey box to `block`.

    An input that is not a free variable of its own gets one, tied by an equation: Pyomo's stock
    route takes nothing else as an input.
    """
    where = f"of component function '{signature.name}'"
    results = {
        name: along(given, time, f"Output '{name}' {where}") for name, given in outputs.items()
    }
    for name, members in results.items():
        if (
            not all(getattr(v, "is_variable_type", bool)() for v in members)
            or members[0] is members[-1]
        ):
            raise ModelError(f"Output '{name}' {where} must be a Var indexed by time.")
        if any(variable.fixed for variable in members):
            raise ModelError(
                f"Output '{name}' {where} is fixed, so the model already determines it. Unfix it."
            )
    arguments = {
        name: along(given, time, f"Input '{name}' {where}") for name, given in inputs.items()
    }
    units = {name: unit_of(members[-1]) for name, members in (arguments | results).items()}

    names = list(arguments)
    block.argument = pyo.Var(names, time, dense=False)
    block.link = pyo.Constraint(names, time)
    links, seen = [], set()
    for name, members in arguments.items():
        for k, (t, member) in enumerate(zip(time, members)):
            row = reader.read(member, f"input '{name}' {where}")
            own = getattr(member, "is_variable_type", bool)() and members[0] is not members[-1]
            if own and not member.fixed and id(member) not in seen:
                seen.add(id(member))
                continue
            members[k] = variable = block.argument[name, t]
            block.link[name, t] = variable - member == 0
            if not row.terms and len(row.linear) <= 1:
                links.append((block.link[name, t], variable))

    model = PointwiseModel(len(time), len(arguments), len(results))
    by_point = [[list(point) for point in zip(*side.values())] for side in (arguments, results)]
    block.box = ExternalGreyBoxBlock()
    block.box.set_external_model(
        model, *([v for point in side for v in point] for side in by_point)
    )
    return Attachment(signature, model, block.box, by_point[0], by_point[1], links, units)


def along(given: Any, time: Any, what: str) -> list[Any]:
    """Something that the user named, at each time point."""
    if given is time:
        return list(time)
    if isinstance(given, IndexedComponent_slice):
        given = pyo.Reference(given)
    if not hasattr(given, "is_indexed"):
        raise ModelError(f"{what} must be a component of the model, not {given!r}.")
    if not given.is_indexed():
        return [given] * len(time)
    try:
        return [given[t] for t in time]
    except (KeyError, IndexError):
        raise ModelError(
            f"{what} must have one value at each time, and '{given.name}' does not. To pick one index"
            " of several, pass a slice such as m.x[:, 'a']."
        ) from None
