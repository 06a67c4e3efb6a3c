"""A solution carried from one mesh to another, along its own collocation polynomials."""

from collections import Counter

import numpy as np
from scipy import sparse

from pyomo_sdasm.arrays import Array, Indices
from pyomo_sdasm.nlp.scaled import Point
from pyomo_sdasm.solving.solver import Solver
from pyomo_sdasm.structure.layout import Role, Structure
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
    ends, times = source.ends, target.times[1:]
    element = np.clip(np.searchsorted(ends, times) - 1, 0, source.nfe - 1)
    offsets = (times - ends[element]) / np.diff(ends)[element]
    nodes = np.array(radau_nodes(source.ncp)[first:])
    basis = lagrange(nodes, offsets)
    rows = np.repeat(np.arange(1, len(times) + 1), len(nodes))
    columns = element[:, None] * source.ncp + np.arange(first, source.ncp + 1)
    entries = np.append(1.0, basis), (np.append(0, rows), np.append(0, columns))
    return sparse.csr_matrix(entries, (len(target.keys), len(source.keys)))


def _multipliers(y: Array, source: Structure, target: Structure) -> Array:
    """The multipliers on the target's mesh: interpolated densities times quadrature weights."""
    index: dict[tuple[str, int], int] = {}
    (series, positions), (new_series, new_positions) = (_rows(s, index) for s in (source, target))
    table = np.zeros(
        (len(source.timeline.times) + 1, len(index))
    )  # its last line is for position -1
    table[positions, series] = y
    weights, new_weights = (
        np.hstack([np.append(1.0, mesh.weights[1:]) for mesh in s.meshes])[:, None]
        for s in (source, target)
    )
    bases = [_polynomials(old, new, 1) for old, new in zip(source.meshes, target.meshes)]
    densities = sparse.block_diag(bases, format="csr") @ (table[:-1] / weights)
    return np.vstack([densities * new_weights, table[-1]])[new_positions, new_series]


def _rows(structure: Structure, index: dict[tuple[str, int], int]) -> tuple[Indices, Indices]:
    """Each row's series, as numbered in the growing `index`, and its position or else -1.

    The rows of grey boxes have no names, and are told apart by their order at each time.
    """
    variables = [series.name for series in structure.series]
    names = structure.row_names + [variables[k] for k in structure.series_of.tolist()]
    positions = np.where(structure.along_path, structure.row_position, -1)
    positions = np.append(positions, structure.position)
    seen: Counter[tuple[str, int]] = Counter()
    series = []
    for name, position in zip(names, positions.tolist()):
        seen[name, position] += 1
        series.append(index.setdefault((name, seen[name, position]), len(index)))
    return np.array(series), positions
