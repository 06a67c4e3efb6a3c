"""The mesh's effect on the QoI, from a solve with every element halved, and each element's share.

Carried to the halved mesh, the coarse solution x misses the equations between its own points by
the defects r. With the adjoint (x~, mu~) of the fine solution,

    q(fine) - q(coarse)  =  mu~ . r  +  x~ . (gradient of the Lagrangian at x)  +  quadrature

to first order, and each term is a sum over the elements.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyomo.core as pyo

from pyomo_sdasm.adaptation.hidden_jumps import hidden_jumps
from pyomo_sdasm.adaptation.interpolation import interpolated
from pyomo_sdasm.adaptation.mesh_solution import MeshSolution
from pyomo_sdasm.arrays import Array, Indices, Mask
from pyomo_sdasm.nlp.scaled import Point
from pyomo_sdasm.structure.layout import Role
from pyomo_sdasm.transcription.pipeline import Transcription

_UNRESOLVED = 0.05  # of a state's range
_THINNEST_LAYER = 1e-6  # of the horizon. A thinner one is resolved only if it affects the QoI.
_JUMP = 0.02  # of a control's range
HALVINGS = 2  # of one element in one round, at the most
_GAIN = 100.0  # the largest factor by which one round tries to lower the error
_MOST_CANCELLATION = 10.0  # the most by which cancelling effects may raise an estimate


@dataclass(frozen=True)
class MeshCheck:
    """A solution, and that on its halved mesh. `start` is `coarse` on the mesh of `fine`."""

    coarse: MeshSolution
    fine: MeshSolution
    start: Point
    most_roughness: float = 1.0  # of an element that counts as resolved

    @cached_property
    def errors(self) -> list[MeshError]:
        return [MeshError(self, quantity) for quantity in range(len(self.coarse.qois))]

    @property
    def estimates(self) -> Array:
        return np.array([error.estimate for error in self.errors])

    @cached_property
    def roughness(self) -> Array:
        """How far the states are from polynomials on each element, in units of _UNRESOLVED."""
        return self._relative(self.fine_part(self.fine.x), Role.STATE).max(axis=0) / _UNRESOLVED

    @property
    def unresolved(self) -> Mask:
        """The elements on which no first-order estimate holds.

        Radau collocation damps what it cannot follow, so both meshes may agree on a wrong QoI.
        """
        coarse = self.coarse.structure
        thick = np.ptp(coarse.spans, axis=1) > _THINNEST_LAYER * coarse.horizons
        return (self.roughness > self.most_roughness) & thick

    @cached_property
    def jumps(self) -> Mask:
        """(series, elements): where a control is too far from the fine one to be a polynomial."""
        return self._relative(self.fine.x - self.start.x, Role.CONTROL) > _JUMP

    @cached_property
    def x(self) -> Array:
        """The coarse solution on the fine mesh, but with the fine controls where they jump.

        No polynomial follows a switch, or an angle that wraps by a whole turn.
        """
        fine, program = self.fine.structure, self.fine.solver.program
        replaced = self.jumps[fine.series_of, self.elements(fine.position)]
        x = np.where(replaced, self.fine.x, self.start.x)
        return program.basis @ x[program.free] + program.offset

    @cached_property
    def qois_from_same_start(self) -> Array:
        """The quantities of `x` with the coarse values at the first time.

        There a control takes the value of the next point, which halving moves.
        """
        coarse, fine = self.coarse.structure, self.fine.structure
        untied = interpolated(self.coarse.x, coarse, fine, self.x)
        x = np.where(fine.timeline.is_start(fine.position), untied, self.x)
        return self.fine.transcription.qois(x)

    def _relative(self, differences: Array, role: Role) -> Array:
        """(series, elements): the largest difference as a share of the range; 0 in other roles."""
        fine, x = self.fine.structure, self.fine.x
        ranges = np.zeros(len(fine.series))
        for series, columns in fine.courses(role):
            fixed = [series.first.value] if series.first.fixed else []
            if len(free := columns[columns >= 0]):
                ranges[fine.series_of[free[0]]] = np.ptp(np.append(x[free], fixed))
        sizes = self.fine.answer.solution.scaled.scaling.variables
        relative = np.abs(differences) / np.maximum(ranges[fine.series_of], 1e-2 * sizes)
        columns = np.flatnonzero(fine.role == role)
        found = np.zeros((len(fine.series), len(self.coarse.structure.spans)))
        places = fine.series_of[columns], self.elements(fine.position[columns])
        np.maximum.at(found, places, relative[columns])
        return found

    def fine_part(self, x: Array) -> Array:
        """The part of values on the fine mesh that the coarse one cannot represent."""
        coarse, fine = self.coarse.structure, self.fine.structure
        return x - interpolated(interpolated(x, fine, coarse, self.coarse.x), coarse, fine, x)

    def elements(self, positions: Indices) -> Indices:
        """The element of the coarse mesh that holds each of these points of the fine one."""
        return self.fine.structure.timeline.element(positions) // 2

    def by_element(self, positions: Indices, terms: Array) -> Array:
        count = len(self.coarse.structure.spans)
        return np.bincount(self.elements(positions), terms, count).astype(float)


class MeshError:
    """The mesh's error in one quantity.

    The estimate is twice the change, which covers convergence of any order from 1 up. The elements'
    effects may cancel by chance, so their root sum of squares counts too. That is the less
    reliable of the two, and may raise the estimate only so far.
    """

    def __init__(self, check: MeshCheck, quantity: int) -> None:
        self._check, self._quantity, fine = check, quantity, check.fine
        self._x_adjoint, mu_adjoint = fine.sensitivities[quantity].adjoint
        function = fine.structure.translation.function
        with np.errstate(all="ignore"):
            residuals = function.values(check.x) - function.values(fine.x)
        self._terms = mu_adjoint * np.nan_to_num(residuals, posinf=0.0, neginf=0.0)  # mu~ r
        self._jumps = hidden_jumps(fine.structure, fine.x, check.start.x, mu_adjoint)
        self.change = float(abs(fine.qois - check.coarse.qois)[quantity])
        apart = min(float(np.linalg.norm(self.defects)), _MOST_CANCELLATION * self.change)
        self.estimate = 2 * max(self.change, apart) + float(self._jumps.sum())

    def pieces(self, goal: float, orders: Indices) -> Indices:
        return pieces_for_error(self.shares, goal / 2, orders)

    @cached_property
    def shares(self) -> Array:
        """Each element's share of the error. They add up to at least the estimate."""
        check, timeline = self._check, self._check.coarse.structure.timeline
        shares = self.defects + self._stationarity() + self._quadrature() + self._jumps
        firsts = timeline.is_start(timeline.origins)
        from_start = check.fine.transcription.qois(check.x) - check.qois_from_same_start
        shares[firsts] += abs(from_start[self._quantity]) / firsts.sum()
        if len(check.coarse.structure.quantities[self._quantity].rows) > 1:  # a peak's own element
            reread = abs(check.qois_from_same_start - check.coarse.qois)[self._quantity]
            summit = check.coarse.sensitivities[self._quantity].summit
            shares[check.coarse.element_of(summit)] += reread
        shares += max(self.change / 2 - shares.sum(), 0.0) / len(shares)  # the remainder
        return shares * max(self.estimate / (shares.sum() or 1.0), 1.0)

    @cached_property
    def defects(self) -> Array:
        """Each element's weighted residuals. Those of equations may cancel, those of limits not."""
        fine, by_element = self._check.fine.structure, self._check.by_element
        on_rows, on_bounds = np.split(self._terms, [fine.translation.first_variable_row])
        equations, limits = (fine.along_path & kind for kind in (fine.equality, ~fine.equality))
        timed = fine.position >= 0
        return (
            np.abs(by_element(fine.row_position[equations], on_rows[equations]))
            + by_element(fine.row_position[limits], np.abs(on_rows[limits]))
            + by_element(fine.position[timed], np.abs(on_bounds[timed]))
        )

    def _stationarity(self) -> Array | float:
        """Each element's term for the Lagrangian's gradient in directions the coarse mesh lacks."""
        check, fine, program = self._check, self._check.fine, self._check.fine.solver.program
        if not fine.structure.optimising:
            return 0.0
        if fine.transcription.quantities[self._quantity].is_objective:
            direction = check.fine_part(fine.x) / 2  # its x~ is zero, and the second order counts
        else:
            direction = check.fine_part(self._x_adjoint) - check.fine_part(0 * fine.x)
        direction = program.basis @ direction[program.free]
        with np.errstate(all="ignore"):
            jacobian = fine.structure.translation.function.jacobian(check.x)
            gradient = check.start.multipliers @ jacobian
        terms = np.nan_to_num(gradient, posinf=0.0, neginf=0.0) * direction
        return np.abs(check.by_element(fine.structure.position, terms))

    def _quadrature(self) -> Array | float:
        """Each element's part of the change from finer quadrature, by its Integrals' changes."""
        check, fine = self._check, self._check.fine.structure
        whole = ~fine.along_path[: fine.translation.objective]
        effect = abs(check.qois_from_same_start - check.coarse.qois)[self._quantity]
        effect += np.abs(self._terms[: len(whole)][whole]).sum()
        before = _integrals(check.coarse.transcription, check.coarse.x)
        after = _integrals(check.fine.transcription, check.x)
        if len(before) != len(after):  # Integrals inside a Block that is indexed by time
            return 0.0
        sizes = np.abs(after).sum(axis=1, keepdims=True) + 1e-300
        changes = (after[:, ::2] + after[:, 1::2] - before) / sizes
        spread = np.abs(changes).sum(axis=0)
        net = max(np.abs(changes.sum(axis=1)).sum(), 1e-2 * spread.sum(), 1e-300)
        return np.nan_to_num(effect * (spread / net))


def pieces_for_error(shares: Array, goal: float, orders: Indices | int) -> Indices:
    """The fewest pieces after which the shares should add up to `goal`.

    Halving an element divides its share by 2 ** its order.
    """
    halvings, order = np.arange(HALVINGS), np.reshape(orders, (-1, 1))
    gains = shares[:, None] * 2.0 ** (-order * halvings) * (1 - 2.0**-order)  # (elements, halvings)
    best_first = np.argsort(-(gains / 2.0**halvings).ravel(), kind="stable")  # by gain per piece
    wanted = min(shares.sum() - max(goal, shares.sum() / _GAIN), 0.98 * gains.sum())
    taken = best_first[: np.searchsorted(np.cumsum(gains.ravel()[best_first]), wanted) + 1]
    return 2 ** np.bincount(taken // HALVINGS, minlength=len(shares))


def _integrals(transcription: Transcription, x: Array) -> Array:
    """(Integrals, elements): each element's part."""
    timeline = transcription.structure.timeline
    if transcription.integrands:
        transcription.translation.load(x)
    values = np.zeros((len(transcription.integrands), len(timeline.times)))
    for row, (time, terms) in zip(values, transcription.integrands):
        row[timeline.part_of(time)][1:] = [_value(term) for term in terms]
    return np.add.reduceat(values * timeline.weights, timeline.origins + 1, axis=1)


def _value(expression: object) -> float:
    try:
        return float(pyo.value(expression, exception=False))
    except (TypeError, ValueError, ArithmeticError):  # undefined between the points
        return 0.0
