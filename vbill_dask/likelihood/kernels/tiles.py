"""What the dense and the sparse sweep share: the terms of a tile of rows, and the moments of a column."""

from typing import Any

import numba
import numpy as np

from .lanes import LANES, read, where
from .simd import VECTOR, inline, inner, terms

# What is held for each row. PREDICTOR comes in, and those from SHARE on go out multiplied by the weight.
PREDICTOR, RESPONSE, WEIGHT, SHARE, ATTEMPTS, SLOPE, CURVATURE, HELD = range(8)
# What is summed for each column: two sums about its shift, its product with the response, a mark of values other
# than 0 and 1, and the gradient.
FIRST, SECOND, PRODUCT, OTHERS, GRADIENT, SUMS = range(6)
# y, weights, trials, offset, slopes and curvatures, each empty if the model lacks it.
COLUMNS = numba.types.UniTuple(VECTOR, 6)

_POSITIONS = np.arange(float(LANES))


@inline
def _read(values: Any, first: int, default: float) -> Any:
    return read(values, first) if len(values) else default


@inner
def add_moments(steps: int, column: Any, weights: Any, shares: Any, shift: float, sums: Any) -> None:
    first, second, product, others = sums[FIRST], sums[SECOND], sums[PRODUCT], sums[OTHERS]
    for step in range(steps):
        value = column[step]
        weighted = weights[step] * (value - shift)
        first += weighted
        second += weighted * (value - shift)
        product += shares[step] * value
        others = where((value == 0) | (value == 1) | (weights[step] == 0), others, 1.0)
    sums[FIRST], sums[SECOND], sums[PRODUCT], sums[OTHERS] = first, second, product, others


@inner
def weigh_rows(kind: int, start: int, steps: int, given: Any, work: Any, influence: Any, totals: Any) -> None:
    """Fill `work` for the rows from `start`, and turn `influence` from x'Σx into leverage.

    `kind` is 1 for the logit, 2 for Poisson, and 0 where slopes and curvatures are `given` among the COLUMNS.
    `totals` has the log-likelihood's kernel, which runs over tiles, and then the usual sensitivity.
    """
    (y, weights, trials, offset, slopes, curvatures), value, usual = given, totals[0], totals[1]
    for step in range(steps):
        first = start + step * LANES
        present, successes, tries = read(_POSITIONS, 0) < len(y) - first, read(y, first), _read(trials, first, 1.0)
        work[WEIGHT, step] = weight = where(present, _read(weights, first, 1.0), 0.0)
        if kind:
            eta = work[PREDICTOR, step] + _read(offset, first, 0.0)
            term, slope, curvature = terms(kind == 1, successes, tries, eta)
            value += weight * term
        else:
            slope, curvature = read(slopes, first), read(curvatures, first)
        work[RESPONSE, step] = share = successes / where(tries > 1, tries, 1.0) if len(trials) else successes
        work[SHARE, step], work[ATTEMPTS, step] = weight * share, weight * tries
        work[SLOPE, step], work[CURVATURE, step] = weight * slope, weight * curvature
        influence[step] *= (curvature + slope * slope + usual) * weight
    totals[0] = value
