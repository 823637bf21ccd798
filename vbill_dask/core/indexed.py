"""A design matrix in which a factor is only its codes.

The pass sums such rows by index, so a sparse matrix is built only for the few rows that it samples.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

Array = np.ndarray
_BLOCK_ROWS = 8192  # written at a time, so that writing them column by column stays in the cache


class Slot(NamedTuple):
    """One entry of every row."""

    first: int  # the column that `columns` counts from
    columns: Array  # in int32, with −1 in the rows that have no entry
    values: Array | None = None  # unless they are all 1


@dataclass(frozen=True, eq=False)
class Indexed:
    """Some dense columns, and slots for the others. No two of a row's entries have the same column."""

    dense: Array  # (rows, some columns)
    positions: Array  # of those columns
    slots: tuple[Slot, ...]
    width: int

    __array_ufunc__ = None  # so that NumPy leaves `values @ X` to this class
    ndim, dtype = 2, np.dtype(np.float64)

    @staticmethod
    def of(X: "Array | Indexed") -> "Indexed":
        return X if isinstance(X, Indexed) else Indexed(X, np.arange(X.shape[1]), (), X.shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.dense), self.width

    @property
    def size(self) -> int:
        """The number of entries, as for a sparse matrix."""
        return self.dense.size + len(self.dense) * len(self.slots)

    @property
    def nbytes(self) -> int:
        return self.dense.nbytes + sum(each.nbytes for slot in self.slots for each in slot[1:] if each is not None)

    def beside(self, other: "Indexed") -> "Indexed":
        """Return these columns, and then the other's."""
        dense = np.vstack([self.dense.T, other.dense.T]).T if other.dense.size else self.dense
        slots = (slot._replace(first=self.width + slot.first) for slot in other.slots)
        positions = np.r_[self.positions, self.width + other.positions]
        return Indexed(dense, positions, (*self.slots, *slots), self.width + other.width)

    def __getitem__(self, rows: Any) -> Any:
        """Return a view of a range of rows. Any other selection is a sparse matrix."""
        if isinstance(rows, tuple):
            return self.tocsr()[rows]
        slots = tuple(
            Slot(first, columns[rows], None if own is None else own[rows]) for first, columns, own in self.slots
        )
        chosen = replace(self, dense=self.dense[rows], slots=slots)
        return chosen if isinstance(rows, slice) else chosen.tocsr()

    def __matmul__(self, coefficients: Array) -> Array:
        result = self.dense @ coefficients[self.positions]
        padded = np.concatenate([coefficients, np.zeros((1, *coefficients.shape[1:]))])
        for first, columns, values in self.slots:
            taken = padded[first:].take(columns, axis=0)
            result += taken if values is None else (taken.T * values).T
        return result

    def __rmatmul__(self, weights: Array) -> Array:
        if weights.ndim > 1:
            return np.array([each @ self for each in weights])
        result = np.zeros(self.width)
        result[self.positions] = weights @ self.dense
        for first, columns, values in self.slots:
            sums = np.bincount(columns + 1, weights if values is None else weights * values)[1:]
            result[first : first + len(sums)] += sums
        return result

    def _entries(self) -> Iterator[tuple[Any, Any]]:
        """Yield the columns and values of each entry of the rows, from left to right."""
        own = [(int(first), None, values) for first, values in zip(self.positions, self.dense.T, strict=True)]
        for first, columns, values in sorted([*own, *self.slots], key=lambda entry: entry[0]):
            if columns is None:
                yield first, values
            else:
                yield first + np.maximum(columns, 0), columns >= 0 if values is None else values * (columns >= 0)

    def tocsr(self) -> Any:
        rows, count = len(self.dense), len(self.positions) + len(self.slots)
        index = np.int32 if rows * count < 2**31 else np.int64
        values, columns = np.empty((rows, count)), np.empty((rows, count), index)
        for span in (slice(first, first + _BLOCK_ROWS) for first in range(0, rows, _BLOCK_ROWS)):
            for j, entry in enumerate(self[span]._entries()):
                columns[span, j], values[span, j] = entry
        matrix = sparse.csr_array(
            (values.ravel(), columns.ravel(), np.arange(rows + 1, dtype=index) * count), self.shape
        )
        matrix.eliminate_zeros()
        return matrix


def plain(X: Any) -> Any:
    """Return a dense or a sparse matrix."""
    return X.tocsr() if isinstance(X, Indexed) else X
