"""A multilevel fit to tall data, for which the pass and its pool stand in."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ..core.expansion import Expansion, covariance_root
from ..core.options import SAMPLER_TOLERANCE, Options
from ..core.seeds import Stream, generator
from ..core.units import Array
from ..diagnostics.budget import allowance
from ..estimator.auditing import Centered, judge_integration
from ..estimator.integration import Discrepancy
from ..estimator.surrogate import Surrogate
from ..likelihood.latent import SplitLikelihood
from ..likelihood.regression import Regression
from ..priors.hierarchical import HierarchicalPrior
from .finishing import Run
from .multilevel import Multilevel
from .refining import CHOSEN_SHARE, accurate_surrogate

_AUDIT_PAIRS = 8  # of mirrored draws, at which the subsample's error is measured


def _accurate(model: Multilevel, centered: Centered, surrogate: Surrogate, options: Options) -> tuple[Surrogate, Array]:
    """Return a large enough subsample, and its error in each of the likelihood's plain parameters, in sds."""
    root, plain, errors = covariance_root(centered.precision), model.prior.plain, np.zeros(len(centered.mode))
    steps = generator(centered.pool.seed, Stream.SURROGATE).standard_normal((_AUDIT_PAIRS, len(root))) @ root.T
    moves = root[plain] @ root.T / np.linalg.norm(root[plain], axis=1, keepdims=True)
    audited, allowed = (
        centered.mode + np.concatenate([steps, -steps]),
        CHOSEN_SHARE * (options.tolerance or SAMPLER_TOLERANCE),
    )
    surrogate, errors[plain] = accurate_surrogate(surrogate, centered, audited, moves, allowed)
    return surrogate, errors


def _with_rule_for(
    point: Array, centered: Centered, surrogate: Surrogate, options: Options
) -> tuple[Centered, Surrogate]:
    """Judge the quadrature again. It was chosen at the joint mode, which can put its variance far too low."""
    judged, finer = judge_integration(replace(centered, mode=point), allowance(options).integration)
    if finer is None or not centered.pool.whole:  # a new rule would need a new pass
        return judged, surrogate
    pool = replace(centered.pool, likelihood=finer)
    judged = replace(judged, pool=pool, polynomial=pool.corrected(point), integration=None)
    return judge_integration(judged, np.inf)[0], Surrogate.of(pool, judged.polynomial, surrogate.units)


def fit_pooled(centered: Centered, surrogate: Surrogate, options: Options, patience: float = np.inf) -> Run:
    pool, regression, prior = centered.pool, centered.pool.likelihood, centered.log_prior
    assert isinstance(prior, HierarchicalPrior) and isinstance(regression, Regression)
    model, earlier = Multilevel(regression, prior), prior.earlier_rows(centered.mode)
    tiling = model.split.tiling(_links(model, [pool.exact, centered.polynomial, earlier]))
    arguments = options, pool.seed, pool.session.progress, patience
    if model.gaussian:  # the pass's own sums are exact
        solution = model.solved(model.polynomial(pool.exact), tiling, centered.mode, *arguments)
        return replace(model.run(solution, options), quadratic=model.quadratic(solution))

    def stand_in(surrogate: Surrogate) -> SplitLikelihood:
        return model.likelihood(
            surrogate if prior.past is None else lambda draws: surrogate(draws) + earlier.at(draws),
            lambda draws: surrogate.information(draws) - earlier.hessian,
            surrogate.work,
        )

    start = centered.mode
    if regression.integration is not None and prior.terms:
        model, start = model.located(stand_in(surrogate), tiling, start, pool.seed)
        centered, surrogate = _with_rule_for(start, centered, surrogate, options)
    surrogate, subsample = _accurate(model, centered, surrogate, options)
    solution = model.solved(stand_in(surrogate), tiling, start, *arguments)

    integration = centered.integration or Discrepancy.none(len(start))
    sources = {"pool": model.reported(centered.pool_error), "integration": model.reported(integration.errors)}
    run, shift = (
        model.run(solution, options, model.reported(subsample), **sources),
        regression.basis @ integration.shift,
    )
    assert run.draws is not None
    return replace(
        run,
        mean=run.mean + model.reported(shift),
        elbo=run.elbo + integration.value,
        elbo_error=float(np.linalg.norm([run.elbo_error, centered.value_error, integration.value_error])),
        draws=run.draws + model.reported(shift),
        effects=run.effects + shift[regression.effect_positions]
        if shift.any() and run.effects is not None
        else run.effects,
        quadratic=model.quadratic(solution),
    )


def _links(model: Multilevel, polynomials: list[Expansion]) -> Array:
    """Return a matrix of x, with an entry wherever any of these has one."""
    latent = model.split.latent
    return sparse.csr_array(np.logical_or.reduce([each.hessian != 0 for each in polynomials])[np.ix_(latent, latent)])
