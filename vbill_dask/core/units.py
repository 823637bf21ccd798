"""A chunk of independent units, which is what the data package hands to the models."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .indexed import Indexed, plain

Array = np.ndarray
Matrix = Any  # a dense array or a scipy.sparse.csr_array
TINY = 1e-300  # keeps a divisor off 0, and changes no other value


@dataclass(frozen=True)
class Units:
    """Arrays with a common first axis, of rows. A unit is a row, or a panel of adjacent rows.

    Regression uses the columns `X`, `y`, `offset`, `weights`, `trials`, `censoring`, `Z` (the design of the random
    effects) and `group`. The arrays may be the user's own, so nothing writes to them.
    """

    columns: dict[str, Matrix]
    starts: Array | None = None  # panel i is rows starts[i]:starts[i + 1]
    dropped: int = 0  # incomplete rows that were left out

    def __getitem__(self, name: str) -> Matrix:
        return self.columns[name]

    def get(self, name: str) -> Matrix | None:
        return self.columns.get(name)

    @property
    def beside_y(self) -> Array | None:
        """What a family needs beside `y`: the trials, or how the rows are censored."""
        return self.columns.get("censoring", self.columns.get("trials"))

    @property
    def rows(self) -> int:
        return next(iter(self.columns.values())).shape[0]

    def __len__(self) -> int:
        return self.rows if self.starts is None else len(self.starts) - 1

    @property
    def bounds(self) -> Array:
        """The first row of each unit, and then the number of rows. Without `starts`, each row is a unit."""
        return np.arange(self.rows + 1) if self.starts is None else self.starts

    @property
    def lengths(self) -> Array:
        """Rows in each unit."""
        return np.ones(self.rows, np.int64) if self.starts is None else np.diff(self.starts)

    @property
    def nbytes(self) -> int:
        return sum(12 * a.nnz if sparse.issparse(a) else a.nbytes for a in self.columns.values())

    def __sizeof__(self) -> int:
        return self.nbytes  # what Dask counts when it decides to spill

    def plain(self) -> "Units":
        """Return the units with a sparse X in place of an `Indexed` one, which only the pass over rows takes."""
        return Units({name: plain(a) for name, a in self.columns.items()}, self.starts, self.dropped)

    def take(self, index: Array) -> "Units":
        """A copy of the units at these positions."""
        starts = None
        if self.starts is not None:
            first = self.starts[index]
            lengths = self.starts[index + 1] - first
            starts = np.concatenate([[0], np.cumsum(lengths)])
            index = np.repeat(first - starts[:-1], lengths) + np.arange(starts[-1])
        return Units({name: _take(a, index) for name, a in self.columns.items()}, starts)

    def between(self, first: int, last: int) -> "Units":
        """A view of units first:last."""
        starts = None
        if self.starts is not None:
            starts = self.starts[first : last + 1]
            first, last, starts = starts[0], starts[-1], starts - starts[0]
        return Units({name: a[first:last] for name, a in self.columns.items()}, starts)

    def blocks(self, rows: int) -> Iterator[tuple[slice, "Units"]]:
        """Consecutive views of about so many rows, each with its range of units."""
        if self.rows <= rows:
            edges = [0, len(self)] if self.rows else []
        elif self.starts is None:
            edges = [*range(0, self.rows, rows), self.rows]
        else:
            cuts = np.searchsorted(self.starts, [*range(0, self.rows, rows), self.rows])
            edges = np.unique(cuts).tolist()
        for first, last in zip(edges, edges[1:], strict=False):  # noqa: RUF007
            yield slice(first, last), self if len(edges) == 2 else self.between(first, last)

    @staticmethod
    def concatenate(parts: Sequence["Units"]) -> "Units":
        dropped = sum(part.dropped for part in parts)
        parts = [part for part in parts if part.rows] or parts[:1]
        if len(parts) == 1:
            return Units(parts[0].columns, parts[0].starts, dropped)
        columns = {name: _stack([part[name] for part in parts]) for name in parts[0].columns}
        starts = None
        if parts[0].starts is not None:
            starts = np.cumsum(np.concatenate([[0], *(part.lengths for part in parts)]))
        return Units(columns, starts, dropped)


def _take(array: Matrix, index: Array) -> Matrix:
    if sparse.issparse(array) or isinstance(array, Indexed):
        return array[index]
    if array.ndim == 2 and not array.flags.c_contiguous:
        return array[index]  # take() would first copy the whole array
    return array.take(index, axis=0)


def _stack(arrays: list[Matrix]) -> Matrix:
    return sparse.vstack(arrays, format="csr") if sparse.issparse(arrays[0]) else np.concatenate(arrays)
