"""Numerical factors P = LDL' of a batch of matrices.

A batch is kept in *tiles*: an array of shape (tiles, entries, lanes), with one matrix or vector in each lane. Vectors
in tiles are in the order of elimination, unless it is said otherwise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..core.matrices import aligned
from ..core.units import Array, Matrix
from ..likelihood.kernels import ldl, load
from .ordering import Pattern

LANES = 16  # as in the kernels
_MAX_IN_LANES = 2_000_000  # entries of a factor; one tile of them takes 256 MB


def unsigned(positions: Array) -> Array:
    return np.ascontiguousarray(positions, np.int64).view(np.uint64)


class Tiling:
    """How batches of one pattern are laid out, and the kernels that suit that layout."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self.lanes = pattern, LANES if len(pattern.rows) <= _MAX_IN_LANES else 1
        self.structure = unsigned(pattern.starts), unsigned(pattern.rows)  # as the kernels take them
        self.order = unsigned(pattern.order)

    def run(self, name: str, *arguments: Any) -> None:
        """Call a function of `ldl`, compiled if that is possible."""
        if (kernels := load("ldl_compiled")) is None:
            getattr(ldl, name)(*arguments)
        elif self.lanes == 1:
            kernels.compiled(name, 2)(*(each[..., 0] if np.ndim(each) == 3 else each for each in arguments))
        else:
            kernels.compiled(name, 3)(*arguments)

    def tiled(self, rows: Array) -> Array:
        """Return an array of shape (batch, entries) in tiles, perhaps as a view. The last row fills any spare lanes."""
        if spare := -len(rows) % self.lanes:
            rows = np.concatenate([rows, rows[-1:].repeat(spare, axis=0)])
        return np.ascontiguousarray(rows.reshape(len(rows) // self.lanes, self.lanes, -1).swapaxes(1, 2), float)

    @staticmethod
    def untiled(tiles: Array, count: int) -> Array:
        return tiles.swapaxes(1, 2).reshape(tiles.shape[0] * tiles.shape[2], -1)[:count]


class Linear:
    """A sparse matrix that multiplies tiles."""

    def __init__(self, matrix: Matrix, tiling: Tiling) -> None:
        self.matrix, self._tiling = sparse.csr_array(matrix, dtype=float), tiling
        self._arrays = unsigned(self.matrix.indptr), unsigned(self.matrix.indices), self.matrix.data

    def __call__(self, tiles: Array) -> Array:
        result = aligned(len(tiles), self.matrix.shape[0], tiles.shape[2])
        self._tiling.run("multiply", *self._arrays, tiles, result)
        return result

    @cached_property
    def transposed(self) -> "Linear":
        return Linear(self.matrix.T, self._tiling)


@dataclass(frozen=True, eq=False)
class Factors:
    tiling: Tiling
    values: Array
    raised: Array  # what was added to the diagonal of P to make it positive definite
    totals: Array  # the sum of that, and log |D|

    @staticmethod
    def of(tiling: Tiling, values: Array) -> "Factors":
        """Factorise matrices that are given by their entries in the pattern. Those are overwritten."""
        tiles, _, lanes = values.shape
        raised, totals = np.empty((tiles, len(tiling.pattern), lanes)), np.empty((tiles, 2, lanes))
        tiling.run("factorize", *tiling.structure, values, raised, totals)
        return Factors(tiling, values, raised, totals)

    @cached_property
    def pivots(self) -> Array:
        """The diagonal of D."""
        return self.values.take(self.tiling.pattern.starts[:-1], axis=1)

    def forward(self, vectors: Array) -> Array:
        """Return L⁻¹b in the place of b."""
        self.tiling.run("forward", *self.tiling.structure, self.values, vectors)
        return vectors

    def backward(self, vectors: Array) -> Array:
        """Return L⁻ᵀb in the place of b. A short b has the last positions, which depend on no others."""
        first = len(self.tiling.pattern) - vectors.shape[1]
        self.tiling.run("backward", *self.tiling.structure, first, self.values, vectors)
        return vectors

    def solve(self, vectors: Array) -> Array:
        """Return P⁻¹b."""
        return self.backward(self.forward(vectors.copy()) / self.pivots)

    def pull_back(self, pivots: Array, *vectors: Array) -> Array:
        """Return a function's gradient in the entries of P, where one below the diagonal stands for its mirror too.

        Its gradient in D is `pivots`. That in L is −ab' − cd', for the four vectors in order.
        """
        gradient = aligned(*self.values.shape)
        self.tiling.run("reverse", *self.tiling.structure, self.values, pivots, *vectors, gradient)
        return gradient

    def selected_inverse(self) -> Array:
        """Return the entries of P⁻¹ that are in the pattern. They are the gradient of log |P|."""
        inverse = self.pull_back(0.5 / self.pivots, *[np.zeros(self.pivots.shape)] * 4)
        inverse[:, self.tiling.pattern.starts[:-1]] *= 2
        return inverse
