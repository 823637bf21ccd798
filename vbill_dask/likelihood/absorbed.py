"""The sums over rows for effects u that have a flat prior: η = Xβ + Du + offset, where D has the levels' indicators.

A chunk's `codes` count through the levels of all the absorbed factors, one factor after another.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..core.expansion import Expansion
from ..core.matrices import dense, scaled_rows, side_by_side
from ..core.units import Array, Matrix, Units
from ..families.base import Derivatives, pairs
from ..families.links import Identity
from .kernels import load
from .pearson import has_fixed_dispersion, pearson_sums
from .predictors import designs, linear_predictors
from .rows import GLM

_BLOCK_ROWS = 65_536  # so that NumPy's temporaries stay in the cache
_FAR_BELOW = -30.0  # a predictor whose mean is lost in rounding
_MIN_COMPILED = 20_000  # rows; with fewer, NumPy has finished before numba has loaded


class LevelSums(NamedTuple):
    """Sums by level over some rows. They cover only the range of each factor's levels that those rows have."""

    spans: list[slice]
    values: Array  # (levels in the spans, columns)

    @staticmethod
    def empty(codes: Array, columns: int) -> tuple["LevelSums", Array]:
        """Return zero sums for the levels in these rows, and each factor's offset from a code to its place."""
        lows, highs = (np.array([end(each) for each in codes.T], np.int64) for end in (np.min, np.max))
        ends = np.cumsum(highs + 1 - lows)
        return LevelSums(list(map(slice, lows, highs + 1)), np.zeros((ends[-1], columns))), highs + 1 - ends

    @staticmethod
    def of(codes: Array, values: Matrix) -> "LevelSums":
        """Return D'v."""
        sums, shifts = LevelSums.empty(codes, 0)
        starts = np.arange(0, codes.size + 1, codes.shape[1], dtype=np.int32)
        adder = sparse.csc_array(
            (np.ones(codes.size), (codes - shifts.astype(np.int32)).ravel(), starts), (len(sums.values), len(codes))
        )
        return LevelSums(sums.spans, dense(adder @ values))

    def add_to(self, totals: Array) -> None:
        first = 0
        for span in self.spans:
            totals[span] += self.values[first : (first := first + span.stop - span.start)]


def weighted_product(rows: Units, vectors: Array) -> LevelSums:
    """Return D'WDv, for rows that have `codes` and their `curvature`."""
    codes, weights = rows["codes"], rows["curvature"]
    if rows.rows < _MIN_COMPILED or (kernels := load("absorbed")) is None:
        return LevelSums.of(codes, weights[:, None] * sum(vectors[each] for each in codes.T))
    sums, shifts = LevelSums.empty(codes, vectors.shape[1])
    kernels.product(codes, weights, shifts, vectors, sums.values)
    return sums


class ConnectedSets:
    """The sets of vertices that some pairs join, as the pairs arrive."""

    def __init__(self, count: int) -> None:
        self._parents = np.arange(count, dtype=np.int32)

    def join(self, links: Array) -> None:
        if len(links) >= _MIN_COMPILED and (kernels := load("absorbed")) is not None:
            kernels.join(np.ascontiguousarray(links, np.int32), self._parents)
            return
        from scipy.sparse.csgraph import connected_components

        roots, count = self.roots, len(self._parents)
        components = connected_components(
            sparse.coo_matrix((np.ones(len(links), bool), tuple(roots[links].T)), (count, count)), False
        )[1]
        self._parents = np.unique(components, return_index=True)[1].astype(np.int32)[components[roots]]

    @property
    def roots(self) -> Array:
        """The lowest vertex of each vertex's set."""
        while not np.array_equal(higher := self._parents[self._parents], self._parents):
            self._parents = higher
        return self._parents


class Linearised(NamedTuple):
    """What Newton's method needs of some rows."""

    expansion: Expansion  # in the parameters, with the effects held
    pearson: Array
    levels: LevelSums  # the information of u alone, its gradient, and its information with the `coupled` parameters
    rows: Units  # as `weighted_product` takes them


@dataclass(frozen=True)
class Absorbing(GLM):
    """A regression whose crossed factors' effects are absorbed."""

    @property
    def scaled(self) -> bool:
        """Whether the family's one parameter only scales a row's information, as σ does, and has no formula."""
        return (
            self.family.precision_power is not None and len(self.family.others) == 1 and not any(self.designs.values())
        )

    @cached_property
    def coupled(self) -> int:
        """How many of the first parameters the effects follow. At their mode, they do not follow a `scaled` one."""
        return self.layout.mean.stop if self.scaled else len(self.layout)

    def _at_response(self, block: Units, level: float) -> Derivatives:
        """Return the quadratic about each row's own response, from which glm starts too, where the predictor is 0."""
        y, trials = block["y"], block.get("trials")
        share = y if trials is None else y / np.maximum(trials, 1)
        eta = self.family.link.predictor((share + level) / 2)[None]
        density = self.family.kernel(y, trials, eta, [np.zeros((1, 1))] * len(self.family.others))
        curvature = np.abs(density.curvature)
        slope = density.slope + curvature * (eta - block["offset"])
        near = (y > 0) | (block["offset"] > _FAR_BELOW)  # the other rows are zeros that have been put out of reach
        slope, curvature = slope * near, curvature * near
        return Derivatives(
            0 * slope, [slope, *[0.0] * len(self.family.others)], [curvature, *[0.0] * (len(density.curvatures) - 1)]
        )

    @property
    def starts_at_response(self) -> bool:
        return self.family.link is not Identity and hasattr(self.family.link, "predictor") and self.family.plain

    def _linearised(
        self, block: Units, point: Array, rough: bool, level: float | None
    ) -> tuple[Expansion, Array, Matrix]:
        density = self._derivatives(block, point[None]) if level is None else self._at_response(block, level)
        if rough:  # far from the mode, a family that is not concave could send the step uphill
            bent: Sequence[Array] = [
                np.abs(each) if j == k else 0.0 * each
                for (j, k), each in zip(pairs(len(density.slopes)), density.curvatures, strict=False)
            ]
            density = Derivatives(density.value, density.slopes, bent)
        weights, pearson = block.columns.get("weights", 1.0), np.zeros(3)
        if has_fixed_dispersion(self.family) and not rough:
            pearson = pearson_sums(
                self.family, block, [each[0] for each in linear_predictors(self.layout, block, point[None])], 0.0, 1.0
            )

        def by_row(values: Array) -> Array:
            return np.broadcast_to(values, (1, block.rows))[0] * weights

        across = {
            j: each for (j, k), each in zip(pairs(len(density.slopes)), density.curvatures, strict=False) if not k
        }
        columns = [np.column_stack([by_row(density.curvature), by_row(density.slope)])]
        for j, X in enumerate(designs(self.layout, block)[: 1 if self.scaled else None]):
            columns.append(scaled_rows(np.ones((block.rows, 1)) if X is None else X, by_row(across.get(j, 0.0))))
        return self._sums(block, density, None).about(point), pearson, side_by_side(columns)

    def linearised(self, units: Units, point: Array, effects: Array, rough: bool, level: float | None) -> Linearised:
        """Return a chunk's sums for a Newton step at these parameters and effects.

        With the response's mean `level`, the sums are those of a first step, from parameters and effects of 0.
        """
        codes, parts = units["codes"], []
        offsets = sum((effects[each] for each in codes.T), units.columns.get("offset", 0.0))
        columns = {name: a for name, a in units.columns.items() if name != "codes"} | {"offset": offsets}
        for _, block in Units(columns).blocks(_BLOCK_ROWS):
            parts.append(self._linearised(self.ready(block), point, rough, level))
        expansions, pearsons, values = zip(*parts, strict=True)
        whole = sparse.vstack(values, "csr") if sparse.issparse(values[0]) else np.vstack(values)
        rows = Units({"codes": codes, "curvature": np.ascontiguousarray(dense(whole[:, :1]).ravel())})
        return Linearised(
            sum(expansions[1:], expansions[0]), sum(pearsons, np.zeros(3)), LevelSums.of(codes, whole), rows
        )
