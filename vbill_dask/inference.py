"""Joins the gradient estimator to the variational loop, and turns what they find into a `Fit`."""

import numbers
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .engine.blocks import Blocks
from .engine.session import Session
from .errors import ConvergenceWarning, DataWarning, InputError, listing, warn
from .expansion import Estimate
from .gradient.centering import Centered, center_likelihood
from .gradient.estimator import DifferenceEstimator, default_size
from .gradient.separation import separated
from .models.protocol import Model
from .options import Options
from .results.fit import Diagnostics, Fit
from .units import Array
from .variational.loop import Problem, optimize
from .variational.priors import LogPrior, Normal, PriorSpec, given_priors

_DRAWS = 32
_MOST_WORK = 3e7  # draws times rows in one iteration


@dataclass(frozen=True)
class Settings:
    """The keywords that every way in shares, checked."""

    prior: PriorSpec
    seed: int
    options: Options

    @staticmethod
    def of(prior: PriorSpec, seed: int | None, options: Options | None) -> "Settings":
        if seed is not None and not (isinstance(seed, numbers.Integral) and seed >= 0):
            raise InputError(f"`seed` is {seed!r}. Give a whole number, 0 or more, or None.")
        if options is not None and not isinstance(options, Options):
            raise InputError(f"`options` must be a vbill_dask.Options, not {type(options).__name__}.")
        return Settings(
            prior,
            int(np.random.default_rng().integers(2**63) if seed is None else seed),
            options or Options(),
        )


def infer(session: Session, chunks: Blocks, model: Model, settings: Settings) -> Fit:
    options, names = settings.options, model.names
    if not names:
        raise InputError("The model has no parameters. Give it an intercept or a column.")
    if len(set(names)) < len(names):
        repeated = sorted({name for name in names if names.count(name) > 1})
        raise InputError(f"More than one parameter is called {listing(repeated)}. Rename the columns.")
    given = given_priors(settings.prior, names)

    def prior_rule(model: Model, summary: Any) -> LogPrior:
        if len(given) == len(names):
            return LogPrior({name: given[name] for name in names}, model.basis)
        defaults = zip(names, *model.default_prior(summary), strict=True)
        return LogPrior(
            {name: given.get(name) or Normal(mean, sd) for name, mean, sd in defaults}, model.basis
        )

    tolerance = options.tolerance if options.stop == "auto" and options.tolerance else 0.01
    centered = center_likelihood(session, chunks, model, prior_rule, settings.seed, tolerance)
    problem, totals = _problem(centered, options), centered.totals
    outcome = optimize(
        problem, centered.mode, centered.precision, options, np.random.default_rng(settings.seed)
    )

    _warn_of_data(centered)
    converged = outcome.converged and centered.trouble is None
    reason = (
        outcome.reason if centered.trouble is None else f"after {session.reads} passes, {centered.trouble}"
    )
    if not converged:
        warn(f"The fit did not converge: {reason}.", ConvergenceWarning)
    history = pd.DataFrame(outcome.history, pd.RangeIndex(1, len(outcome.history) + 1, name="iteration"))
    return Fit(
        mean=pd.Series(problem.basis @ outcome.state.mean, names, name="mean"),
        mcse=pd.Series(np.hypot(outcome.mcse, centered.pool_error), names, name="mcse"),
        elbo=outcome.elbo,
        prior=prior_rule(centered.pool.model, totals.summary).priors,
        options=options,
        diagnostics=Diagnostics(
            converged, reason, len(history), session.reads, totals.rows, totals.dropped, history
        ),
        _root=problem.basis @ outcome.state.root,
    )


def _problem(centered: Centered, options: Options) -> Problem:
    totals, uniform = centered.totals, options.subsampling == "uniform"
    size = options.subsample or default_size(totals.units, totals.rows, len(centered.mode), uniform)
    estimator = DifferenceEstimator(
        centered.pool, centered.likelihood, size, bool(options.subsample), uniform
    )

    def log_posterior(draws: Array, iteration: int, effort: int) -> Estimate:
        return estimator(draws, iteration, effort) + centered.log_prior(draws)

    def work(effort: int) -> float:
        rows = estimator.units(effort) * totals.rows / totals.units
        return (options.draws or _DRAWS << effort) * (rows + 5000 * uniform)

    most_effort = max((effort for effort in range(9) if work(effort) <= _MOST_WORK), default=0)
    return Problem(log_posterior, centered.pool.model.basis, _DRAWS, most_effort, totals.units)


def _warn_of_data(centered: Centered) -> None:
    summary = centered.totals.summary
    relations = centered.pool.model.collinear(summary)
    if relations:
        shown = "; ".join(
            listing(names) + (" (always 0)" if len(names) == 1 else "") for names in relations[:8]
        )
        warn(
            f"These terms are collinear or constant, so only the prior tells them apart: {shown}"
            f"{' and more' if len(relations) > 8 else ''}. Drop one of each set.",
            DataWarning,
        )
    known = {name for names in relations for name in names}
    unbounded = [name for name in separated(centered, summary) if name not in known]
    if unbounded:
        warn(
            f"The data show separation: {listing(unbounded, 20)} can predict some outcomes perfectly, so only the "
            "prior keeps them finite, and their posterior is skewed. Merge levels, or choose their priors with care.",
            DataWarning,
        )
