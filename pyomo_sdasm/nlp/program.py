"""A nonlinear program over a vector function, in the smaller form in which IPOPT gets it.

    minimise  objective . F(x) + penalty . slacks    subject to  lower <= F(x) <= upper

The Lagrangian is  y . F(x)  throughout, where y is `objective` plus the multipliers: positive at an
upper bound and negative at a lower one. A maximisation carries its sign in `objective`.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_sdasm.arrays import Array, Indices, Mask
from pyomo_sdasm.nlp.function import Pattern, VectorFunction

FEASIBLE = 1e-8

# With zeros for a Hessian, MUMPS delays its pivots and fills the factors.
_SQUARE_DIAGONAL = 1e-4


@dataclass(frozen=True)
class Definitions:
    """Linear equality rows, each of which is solved for one variable to substitute it away."""

    rows: Indices
    columns: Indices


class Assembly:
    """The linear map from F's derivative entries to the nonzeros of one CSC matrix."""

    def __init__(
        self, places: Pattern, sources: Indices, factors: Array, shape: tuple[int, int], size: int
    ) -> None:
        keys, slots = np.unique(places.columns * shape[0] + places.rows, return_inverse=True)
        self.columns, self.rows = np.divmod(keys, max(shape[0], 1))
        self.starts = np.searchsorted(self.columns, np.arange(shape[1] + 1))
        self.shape = shape
        self.map = sparse.csr_matrix((factors, (slots, sources)), (len(keys), size))

    @classmethod
    def of(cls, function: VectorFunction) -> Assembly:
        """For its whole Jacobian."""
        count = len(function.jacobian_pattern.rows)
        shape = function.n_rows, function.n_variables
        return cls(function.jacobian_pattern, np.arange(count), np.ones(count), shape, count)

    def matrix(self, nonzeros: Array) -> sparse.csc_matrix:
        matrix = copy.copy(self._empty)  # the constructor would check every index
        matrix.data = nonzeros
        return matrix

    @cached_property
    def _empty(self) -> sparse.csc_matrix:
        empty = sparse.csc_matrix((np.zeros(len(self.rows)), self.rows, self.starts), self.shape)
        empty.sum_duplicates()  # there are none, and now SciPy knows it
        return empty


class Program:
    """The structure of a program: x = basis @ z + offset, and which rows constrain z.

    z holds the variables that are left after substitution, then the slacks. `penalties` is positive
    on the rows that may be violated, at that price per scaled unit. With a positive `diagonal`,
    that multiple of the identity stands for the Hessian. A `square` program has no freedom, so its
    solution does not depend on the Hessian.
    """

    def __init__(
        self,
        function: VectorFunction,
        objective: Array,
        bounds: tuple[Array, Array],
        definitions: Definitions,
        x: Array,
        penalties: Array | None = None,
        square: bool = False,
        diagonal: float = 0.0,
    ) -> None:
        self.function, self.objective, self.definitions = function, objective, definitions
        self.lower, self.upper = bounds
        self.square, self.diagonal = square, _SQUARE_DIAGONAL if square else diagonal
        self.penalties = np.zeros(function.n_rows) if penalties is None else penalties
        self._first = function.n_rows - function.n_variables
        bounded = np.isfinite(self.lower) | np.isfinite(self.upper)
        self._substitute(x, bounded)
        bounded[definitions.rows] = False
        self._sort_rows(bounded)

    def at(self, function: VectorFunction, bounds: tuple[Array, Array], x: Array) -> Program:
        """The same with other settings in its function, and other values of its bounds."""
        _ = self.jacobian_assembly, self.square or self.hessian_assembly  # made once, and shared
        if len(self.definitions.rows):
            _ = self._defining_factor
        other = copy.copy(self)
        other.function, (other.lower, other.upper) = function, bounds
        other._place(x)
        other._bound()
        return other

    def _substitute(self, x: Array, bounded: Mask) -> None:
        """x = step @ x + shift defines some variables by others, in chains but not in cycles."""
        n, (rows, columns) = len(x), (self.definitions.rows, self.definitions.columns)
        counted = (bounded | (self.objective != 0))[: self._first]
        pattern = self.function.jacobian_pattern
        used = np.zeros(n, dtype=bool)
        used[pattern.columns[np.append(counted, np.zeros(n, dtype=bool))[pattern.rows]]] = True
        used[columns] = False
        self.free = np.flatnonzero(used)

        self._defining = self.function.restrict(rows).jacobian(x)
        self._pivots = pivots = self._defining[:, columns].diagonal()
        place = sparse.identity(n, format="csc")[:, columns]
        self._step = step = place @ (place.T - sparse.diags(1 / pivots) @ self._defining).tocsr()
        step.data[np.abs(step.data) < 1e-15] = 0.0
        step.eliminate_zeros()
        self.basis = more = sparse.identity(n, format="csr")[:, self.free]
        while more.nnz:
            more = step @ more
            self.basis = (self.basis + more).tocsr()
        self.basis_transposed = self.basis.T.tocsr()
        self._place(x)

    def _place(self, x: Array) -> None:
        rows = self.definitions.rows
        shift = np.clip(x, self.lower[self._first :], self.upper[self._first :])
        shift[self.free] = 0.0
        constants = self.function.restrict(rows).values(np.zeros(len(x)))
        shift[self.definitions.columns] = (self.lower[rows] - constants) / self._pivots
        self.offset = shift
        while shift.any():
            shift = self._step @ shift
            self.offset = self.offset + shift

    def _sort_rows(self, bounded: Mask) -> None:
        """Make each bounded row a bound on z, a general constraint, or a constant to check."""
        reach = (self.function.incidence() @ abs(self.basis)).tocsr()
        counts = np.diff(reach.indptr)
        self.constant_rows = np.flatnonzero(bounded & (counts == 0))
        is_variable = np.arange(len(bounded)) >= self._first
        simple = bounded & is_variable & (counts == 1) & (self.penalties == 0)
        self.rows = np.flatnonzero(bounded & (counts > 0) & ~simple)

        soft = self.penalties[self.rows] > 0
        below = np.flatnonzero(soft & np.isfinite(self.lower[self.rows]))
        above = np.flatnonzero(soft & np.isfinite(self.upper[self.rows]))
        self.slack_rows = np.append(below, above)  # positions among self.rows
        self.slack_signs = np.append(np.ones(len(below)), -np.ones(len(above)))
        self.size = len(self.free) + len(self.slack_rows)
        self._simple = np.flatnonzero(simple)
        self._links = self.basis[self._simple - self._first]
        self._bound()

    def _bound(self) -> None:
        """Several rows may bound one z, as a held control's copies do. The tightest owns it."""
        rows, link = self._simple, self._links
        ends = np.array([self.lower[rows], self.upper[rows]]) - self.offset[rows - self._first]
        low, high = np.sort(ends / link.data, axis=0)
        self.z_lower = np.append(np.full(len(self.free), -np.inf), np.zeros(len(self.slack_rows)))
        self.z_upper = np.full(self.size, np.inf)
        self._owners = np.full((2, self.size), -1)
        self._slopes = np.ones((2, self.size))
        for side, (limits, new) in enumerate(((self.z_lower, low), (self.z_upper, high))):
            order = np.argsort(-new if side else new, kind="stable")
            limits[link.indices[order]] = new[order]
            self._owners[side, link.indices[order]] = rows[order]
            self._slopes[side, link.indices[order]] = link.data[order]

    def _through_basis(self, columns: Indices) -> tuple[Indices, Indices, Array]:
        """Spread entries in these columns of x over z: (entry, column of z, factor)."""
        spread = self.basis[columns].tocoo()
        return spread.row, spread.col, spread.data

    def reduced(self, pattern: Pattern) -> Assembly:
        """From the entries of a Jacobian with this pattern to its product with the basis."""
        entry, columns, factors = self._through_basis(pattern.columns)
        places = Pattern(pattern.rows[entry], columns.astype(int))
        shape = self.function.n_rows, len(self.free)
        return Assembly(places, entry, factors, shape, len(pattern.rows))

    @cached_property
    def jacobian_assembly(self) -> Assembly:
        """From F's Jacobian entries followed by a one for each slack."""
        pattern = self.function.jacobian_pattern
        position = np.full(self.function.n_rows, -1)
        position[self.rows] = np.arange(len(self.rows))
        kept = np.flatnonzero(position[pattern.rows] >= 0)
        entry, columns, factors = self._through_basis(pattern.columns[kept])
        slacks = np.arange(len(self.slack_rows))
        own = Pattern(position[pattern.rows[kept[entry]]], columns)
        places = Pattern.join([own, Pattern(self.slack_rows, len(self.free) + slacks)])
        sources = np.append(kept[entry], len(pattern.rows) + slacks)
        shape, size = (len(self.rows), self.size), len(pattern.rows) + len(slacks)
        return Assembly(places, sources, np.append(factors, self.slack_signs), shape, size)

    @cached_property
    def hessian_assembly(self) -> Assembly:
        """From F's Hessian entries to the upper triangle of basis' H basis."""
        shape = self.size, self.size
        if self.diagonal:
            each = np.arange(self.size)
            return Assembly(Pattern(each, each), each, np.ones(self.size), shape, self.size)
        half = self.function.hessian_pattern
        mirrored = np.flatnonzero(half.rows != half.columns)
        whole = Pattern.join([half, Pattern(half.columns[mirrored], half.rows[mirrored])])
        origin = np.append(np.arange(len(half.rows)), mirrored)
        left, rows, left_factors = self._through_basis(whole.rows)
        right, columns, factors = self._through_basis(whole.columns[left])
        upper = rows[right] <= columns
        places = Pattern(rows[right][upper].astype(int), columns[upper].astype(int))
        factors = (left_factors[right] * factors)[upper]
        return Assembly(places, origin[left[right]][upper], factors, shape, len(half.rows))

    def bound_owners(self, signs: Array) -> tuple[Indices, Array]:
        """For each z, the row behind its upper (sign > 0) or lower bound, and d row / d z."""
        pick = (signs > 0).astype(int), np.arange(self.size)
        return self._owners[pick], self._slopes[pick]

    def defining_multipliers(self, gradient: Array) -> Array:
        """The definitions' multipliers, which cancel `gradient` in the defined variables."""
        columns = self.definitions.columns
        return -self._defining_factor.solve(gradient[columns]) if len(columns) else np.zeros(0)

    @cached_property
    def _defining_factor(self) -> sparse.linalg.SuperLU:
        return splu(self._defining[:, self.definitions.columns].T.tocsc())

    def violated_constants(self, x: Array) -> Indices:
        """The bounded rows that depend on no free variable, and are violated."""
        rows = self.constant_rows
        if not len(rows):
            return rows
        values = self.function.values(self.basis @ x[self.free] + self.offset)[rows]
        slack = FEASIBLE * np.maximum(1.0, np.abs(values))
        return rows[~((values >= self.lower[rows] - slack) & (values <= self.upper[rows] + slack))]
