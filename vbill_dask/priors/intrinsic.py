"""The precision of an intrinsic autoregression on a graph, scaled, and tied to a sum of 0 in each connected part.

The penalty (Σu)² would make the precision dense. So the sum is built up in a tree of partial sums, each an auxiliary
coefficient that a stiff penalty holds to the sum of a few others. The matrix then stays sparse, and is proper.
"""

import numpy as np
from scipy import sparse

from ..cholesky.inverse import SparseInverse
from ..cholesky.ordering import Pattern
from ..core.relations import FAN, Graph, Series
from ..core.units import Array, Matrix

# The precision of each partial sum over the root of its count, where the effects' typical variance is 1. It leaves the
# mean of n effects a variance of about 1e-7 / n, and leaves the factor nine digits.
_STIFFNESS = 1e7


def _laplacian(weights: Matrix) -> Matrix:
    return sparse.csr_array(sparse.diags_array(weights.sum(axis=1)) - weights)


def _with_zero_sums(structure: Matrix, parts: list[Array]) -> Matrix:
    """Return the matrix with the partial sums' rows added. Each part lists its vertices, with near ones together."""
    size, constraints, rows, columns, values = structure.shape[0], 0, list[Array](), list[Array](), list[Array]()
    for members in parts:
        counts: Array = np.ones(len(members))
        while True:
            groups = np.arange(len(members)) // FAN
            totals = np.bincount(groups, counts)
            rows, columns = [*rows, constraints + groups], [*columns, members]
            values.append(np.sqrt(counts / totals[groups]))
            first, constraints = constraints, constraints + len(totals)
            if len(totals) == 1:
                break
            members, counts, size = size + np.arange(len(totals)), totals, size + len(totals)
            rows, columns = [*rows, np.arange(first, constraints)], [*columns, members]
            values.append(-np.ones(len(totals)))
    entries, where, which = (np.concatenate([[], *each]) for each in (values, rows, columns))
    sums, whole = (
        sparse.csr_array((entries, (where.astype(int), which.astype(int))), (constraints, size)),
        structure.copy(),
    )
    whole.resize((size, size))
    return sparse.csr_array(whole + _STIFFNESS * (sums.T @ sums))


def walk_precision(series: Series) -> Matrix:
    """Return that of a random walk, whose steps have variances in proportion to the gaps."""
    (earlier, later, gaps), count = series.links, len(series.times)
    steps = sparse.csr_array((1 / (gaps * series.walk_variance), (earlier, later)), (count, count))
    return _with_zero_sums(_laplacian(steps + steps.T), [np.argsort(series.times)])


def _by_subtrees(pattern: Pattern) -> Array:
    """Return the vertices with each subtree of the elimination tree together, so that sums add little fill."""
    from scipy.sparse.csgraph import depth_first_order

    size = len(pattern)
    parents = np.where(np.diff(pattern.starts) > 1, pattern.rows.take(pattern.starts[:-1] + 1, mode="clip"), size)
    tree = sparse.csr_matrix((np.ones(size), (parents, np.arange(size))), (size + 1, size + 1))
    return pattern.order[depth_first_order(tree, size, return_predecessors=False)[1:]]


def map_precision(graph: Graph) -> Matrix:
    """Return that of a map, as Freni-Sterrantino, Ventrucci and Rue (2018) advise.

    Each connected part is scaled so that its variances have a geometric mean of 1, and an island is standard normal.
    With C the covariance when one vertex of each part is pinned, a centred vertex has Cᵢᵢ − 2 (C1)ᵢ / n + 1'C1 / n².
    """
    parts, structure = graph.components, _laplacian(graph.neighbours)
    sizes, pins = np.bincount(parts), np.zeros(len(parts))
    pins[np.unique(parts, return_index=True)[1]] = 1
    pinned, island = SparseInverse(structure + sparse.diags_array(pins)), sizes[parts] == 1
    means = pinned.times(1 / sizes[parts])
    variances = np.where(island, 1.0, pinned.variances() - 2 * means + (np.bincount(parts, means) / sizes)[parts])
    scales = np.exp(np.bincount(parts, np.log(variances)) / sizes)[parts]
    order = _by_subtrees(pinned.tiling.pattern)
    members = np.split(order[np.argsort(parts[order], kind="stable")], np.cumsum(sizes)[:-1])
    scaled = sparse.diags_array(scales) @ structure + sparse.diags_array(1.0 * island)
    return _with_zero_sums(sparse.csr_array(scaled), [each for each in members if len(each) > 1])
