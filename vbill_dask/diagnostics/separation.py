"""Finding coefficients that the likelihood alone would send to infinity."""

import numpy as np

from ..core.expansion import Expansion, covariance_root
from ..core.layout import Coefficients
from ..core.newton import maximize
from ..core.units import Array
from ..estimator.judging import Centered
from ..likelihood.regression import Regression
from ..priors.defaults import default_priors, in_own_order

# Sds here are multiples of the default prior's. Under a faint prior, only a separated coefficient's exceeds _UNBOUNDED.
_FAINT, _UNBOUNDED = 100, 3
# No search is made if every sd is this small, and every prior gives under this share of its parameter's precision.
_WELL_MEASURED, _PRIOR_SHARE = 0.1, 0.02
_EFFECT_SD = 1.0  # holds group effects meanwhile, so that they cannot take a coefficient's place
_WITHIN, _STEPS = 0.01, 25  # each Newton step moves a separated predictor by about 1, and divides its information by e


def separated(centered: Centered) -> list[str]:
    """Return their names. The pool decides, since it holds the rare events and levels that could refute it."""
    pool, likelihood = centered.pool, centered.pool.likelihood
    if not (isinstance(likelihood, Regression) and (likelihood.family.discrete or likelihood.family.exact_zeros)):
        return []
    layout, basis = likelihood.layout, likelihood.basis
    mean, ordinary = default_priors(likelihood, centered.totals.summary)
    mean, ordinary = in_own_order(likelihood, mean, 0.0), in_own_order(likelihood, ordinary, _EFFECT_SD)
    coefficients = layout.mask(Coefficients)
    coefficients[likelihood.penalised] = False

    def relative_sds(precision: Array) -> Array:
        return coefficients * np.linalg.norm(basis @ covariance_root(precision), axis=1) / ordinary

    faint = np.where(coefficients, _FAINT * ordinary, ordinary) ** -2.0
    faint_precision = (basis.T @ basis.multiply(faint[:, None])).toarray()
    variances = np.sum((basis @ covariance_root(centered.precision)) ** 2, axis=1)
    prior_share = variances * (centered.precision + centered.polynomial.hessian).diagonal()
    measured = relative_sds(faint_precision - centered.polynomial.hessian).max() < _WELL_MEASURED
    if measured and prior_share[coefficients].max(initial=0) < _PRIOR_SHARE:
        return []

    def objective(point: Array) -> Expansion:
        gap = basis @ point - mean
        prior = Expansion(point, -(faint @ gap**2) / 2, -(basis.T @ (faint * gap)), -faint_precision)
        return pool.expand(point) + prior

    mode = maximize(objective, centered.mode, layout.longest_step, _WITHIN, _STEPS)
    if not mode.expansion.finite:
        return []
    return [layout.names[j] for j in np.flatnonzero(relative_sds(-mode.expansion.hessian) > _UNBOUNDED)]
