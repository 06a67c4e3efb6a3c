"""One ExternalGreyBoxBlock for each component function, over all its places and time points."""

from __future__ import annotations

from collections.abc import Sequence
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
from pyomo_sdasm.modeling.signature import Signature
from pyomo_sdasm.nlp.expressions import Reader
from pyomo_sdasm.nlp.greybox import SeparableModel
from pyomo_sdasm.nlp.translation import Translation
from pyomo_sdasm.structure.layout import Slot
from pyomo_sdasm.structure.places import Place
from pyomo_sdasm.structure.series import unit_of
from pyomo_sdasm.structure.timeline import Timeline
from pyomo_sdasm.surrogates.protocol import Jet, Smooth


class PointwiseModel(SeparableModel):
    """o_k = g(y_k) at each point k: a block-diagonal Jacobian and Hessian, with explicit zeros.

    Set `function` to change g. Until then it is 1 everywhere, which serves to check a model.
    """

    def __init__(self, n_points: int, n_in: int, n_out: int, function: Smooth | None = None):
        self.function = function
        self._whole = self  # the box whose function counts, if this one is a selection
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
        if (function := self._whole.function) is not None:
            return function.jet(self._points, order)
        n, m, d = self._shape
        return Jet(np.ones((n, m)), np.zeros((n, m, d)), np.zeros((n, m, d, d)))

    def evaluate_outputs(self) -> Array:
        return self._jet(0).values.ravel()

    def evaluate_jacobian_outputs(self) -> sparse.coo_matrix:
        return _filled(self._jacobian, self._jet(1).gradients)

    def evaluate_hessian_outputs(self) -> sparse.coo_matrix:
        blocks = np.einsum("ki,kiab->kab", self._multipliers, self._jet(2).hessians)
        return _filled(self._hessian, blocks[:, self._lower[0], self._lower[1]])

    def patterns(self) -> tuple[sparse.coo_matrix, sparse.coo_matrix]:
        return self._jacobian, self._hessian

    def select(self, outputs: Indices) -> tuple[PointwiseModel, Indices, Indices]:
        _, m, d = self._shape
        points = np.unique(outputs // m)[:, None]
        smaller = PointwiseModel(len(points), d, m)
        smaller._whole = self._whole
        return smaller, (points * d + np.arange(d)).ravel(), (points * m + np.arange(m)).ravel()


def _filled(pattern: sparse.coo_matrix, entries: Array) -> sparse.coo_matrix:
    matrix = pattern.__class__.__new__(pattern.__class__)  # the constructor would check every index
    vars(matrix).update(vars(pattern), data=entries.ravel())
    return matrix


@dataclass(frozen=True)
class Attachment:
    """A component function's grey box and variables in the discretised model."""

    signature: Signature
    model: PointwiseModel
    block: Any  # holds the grey `box` and, for each `place`, the added `argument`s and `link`s
    places: Sequence[Place]
    inputs: list[list[Any]]  # [point][input]: variables
    outputs: list[list[Any]]
    linear_links: list[tuple[Any, Any]]  # (link, its argument), which can be substituted away
    units: dict[str, str]


def attach(
    block: Any, signature: Signature, places: Sequence[Place], reader: Reader, with_values: bool
) -> Attachment:
    """Add the grey box to `block`.

    An input that is not a free variable of its own gets one, tied by an equation: Pyomo's own
    grey box solver accepts no other inputs. It takes that input's value if `with_values`.
    """
    ports = places[0].inputs | places[0].outputs
    units = {name: unit_of(members[-1]) for name, members in ports.items()}
    outputs = [list(point) for place in places for point in zip(*place.outputs.values())]
    taken = {id(variable) for point in outputs for variable in point}
    block.place = pyo.Block(range(len(places)))
    inputs, linear_links = [], []
    for place, holder in zip(places, block.place.values()):
        _refuse_output_as_input(signature, place)
        arguments = {name: list(members) for name, members in place.inputs.items()}
        sets = [list(arguments)] + [place.time] * (place.time is not None)
        holder.argument, holder.link = pyo.Var(*sets, dense=False), pyo.Constraint(*sets)
        for name, members in arguments.items():
            own = _is_own(members) and all(isinstance(v, VarData) for v in members)
            for k, (t, member) in enumerate(zip(place.keys, members)):
                row = reader.read(member, f"{signature.name}.{name}")
                if own and not member.fixed and id(member) not in taken:
                    taken.add(id(member))
                    continue
                index = name if t is None else (name, t)
                members[k] = variable = holder.argument[index]
                holder.link[index] = variable - member == 0
                if not row.terms and len(row.linear) <= 1:
                    linear_links.append((holder.link[index], variable))
                elif with_values:
                    variable.value = _value(member)
        inputs += [list(point) for point in zip(*arguments.values())]

    model = PointwiseModel(len(inputs), len(signature.inputs), len(signature.outputs))
    block.box = ExternalGreyBoxBlock()
    block.box.set_external_model(model, list(chain(*inputs)), list(chain(*outputs)))
    return Attachment(signature, model, block, places, inputs, outputs, linear_links, units)


def _is_own(members: Sequence[Any]) -> bool:
    """Whether each point of a place has its own member."""
    return len(members) == 1 or members[0] is not members[-1]


def _value(member: Any) -> float | None:
    try:
        return float(pyo.value(member, exception=False))
    except (TypeError, ValueError, ArithmeticError):
        return None


def slot_of(attachment: Attachment, translation: Translation, timeline: Timeline) -> Slot:
    inputs, outputs = (
        np.array([[translation.column(v) for v in point] for point in side])
        for side in (attachment.inputs, attachment.outputs)
    )
    block, parts = attachment.block, [timeline.positions(p.time, p.keys) for p in attachment.places]
    rows = translation.row(block.box) + np.arange(outputs.size).reshape(outputs.shape)
    links = [translation.row(link) for each in block.place.values() for link in each.link.values()]
    position, place = np.concatenate(parts), np.repeat(np.arange(len(parts)), [*map(len, parts)])
    points = position, place, timeline.is_start(position), [p.name for p in attachment.places]
    signature, units = attachment.signature, attachment.units
    return Slot(signature, rows, inputs, outputs, np.array(links), units, *points)


def _refuse_output_as_input(signature: Signature, place: Place) -> None:
    inputs = {id(members[-1]) for members in place.inputs.values() if _is_own(members)}
    for name, members in place.outputs.items():
        if id(members[-1]) in inputs:
            raise ModelError(
                f"Output '{name}' of component function '{signature.name}' is one of its inputs."
                " Give it its own Var."
            )
