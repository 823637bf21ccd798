"""Numerical factors P = LDL' of a batch of matrices.

A batch is kept in *tiles*: an array of shape (tiles, entries, lanes), with one matrix or vector in each lane. Vectors in
tiles are in the order of elimination.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..core.units import Array, Matrix
from ..likelihood.kernels import ldl, load
from .ordering import Pattern

LANES = 16  # as in the kernels
_MOST_IN_LANES = 2_000_000  # entries of a factor; one tile of them takes 256 MB


class Tiling:
    """How batches of one pattern are laid out, and the kernels that suit that layout."""

    def __init__(self, pattern: Pattern) -> None:
        self.pattern, self.lanes = pattern, LANES if len(pattern.rows) <= _MOST_IN_LANES else 1
        compiled = load("ldl_compiled")
        self._on_floats = compiled is not None and self.lanes == 1
        self._kernels = ldl if compiled is None else compiled.on_floats() if self._on_floats else compiled.on_lanes

    def run(self, name: str, *arguments: Any) -> None:
        if self._on_floats:
            arguments = tuple(each[..., 0] if np.ndim(each) == 3 else each for each in arguments)
        getattr(self._kernels, name)(*arguments)

    def tiled(self, rows: Array) -> Array:
        """Return a copy in tiles of an array of shape (batch, entries). The last row fills any spare lanes."""
        if spare := -len(rows) % self.lanes:
            rows = np.concatenate([rows, rows[-1:].repeat(spare, axis=0)])
        return rows.reshape(len(rows) // self.lanes, self.lanes, -1).swapaxes(1, 2).astype(float, order="C")

    @staticmethod
    def untiled(tiles: Array, count: int) -> Array:
        return tiles.swapaxes(1, 2).reshape(tiles.shape[0] * tiles.shape[2], -1)[:count]


class Linear:
    """A sparse matrix that multiplies tiles."""

    def __init__(self, matrix: Matrix, tiling: Tiling) -> None:
        self.matrix, self._tiling = sparse.csr_array(matrix, dtype=float), tiling
        self._arrays = self.matrix.indptr.astype(np.int64), self.matrix.indices.astype(np.int64), self.matrix.data

    def __call__(self, tiles: Array) -> Array:
        result = np.empty((len(tiles), self.matrix.shape[0], tiles.shape[2]))
        self._tiling.run("multiply", *self._arrays, tiles, result)
        return result

    @cached_property
    def transposed(self) -> "Linear":
        return Linear(self.matrix.T, self._tiling)


@dataclass(frozen=True, eq=False)
class Factors:
    tiling: Tiling
    values: Array
    pivots: Array  # D
    raised: Array  # what was added to the diagonal of P to make it positive definite

    @staticmethod
    def of(tiling: Tiling, values: Array) -> "Factors":
        """Factorise matrices that are given by their entries in the pattern. Those are overwritten."""
        pattern, (tiles, _, lanes) = tiling.pattern, values.shape
        spare, raised = np.empty((1, len(pattern), lanes)), np.empty((tiles, len(pattern), lanes))
        tiling.run("factorize", pattern.starts, pattern.rows, *pattern.by_rows, values, spare, raised)
        return Factors(tiling, values, values.take(pattern.starts[:-1], axis=1), raised)

    def forward(self, vectors: Array) -> Array:
        """Return L⁻¹b in the place of b."""
        pattern = self.tiling.pattern
        self.tiling.run("forward", pattern.starts, pattern.rows, self.values, vectors)
        return vectors

    def backward(self, vectors: Array) -> Array:
        """Return L⁻ᵀb in the place of b. A short b has the last positions, which depend on no others."""
        pattern = self.tiling.pattern
        self.tiling.run("backward", pattern.starts, pattern.rows, len(pattern) - vectors.shape[1], self.values, vectors)
        return vectors

    def solve(self, vectors: Array) -> Array:
        """Return P⁻¹b."""
        return self.backward(self.forward(vectors.copy()) / self.pivots)

    def pull_back(self, pivots: Array, *vectors: Array) -> Array:
        """Return a function's gradient in the entries of P, where one below the diagonal stands for its mirror too.

        Its gradient in D is `pivots`. That in L is −ab' − cd', for the four vectors in order.
        """
        pattern, gradient = self.tiling.pattern, np.empty(self.values.shape)
        self.tiling.run("seed", pattern.starts, pattern.rows, pivots, *vectors, gradient)
        spare = np.empty((1, *pivots.shape[1:]))
        self.tiling.run("reverse", pattern.starts, pattern.rows, *pattern.by_rows, self.values, spare, gradient)
        return gradient

    def selected_inverse(self) -> Array:
        """Return the entries of P⁻¹ that are in the pattern. They are the gradient of log |P|."""
        inverse = self.pull_back(0.5 / self.pivots, *[np.zeros(self.pivots.shape)] * 4)
        inverse[:, self.tiling.pattern.starts[:-1]] *= 2
        return inverse
