"""What ties a factor's levels to each other: their times, a map, or a known covariance."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from .units import Array, Matrix

SERIES = ("ar1", "rw1")  # the kinds of term whose levels are times
FAN = 8  # terms in each partial sum of a constraint (see `priors.intrinsic`). More would fill the factor in.


def partial_sums(count: int) -> int:
    """Return how many partial sums tie so many effects to a total of 0."""
    return max(-((FAN - count) // (FAN - 1)), 0)


class Grid(NamedTuple):
    """The times that a series can have: origin + k × step, for whole k."""

    unit: str  # "numbers"; "dates" or "durations", in microseconds; or "months" or "month ends", counted from 1970
    origin: int
    step: int
    shift: int = 0  # for months, the microseconds from the start of a time's month, or of its last day


@dataclass(frozen=True, eq=False)
class Series:
    """Each level is one time of one series."""

    series: Array  # a key for each level's series
    times: Array  # in steps of the grid
    grid: Grid

    @cached_property
    def links(self) -> tuple[Array, Array, Array]:
        """Each pair of levels that follow each other in a series, and the steps between them."""
        order = np.lexsort([self.times, self.series])
        joined = self.series[order[1:]] == self.series[order[:-1]]
        earlier, later = order[:-1][joined], order[1:][joined]
        return earlier, later, self.times[later] - self.times[earlier]

    @cached_property
    def walk_variance(self) -> float:
        """The variance of one step, at which a centred random walk's variances have a geometric mean of 1.

        With unit steps, the variance at tᵢ is mean_j |tᵢ − t_j| − mean_jk |t_j − t_k| / 2.
        """
        times, count = np.sort(self.times - self.times.min()).astype(float), len(self.times)
        before = np.cumsum(times)
        distances = (times * (2 * np.arange(1, count + 1) - count) + before[-1] - 2 * before) / count
        return float(np.exp(-np.log(distances - distances.mean() / 2).mean()))


@dataclass(frozen=True, eq=False)
class Graph:
    """Each level is an area of a map."""

    neighbours: Matrix  # symmetric, with a 1 for each pair

    @cached_property
    def components(self) -> Array:
        """The number of each area's connected part. An island is a part of its own."""
        from scipy.sparse.csgraph import connected_components

        return connected_components(sparse.csr_matrix(self.neighbours), directed=False)[1]


@dataclass(frozen=True, eq=False)
class KnownPrecision:
    """The levels' covariance is a multiple of this matrix's inverse."""

    precision: Matrix
    log_determinant: float
    variance: float  # the mean of the inverse's diagonal


Relation = Series | Graph | KnownPrecision


def auxiliary_count(kind: str, relation: Relation) -> int:
    """Return how many coefficients a term's prior needs beside its effects. No row bears on them."""
    if isinstance(relation, Graph):
        return len(relation.components) + sum(map(partial_sums, np.bincount(relation.components).tolist()))
    return partial_sums(len(relation.times)) if kind == "rw1" and isinstance(relation, Series) else 0
