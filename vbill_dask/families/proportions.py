"""Proportions that follow a beta distribution."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ..core.layout import ZERO, Bounded, Intercept
from ..core.units import TINY, Array
from .base import WIDE, Derivatives, Family
from .binary import Binomial
from .counts import log_rising
from .gammas import trigamma
from .links import Logit, Triple, capped_exp

_USUAL_LOG_PRECISION = 2.0  # the zeros and ones hide the spread of the rest, so the prior cannot be centred on it


def _log_gamma(log_shape: Array, log_y: Array | float) -> Triple:
    """Return a log y − log Γ(a), and its slope and curvature in log a. Γ(a) = Γ(a + 1) / a keeps a tiny a exact."""
    shape = capped_exp(log_shape)
    slope = shape * (log_y - special.digamma(shape + 1))
    return shape * log_y - special.gammaln(shape + 1) + log_shape, slope + 1, shape**2 * trigamma(shape + 1) - slope


def _in_both_shapes(
    link: Any, term: Callable[[Array, Any], Triple], data: tuple[Array, Array], eta: Array, log_precision: Array
) -> Derivatives:
    """Return term(log a, first) + term(log b, second), where a = μφ and b = (1 − μ)φ, in η and log φ."""
    total = Derivatives(0.0)
    for side, own in zip((1.0, 0.0), data, strict=True):
        log_share, rate, bend = link.binomial(side, None, eta)  # log μ, and then log(1 − μ)
        value, slope, curvature = term(log_share + log_precision, own)
        across = curvature * rate
        total += Derivatives(value, (slope * rate, slope), (across * rate + slope * bend, across, curvature))
    return total


def _beta_quantile(uniforms: Array, mean: Array, log_precision: Array) -> Array:
    precision, mean = capped_exp(log_precision), np.clip(mean, np.finfo(float).tiny, 1 - np.finfo(float).epsneg)
    return special.betaincinv(mean * precision, (1 - mean) * precision, uniforms)


class Beta(Family):
    """With a = μφ and b = (1 − μ)φ, ℓ = (a − 1) log y + (b − 1) log(1 − y) − log B(a, b)."""

    others = ("log_precision",)
    support = (
        "above 0 and below 1 (if it is successes over trials, use family='binomial'; for exact 0s and 1s, use "
        "family='zero_one_inflated_beta')"
    )
    discrete = False
    concave = False

    def default(self, name: str, mean: float, sd: float) -> tuple[float, float]:
        return float(np.log(mean * (1 - mean) / sd**2)), WIDE

    def valid(self, y: Array, trials: Array | None) -> Array:
        return (y > 0) & (y < 1)

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        return _in_both_shapes(self.link, _log_gamma, (np.log(y), np.log1p(-y)), eta, others[0])

    def normalizer(self, y: Array, trials: Array | None, others: Sequence[Array]) -> Derivatives:
        value, slope, curvature = _log_gamma(others[0], 0.0)
        return Derivatives(-value - np.log(y) - np.log1p(-y), (0.0, -slope), (0.0, 0.0, -curvature))

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, others: Sequence[Array]) -> Array:
        return _beta_quantile(uniforms[0], mean, others[0])

    def variance(self, eta: Array, others: Sequence[Array]) -> Array:
        mean = self.link.mean(eta)
        return mean * (1 - mean) * special.expit(-others[0])


class BetaBinomial(Binomial):
    """Each row's chance is a `Beta`, so ℓ = log C(n, y) + log B(y + a, n − y + b) − log B(a, b)."""

    others = ("log_precision",)
    concave = False
    compiled = None

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        return _in_both_shapes(self.link, log_rising, (y, (1.0 if trials is None else trials) - y), eta, others[0])

    def normalizer(self, y: Array, trials: Array | None, others: Sequence[Array]) -> Derivatives:
        value, slope, curvature = log_rising(others[0], np.ones(len(y)) if trials is None else trials)
        return super().normalizer(y, trials, others) + Derivatives(-value, (0.0, -slope), (0.0, 0.0, -curvature))

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, others: Sequence[Array]) -> Array:
        return super().outcomes(uniforms[1:], _beta_quantile(uniforms[0], mean, others[0]), trials, others)

    def design_effect(self, trials: Any, others: Sequence[Array]) -> Any:
        return 1 + np.maximum(trials - 1, 0) * special.expit(-others[0])


class ZeroOneInflatedBeta(Family):
    """With the chance π the response is 0 or 1, and it is then 1 with the chance ρ. Otherwise it is a `Beta`."""

    others = (ZERO, "one", "log_precision")
    dispersion = "log_precision"
    support = "from 0 to 1"
    discrete = False
    exact_zeros = True
    concave = False
    plain = False
    roughness = 2.0

    @cached_property
    def part(self) -> Beta:
        return Beta(self.link)

    def alone(self, name: str) -> Intercept:
        return Intercept(name) if name == self.dispersion else Bounded(name, f"{name}~Intercept", f"{name}_probability")

    def default(self, name: str, mean: float, sd: float) -> tuple[float, float]:
        return (_USUAL_LOG_PRECISION if name == self.dispersion else 0.0), WIDE

    def valid(self, y: Array, trials: Array | None) -> Array:
        return (y >= 0) & (y <= 1)

    @staticmethod
    def _placed(derivatives: Derivatives) -> Derivatives:
        """Return the beta's derivatives, with the precision as the fourth predictor."""
        (first, last), (own, across, other) = derivatives.slopes, derivatives.curvatures
        none = np.zeros(np.shape(last))  # a kernel's slopes are arrays, for panels to add up
        return Derivatives(derivatives.value, (first, none, none, last), (own, *[0.0] * 5, across, 0.0, 0.0, other))

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        inside = self.part.valid(y, None)
        return self._placed(self.part.kernel(np.where(inside, y, 0.5), None, eta, others[2:]).weighted(inside))

    def normalizer(self, y: Array, trials: Array | None, others: Sequence[Array]) -> Derivatives:
        inside = self.part.valid(y, None)
        inner = self._placed(self.part.normalizer(np.where(inside, y, 0.5), None, others[2:]).weighted(inside))
        edge = Logit.binomial(1.0 * ~inside, np.ones(len(y)), others[0])
        one = Logit.binomial(1.0 * (y == 1), 1.0 * ~inside, others[1])
        return inner + Derivatives(edge[0] + one[0], (0.0, edge[1], one[1]), (0.0, 0.0, edge[2], 0.0, 0.0, one[2]))

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, others: Sequence[Array]) -> Array:
        edge = special.expit(others[0])
        ones = uniforms[0] / np.maximum(edge, TINY) < special.expit(others[1])
        return np.where(uniforms[0] < edge, ones, _beta_quantile(uniforms[1], mean, others[2]))

    def expectation(self, eta: Array, others: Sequence[Array]) -> Array:
        edge = special.expit(others[0])
        return edge * special.expit(others[1]) + (1 - edge) * self.link.mean(eta)

    def variance(self, eta: Array, others: Sequence[Array]) -> Array:
        edge, square = special.expit(others[0]), self.part.variance(eta, others[2:]) + self.link.mean(eta) ** 2
        return edge * special.expit(others[1]) + (1 - edge) * square - self.expectation(eta, others) ** 2
