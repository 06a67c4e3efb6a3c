"""The paper's reference-tracking problem, built from the user's model.

    minimise  (x - reference)' Q (x - reference)  subject to the dynamics and initial conditions

Q integrates the user's weights over the horizon normalised to length 1, of which each phase has an
equal share. Bounds, path constraints and terminal conditions are left out.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.nlp.function import NOTHING, Pattern, Piece, VectorFunction
from pyomo_sdasm.nlp.ipopt import Ipopt, Solution
from pyomo_sdasm.nlp.program import Program
from pyomo_sdasm.nlp.scaled import Point, Scaled, Scaling
from pyomo_sdasm.solving.ipopt_options import CAREFUL
from pyomo_sdasm.solving.scaling import OBJECTIVE_SIZE
from pyomo_sdasm.solving.solver import Solver
from pyomo_sdasm.structure.layout import Role, Structure
from pyomo_sdasm.surrogates.protocol import Smooth
from pyomo_sdasm.transcription.pipeline import Transcription


class WeightMatrix:
    """Q, from `Problem.weights`.

    Without weights, each state's entry is 1 / (its typical size)^2. A control or parameter without
    a weight always gets that default, since the tracking problem needs a cost on each.
    """

    def __init__(self, transcription: Transcription) -> None:
        self._structure = structure = transcription.structure
        weights = transcription.problem.weights or {}
        self._given = _by_series(structure, weights)
        priced = (Role.CONTROL, Role.PARAMETER, *(() if weights else (Role.STATE,)))
        self._by_size = np.array([structure.roles[s] in priced for s in structure.series])
        self._by_size[self._given.nonzero()[0]] = False

    def at(self, scaling: Scaling) -> sparse.csr_matrix:
        structure = self._structure
        sizes = np.ones(len(structure.series))
        sizes[structure.series_of] = scaling.variables
        matrix = (self._given + sparse.diags(self._by_size / sizes**2)).tocoo()
        i, j, entries = matrix.row, matrix.col, matrix.data
        shares = [mesh.weights / mesh.weights.sum() for mesh in structure.meshes]
        quadrature = np.concatenate(shares) / len(shares)
        rows, columns = structure.columns[i], structure.columns[j]
        kept = (rows >= 0) & (columns >= 0)
        data = np.outer(entries, quadrature)[kept]
        return sparse.csr_matrix((data, (rows[kept], columns[kept])), (len(scaling.variables),) * 2)


def _by_series(structure: Structure, weights: Mapping[Any, float]) -> sparse.csr_matrix:
    """The user's weights as a symmetric matrix with a row for each series."""
    index = {series.name: i for i, series in enumerate(structure.series)}
    matrix = sparse.lil_matrix((len(index), len(index)))
    for key, weight in weights.items():
        pair = key if isinstance(key, tuple) else (key, key)
        if len(pair) != 2 or not all(isinstance(name, str) and name in index for name in pair):
            usual = (Role.STATE, Role.CONTROL, Role.PARAMETER)
            known = ", ".join(s.name for s in structure.series if structure.roles[s] in usual)
            raise ModelError(f"weights= has the key {key!r}. Use names, or pairs, from: {known}.")
        i, j = (index[name] for name in pair)
        matrix[i, j] = matrix[j, i] = weight
    named = np.unique(matrix.nonzero()[0])
    dense = matrix[named][:, named].toarray()
    if not (np.linalg.eigvalsh(dense) >= -1e-12 * np.abs(dense).max(initial=0.0)).all():
        raise ModelError("weights= must form a positive semidefinite matrix. Check their signs.")
    return matrix.tocsr()


@dataclass
class _Distance:
    """The piece (x - reference)' matrix (x - reference), in one row."""

    row: int
    matrix: sparse.csr_matrix
    reference: Array

    @property
    def rows(self) -> Indices:
        return np.array([self.row])

    @property
    def jacobian_pattern(self) -> Pattern:
        columns = np.unique(self.matrix.indices)
        return Pattern(np.full(len(columns), self.row), columns)

    @property
    def hessian_pattern(self) -> Pattern:
        half = sparse.triu(self.matrix)
        return Pattern(half.row, half.col)

    def values(self, x: Array) -> Array:
        return np.array([(x - self.reference) @ self.matrix @ (x - self.reference)])

    def jacobian(self, x: Array) -> Array:
        return 2 * (self.matrix @ (x - self.reference))[self.jacobian_pattern.columns]

    def hessian(self, x: Array, multipliers: Array) -> Array:
        return 2 * multipliers[self.row] * sparse.triu(self.matrix).data

    def restrict(self, renumber: Indices) -> Piece:
        return replace(self, row=renumber[self.row]) if renumber[self.row] >= 0 else NOTHING


class Tracking:
    """The tracking problem of one transcription, for any reference."""

    def __init__(self, solver: Solver) -> None:
        self._transcription = transcription = solver.transcription
        self._weights, x = WeightMatrix(transcription), solver.given
        translation = transcription.translation
        function, row = translation.function, translation.objective
        self._distance = _Distance(row, self._weights.at(solver.scaler(x)), x)
        others = np.arange(function.n_rows)
        others[row] = -1
        pieces = [p.restrict(others) if row in p.rows else p for p in function.pieces]
        pieces.append(self._distance)
        function = VectorFunction(function.constants * (others >= 0), pieces, len(x))
        bounds = (
            np.where(solver.dynamics, translation.lower, -np.inf),
            np.where(solver.dynamics, translation.upper, np.inf),
        )
        self._program = Program(function, 1.0 * (others < 0), bounds, transcription.definitions, x)

    def _set_reference(self, reference: Solution) -> Scaling:
        scaling = reference.scaled.scaling
        matrix = self._weights.at(scaling)
        self._distance.matrix, self._distance.reference = matrix, reference.x
        size = scaling.variables @ abs(matrix) @ scaling.variables
        return Scaling(scaling.variables, scaling.rows, size / OBJECTIVE_SIZE)

    def at(self, reference: Solution) -> Solution:
        """The solution while the functions are unchanged: the reference, with zero costates."""
        scaled = Scaled(self._program, self._set_reference(reference))
        z, duals = scaled.z(reference.x), np.zeros(len(self._program.rows))
        objective = self._program.objective
        return Solution("Solve_Succeeded", 0, scaled, z, duals, 0 * z, reference.x, objective, 0.0)

    def solve(self, functions: Sequence[Smooth], reference: Solution) -> Solution:
        """Track the reference with other functions."""
        self._transcription.use(functions)
        return self._ipopt.solve(Point(reference.x), self._set_reference(reference), CAREFUL)

    @cached_property
    def _ipopt(self) -> Ipopt:
        return Ipopt(self._program)
