"""One real grey box for each place of a component function, over all time points."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np
import pyomo.core as pyo
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.var import VarData
from scipy import sparse

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.modeling.function import Signature
from pyomo_sdasm.nlp.expressions import Reader
from pyomo_sdasm.nlp.greybox import SeparableModel
from pyomo_sdasm.nlp.translation import Translation
from pyomo_sdasm.structure.layout import Slot
from pyomo_sdasm.structure.series import along, unit_of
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

    def __deepcopy__(self, memo: dict[int, Any]) -> PointwiseModel:
        """A clone of the Pyomo model shares the function, which may hold anything."""
        n, m, d = self._shape
        return PointwiseModel(n, d, m, self.function)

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
class Place:
    """Where a function applies: what each of its inputs and outputs is, along one time axis."""

    signature: Signature
    time: Any
    inputs: Mapping[str, Any]
    outputs: Mapping[str, Any]


@dataclass(frozen=True)
class Attachment:
    """A place as it stands in the discretised model."""

    signature: Signature
    model: PointwiseModel
    block: Any  # holds the grey `box`, the `argument`s made for it and the `link`s that set them
    inputs: list[list[Any]]  # [point][input]: variables
    outputs: list[list[Any]]
    linear_links: list[tuple[Any, Any]]  # (link, its argument), which can be substituted away
    units: dict[str, str]


def attach(block: Any, place: Place, reader: Reader) -> Attachment:
    """Add the grey box to `block`.

    An input that is not a free variable of its own gets one, tied by an equation: Pyomo's stock
    route takes nothing else as an input.
    """
    signature, time, inputs, outputs = place.signature, place.time, place.inputs, place.outputs
    where = f"of component function '{signature.name}'"
    results = {name: _output(v, time, f"Output '{name}' {where}") for name, v in outputs.items()}
    arguments = {name: along(v, time, f"Input '{name}' {where}") for name, v in inputs.items()}
    units = {name: unit_of(members[-1]) for name, members in (arguments | results).items()}

    block.argument = pyo.Var(list(arguments), time, dense=False)
    block.link = pyo.Constraint(list(arguments), time)
    linear_links, taken = [], set()
    for name, members in arguments.items():
        own = _is_series_of_variables(members)
        for k, (t, member) in enumerate(zip(time, members)):
            row = reader.read(member, f"{signature.name}.{name}")
            if own and not member.fixed and id(member) not in taken:
                taken.add(id(member))
                continue
            members[k] = variable = block.argument[name, t]
            block.link[name, t] = variable - member == 0
            if not row.terms and len(row.linear) <= 1:
                linear_links.append((block.link[name, t], variable))
    _refuse_output_as_input(results, taken, where)

    model = PointwiseModel(len(time), len(arguments), len(results))
    ins, outs = ([list(point) for point in zip(*side.values())] for side in (arguments, results))
    block.box = ExternalGreyBoxBlock()
    block.box.set_external_model(model, list(chain(*ins)), list(chain(*outs)))
    return Attachment(signature, model, block, ins, outs, linear_links, units)


def slot_of(places: Sequence[Attachment], translation: Translation) -> Slot:
    """Of one function."""
    inputs, outputs = (
        np.array([[translation.column(v) for v in point] for point in chain(*side)])
        for side in zip(*((place.inputs, place.outputs) for place in places))
    )
    rows = [translation.row(p.block.box) + np.arange(p.model.n_outputs()) for p in places]
    links = np.array([translation.row(link) for p in places for link in p.block.link.values()])
    signature, units = places[0].signature, places[0].units
    return Slot(signature, np.hstack(rows).reshape(outputs.shape), inputs, outputs, links, units)


def _is_series_of_variables(members: list[Any]) -> bool:
    return members[0] is not members[-1] and all(isinstance(v, VarData) for v in members)


def _output(given: Any, time: Any, what: str) -> list[Any]:
    members = along(given, time, what)
    if not _is_series_of_variables(members):
        raise ModelError(f"{what} must be a Var indexed by time.")
    if any(variable.fixed for variable in members):
        raise ModelError(f"{what} is fixed, so the model already determines it. Unfix it.")
    return members


def _refuse_output_as_input(results: dict[str, list[Any]], inputs: set[int], where: str) -> None:
    for name, members in results.items():
        if id(members[-1]) in inputs:
            raise ModelError(f"Output '{name}' {where} is one of its inputs. Give it its own Var.")
