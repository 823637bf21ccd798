"""The log-likelihood of binomial or count rows and its gradient, at a draw in each lane. It is what samplers call."""

from typing import Any

import numba
import numpy as np

from ...core.units import Array, Matrix
from .lanes import LANES, in_lanes, where
from .simd import OUT, VECTOR, exp, expm1, inline, kernel, log, log1p, terms

_CODES = numba.types.Array(numba.uint32, 1, "C", readonly=True)
_LOGIT, _POISSON, _NEGATIVE_BINOMIAL = range(3)
_PLAIN, _INFLATED, _HURDLE = range(3)
_COUNTS = {"logit": _LOGIT, "poisson": _POISSON, "negative_binomial": _NEGATIVE_BINOMIAL}
_ZEROS = {"": _PLAIN, "inflated": _INFLATED, "hurdle": _HURDLE}
_MULTIPLIED = 12  # factors of a rising factorial. From there, three terms of Stirling's series are right to 2e-11.
_LEAST_LOG_SHAPE = -50.0  # so that the product of those factors stays finite
_LEAST_ETA = -30.0  # under a hurdle, as in `families.zeros`


def sums(kind: str, X: Matrix, y: Array, trials: Array, weights: Array, offsets: Array, draws: Array) -> Any:
    """Return the values, less the terms that are free of the parameters, and the gradients.

    X and the offsets have a row for each of a data row's K predictors in turn, and X has a column for each parameter.
    """
    (count, size), (zeros, _, counts) = draws.shape, kind.rpartition(" ")
    padded = draws[np.minimum(np.arange(-(-count // LANES) * LANES), count - 1)] if count % LANES else draws
    coefficients = np.ascontiguousarray(padded.reshape(-1, LANES, size).swapaxes(1, 2))
    results = np.zeros((len(coefficients), size + 1, LANES))
    design = X.indptr.view(np.uint32), X.indices.view(np.uint32), X.data
    _sums(_COUNTS[counts], _ZEROS[zeros], *design, y, trials, weights, offsets, coefficients, results)
    results = results.swapaxes(1, 2).reshape(-1, size + 1)[:count]
    return results[:, size], results[:, :size]


@inline
def _softplus(x: Any) -> tuple[Any, Any]:
    """log(1 + exp(x)) and its slope, each to its own relative precision."""
    value, slope, _ = terms(True, 0.0, -1.0, x)
    return value, slope


@inline
def _stirling(x: Any) -> tuple[Any, Any]:
    """log Γ(x) − (x − ½) log x + x − log(2π) / 2, and its slope."""
    inverse = 1 / x
    square = inverse * inverse
    value = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260)))
    return value, -square * (1 / 12 - square * (1 / 120 - square * (1 / 252)))


@inline
def _rising(y: float, shape: Any) -> tuple[Any, Any]:
    """Σ log(1 + k / r) over k < y, and its slope in log r."""
    inverse, product, change = 1 / shape, 1.0, 0.0
    for k in range(1, int(min(y, _MULTIPLIED))):
        product, change = product * (1 + k * inverse), change * (1 + k * inverse) - product * k * inverse
    value, slope = log(product), change / product
    if y > _MULTIPLIED:
        low, high, count = shape + _MULTIPLIED, shape + y, y - _MULTIPLIED
        growth, (before, down), (after, up) = log1p(count / low), _stirling(low), _stirling(high)
        value += (low - 0.5) * growth + count * (log1p(y * inverse) - 1) + after - before
        slope += shape * (growth + count / (2 * low * high) + up - down) - count
    return value, slope


@inline
def _negative_binomial(y: float, eta: Any, log_shape: Any) -> tuple[Any, Any]:
    """The value and its two slopes, and then those of the log chance of a zero."""
    log_shape = where(log_shape > _LEAST_LOG_SHAPE, log_shape, _LEAST_LOG_SHAPE)
    shape, (log_ratio, share) = exp(log_shape), _softplus(eta - log_shape)
    zero = -shape * log_ratio, -shape * share, shape * (share - log_ratio)
    value, slope, in_shape = zero[0] + y * (eta - log_ratio), zero[1] + y * (1 - share), zero[2] + y * share
    if y > 1:
        rising, change = _rising(y, shape)
        value, in_shape = value + rising, in_shape + change
    return (value, slope, in_shape), zero


@inline
def _counts(counts: int, zeros: int, y: float, eta: Any, zeta: Any, log_shape: Any) -> tuple[Any, Any, Any, Any]:
    """The value of a family with a shape or a zero part, and its slopes in η, ζ and the log shape."""
    held = where(eta > _LEAST_ETA, eta, _LEAST_ETA) if zeros == _HURDLE else eta
    if counts == _NEGATIVE_BINOMIAL:
        (value, slope, in_shape), zero = _negative_binomial(y, held, log_shape)
    else:
        value, slope, mean = terms(False, y, 1.0, held)
        in_shape, zero = 0 * mean, (-mean, -mean, 0 * mean)
    if zeros == _PLAIN:
        return value, slope, 0 * slope, in_shape
    normalizer, chance = _softplus(zeta)
    if y == 0 and zeros == _HURDLE:
        return zeta - normalizer, 0 * slope, 1 - chance, 0 * slope
    if y == 0:
        excess, counted = _softplus(value - zeta)
        return zeta + excess - normalizer, counted * slope, 1 - counted - chance, counted * in_shape
    if zeros == _HURDLE:
        rest = -expm1(zero[0])
        odds = (1 - rest) / rest
        value += (y - 1) * (eta - held) - log(rest)
        slope, in_shape = slope + odds * zero[1], in_shape + odds * zero[2]
    return value - normalizer, slope, -chance, in_shape


@kernel(numba.int64, numba.int64, _CODES, _CODES, *[VECTOR] * 5, OUT[3], OUT[3])
def _sums(
    counts: int,
    zeros: int,
    starts: Any,
    columns: Any,
    entries: Any,
    ys: Any,
    trials: Any,
    weights: Any,
    offsets: Any,
    draws: Any,
    results: Any,
) -> None:
    coefficients, out, predictors = in_lanes(draws), in_lanes(results), len(offsets) // len(ys)
    for t in range(len(draws)):
        total = eta = zeta = last = out[t, 0]
        for i in range(len(ys)):
            for k in range(predictors):
                last = offsets[i * predictors + k]
                for p in range(starts[i * predictors + k], starts[i * predictors + k + 1]):
                    last = last + entries[p] * coefficients[t, columns[p]]
                if k == 0:
                    eta = last
                elif k == 1:
                    zeta = last
            if predictors == 1:
                value, slope, _ = terms(counts == _LOGIT, ys[i], trials[i], eta)
                in_zeta = in_shape = slope
            else:
                value, slope, in_zeta, in_shape = _counts(counts, zeros, ys[i], eta, zeta, last)
            total = total + weights[i] * value
            for k in range(predictors):
                own = weights[i] * (slope if k == 0 else in_zeta if k == 1 and zeros != _PLAIN else in_shape)
                for p in range(starts[i * predictors + k], starts[i * predictors + k + 1]):
                    out[t, columns[p]] += entries[p] * own
        out[t, draws.shape[1]] = total
