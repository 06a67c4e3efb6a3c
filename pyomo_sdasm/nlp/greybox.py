"""Grey boxes as pieces of a vector function, through `ExternalGreyBoxModel`'s public methods."""

from __future__ import annotations

import abc
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxModel
from scipy import sparse

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.nlp.function import NOTHING, Pattern, Piece

# A matrix this small is taken as dense, since boxes often drop the entries that happen to be zero.
_DENSE_ENTRIES = 2500


class SeparableModel(ExternalGreyBoxModel, abc.ABC):
    """A grey box with fixed sparsity patterns, which can evaluate a subset of its outputs."""

    @abc.abstractmethod
    def patterns(self) -> tuple[Any, Any]:
        """Of its outputs' Jacobian and Hessian. Finding them evaluates nothing."""

    @abc.abstractmethod
    def select(self, outputs: Indices) -> tuple[SeparableModel, Indices, Indices]:
        """A smaller box that covers `outputs`, and which of our inputs and outputs it has.

        It must follow later changes to the numbers inside this box.
        """


class _Entries:
    """Reads a box's matrices in the order of one fixed pattern."""

    def __init__(self, first: Any, dense: bool, lower: bool, name: str) -> None:
        first = sparse.coo_matrix(first)
        rows, columns = first.row, first.col
        if dense and np.prod(first.shape) <= _DENSE_ENTRIES:
            rows, columns = np.indices(first.shape).reshape(2, -1)
        kept = rows >= columns if lower else np.ones(len(rows), dtype=bool)
        self.rows, self.columns = rows[kept], columns[kept]
        self._lower, self._name = lower, name

    def __call__(self, matrix: Any) -> Array:
        matrix = matrix.tocoo() if sparse.issparse(matrix) else sparse.coo_matrix(matrix)
        if np.array_equal(matrix.row, self.rows) and np.array_equal(matrix.col, self.columns):
            return matrix.data
        matrix = (sparse.tril(matrix) if self._lower else matrix).tocsr()
        places = np.ravel_multi_index((self.rows, self.columns), matrix.shape)
        _, first = np.unique(places, return_index=True)
        entries = np.zeros(len(places))
        if len(first):
            entries[first] = np.asarray(matrix[self.rows[first], self.columns[first]]).ravel()
        if np.count_nonzero(entries) < matrix.count_nonzero():
            raise ModelError(
                f"Grey box '{self._name}' changed the sparsity pattern of its derivatives. Return"
                " the same entries on every call, with explicit zeros."
            )
        return entries


class GreyBox:
    """Adds a box's equality constraints, then its outputs, then its objective to `rows`.

    `columns` gives the variable of each input, or -1 where it is fixed at its value in `start`.
    A negative row is dropped.
    """

    def __init__(self, model: Any, name: str, rows: Indices, columns: Indices, start: Array):
        self._model, self._name = model, name
        self._all_rows, self._columns, self._start = rows, columns, start
        self._free = np.flatnonzero(columns >= 0)
        self._kept = np.flatnonzero(rows >= 0)
        self.rows = rows[self._kept]
        sizes = {
            "equality_constraints": model.n_equality_constraints(),
            "outputs": model.n_outputs(),
            "objective": int(model.has_objective()),
        }
        stops = np.cumsum(list(sizes.values()))
        self._parts = {p: slice(b - n, b) for (p, n), b in zip(sizes.items(), stops) if n}
        self._generic = not isinstance(model, SeparableModel)
        model.set_input_values(start)
        self._jacobians = {
            part: _Entries(
                self._jacobian(part) if self._generic else model.patterns()[0],
                self._generic,
                False,
                name,
            )
            for part in self._parts
        }
        pairs = zip(self._parts.values(), self._jacobians.values())
        patterns = [Pattern(rows[part][each.rows], columns[each.columns]) for part, each in pairs]
        self._in_jacobian, self.jacobian_pattern = _without_negatives(Pattern.join(patterns))

    def _set_inputs(self, x: Array) -> Array:
        inputs = self._start.copy()
        inputs[self._free] = x[self._columns[self._free]]
        self._model.set_input_values(inputs)
        return inputs

    def _jacobian(self, part: str) -> Any:
        if part == "objective":
            return np.atleast_2d(self._model.evaluate_grad_objective())
        return getattr(self._model, f"evaluate_jacobian_{part}")()

    def _hessian(self, part: str, inputs: Array, multipliers: Array) -> Any:
        exact = getattr(self._model, f"evaluate_hessian_{part}", None)
        if exact is None:
            return _differenced(lambda u: self._gradient(part, u, multipliers), inputs)
        self._model.set_input_values(inputs)
        if part == "objective":
            return multipliers[0] * exact()
        if part == "outputs":
            self._model.set_output_constraint_multipliers(multipliers)
        else:
            self._model.set_equality_constraint_multipliers(multipliers)
        return exact()

    def _gradient(self, part: str, inputs: Array, multipliers: Array) -> Array:
        self._model.set_input_values(inputs)
        return sparse.csr_matrix(self._jacobian(part)).T @ multipliers

    @cached_property
    def _hessians(self) -> dict[str, _Entries]:
        if not self._generic:
            return {"outputs": _Entries(self._model.patterns()[1], False, True, self._name)}
        ones = np.ones(len(self._all_rows))
        return {
            part: _Entries(self._hessian(part, self._start, ones[s]), True, True, self._name)
            for part, s in self._parts.items()
        }

    @cached_property
    def _hessian_layout(self) -> tuple[Indices, Pattern, Array]:
        local = Pattern.join([Pattern(e.rows, e.columns) for e in self._hessians.values()])
        kept, pattern = _without_negatives(Pattern(*(self._columns[i] for i in local)))
        # One variable given as two inputs puts both halves of their pair on the diagonal.
        twice = (pattern.rows == pattern.columns) & (local.rows != local.columns)[kept]
        return kept, pattern, 1.0 + twice

    @property
    def hessian_pattern(self) -> Pattern:
        return self._hessian_layout[1]

    def values(self, x: Array) -> Array:
        self._set_inputs(x)
        parts = [np.ravel(getattr(self._model, f"evaluate_{part}")()) for part in self._parts]
        return np.concatenate([[], *parts])[self._kept]

    def jacobian(self, x: Array) -> Array:
        self._set_inputs(x)
        parts = [read(self._jacobian(part)) for part, read in self._jacobians.items()]
        return np.concatenate([[], *parts])[self._in_jacobian]

    def hessian(self, x: Array, multipliers: Array) -> Array:
        kept, _, counts = self._hessian_layout
        inputs = self._set_inputs(x)
        weights = np.where(self._all_rows >= 0, multipliers[self._all_rows], 0.0)
        parts = [
            read(self._hessian(part, inputs, weights[self._parts[part]]))
            for part, read in self._hessians.items()
        ]
        return np.concatenate([[], *parts])[kept] * counts

    def restrict(self, renumber: Indices) -> Piece:
        rows = np.where(self._all_rows >= 0, renumber[self._all_rows], -1)
        wanted = np.flatnonzero(rows >= 0)
        if not len(wanted):
            return NOTHING
        if self._generic:
            return GreyBox(self._model, self._name, rows, self._columns, self._start)
        model, inputs, outputs = self._model.select(wanted)
        return GreyBox(model, self._name, rows[outputs], self._columns[inputs], self._start[inputs])


def _without_negatives(pattern: Pattern) -> tuple[Indices, Pattern]:
    kept = np.flatnonzero((pattern.rows >= 0) & (pattern.columns >= 0))
    return kept, Pattern(pattern.rows[kept], pattern.columns[kept])


def _differenced(gradient: Callable[[Array], Array], at: Array) -> sparse.coo_matrix:
    """The Hessian of a box that gives none, by central differences, with all entries explicit."""
    steps = 1e-5 * np.maximum(np.abs(at), 1e-2)
    dense = np.array([gradient(at + h) - gradient(at - h) for h in np.diag(steps)])
    dense = dense / (2 * steps[:, None])
    lower = np.tril_indices(len(at))
    return sparse.coo_matrix(((dense + dense.T)[lower] / 2, lower), dense.shape)
