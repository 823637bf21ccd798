"""All that the pass needs of a chunk's dense or `Indexed` rows, in one sweep through tiles that stay in the cache."""

from typing import Any

import numba
import numpy as np

from ...core.indexed import Indexed
from ...core.matrices import symmetric
from ...core.units import Array, Matrix
from .lanes import LANES, in_lanes, prefetch, read
from .simd import MATRIX, OUT, VECTOR, add_products, inline, kernel, scratch
from .slots import SLOTS, Slots, look_up, sum_by_index
from .tiles import (
    ATTEMPTS,
    COLUMNS,
    CURVATURE,
    GRADIENT,
    HELD,
    PREDICTOR,
    RESPONSE,
    SHARE,
    SLOPE,
    SUMS,
    WEIGHT,
    add_moments,
    weigh_rows,
)


def sweep(
    kind: int, X: Matrix, given: tuple, shift: Array, coefficients: Array, probes: Array, leverage: Array, totals: Array
) -> tuple[Array, Array]:
    """The information, and the SUMS of each column and then of the response. See `weigh_rows` for the arguments.

    X is dense or `Indexed`. The `shift` of a slot's column must be 0. With slots, the probes are fewer than LANES.
    """
    X = Indexed.of(X)
    size, own = X.dense.shape[1], X.positions
    padded, fours = size + -size % 4, np.zeros((len(probes) + -len(probes) % 4, size))
    fours[: len(probes)] = probes[:, own]
    # Longer tiles repay `add_products` while they fit the second cache. At a power of two, columns would compete.
    tile = scratch(2 * padded + HELD, 30 if 16 < size <= 64 else 14, LANES)
    lower, sums = np.zeros((padded, padded)), np.zeros((size + 1, SUMS, LANES))

    slots = Slots.of(X, probes, coefficients, tile[0].size)
    _sweep(
        *(kind, X.dense, slots, given, np.append(shift[own], shift[-1]), coefficients[own], fours, leverage, totals),
        *(lower, sums, tile, tile.reshape(len(tile), -1)),
    )
    if not X.slots:
        return symmetric(lower, size), sums.sum(axis=2)
    information, by_column = slots.results(own)
    information[np.ix_(own, own)], by_column[np.append(own, X.width)] = symmetric(lower, size), sums.sum(axis=2)
    return information, by_column


@inline
def _squared_length(probes: Any, columns: Any, step: int, by_row: Any) -> Any:
    """Return the sum of squares of each row's products with the probes, which come in fours.

    `by_row` has the slots' part of those products.
    """
    total = 0.0
    for k in range(0, len(probes), 4):
        a = b = c = d = 0.0
        if len(by_row):
            a, b = read(by_row[:, k], step * LANES), read(by_row[:, k + 1], step * LANES)
            c, d = read(by_row[:, k + 2], step * LANES), read(by_row[:, k + 3], step * LANES)
        four = probes[k:]
        for j in range(probes.shape[1]):
            x = columns[j, step]
            a, b, c, d = a + four[0, j] * x, b + four[1, j] * x, c + four[2, j] * x, d + four[3, j] * x
        total += a * a + b * b + c * c + d * d
    return total


@kernel(numba.int64, MATRIX, SLOTS, COLUMNS, VECTOR, VECTOR, *(OUT[dimensions] for dimensions in (2, 2, 2, 2, 3, 3, 2)))
def _sweep(
    kind: int,
    X: Any,
    slots: Any,
    given: Any,
    shift: Any,
    coefficients: Any,
    probes: Any,
    leverage: Any,
    totals: Any,
    lower: Any,
    by_column: Any,
    tile: Any,
    flat: Any,
) -> None:
    (rows, width), padded, columns, sums = X.shape, len(lower), in_lanes(tile), in_lanes(by_column)
    scaled, work, most = columns[padded:], columns[2 * padded :], tile.shape[1]
    for start in range(0, rows, most * LANES):
        steps, influence = min(most, -((start - rows) // LANES)), in_lanes(leverage)[start // LANES :]
        count, by_row = min(most * LANES, rows - start), slots.products
        look_up(start, count, slots)
        for step in range(steps):
            first, eta = start + step * LANES, 0.0
            if len(by_row):
                eta = read(by_row[:, LANES - 1], step * LANES)
            for j in range(width):
                prefetch(X, (first + 2 * LANES) * X.strides[0] + j * max(X.strides[1], 8 * LANES))
                columns[j, step] = x = read(X[:, j], first)
                eta += coefficients[j] * x
            work[PREDICTOR, step], influence[step] = eta, _squared_length(probes, columns, step, by_row)
        weigh_rows(kind, start, steps, given, work, influence, in_lanes(totals))
        add_moments(steps, work[RESPONSE], work[ATTEMPTS], work[SHARE], shift[width], sums[width])
        for j in range(width):
            add_moments(steps, columns[j], work[WEIGHT], work[SHARE], shift[j], sums[j])
            gradient = sums[j, GRADIENT]
            for step in range(steps):
                gradient += columns[j, step] * work[SLOPE, step]
                scaled[j, step] = columns[j, step] * work[CURVATURE, step]
            sums[j, GRADIENT] = gradient
        add_products(steps * LANES, flat[:padded], flat[padded:], lower)
        if len(by_row):
            sum_by_index(count, flat[:width], flat[2 * padded :], slots)
