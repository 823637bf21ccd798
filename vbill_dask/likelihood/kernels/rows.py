"""All that the pass needs of a chunk's dense rows, in one sweep through tiles that stay in the cache."""

from typing import Any

import numba
import numpy as np

from ...core.matrices import symmetric
from ...core.units import Array
from .lanes import LANES, in_lanes, prefetch, read
from .simd import MATRIX, OUT, VECTOR, add_products, inline, kernel, scratch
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
    kind: int, X: Array, given: tuple, shift: Array, coefficients: Array, probes: Array, leverage: Array, totals: Array
) -> tuple[Array, Array]:
    """The information, and the SUMS of each column and then of the response. See `weigh_rows` for the arguments."""
    width = X.shape[1]
    padded, fours = width + -width % 4, np.zeros((len(probes) + -len(probes) % 4, width))
    fours[: len(probes)] = probes
    # Longer tiles repay `add_products` while they fit the second cache. At a power of two, columns would compete.
    tile = scratch(2 * padded + HELD, 30 if 16 < width <= 64 else 14, LANES)
    lower, sums = np.zeros((padded, padded)), np.zeros((width + 1, SUMS, LANES))
    _sweep(kind, X, given, shift, coefficients, fours, leverage, totals, lower, sums, tile, tile.reshape(len(tile), -1))
    return symmetric(lower, width), sums.sum(axis=2)


@inline
def _squared_length(probes: Any, columns: Any, step: int) -> Any:
    """Of the rows' products with the probes, which come in fours."""
    total = 0.0
    for k in range(0, len(probes), 4):
        a = b = c = d = 0.0
        four = probes[k:]
        for j in range(probes.shape[1]):
            x = columns[j, step]
            a, b, c, d = a + four[0, j] * x, b + four[1, j] * x, c + four[2, j] * x, d + four[3, j] * x
        total += a * a + b * b + c * c + d * d
    return total


@kernel(numba.int64, MATRIX, COLUMNS, VECTOR, VECTOR, *(OUT[dimensions] for dimensions in (2, 2, 2, 2, 3, 3, 2)))
def _sweep(
    kind: int,
    X: Any,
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
        for step in range(steps):
            first, eta = start + step * LANES, 0.0
            for j in range(width):
                prefetch(X, (first + 2 * LANES) * X.strides[0] + j * max(X.strides[1], 8 * LANES))
                columns[j, step] = x = read(X[:, j], first)
                eta += coefficients[j] * x
            work[PREDICTOR, step], influence[step] = eta, _squared_length(probes, columns, step)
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
