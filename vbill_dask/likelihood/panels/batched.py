"""Arithmetic on many panels at once. The last axis runs over panels, or over their rows."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ...core.units import Array, Matrix


class Segments:
    """Moves between arrays by row and arrays by panel."""

    def __init__(self, starts: Array) -> None:
        self.starts, self.lengths = starts, np.diff(starts)

    def __len__(self) -> int:
        return len(self.lengths)

    @cached_property
    def panel(self) -> Array:
        """The panel of each row."""
        return np.repeat(np.arange(len(self)), self.lengths)

    @cached_property
    def _ones(self) -> Array | None:
        """A vector of ones if all the panels have one length. BLAS can then sum them, several times as fast."""
        return np.ones(self.lengths[0]) if (self.lengths == self.lengths[0]).all() else None

    def sum(self, values: Array) -> Array:
        if self._ones is None:
            return np.add.reduceat(values, self.starts[:-1], axis=-1)
        return (values.reshape(-1, len(self._ones)) @ self._ones).reshape(*values.shape[:-1], -1)

    def weigh(self, weights: Array, X: Matrix) -> Matrix:
        """The weighted sum of each panel's rows of X."""
        if not sparse.issparse(X) and X.strides[0] == X.itemsize:  # SciPy would first copy it into rows
            return self.sum(X.T * weights).T
        return sparse.csr_array((weights, np.arange(len(weights)), self.starts), (len(self), len(weights))) @ X

    def spread(self, values: Array) -> Array:
        return values.take(self.panel, axis=-1, mode="clip")


def cholesky(matrices: Array) -> Array:
    """Lower factors of (q, q, panels) matrices."""
    factor = np.zeros_like(matrices)
    for j in range(len(matrices)):
        column = matrices[j:, j] - np.einsum("ikp,kp->ip", factor[j:, :j], factor[j, :j]) if j else matrices[:, 0]
        factor[j:, j] = column / np.sqrt(np.maximum(column[0], 1e-300))
    return factor


def invert_lower(factor: Array) -> Array:
    inverse = np.zeros_like(factor)
    for i in range(len(factor)):
        inverse[i, i] = 1 / factor[i, i]
        if i:
            inverse[i, :i] = -np.einsum("kp,kjp->jp", factor[i, :i], inverse[:i, :i]) * inverse[i, i]
    return inverse


def inverse_root(precisions: Array) -> Array:
    """Upper triangular R whose RR' is the inverse."""
    return invert_lower(cholesky(precisions)).transpose(1, 0, 2)


def square(roots: Array) -> Array:
    """RR'."""
    return np.einsum("ikp,jkp->ijp", roots, roots)


def log_determinant(triangular: Array) -> Array:
    return np.log(np.einsum("iip->ip", triangular)).sum(axis=0)
