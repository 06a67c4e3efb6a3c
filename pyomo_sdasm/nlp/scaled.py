"""A program with its scaling: the functions that both IPOPT and the KKT solves use."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.nlp.program import Program


@dataclass(frozen=True)
class Scaling:
    """The typical size of each variable, of each row, and of the objective."""

    variables: Array
    rows: Array
    objective: float


@dataclass(frozen=True)
class Point:
    """Values of the variables, with the Lagrangian's weight on each row of F if they are known."""

    x: Array
    multipliers: Array | None = None


class Scaled:
    """minimise f(z) subject to g_lower <= g(z) <= g_upper and z_lower <= z <= z_upper."""

    def __init__(self, program: Program, scaling: Scaling) -> None:
        self.program, self.scaling = program, scaling
        self._n = len(program.free)
        self.row_sizes = scaling.rows[program.rows]
        self.sizes = np.append(scaling.variables[program.free], self.row_sizes[program.slack_rows])
        self.z_lower, self.z_upper = program.z_lower / self.sizes, program.z_upper / self.sizes
        self.g_lower = program.lower[program.rows] / self.row_sizes
        self.g_upper = program.upper[program.rows] / self.row_sizes
        self._weights = program.objective / scaling.objective
        self._prices = program.penalties[program.rows[program.slack_rows]]
        pattern = program.function.jacobian_pattern
        self._costly = np.flatnonzero(self._weights[pattern.rows])
        jacobian = program.jacobian_assembly
        self._jacobian_factors = self.sizes[jacobian.columns] / self.row_sizes[jacobian.rows]
        self._z: bytes | None = None
        self._known: dict[str, Array] = {}

    def expand(self, z: Array) -> Array:
        """The change in x that goes with a change in z."""
        return self.program.basis @ (self.sizes * z.T).T[: self._n]

    def reduce(self, gradient: Array) -> Array:
        """Gradients with respect to x, one in each column, as gradients with respect to z."""
        reduced = np.zeros((self.program.size, *gradient.shape[1:]))
        reduced[: self._n] = self.program.basis_transposed @ gradient
        return (self.sizes * reduced.T).T

    def x(self, z: Array) -> Array:
        return self._at(z, "x")

    def z(self, x: Array) -> Array:
        """The free part of x, with the least slacks that satisfy the soft rows."""
        program = self.program
        z = np.append(x[program.free], np.zeros(len(program.slack_rows))) / self.sizes
        if len(program.slack_rows):
            g = self.constraints(z)
            below, above = np.array([self.g_lower - g, g - self.g_upper])[:, program.slack_rows]
            short = np.where(program.slack_signs > 0, below, above)
            z[self._n :] = np.maximum(np.nan_to_num(short), 0.0)
        return z

    def _at(self, z: Array, what: str) -> Array:
        """x, F(x) or its Jacobian's entries: IPOPT asks for each several times at one point."""
        if (key := z.tobytes()) != self._z:
            self._z = key
            self._known = {"x": self.expand(z) + self.program.offset}
        if what not in self._known:
            self._known[what] = getattr(self.program.function, what)(self._known["x"])
        return self._known[what]

    def objective(self, z: Array) -> float:
        rows = np.flatnonzero(self._weights)
        penalty = self._prices @ z[self._n :]
        return float(self._weights[rows] @ self._at(z, "values")[rows] + penalty)

    def constraints(self, z: Array) -> Array:
        program = self.program
        slacks = np.bincount(
            program.slack_rows, program.slack_signs * z[self._n :], len(program.rows)
        )
        return self._at(z, "values")[program.rows] / self.row_sizes + slacks

    def gradient(self, z: Array) -> Array:
        function = self.program.function
        rows, columns = (part[self._costly] for part in function.jacobian_pattern)
        entries = self._at(z, "jacobian_entries")[self._costly] * self._weights[rows]
        gradient = self.reduce(_summed(columns, entries, function.n_variables))
        gradient[self._n :] = self._prices
        return gradient

    def jacobian_nonzeros(self, z: Array) -> Array:
        entries = np.append(self._at(z, "jacobian_entries"), np.ones(len(self._prices)))
        return self._jacobian_factors * (self.program.jacobian_assembly.map @ entries)

    def hessian_nonzeros(self, z: Array, sigma: float, duals: Array) -> Array:
        """The upper triangle of the Hessian of sigma f + duals . g."""
        program = self.program
        if program.diagonal:
            return np.full(program.size, program.diagonal)
        weights = sigma * self._weights
        weights[program.rows] += duals / self.row_sizes
        entries = program.function.hessian_entries(self.x(z), weights)
        hessian = program.hessian_assembly
        return self.sizes[hessian.columns] * self.sizes[hessian.rows] * (hessian.map @ entries)

    def jacobian(self, z: Array) -> sparse.csc_matrix:
        return self.program.jacobian_assembly.matrix(self.jacobian_nonzeros(z))

    def hessian(self, z: Array, duals: Array) -> sparse.csc_matrix:
        if self.program.square:
            return sparse.csc_matrix((len(z), len(z)))
        upper = self.program.hessian_assembly.matrix(self.hessian_nonzeros(z, 1.0, duals))
        return upper + sparse.triu(upper, 1).T

    def multipliers(self, z: Array, duals: Array, bound_duals: Array) -> Array:
        """IPOPT's duals as weights on the unscaled rows of F, the substituted ones included."""
        program, function = self.program, self.program.function
        y = self._weights.copy()
        y[program.rows] += duals / self.row_sizes
        owners, slopes = program.bound_owners(bound_duals)
        y[owners[owners >= 0]] += (bound_duals / (self.sizes * slopes))[owners >= 0]
        rows, columns = function.jacobian_pattern
        entries = np.where(y[rows] != 0, self._at(z, "jacobian_entries"), 0.0) * y[rows]
        gradient = _summed(columns, entries, function.n_variables)
        y[program.definitions.rows] = program.defining_multipliers(gradient)
        return y * self.scaling.objective

    def duals(self, multipliers: Array) -> tuple[Array, Array]:
        """The inverse of `multipliers`, for a warm start: (duals of g, duals of z's bounds)."""
        program = self.program
        y = multipliers / self.scaling.objective - self._weights
        duals = y[program.rows] * self.row_sizes
        on_variables = y.copy()
        on_variables[program.rows] = 0.0
        bound_duals = self.reduce(on_variables[-program.function.n_variables :])
        bound_duals[self._n :] = -self._prices - program.slack_signs * duals[program.slack_rows]
        return duals, bound_duals


def _summed(places: Indices, entries: Array, size: int) -> Array:
    return np.bincount(places, entries, size).astype(float, copy=False)
