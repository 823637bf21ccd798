"""The few operations on design matrices that differ between dense and sparse ones."""

import math

import numpy as np
from scipy import sparse

from .units import Array, Matrix

_NARROW = 16


def block_rows(X: Matrix) -> int:
    """How many rows to work on at once, so that they and their temporaries stay in the cache."""
    if not isinstance(X, np.ndarray):
        return 131_072  # here the columns-by-columns result is what costs
    return max(2048, min(32_768, 262_144 // max(X.shape[1], 1)))


def as_block(X: Matrix) -> Matrix:
    """Return X in float64, stored by columns if it is narrow, because NumPy is slow along a short axis."""
    if sparse.issparse(X):
        return X
    by_columns = X.shape[1] <= _NARROW and X.strides[0] != X.itemsize
    return np.asarray(X, np.float64, order="F" if by_columns else "K")


def aligned(*shape: int) -> Array:
    """Return an empty array that starts on a line of the cache, so that no vector instruction straddles two."""
    spare = np.empty(math.prod(shape) + 8)
    first = -spare.__array_interface__["data"][0] % 64 // 8
    return spare[first : first + len(spare) - 8].reshape(shape)


def dense(X: Matrix) -> Array:
    return X.toarray() if sparse.issparse(X) else X


def project(X: Matrix, vectors: Array) -> Array:
    """Each row of `vectors` times each row of X, as a C-ordered (vectors, rows) array."""
    return vectors @ X.T if isinstance(X, np.ndarray) else np.ascontiguousarray((X @ vectors.T).T)


def symmetric(lower: Array, size: int) -> Array:
    """Return a symmetric matrix of this size, from the lower triangle of one that may be larger."""
    lower = lower[:size, :size]
    return np.where(np.tri(size, dtype=bool), lower, lower.T)


def gram(X: Matrix, weights: Array | None = None) -> Array:
    """X' diag(weights) X."""
    if weights is None:
        return dense(X.T @ X)
    if sparse.issparse(X):
        scaled = sparse.csr_array((X.data * np.repeat(weights, np.diff(X.indptr)), X.indices, X.indptr), X.shape)
        return (X.T @ scaled).toarray()
    if X.shape[1] > _NARROW and weights.min() >= 0:
        scaled = X * np.sqrt(weights)[:, None]
        return scaled.T @ scaled  # NumPy sees the symmetry, and does half the work
    return (X.T * weights) @ X


def cross(left: Matrix, right: Matrix, weights: Array) -> Array:
    """left' diag(weights) right."""
    return dense(left.T @ scaled_rows(right, weights))


def scaled_rows(X: Matrix, factors: Array) -> Matrix:
    """diag(factors) X."""
    if not sparse.issparse(X):
        return X * np.reshape(factors, (-1, 1))
    X = sparse.csr_array(X)
    repeated = np.repeat(np.broadcast_to(factors, X.shape[0]), np.diff(X.indptr))
    return sparse.csr_array((X.data * repeated, X.indices, X.indptr), X.shape)


def side_by_side(parts: list[Matrix]) -> Matrix:
    if len(parts) == 1:
        return parts[0]
    return (
        sparse.hstack(list(map(sparse.csr_array, parts)), "csr")
        if any(map(sparse.issparse, parts))
        else np.hstack(parts)
    )


def widened(X: Matrix, width: int) -> Matrix:
    """Return X with columns of zeros added, up to this width."""
    if X.shape[1] == width:
        return X
    if sparse.issparse(X):
        X = sparse.csr_array(X)
        return sparse.csr_array((X.data, X.indices, X.indptr), (X.shape[0], width))
    return np.hstack([X, np.zeros((len(X), width - X.shape[1]), X.dtype)])


def added(left: Matrix, right: Matrix) -> Matrix:
    """Return the sum of two matrices, of which the narrower stands for the leading columns."""
    left, right = sorted((left, right), key=lambda each: each.shape[1])
    if sparse.issparse(right):
        return widened(sparse.csr_array(left), right.shape[1]) + right
    total = right.astype(np.float64)
    total[:, : left.shape[1]] += dense(left)
    return total


def summed_by(codes: Array, count: int, weights: Array) -> Matrix:
    """Return the sparse matrix that adds up weighted rows by their codes, as (count, rows)."""
    return sparse.csc_array((weights, codes, np.arange(len(codes) + 1)), (count, len(codes)))


def surely_finite(values: Matrix) -> bool:
    """A quick test that may say no when the values are merely huge."""
    flat = values.data if sparse.issparse(values) else values
    if flat.dtype.kind != "f":
        return True
    if flat.flags.forc and flat.itemsize >= 4:
        flat = flat.ravel(order="K")
        return bool(np.isfinite(flat @ flat))
    return bool(np.isfinite(flat).all())


def writable(values: Array) -> Array:
    """Return the array, or a copy if it is read-only. numba would compile a kernel again for a read-only one."""
    return np.require(values, requirements="W")
