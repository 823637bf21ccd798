"""Moments of columns, which add up over chunks."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from .units import Array, Matrix

_POOLED_ROUNDING = 1e-11  # of a mean square: a smaller variance is the rounding error of sums over levels


@dataclass(frozen=True)
class Moments:
    weight: float
    mean: Array
    squares: Array  # about the mean; exactly 0 for a constant column
    binary: Array  # whether every value that has weight is 0 or 1

    @staticmethod
    def of(X: Matrix, weights: Array | None = None) -> "Moments":
        rows, columns = X.shape
        total = float(rows if weights is None else weights.sum())
        if total == 0:
            return Moments(0.0, np.zeros(columns), np.zeros(columns), np.ones(columns, bool))
        if weights is not None and not weights.all():
            present = np.flatnonzero(weights)
            return Moments.of(X[present], weights[present])
        if sparse.issparse(X):
            return _of_sparse(X, np.ones(rows) if weights is None else weights, total)
        shift = X[0 if weights is None else weights.argmax()]
        shifted = X - shift
        weighted = shifted if weights is None else shifted * weights[:, None]
        first, second = np.einsum("ij->j", weighted), np.einsum("ij,ij->j", weighted, shifted)
        head = X[:16]
        binary = ((head == 0) | (head == 1)).all(axis=0)
        for j in np.flatnonzero(binary & (second > 0)):
            binary[j] = np.count_nonzero(X[:, j] == 0) + np.count_nonzero(X[:, j] == 1) == rows
        return Moments.about(total, shift, first, second, binary)

    @staticmethod
    def about(weight: float, shift: Array, first: Array, second: Array, binary: Array) -> "Moments":
        """Return the moments, from weighted sums of the values less `shift`, and of their squares."""
        gap = first / max(weight, 1e-300)
        return Moments(weight, shift + gap, np.maximum(second - first * gap, 0), binary)

    def __getitem__(self, columns: slice | Array) -> "Moments":
        return Moments(self.weight, self.mean[columns], self.squares[columns], self.binary[columns])

    def beside(self, other: "Moments") -> "Moments":
        """Return the moments of these columns and then the other's, in the same rows."""
        pairs = (self.mean, other.mean), (self.squares, other.squares), (self.binary, other.binary)
        return Moments(self.weight, *map(np.concatenate, pairs))

    def pooled(self, size: int) -> "Moments":
        """Return the moments of `size` columns, from those of the same columns spread over a factor's levels."""
        mean, square = (each.reshape(-1, size).sum(axis=0) for each in (self.mean, self.rms**2))
        variance = np.where(square - mean**2 > _POOLED_ROUNDING * square, square - mean**2, 0.0)
        return Moments(self.weight, mean, self.weight * variance, np.asarray(self.binary.reshape(-1, size).all(axis=0)))

    def __add__(self, other: "Moments") -> "Moments":
        if not (self.weight and other.weight):
            return self if self.weight else other
        weight, gap = self.weight + other.weight, other.mean - self.mean
        return Moments(
            weight,
            self.mean + gap * (other.weight / weight),
            self.squares + other.squares + gap**2 * (self.weight * other.weight / weight),
            self.binary & other.binary,
        )

    @property
    def sd(self) -> Array:
        return np.sqrt(self.squares / max(self.weight, 1e-300))

    @property
    def rms(self) -> Array:
        return np.hypot(self.mean, self.sd)

    @property
    def constant(self) -> Array:
        return self.sd <= 1e-14 * np.abs(self.mean)

    @property
    def scale(self) -> Array:
        """A typical change in each column. An indicator's is 1, however rare it is."""
        return np.where(self.binary, 1.0, np.where(self.constant, np.where(self.mean, self.rms, 1.0), self.sd))

    @property
    def distances(self) -> Array:
        """Each column's mean, in its sds from 0. All are 0 unless the first column is an intercept."""
        return np.where(self.constant[0] & ~(self.binary | self.constant), self.mean / self.scale, 0.0)


def _of_sparse(X: Matrix, weights: Array, total: float) -> Moments:
    def by_column(values: Array) -> Array:
        return weights @ sparse.csr_array((values, X.indices, X.indptr), X.shape)

    full = np.bincount(X.indices, minlength=X.shape[1]) == X.shape[0]
    shift = np.where(full, X[[int(weights.argmax())]].toarray()[0], 0.0)  # the others have zeros, and lose no digits
    shifted = X.data - shift.take(X.indices)
    binary = np.bincount(X.indices[(X.data != 0) & (X.data != 1)], minlength=X.shape[1]) == 0
    return Moments.about(total, shift, by_column(shifted), by_column(shifted**2), binary)
