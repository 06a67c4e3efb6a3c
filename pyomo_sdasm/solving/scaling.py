"""Automatic scaling: typical sizes of variables and rows, taken from a trajectory."""

import copy
import re

import numpy as np

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.nlp.function import Pattern
from pyomo_sdasm.nlp.ipopt import Solution
from pyomo_sdasm.nlp.plugin import given_scales
from pyomo_sdasm.nlp.program import Assembly, Program
from pyomo_sdasm.nlp.scaled import Scaling
from pyomo_sdasm.structure.layout import Role, Structure

# A variable is scaled as at least this share of the size that would move one of its equations.
_FLOOR = 1e-2

# An output below this share of the change that its inputs can cause is taken as zero.
_ZERO = 1e-6

# An input is scaled as at least this share of its domain, or a surrogate's round-off would show.
_INPUT = 1e-2

# The objective is scaled as at least this share of its second-order change.
_CURVATURE = 1e-4

# Each member of an indexed variable is scaled as at least this share of the largest member.
_TAIL = 1e-6

# Anything below this share of the largest variable is the round-off of a zero.
ROUND_OFF = 1e-26

# Spread over a hundred or so time points, an objective of this size gives multipliers near 1.
OBJECTIVE_SIZE = 100.0


def cost_size(solution: Solution) -> float:
    """How far the objective moves when every variable moves by its size."""
    return solution.scaled.scaling.objective * OBJECTIVE_SIZE


def _largest(groups: Indices, values: Array, count: int) -> Array:
    result = np.zeros(count)
    np.maximum.at(result, groups, values)
    return result


def _relative_lengths(structure: Structure) -> Array:
    """For a derivative, its element's length over that of an even mesh; 1 for other variables.

    A derivative is a difference over this length. Without the factor, the thinnest element would
    set the size of an equation at all times, and so loosen the solver's tolerance on the others.
    """
    lengths = np.hstack([np.diff(m.ends) / np.diff(m.own_ends).mean() for m in structure.meshes])
    elements = structure.timeline.element(structure.position)
    return np.where(structure.role == Role.DERIVATIVE, lengths[elements], 1)


class Scaler:
    """One size for each series of variables or constraints, and more on thin elements.

    A `scaling_factor` overrides it.
    """

    def __init__(self, structure: Structure, program: Program) -> None:
        self._program = program
        self._structure = structure
        translation = structure.translation
        self._first = first = translation.first_variable_row
        self._series = len(structure.series)
        self._groups = np.append(structure.row_series, first + structure.series_of)
        families = [re.sub(r"\[.*?\]", "", series.name) for series in structure.series]
        self._families = np.unique(families, return_inverse=True)[1]
        self._given = np.zeros(first + self._series)
        self._given_objective = 0.0
        series_of = {id(v): i for i, s in enumerate(structure.series) for v in s.members.values()}
        for component, size in given_scales(structure.block.model()):
            if id(component) in series_of:
                self._given[first + series_of[id(component)]] = size
            elif (row := translation.row(component)) >= 0:
                self._given[self._groups[row]] = size
            elif getattr(component, "sense", None) is not None and component.active:
                self._given_objective = size
        limits = np.maximum(np.abs(program.lower), np.abs(program.upper))[first:]
        usable = np.isfinite(limits) & (structure.role >= Role.CONTROL)
        self._limits = _largest(structure.series_of[usable], limits[usable], self._series)
        later = ~structure.timeline.is_start(structure.position)  # a tied start has no bounds
        self._most = _largest(structure.series_of[later], limits[later], self._series)
        self._most[self._most == 0] = np.inf
        # The Jacobian's pattern, and that of its product with the basis, are the same for every x.
        self._whole = whole = Assembly.of(translation.function)
        self._reduced = program.reduced(Pattern(whole.rows, whole.columns))
        self._lengths = _relative_lengths(structure)[whole.columns]
        self._of_slots = [np.flatnonzero(np.isin(whole.rows, s.rows)) for s in structure.slots]
        self._least = np.zeros(self._series)
        for slot in structure.slots:
            inputs = structure.series_of[slot.inputs[slot.lasts]]
            widths = np.broadcast_to(slot.signature.domain.width, inputs.shape)
            np.maximum.at(self._least, inputs, _INPUT * widths)

    def of(self, program: Program) -> "Scaler":
        """For a program that was made from its own by `Program.at`."""
        other = copy.copy(self)
        other._program = program
        return other

    def __call__(self, x: Array) -> Scaling:
        program, first, series_of = self._program, self._first, self._structure.series_of
        with np.errstate(all="ignore"):
            jacobian = self._whole.map @ program.function.jacobian_entries(x)
        jacobian[~np.isfinite(jacobian)] = 0.0
        reduced = self._reduced
        slopes = np.abs(reduced.map @ (jacobian * self._lengths))
        columns, kept = program.free[reduced.columns], np.flatnonzero(slopes)
        rows, series = self._groups[reduced.rows[kept]], series_of[columns[kept]]
        equations = np.zeros(program.function.n_rows, dtype=bool)
        equations[program.rows] = (program.lower == program.upper)[program.rows]
        slopes, binding = slopes[kept], equations[reduced.rows[kept]]

        seen = _largest(series_of, np.abs(x), self._series)
        seen = np.where(seen > 0, np.maximum(seen, self._least), self._limits)
        seen = self._with_output_ranges(seen, jacobian)
        sizes, given = self._with_tail_floor(seen, rows, series), self._given[first:]
        sizes[sizes < ROUND_OFF * sizes.max()] = 0.0  # as of a species that a stream lacks
        for _ in range(3):
            sizes = np.where(given > 0, given, sizes)
            row_sizes = _largest(rows, slopes * sizes[series], len(self._given))
            informative = np.flatnonzero(binding & (row_sizes[rows] > 0))
            shares = slopes[informative] / row_sizes[rows[informative]]
            reach = _largest(series[informative], shares, self._series)
            moving = np.divide(1.0, reach, out=np.zeros_like(reach), where=reach > 0)
            # Where the slope is zero no size would move the equation, so cap it by the bounds.
            least = np.minimum(np.where(sizes > 0, _FLOOR * moving, moving), self._most)
            sizes = np.maximum(sizes, least)
        sizes = np.where(given > 0, given, np.where(sizes > 0, sizes, 1.0))
        row_sizes = _largest(rows, slopes * sizes[series], len(self._given))
        variables, given = sizes[series_of], self._given[self._groups]
        terms = (reduced.map @ jacobian) * variables[columns]
        each = np.maximum(row_sizes[self._groups], _largest(reduced.rows, abs(terms), len(given)))
        each = np.where(given > 0, given, np.where(each > 0, each, 1.0))
        slope = np.abs(np.bincount(reduced.columns, program.objective[reduced.rows] * terms)).sum()
        return Scaling(variables, each, self._objective(x, slope, variables))

    def _with_output_ranges(self, sizes: Array, jacobian: Array) -> Array:
        """`sizes`, with each output that is zero scaled by how far its inputs' sizes move it.

        Where a function is zero, its surrogate gives round-off, which says nothing of its size.
        """
        series_of, whole = self._structure.series_of, self._whole
        for slot, own in zip(self._structure.slots, self._of_slots):
            terms = np.abs(jacobian[own]) * sizes[series_of[whole.columns[own]]]
            moves = np.bincount(whole.rows[own], terms, whole.shape[0])[slot.rows.ravel()]
            ranges = _largest(series_of[slot.outputs.ravel()], moves.astype(float), self._series)
            sizes = np.where(sizes < _ZERO * ranges, ranges, sizes)
        return sizes

    def _with_tail_floor(self, sizes: Array, rows: Indices, series: Indices) -> Array:
        """`sizes`, with a floor under the tiny members of an indexed variable.

        Ahead of a front in a discretised PDE, values fall by a factor from cell to cell. Scaling
        each by its own size makes the Jacobian exponentially ill-conditioned. A small member that
        shares an equation with a larger quantity, as a trace species does, keeps its size.
        """
        least = _TAIL * _largest(self._families, sizes, self._series)[self._families]
        tail = (sizes > 0) & (sizes < least)
        if tail.any():
            tail[series[np.isin(rows, rows[sizes[series] >= least[series]])]] = False
        return np.where(tail, least, sizes)

    def _objective(self, x: Array, slope: float, variables: Array) -> float:
        """The objective's scale: its `cost_size` divided by OBJECTIVE_SIZE."""
        program = self._program
        if self._given_objective:
            return self._given_objective / OBJECTIVE_SIZE
        if not program.square:  # a least-squares objective has no slope at a perfect fit
            cost = program.function.restrict(np.array([self._structure.translation.objective]))
            with np.errstate(all="ignore"):
                curvature = abs(cost.hessian(x, np.ones(1)))
            second_order = np.nan_to_num(variables @ curvature @ variables, posinf=0.0)
            slope = max(slope, _CURVATURE * second_order) if slope else second_order
        return (float(slope) or 1.0) / OBJECTIVE_SIZE
