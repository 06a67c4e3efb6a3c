"""A sparse vector function F(x) with exact first and second derivatives, as a sum of pieces."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from pyomo_sdasm.arrays import Array, Indices, Mask

NO_INDICES: Indices = np.zeros(0, dtype=int)


class Pattern(NamedTuple):
    """Where the entries of a sparse matrix go. Entries at one place add up."""

    rows: Indices = NO_INDICES
    columns: Indices = NO_INDICES

    @staticmethod
    def join(patterns: Sequence[Pattern]) -> Pattern:
        """The entries of all the patterns, in order."""
        return Pattern(*(np.concatenate(part).astype(int) for part in zip(Pattern(), *patterns)))


class Piece(Protocol):
    """Something that adds to some rows of F. Its patterns never change."""

    @property
    def rows(self) -> Indices:
        """The row to which each of the values adds."""

    @property
    def jacobian_pattern(self) -> Pattern:
        """(row, variable) of each Jacobian entry."""

    @property
    def hessian_pattern(self) -> Pattern:
        """(variable, variable) of each Hessian entry, with each off-diagonal pair given once."""

    def values(self, x: Array) -> Array:
        """What the piece adds."""

    def jacobian(self, x: Array) -> Array:
        """The entries of its Jacobian."""

    def hessian(self, x: Array, multipliers: Array) -> Array:
        """The entries of the Hessian of multipliers . F."""

    def restrict(self, renumber: Indices) -> Piece:
        """The piece with row i moved to renumber[i], or dropped where that is negative."""


@dataclass(frozen=True)
class Linear:
    """Adds coefficients * x[columns] to `rows`."""

    rows: Indices
    columns: Indices
    coefficients: Array

    @property
    def jacobian_pattern(self) -> Pattern:
        return Pattern(self.rows, self.columns)

    @property
    def hessian_pattern(self) -> Pattern:
        return Pattern()

    def values(self, x: Array) -> Array:
        return self.coefficients * x[self.columns]

    def jacobian(self, x: Array) -> Array:
        return self.coefficients

    def hessian(self, x: Array, multipliers: Array) -> Array:
        return np.zeros(0)

    def restrict(self, renumber: Indices) -> Linear:
        rows = renumber[self.rows]
        kept = np.flatnonzero(rows >= 0)
        return Linear(rows[kept], self.columns[kept], self.coefficients[kept])


NOTHING = Linear(NO_INDICES, NO_INDICES, np.zeros(0))


class VectorFunction:
    """F(x) = constants + the sum of the pieces."""

    def __init__(self, constants: Array, pieces: Sequence[Piece], n_variables: int) -> None:
        self.constants = constants
        self.pieces = tuple(pieces)
        self.n_rows = len(constants)
        self.n_variables = n_variables
        self._restricted: dict[bytes, VectorFunction] = {}
        self._origin: tuple[VectorFunction, Array] | None = None
        self._rows = np.concatenate([piece.rows for piece in pieces])
        self.jacobian_pattern = Pattern.join([piece.jacobian_pattern for piece in pieces])

    @cached_property
    def hessian_pattern(self) -> Pattern:
        return Pattern.join([piece.hessian_pattern for piece in self.pieces])

    def values(self, x: Array) -> Array:
        parts = np.concatenate([piece.values(x) for piece in self.pieces])
        return self.constants + np.bincount(self._rows, parts, self.n_rows)

    def jacobian_entries(self, x: Array) -> Array:
        return np.concatenate([piece.jacobian(x) for piece in self.pieces])

    def hessian_entries(self, x: Array, multipliers: Array) -> Array:
        return np.concatenate([piece.hessian(x, multipliers) for piece in self.pieces])

    def jacobian(self, x: Array) -> sparse.csr_matrix:
        shape = self.n_rows, self.n_variables
        return sparse.csr_matrix((self.jacobian_entries(x), self.jacobian_pattern), shape)

    def gradient(self, x: Array, weights: Array) -> Array:
        """Of weights . F. A row without weight does not count, even if its slope is undefined."""
        rows, columns = self.jacobian_pattern
        entries = np.where(weights[rows] != 0, self.jacobian_entries(x), 0.0) * weights[rows]
        return np.bincount(columns, entries, self.n_variables).astype(float, copy=False)

    def hessian(self, x: Array, multipliers: Array) -> sparse.csr_matrix:
        """The whole symmetric Hessian of multipliers . F."""
        entries = self.hessian_entries(x, multipliers)
        half = sparse.csr_matrix((entries, self.hessian_pattern), (self.n_variables,) * 2)
        return half + half.T - sparse.diags(half.diagonal())

    def incidence(self) -> sparse.csr_matrix:
        """Ones where a row depends on a variable."""
        ones = np.ones(len(self.jacobian_pattern.rows), dtype=bool)
        shape = self.n_rows, self.n_variables
        return sparse.csr_matrix((ones, self.jacobian_pattern), shape).astype(float)

    def at(self, settings: Array) -> VectorFunction:
        """The same with other values of its settings. All else is shared."""
        pieces = [
            WithSettings(p.whole, p.rows, settings) if isinstance(p, WithSettings) else p
            for p in self.pieces
        ]
        other = copy.copy(self)
        other.pieces, other._restricted, other._origin = tuple(pieces), {}, (self, settings)
        return other

    def restrict(self, rows: Indices) -> VectorFunction:
        """F[rows], which costs only as much to evaluate as those rows do."""
        if (key := rows.astype(int).tobytes()) not in self._restricted and self._origin:
            self._restricted[key] = self._origin[0].restrict(rows).at(self._origin[1])
        elif key not in self._restricted:
            renumber = np.full(self.n_rows, -1)
            renumber[rows] = np.arange(len(rows))
            pieces = [piece.restrict(renumber) for piece in self.pieces]
            self._restricted[key] = VectorFunction(self.constants[rows], pieces, self.n_variables)
        return self._restricted[key]


class WithSettings:
    """A piece that also depends on some settings, which are the columns -1, -2, ... of `whole`."""

    def __init__(self, whole: VectorFunction, rows: Indices, settings: Array) -> None:
        self.whole, self.rows, self.settings = whole, rows, settings
        own, columns = whole.jacobian_pattern
        self._first = columns >= 0
        self.jacobian_pattern = Pattern(rows[own[self._first]], columns[self._first])

    def extended(self, x: Array) -> Array:
        return np.concatenate([x, self.settings[::-1]])

    @cached_property
    def _second(self) -> Mask:
        return np.minimum(*self.whole.hessian_pattern) >= 0

    @property
    def hessian_pattern(self) -> Pattern:
        return Pattern(*(part[self._second] for part in self.whole.hessian_pattern))

    def values(self, x: Array) -> Array:
        return self.whole.values(self.extended(x))

    def jacobian(self, x: Array) -> Array:
        return self.whole.jacobian_entries(self.extended(x))[self._first]

    def hessian(self, x: Array, multipliers: Array) -> Array:
        return self.whole.hessian_entries(self.extended(x), multipliers[self.rows])[self._second]

    def restrict(self, renumber: Indices) -> WithSettings:
        kept = np.flatnonzero(renumber[self.rows] >= 0)
        return WithSettings(self.whole.restrict(kept), renumber[self.rows[kept]], self.settings)
