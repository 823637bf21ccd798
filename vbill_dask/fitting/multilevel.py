"""A fit in which group effects or smooths are columns: find the site, and then sample the variances and the effects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ..core.expansion import Quadratic, covariance_root
from ..core.layout import Coefficients
from ..core.options import SAMPLER_TOLERANCE, Options
from ..core.seeds import Stream, generator
from ..core.units import Array, Matrix
from ..diagnostics.budget import Budget, allowance, sampler_verdict
from ..diagnostics.multilevel import site_shape
from ..engine.progress import Progress
from ..estimator.integration import Discrepancy
from ..estimator.judging import Centered, judge_integration
from ..estimator.surrogate import Surrogate
from ..inference.chains import Chains, run_chains
from ..inference.site import Site, fit_site, third_derivatives
from ..inference.variances import FLOP_WORK, Multilevel, Weighted
from ..likelihood.base import Likelihood
from ..priors.collapsed import Collapsed
from ..priors.hierarchical import HierarchicalPrior
from .finishing import Run
from .refining import CHOSEN_SHARE, SAMPLER_SHARE, accurate_surrogate, chain_count

_AUDIT_PAIRS = 8  # of mirrored draws, at which the subsample's error is measured
_SITE_SHARE = 0.35  # of the tolerance, for the noise in the site's gradient
_FAR_FROM_MODE = 1.0  # sds. Quadrature was chosen at the joint mode, which can put its variance far too low.
_MOST_SAMPLED_WORK = 4e5  # GLM rows for one draw; sampling the residual of more would take many minutes
# Leaving the residual out moves no mean by more sds than the residual's own sd. Where sampling it takes only
# seconds, that bound decides, and not an estimate.
_CHEAP_WORK, _NEGLIGIBLE_SPREAD = 1e4, 0.1


@dataclass(frozen=True)
class Sampled:
    """Chains of the reported parameters, followed by the effects."""

    chains: Chains
    reporting: Matrix  # from (x, ψ) to those

    def reported(self, x: Array) -> Array:
        """Return a change in x as a change in every entry of the draws."""
        return self.reporting[:, : len(x)] @ x


def _order(likelihood: Likelihood, prior: HierarchicalPrior) -> Array:
    """Return, for each reported parameter, its position among the visible ones followed by ψ."""
    names = [*np.array(likelihood.layout.names)[prior.visible], *prior.hyperlayout.names]
    position = {name: j for j, name in enumerate(names)}
    return np.array([position[name] for name in likelihood.reported.names])


def sample_multilevel(
    likelihood: Likelihood,
    prior: HierarchicalPrior,
    collapsed: Collapsed,
    variances: Weighted,
    surrogate: Surrogate | None,
    seed: int,
    tolerance: float,
    progress: Progress,
) -> Sampled:
    """Sample the posterior that the quadratic gives, or with a `surrogate` the one that the data give."""
    size, rng = len(likelihood.layout), generator(seed, Stream.CHAINS)
    sources = np.r_[prior.visible, size + np.arange(len(prior.psi))][_order(likelihood, prior)]
    whole = sparse.block_diag([likelihood.basis, sparse.eye_array(len(prior.psi))], "csr")
    reporting = sparse.csr_array(whole[np.r_[sources, np.setdiff1d(np.arange(size), prior.visible)]])
    work = 0.0 if surrogate is None else surrogate.work
    count = chain_count(work + FLOP_WORK * (collapsed.flops + size**2) + size)
    psi, z = rng.permutation(variances.resampled(count)), rng.standard_normal((count, size))
    kernel = Multilevel(collapsed, prior.without_effects, reporting, variances.proposal, psi, z, work)

    def without_data(function: Callable[..., Any], *arguments: Any) -> Any:
        return function(None, *arguments)

    run, show = without_data if surrogate is None else surrogate.run, partial(progress.show, "Sampling")
    chains = run_chains(kernel, run, seed, SAMPLER_SHARE * tolerance, show, slice(len(sources)), surrogate is None)
    return Sampled(chains, reporting)


def fit_multilevel(centered: Centered, surrogate: Surrogate, options: Options) -> Run:
    pool, likelihood, prior, totals = centered.pool, centered.pool.likelihood, centered.log_prior, centered.totals
    assert isinstance(prior, HierarchicalPrior)
    size, count, tolerance = len(centered.mode), len(likelihood.reported), options.tolerance or SAMPLER_TOLERANCE
    root = covariance_root(centered.precision)
    steps = generator(pool.seed, Stream.SURROGATE).standard_normal((_AUDIT_PAIRS, size)) @ root.T
    audited, sd = centered.mode + np.concatenate([steps, -steps]), np.linalg.norm(root, axis=1)
    moves = root[prior.visible] @ root.T / sd[prior.visible, None]
    surrogate, subsample = accurate_surrogate(surrogate, centered, audited, moves, CHOSEN_SHARE * tolerance)

    def samples_data(site: Site) -> bool:
        if options.refine != "auto":
            return options.refine == "always"
        if surrogate.work <= _CHEAP_WORK and site.log_ratios.std() > _NEGLIGIBLE_SPREAD:
            return True
        return surrogate.work <= _MOST_SAMPLED_WORK and bool(site_shape(site, prior).distorted.any())

    pool.session.progress.show("Iterating")
    scales = np.flatnonzero(~likelihood.layout.mask(Coefficients)) if surrogate.work > _CHEAP_WORK else np.zeros(0, int)
    site = fit_site(
        surrogate,
        pool.corrected,
        centered.polynomial,
        prior,
        pool.seed,
        surrogate.work,
        lambda site: np.inf if samples_data(site) else _SITE_SHARE * tolerance,
        third_derivatives(pool.corrected, centered.polynomial, scales),
    )
    if site.history[0]["move"] > _FAR_FROM_MODE and likelihood.integration is not None:
        centered = replace(centered, mode=site.draws.mean(axis=0))
        centered, finer = judge_integration(centered, allowance(options).integration)
        if finer is not None and pool.whole:  # so that the new rule needs no new pass
            pool = replace(pool, likelihood=finer)
            centered = replace(centered, pool=pool, polynomial=pool.corrected(centered.mode), integration=None)
            centered = judge_integration(centered, np.inf)[0]
            return fit_multilevel(centered, Surrogate.of(pool, centered.polynomial, surrogate.units), options)
    exact, shape = samples_data(site) or not site.settled, site_shape(site, prior)
    arguments = (site.collapsed, site.variances, surrogate if exact else None, pool.seed, tolerance)
    sampled = sample_multilevel(likelihood, prior, *arguments, pool.session.progress)
    chains, integration = sampled.chains, centered.integration or Discrepancy.none(size)

    def of_visible(errors: Array) -> Array:
        return np.append(errors, np.zeros(len(prior.psi)))[_order(likelihood, prior)]

    sd = chains.sd[:count]
    sources = {
        "draws": np.hypot(chains.error[:count], 0 if exact else of_visible(site.error[prior.visible])),
        "subsample": sd * of_visible(subsample),
        "pool": of_visible(centered.pool_error[prior.visible]),
        "integration": of_visible(integration.errors[prior.visible]),
    }
    budget, draws = Budget(sources, sd), chains.centered_draws + sampled.reported(integration.shift)
    elbo_errors = [site.variances.evidence_error, site.value_error, centered.value_error, integration.value_error]
    return Run(
        history=site.history,
        mean=draws[..., :count].mean(axis=(0, 1)),
        root=np.diag(sd),
        elbo=site.variances.evidence + integration.value,
        elbo_error=float(np.linalg.norm(elbo_errors)),
        budget=budget,
        verdict=sampler_verdict(chains, budget, likelihood.reported, tolerance),
        shape=shape._replace(distorted=shape.distorted[_order(likelihood, prior)] & (not exact)),
        passes=pool.session.reads,
        rows_used=totals.rows,
        rows_dropped=totals.dropped,
        refined=exact,
        draws=draws[..., :count],
        effects=draws[..., count:],
        quadratic=Quadratic(site.collapsed.quadratic, likelihood.basis.toarray()),
    )
