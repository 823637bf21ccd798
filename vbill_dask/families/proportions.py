"""Proportions that are not counts."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..core.units import Array
from .base import WIDE, Derivatives, Family
from .gammas import trigamma
from .links import Triple, capped_exp


def _log_gamma(log_shape: Array, log_y: Array | float) -> Triple:
    """Return a log y − log Γ(a), and its slope and curvature in log a. Γ(a) = Γ(a + 1) / a keeps a tiny a exact."""
    shape = capped_exp(log_shape)
    slope = shape * (log_y - special.digamma(shape + 1))
    return shape * log_y - special.gammaln(shape + 1) + log_shape, slope + 1, shape**2 * trigamma(shape + 1) - slope


class Beta(Family):
    """With a = μφ and b = (1 − μ)φ, ℓ = (a − 1) log y + (b − 1) log(1 − y) − log B(a, b)."""

    others = ("log_precision",)
    support = (
        "above 0 and below 1 (if it is successes over trials, use family='binomial'; otherwise move exact 0s and 1s "
        "inwards, or model them apart)"
    )
    discrete = False
    concave = False

    def default(self, name: str, mean: float, sd: float) -> tuple[float, float]:
        return float(np.log(mean * (1 - mean) / sd**2)), WIDE

    def valid(self, y: Array, trials: Array | None) -> Array:
        return (y > 0) & (y < 1)

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        total = Derivatives(0.0)
        for side, log_y in ((1.0, np.log(y)), (0.0, np.log1p(-y))):
            log_share, rate, bend = self.link.binomial(side, None, eta)  # log μ, and then log(1 − μ)
            value, slope, curvature = _log_gamma(log_share + others[0], log_y)
            across = curvature * rate
            total += Derivatives(value, (slope * rate, slope), (across * rate + slope * bend, across, curvature))
        return total

    def normalizer(self, y: Array, trials: Array | None, others: Sequence[Array]) -> Derivatives:
        value, slope, curvature = _log_gamma(others[0], 0.0)
        return Derivatives(-value - np.log(y) - np.log1p(-y), (0.0, -slope), (0.0, 0.0, -curvature))

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, others: Sequence[Array]) -> Array:
        precision, mean = capped_exp(others[0]), np.clip(mean, np.finfo(float).tiny, 1 - np.finfo(float).epsneg)
        return special.betaincinv(mean * precision, (1 - mean) * precision, uniforms[0])

    def variance(self, eta: Array, others: Sequence[Array]) -> Array:
        mean = self.link.mean(eta)
        return mean * (1 - mean) * special.expit(-others[0])
