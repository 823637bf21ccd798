"""Measurements: on the whole line, or positive."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..core.units import Array
from .base import Derivatives, Family
from .links import capped_exp
from .quantiles import unit_gamma


class Gaussian(Family):
    """ℓ = −(y − η)² / 2σ² − log σ − log(2π) / 2."""

    others = ("log_sigma",)
    discrete = False
    quadratic = True
    precision_power = -0.5

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        precision = capped_exp(-2 * others[0])
        residual = y - eta
        slope = precision * residual
        square = slope * residual
        curvatures = np.broadcast_to(precision, eta.shape), 2 * slope, 2 * square
        return Derivatives(-0.5 * square, (slope, square), curvatures)

    def normalizer(self, y: Array, trials: Array | None, others: Sequence[Array]) -> Derivatives:
        return Derivatives(-others[0] - 0.5 * np.log(2 * np.pi), (0.0, -1.0))

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, others: Sequence[Array]) -> Array:
        return mean + np.exp(others[0]) * special.ndtri(uniforms[0])


class Gamma(Family):
    """With the shape a and the ratio r = y / exp(η), ℓ = a (log r − r + 1) + a (log a − 1) − log Γ(a) − log y."""

    others = ("log_shape",)
    support = "greater than 0"
    discrete = False
    precision_power = 1.0

    def valid(self, y: Array, trials: Array | None) -> Array:
        return y > 0

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        shape = capped_exp(others[0])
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
        curvature = shape * (shape * special.polygamma(1, shape) - 1) - slope
        return Derivatives(value, (0.0, slope), (0.0, 0.0, curvature))

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, others: Sequence[Array]) -> Array:
        return mean * unit_gamma(uniforms[0], others[0])
