"""The part of a sweep that takes the slots of `Indexed` rows: looking coefficients up, and summing by index."""

from typing import Any, NamedTuple

import numba
import numpy as np

from ...core.indexed import Indexed
from ...core.units import Array
from .lanes import LANES, in_lanes
from .simd import OUT, inner, scratch
from .tiles import CURVATURE, FIRST, GRADIENT, OTHERS, PRODUCT, SECOND, SHARE, SLOPE, SUMS, WEIGHT

# What a row adds to its level, times the slot's value. From _CROSS on, it is the curvature times each dense column.
_WEIGHT, _SHARE, _SLOPE, _CURVATURE, _CROSS = range(5)


class Slots(NamedTuple):
    """The slots, and room to work on them. The last row of a table by column is for the rows that have no entry."""

    about: Array  # each slot's first column, above its row among the `values`, counted from 1
    columns: Array
    values: Array
    table: Array  # by column: the probes, and last the coefficient
    places: Array  # of a tile's entries in those tables
    scales: Array  # and their values
    products: Array  # of a tile's rows with the table
    shares: Array  # what each of a tile's rows adds to its levels, as (groups, rows, LANES)
    sums: Array  # of those, by column, as (groups, columns, LANES)
    squares: Array  # by column, with values other than 1: what they add to its weight and curvature, and their number
    half: Array  # the products between slots are this plus its transpose

    @staticmethod
    def of(X: Indexed, probes: Array, coefficients: Array, tile: int) -> "Slots":
        count, rows, valued = len(X.slots), len(X.dense), [slot.values is not None for slot in X.slots]
        size, tile, groups = (X.width + 1) * bool(count), tile * bool(count), -(-(_CROSS + len(X.positions)) // LANES)
        table = scratch(size, LANES)
        if count:
            table[:-1, : len(probes)], table[:-1, -1] = probes.T, coefficients
        return Slots(
            np.array([[slot.first for slot in X.slots], np.where(valued, np.cumsum(valued), 0)], np.int64),
            np.array([slot.columns for slot in X.slots], np.int32).reshape(count, rows),
            np.array([slot.values for slot in X.slots if slot.values is not None]).reshape(sum(valued), rows),
            table,
            np.zeros((count, tile), np.uint32),
            np.ones((count, tile)),
            scratch(tile, LANES),
            scratch(groups, tile, LANES),
            scratch(groups, size, LANES),
            np.zeros((size, 3)),
            np.zeros((size * (count > 1),) * 2),
        )

    def results(self, positions: Array) -> tuple[Array, Array]:
        """Return the information and the SUMS, but for the dense columns' own, which are at these positions."""
        own, width = np.hstack(list(self.sums)), len(self.table) - 1
        information = (self.half + self.half.T)[:-1, :-1] if len(self.half) else np.zeros((width, width))
        information[np.diag_indices(width)] += (own[:, _CURVATURE] + self.squares[:, 1])[:-1]
        cross, sums = own[:-1, _CROSS : _CROSS + len(positions)], np.zeros((width + 1, SUMS))
        information[:, positions], information[positions] = cross, cross.T
        sums[:, FIRST], sums[:, PRODUCT], sums[:, GRADIENT] = own[:, [_WEIGHT, _SHARE, _SLOPE]].T
        sums[:, SECOND], sums[:, OTHERS] = own[:, _WEIGHT] + self.squares[:, 0], self.squares[:, 2]
        return information, sums


_TYPES = [
    numba.types.Array(kind, 2, "C") for kind in (numba.int64, numba.int32, numba.float64, numba.float64, numba.uint32)
]
SLOTS = numba.types.NamedTuple([*_TYPES, *(OUT[dimensions] for dimensions in (2, 2, 3, 3, 2, 2))], Slots)


@inner
def look_up(start: int, count: int, slots: Any) -> None:
    """Fill `places`, `scales` and `products` for so many rows."""
    table, products, absent = in_lanes(slots.table), in_lanes(slots.products), len(slots.table) - 1
    for slot in range(len(slots.columns)):
        (first, own), columns = slots.about[:, slot], slots.columns[slot, start:]
        places, scales = slots.places[slot], slots.scales[slot]
        for r in range(count):
            places[r] = first + columns[r] if columns[r] >= 0 else absent
        if own:
            values = slots.values[own - 1, start:]
            for r in range(count):
                scales[r] = values[r]
        for r in range(count):
            products[r] = table[places[r]] * scales[r] + (products[r] if slot else 0.0)


@inner
def sum_by_index(count: int, dense: Any, work: Any, slots: Any) -> None:
    """Add the rows that were looked up last. `dense` has their dense columns, and `work` what `weigh_rows` gave."""
    weights, curvatures, own = work[WEIGHT], work[CURVATURE], slots.shares[0]
    for r in range(count):
        own[r, _WEIGHT], own[r, _SHARE] = weights[r], work[SHARE, r]
        own[r, _SLOPE], own[r, _CURVATURE] = work[SLOPE, r], curvatures[r]
    for j in range(len(dense)):
        column, target = dense[j], slots.shares[(_CROSS + j) // LANES, :, (_CROSS + j) % LANES]
        for r in range(count):
            target[r] = curvatures[r] * column[r]
    for slot in range(len(slots.columns)):
        places, scales = slots.places[slot], slots.scales[slot]
        for group in range(len(slots.sums)):
            sums, shares = in_lanes(slots.sums)[group], in_lanes(slots.shares)[group]
            for r in range(count):
                sums[places[r]] += shares[r] * scales[r]
        for r in range(count if slots.about[1, slot] else 0):
            excess, squares = scales[r] * (scales[r] - 1), slots.squares[places[r]]
            squares[0] += weights[r] * excess
            squares[1] += curvatures[r] * excess
            squares[2] += (excess != 0) & (weights[r] > 0)
        for earlier in range(slot):
            others, its = slots.places[earlier], slots.scales[earlier]
            for r in range(count):
                slots.half[places[r], others[r]] += curvatures[r] * scales[r] * its[r]
