"""Pearson's measure of whether counts vary as much as their family allows."""

from collections.abc import Sequence

import numpy as np

from ..core.units import TINY, Array, Units
from ..families.base import Family
from ..families.binary import Binomial
from ..families.counts import Poisson
from ..families.zeros import HurdlePoisson, ZeroInflatedPoisson


def has_fixed_dispersion(family: Family) -> bool:
    """Return whether the response can vary more than the family has any parameter to allow for."""
    return type(family) in (Poisson, ZeroInflatedPoisson, HurdlePoisson, Binomial)


def pearson_sums(
    family: Family, rows: Units, etas: Sequence[Array], variance: Array | float, scale: Array | float
) -> Array:
    """Return the weight of the rows, the sum of their squared Pearson residuals, and that sum's variance.

    Each row stands for `scale` rows. A residual is averaged over the `variance` that group effects leave in the first
    predictor. It then has the mean square 1 under the model, however closely the effects follow the rows.
    """
    trials, repeats = rows.columns.get("trials", 1.0), rows.columns.get("weights", np.ones(rows.rows))
    squares = np.zeros(rows.rows)
    for step in (np.sqrt(variance), -np.sqrt(variance)):  # the Gauss-Hermite rule with two nodes
        mean, spread = (trials * each(etas[0] + step, etas[1:]) for each in (family.expectation, family.variance))
        squares += (rows["y"] - mean) ** 2 / (spread + TINY) / 2
    weights = scale * repeats * (trials > 1 if isinstance(family, Binomial) else 1)
    return np.array([weights.sum(), weights @ squares, (weights * scale) @ (squares - 1) ** 2])
