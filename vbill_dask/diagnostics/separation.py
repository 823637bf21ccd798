"""Finding coefficients that the likelihood alone would send to infinity."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from ..cholesky.inverse import SparseInverse
from ..core.expansion import Expansion, covariance_root
from ..core.layout import Coefficients
from ..core.newton import maximize
from ..core.units import Array, Matrix
from ..families.hazards import Cox
from ..likelihood.regression import Regression
from ..likelihood.summary import Summary
from ..priors.defaults import default_priors, in_own_order

# Sds here are multiples of the default prior's. Under a faint prior, only a separated coefficient's exceeds _UNBOUNDED.
_FAINT, _UNBOUNDED = 100, 3
# No search is made if every sd is this small, and every prior gives under this share of its parameter's precision.
_WELL_MEASURED, _PRIOR_SHARE = 0.1, 0.02
_WITHIN, _STEPS = 0.01, 25  # each Newton step moves a separated predictor by about 1, and divides its information by e


def _sparse_step(here: Expansion) -> Array:
    return SparseInverse(-here.hessian).times(here.gradient)


def separated(
    likelihood: Regression, summary: Summary, expand: Callable[[Array], Expansion], here: Expansion, prior: Array
) -> list[str]:
    """Return the names of the separated coefficients.

    Group effects are held, so everything is a function of the `plain` parameters.

    `here` is the log-likelihood at the posterior's centre, and `prior` the diagonal of the prior's precision there.
    """
    if not likelihood.family.separable:
        return []
    layout, plain = likelihood.layout, list(likelihood.plain.values())
    mean, ordinary = (in_own_order(likelihood, each, 0.0)[plain] for each in default_priors(likelihood, summary))
    coefficients, basis = layout.mask(Coefficients)[plain], likelihood.basis[plain][:, plain]
    if isinstance(likelihood.family, Cox):  # a stratum may well have no events near one of the knots
        coefficients[len(likelihood.terms) :] = False

    def sds(precision: Matrix) -> Array:
        if likelihood.wide:
            return coefficients * np.sqrt(SparseInverse(precision).variances(basis))
        return coefficients * np.linalg.norm(basis @ covariance_root(precision), axis=1)

    faint = np.where(coefficients, _FAINT * ordinary, ordinary) ** -2.0
    faint_precision = sparse.csr_array(basis.T @ basis.multiply(faint[:, None]))
    faint_precision = faint_precision if likelihood.wide else faint_precision.toarray()
    own = sds(faint_precision - here.hessian)
    if (own / ordinary).max() < _WELL_MEASURED and (own**2 * prior).max() < _PRIOR_SHARE:
        return []

    def objective(point: Array) -> Expansion:
        gap = basis @ point - mean
        return expand(point) + Expansion(point, -(faint @ gap**2) / 2, -(basis.T @ (faint * gap)), -faint_precision)

    newton = _sparse_step if likelihood.wide else None
    mode = maximize(objective, here.point, layout.longest_step[plain], _WITHIN, _STEPS, newton)
    if not mode.expansion.finite:
        return []
    return list(np.array(list(likelihood.plain))[sds(-mode.expansion.hessian) > _UNBOUNDED * ordinary].tolist())
