"""The quadrature of message passing, for the binomial with the logit link and for the Poisson."""

from typing import Any

import numba
import numpy as np

from ...core.units import Array
from .lanes import LANES, in_lanes, read, where
from .simd import OUT, VECTOR, exp, kernel, terms


def averages(logit: bool, nodes: Array, log_weights: Array, *rows: Array) -> tuple[Array, Array]:
    """Return `Tilted.log_mean` and `Tilted.averages`. `rows` are y and trials, weighted, and `tilt`'s arguments."""
    count = len(rows[0])
    out = np.empty((7, -(-count // LANES), LANES))
    given = (np.ascontiguousarray(each, float) for each in (nodes, log_weights, *rows))
    _averages(logit, *given, np.empty((3, len(nodes), LANES)), out)
    averaged = out.reshape(len(out), -1)[:, :count]
    return averaged[0] + np.log(averaged[1]), averaged[2:]


@kernel(numba.boolean, *[VECTOR] * 8, OUT[3], OUT[3])
def _averages(
    logit: bool,
    nodes: Any,
    log_weights: Any,
    ys: Any,
    trials: Any,
    centers: Any,
    sds: Any,
    slopes: Any,
    weights: Any,
    scratch: Any,
    results: Any,
) -> None:
    work, out = in_lanes(scratch), in_lanes(results)
    for step in range(results.shape[1]):
        i = step * LANES
        y, count, center = read(ys, i), read(trials, i), read(centers, i)
        sd, slope, weight = read(sds, i), read(slopes, i), read(weights, i)
        top = -np.inf
        for k in range(len(nodes)):
            move = nodes[k] * sd
            value, work[1, k], work[2, k] = terms(logit, y, count, center + move)
            work[0, k] = term = value - move * (slope - 0.5 * weight * move) + log_weights[k]
            top = where(term > top, term, top)
        total = first = second = score = pull = curvature = 0.0
        for k in range(len(nodes)):
            share, node = exp(work[0, k] - top), nodes[k]
            total, first, second = total + share, first + share * node, second + share * (node * node)
            score, pull = score + share * work[1, k], pull + share * work[1, k] * node
            curvature = curvature + share * work[2, k]
        scale = 1 / total
        out[0, step], out[1, step], out[2, step], out[3, step] = top, total, first * scale, second * scale
        out[4, step], out[5, step], out[6, step] = score * scale, pull * scale, curvature * scale
