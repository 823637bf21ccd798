"""Successes out of one trial, or out of several."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ..core.units import Array
from .base import Derivatives, Family
from .counts import is_count
from .links import Logit
from .quantiles import count_quantile


class Bernoulli(Family):
    """ℓ = y log p + (1 − y) log(1 − p), where the link gives p from η."""

    support = "0 or 1 (for successes out of several trials, use family='binomial')"

    @property
    def compiled(self) -> str | None:
        return "logit" if self.link is Logit else None

    def valid(self, y: Array, trials: Array | None) -> Array:
        return (y == 0) | (y == 1)

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        return Derivatives.single(*self.link.binomial(y, trials, eta))

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, others: Sequence[Array]) -> Array:
        count, rarer = 1.0 if trials is None else trials, np.minimum(mean, 1 - mean)
        events = count_quantile(uniforms[0], count * rarer, rarer)
        return np.where(mean > 0.5, count - events, events)

    def variance(self, eta: Array, others: Sequence[Array]) -> Array:
        chance = self.link.mean(eta)
        return chance * (1 - chance)


class Binomial(Bernoulli):
    """ℓ = y log p + (n − y) log(1 − p) + log C(n, y)."""

    support = "a whole number from 0 to `trials`, which is 1 unless it is given"

    def valid(self, y: Array, trials: Array | None) -> Array:
        return is_count(y) & (y <= (1 if trials is None else trials))

    def normalizer(self, y: Array, trials: Array | None, others: Sequence[Array]) -> Derivatives:
        return Derivatives(0.0 if trials is None else -np.log1p(trials) - special.betaln(y + 1, trials - y + 1))
