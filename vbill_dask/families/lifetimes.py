"""Accelerated failure times: log T = η + σε."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..core.errors import InputError
from ..core.units import Array
from .base import WIDE, Derivatives
from .links import CLogLog, Logit, Triple, capped_exp, softplus
from .tails import Located, from_standard, log_time


class _Lifetime(Located):
    """With z = (log y − η) / σ and ε's log density g, ℓ = g(z) − log σ − log y."""

    others: tuple[str, ...] = ("log_sigma",)
    support = "greater than 0"
    timed = True
    plain = False
    precision_power = None

    def default(self, name: str, mean: float, sd: float) -> tuple[float, float]:
        return 0.0, WIDE

    def valid(self, y: Array, trials: Array | None) -> Array:
        return y > 0

    def standard_density(self, z: Array) -> Triple:
        raise NotImplementedError

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        z, precision = self.standard(y, eta, others)
        return self.own(from_standard(Derivatives.single(*self.standard_density(z)), z, precision))

    def normalizer(self, y: Array, trials: Array | None, others: Sequence[Array]) -> Derivatives:
        return Derivatives(-others[0] - log_time(y), (0.0, -1.0)) if others else Derivatives(-log_time(y))

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, others: Sequence[Array]) -> Array:
        return mean * capped_exp(self.errors.predictor(uniforms[0]) * _sigma(others))


def _sigma(others: Sequence[Array]) -> Array:
    return capped_exp(others[0]) if others else np.ones(1)


class Weibull(_Lifetime):
    """ε has the minimum extreme value distribution, g(z) = z − exp(z). The hazard rises if σ < 1."""

    errors = CLogLog

    def standard_density(self, z: Array) -> Triple:
        hazard = capped_exp(z)
        return z - hazard, 1 - hazard, hazard

    def standard_tail(self, z: Array, below: Array | float, shapes: Sequence[Array]) -> Derivatives:
        if np.any(below):
            return super().standard_tail(z, below, shapes)
        hazard = capped_exp(z)
        return Derivatives.single(-hazard, -hazard, hazard)

    def expectation(self, eta: Array, others: Sequence[Array]) -> Array:
        return capped_exp(eta + special.gammaln(1 + _sigma(others)))

    def variance(self, eta: Array, others: Sequence[Array]) -> Array:
        return capped_exp(2 * eta + special.gammaln(1 + 2 * _sigma(others))) - self.expectation(eta, others) ** 2


class ExponentialTime(Weibull):
    """A Weibull with σ = 1, whose hazard is constant."""

    others = ()
    plain = True


class Loglogistic(_Lifetime):
    """ε is logistic. T has no mean if σ ≥ 1, so the `expectation` is its median, exp(η)."""

    errors = Logit

    def standard_density(self, z: Array) -> Triple:
        value, slope, curvature = softplus(z)
        return z - 2 * value, 1 - 2 * slope, 2 * curvature

    def variance(self, eta: Array, others: Sequence[Array]) -> Array:
        raise InputError(
            "A loglogistic time may have no variance, which this needs. Use `loo`, or `check` on a Surv() response."
        )
