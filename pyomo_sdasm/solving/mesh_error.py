"""The effect of the mesh on the QoI."""

import math
from collections.abc import Sequence

import numpy as np

from pyomo_sdasm.arrays import Array
from pyomo_sdasm.errors import ModelError
from pyomo_sdasm.solving.solver import Answer, Solver
from pyomo_sdasm.structure.layout import Structure
from pyomo_sdasm.surrogates.protocol import Smooth
from pyomo_sdasm.transcription.pipeline import Transcription, transcribe


def mesh_error(coarse: Transcription, answer: Answer, functions: Sequence[Smooth]) -> float:
    """Twice the change on a mesh twice as fine, which covers convergence of any order from 1 up."""
    try:
        fine = transcribe(coarse.problem, 2 * coarse.structure.mesh.nfe)
        solver = Solver(fine)
    except ModelError:
        return math.nan
    fine.use(functions)
    start = _interpolated(coarse.structure, answer.solution.x, fine.structure, solver.given)
    refined = solver.polish(start, answer.relaxed)
    if not refined.solved:
        return math.nan
    return 2 * abs(fine.qoi(refined.solution.x) - coarse.qoi(answer.solution.x))


def _interpolated(coarse: Structure, x: Array, fine: Structure, given: Array) -> Array:
    """x on the finer mesh, and the `given` values where x has none."""
    names = (series.name for series in coarse.series)
    sources, start = dict(zip(names, coarse.columns)), given.copy()
    for series, columns in zip(fine.series, fine.columns):
        source = sources[series.name]
        if (known := source >= 0).any():
            values = np.interp(fine.mesh.times, coarse.mesh.times[known], x[source[known]])
            start[columns[columns >= 0]] = values[columns >= 0]
    return start
