"""From the end of a run to a fit's `Record`, with its warnings given."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import ConvergenceWarning, InputError, warn
from ..core.expansion import Quadratic
from ..core.structure import Method
from ..core.units import Array, Matrix
from ..diagnostics.budget import Budget, Verdict
from ..diagnostics.pareto import MIN_SPREAD
from ..diagnostics.shape import Shape
from ..likelihood.base import Likelihood
from ..likelihood.regression import Regression
from ..likelihood.working import PastRows
from ..priors.independent import Prior
from ..results.fit import Diagnostics, Record
from ..results.origin import Origin
from ..results.posterior.forms import DrawsPosterior, GaussianPosterior, Posterior
from ..results.posterior.joint import HeldEffects
from ..results.rows.fingerprint import fingerprint
from .settings import Settings


@dataclass(frozen=True)
class Run:
    """What a run found, with the parameters as reported."""

    history: list[dict[str, float]]
    mean: Array
    root: Matrix  # which goes unused if there are draws
    elbo: float
    elbo_error: float
    budget: Budget
    verdict: Verdict
    shape: Shape
    passes: int = 0
    rows_used: int = 0
    rows_dropped: int = 0
    refined: bool = False  # whether the draws follow the likelihood itself, and not just a quadratic for it
    markov: bool = True  # whether they are from chains
    draws: Array | None = None  # (chains, draws, parameters); if given, they are the posterior
    effects: Array | None = None  # (chains, draws, columns): the `Structure.columns` that go with those draws
    quadratic: Quadratic | None = None  # the site of a fit whose effects are columns, with the other parameters' prior
    past: PastRows | None = None  # in its place, if the rows were held


def make_fit(
    run: Run, priors: dict[str, Prior], settings: Settings, origin: Origin, warnings: Iterable[Warning]
) -> Record:
    """Give the warnings that were `found`, and keep them in the fit."""
    warnings, names = list(warnings), list(priors)
    if not run.verdict.converged:
        warn(f"The fit did not converge: {run.verdict.reason}.", ConvergenceWarning)
    for each in warnings:
        warn(str(each), type(each))
    if run.draws is not None and not np.isfinite(run.draws).all():
        raise InputError("The posterior could not be sampled. Drop any term that the data cannot measure.")
    steps = pd.RangeIndex(1, len(run.history) + 1, name="iteration")
    diagnostics = Diagnostics(
        converged=run.verdict.converged,
        reason=run.verdict.reason,
        iterations=len(steps),
        passes=run.passes,
        rows_used=run.rows_used,
        rows_dropped=run.rows_dropped,
        khat=run.shape.khat,
        history=pd.DataFrame(run.history, steps, ["elbo", "move", "rate", "draws"]),
        warnings=tuple(map(str, warnings)),
        error_budget=run.budget.worst,
        ratio_spread=run.shape.spread,
        khat_applies=not run.shape.spread < MIN_SPREAD,
        refined=run.refined,
    )
    posterior: Posterior
    if run.draws is None:
        posterior = GaussianPosterior(origin.layout(names), run.mean, np.ascontiguousarray(run.root))
    else:
        posterior = DrawsPosterior(origin.layout(names), run.draws, run.markov)
    return Record(
        mean=pd.Series(posterior.mean, names, name="mean"),
        mcse=pd.Series(run.budget.total, names, name="mcse"),
        elbo=run.elbo,
        elbo_mcse=run.elbo_error,
        prior=priors,
        options=settings.options,
        diagnostics=diagnostics,
        seed=settings.seed,
        _posterior=posterior,
        _origin=origin,
        _effects=HeldEffects(None if run.effects is None else run.effects.astype(np.float32)),
        _quadratic=run.quadratic,
        _past=run.past,
    )


def with_data(origin: Origin, likelihood: Likelihood, summary: Any, units: int) -> Origin:
    """Return the origin with what the pass has learnt of the data."""
    if isinstance(likelihood, Regression):
        sums = fingerprint(likelihood.terms, summary)
    else:
        sums = {"arrays": np.column_stack([summary.mean, summary.sd]).tolist()}
    integrated = origin.multilevel.named(Method.INTEGRATED)
    rule = str(likelihood.integration or "the closed form") if integrated else None
    return replace(origin, units=units, integration=rule, fingerprint=sums)
