"""A fit with several large crossed factors, whose effects are integrated out by message passing."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..core.errors import DataWarning
from ..core.expansion import Expansion, Quadratic, covariance_root
from ..core.newton import maximize
from ..core.options import SAMPLER_TOLERANCE, Options
from ..core.seeds import Stream, generator
from ..core.units import Array
from ..diagnostics.budget import Budget, Verdict, error_budget, rounded_up, sampler_verdict
from ..diagnostics.crossed import approximation_error, doubts
from ..diagnostics.data import collinear, from_sums, unidentified
from ..diagnostics.dispersion import dispersion_warnings
from ..diagnostics.shape import Shape
from ..engine.blocks import Blocks
from ..engine.session import Session
from ..estimator.crossed import CrossedRows
from ..inference.crossed.marginal import Marginal, find_marginal
from ..inference.crossed.passing import Passing
from ..inference.site import weigh_variances
from ..likelihood.regression import Regression
from ..priors.defaults import Priors
from ..priors.hierarchical import HierarchicalPrior
from ..priors.independent import LogPrior, Prior
from ..results.fit import Record
from ..results.origin import Origin
from .effects import with_crossed_effects
from .finishing import Run, make_fit, with_data
from .multilevel import sample_multilevel
from .settings import Settings

_WITHIN = 1e-3  # sds, to which the mode of the quadratic times the prior is found
_SMALL_ERROR = 0.05  # sds. With more, a slower and exact method takes over if there is one.


class Inexact(Exception):
    """Message passing is not accurate enough here, and the model is small enough for quadrature."""


def exactly_if_needed(attempt: Callable[[Options], Record], options: Options) -> Record:
    """Return the fit that `attempt` gives when these options choose the factors' methods, or else exact ones."""
    try:
        return attempt(options)
    except Inexact:
        return attempt(replace(options, integration="quadrature"))


def fit_crossed(
    session: Session, chunks: Blocks, regression: Regression, priors: Priors, settings: Settings, origin: Origin
) -> Record:
    rows = CrossedRows(session, chunks, regression)
    regression, summary = rows.model.regression, rows.summary
    run, marginal, used = run_crossed(rows, priors, settings)
    messages = [
        *from_sums(regression, summary, collinear(regression, summary)),
        *unidentified(regression, 0, rows.count),
    ]
    found = [*map(DataWarning, messages), *dispersion_warnings(regression.family, marginal.pearson)]
    fit = make_fit(run, used, settings, with_data(origin, regression, summary, rows.count), found)
    return with_crossed_effects(fit, regression, marginal)


def run_crossed(rows: CrossedRows, priors: Priors, settings: Settings) -> tuple[Run, Marginal, dict[str, Prior]]:
    """Return the run, what message passing found, and every parameter's prior."""
    session = rows.session
    regression, summary = rows.model.regression, rows.summary
    passing = Passing(rows.model, rows.nearest(), priors.density(regression, summary), session.progress.iterating)
    marginal = find_marginal(passing, priors.start(regression, summary), generator(settings.seed, Stream.SKETCH))
    prior, polynomial = passing.prior, marginal.polynomial
    if isinstance(prior, HierarchicalPrior):
        run = _sampled(session, regression, prior, polynomial, settings)
    else:
        run = _gaussian(regression, prior, polynomial)

    errors = dict(zip(regression.layout.names, approximation_error(regression, marginal), strict=True))
    integration = np.array([errors.get(name, 0.0) for name in regression.reported.names])
    budget = Budget(run.budget.sources | {"integration": integration}, run.budget.sd)
    sd = np.linalg.norm(covariance_root(-(polynomial + passing.log_prior(polynomial.point)).hessian), axis=1)
    faults = [*doubts(regression, summary, marginal, sd), *([] if run.verdict.converged else [run.verdict.reason])]
    if regression.structure.provisional and (faults or budget.worst["total"] > _SMALL_ERROR):
        raise Inexact
    settled = f"the messages settled, with an estimated error of {rounded_up(budget.worst['total'], 1)} posterior sd"
    run = replace(
        run,
        history=passing.history,
        budget=budget,
        verdict=Verdict(not faults, "; and ".join(faults) or settled),
        passes=session.reads,
        rows_used=rows.count,
        rows_dropped=rows.dropped,
    )
    return run, marginal, prior.priors


def _run(regression: Regression, mean: Array, root: Array, evidence: float, budget: Budget) -> Run:
    shape = Shape(np.nan, np.nan, np.zeros(len(regression.reported), bool))  # there are no importance ratios
    return Run([], mean, root, evidence, 0.0, budget, Verdict(True, ""), shape)


def _gaussian(regression: Regression, prior: LogPrior, polynomial: Expansion) -> Run:
    """Return the Gaussian at the mode of the quadratic times the prior."""

    def objective(point: Array) -> Expansion:
        return polynomial.about(point) + prior(point[None]).about(point)

    mode = maximize(objective, polynomial.point, regression.layout.longest_step, _WITHIN)
    # Where the quadratic has no mode, the verdict says so, and the point at which it was taken is the best there is.
    top = objective(mode.point if mode.found else polynomial.point)
    root = covariance_root(-top.hessian)
    evidence = top.value + np.log(root.diagonal()).sum() + len(root) * np.log(2 * np.pi) / 2
    root = regression.basis @ root
    budget = error_budget(np.linalg.norm(root, axis=1), np.zeros(len(root)))
    return _run(regression, regression.basis @ top.point, root, float(evidence), budget)


def _sampled(
    session: Session, regression: Regression, prior: HierarchicalPrior, polynomial: Expansion, settings: Settings
) -> Run:
    """Sample the quadratic together with the variances of the effects that are columns."""
    collapsed, tolerance = prior.collapsed(polynomial), settings.options.tolerance or SAMPLER_TOLERANCE
    variances, count = weigh_variances(collapsed, prior, settings.seed), len(regression.reported)
    arguments = (collapsed, variances, None, settings.seed, tolerance, session.progress)
    chains = sample_multilevel(regression, prior, *arguments).chains
    draws, budget = chains.centered_draws, error_budget(chains.sd[:count], chains.error[:count])
    return replace(
        _run(regression, draws[..., :count].mean(axis=(0, 1)), np.diag(budget.sd), variances.evidence, budget),
        elbo_error=variances.evidence_error,
        verdict=sampler_verdict(chains, budget, regression.reported, tolerance),
        draws=draws[..., :count],
        effects=draws[..., count:],
        quadratic=Quadratic(collapsed.quadratic, regression.basis.toarray()),
    )
