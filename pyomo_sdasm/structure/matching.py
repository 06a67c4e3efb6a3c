"""Which equation determines which variable, from the sparsity alone."""

from graphlib import TopologicalSorter

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from pyomo_sdasm.arrays import Array, Indices, Mask


def match(incidence: sparse.csr_matrix, costs: Array | sparse.spmatrix | None = None) -> Indices:
    """The column of each row, or -1, in a maximum matching of least cost.

    `costs` has an entry for each column, or for each nonzero of `incidence`.
    """
    rows, columns = incidence.shape
    if costs is None or not incidence.nnz:
        return csgraph.maximum_bipartite_matching(incidence, perm_type="column")
    edges = incidence + incidence.multiply(costs)
    spare = sparse.identity(rows) * edges.max() * (rows + 1)
    _, matched = csgraph.min_weight_full_bipartite_matching(sparse.hstack([edges, spare]).tocsr())
    return np.where(matched < columns, matched, -1)


def unmatched(matched: Indices, columns: int) -> Mask:
    """The columns that are matched to no row."""
    return ~np.isin(np.arange(columns), matched)


def influenced(incidence: sparse.csr_matrix, matched: Indices, sources: Mask) -> Mask:
    """The `sources` among the columns, and all that depend on them, even indirectly."""
    root = len(sources)  # an extra node that leads to all the sources
    rows, columns = incidence.nonzero()
    kept = matched[rows] >= 0
    tails = np.append(columns[kept], np.full(sources.sum(), root))
    heads = np.append(matched[rows[kept]], np.flatnonzero(sources))
    graph = sparse.csr_matrix((np.ones(len(tails)), (tails, heads)), (root + 1, root + 1))
    reached = csgraph.breadth_first_order(graph, root, return_predecessors=False)
    return np.isin(np.arange(root), reached)


def surplus(incidence: sparse.csr_matrix) -> Mask:
    """The rows among which there are more equations than variables to determine."""
    transposed = incidence.T.tocsr()
    matched = match(transposed)
    return influenced(transposed, matched, unmatched(matched, incidence.shape[0]))


def triangular_blocks(square: sparse.csr_matrix) -> list[Indices]:
    """For a pattern with a full diagonal: its irreducible blocks, each after those that it uses."""
    count, labels = csgraph.connected_components(square, connection="strong")
    uses: dict[int, set[int]] = {block: set() for block in range(count)}
    for block, other in labels[np.transpose(square.nonzero())].tolist():
        uses[block] |= {other} - {block}
    return [np.flatnonzero(labels == block) for block in TopologicalSorter(uses).static_order()]
