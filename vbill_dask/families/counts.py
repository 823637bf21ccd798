"""Counts with no upper limit."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..core.units import TINY, Array
from .base import Derivatives, Family
from .gammas import trigamma
from .links import LARGEST_EXPONENT, Triple, capped_exp, softplus
from .quantiles import count_quantile, unit_gamma

_MAX_TABULATED = 1024  # counts; a table this long costs less than a block of rows
_MIN_LOG_SHAPE = -100.0  # below this, Γ(a) is 1 / a to every digit
_HUGE_SHAPE = 1e6  # times the count; there the first term in 1 / r is more exact than differences of gamma functions


def is_count(y: Array) -> Array:
    return (y >= 0) & (y == np.floor(y))


def _sum_from(first: int, y: Array, log_shape: Array) -> Triple:
    """Return Σ log(1 + k / r) for `first` ≤ k < y, and its slope and curvature in log r, by gamma functions."""
    shape, count = capped_exp(log_shape), y - first
    low, terms = shape + first, np.maximum(count, 1)
    slope = shape * (special.digamma(low + terms) - special.digamma(low))
    curvature = -slope - shape**2 * (trigamma(low + terms) - trigamma(low))
    value = special.gammaln(terms) - special.betaln(low, terms) - terms * log_shape
    series, near = count * (y + first - 1) / (2 * shape), (shape > _HUGE_SHAPE * y) | (count == 0)
    return np.where(near, series, value), np.where(near, -series, slope - terms), np.where(near, -series, curvature)


def _tabulated_sum(y: Array, log_shape: Array) -> Triple:
    """Return `_sum_from` k = 0, for a shape that is the same in every row."""
    top = int(min(y.max(initial=0), _MAX_TABULATED))
    ratio = np.maximum(np.arange(-1.0, top), 0.0) / capped_exp(log_shape)
    share, position = ratio / (1 + ratio), np.minimum(y, top).astype(np.intp)
    value, slope, curvature = (
        np.cumsum(table, axis=-1)[..., position] for table in (np.log1p(ratio), -share, share * (share - 1))
    )
    if (large := y > top).any():
        for total, rest in zip((value, slope, curvature), _sum_from(top, y[large], log_shape), strict=True):
            total[..., large] += rest
    return value, slope, curvature


def log_rising(log_a: Array, count: Array) -> Triple:
    """Return log Γ(a + count) − log Γ(a), and its slope and curvature in log a."""
    held = np.maximum(log_a, _MIN_LOG_SHAPE)
    value, slope, curvature = _sum_from(0, count, held)
    return value + count * held + (count > 0) * (log_a - held), slope + count, curvature


class _Count(Family):
    support = "a whole number, 0 or more"

    def valid(self, y: Array, trials: Array | None) -> Array:
        return is_count(y)

    def constants(self, y: Array, trials: Array | None) -> Array:
        return -special.gammaln(y + 1)


class Poisson(_Count):
    """ℓ = yη − exp(η) − log y!."""

    @property
    def compiled(self) -> str | None:
        return "poisson"

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        mean = capped_exp(eta)
        return Derivatives.single(y * np.minimum(eta, LARGEST_EXPONENT) - mean, y - mean, mean)

    def normalizer(self, y: Array, trials: Array | None, others: Sequence[Array]) -> Derivatives:
        return Derivatives(self.constants(y, trials))

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, others: Sequence[Array]) -> Array:
        return count_quantile(uniforms[0], mean, 0.0)

    def variance(self, eta: Array, others: Sequence[Array]) -> Array:
        return capped_exp(eta)


class NegativeBinomial(_Count):
    """With the shape r, ℓ = yη − (y + r) log(1 + exp(η) / r) + Σ_{k<y} log(1 + k / r) − log y!.

    The sum stands for log Γ(y + r) − log Γ(r) − y log r, whose terms would cancel as r grows.
    """

    others = ("log_shape",)
    sampled = "negative_binomial"

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        shape = capped_exp(others[0])
        log_ratio, _, spread = softplus(eta - others[0])
        share = -np.expm1(-log_ratio)  # keeps its relative precision when the shape is huge
        total = y + shape
        curvature = total * spread
        return Derivatives(
            y * eta - total * log_ratio,
            (y - total * share, total * share - shape * log_ratio),
            (curvature, shape * share - curvature, shape * (log_ratio - 2 * share) + curvature),
        )

    def normalizer(self, y: Array, trials: Array | None, others: Sequence[Array]) -> Derivatives:
        (log_shape,) = others
        if log_shape.shape[-1] == 1:
            value, slope, curvature = _tabulated_sum(y, log_shape)
        else:
            value, slope, curvature = _sum_from(0, y, log_shape)
        return Derivatives(value - special.gammaln(y + 1), (0.0, slope), (0.0, 0.0, curvature))

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, others: Sequence[Array]) -> Array:
        return count_quantile(uniforms[1], mean * unit_gamma(uniforms[0], others[0]), 0.0)

    def variance(self, eta: Array, others: Sequence[Array]) -> Array:
        return capped_exp(eta) * (1 + capped_exp(eta - others[0]))


class NegativeBinomial1(_Count):
    """A negative binomial whose shape is r = μ / φ, so that its variance is μ (1 + φ).

    ℓ = log Γ(y + r) − log Γ(r) − (y + r) log(1 + φ) + y log φ − log y!.
    """

    others = ("log_dispersion",)
    concave = False

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        (value, slope, curvature), shape = log_rising(eta - others[0], y), capped_exp(eta - others[0])
        log_ratio, _, spread = softplus(others[0])
        lost, gained = shape * log_ratio, shape * -np.expm1(-log_ratio)
        slope, curvature = slope - lost, curvature + lost
        return Derivatives(
            value - lost,
            (slope, -slope - gained),
            (curvature, gained - curvature, curvature - 2 * gained + shape * spread),
        )

    def normalizer(self, y: Array, trials: Array | None, others: Sequence[Array]) -> Derivatives:
        value, slope, curvature = softplus(-others[0])
        return Derivatives(self.constants(y, trials) - y * value, (0.0, y * slope), (0.0, 0.0, y * curvature))

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, others: Sequence[Array]) -> Array:
        log_shape = np.maximum(np.log(np.maximum(mean, TINY)) - others[0], _MIN_LOG_SHAPE)
        return count_quantile(uniforms[1], mean * unit_gamma(uniforms[0], log_shape), 0.0)

    def variance(self, eta: Array, others: Sequence[Array]) -> Array:
        return capped_exp(eta) * (1 + capped_exp(others[0]))
