"""All that the pass needs of a chunk's rows, in one sweep through tiles that stay in the cache."""

from typing import Any

import numba
import numpy as np

from .lanes import LANES, across, in_lanes, prefetch, read, where
from .simd import MATRIX, OUT, VECTOR, add_products, inline, inner, kernel, scratch, terms

_STEPS = 14  # of LANES rows, in a tile; at a power of two, every column would compete for the same lines of the cache
_POSITIONS = np.arange(float(LANES))


@inline
def _read(values: Any, first: int, default: float) -> Any:
    """From an array that is empty if the model lacks it."""
    return read(values, first) if len(values) else default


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


@inner
def _add_moments(steps: int, column: Any, weights: Any, weighted_y: Any, shift: float, sums: Any) -> None:
    first, second, product, others = sums[0], sums[1], sums[2], sums[3]
    for step in range(steps):
        value = column[step]
        weighted = weights[step] * (value - shift)
        first += weighted
        second += weighted * (value - shift)
        product += weighted_y[step] * value
        others = where((value == 0) | (value == 1), others, 1.0)
    sums[0], sums[1], sums[2], sums[3] = first, second, product, others


def workspace(padded: int) -> list[np.ndarray]:
    """For `sweep`. `padded` is the number of columns, rounded up to a multiple of 4."""
    tile = scratch(2 * padded + 7, _STEPS, LANES)
    return [tile, tile.reshape(len(tile), -1)]


@kernel(numba.int64, MATRIX, *[VECTOR] * 8, OUT[2], OUT[2], OUT[2], OUT[3], OUT[3], OUT[2])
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
    coefficients: Any,
    probes: Any,
    leverage: Any,
    information: Any,
    moments: Any,
    space: Any,
    flat: Any,
) -> float:
    """Fill `leverage`, add to `information` and `moments`, and return the log-likelihood's kernel.

    `kind` is 1 for the logit, 2 for Poisson, and 0 where `slopes` and `curvatures` are given. `leverage` and
    `moments` end in an axis of lanes. `moments` has a row for each column and one for the response: two sums
    about `shift`, the product with the response, a mark of values other than 0 and 1, and the gradient.
    `workspace` follows.
    """
    (rows, width), padded, tile, sums = X.shape, len(information), in_lanes(space), in_lanes(moments)
    columns, scaled, work, value, sensitivities = tile, tile[padded:], tile[2 * padded :], 0.0, 0.0
    weight, attempts, share, weighted_share = work[0], work[1], work[2], work[3]
    slope, curvature, sensitivity = work[4], work[5], work[6]
    for start in range(0, rows, _STEPS * LANES):
        steps, influence = min(_STEPS, -((start - rows) // LANES)), in_lanes(leverage)[start // LANES :]
        for step in range(steps):  # `slope` holds the linear predictor at first
            first = start + step * LANES
            eta = _read(offset, first, 0.0)
            for j in range(width):
                prefetch(X, (first + 2 * LANES) * X.strides[0] + j * max(X.strides[1], 8 * LANES))
                columns[j, step] = x = read(X[:, j], first)
                eta += coefficients[j] * x
            slope[step], influence[step] = eta, _squared_length(probes, columns, step)
        for step in range(steps):
            first = start + step * LANES
            present, successes, tries = read(_POSITIONS, 0) < rows - first, read(y, first), _read(trials, first, 1.0)
            weight[step] = w = where(present, _read(weights, first, 1.0), 0.0)
            if kind:
                term, rise, bend = terms(kind == 1, successes, tries, slope[step])
                value += w * term
            else:
                rise, bend = read(slopes, first), read(curvatures, first)
            share[step] = successes / where(tries > 1, tries, 1.0) if len(trials) else successes
            attempts[step], weighted_share[step] = w * tries, w * share[step]
            slope[step], curvature[step], sensitivity[step] = w * rise, w * bend, where(present, bend + rise * rise, 0)
            sensitivities += sensitivity[step]

        usual = across(sensitivities) / min(start + steps * LANES, rows)
        for step in range(steps):
            influence[step] *= (sensitivity[step] + usual) * weight[step]
        _add_moments(steps, share, attempts, weighted_share, shift[width], sums[width])
        for j in range(width):
            _add_moments(steps, columns[j], weight, weighted_share, shift[j], sums[j])
            gradient = sums[j, 4]
            for step in range(steps):
                gradient += columns[j, step] * slope[step]
                scaled[j, step] = columns[j, step] * curvature[step]
            sums[j, 4] = gradient
        add_products(steps * LANES, flat[:padded], flat[padded:], information)
    return across(value)
