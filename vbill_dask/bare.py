"""The bare algorithm: a Gaussian posterior from any unbiased estimator of the log-likelihood's gradient."""

from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from .core.errors import InputError
from .core.expansion import Estimate
from .core.layout import Free, Layout
from .core.options import Options
from .core.seeds import generator
from .core.units import Array
from .diagnostics.budget import error_budget, loop_verdict
from .diagnostics.cautions import prior_pull
from .diagnostics.shape import Shape
from .engine.progress import Progress
from .fitted.fit import Fit
from .fitting.finishing import Run, make_fit
from .fitting.settings import Settings, check_names
from .inference.ascent import Problem
from .inference.loop import optimize
from .inference.search import MAX_DRAWS, find_start
from .likelihood.user import starting_point
from .priors.defaults import UNSCALED_SD
from .priors.independent import LogPrior, Normal, PriorSpec
from .priors.keys import given_priors
from .results.origin import Origin

_START, _SEARCH, _LOOP = range(3)  # the places of its random streams
_TOLERANCE = 0.02  # posterior sd; every draw is a call to Python, and there is no control variate


@dataclass(frozen=True)
class _Estimator:
    function: Callable[[Array, np.random.Generator], Any]
    seed: int

    def __call__(self, draws: Array, *place: int) -> Estimate:
        """A draw and its mirror image share their random numbers, whose noise then cancels in the curvature."""
        values, gradients = np.full(len(draws), np.nan), np.empty(draws.shape)
        seeds = generator(self.seed, *place).integers(2**63, size=-(-len(draws) // 2))
        for s, draw in enumerate(draws):
            result = self.function(draw.copy(), np.random.default_rng(seeds[s % len(seeds)]))
            if isinstance(result, tuple) and len(result) == 2 and np.ndim(result[1]) == 1:
                values[s], result = result
            if np.shape(result) != draw.shape:
                raise InputError(
                    f"The estimator returned the shape {np.shape(result)}. It must return a gradient of shape "
                    f"{draw.shape}, or a tuple of the log-likelihood and that gradient."
                )
            gradients[s] = result
        return Estimate(values, gradients)


def fit_gradient(
    estimator: Callable[[Array, np.random.Generator], Any],
    start: Sequence[float] | Array,
    *,
    names: Sequence[str] | None = None,
    prior: PriorSpec = None,
    seed: int | None = None,
    options: Options | None = None,
    progress: bool | None = None,
) -> Fit:
    """Fit a Gaussian posterior, given only an unbiased estimator of the log-likelihood's gradient.

    It runs in this process, and has no `khat`. Other keywords are as for `fit`.

    Parameters
    ----------
    estimator : callable
        `estimator(theta, rng)` returns the gradient, taking its random numbers from the NumPy generator `rng`.
        If it returns `(log_likelihood, gradient)`, the fit also has an `elbo`.
    start : list of float
        A value for each parameter.
    names : list of str, optional
        By default x0, x1, ...

    Returns
    -------
    Fit

    Examples
    --------
    >>> import vbill_dask as vb
    >>> def noisy(theta, rng):
    ...     return 100 * (3 - theta) + rng.normal(0, 5, 1)
    >>> vb.fit_gradient(noisy, [0.0], seed=0).summary().loc["x0", ["mean", "sd"]].round(1).tolist()
    [3.0, 0.1]
    """
    settings = Settings.of(prior, seed, options)
    if settings.options.refine == "always":
        raise InputError(
            "fit_gradient cannot refine its Gaussian, since MCMC needs an exact likelihood. Use fit_model."
        )
    if not callable(estimator):
        raise InputError(f"`estimator` must be a function of (theta, rng), not {type(estimator).__name__}.")
    names = [f"x{j}" for j in range(np.size(start))] if names is None else list(map(str, names))
    check_names(names)
    layout = Layout((Free(tuple(names)),))
    point, given, options = starting_point(start, names), given_priors(prior, layout), settings.options
    if options.stop == "auto" and options.tolerance is None:
        options = replace(options, tolerance=_TOLERANCE)
    basis, likelihood = sparse.eye_array(len(names), format="csr"), _Estimator(estimator, settings.seed)
    defaults = {name: Normal(mean, UNSCALED_SD) for name, mean in zip(names, point, strict=True)}
    log_prior = LogPrior(defaults | given, basis)
    first, rng = likelihood(point[None], _START), generator(settings.seed)
    if not np.isfinite(first.gradients).all():
        raise InputError("The gradient is not finite at `start`. Change it.")
    if options.stop == "elbo" and np.isnan(first.values[0]):
        raise InputError("stop='elbo' needs an estimator that returns (log_likelihood, gradient). Use stop='params'.")

    with closing(Progress(progress)) as bar, np.errstate(all="ignore"):
        bar.show("Finding the mode")
        initial = find_start(
            lambda draws, step: (likelihood(draws, _SEARCH, step) + log_prior(draws)).gradients, point, rng
        )
        problem = Problem(
            lambda draws, iteration, effort: likelihood(draws, _LOOP, iteration) + log_prior(draws),
            basis,
            initial.draws,
            max((MAX_DRAWS // initial.draws).bit_length() - 1, 0),
            report=bar.iterating,
        )
        outcome = optimize(problem, initial.mean, initial.precision, options, rng)
    mean, sd = outcome.q.mean, np.linalg.norm(outcome.q.root, axis=1)
    budget, unknown = error_budget(sd, outcome.error), Shape(np.nan, np.nan, np.zeros(len(names), bool))
    run = Run(
        outcome.history,
        mean,
        outcome.q.root,
        outcome.elbo,
        outcome.elbo_error,
        budget,
        loop_verdict(outcome, budget, options),
        unknown,
    )
    pulled = prior_pull(layout, mean, sd, {name: defaults[name] for name in defaults.keys() - given})
    return Fit._of(make_fit(run, log_prior.priors, replace(settings, options=options), Origin(), pulled))
