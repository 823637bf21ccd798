"""The Bayesian R² of Gelman, Goodrich, Gabry and Vehtari (2019): at each draw, Var(μ) / (Var(μ) + E[Var(y | μ)]).

The variance and the mean are over the rows. For the *conditional* R², μ has the rows' group effects. For the *marginal*
one it is averaged over them, and their variance joins the family's.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError, listing
from ...core.units import Array
from ...families.binary import Bernoulli, Binomial
from ..fit import Record
from ..groups.choosing import conditioned
from ..posterior.forms import TABLE, describe, tails
from ..rows.source import Source
from .averages import Response, average_draws
from .draws import Draws
from .expectation import expected, over_noise
from .rowwise import roles_for
from .scenarios import Scenarios


@dataclass(frozen=True)
class _Moments(Response):
    """The means of μ, μ² and y², each about a `center` so that their differences keep their digits."""

    center: float
    marginal: bool
    outputs = 3
    cost = 8
    linear = False
    bounded = True  # R² is, though the moments are not

    @property
    def roles(self) -> tuple[str, ...]:
        return roles_for(self.family, "outcome")

    @property
    def plain(self) -> bool:
        return not self.family.others

    def __call__(self, trials: Array | float, eta: Array, sd: Array, others: Sequence[Array]) -> Array:
        def one_trial(eta: Array, others: Sequence[Array]) -> Array:
            moments, mean = np.empty((3, *eta.shape)), self.family.expectation(eta, others)
            np.subtract(mean, self.center, out=moments[0])
            np.square(moments[0], out=moments[1])
            moments[2] = mean * (1 - mean) if isinstance(self.family, Bernoulli) else self.family.variance(eta, others)
            return moments

        if self.marginal and isinstance(self.family, Bernoulli) and not np.ndim(trials):  # the mean says it all
            mean = expected(self.family, eta, sd, others)
            return np.array([gap := mean - self.center, gap**2, gap**2 + mean * (1 - mean)])
        moments = over_noise(one_trial, self.family, eta, sd, others)
        if np.ndim(trials):  # whose center is 0
            moments *= np.array([trials, np.square(trials), trials])
            moments[2] *= self.family.design_effect(trials, others)
        moments[2] += moments[1]
        if self.marginal and (sd.any() or len(others) > len(self.family.others)):
            np.square(moments[0], out=moments[1])
        return moments


def r2_table(fit: Record, source: Source, level: float) -> pd.DataFrame:
    origin, family, factors = fit._origin, fit._origin.distribution(), fit._origin.multilevel.factor_names
    tails(level)
    if family.leveled:
        raise InputError("A response with levels has no variance, and so no R². Use `loo`, or `check`.")
    if absent := [name for name in factors if name not in source.factors(fit)]:
        raise InputError(f"The conditional R² needs the ids of {listing(absent)}, which these data lack.")
    weights: Any = source.arrays["weights"] if origin.design is None else None
    center, rows = 0.0 if isinstance(family, Binomial) else origin.fingerprint["response"][1], []
    for marginal in (True, False)[: 1 + bool(factors)]:
        draws = Draws.representative(family, conditioned(fit, source, not marginal))
        averages = average_draws(fit, source, draws, _Moments(family, center, marginal), Scenarios(), None, weights)
        first, explained, whole = (averages.draws + averages.shifts)[0, 0]
        rows.append(np.nan_to_num(np.maximum(explained - first**2, 0) / (whole - first**2)))
    return pd.DataFrame(describe(np.array([rows[0], rows[-1]]), level), ["marginal", "conditional"], TABLE)
