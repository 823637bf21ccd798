"""The symbolic factorisation: an order of elimination with little fill, and the pattern of the factor in that order.

This is the multiple minimum degree method. Each round eliminates every vertex of the matrix's graph that has fewer
neighbours than any of its neighbours has. It counts the factor's work as it goes, and so can stop before a factor that
would be too dear has taken any time or memory. Libraries offer an order only together with a numerical factor.
Where that proves affordable and the graph is like a map's, SuperLU's order is tried too. It often halves the work.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..core.units import Array, Matrix

_SMALL = 24  # vertices, whose dense factor takes less time than another round
_DENSE = 0.25  # the share of the rest that every vertex has as neighbours; an order could then save little
_WORTH_ANOTHER = 1e6  # multiplications outside the dense end, from which a second order repays its time
_MAX_UNADVISED = 100  # vertices, each of which may then fill in a whole row
_HUB = 10.0  # times the root of the size: a vertex with more neighbours goes last, as in AMD


class TooDense(Exception):
    """The factor would take more multiplications than were allowed."""


@dataclass(frozen=True, eq=False)
class Pattern:
    """The entries of a lower triangular factor, by columns. Each column starts with its diagonal."""

    order: Array  # the matrix's rows, as they are eliminated
    starts: Array
    rows: Array

    def __len__(self) -> int:
        return len(self.order)

    @cached_property
    def ranks(self) -> Array:
        """The inverse of `order`."""
        return np.argsort(self.order)

    @cached_property
    def columns(self) -> Array:
        """The column of each entry."""
        return np.repeat(np.arange(len(self)), np.diff(self.starts))

    @cached_property
    def flops(self) -> float:
        """The multiplications in one factorisation."""
        return _flops(np.diff(self.starts))

    @cached_property
    def _keys(self) -> Array:
        return self.columns * len(self) + self.rows

    def find(self, rows: Array, columns: Array) -> Array:
        """Return the positions of these entries of the symmetric matrix, or -1 for any that the factor lacks."""
        rows, columns = self.ranks[rows], self.ranks[columns]
        keys = np.minimum(rows, columns) * len(self) + np.maximum(rows, columns)
        places = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        return np.where(self._keys[places] == keys, places, -1)

    def entries(self, matrix: Matrix) -> tuple[Array, Array]:
        """Return the positions and the values of those of a symmetric matrix's entries that the pattern has."""
        matrix = sparse.coo_array(matrix)
        lower = matrix.row >= matrix.col
        places = self.find(matrix.row[lower], matrix.col[lower])
        return places[places >= 0], matrix.data[lower][places >= 0]


def _flops(counts: Array) -> float:
    return float(np.square(counts, dtype=float).sum() / 2)


def _lowest(graph: Matrix, degrees: Array, rng: np.random.Generator) -> Array:
    """Return whether each vertex has a lower degree than all its neighbours. Ties are broken at random."""
    keys = degrees.astype(np.int64) * len(degrees) + rng.permutation(len(degrees))
    return keys == np.minimum.reduceat(keys[graph.indices], graph.indptr[:-1])


def _factorised(graph: Matrix, vertices: Array, method: str) -> Any:
    """Return SuperLU's factor of a matrix on these vertices, whose entries neither cancel nor underflow."""
    from scipy.sparse.linalg import splu

    links = graph[vertices][:, vertices].astype(float)
    matrix = sparse.diags_array(links.sum(axis=1) * (1 + 1e-9)) - links
    return splu(sparse.csc_matrix(matrix), method, 0.0, options={"SymmetricMode": True})


def _starting_with(graph: Matrix, first: Array) -> Pattern:
    """Return the pattern of the order that has these vertices, and then the rest by their degrees."""
    rest = np.setdiff1d(np.arange(graph.shape[0]), first)
    order = np.r_[first, rest[np.argsort(np.diff(graph.indptr)[rest], kind="stable")]]
    factor = _factorised(graph, order, "NATURAL")
    lower = factor.L.sorted_indices()
    return Pattern(order[np.argsort(factor.perm_c)], lower.indptr.astype(np.int64), lower.indices.astype(np.int64))


def _by_superlu(graph: Matrix) -> Pattern:
    ordinary = np.flatnonzero(np.diff(graph.indptr) <= _HUB * np.sqrt(graph.shape[0]))
    return _starting_with(graph, ordinary[np.argsort(_factorised(graph, ordinary, "MMD_AT_PLUS_A").perm_c)])


def analyse(matrix: Matrix, most_flops: float = np.inf, advised: Array | None = None) -> Pattern:
    """Return the pattern of a factor of any symmetric matrix that has entries only where this one stores them.

    `advised` is a good order for some of the rows. It is taken if they are nearly all.
    """
    size, rng = matrix.shape[0], np.random.default_rng(0)
    matrix = sparse.csr_array(matrix)
    graph = sparse.csr_array((np.ones(matrix.nnz, bool), matrix.indices, matrix.indptr), matrix.shape)
    graph = first = graph + graph.T + sparse.eye_array(size, dtype=bool, format="csr")
    if advised is not None and size - len(advised) <= min(len(advised), _MAX_UNADVISED):
        return _starting_with(graph, advised)
    left, order, rows, columns, flops, neighbours = np.arange(size), [], [], [], 0.0, np.diff(graph.indptr)
    while len(left) > _SMALL:
        degrees = np.diff(graph.indptr)
        if flops + (graph.nnz / 2) ** 2 / (2 * len(left)) > most_flops:  # even if nothing more fills in
            raise TooDense
        chosen = _lowest(graph, degrees, rng)
        if degrees.min() > _DENSE * len(left) and degrees[chosen].sum() < len(left) + degrees.min():
            break  # the graph is dense, and each round would take few vertices
        if (flops := flops + _flops(degrees[chosen])) > most_flops:
            raise TooDense
        eliminated = graph[np.flatnonzero(chosen)]
        order.append(left[chosen])
        rows.append(left[eliminated.indices])
        columns.append(left[chosen].repeat(degrees[chosen]))
        kept = np.flatnonzero(~chosen)
        links, left = eliminated[:, kept], left[kept]
        graph = sparse.csr_array(graph[kept][:, kept] + links.T @ links)
    if flops + len(left) ** 3 / 6 > most_flops:
        raise TooDense
    left = left[np.argsort(neighbours[left], kind="stable")]  # so that a model's fixed coefficients come last
    below, beside = np.tril_indices(len(left))
    whole = np.concatenate([*order, left])
    ranks = np.argsort(whole)
    places = ranks[np.concatenate([*rows, left[below]])], ranks[np.concatenate([*columns, left[beside]])]
    factor = sparse.csc_array((np.ones(len(places[0]), bool), places), matrix.shape)
    factor.sort_indices()
    pattern = Pattern(whole, factor.indptr.astype(np.int64), factor.indices.astype(np.int64))
    if flops > max(_WORTH_ANOTHER, len(left) ** 3 / 24) and factor.nnz > first.nnz:
        return min(pattern, _by_superlu(first), key=lambda each: each.flops)
    return pattern
