"""The two loops over rows that absorbing effects needs."""

from typing import Any

import numba

from .simd import OUT, VECTOR, inline, kernel

_CODES = numba.types.Array(numba.int32, 2, "C", readonly=True)
_INDEX = numba.types.Array(numba.int64, 1, "C", readonly=True)
_VALUES = numba.types.Array(numba.float64, 2, "C", readonly=True)


@kernel(_CODES, VECTOR, _INDEX, _VALUES, OUT[2])
def product(codes: Any, weights: Any, shifts: Any, vectors: Any, sums: Any) -> None:
    """Add D'WDv to the sums, in which each factor's levels lie `shifts` earlier."""
    for i in range(len(codes)):
        for k in range(vectors.shape[1]):
            total = 0.0
            for f in range(codes.shape[1]):
                total += vectors[numba.uint64(codes[i, f]), k]
            total *= weights[i]
            for f in range(codes.shape[1]):
                sums[numba.uint64(codes[i, f] - shifts[f]), k] += total


@inline
def _root(parents: Any, vertex: Any) -> Any:
    while parents[vertex] != vertex:
        parents[vertex] = parents[parents[vertex]]
        vertex = parents[vertex]
    return vertex


@kernel(_CODES, numba.types.Array(numba.int32, 1, "C"))
def join(pairs: Any, parents: Any) -> None:
    """Join the sets of each pair, in a forest whose roots are the lowest vertices."""
    for i in range(len(pairs)):
        one, other = _root(parents, pairs[i, 0]), _root(parents, pairs[i, 1])
        parents[max(one, other)] = min(one, other)
