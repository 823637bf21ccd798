"""A fit to chunks of data: take a route, and turn what it finds into a `Record`."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..cholesky.ordering import TooDense
from ..core.errors import MAX_PARAMETERS, MAX_SPARSE_PARAMETERS, InputError, too_many_parameters
from ..core.options import Options
from ..core.structure import Method, Structure
from ..data.census import Census
from ..data.level_ids import LevelIds
from ..diagnostics.budget import allowance
from ..diagnostics.cautions import at_boundary, prior_pull, shape_warnings
from ..diagnostics.data import pool_warnings
from ..diagnostics.offsets import check_offset
from ..engine.blocks import Blocks
from ..engine.session import Session
from ..estimator.auditing import Centered
from ..estimator.centering import center_likelihood
from ..estimator.held import MAX_LOCAL, SparseRows
from ..families.base import Family
from ..inference.multilevel.solving import Slow
from ..likelihood.absorbed import Absorbing
from ..likelihood.base import Likelihood
from ..likelihood.regression import Regression
from ..priors.conditional import factor_work
from ..priors.defaults import Priors
from ..priors.keys import given_priors
from ..priors.wide import MAX_FLOPS
from ..results.fit import Record
from ..results.origin import Origin
from .absorbed import fit_absorbed
from .anchoring import as_reported, with_anchor
from .crossed import fit_crossed
from .effects import with_panel_effects
from .finishing import Run, make_fit, with_data
from .held import HeldFit
from .routes import LONG_WORK, Declined, Route, first_to_finish, routes
from .settings import Settings, check_names
from .stages import posterior_of, stages

_TAILS_SHARE = 0.5  # of the error allowed to a pool that proved too small for the tails: four times the units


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
        if isinstance(likelihood, Absorbing):
            check_names(likelihood.layout.names)
            priors = _priors(session, chunks, likelihood, settings, origin)
            return fit_absorbed(
                session, chunks, likelihood, priors, settings, origin, (census.rows or np.inf) <= MAX_LOCAL
            )
        if likelihood.wide and set(route.methods.values()) - {Method.COLUMNS}:
            return attempt(Route(dict.fromkeys(route.methods, Method.COLUMNS), 0.0))
        if likelihood.wide:
            return _fit_wide(session, chunks, likelihood, settings, origin)
        priors, checked = _priors(session, chunks, likelihood, settings, origin, not checked), True
        try:
            if route.held:
                rows = SparseRows(
                    session, chunks.map(likelihood.checked), likelihood, (census.rows or np.inf) <= MAX_LOCAL
                )
                return _fit_held(rows, priors, settings, origin, route)
            if structure.named(Method.CROSSED):
                return fit_crossed(session, chunks, likelihood, priors, settings, origin)
            ids = (
                grouping.ids
                if grouping.ids is not None and (len(grouping.ids.keys) or not grouping.ids.whole)
                else None
            )
            return _fit_centered(session, chunks, likelihood, priors, settings, origin, ids, route)
        except Slow as slow:
            raise Declined(lambda: first_to_finish([replace(route, patience=np.inf)], attempt), slow.work) from None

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
            f"A model with over {MAX_PARAMETERS:,} parameters needs the default `covariance`, `step` and `stop`."
        )
    priors = _priors(session, chunks, likelihood, settings, origin, limit=MAX_SPARSE_PARAMETERS)
    held = session.hold("parse", chunks.map(likelihood.checked))
    try:
        rows = SparseRows(session, held, likelihood, sum(held.rows or ()) <= MAX_LOCAL)
        return _fit_held(rows, priors, settings, origin, Route({}, 0.0, True, allowed=factor_work(MAX_FLOPS, 0, 0)))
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
    limit: int = MAX_PARAMETERS,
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
    warnings = [*held.warnings(), *_cautions(run, rows.regression, origin, settings.options)]
    return held.with_effects(make_fit(run, held.model.prior.priors, settings, origin, warnings))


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
    """Fit by the pass and its pool.

    As a `route`, it declines where another route may be quicker than sampling, or may succeed where it fails.
    """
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
        warnings = [*pool_warnings(centered), *_cautions(run, likelihood, origin, options)]
        warnings += prior_pull(
            layout, run.mean, run.budget.sd, {name: used[name] for name in used.keys() - priors.given}
        )
        own = with_data(origin, centered.pool.likelihood, totals.summary, totals.units)
        return with_panel_effects(make_fit(run, used, settings, own, warnings), centered, ids)

    first = centered_within(1.0)
    rest, work = stages(first, options, route.patience if route else np.inf)
    if route and work:
        raise Declined(lambda: finished(*completed(first, rest)), work)
    centered, run = completed(first, rest)
    if route and not run.verdict.near and run.budget.largest in ("pool", "integration"):
        raise Declined(lambda: finished(centered, run), LONG_WORK)
    return finished(centered, run)


def _needs_larger_pool(run: Run) -> bool:
    """Whether the pool, which was judged at the Gaussian's draws, is what failed in the posterior's longer tails."""
    return run.refined and not run.verdict.converged and run.budget.largest == "pool"
