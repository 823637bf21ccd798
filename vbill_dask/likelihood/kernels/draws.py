"""The log-likelihood of binomial or count rows and its gradient, at a draw in each lane. It is what samplers call."""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numba
import numpy as np

from ...core.units import Array, Matrix
from .lanes import LANES, across, in_lanes, some, where
from .simd import OUT, VECTOR, exp, expm1, inline, kernel, log, log1p, scratch, terms

_CODES = numba.types.Array(numba.uint32, 1, "C", readonly=True)
_PLAIN, _INFLATED, _HURDLE = range(3)
_ZEROS = {"": _PLAIN, "inflated": _INFLATED, "hurdle": _HURDLE}
_NONE = np.zeros(0)
_MAX_FACTORS = 512  # of at most 2 each, in a product that stays finite
_MULTIPLIED = 12  # factors of a rising factorial. From there, three terms of Stirling's series are right to 2e-11.
_MIN_LOG_SHAPE = -50.0  # so that the product of those factors stays finite
_MIN_ETA = -30.0  # under a hurdle, as in `families.zeros`


def sums(kind: str, X: Matrix, rows: Sequence[Array], draws: Array, curvatures: Array = _NONE) -> tuple[Array, Array]:
    """Return the values, less the terms that are free of the parameters, and the gradients.

    `rows` has y, the trials, the weights and the offsets. X and the offsets have a row for each of a data row's K
    predictors in turn, and X has a column for each parameter. With one predictor, any `curvatures` gain each row's
    weighted mean curvature.
    """
    (count, size), (zeros, _, counts) = draws.shape, kind.rpartition(" ")
    padded = draws[np.arange(-(-count // LANES) * LANES) % count] if count % LANES else draws
    coefficients = np.ascontiguousarray(padded.reshape(-1, LANES, size).swapaxes(1, 2))
    results = scratch(len(coefficients), size + 1, LANES)
    arguments = X.indptr.view(np.uint32), X.indices.view(np.uint32), X.data, *rows, coefficients, results
    if X.shape[0] == len(rows[0]):
        _compiled(_single, 1)(counts == "logit", *arguments, curvatures)
    else:
        _compiled(_several, 2)(counts == "negative_binomial", _ZEROS[zeros], *arguments)
    results = results.swapaxes(1, 2).reshape(-1, size + 1)[:count]
    return results[:, size], results[:, :size]


@cache
def _compiled(function: Any, predictors: int) -> Any:
    """Each kernel is compiled when first asked for."""
    arrays = _CODES, _CODES, *[VECTOR] * 5, OUT[3], OUT[3]
    return kernel(numba.boolean, *((*arrays, OUT[1]) if predictors == 1 else (numba.int64, *arrays)))(function)


@inline
def _predictor(starts: Any, columns: Any, entries: Any, row: Any, coefficients: Any, offset: float) -> Any:
    eta = offset
    for p in range(starts[row], starts[row + 1]):
        eta = eta + entries[p] * coefficients[columns[p]]
    return eta


@inline
def _add_slope(starts: Any, columns: Any, entries: Any, row: Any, slope: Any, gradient: Any) -> None:
    for p in range(starts[row], starts[row + 1]):
        gradient[columns[p]] += entries[p] * slope


def _single(
    logit: bool,
    starts: Any,
    columns: Any,
    entries: Any,
    ys: Any,
    trials: Any,
    weights: Any,
    offsets: Any,
    draws: Any,
    results: Any,
    curvatures: Any,
) -> None:
    """Sum the log-likelihood and gradient of a family with one predictor.

    The logs of plain binary rows are taken of their product, which is far quicker than a log for each.
    """
    for t in range(len(draws)):
        coefficients, out, total, product = in_lanes(draws)[t], in_lanes(results)[t], 0.0, 1.0
        for i in range(len(ys)):
            eta, y = _predictor(starts, columns, entries, i, coefficients, offsets[i]), weights[i] * ys[i]
            if logit and weights[i] * trials[i] == 1:
                tail = exp(-abs(eta))
                larger, product = 1 / (1 + tail), product * (1 + tail)
                value, slope = y * eta - where(eta > 0, eta, 0.0), y - where(eta > 0, larger, tail * larger)
                curvature = tail * larger * larger
            else:
                value, slope, curvature = terms(logit, y, weights[i] * trials[i], eta)
            total = total + value
            _add_slope(starts, columns, entries, i, slope, out)
            if len(curvatures):
                curvatures[i] += across(curvature) / (LANES * len(draws))
            if i % _MAX_FACTORS == 0 or i == len(ys) - 1:
                total, product = total - log(product), 1.0
        out[draws.shape[1]] = total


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


def _several(
    shaped: bool,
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
    """Counts with a shape or a zero part, as in `families.zeros`. What a row shares with the last is not redone."""
    count = len(offsets) // len(ys)
    for t in range(len(draws)):
        coefficients, out, total = in_lanes(draws)[t], in_lanes(results)[t], 0.0
        zeta = log_shape = shape = normalizer = chance = rising = growth = out[0]
        for i in range(len(ys)):
            y, first, last = ys[i], i * count, i * count + count - 1
            eta = _predictor(starts, columns, entries, first, coefficients, offsets[first])
            held = where(eta > _MIN_ETA, eta, _MIN_ETA) if zeros == _HURDLE else eta
            if zeros != _PLAIN:
                before, zeta = zeta, _predictor(starts, columns, entries, first + 1, coefficients, offsets[first + 1])
                if i == 0 or some(abs(zeta - before) > 0):
                    normalizer, chance = _softplus(zeta)
            if shaped:  # `zero` is the log of the chance of a zero count, with its slopes
                before, log_shape = log_shape, _predictor(starts, columns, entries, last, coefficients, offsets[last])
                log_shape = where(log_shape > _MIN_LOG_SHAPE, log_shape, _MIN_LOG_SHAPE)
                if i == 0 or y != ys[i - 1] or some(abs(log_shape - before) > 0):
                    shape = exp(log_shape)
                    rising, growth = _rising(y, shape)
                log_ratio, share = _softplus(held - log_shape)
                zero = -shape * log_ratio, -shape * share, shape * (share - log_ratio)
                value, slope = zero[0] + y * (held - log_ratio) + rising, zero[1] + y * (1 - share)
                in_shape = zero[2] + y * share + growth
            else:
                value, slope, mean = terms(False, y, 1.0, held)
                zero, in_shape = (-mean, -mean, 0 * mean), 0 * mean

            counted, in_zeta = 1.0, -chance  # the chance that the response is the count's
            if y == 0 and zeros == _INFLATED:
                value, counted = _softplus(value - zeta)
                value, in_zeta = value + zeta, 1 - counted - chance
            elif y == 0 and zeros == _HURDLE:
                value, counted, in_zeta = zeta, 0.0, 1 - chance
            elif zeros == _HURDLE:
                rest = -expm1(zero[0])
                value, odds = value + (y - 1) * (eta - held) - log(rest), (1 - rest) / rest
                slope, in_shape = slope + odds * zero[1], in_shape + odds * zero[2]
            total = total + weights[i] * (value - normalizer)
            _add_slope(starts, columns, entries, first, weights[i] * counted * slope, out)
            if zeros != _PLAIN:
                _add_slope(starts, columns, entries, first + 1, weights[i] * in_zeta, out)
            if shaped:
                _add_slope(starts, columns, entries, last, weights[i] * counted * in_shape, out)
        out[draws.shape[1]] = total
