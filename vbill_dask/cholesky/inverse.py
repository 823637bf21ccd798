"""One sparse positive definite matrix, factorised."""

import numpy as np
from scipy import sparse

from ..core.units import Array, Matrix
from .factors import Factors, Tiling
from .ordering import analyse


class SparseInverse:
    """The inverse of a matrix P. Others of its pattern can share its `tiling`."""

    def __init__(self, matrix: Matrix, tiling: Tiling | None = None, most_flops: float = np.inf) -> None:
        self.tiling = tiling or Tiling(analyse(matrix, most_flops))
        places, values = self.tiling.pattern.entries(matrix)
        entries = np.bincount(places, values, len(self.tiling.pattern.rows))
        self._factors = Factors.of(self.tiling, self.tiling.tiled(entries[None]))

    @property
    def log_determinant(self) -> float:
        """log |P|."""
        return float(self._factors.totals[0, 1, 0])

    def times(self, vector: Array) -> Array:
        pattern = self.tiling.pattern
        return self._factors.solve(self.tiling.tiled(vector[None, pattern.order]))[0, pattern.ranks, 0]

    def variances(self, basis: Matrix | None = None) -> Array:
        """Return the diagonal of B P⁻¹ B', for a basis with a unit diagonal and few other rows."""
        pattern = self.tiling.pattern
        variances = self._factors.selected_inverse()[0, pattern.starts[pattern.ranks], 0]
        if basis is not None:
            for j in np.flatnonzero(np.diff(sparse.csr_array(basis).indptr) > 1):
                row = basis[[j]].toarray()[0]
                variances[j] = row @ self.times(row)
        return variances

    def draws(self, count: int, entries: int, rng: np.random.Generator) -> Array:
        """Return the first entries of draws from N(0, P⁻¹), as (entries, draws) in float32."""
        sds, lanes = self._factors.pivots**-0.5, self.tiling.lanes
        draws, ranks = np.empty((entries, -(-count // lanes) * lanes), np.float32), self.tiling.pattern.ranks[:entries]
        for first in range(0, count, lanes):
            draws[:, first : first + lanes] = self._factors.backward(sds * rng.standard_normal(sds.shape))[0, ranks]
        return draws[:, :count]
