"""Measurements: on the whole line, or positive."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..core.units import Array
from .base import Derivatives, Family
from .gammas import trigamma
from .links import Identity, Inverse, Probit, capped_exp
from .quantiles import unit_gamma
from .tails import Located, t_tail

_HALF_LOG_2PI = 0.5 * np.log(2 * np.pi)
_LOG_DF_MEAN, _LOG_DF_SD = 2.5, 1.5  # degrees of freedom from 0.6 to 250, beyond which a t is as good as normal
_MANY_DF = 1e3  # from here, one term in 1 / ν is more exact than differences of gamma functions
_LARGEST_SQUARE = 1e150  # of a standardised residual, so that products stay finite
_BARRIER = 1e6  # the fall in a row's log density where the inverse link gives it no mean


class Gaussian(Located):
    """ℓ = −(y − μ)² / 2σ² − log σ − log(2π) / 2, where μ is η or exp(η)."""

    others = ("log_sigma",)
    errors = Probit

    @property
    def quadratic(self) -> bool:
        return self.link is Identity

    @property
    def concave(self) -> bool:
        return self.quadratic

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        precision, mean = capped_exp(-2 * others[0]), self.link.mean(eta)
        residual = y - mean
        slope = precision * residual
        square, curvature = slope * residual, np.broadcast_to(precision, eta.shape)
        if not self.quadratic:
            slope = slope * mean
            curvature = curvature * mean**2 - slope
        return Derivatives(-0.5 * square, (slope, square), (curvature, 2 * slope, 2 * square))

    def normalizer(self, y: Array, trials: Array | None, others: Sequence[Array]) -> Derivatives:
        return Derivatives(-others[0] - _HALF_LOG_2PI, (0.0, -1.0))

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, others: Sequence[Array]) -> Array:
        return mean + np.exp(others[0]) * special.ndtri(uniforms[0])

    def variance(self, eta: Array, others: Sequence[Array]) -> Array:
        return capped_exp(2 * others[0])


class Lognormal(Gaussian):
    """log y is Gaussian, with the mean η. The density is that of y, so it has a further −log y.

    A precision w divides the variance of log y, so the mean of y is exp(η + σ² / 2w).
    """

    support = "greater than 0"
    plain = False
    timed = True
    precision_moves_mean = True

    def ordinary(self, mean: float, sd: float) -> tuple[float, float]:
        variance = np.log1p((sd / mean) ** 2)
        return float(np.log(mean) - variance / 2), float(np.sqrt(variance))

    def default(self, name: str, mean: float, sd: float) -> tuple[float, float]:
        return super().default(name, *self.ordinary(mean, sd))

    def valid(self, y: Array, trials: Array | None) -> Array:
        return y > 0

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        return super().kernel(np.log(y), trials, eta, others)

    def normalizer(self, y: Array, trials: Array | None, others: Sequence[Array]) -> Derivatives:
        return super().normalizer(y, trials, others) + Derivatives(-np.log(y))

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, others: Sequence[Array]) -> Array:
        return np.exp(super().outcomes(uniforms, mean, trials, others))

    def expectation(self, eta: Array, others: Sequence[Array]) -> Array:
        return capped_exp(eta + capped_exp(2 * others[0]) / 2)

    def variance(self, eta: Array, others: Sequence[Array]) -> Array:
        return self.expectation(eta, others) ** 2 * np.expm1(capped_exp(2 * others[0]))


class Student(Located):
    """With u = (y − η)² / νσ², ℓ = −(ν + 1) log(1 + u) / 2 − log σ − log ν / 2 − log B(ν / 2, 1 / 2)."""

    others = ("log_sigma", "log_df")
    concave = False
    roughness = 2.0

    def default(self, name: str, mean: float, sd: float) -> tuple[float, float]:
        return (_LOG_DF_MEAN, _LOG_DF_SD) if name == "log_df" else super().default(name, mean, sd)

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        df, precision, residual = capped_exp(others[1]), capped_exp(-2 * others[0] - others[1]), y - eta
        u = np.minimum(precision * residual * residual, _LARGEST_SQUARE)
        near, log = 1 / (1 + u), np.log1p(u)
        far, half = u * near, (df + 1) / 2
        weight = 2 * half * precision * near
        slope, pull, tail = weight * residual, half * far, df / 2 * log
        bend, excess = pull * near, df * far
        return Derivatives(
            -half * log,
            (slope, 2 * pull, pull - tail),
            (
                *(weight * (near - far), 2 * slope * near, 4 * bend),
                *(slope * (1 / (df + 1) - far), 2 * bend - excess, tail - excess + bend),
            ),
        )

    def normalizer(self, y: Array, trials: Array | None, others: Sequence[Array]) -> Derivatives:
        log_sigma, log_df = others
        half = capped_exp(log_df) / 2
        first = half * (special.digamma(half + 0.5) - special.digamma(half))
        second = first + half**2 * (trigamma(half + 0.5) - trigamma(half))
        many, series = 2 * half > _MANY_DF, 1 / (8 * half)
        value = np.where(many, -_HALF_LOG_2PI - series, -special.betaln(half, 0.5) - log_df / 2)
        slopes = 0.0, -1.0, np.where(many, series, first - 0.5)
        return Derivatives(value - log_sigma, slopes, (*[0.0] * 5, np.where(many, series, -second)))

    def standard_tail(self, z: Array, below: Array | float, shapes: Sequence[Array]) -> Derivatives:
        return t_tail(z, below, shapes[0])

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, others: Sequence[Array]) -> Array:
        return mean + np.exp(others[0]) * special.stdtrit(capped_exp(others[1]), uniforms[0])

    def variance(self, eta: Array, others: Sequence[Array]) -> Array:
        df = capped_exp(others[1])
        return capped_exp(2 * others[0]) * np.where(df > 2, df / (df - 2), np.inf)


class Gamma(Family):
    """With the shape a and the ratio r = y / μ, ℓ = a (log r − r + 1) + a (log a − 1) − log Γ(a) − log y.

    μ is exp(η) or 1 / η. Under the inverse link, η ≤ 0 meets a steep but finite wall, which turns a search back.
    """

    others = ("log_shape",)
    support = "greater than 0"
    discrete = False
    precision_power = 1.0

    @property
    def plain(self) -> bool:
        return self.link is not Inverse

    def ordinary(self, mean: float, sd: float) -> tuple[float, float]:
        return (1 / mean, 1 / mean) if self.link is Inverse else super().ordinary(mean, sd)

    def valid(self, y: Array, trials: Array | None) -> Array:
        return y > 0

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        shape = capped_exp(others[0])
        if self.link is Inverse:
            ratio, inside = y * eta, eta > 0
            mean = 1 / np.where(inside, eta, np.inf)
            value, slope = shape * (np.log(np.where(inside, ratio, 1.0)) - ratio + 1) * inside, shape * (mean - y)
            walled = np.where(inside, value, _BARRIER * (ratio - 1)), np.where(inside, slope, _BARRIER * y)
            return Derivatives(walled[0], (walled[1], value), (shape * mean**2, -slope * inside, -value))
        log_ratio = np.log(y) - eta
        curvature = shape * capped_exp(log_ratio)
        slope = curvature - shape
        value = shape * log_ratio - slope
        return Derivatives(value, (slope, value), (curvature, -slope, -value))

    def normalizer(self, y: Array, trials: Array | None, others: Sequence[Array]) -> Derivatives:
        (log_shape,) = others
        shape = capped_exp(log_shape)
        value = shape * (log_shape - 1) - special.gammaln(shape) - np.log(y)
        slope = shape * (log_shape - special.digamma(shape))
        curvature = shape * (shape * trigamma(shape) - 1) - slope
        return Derivatives(value, (0.0, slope), (0.0, 0.0, curvature))

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, others: Sequence[Array]) -> Array:
        return mean * unit_gamma(uniforms[0], others[0])

    def variance(self, eta: Array, others: Sequence[Array]) -> Array:
        return self.link.mean(eta) ** 2 * capped_exp(-others[0])
