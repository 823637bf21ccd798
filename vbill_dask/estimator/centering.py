"""From chunks to a log-likelihood that is cheap and accurate near the mode: pilot, pass, judge, repeat."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ..core.errors import InputError
from ..core.expansion import Expansion, cholesky, covariance_root
from ..core.newton import Mode, maximize
from ..core.units import Array, Units
from ..engine.blocks import Blocks
from ..engine.session import Session
from ..likelihood.base import Model
from .fullpass import Totals, run_pass
from .integration import TARGET, Discrepancy, discrepancy, refined
from .pilot import LogPrior, PriorRule, draw_pilot, fit_pilot, sample_size
from .pool import Pool
from .sampling import AUDIT, Quota, generator

_MOST_PASSES = 8
_SKETCH = 8
_POOR_INTEGRATION = 0.15  # posterior sd


@dataclass(frozen=True)
class Centered:
    """The state in which iterations begin."""

    pool: Pool
    totals: Totals
    log_prior: LogPrior
    likelihood: Expansion  # near the mode
    mode: Array
    precision: Array
    pool_error: Array  # the sd that the pool adds to each reported mean
    worst_error: float  # the largest of those, in posterior sds
    value_error: float  # and what it adds to the log-likelihood
    trouble: str | None
    integration: Discrepancy | None = None
    integration_trouble: str | None = None


def center_likelihood(
    session: Session, chunks: Blocks, model: Model, prior_rule: PriorRule, seed: int, tolerance: float
) -> Centered:
    """Pass over the data until the pool's error is under `tolerance` posterior sds."""
    pilot, chunks_held = draw_pilot(session, chunks, model, seed)
    model, center, precision = fit_pilot(pilot, model, prior_rule, seed)
    count, growth = pilot.count, (0.01 / tolerance) ** 2
    for number in range(_MOST_PASSES):
        root = _sketch(covariance_root(precision))
        size = sample_size(count, len(center), pilot.units) * max(growth, 1)
        quota = _quota(pilot.units, model, center, root, count, size, number)
        totals, pool = run_pass(session, chunks_held, model, center, root, quota, seed, number)
        chunks_held, count = chunks, totals.units
        log_prior = prior_rule(model, totals.summary)
        revised = model.revised(totals.summary, totals.expansion)
        last = number == _MOST_PASSES - 1

        result = _judge(pool, totals, log_prior, tolerance, strict=number < 2)
        if result is not None and model.integration is not None and (last or result.trouble is None):
            result, finer = _judge_integration(result)
            revised = revised or finer
        if result is not None and (last or (result.trouble is None and revised is None)):
            return result if number else _without_luck(result, count / len(pilot.units))
        if result is not None and result.worst_error < np.sqrt(count / sum(pool.sizes)) / 2:
            center, precision = result.mode, result.precision
            growth *= 2 if number else 1
        else:  # the polynomial is no use so far from its centre, and the pool alone is a better pilot
            mode = _climb(pool.expand, log_prior, model.start(totals.summary), model, 100)
            center, precision = mode.point, -mode.expansion.hessian
            if not mode.expansion.finite:
                break
        if revised is not None:
            change = sparse.linalg.spsolve_triangular(model.basis, revised.basis.toarray(), lower=False)
            center, precision = np.linalg.solve(change, center), change.T @ precision @ change
            model = revised
    raise InputError(
        "The posterior has no mode that could be found. Look for extreme values in the data, or for a "
        "response that the model reproduces exactly, and consider a tighter prior."
    )


def _without_luck(result: Centered, units_per_pilot_unit: float) -> Centered:
    """With the error that other seeds would show, if this one's pilot fell closer to the mode than most do.

    The pool's error grows with the squared distance from the centre to the draws, which is about chi-squared.
    """
    gap, size = result.mode - result.pool.exact.point, len(result.mode)
    usual = np.sqrt(size * (size + 2)) * units_per_pilot_unit
    factor = np.clip(usual / (gap @ result.precision @ gap + size), 1, 10)
    return replace(result, pool_error=factor * result.pool_error)


def _sketch(root: Array) -> Array:
    """A few columns V for which |V'x|² is about |root' x|²."""
    if len(root) <= _SKETCH:
        return root
    return root @ np.random.default_rng(0).standard_normal((_SKETCH, len(root))).T / np.sqrt(_SKETCH)


def _quota(pilot: Units, model: Model, center: Array, root: Array, count: float, size: float, number: int) -> Quota:
    if count <= 2 * size:
        return Quota(2 * size, 1.0, 0.0)
    # Leverages add up to about three for each parameter when the model fits; overdispersion raises that.
    leverage = 3.0 * len(center)
    if number == 0:
        few = pilot.take(np.arange(0, len(pilot), max(len(pilot) // 2000, 1)))
        leverage = max(leverage, count * float(np.median(model.scan(few, center, root).leverage)))
    return Quota(size, size / 2 / count, size / 2 / leverage)


def _climb(
    likelihood: Callable[[Array], Expansion], log_prior: LogPrior, start: Array, model: Model, steps: int
) -> Mode:
    def objective(point: Array) -> Expansion:
        return likelihood(point) + log_prior(point[None]).about(point)

    return maximize(objective, start, model.longest_step, 0.5 * np.sqrt(len(start)), steps)


def _judge(pool: Pool, totals: Totals, log_prior: LogPrior, tolerance: float, strict: bool) -> Centered | None:
    """Find the mode by the difference estimator, and measure that estimator's error there."""
    model, exact = pool.model, pool.exact
    if not (exact.finite and pool.sampled.finite):
        return None
    prior = log_prior(exact.point[None]).about(exact.point)
    mode = _climb(pool.corrected, log_prior, exact.point, model, 200 if pool.whole else 25)
    if not mode.expansion.finite or not (mode.found or pool.whole):
        return None
    posterior = mode.expansion
    root = covariance_root(-posterior.hessian)
    noise = generator(pool.seed, AUDIT).standard_normal((4, len(root))) @ root.T
    errors = pool.errors(mode.point + np.concatenate([noise, -noise]))
    pool_error = np.linalg.norm(model.basis @ (root @ (errors[:, 1:] @ root).T), axis=1)
    worst = np.max(pool_error / np.linalg.norm(model.basis @ root, axis=1))
    if not np.isfinite(worst):
        return None

    trouble = None
    if worst > 1.25 * tolerance:
        trouble = f"the sample that stands in for the data leaves an error of {worst:.2g} posterior sd"
    elif strict and not pool.whole:
        # No spread among the pool's units can reveal influential ones that it lacks, but the Hessian can.
        held = -(pool.sampled + prior).hessian + 0.3 * (exact + prior).hessian
        if cholesky(held) is None and sum(pool.sizes) > 30 * len(root):
            trouble = "the sample that stands in for the data lacks influential units"
    likelihood = posterior - log_prior(posterior.point[None]).about(posterior.point)
    return Centered(
        pool,
        totals,
        log_prior,
        likelihood,
        mode.point,
        -posterior.hessian,
        pool_error,
        worst,
        float(np.linalg.norm(errors[:, 0])),
        trouble,
    )


def _judge_integration(result: Centered) -> tuple[Centered, Model | None]:
    """The result with its error of integration, and a model with a finer rule if that error is too large."""
    pool, model, count = result.pool, result.pool.model, result.totals.units
    root, rule = covariance_root(result.precision), model.integration
    assert rule is not None

    def measure(model: Model, point: Array) -> Array:
        return replace(pool, model=model).integration_differences(point)

    found = discrepancy(measure(model, result.mode), model, root, count)
    result = replace(result, integration=found)
    if found.worst > (5 if rule.sampler else 2) * TARGET and rule.adjustable:
        return result, refined(model.integrated_by(rule.finer()), measure, result.mode, root, count)
    if found.worst > _POOR_INTEGRATION:
        trouble = f"{rule} leaves an error of {found.worst:.2g} posterior sd; raise integration_points"
        result = replace(result, integration_trouble=trouble)
    return result, None
