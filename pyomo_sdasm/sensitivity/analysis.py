"""How a solution responds to a change dg in a component function.

A grey box adds the rows g(y_k) - o_k = 0, with multipliers mu_k in the Lagrangian. So dg shifts
those rows by dg(y_k), and adds the force (Jacobian of dg at y_k)' mu_k on the inputs y_k.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial

import numpy as np
from scipy import sparse

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.nlp.ipopt import Solution
from pyomo_sdasm.sensitivity.kkt import Kkt
from pyomo_sdasm.structure.courses import Summit
from pyomo_sdasm.structure.layout import Slot, Structure
from pyomo_sdasm.surrogates.protocol import Jet, Weights


@dataclass(frozen=True)
class Sensitivity:
    """The first-order behaviour of a quantity. The grey boxes must hold the solution's functions.

    With `qoi_is_cost`, the QoI is what the solution minimises or maximises, and IPOPT's duals
    are its weights with no KKT solve.
    """

    structure: Structure
    solution: Solution
    factors: Callable[[], Kkt]
    summit: Summit  # the rows that make up the quantity
    qoi_is_cost: bool

    @property
    def kkt(self) -> Kkt:
        return self.factors()

    @cached_property
    def _qoi_gradient(self) -> Array:
        return self.structure.gradient(self.summit, self.solution.x)[:, None]

    @cached_property
    def adjoint(self) -> tuple[Array, Array]:
        """(x~, mu~), from K (x~, mu~) = -(grad q, 0).

        A force on the variables and a shift of the rows change q by x~ . force + mu~ . shift.
        """
        if self.qoi_is_cost:
            sense = self.structure.translation.sense
            return np.zeros_like(self.solution.x), sense * self.solution.multipliers
        x_adjoint, mu_adjoint = self.kkt.solve(self._qoi_gradient)
        movable = not self.solution.scaled.program.square  # in a simulation, x~ is only round-off
        return movable * x_adjoint[:, 0], mu_adjoint[:, 0]

    @cached_property
    def row_weights(self) -> Array:
        """mu~ for every row: with the quantity's own, those substituted, and the active bounds."""
        x_adjoint, found = self.adjoint
        if self.qoi_is_cost:
            return found
        solution, program = self.solution, self.solution.scaled.program
        function, x = program.function, solution.x
        found = found + np.bincount(self.summit.rows, self.summit.weights, len(found))
        force = function.hessian(x, solution.multipliers) @ x_adjoint if x_adjoint.any() else 0.0
        gradient = function.gradient(x, found) + force
        found[program.definitions.rows] = program.defining_multipliers(gradient)
        left = program.basis.T @ (function.gradient(x, found) + force)
        owners, slopes = program.bound_owners(solution.bound_duals)
        owners, slopes = owners[: len(left)], slopes[: len(left)]  # without the slacks
        found[owners[owners >= 0]] -= (left / slopes)[owners >= 0]
        return found

    @property
    def multipliers(self) -> Array:
        """Those whose costates are the objective's or, in a simulation, this quantity's."""
        return self.solution.multipliers if self.structure.optimising else self.row_weights

    def weights(self) -> Sequence[Weights]:
        """Adjoint mode. For every dg,

        dq = sum_k  mu~_k . dg(y_k)  +  mu_k . (Jacobian of dg at y_k) y~_k
        """
        structure, x, mu = self.structure, self.solution.x, self.solution.multipliers
        x_adjoint, mu_adjoint = self.adjoint
        weights = []
        for slot in structure.slots:
            gradients = mu[slot.rows][:, :, None] * x_adjoint[slot.inputs][:, None, :]
            needed = gradients if gradients.any() else None
            weights.append(Weights(x[slot.inputs], mu_adjoint[slot.rows], needed))
        return weights

    def respond(self, slot: Slot, change: Jet) -> tuple[float, Array, Array]:
        """Forward mode: the changes in the QoI, in x and in the multipliers for dg = `change`."""
        on_inputs = np.einsum("ki,kij->kj", self.solution.multipliers[slot.rows], change.gradients)
        force = _scattered(self.solution.x, slot.inputs, on_inputs[None])
        shift = _scattered(self.solution.multipliers, slot.rows, change.values[None])
        dx, dy = self.kkt.solve_in_full(force, shift)
        return float(self._qoi_gradient[:, 0] @ dx), dx, dy

    def displacement(self, slot: Slot, forces: Array) -> Array:
        """How the inputs move under each of `forces` on them; both are (count, points, inputs)."""
        dx, _ = self.kkt.solve(_scattered(self.solution.x, slot.inputs, forces))
        return np.moveaxis(dx[slot.inputs], 2, 0)

    def solution_error(self, slot: Slot, metric: sparse.csr_matrix, changes: Array) -> Array:
        """S' Q S dg for each of `changes` (count, points, outputs), where dx = S dg."""
        no_force = np.zeros((len(self.solution.x), len(changes)))
        dx, _ = self.kkt.solve(no_force, _scattered(self.solution.multipliers, slot.rows, changes))
        _, weights = self.kkt.solve(metric @ dx)
        return np.moveaxis(weights[slot.rows], 2, 0)


def sensitivities(
    structure: Structure, solution: Solution, is_cost: Sequence[bool]
) -> list[Sensitivity]:
    """One for each quantity. They share the factors of K, so each costs one back-solve."""
    factors = cache(partial(Kkt, solution))
    pairs = zip(structure.summits(solution.x), is_cost)
    return [Sensitivity(structure, solution, factors, *pair) for pair in pairs]


def _scattered(like: Array, places: Indices, batch: Array) -> Array:
    result = np.zeros((len(like), len(batch)))
    result[places] = np.moveaxis(batch, 0, 2)
    return result
