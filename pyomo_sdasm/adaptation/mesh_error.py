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
_MOST_CANCELLATION = 10.0  # the most by which cancelling effects may raise an estimate


@dataclass(frozen=True)
class MeshError:
    """The mesh error of `coarse`. `start` is that solution on the mesh of `fine`."""

    coarse: MeshSolution
    fine: MeshSolution
    start: Point
    most_roughness: float = 1.0  # of an element that counts as resolved

    @cached_property
    def each(self) -> list[MeshError]:
        """The mesh error of each quantity."""
        return [MeshError(*pair, self.start) for pair in zip(self.coarse.each, self.fine.each)]

    @cached_property
    def change(self) -> float:
        return abs(self.fine.qoi - self.coarse.qoi)

    @cached_property
    def estimate(self) -> float:
        """Twice the change, which covers convergence of any order from 1 up.

        The elements' effects may cancel by chance, so their root sum of squares counts too. It
        is the less reliable of the two, and may raise the estimate only so far.
        """
        apart = min(float(np.linalg.norm(self._defects)), _MOST_CANCELLATION * self.change)
        return 2 * max(self.change, apart) + float(self._jumps.sum())

    @cached_property
    def shares(self) -> Array:
        """Each element's share of the error. They add up to at least the estimate."""
        shares = self._defects + self._stationarity + self._quadrature + self._jumps
        timeline = self.coarse.structure.timeline
        firsts = timeline.is_start(timeline.origins)
        shares[firsts] += abs(self._qoi(self._x) - self._qoi_from_same_start) / firsts.sum()
        shares += max(self.change / 2 - shares.sum(), 0.0) / len(shares)  # the remainder
        return shares * max(self.estimate / (shares.sum() or 1.0), 1.0)

    @cached_property
    def roughness(self) -> Array:
        """How far the states are from polynomials on each element, in units of _UNRESOLVED."""
        return self._relative(self._fine_part(self.fine.x), Role.STATE).max(axis=0) / _UNRESOLVED

    @property
    def unresolved(self) -> Mask:
        """The elements on which no first-order estimate holds.

        Radau collocation damps what it cannot follow, so both meshes may agree on a wrong QoI.
        """
        coarse = self.coarse.structure
        thick = np.ptp(coarse.spans, axis=1) > _THINNEST_LAYER * coarse.horizons
        return (self.roughness > self.most_roughness) & thick

    @cached_property
    def _x(self) -> Array:
        """The coarse solution on the fine mesh, but with the fine controls where they jump.

        No polynomial follows a switch, or an angle that wraps by a whole turn.
        """
        fine, program = self.fine.structure, self.fine.solver.program
        jumps = self._relative(self.fine.x - self.start.x, Role.CONTROL) > _JUMP
        replaced = jumps[fine.series_of, self._elements(fine.position)]
        x = np.where(replaced, self.fine.x, self.start.x)
        return program.basis @ x[program.free] + program.offset

    @cached_property
    def _qoi_from_same_start(self) -> float:
        """The QoI of `_x` with the coarse values at the first time.

        There a control takes the value of the next point, which halving moves.
        """
        coarse, fine = self.coarse.structure, self.fine.structure
        untied = interpolated(self.coarse.x, coarse, fine, self._x)
        return self._qoi(np.where(fine.timeline.is_start(fine.position), untied, self._x))

    def _qoi(self, x: Array) -> float:
        return self.fine.solver.transcription.qoi(x, self.fine.quantity)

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
        places = fine.series_of[columns], self._elements(fine.position[columns])
        np.maximum.at(found, places, relative[columns])
        return found

    @cached_property
    def _weighted_residuals(self) -> Array:
        """mu~ r for each row."""
        function = self.fine.structure.translation.function
        with np.errstate(all="ignore"):
            residuals = function.values(self._x) - function.values(self.fine.x)
        return self.fine.adjoint[1] * np.nan_to_num(residuals, posinf=0.0, neginf=0.0)

    @cached_property
    def _defects(self) -> Array:
        """Each element's weighted residuals. Those of equations may cancel, those of limits not."""
        fine, terms = self.fine.structure, self._weighted_residuals
        on_rows, on_bounds = np.split(terms, [fine.translation.first_variable_row])
        equations, limits = (fine.along_path & kind for kind in (fine.equality, ~fine.equality))
        timed = fine.position >= 0
        return (
            np.abs(self._by_element(fine.row_position[equations], on_rows[equations]))
            + self._by_element(fine.row_position[limits], np.abs(on_rows[limits]))
            + self._by_element(fine.position[timed], np.abs(on_bounds[timed]))
        )

    @cached_property
    def _jumps(self) -> Array:
        return hidden_jumps(self.fine.structure, self.fine.x, self.start.x, self.fine.adjoint[1])

    @cached_property
    def _stationarity(self) -> Array:
        """Each element's term for the Lagrangian's gradient in directions the coarse mesh lacks."""
        fine, program = self.fine.structure, self.fine.solver.program
        if not fine.optimising:
            return np.zeros(len(self.coarse.structure.spans))
        if self.fine.qoi_is_objective:  # its x~ is zero, and the second order counts
            direction = self._fine_part(self.fine.x) / 2
        else:
            direction = self._fine_part(self.fine.adjoint[0]) - self._fine_part(0 * self.fine.x)
        direction = program.basis @ direction[program.free]
        with np.errstate(all="ignore"):
            gradient = self.start.multipliers @ fine.translation.function.jacobian(self._x)
        terms = np.nan_to_num(gradient, posinf=0.0, neginf=0.0) * direction
        return np.abs(self._by_element(fine.position, terms))

    @cached_property
    def _quadrature(self) -> Array:
        """Each element's part of the change from finer quadrature, by its Integrals' changes."""
        fine, transcription = self.fine.structure, self.fine.solver.transcription
        whole = ~fine.along_path[: fine.translation.objective]
        effect = abs(self._qoi_from_same_start - self.coarse.qoi)
        effect += np.abs(self._weighted_residuals[: len(whole)][whole]).sum()
        before = _integrals(self.coarse.solver.transcription, self.coarse.x)
        after = _integrals(transcription, self._x)
        if len(before) != len(after):  # Integrals inside a Block that is indexed by time
            return np.zeros(before.shape[1])
        sizes = np.abs(after).sum(axis=1, keepdims=True) + 1e-300
        changes = (after[:, ::2] + after[:, 1::2] - before) / sizes
        spread = np.abs(changes).sum(axis=0)
        net = max(np.abs(changes.sum(axis=1)).sum(), 1e-2 * spread.sum(), 1e-300)
        return np.nan_to_num(effect * (spread / net))

    def _fine_part(self, x: Array) -> Array:
        """The part of values on the fine mesh that the coarse one cannot represent."""
        coarse, fine = self.coarse.structure, self.fine.structure
        return x - interpolated(interpolated(x, fine, coarse, self.coarse.x), coarse, fine, x)

    def _elements(self, positions: Indices) -> Indices:
        """The element of the coarse mesh that holds each of these points of the fine one."""
        return self.fine.structure.timeline.element(positions) // 2

    def _by_element(self, positions: Indices, terms: Array) -> Array:
        count = len(self.coarse.structure.spans)
        return np.bincount(self._elements(positions), terms, count).astype(float)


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
