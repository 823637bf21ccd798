"""A sparse design's log-likelihood at many draws, for the binomial with the logit link and for the Poisson."""

from typing import Any

import numba
import numpy as np

from ...core.units import Array, Matrix
from .lanes import LANES, in_lanes
from .simd import OUT, VECTOR, kernel, terms

_CODES = numba.types.Array(numba.int32, 1, "C", readonly=True)


def sums(logit: bool, X: Matrix, y: Array, trials: Array, offset: Array, draws: Array) -> tuple[Array, Array]:
    """Return the values and the gradients. Any weights are multiplied into `y` and `trials`."""
    count, size = draws.shape
    padded = draws[np.minimum(np.arange(-(-count // LANES) * LANES), count - 1)] if count % LANES else draws
    coefficients = np.ascontiguousarray(padded.reshape(-1, LANES, size).swapaxes(1, 2))
    results = np.zeros((len(coefficients), size + 1, LANES))
    _sums(logit, X.indptr, X.indices, X.data, y, trials, offset, coefficients, results)
    results = results.swapaxes(1, 2).reshape(-1, size + 1)[:count]
    return results[:, size], results[:, :size]


@kernel(numba.boolean, _CODES, _CODES, *[VECTOR] * 4, OUT[3], OUT[3])
def _sums(
    logit: bool, starts: Any, columns: Any, entries: Any, ys: Any, trials: Any, offsets: Any, draws: Any, results: Any
) -> None:
    coefficients, out = in_lanes(draws), in_lanes(results)
    for t in range(len(draws)):
        total = out[t, 0]
        for i in range(len(ys)):
            eta = offsets[i]
            for p in range(np.uint32(starts[i]), np.uint32(starts[i + 1])):
                eta = eta + entries[p] * coefficients[t, np.uint32(columns[p])]
            value, slope, _ = terms(logit, ys[i], trials[i], eta)
            total = total + value
            for p in range(np.uint32(starts[i]), np.uint32(starts[i + 1])):
                out[t, np.uint32(columns[p])] += entries[p] * slope
        out[t, draws.shape[1]] = total
