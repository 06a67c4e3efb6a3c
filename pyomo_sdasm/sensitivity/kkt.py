"""The KKT matrix at a solution, with the active set held: factored once, back-solved many times."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pyomo_sdasm.arrays import Array, Indices, Mask
from pyomo_sdasm.nlp.ipopt import Solution

# Keeps K invertible where active rows are dependent. Iterative refinement removes its effect.
_REGULARISATION = 1e-11
_REFINEMENTS = 4
# An interior point ends with slack times multiplier near zero. Where a limit is clearly active or
# inactive, one of the two is larger than the other by far more than this.
_CLEAR = 300.0
# A free final time gives K a dense row. Pivoting on it early would fill the factors, so rows
# with this many entries are scaled down until they are the last choice.
_DENSE, _DENSE_SCALE = 200, 2.0**-24


def _activity(values: Array, lower: Array, upper: Array, duals: Array) -> tuple[Mask, Mask]:
    """Which limits are active, and which are weakly active (slack and multiplier both small)."""
    slack = np.minimum(values - lower, upper - values)
    equal = lower == upper
    force = np.abs(duals)
    return equal | (force > slack), ~equal & (slack < _CLEAR * force) & (force < _CLEAR * slack)


class Kkt:
    """K = [H J'; J 0] over the variables that are off their bounds and the rows that are active."""

    def __init__(self, solution: Solution) -> None:
        self.solution = solution
        scaled, z = solution.scaled, solution.z
        held, self._weak_bounds = _activity(z, scaled.z_lower, scaled.z_upper, solution.bound_duals)
        g = scaled.constraints(z)
        active, self._weak_rows = _activity(g, scaled.g_lower, scaled.g_upper, solution.duals)
        self._free, self._active = np.flatnonzero(~held), np.flatnonzero(active)
        self._rows = scaled.program.rows[self._active]
        self._row_sizes = scaled.row_sizes[self._active, None]
        jacobian = scaled.jacobian(z)[:, self._free].tocsr()[self._active]
        hessian = scaled.hessian(z, solution.duals).tocsc()[:, self._free][self._free]
        self._matrix = sparse.bmat([[hessian, jacobian.T], [jacobian, None]], format="csc")
        signs = np.append(np.ones(len(self._free)), -np.ones(len(self._active)))
        regularised = self._matrix + sparse.diags(_REGULARISATION * signs)
        self._row_scale = sparse.diags(np.where(regularised.getnnz(1) > _DENSE, _DENSE_SCALE, 1.0))
        self._factor = splu((self._row_scale @ regularised).tocsc())

    def _refined(self, right: Array) -> tuple[Array, float]:
        """The solution, and the relative residual that is left."""
        answer, residual = np.zeros_like(right), right
        size = np.abs(right).max(initial=0.0) or 1.0
        for _ in range(_REFINEMENTS):
            answer += self._factor.solve(self._row_scale @ residual)
            residual = right - self._matrix @ answer
            if (left := np.abs(residual).max(initial=0.0) / size) < 1e-10:
                break
        return answer, left

    def solve(self, force: Array, shift: Array | None = None) -> tuple[Array, Array]:
        """The changes (dx, dy) in the variables and the multipliers, one for each column.

        `force` (variables, columns) is added to the Lagrangian's gradient and `shift` (rows,
        columns) to F:  K (dx, dy) = -(force, shift).
        """
        scaled = self.solution.scaled
        n, count = len(self._free), force.shape[1]
        right = np.zeros((self._matrix.shape[0], count))
        right[:n] = -scaled.reduce(force)[self._free] / scaled.scaling.objective
        if shift is not None:
            right[n:] = -shift[self._rows] / self._row_sizes
        answer, _ = self._refined(right)
        dz = np.zeros((scaled.program.size, count))
        dy = np.zeros((scaled.program.function.n_rows, count))
        dz[self._free] = answer[:n]
        dy[self._rows] = answer[n:] * scaled.scaling.objective / self._row_sizes
        return scaled.expand(dz), dy

    def solve_in_full(self, force: Array, shift: Array) -> tuple[Array, Array]:
        """As `solve` for one column, with the multipliers' changes that K alone does not give.

        Those are the multipliers of the substituted rows, and all multipliers in a simulation,
        whose K leaves out H.
        """
        solution, program = self.solution, self.solution.scaled.program
        dx, dy = self.solve(force, shift)
        force = force + program.function.hessian(solution.x, solution.multipliers) @ dx
        if program.square:
            _, dy = self.solve(force)
        gradient = force + program.function.jacobian(solution.x).T @ dy
        dy[program.definitions.rows, 0] = program.defining_multipliers(gradient[:, 0])
        return dx[:, 0], dy[:, 0]

    @cached_property
    def singular(self) -> tuple[Indices, Indices]:
        """The variables that are not unique, and the rows whose multipliers are not; largest first.

        A random right-hand side has no solution if K has a null vector in the same block. The
        regularised answer is then nearly that vector.
        """
        primal = np.arange(self._matrix.shape[0]) < len(self._free)
        noise = np.random.default_rng(0).standard_normal(len(primal))
        program = self.solution.scaled.program
        columns = np.append(program.free, np.full(len(program.slack_rows), -1))[self._free]
        found = []
        for block, owners in ((primal, columns), (~primal, self._rows)):
            answer, left = self._refined(noise * block)
            sizes = np.abs(answer[block]) * (left > 1e-3) * (owners >= 0)
            count = (sizes > 0.01 * sizes.max(initial=0.0)).sum()
            found.append(owners[np.argsort(-sizes)[:count]])
        return found[0], found[1]

    @property
    def weakly_active(self) -> Indices:
        """Rows of F at their limit with a zero multiplier. Sensitivities there are one-sided."""
        scaled, z = self.solution.scaled, self.solution.z
        sides = (z - scaled.z_lower) - np.minimum(scaled.z_upper - z, 1e300)
        owners, _ = scaled.program.bound_owners(sides)
        rows = np.append(scaled.program.rows[self._weak_rows], owners[self._weak_bounds])
        return rows[rows >= 0]
