"""Finding coefficients that the likelihood alone would send to infinity."""

from typing import Any

import numpy as np

from ..core.expansion import Expansion, covariance_root
from ..core.newton import maximize
from ..core.units import Array
from ..estimator.centering import Centered


def separated(centered: Centered, summary: Any) -> list[str]:
    """Their names. The pool decides, since it holds the rare events and levels that could refute it."""
    pool, model = centered.pool, centered.pool.model
    count, basis = model.separable, model.basis
    if not count:
        return []
    mean, ordinary = model.default_prior(summary)

    def sds(precision: Array) -> Array:
        return np.linalg.norm(basis @ covariance_root(precision), axis=1)[:count]

    # Separation leaves little information in the likelihood, whatever the prior.
    faint = np.where(np.arange(len(mean)) < count, 100 * ordinary, ordinary) ** -2.0
    faint_precision = (basis.T @ basis.multiply(faint[:, None])).toarray()
    prior_precision = centered.precision + centered.likelihood.hessian
    root = basis @ covariance_root(centered.precision)
    prior_share = np.sum(root**2, axis=1) * prior_precision.diagonal()
    if (sds(faint_precision - centered.likelihood.hessian) < 0.1 * ordinary[:count]).all() and prior_share.max() < 0.02:
        return []

    def objective(point: Array) -> Expansion:
        gap = basis @ point - mean
        return pool.expand(point) + Expansion(
            point, -(faint @ gap**2) / 2, -(basis.T @ (faint * gap)), -faint_precision
        )

    mode = maximize(objective, centered.mode, model.longest_step, 0.01, 25)
    if not mode.expansion.finite:
        return []
    return [model.names[j] for j in np.flatnonzero(sds(-mode.expansion.hessian) > 3 * ordinary[:count])]
