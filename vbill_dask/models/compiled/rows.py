"""All that the pass needs of a chunk's rows, in one sweep through tiles that stay in the cache."""

from typing import Any

import numba

from .simd import MATRIX, OUT, VECTOR, add_products, inner, kernel, terms

TILE = 224  # rows; at a power of two, every column would compete for the same lines of the cache


@inner
def _dot(count: int, a: Any, b: Any) -> float:
    total = 0.0
    for i in range(count):
        total += a[i] * b[i]
    return total


@inner
def _project(count: int, vectors: Any, columns: Any, products: Any) -> None:
    for k in range(len(vectors)):
        target = products[k]
        for i in range(count):
            target[i] = 0.0
        for j in range(0, len(columns), 4):
            a, b, c, d, four = vectors[k, j], vectors[k, j + 1], vectors[k, j + 2], vectors[k, j + 3], columns[j:]
            for i in range(count):
                target[i] += a * four[0, i] + b * four[1, i] + c * four[2, i] + d * four[3, i]


@inner
def _fill(count: int, tile: Any, values: Any, first: int, default: float) -> None:
    """From an array that is empty if the model lacks it."""
    if len(values):
        part = values[first:]
        for i in range(count):
            tile[i] = part[i]
    else:
        for i in range(count):
            tile[i] = default


@inner
def _moments(count: int, column: Any, weights: Any, weighted_y: Any, shift: float, sums: Any) -> None:
    first = second = product = others = 0.0
    for i in range(count):
        value = column[i]
        weighted = weights[i] * (value - shift)
        first += weighted
        second += weighted * (value - shift)
        product += weighted_y[i] * value
        others += 0.0 if (value == 0) | (value == 1) else 1.0
    sums[0] += first
    sums[1] += second
    sums[2] += product
    sums[3] += others


@inner
def _load(count: int, tile: Any, X: Any) -> None:
    if X.shape[1] <= 12 or X.strides[0] == 8:
        for j in range(X.shape[1]):
            for i in range(count):
                tile[j, i] = X[i, j]
    else:
        for i in range(count):
            for j in range(X.shape[1]):
                tile[j, i] = X[i, j]


@kernel(numba.int64, MATRIX, *[VECTOR] * 7, OUT[2], OUT[2], OUT[2], OUT[1], OUT[1], OUT[2], OUT[2])
def sweep(
    kind: int,
    X: Any,
    y: Any,
    weights: Any,
    trials: Any,
    offset: Any,
    slopes: Any,
    curvatures: Any,
    shift: Any,
    vectors: Any,
    tile: Any,
    work: Any,
    leverage: Any,
    gradient: Any,
    information: Any,
    moments: Any,
) -> float:
    """Add to the last three arguments, fill `leverage`, and return the log-likelihood's kernel.

    `kind` is 1 for the logit, 2 for Poisson, and 0 where `slopes` and `curvatures` are given. `vectors` holds the
    coefficients and then the probes of leverage. `moments` has a row for each column and one for the response,
    of sums about `shift`. Columns are padded to a multiple of 4, and `tile` has two rows for each. `work` has 7
    rows more than `vectors`.
    """
    (rows, width), padded = X.shape, len(information)
    columns, scaled, products = tile[:padded], tile[padded:], work[7:]
    weight, successes, attempts, slope, curvature = work[0], work[1], work[2], work[3], work[4]
    spare, share, eta, value, sensitivity = work[5], work[6], products[0], 0.0, 0.0
    for first in range(0, rows, TILE):
        count = min(TILE, rows - first)
        _load(count, columns, X[first:])
        _fill(count, weight, weights, first, 1.0)
        _fill(count, successes, y, first, 0.0)
        _fill(count, attempts, trials, first, 1.0)
        _fill(count, spare, offset, first, 0.0)
        _project(count, vectors, columns, products)
        for i in range(count):
            share[i] = successes[i] / (attempts[i] if attempts[i] > 1 else 1.0)
            eta[i] += spare[i]
        if kind:
            terms(kind == 1, count, successes, attempts, eta, slope, curvature)
            value += _dot(count, eta, weight)
        else:
            _fill(count, slope, slopes, first, 0.0)
            _fill(count, curvature, curvatures, first, 0.0)

        for i in range(count):
            spare[i] = share[i] * weight[i]
            attempts[i] *= weight[i]
        for j in range(width):
            _moments(count, columns[j], weight, spare, shift[j], moments[j])
        _moments(count, share, attempts, spare, shift[width], moments[width])

        for i in range(count):
            share[i] = curvature[i] + slope[i] * slope[i]
            sensitivity += share[i]
            spare[i] = 0.0
        for k in range(1, len(products)):
            for i in range(count):
                spare[i] += products[k, i] * products[k, i]
        usual, influence = sensitivity / (first + count), leverage[first:]
        for i in range(count):
            influence[i] = spare[i] * (share[i] + usual) * weight[i]
            slope[i] *= weight[i]
            curvature[i] *= weight[i]

        for j in range(width):
            gradient[j] += _dot(count, columns[j], slope)
            for i in range(count):
                scaled[j, i] = columns[j, i] * curvature[i]
        add_products(count, columns, scaled, information)
    return value
