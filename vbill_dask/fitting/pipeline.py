"""A fit to chunks of data: centre the likelihood, fit the Gaussian, and refine that if it is not enough."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..cholesky.ordering import TooDense
from ..core.draws import antithetic_points, power_of_two
from ..core.errors import MOST_PARAMETERS, MOST_SPARSE_PARAMETERS, InputError, too_many_parameters
from ..core.expansion import Estimate
from ..core.options import Options
from ..core.seeds import Stream, generator
from ..core.structure import Method, Structure
from ..core.units import Array
from ..data.census import Census, Grouping
from ..data.level_ids import LevelIds
from ..diagnostics.budget import allowance, error_budget, loop_options, loop_verdict
from ..diagnostics.cautions import at_boundary, prior_pull, shape_warnings
from ..diagnostics.data import pool_warnings
from ..diagnostics.offsets import check_offset
from ..diagnostics.shape import SURELY_GAUSSIAN, SURELY_NOT, draw_count, measure_shape, shape_from_loop
from ..engine.blocks import Blocks
from ..engine.session import Session
from ..estimator.centering import center_likelihood
from ..estimator.difference import DifferenceEstimator, default_size
from ..estimator.held import MOST_LOCAL, SparseRows
from ..estimator.integration import Discrepancy
from ..estimator.judging import Centered
from ..estimator.surrogate import Surrogate
from ..families.base import Family
from ..inference.ascent import Outcome, Problem, Stop
from ..inference.loop import optimize
from ..inference.multilevel.solving import Slow
from ..likelihood.base import Likelihood
from ..likelihood.panels.model import Panel
from ..likelihood.regression import Regression
from ..priors.conditional import factor_work
from ..priors.defaults import Priors
from ..priors.hierarchical import HierarchicalPrior
from ..priors.independent import LogPrior
from ..priors.keys import given_priors
from ..priors.wide import MOST_FLOPS
from ..results.fit import Record
from ..results.origin import Origin
from .anchoring import as_reported, with_anchor
from .crossed import fit_crossed
from .effects import with_panel_effects
from .finishing import Run, make_fit, with_data
from .held import HeldFit
from .pooled import fit_pooled
from .refining import refined
from .routes import LONG_WORK, Declined, Route, first_to_finish, routes
from .settings import Settings, check_names

_MOST_WORK = 3e7  # GLM rows evaluated in one iteration, which takes about half a second
_DRAW_OVERHEAD = 5000  # Python's time for a draw that is evaluated alone, in GLM rows
_MOST_EFFORT = 8  # doublings, which divide the noise by at least 16
# Two draws for each parameter can be whitened, which makes them far steadier. That many are taken from the start if
# they are few, and whatever the work if they are not too many.
_WHITENED_AT_ONCE, _WHITENED_AT_MOST = 64, 512
_EXTRA_ITERATIONS, _CHEAP_WORK = 3, _MOST_WORK / 10  # where the loop's error is all there is, and cheap to measure well
_COARSE = 0.2  # posterior sd of error from the integration: ten times what a refined fit may have
_TAILS_SHARE = 0.5  # of the error allowed to a pool that proved too small for the tails: four times the units
_SAMPLER_START, _PLAIN_RUN = 2e7, 25_000  # what sampling takes: GLM rows whatever the data, and evaluations
_OF_THE_GAUSSIAN = "history", "elbo", "elbo_error", "passes", "rows_used", "rows_dropped", "quadratic"  # in a `Run`
_AUDIT_DRAWS = 8  # at which a subsample's error is measured


def fit_regression(
    session: Session,
    census: Census | None,
    arranged: Callable[[Structure | None], tuple[Origin, Blocks]],
    family: Family,
    fixed: int,
    settings: Settings,
) -> Record:
    """Fit by the cheapest route that proves good enough. `arranged` lays the data out for a structure."""
    if census is None:
        origin, chunks = with_anchor(session, *arranged(None), settings)
        likelihood = origin.likelihood(settings.options, settings.seed)
        return as_reported((_fit_wide if likelihood.wide else infer)(session, chunks, likelihood, settings, origin))
    checked = False

    def attempt(route: Route) -> Record:
        nonlocal checked
        structure = census.structure(route.methods)
        grouping, (origin, chunks) = census.grouping(structure), arranged(structure)
        origin, chunks = with_anchor(session, replace(origin, short=grouping.short), chunks, settings)
        likelihood = origin.likelihood(settings.options, settings.seed)
        if likelihood.wide and set(route.methods.values()) - {Method.COLUMNS}:
            return attempt(Route(dict.fromkeys(route.methods, Method.COLUMNS), 0.0))
        if likelihood.wide:
            return _fit_wide(session, chunks, likelihood, settings, origin)
        priors, checked = _priors(session, chunks, likelihood, settings, origin, not checked), True
        try:
            return by_route(route, grouping, origin, chunks, likelihood, priors)
        except Slow as slow:
            patient = replace(route, patience=np.inf)
            raise Declined(
                lambda: patiently(patient, grouping, origin, chunks, likelihood, priors), slow.work
            ) from None

    def patiently(*arguments: Any) -> Record:
        try:
            return by_route(*arguments)
        except Declined as declined:
            assert declined.resume is not None
            return declined.resume()

    def by_route(
        route: Route, grouping: Grouping, origin: Origin, chunks: Blocks, likelihood: Regression, priors: Priors
    ) -> Record:
        if route.held:
            few = (census.rows or np.inf) <= MOST_LOCAL
            return _fit_held(
                SparseRows(session, chunks.map(likelihood.checked), likelihood, few), priors, settings, origin, route
            )
        if Method.CROSSED in route.methods.values():
            return fit_crossed(session, chunks, likelihood, priors, settings, origin)
        ids = grouping.ids if grouping.ids is not None and (len(grouping.ids.keys) or not grouping.ids.whole) else None
        return _fit_centered(session, chunks, likelihood, priors, settings, origin, ids, route)

    return as_reported(first_to_finish(routes(census, family, fixed, settings.options), attempt))


def infer(session: Session, chunks: Blocks, likelihood: Likelihood, settings: Settings, origin: Origin) -> Record:
    """Fit a likelihood that leaves no choice of route."""
    return _fit_centered(
        session, chunks, likelihood, _priors(session, chunks, likelihood, settings, origin), settings, origin
    )


def _fit_wide(session: Session, chunks: Blocks, likelihood: Regression, settings: Settings, origin: Origin) -> Record:
    """Fit a model with too many parameters for a dense Hessian, which only the sparse columns of factors may give."""
    if origin.design is None or not origin.design.is_sparse:
        check_names(likelihood.reported.names)
    if settings.options != replace(settings.options, covariance="full", step=Options.step, stop=Options.stop):
        raise InputError(
            f"A model with over {MOST_PARAMETERS:,} parameters needs the default `covariance`, `step` and `stop`."
        )
    priors = _priors(session, chunks, likelihood, settings, origin, limit=MOST_SPARSE_PARAMETERS)
    held = session.hold("parse", chunks.map(likelihood.checked))
    try:
        rows = SparseRows(session, held, likelihood, sum(held.rows or ()) <= MOST_LOCAL)
        return _fit_held(rows, priors, settings, origin, Route({}, 0.0, True, allowed=factor_work(MOST_FLOPS, 0, 0)))
    except (Declined, TooDense):
        raise too_many_parameters(
            f"It has {len(likelihood.reported):,}, and its factors cross so much that its Hessian has no sparse "
            "factorisation. Make the large ones group terms, such as (1 | id)."
        ) from None


def _priors(
    session: Session,
    chunks: Blocks,
    likelihood: Likelihood,
    settings: Settings,
    origin: Origin,
    check: bool = True,
    limit: int = MOST_PARAMETERS,
) -> Priors:
    """Return the user's priors, after the checks that come before a pass."""
    check_names(likelihood.reported.names, limit)
    priors = Priors(given_priors(settings.prior, likelihood.reported, origin.term_columns))
    if check:
        offsets = [each.expression.text for each in origin.design.mean.offsets] if origin.design else []
        check_offset(session, chunks, likelihood, offsets + ["offset"] * ("offset" in origin.arrays))
    return priors


def _cautions(run: Run, likelihood: Likelihood, origin: Origin, options: Options) -> list[Warning]:
    layout = likelihood.reported
    return [*shape_warnings(layout, run.shape, options), *at_boundary(origin.family, layout, run.mean, run.budget.sd)]


def _fit_held(rows: SparseRows, priors: Priors, settings: Settings, origin: Origin, route: Route) -> Record:
    held = HeldFit(rows, priors, settings, route)
    run, origin = held.run(), held.origin(with_data(origin, rows.regression, rows.summary, rows.count))
    found = [*held.warnings(), *_cautions(run, rows.regression, origin, settings.options)]
    return held.with_effects(make_fit(run, held.model.prior.priors, settings, origin, found))


def _fit_centered(
    session: Session,
    chunks: Blocks,
    likelihood: Likelihood,
    priors: Priors,
    settings: Settings,
    origin: Origin,
    ids: LevelIds | None = None,
    route: Route | None = None,
) -> Record:
    """As a `route`, it declines where another route may be quicker than sampling, or may succeed where it fails."""
    options, allowed = settings.options, allowance(settings.options)

    def centered_within(share: float) -> Centered:
        return center_likelihood(
            session, chunks, likelihood, priors, settings.seed, allowed._replace(pool=share * allowed.pool)
        )

    def completed(centered: Centered, rest: Callable[[], Run]) -> tuple[Centered, Run]:
        if _needs_larger_pool(run := rest()):
            centered = centered_within(_TAILS_SHARE)
            run = posterior_of(centered, options)
        return centered, run

    def finished(centered: Centered, run: Run) -> Record:
        layout, used, totals = likelihood.reported, centered.log_prior.priors, centered.totals
        found = [*pool_warnings(centered), *_cautions(run, likelihood, origin, options)]
        found += prior_pull(layout, run.mean, run.budget.sd, {name: used[name] for name in used.keys() - priors.given})
        own = with_data(origin, centered.pool.likelihood, totals.summary, totals.units)
        return with_panel_effects(make_fit(run, used, settings, own, found), centered, ids)

    first = centered_within(1.0)
    rest, work = _stages(first, options, route.patience if route else np.inf)
    if route and work:
        raise Declined(lambda: finished(*completed(first, rest)), work)
    centered, run = completed(first, rest)
    if route and not run.verdict.near and run.budget.largest in ("pool", "integration"):
        raise Declined(lambda: finished(centered, run), LONG_WORK)
    return finished(centered, run)


def _needs_larger_pool(run: Run) -> bool:
    """Whether the pool, which was judged at the Gaussian's draws, is what failed in the posterior's longer tails."""
    return run.refined and not run.verdict.converged and run.budget.largest == "pool"


def _stages(centered: Centered, options: Options, patience: float = np.inf) -> tuple[Callable[[], Run], float]:
    """Return what completes the run, and its work if that is to sample a Gaussian's posterior."""
    totals = centered.totals
    if isinstance(centered.log_prior, HierarchicalPrior):
        run = fit_pooled(centered, _surrogate(centered), options, patience)
        run = replace(run, passes=centered.pool.session.reads, rows_used=totals.rows, rows_dropped=totals.dropped)
        return lambda: run, 0.0
    return _fit_plain(centered, options, patience)


def posterior_of(centered: Centered, options: Options) -> Run:
    return _stages(centered, options)[0]()


def _too_coarse(centered: Centered) -> bool:
    """Whether the integration is so poor that sampling would only find the shape of its error."""
    return centered.integration is not None and centered.integration.worst_error > _COARSE


def _refines(centered: Centered, options: Options) -> bool:
    wanted = options.refine == "always" or (options.refine == "auto" and not _too_coarse(centered))
    return wanted and options.covariance == "full"


def _surrogate(centered: Centered) -> Surrogate:
    totals = centered.totals
    return Surrogate.of(
        centered.pool, centered.polynomial, default_size(totals.units, totals.rows, len(centered.mode), False)
    )


def _fit_plain(centered: Centered, options: Options, patience: float) -> tuple[Callable[[], Run], float]:
    """Fit the Gaussian. Return the `_stages` that are left, which refine it if it is not enough."""
    pool, totals, uniform = centered.pool, centered.totals, options.subsampling == "uniform"
    session, basis, count = pool.session, pool.likelihood.basis, len(centered.mode)
    size = options.subsample or default_size(totals.units, totals.rows, count, uniform)
    estimator = DifferenceEstimator(pool, centered.polynomial, size, bool(options.subsample), uniform)
    problem = _problem(session, centered, estimator, options)
    outcome = optimize(
        problem, centered.mode, centered.precision, loop_options(options, centered), generator(pool.seed)
    )

    surrogate = None if outcome.misfit < SURELY_GAUSSIAN else _surrogate(centered)
    if surrogate is None:
        shape = shape_from_loop(outcome, basis)
    else:
        rng = generator(pool.seed, Stream.RATIOS)
        shape = measure_shape(outcome, basis, surrogate, centered.log_prior, draw_count(surrogate.work), rng)
    if _too_coarse(centered):  # which the verdict says
        shape = shape._replace(distorted=np.zeros(count, bool))
    integration, root = centered.integration or Discrepancy.none(count), basis @ outcome.q.root
    subsample, sd = _subsample_error(estimator, outcome), np.linalg.norm(root, axis=1)
    budget = error_budget(sd, outcome.error, subsample, centered.pool_error, integration.errors)
    trouble = centered.trouble and f"after {session.reads} passes, {centered.trouble}"
    run = Run(
        history=outcome.history,
        mean=basis @ (outcome.q.mean + integration.shift),
        root=root,
        elbo=outcome.elbo + integration.value,
        elbo_error=float(np.linalg.norm([outcome.elbo_error, centered.value_error, integration.value_error])),
        budget=budget,
        verdict=loop_verdict(outcome, budget, options, trouble),
        shape=shape,
        passes=session.reads,
        rows_used=totals.rows,
        rows_dropped=totals.dropped,
    )
    needed = options.refine == "always" or shape.distorted.any() or outcome.stop is Stop.SUPERSEDED
    if needed and _refines(centered, options):
        surrogate, prior = surrogate or _surrogate(centered), centered.log_prior
        sample = partial(refined, run, outcome.q, centered, surrogate, options)
        work = _SAMPLER_START + _PLAIN_RUN * surrogate.work
        if isinstance(pool.likelihood, Panel) and type(prior) is LogPrior and options.refine == "auto":
            with suppress(Slow):  # calibrating takes a tenth of the evaluations, where it succeeds
                own = replace(centered, log_prior=HierarchicalPrior.without_terms(prior, pool.likelihood.layout))
                calibrated = fit_pooled(own, surrogate, options, min(work / 2, patience))
                kept = {name: getattr(run, name) for name in _OF_THE_GAUSSIAN}
                return lambda: replace(
                    calibrated, **kept, shape=shape._replace(distorted=calibrated.shape.distorted)
                ), 0.0
        return sample, work
    return lambda: run, 0.0


def _problem(session: Session, centered: Centered, estimator: DifferenceEstimator, options: Options) -> Problem:
    totals, likelihood = centered.totals, centered.pool.likelihood
    whitened = power_of_two(2 * len(likelihood.layout))
    draws = max(likelihood.least_draws, whitened if whitened <= _WHITENED_AT_ONCE else 0)

    def log_posterior(draws: Array, iteration: int, effort: int) -> Estimate:
        return estimator(draws, iteration, effort) + centered.log_prior(draws)

    def work(effort: int) -> float:
        rows = estimator.units(effort) * totals.rows / totals.units
        overhead = _DRAW_OVERHEAD if estimator.uniform or likelihood.cost > 1 else 0
        return (options.draws or draws << effort) * (rows * likelihood.cost + overhead)

    efforts = [
        effort
        for effort in range(_MOST_EFFORT + 1)
        if work(effort) <= _MOST_WORK or draws << effort <= min(whitened, _WHITENED_AT_MOST)
    ]
    cheap = centered.pool.whole and work(0) + len(likelihood.layout) ** 3 < _CHEAP_WORK
    return Problem(
        log_posterior=log_posterior,
        basis=likelihood.basis,
        draws=draws,
        most_effort=max(efforts, default=0),
        units=totals.units,
        report=session.progress.iterating,
        extra=_EXTRA_ITERATIONS if cheap else 0,
        most_misfit=SURELY_NOT if _refines(centered, options) else np.inf,
    )


def _subsample_error(estimator: DifferenceEstimator, outcome: Outcome) -> Array | float:
    """Return the subsamples' part in each reported mean's error: one subsample's, over the root of their number."""
    if not outcome.averaged:
        return 0.0
    q, draws = outcome.q, int(outcome.history[-1]["draws"])
    groups, rng = estimator.groups(draws, outcome.effort), generator(estimator.pool.seed, Stream.SUBSAMPLE_AUDIT)
    noise = antithetic_points(_AUDIT_DRAWS, len(q.mean), "mc", rng)[: 1 if estimator.uniform else None]
    errors = estimator.errors(q.mean + noise @ q.root.T, outcome.effort)
    moves = estimator.pool.likelihood.basis @ (q.precision_root @ (errors @ q.precision_root).T)
    return np.linalg.norm(moves, axis=1) / np.sqrt(groups * outcome.averaged)
