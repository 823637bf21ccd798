"""The precision of an intrinsic autoregression on a graph, scaled, and tied to a sum of 0 in each connected part.

The penalty (Σu)² would make the precision dense. So the sum is built up in a tree of partial sums, each an auxiliary
coefficient that a stiff penalty holds to the sum of a few others. The matrix then stays sparse, and is proper.
"""

from typing import Any

import numpy as np
from scipy import sparse

from ..cholesky.inverse import SparseInverse
from ..cholesky.ordering import Pattern, analyse
from ..core.relations import FAN, Graph, Series
from ..core.units import Array, Matrix

# The precision of each partial sum over the root of its count, where the effects' typical variance is 1. It leaves the
# mean of n effects a variance of about 1e-7 / n, and leaves the factor nine digits.
_STIFFNESS = 1e7


def _laplacian(weights: Matrix) -> Matrix:
    return sparse.csr_array(sparse.diags_array(weights.sum(axis=1)) - weights)


def _with_zero_sums(structure: Matrix, pattern: Pattern, parts: Array) -> tuple[Matrix, Array]:
    """Return the matrix with the partial sums' rows added, and an order of elimination. `parts` are the connected ones.

    The sums follow the elimination tree of the matrix's own `pattern`. Taken sum by sum, they then add little fill.
    """
    counts, left, groups = [1] * len(parts), np.bincount(parts).tolist(), list[tuple[list[int], int]]()
    parents = np.where(np.diff(pattern.starts) > 1, pattern.rows.take(pattern.starts[:-1] + 1, mode="clip"), len(parts))
    waiting: dict[int, list[int]] = {}  # the terms in each subtree that are in no sum yet
    totals: dict[int, list[int]] = {}
    for j, (vertex, part, parent) in enumerate(
        zip(*(each.tolist() for each in (pattern.order, parts[pattern.order], parents)), strict=True)
    ):
        terms = [*waiting.pop(j, ()), vertex]
        while len(terms) >= FAN and left[part] > FAN:
            groups.append((terms[:FAN], len(counts)))
            counts.append(sum(counts[each] for each in terms[:FAN]))
            terms, left[part] = [*terms[FAN:], len(counts) - 1], left[part] - FAN + 1
        if parent < len(parts) and parts[pattern.order[parent]] == part:
            waiting.setdefault(parent, []).extend(terms)
        else:  # the tree's dense top can run through several parts
            later: Any = j + 1 + np.flatnonzero(parts[pattern.order[j + 1 :]] == part) if parent < len(parts) else []
            (waiting.setdefault(later[0], []) if len(later) else totals.setdefault(part, [])).extend(terms)
    rows, columns, values = list[int](), list[int](), list[float]()
    for k, (terms, own) in enumerate([*groups, *((each, -1) for each in totals.values() if len(each) > 1)]):
        total, partial = sum(counts[each] for each in terms), [own] * (own >= 0)
        rows += [k] * (len(terms) + len(partial))
        columns += terms + partial
        values += [(counts[each] / total) ** 0.5 for each in terms] + [-1.0] * len(partial)
    sums, whole = sparse.csr_array((values, (rows, columns)), (rows[-1] + 1, len(counts))), structure.copy()
    whole.resize((len(counts),) * 2)
    order = [each for terms in (*(terms for terms, _ in groups), *totals.values()) for each in terms]
    return sparse.csr_array(whole + _STIFFNESS * (sums.T @ sums)), np.array(order)


def walk_precision(series: Series) -> Matrix:
    """Return the precision of a random walk, whose steps have variances in proportion to the gaps."""
    (earlier, later, gaps), count = series.links, len(series.times)
    steps = sparse.csr_array((1 / (gaps * series.walk_variance), (earlier, later)), (count, count))
    structure = _laplacian(steps + steps.T)
    return _with_zero_sums(structure, analyse(structure), np.zeros(count, int))[0]


def map_precision(graph: Graph) -> tuple[Matrix, Array]:
    """Return a map's precision and an order for it, as Freni-Sterrantino, Ventrucci and Rue (2018) advise.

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
    scaled = sparse.diags_array(scales) @ structure + sparse.diags_array(1.0 * island)
    return _with_zero_sums(sparse.csr_array(scaled), pinned.tiling.pattern, parts)
