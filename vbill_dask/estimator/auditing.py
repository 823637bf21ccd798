"""Finding the mode after a pass, and measuring how well the pool stands in for the data there."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.expansion import Expansion, cholesky, covariance_root
from ..core.newton import MAX_STEPS
from ..core.options import DEFAULT_TOLERANCE, SAMPLER_TOLERANCE
from ..core.seeds import Stream, generator
from ..core.units import Array
from ..likelihood.base import Likelihood
from ..likelihood.regression import Regression
from ..priors.defaults import AnyPrior
from .fullpass import Totals
from .integration import Discrepancy, discrepancy, refined
from .pool import Pool
from .posterior_mode import find_mode

_NEAR_STEPS = 25  # if Newton's method needs more, the polynomial's centre is too far for it to be trusted
_AUDIT_PAIRS = 4  # of mirrored draws, at which the pool's error is measured
_MIN_INFORMATION = 0.3  # the share of the data's that the pool must hold in every direction
_UNITS_PER_PARAMETER = 30  # in a smaller pool, chance alone could leave less (Marchenko and Pastur's lower edge)


@dataclass(frozen=True)
class Centered:
    """The state in which iterations begin."""

    pool: Pool
    totals: Totals
    log_prior: AnyPrior
    polynomial: Expansion  # of the log-likelihood, near the mode
    mode: Array
    precision: Array
    pool_error: Array  # the sd that the pool adds to each reported mean
    worst_error: float  # the largest of those, in posterior sds
    value_error: float  # and what it adds to the log-likelihood
    trouble: str | None  # why the pool will not do
    integration: Discrepancy | None = None


def near_enough(point: Array) -> float:
    """Return how closely to find a mode: within half the distance, in sds, of a typical posterior draw from it."""
    return np.sqrt(len(point)) / 2


def judge(pool: Pool, totals: Totals, log_prior: AnyPrior, allowed: float, strict: bool) -> Centered | None:
    """Find the mode by the difference estimator, and measure that estimator's error there. None if there is no mode.

    An error e in the mean gradient moves the posterior mean by Σe.
    """
    likelihood, exact = pool.likelihood, pool.exact
    if not (exact.finite and pool.sampled.finite):
        return None
    steps = 2 * MAX_STEPS if pool.whole else _NEAR_STEPS
    mode, log_prior, polynomial = find_mode(
        pool.corrected, log_prior, exact.point, likelihood.layout, near_enough(exact.point), steps
    )
    if not mode.expansion.finite or not (mode.found or pool.whole):
        return None
    posterior = mode.expansion
    root = covariance_root(-posterior.hessian)
    noise = generator(pool.seed, Stream.AUDIT).standard_normal((_AUDIT_PAIRS, len(root))) @ root.T
    errors = pool.errors(mode.point + np.concatenate([noise, -noise]))
    pool_error = np.linalg.norm(likelihood.basis @ (root @ (errors[:, 1:] @ root).T), axis=1)
    relative = pool_error / np.linalg.norm(likelihood.basis @ root, axis=1)
    if isinstance(likelihood, Regression):  # effects that are columns are always sampled, to the sampler's tolerance
        relative[likelihood.effect_positions] *= DEFAULT_TOLERANCE / SAMPLER_TOLERANCE
    worst = np.max(relative)
    if not np.isfinite(worst):
        return None

    trouble = None
    if worst > allowed:
        trouble = f"the sample that stands in for the data leaves an error of {worst:.2g} posterior sd"
    elif strict and _lacks_influential_units(pool, log_prior):
        trouble = "the sample that stands in for the data lacks influential units"
    return Centered(
        pool=pool,
        totals=totals,
        log_prior=log_prior,
        polynomial=polynomial,
        mode=mode.point,
        precision=-posterior.hessian,
        pool_error=pool_error,
        worst_error=worst,
        value_error=float(np.linalg.norm(errors[:, 0])),
        trouble=trouble,
    )


def _lacks_influential_units(pool: Pool, log_prior: AnyPrior) -> bool:
    """Return whether the pool has missed influential units.

    No spread among the pool's units can reveal ones that it lacks, but its Hessian beside the data's can.
    """
    point = pool.exact.point
    if pool.whole or sum(pool.sizes) <= _UNITS_PER_PARAMETER * len(point):
        return False
    prior = log_prior(point[None]).about(point)
    return cholesky(_MIN_INFORMATION * (pool.exact + prior).hessian - (pool.sampled + prior).hessian) is None


def judge_integration(result: Centered, allowed: float) -> tuple[Centered, Likelihood | None]:
    """Return the result with its error of integration, and a likelihood with a finer rule if that is too large."""
    pool, likelihood = result.pool, result.pool.likelihood
    if (rule := likelihood.integration) is None:
        return result, None
    root = covariance_root(result.precision)

    def measure(likelihood: Likelihood, point: Array) -> Array:
        return replace(pool, likelihood=likelihood).integration_differences(point)

    error = discrepancy(measure(likelihood, result.mode), likelihood, root)
    result = replace(result, integration=error)
    if rule.adjustable and not error.acceptable(allowed):
        return result, refined(likelihood.integrated_by(rule.finer()), measure, result.mode, root, allowed)
    return result, None
