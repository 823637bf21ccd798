"""Counts with no upper limit."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..core.units import Array
from .base import Derivatives, Family
from .links import LARGEST_EXPONENT, capped_exp, softplus
from .quantiles import count_quantile, unit_gamma

_MOST_TABULATED = 1024  # counts; a table this long costs less than a block of rows


def is_count(y: Array) -> Array:
    return (y >= 0) & (y == np.floor(y))


class _Count(Family):
    support = "a whole number, 0 or more"

    def valid(self, y: Array, trials: Array | None) -> Array:
        return is_count(y)


class Poisson(_Count):
    """ℓ = yη − exp(η) − log y!."""

    @property
    def compiled(self) -> str | None:
        return "poisson"

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        mean = capped_exp(eta)
        return Derivatives.single(y * np.minimum(eta, LARGEST_EXPONENT) - mean, y - mean, mean)

    def normalizer(self, y: Array, trials: Array | None, others: Sequence[Array]) -> Derivatives:
        return Derivatives(-special.gammaln(y + 1))

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, others: Sequence[Array]) -> Array:
        return count_quantile(uniforms[0], mean, 0.0)


class NegativeBinomial(_Count):
    """With the shape r, ℓ = yη − (y + r) log(1 + exp(η) / r) + Σ_{k<y} log(1 + k / r) − log y!.

    The sum stands for log Γ(y + r) − log Γ(r) − y log r, whose terms would cancel as r grows.
    """

    others = ("log_shape",)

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
        shape = capped_exp(log_shape)
        top = int(min(y.max(initial=0), _MOST_TABULATED))
        ratio = np.maximum(np.arange(-1.0, top), 0.0) / shape
        share = ratio / (1 + ratio)
        position = np.minimum(y, top).astype(np.intp)
        value, slope, curvature = (
            np.cumsum(table, axis=-1)[..., position] for table in (np.log1p(ratio), -share, share * (share - 1))
        )
        large = y > top
        if large.any():
            rest, low = y[large] - top, shape + top
            first = shape * (special.digamma(low + rest) - special.digamma(low))
            second = shape**2 * (special.polygamma(1, low + rest) - special.polygamma(1, low))
            value[..., large] += special.gammaln(rest) - special.betaln(low, rest) - rest * log_shape
            slope[..., large] += first - rest
            curvature[..., large] -= first + second
        return Derivatives(value - special.gammaln(y + 1), (0.0, slope), (0.0, 0.0, curvature))

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, others: Sequence[Array]) -> Array:
        return count_quantile(uniforms[1], mean * unit_gamma(uniforms[0], others[0]), 0.0)
