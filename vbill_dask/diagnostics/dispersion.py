"""Counts that vary more than a family with no dispersion parameter allows."""

from collections.abc import Iterator

import numpy as np

from ..core.errors import DataWarning
from ..core.units import Array, Units
from ..estimator.auditing import Centered
from ..estimator.held import SparseRows
from ..estimator.sampling import Sample
from ..families.base import Family
from ..families.binary import Binomial
from ..families.counts import Poisson
from ..families.zeros import HurdlePoisson, ZeroInflatedPoisson
from ..likelihood.panels.model import Panel
from ..likelihood.pearson import has_fixed_dispersion, pearson_sums
from ..likelihood.predictors import linear_predictors
from ..likelihood.regression import Regression

_STRONG = 1.5  # times the model's variance, which makes its sds a fifth too small
_SURE = 3.0  # standard errors above 1
_CURES = {
    Poisson: "family='negative_binomial'",
    ZeroInflatedPoisson: "family='zero_inflated_negative_binomial'",
    HurdlePoisson: "family='hurdle_negative_binomial'",
    Binomial: "family='beta_binomial' (or, for counts with no real limit, family='negative_binomial')",
}
_SAMPLED_ROWS = 10_000  # of each part of a pool of panels, which give the dispersion to a few percent


def _pool_sums(part: Sample, position: int, share: float, likelihood: Regression, point: Array) -> Array:
    if not len(part):
        return np.zeros(3)
    if isinstance(likelihood, Panel):
        step = -(-part.units.rows // _SAMPLED_ROWS)
        part = part.take(np.arange(0, len(part), step), 1 / step)
    rows, variance = likelihood.ready(part.units), 0.0
    etas = [each[0] for each in linear_predictors(likelihood.layout, rows, point[None])]
    if isinstance(likelihood, Panel):
        effects, Z = likelihood.group_effects(part.units, point[None], False), rows.get("Z")
        levels, Z = np.searchsorted(effects.keys, rows["group"]), np.ones((rows.rows, 1)) if Z is None else Z
        etas[0] = etas[0] + np.einsum("ni,ni->n", Z, effects.means[levels])
        variance = np.einsum("ni,nij,nj->n", Z, effects.noise[levels], Z)
    return pearson_sums(likelihood.family, rows, etas, variance, part.weights.repeat(rows.lengths))


def overdispersed(centered: Centered) -> Iterator[Warning]:
    """The pool decides, so this needs no further read."""
    likelihood = centered.pool.likelihood
    if isinstance(likelihood, Regression) and has_fixed_dispersion(likelihood.family):
        yield from dispersion_warnings(likelihood.family, centered.pool.total("dispersion", _pool_sums, centered.mode))


def _sums_at(units: Units, likelihood: Regression, draws: Array) -> Array:
    rows = likelihood.ready(units)
    etas = ([each[0] for each in linear_predictors(likelihood.layout, rows, draw[None])] for draw in draws)
    return np.mean([pearson_sums(likelihood.family, rows, each, 0.0, 1.0) for each in etas], axis=0)


def overdispersed_at(rows: SparseRows, draws: Array) -> Iterator[Warning]:
    """Yield any warning of overdispersion, from Pearson's residuals averaged over some posterior draws."""
    if has_fixed_dispersion(rows.regression.family):
        yield from dispersion_warnings(rows.regression.family, rows.sum(_sums_at, draws))


def dispersion_warnings(family: Family, sums: Array) -> Iterator[Warning]:
    """Warn if these `pearson_sums` are surely far too large."""
    count, total, variance = sums
    if total > _STRONG * count and total - count > _SURE * np.sqrt(variance):
        yield DataWarning(
            f"The data are overdispersed: they vary {total / count:.3g} times as much as the model allows, so its sds "
            f"are too small. Use {_CURES[type(family)]}, or fit.robust(data) for sds that allow for it."
        )
