"""Tweedie's compound Poisson-gamma distribution, whose variance is φμ^p for a power p between 1 and 2.

The response is the sum of a Poisson number j of gamma variables, each of shape α = (2 − p) / (p − 1). Write
a = p − 1 = expit(ρ) and b = 2 − p, so that α = exp(−ρ). Dunn and Smyth (2005) give the density as a series in j.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache

import numpy as np
from scipy import special

from ..core.errors import InputError
from ..core.layout import Bounded, Intercept
from ..core.units import Array
from .base import WIDE, Derivatives, Family
from .gammas import trigamma
from .links import capped_exp
from .quantiles import count_quantile

_LOGIT_POWER_SD = 1.5  # powers from 1.05 to 1.95
_LARGEST_LOGIT, _LARGEST_LOG_PEAK = 15.0, 25.0  # beyond these the series is rounding error; a search may stray there
_LATTICE_LOGIT = -5.0  # a power of 1.007, under which the density is a row of spikes
_REACH, _SKEW_TERMS = 8.0, 6  # the terms that are summed: so many sds each side of the peak, and a few more
_MIN_STRIDED = 40.0  # λ(1 + α), from which the terms near j = 1 vanish, so that the sum is as good as an integral
_STEPS_PER_SD = 1.2  # of that integral, whose error is then exp(−2π² × 1.2²), or 4e-13
_KNOTS = 32  # of a spline, for each unit of (1 + α) x, which gives it an error of about 1e-9
_SPAN = 2.0  # a spline's ends are multiples of this, so that blocks of rows can share it


def _series(x: Array, rho: float) -> Array:
    """Return R and its derivatives in x, ρ, xx, xρ and ρρ, as (rows, 6). With λ = exp(x), which is near the peak,

    R = log Σ_j Poisson(j; λ) (αλ)^(jα) exp(−αλ) / Γ(jα).

    Its gradient is the mean of the terms' gradients, and its Hessian the mean of theirs plus the gradients' covariance.
    """
    alpha, x = np.exp(-rho), x[:, None]
    peak = np.exp(x)
    sd = np.sqrt(np.maximum(peak, 1) / (1 + alpha))
    stride = np.where(peak * (1 + alpha) > _MIN_STRIDED, np.maximum(np.floor(sd / _STEPS_PER_SD), 1), 1)
    reach = _REACH * sd + _SKEW_TERMS * stride
    first = np.maximum(np.floor(peak - reach), 1)
    j = first + stride * np.arange(np.max((peak + reach - first) / stride) + 1)
    few = j[:, -1].max() < j.size  # then each gamma function is found once for each distinct j
    distinct = np.arange(1, j[:, -1].max() + 1) if few else j
    shapes = distinct * alpha
    tables = special.gammaln(distinct + 1) + special.gammaln(shapes), special.digamma(shapes), trigamma(shapes)
    log_gammas, digammas, trigammas = (each.take(j.astype(np.intp) - 1) if few else each for each in tables)

    shapes, rate = j * alpha, alpha * peak
    terms = j * x + shapes * (x - rho) - log_gammas - peak - rate
    top = terms.max(axis=1, keepdims=True)
    shares = np.exp(terms - top)
    total = shares.sum(axis=1, keepdims=True)

    def mean(values: Array) -> Array:
        return np.einsum("nj,nj->n", shares, values)[:, None] / total

    in_x, in_rho = (1 + alpha) * (j - peak), rate - shapes * (x - rho + 1 - digammas)
    dx, drho = mean(in_x), mean(in_rho)
    in_x, in_rho = in_x - dx, in_rho - drho
    second = [
        mean(in_x * in_x) - peak - rate,
        mean(in_x * in_rho) - dx * alpha / (1 + alpha),
        mean(in_rho * in_rho + shapes * (1 - shapes * trigammas)) - drho,
    ]
    return np.hstack([top + np.log(total * stride), dx, drho, *second])


@lru_cache(maxsize=128)
def _spline(rho: float, low: float, high: float, knots: int) -> Callable[[Array], Array]:
    from scipy.interpolate import CubicSpline

    grid = np.linspace(low, high, knots)
    return CubicSpline(grid, _series(grid, rho))


def _remainder(x: Array, rho: float) -> Array:
    """Return `_series`, transposed. For many rows it is interpolated, since it depends on each through x alone."""
    low, high = _SPAN * np.floor(x.min() / _SPAN), _SPAN * (np.floor(x.max() / _SPAN) + 1)
    knots = (high - low) * _KNOTS * (1 + np.exp(-rho))
    return (_spline(rho, low, high, int(knots)) if knots < 2 * len(x) else lambda x: _series(x, rho))(x).T


class Tweedie(Family):
    """ℓ = −(y μ^−a / a + μ^b / b) / φ, and for y > 0 a further λ / a + R − log y, where λ = y^b / bφ."""

    others = ("log_dispersion", "logit_power")
    support = "0 or more"
    discrete = False
    exact_zeros = True
    precision_power = -1.0
    cost = 5.0

    def alone(self, name: str) -> Intercept:
        return Bounded(name, name, "power", 1.0) if name == "logit_power" else super().alone(name)

    def default(self, name: str, mean: float, sd: float) -> tuple[float, float]:
        if name == "logit_power":
            return 0.0, _LOGIT_POWER_SD
        # Its units are those of the response to the power 2 − p, which is not known yet.
        log_mean = float(np.log(mean or 1.0))
        return float(2 * np.log(sd) - 1.5 * log_mean), float(np.hypot(WIDE, log_mean / 2))

    def require_regular(self, estimates: Mapping[str, float]) -> None:
        if estimates["logit_power"] < _LATTICE_LOGIT:
            raise InputError(
                "The Tweedie power goes to 1, where the likelihood has no limit. That happens when the response is a "
                "count, or a multiple of one amount. Use family='poisson' or 'negative_binomial'."
            )

    def valid(self, y: Array, trials: Array | None) -> Array:
        return y >= 0

    @staticmethod
    def _exponents(others: Sequence[Array]) -> tuple[Array, Array, Array]:
        rho = np.clip(others[1], -_LARGEST_LOGIT, _LARGEST_LOGIT)
        return rho, special.expit(rho), special.expit(-rho)

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        _, a, b = self._exponents(others)
        left, right = y * capped_exp(-a * eta - (np.log(a) + others[0])), capped_exp(b * eta - (np.log(b) + others[0]))
        total, slope = left + right, a * left - b * right
        left_rate = -b - a * b * eta  # the slope of its log in ρ; the other's is greater by 1
        right_rate = left_rate + 1
        left_pull, right_pull = left * left_rate, right * right_rate
        pull = -left_pull - right_pull
        second = left_pull * left_rate + right_pull * right_rate + total * (a * b * (1 - (b - a) * eta))
        across = b * right_pull - a * left_pull - a * b * total
        return Derivatives(
            -total, (slope, total, pull), (a * a * left + b * b * right, slope, total, across, pull, second)
        )

    def normalizer(self, y: Array, trials: Array | None, others: Sequence[Array]) -> Derivatives:
        (rho, a, b), positive = self._exponents(others), np.flatnonzero(y)
        log_y = np.log(y.take(positive))
        log_dispersion = others[0] if others[0].shape[-1] == 1 else others[0].take(positive, axis=-1)
        x = np.minimum(b * log_y - (np.log(b) + log_dispersion), _LARGEST_LOG_PEAK)
        series = np.full((6, *x.shape), np.nan)
        for draw in np.ndindex(x.shape[:-1]):
            if len(positive) and np.isfinite(x[draw]).all():
                series[:, *draw] = _remainder(x[draw], float(rho[draw][0]))
        lead, (value, dx, drho, dxx, dxrho, drhorho) = np.exp(x) / a, series
        dx, dxx, dxrho, rate = dx + lead, dxx + lead, dxrho - b * lead, a - a * b * log_y  # the last is ∂x/∂ρ
        across = dxx * rate + dxrho
        second = (across + dxrho) * rate + drhorho + b * lead + dx * (a * b * (1 - (b - a) * log_y))
        whole = np.zeros((6, *x.shape[:-1], len(y)))
        parts = value + lead - log_y, -dx, dx * rate + drho - b * lead, -dxx, across, -second
        for rows, part in zip(whole, parts, strict=True):
            rows[..., positive] = part
        return Derivatives(whole[0], (0.0, whole[1], whole[2]), (0.0, 0.0, whole[3], 0.0, whole[4], whole[5]))

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, others: Sequence[Array]) -> Array:
        (_, a, b), dispersion = self._exponents(others), capped_exp(others[0])
        count = count_quantile(uniforms[0], mean**b / (b * dispersion), 0.0)
        return (count > 0) * special.gammaincinv(np.maximum(count, 1) * b / a, uniforms[1]) * dispersion * a * mean**a

    def variance(self, eta: Array, others: Sequence[Array]) -> Array:
        return capped_exp(others[0] + (1 + special.expit(others[1])) * eta)
