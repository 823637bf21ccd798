"""Joins the gradient estimator to the variational loop, and turns what they find into a `Fit`."""

import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import MOST_PARAMETERS, InputError, listing, too_many_parameters
from ..core.expansion import Estimate
from ..core.options import Options
from ..core.units import Array, Matrix
from ..diagnostics.cautions import data_warnings, prior_pull, shape_warnings, with_warnings
from ..diagnostics.shape import judge_shape
from ..engine.blocks import Blocks
from ..engine.session import Session
from ..estimator.centering import Centered, center_likelihood
from ..estimator.difference import DifferenceEstimator, default_size
from ..inference.loop import Outcome, Problem, optimize
from ..likelihood.base import Model
from ..priors.independent import LogPrior, Normal, Prior, PriorSpec, given_priors
from ..results.fit import Diagnostics, Fit
from ..results.origin import Origin

_MOST_WORK = 3e7  # GLM rows evaluated in one iteration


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
        chosen = np.random.default_rng().integers(2**63) if seed is None else seed
        return Settings(prior, int(chosen), options or Options())


def check_names(names: list[str]) -> None:
    if not names:
        raise InputError("The model has no parameters. Give it an intercept or a column.")
    if len(names) > MOST_PARAMETERS:
        raise too_many_parameters(f"It has {len(names):,}. For a factor that identifies groups, use (1 | id).")
    repeated = pd.Index(names)[pd.Index(names).duplicated()]
    if len(repeated):
        raise InputError(f"More than one parameter is called {listing(repeated.unique())}. Rename the columns.")


def infer(session: Session, chunks: Blocks, model: Model, settings: Settings, origin: Origin) -> Fit:
    options, names = settings.options, model.names
    check_names(names)
    given = given_priors(settings.prior, names)

    def prior_rule(model: Model, summary: Any) -> LogPrior:
        if len(given) == len(names):
            return LogPrior({name: given[name] for name in names}, model.basis)
        defaults = zip(names, *model.default_prior(summary), strict=True)
        return LogPrior({name: given.get(name) or Normal(mean, sd) for name, mean, sd in defaults}, model.basis)

    tolerance = options.tolerance if options.stop == "auto" and options.tolerance else 0.01
    centered = center_likelihood(session, chunks, model, prior_rule, settings.seed, tolerance)
    totals, model, uniform = centered.totals, centered.pool.model, options.subsampling == "uniform"
    size = options.subsample or default_size(totals.units, totals.rows, len(names), uniform)
    estimator = DifferenceEstimator(centered.pool, centered.likelihood, size, bool(options.subsample), uniform)
    rng = np.random.default_rng(settings.seed)
    outcome = optimize(_problem(session, centered, estimator, options), centered.mode, centered.precision, options, rng)

    khat, distorted = judge_shape(outcome, centered, estimator, rng)
    errors, elbo_errors, correction = [centered.pool_error], [centered.value_error], 0.0
    if (rule := centered.integration) is not None:
        outcome = replace(outcome, state=replace(outcome.state, mean=outcome.state.mean + rule.shift))
        errors, elbo_errors, correction = [*errors, rule.errors], [*elbo_errors, rule.value_error], rule.value
    fit = make_fit(
        outcome,
        model.basis,
        prior_rule(model, totals.summary).priors,
        options,
        origin.with_data(totals.units, model.integration, model.fingerprint(totals.summary)),
        trouble=centered.integration_trouble
        or (centered.trouble and f"after {session.reads} passes, {centered.trouble}"),
        errors=np.linalg.norm(errors, axis=0),
        elbo_change=(correction, float(np.linalg.norm(elbo_errors))),
        passes=session.reads,
        rows_used=totals.rows,
        rows_dropped=totals.dropped,
        khat=khat,
    )
    found, explained = data_warnings(centered)
    return with_warnings(
        fit,
        [
            *found,
            *shape_warnings(fit, explained, list(fit.mean.index[distorted])),
            *(() if origin.family else prior_pull(fit, given)),
        ],
    )


def make_fit(
    outcome: Outcome,
    basis: Matrix,
    priors: dict[str, Prior],
    options: Options,
    origin: Origin,
    *,
    trouble: str | None = None,
    errors: Array | float = 0.0,
    elbo_change: tuple[float, float] = (0.0, 0.0),
    **facts: Any,
) -> Fit:
    """`errors` of the means, and `elbo_change` (a correction and an error), are those from outside the loop."""
    names, converged = list(priors), outcome.converged and not trouble
    mcse, root = np.hypot(outcome.mcse, errors), np.ascontiguousarray(basis @ outcome.state.root)
    worst = np.max(mcse / np.linalg.norm(root, axis=1))
    reason = trouble or outcome.reason or f"the Monte Carlo error is at most {worst:.1g} posterior sd"
    steps = pd.RangeIndex(1, len(outcome.history) + 1, name="iteration")
    history = pd.DataFrame(outcome.history, steps, ["elbo", "move", "rate", "draws"])
    return Fit(
        mean=pd.Series(basis @ outcome.state.mean, names, name="mean"),
        mcse=pd.Series(mcse, names, name="mcse"),
        elbo=outcome.elbo + elbo_change[0],
        elbo_mcse=float(np.hypot(outcome.elbo_error, elbo_change[1])),
        prior=priors,
        options=options,
        diagnostics=Diagnostics(converged=converged, reason=reason, iterations=len(history), history=history, **facts),
        _root=root,
        _origin=origin,
    )


def _problem(session: Session, centered: Centered, estimator: DifferenceEstimator, options: Options) -> Problem:
    totals, model = centered.totals, centered.pool.model

    def log_posterior(draws: Array, iteration: int, effort: int) -> Estimate:
        return estimator(draws, iteration, effort) + centered.log_prior(draws)

    def work(effort: int) -> float:
        rows = estimator.units(effort) * totals.rows / totals.units
        overhead = 5000 if estimator.uniform or model.cost > 1 else 0  # of Python, for each draw
        return (options.draws or draws << effort) * (rows * model.cost + overhead)

    # Two draws for each parameter can be whitened, which makes them so much steadier that it repays any cost.
    steady = 1 << (2 * len(model.names) - 1).bit_length()
    draws = max(model.draws, steady if steady <= 64 else 0)
    efforts = (each for each in range(9) if work(each) <= _MOST_WORK or draws << each <= min(steady, 512))
    extra = (
        3 if centered.pool.whole and work(0) + len(model.names) ** 3 < _MOST_WORK / 10 else 0
    )  # the loop's error is then all there is
    report = session.progress.iterating
    return Problem(log_posterior, model.basis, draws, max(efforts, default=0), totals.units, report, extra)
