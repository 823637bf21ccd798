"""The sweep of `rows.py` for a sparse design, and X'WX alone, for which SciPy would first transpose X."""

from typing import Any

import numba
import numpy as np

from ...core.units import Array, Matrix
from .lanes import LANES, across, in_lanes
from .simd import INDEX, OUT, VECTOR, inline, kernel, scratch
from .tiles import (
    ATTEMPTS,
    COLUMNS,
    CURVATURE,
    FIRST,
    GRADIENT,
    HELD,
    OTHERS,
    PREDICTOR,
    PRODUCT,
    RESPONSE,
    SECOND,
    SHARE,
    SLOPE,
    SUMS,
    WEIGHT,
    add_moments,
    weigh_rows,
)

_PARTS = (VECTOR, numba.types.Array(numba.uint32, 1, "C", readonly=True), INDEX)
_STORED_WEIGHT, _STORED_ROWS = SUMS, SUMS + 1  # of the rows that have a weight, and a stored value in the column
_STEPS = 14


def _parts(X: Matrix) -> tuple[Array, Array, Array]:
    columns = np.ascontiguousarray(X.indices, np.int32).view(np.uint32)  # unsigned positions need no wrapping
    return np.ascontiguousarray(X.data), columns, X.indptr.astype(np.int64)


def gram(X: Matrix, weights: Array) -> Array:
    half = np.zeros((X.shape[1],) * 2)
    _gram(*_parts(X), np.ascontiguousarray(weights), half)
    return half + half.T


def sweep(
    kind: int, X: Matrix, given: tuple, shift: Array, coefficients: Array, probes: Array, leverage: Array, totals: Array
) -> tuple[Array, Array]:
    """As `rows.sweep`, with at most LANES probes."""
    (rows, width), weights = X.shape, given[1]
    across_lanes, half, sums = scratch(width, LANES), np.zeros((width, width)), scratch(width + 1, 8)
    across_lanes[:, : len(probes)] = probes.T
    response, tile = np.zeros((SUMS, LANES)), scratch(HELD, _STEPS, LANES)
    _sweep(
        *(kind, *_parts(X), given, shift, coefficients, across_lanes, leverage, totals),
        *(half, sums, response, tile, tile.reshape(HELD, -1)),
    )
    total, count = (weights.sum(), np.count_nonzero(weights)) if len(weights) else (rows, rows)
    zeros = np.where(sums[:, _STORED_ROWS] < count, total - sums[:, _STORED_WEIGHT], 0.0)
    sums[:, FIRST] -= zeros * shift
    sums[:, SECOND] += zeros * shift**2
    sums[width, :SUMS] = response.sum(axis=1)
    return half + half.T, sums


@inline
def _add_row(values: Any, columns: Any, weight: float, half: Any) -> None:
    """Add a row's weighted outer product to `half`. The whole sum is `half` plus its transpose."""
    for i in range(len(values)):
        weighted, target = weight * values[i], half[columns[i]]
        target[columns[i]] += weighted * values[i] / 2
        for j in range(i):
            target[columns[j]] += weighted * values[j]


@kernel(*_PARTS, VECTOR, OUT[2])
def _gram(values: Any, columns: Any, starts: Any, weights: Any, half: Any) -> None:
    for row in range(len(weights)):
        _add_row(values[starts[row] : starts[row + 1]], columns[starts[row] :], weights[row], half)


@kernel(numba.int64, *_PARTS, COLUMNS, VECTOR, VECTOR, *(OUT[dimensions] for dimensions in (2, 2, 2, 2, 2, 2, 3, 2)))
def _sweep(
    kind: int,
    values: Any,
    columns: Any,
    starts: Any,
    given: Any,
    shift: Any,
    coefficients: Any,
    probes: Any,
    leverage: Any,
    totals: Any,
    half: Any,
    sums: Any,
    response: Any,
    tile: Any,
    flat: Any,
) -> None:
    rows, work = len(starts) - 1, in_lanes(tile)
    for start in range(0, rows, _STEPS * LANES):
        count, influence = min(_STEPS * LANES, rows - start), leverage[start // LANES :]
        for r in range(count):
            eta = projected = 0.0
            for i in range(starts[start + r], starts[start + r + 1]):
                eta += values[i] * coefficients[columns[i]]
                projected += values[i] * in_lanes(probes)[columns[i]]
            flat[PREDICTOR, r], influence[r // LANES, r % LANES] = eta, across(projected * projected)
        steps = -(-count // LANES)
        weigh_rows(kind, start, steps, given, work, in_lanes(influence), in_lanes(totals))
        add_moments(steps, work[RESPONSE], work[ATTEMPTS], work[SHARE], shift[-1], in_lanes(response))
        for r in range(count):
            stored, places = values[starts[start + r] : starts[start + r + 1]], columns[starts[start + r] :]
            weight, share, slope = flat[WEIGHT, r], flat[SHARE, r], flat[SLOPE, r]
            _add_row(stored, places, flat[CURVATURE, r], half)
            for i in range(len(stored)):
                value, own = stored[i], sums[places[i]]
                shifted = value - shift[places[i]]
                own[FIRST] += weight * shifted
                own[SECOND] += weight * shifted * shifted
                own[PRODUCT] += share * value
                own[OTHERS] += (value != 0) & (value != 1) & (weight > 0)
                own[GRADIENT] += slope * value
                own[_STORED_WEIGHT] += weight
                own[_STORED_ROWS] += weight > 0
