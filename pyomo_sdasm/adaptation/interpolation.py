"""A solution carried from one mesh to another, along its own collocation polynomials."""

import functools
from collections import Counter

import numpy as np
from scipy import sparse

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.nlp.scaled import Point
from pyomo_sdasm.solving.solver import Solver
from pyomo_sdasm.structure.layout import Role, Structure, once
from pyomo_sdasm.structure.mesh import Mesh, lagrange, radau_nodes


def carried(point: Point, source: Structure, target: Solver) -> Point:
    """A warm start on the target's mesh, inside its bounds."""
    program, first = target.program, target.structure.translation.first_variable_row
    x = interpolated(point.x, source, target.structure, target.given)
    x = np.clip(x, program.lower[first:], program.upper[first:])
    x = program.basis @ x[program.free] + program.offset
    if point.multipliers is None:
        return Point(x)
    bounded = np.isfinite(program.lower) | np.isfinite(program.upper)
    multipliers = _multipliers(point.multipliers, source, target.structure)
    return Point(x, np.where(bounded, multipliers, program.objective))


def interpolated(x: Array, source: Structure, target: Structure, default: Array) -> Array:
    """The values x on the target's mesh, and `default` for the series that the source lacks."""
    source.translation.apply()
    result, timeline = default.copy(), target.timeline
    pairs = list(zip(source.meshes, target.meshes))
    bases = {id(new.time): [_polynomials(old, new, k) for k in (0, 1)] for old, new in pairs}
    sources = {s.name: (s, places) for s, places in zip(source.series, source.columns)}
    for series, columns in zip(target.series, target.columns):
        if series.name not in sources:
            continue
        original, places = sources[series.name]
        if series.static:
            result[columns[columns >= 0]] = x[places[0]] if places[0] >= 0 else default[columns[0]]
            continue
        mesh = source.timeline.mesh_of(original.time)
        places = places[source.timeline.part_of(original.time)]
        columns = columns[timeline.part_of(series.time)]
        values = np.where(places >= 0, x[places], np.nan)
        for position in np.flatnonzero(places < 0):
            member = original.members.get(mesh.keys[position])
            if member is not None and member.fixed:
                values[position] = member.value
        if (known := np.isfinite(values)).any():
            values = np.interp(mesh.times, mesh.times[known], values[known])
            basis = bases[id(series.time)][target.roles[series] != Role.STATE]
            result[columns[columns >= 0]] = (basis @ values)[columns >= 0]
    return result


def _polynomials(source: Mesh, target: Mesh, first: int) -> sparse.csr_matrix:
    """[target point, source point]: Lagrange's basis on each element, from its node `first` on.

    A state's polynomial passes through the element's start, node 0. All else may jump there.
    """
    return _basis(tuple(source.keys), source.ncp, tuple(target.keys), first)


@functools.lru_cache(maxsize=32)  # by the times, since a Mesh would keep its whole model alive
def _basis(
    source: tuple[float, ...], ncp: int, target: tuple[float, ...], first: int
) -> sparse.csr_matrix:
    ends, times = np.array(source[::ncp], dtype=float), np.array(target[1:], dtype=float)
    element = np.clip(np.searchsorted(ends, times) - 1, 0, len(ends) - 2)
    offsets = (times - ends[element]) / np.diff(ends)[element]
    nodes = np.array(radau_nodes(ncp)[first:])
    rows = np.repeat(np.arange(1, len(times) + 1), len(nodes))
    columns = element[:, None] * ncp + np.arange(first, ncp + 1)
    entries = np.append(1.0, lagrange(nodes, offsets)), (np.append(0, rows), np.append(0, columns))
    return sparse.csr_matrix(entries, (len(target), len(source)))


def _multipliers(y: Array, source: Structure, target: Structure) -> Array:
    """The multipliers on the target's mesh: interpolated densities times quadrature weights."""
    index, series, positions = _rows(source)
    new_index, new_series, new_positions = _rows(target)
    # The last line is for position -1, and the last column for a series that the source lacks.
    table = np.zeros((len(source.timeline.times) + 1, len(index) + 1))
    table[positions, series] = y
    parts = []
    for old, new in zip(source.meshes, target.meshes):
        weights, new_weights = (np.append(1.0, mesh.weights[1:])[:, None] for mesh in (old, new))
        densities = table[:-1][source.timeline.part_of(old.time)] / weights
        parts.append(_polynomials(old, new, 1) @ densities * new_weights)
    same = np.array([index.get(key, -1) for key in new_index])
    return np.vstack([*parts, table[-1]])[new_positions, same[new_series]]


@once
def _rows(structure: Structure) -> tuple[dict[tuple[str, int], int], Indices, Indices]:
    """A number for each series, each row's series, and its position or else -1.

    The rows of grey boxes have no names, and are told apart by their order at each time.
    """
    variables = [series.name for series in structure.series]
    names = structure.row_names + [variables[k] for k in structure.series_of.tolist()]
    positions = np.where(structure.along_path, structure.row_position, -1)
    positions = np.append(positions, structure.position)
    seen: Counter[tuple[str, int]] = Counter()
    index: dict[tuple[str, int], int] = {}
    series = []
    for name, position in zip(names, positions.tolist()):
        seen[name, position] += 1
        series.append(index.setdefault((name, seen[name, position]), len(index)))
    return index, np.array(series), positions
