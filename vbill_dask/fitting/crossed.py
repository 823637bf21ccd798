"""A fit with several large crossed factors, whose effects are integrated out by message passing."""

from dataclasses import replace

import numpy as np

from ..core.expansion import Expansion, covariance_root
from ..core.newton import maximize
from ..core.options import Options
from ..core.seeds import Stream, generator
from ..core.units import Array
from ..diagnostics.budget import Budget, Fault, Verdict, error_budget, rounded_up
from ..diagnostics.crossed import approximation_error, failed_checks
from ..diagnostics.data import data_warnings
from ..diagnostics.dispersion import dispersion_warnings
from ..diagnostics.shape import Shape
from ..engine.blocks import Blocks
from ..engine.session import Session
from ..estimator.crossed import CrossedRows
from ..inference.crossed.marginal import Marginal, find_marginal
from ..inference.crossed.passing import Passing
from ..likelihood.regression import Regression
from ..priors.defaults import AnyPrior, Priors
from ..priors.hierarchical import HierarchicalPrior
from ..priors.independent import LogPrior, Prior
from ..results.fit import Record
from ..results.origin import Origin
from .effects import with_crossed_effects
from .finishing import Run, make_fit, with_data
from .multilevel import Multilevel
from .routes import LONG_WORK, Declined
from .settings import Settings

_WITHIN = 1e-3  # sds, to which the mode of the quadratic times the prior is found
_TOLERANCE = 0.05  # sds: the error that message passing aims at by default
# In GLM rows, the work that an exact route may take to do better: ten seconds, or a minute for a tighter tolerance.
_SHORT_WORK, _ASKED_WORK = 5e8, 3e9


def _is_strict(options: Options) -> bool:
    return (options.tolerance or _TOLERANCE) < _TOLERANCE


def fit_crossed(
    session: Session, chunks: Blocks, regression: Regression, priors: Priors, settings: Settings, origin: Origin
) -> Record:
    """Fit by message passing, and decline if the error is over the tolerance. A looser one never declines sooner."""
    rows, options = CrossedRows(session, chunks, regression), settings.options
    run, marginal, used = run_crossed(rows, priors, settings)

    def finished() -> Record:
        regression, summary = rows.regression, rows.summary
        warnings = [
            *data_warnings(regression, summary, 0, rows.count),
            *dispersion_warnings(regression.family, marginal.pearson),
        ]
        fit = make_fit(run, used, settings, with_data(origin, regression, summary, rows.count), warnings)
        return with_crossed_effects(fit, regression, marginal)

    if not run.verdict.near or options.refine == "always":
        raise Declined(finished, LONG_WORK)
    if not run.verdict.converged or run.budget.worst["total"] > (options.tolerance or _TOLERANCE):
        raise Declined(finished, _ASKED_WORK if _is_strict(options) else _SHORT_WORK)
    return finished()


def run_crossed(rows: CrossedRows, priors: Priors, settings: Settings) -> tuple[Run, Marginal, dict[str, Prior]]:
    """Return the run, what message passing found, and every parameter's prior."""
    session = rows.session
    regression, summary = rows.model.regression, rows.summary
    passing = Passing(rows.model, rows.nearest(), priors.density(regression, summary), session.progress.iterating)
    options = settings.options
    tolerance = min(options.tolerance or _TOLERANCE, _TOLERANCE)
    marginal = find_marginal(
        passing, priors.start(regression, summary), tolerance, generator(settings.seed, Stream.SKETCH)
    )
    prior, polynomial = passing.prior, marginal.polynomial
    run = run_polynomial(session, regression, prior, polynomial, settings)
    own = approximation_error(regression, marginal, _is_strict(options))
    errors = dict(zip(regression.layout.names, own, strict=True))
    integration = np.array([errors.get(name, 0.0) for name in regression.reported.names])
    budget = Budget(run.budget.sources | {"integration": integration}, run.budget.sd)
    sd = np.linalg.norm(covariance_root(-(polynomial + passing.log_prior(polynomial.point)).hessian), axis=1)
    faults, error = list(map(Fault, failed_checks(regression, summary, marginal, sd))), budget.worst["total"]
    if not faults and error > (options.tolerance or np.inf):
        text = f"message passing leaves an error of {rounded_up(error)} posterior sd, above the tolerance"
        faults.append(Fault(text, True))  # with no failed check, it is a fit that the default tolerance accepts
    if options.refine == "always":
        faults.append(Fault("the crossed factors are too large for the sampling that refine='always' asks for", True))
    settled = f"the messages settled, with an estimated error of {rounded_up(error, 1)} posterior sd"
    run = replace(
        run,
        history=passing.history,
        budget=budget,
        verdict=run.verdict._replace(success=settled).also(*faults),
        passes=session.reads,
        rows_used=rows.count,
        rows_dropped=rows.dropped,
    )
    return run, marginal, prior.priors


def run_polynomial(
    session: Session, regression: Regression, prior: AnyPrior, polynomial: Expansion, settings: Settings
) -> Run:
    """Return the posterior of a log-likelihood that is quadratic, once the crossed effects are integrated out."""
    if isinstance(prior, HierarchicalPrior):
        return _sampled(session, regression, prior, polynomial, settings)
    return _gaussian(regression, prior, polynomial)


def _run(regression: Regression, mean: Array, root: Array, evidence: float, budget: Budget) -> Run:
    shape = Shape(np.nan, np.nan, np.zeros(len(regression.reported), bool))  # there are no importance ratios
    return Run([], mean, root, evidence, 0.0, budget, Verdict(""), shape)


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
    model, whole = Multilevel(regression, prior), polynomial + prior.earlier_rows(polynomial.point)
    data = model.polynomial(whole)
    tiling = model.split.tiling(data.information)
    solution = model.solved(data, tiling, polynomial.point, settings.options, settings.seed, session.progress)
    run = model.run(solution, settings.options)
    shape = run.shape._replace(spread=np.nan)
    return replace(run, shape=shape, refined=False, quadratic=model.quadratic(solution))
