"""From a centred likelihood to a `Run`: fit the Gaussian, and refine that if it is not enough."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from ..core.draws import antithetic_points, power_of_two
from ..core.expansion import Estimate
from ..core.options import Options
from ..core.seeds import Stream, generator
from ..core.units import Array
from ..diagnostics.budget import error_budget, loop_options, loop_verdict
from ..diagnostics.shape import SURELY_GAUSSIAN, SURELY_NOT, draw_count, measure_shape, shape_from_loop
from ..engine.session import Session
from ..estimator.auditing import Centered
from ..estimator.difference import DifferenceEstimator, default_size
from ..estimator.integration import Discrepancy
from ..estimator.surrogate import Surrogate
from ..inference.ascent import Outcome, Problem, Stop
from ..inference.loop import optimize
from ..inference.multilevel.solving import Slow
from ..likelihood.panels.model import Panel
from ..priors.hierarchical import HierarchicalPrior
from ..priors.independent import LogPrior
from .finishing import Run
from .pooled import fit_pooled
from .refining import refined

_MAX_WORK = 3e7  # GLM rows evaluated in one iteration, which takes about half a second
_DRAW_OVERHEAD = 5000  # Python's time for a draw that is evaluated alone, in GLM rows
_MAX_EFFORT = 8  # doublings, which divide the noise by at least 16
# Two draws for each parameter can be whitened, which makes them far steadier. That many are taken from the start if
# they are few, and whatever the work if they are not too many.
_WHITENED_AT_ONCE, _WHITENED_AT_MOST = 64, 512
_EXTRA_ITERATIONS, _CHEAP_WORK = 3, _MAX_WORK / 10  # where the loop's error is all there is, and cheap to measure well
_COARSE = 0.2  # posterior sd of error from the integration: ten times what a refined fit may have
_SAMPLER_START, _PLAIN_RUN = 2e7, 25_000  # what sampling takes: GLM rows whatever the data, and evaluations
_OF_THE_GAUSSIAN = "history", "elbo", "elbo_error", "passes", "rows_used", "rows_dropped", "quadratic"  # in a `Run`
_AUDIT_DRAWS = 8  # at which a subsample's error is measured


def stages(centered: Centered, options: Options, patience: float = np.inf) -> tuple[Callable[[], Run], float]:
    """Return a function that completes the run, and the estimated work of any MCMC that it will need."""
    totals = centered.totals
    if isinstance(centered.log_prior, HierarchicalPrior):
        run = fit_pooled(centered, _surrogate(centered), options, patience)
        run = replace(run, passes=centered.pool.session.reads, rows_used=totals.rows, rows_dropped=totals.dropped)
        return lambda: run, 0.0
    return _fit_plain(centered, options, patience)


def posterior_of(centered: Centered, options: Options) -> Run:
    return stages(centered, options)[0]()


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
    """Fit the Gaussian. Return the `stages` that are left, which refine it if it is not enough."""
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
                kept["shape"] = shape._replace(distorted=calibrated.shape.distorted)
                return lambda: replace(calibrated, **kept), 0.0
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
        for effort in range(_MAX_EFFORT + 1)
        if work(effort) <= _MAX_WORK or draws << effort <= min(whitened, _WHITENED_AT_MOST)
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
