"""Counts that vary more than a family with no dispersion parameter allows."""

from collections.abc import Iterator

import numpy as np

from ..core.errors import DataWarning
from ..core.units import TINY, Array
from ..estimator.judging import Centered
from ..estimator.sampling import Sample
from ..families.binary import Binomial
from ..families.counts import Poisson
from ..families.zeros import HurdlePoisson, ZeroInflatedPoisson
from ..likelihood.predictors import linear_predictors
from ..likelihood.rows import GLM

_STRONG = 1.5  # times the model's variance, which makes its sds a fifth too small
_SURE = 3.0  # standard errors above 1
_CURES = {
    Poisson: "family='negative_binomial'",
    ZeroInflatedPoisson: "family='zero_inflated_negative_binomial'",
    HurdlePoisson: "family='hurdle_negative_binomial'",
    Binomial: "a random effect for each row (or, for counts with no real limit, family='negative_binomial')",
}


def _pearson_sums(part: Sample, position: int, share: float, likelihood: GLM, point: Array) -> Array:
    """Return the weight of the rows, the sum of their squared Pearson residuals, and that sum's variance."""
    if not len(part):
        return np.zeros(3)
    rows, family = likelihood.ready(part.units), likelihood.family
    eta, *others = (each[0] for each in linear_predictors(likelihood.layout, rows, point[None]))
    trials, repeats = rows.columns.get("trials", 1.0), rows.columns.get("weights", 1.0)
    squares = (rows["y"] - trials * family.expectation(eta, others)) ** 2 / (
        trials * family.variance(eta, others) + TINY
    )
    weights = part.weights * repeats * (trials > 1 if isinstance(family, Binomial) else 1)
    return np.array([weights.sum(), weights @ squares, (weights * part.weights) @ (squares - 1) ** 2])


def overdispersed(centered: Centered) -> Iterator[Warning]:
    """The pool decides, so this needs no further read."""
    likelihood = centered.pool.likelihood
    if not isinstance(likelihood, GLM) or type(likelihood.family) not in _CURES:
        return
    count, total, variance = centered.pool.total("dispersion", _pearson_sums, centered.mode)
    if total > _STRONG * count and total - count > _SURE * np.sqrt(variance):
        yield DataWarning(
            f"The data are overdispersed: they vary {total / count:.3g} times as much as the model allows, so its sds "
            f"are too small. Use {_CURES[type(likelihood.family)]}, or fit.robust(data) for sds that allow for it."
        )
