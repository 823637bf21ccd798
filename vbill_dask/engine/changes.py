"""Noticing that a user's data source gave other values when it was read again.

Each process keeps a few sums of every chunk that it reads. The session compares them when its work is done.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..core.errors import InputError

_ROUNDING = 1e-9  # relative; far above what adding in another order, or on another processor, can change


class Checksums(NamedTuple):
    """A summary of some values that does not depend on their order."""

    size: int
    finite: int
    total: float
    squares: float

    def matches(self, other: "Checksums") -> bool:
        if (self.size, self.finite) != (other.size, other.finite):
            return False
        largest_total = np.sqrt(self.finite * self.squares)
        return not np.isfinite(largest_total) or (
            abs(self.total - other.total) <= _ROUNDING * largest_total
            and abs(self.squares - other.squares) <= _ROUNDING * self.squares
        )


Reading = tuple[Hashable, str, Checksums]  # the chunk's key, the name of a column or array, and its sums
_readings: dict[str, list[Reading]] = {}  # in this process, by session


def noted(chunk: Any, token: str, key: Hashable, summarize: Callable[[Any], Mapping[str, Checksums]]) -> Any:
    """Return the chunk, and keep its sums."""
    _readings.setdefault(token, []).extend([(key, name, sums) for name, sums in summarize(chunk).items()])
    return chunk


def take_readings(token: str) -> list[Reading]:
    return _readings.pop(token, [])


def require_unchanged(readings: Iterable[Reading]) -> None:
    first: dict[tuple[Hashable, str], Checksums] = {}
    for key, name, sums in readings:
        if not first.setdefault((key, name), sums).matches(sums):
            raise InputError(
                f"The data changed between two reads: a chunk of `{name}` held other values the second time. Its "
                "source is being written to, or is computed with unseeded random numbers. Try again once nothing "
                "is writing to it, or call persist() on the Dask data first."
            )
