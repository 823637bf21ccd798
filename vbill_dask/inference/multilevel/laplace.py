"""A first working likelihood: the Taylor polynomial at the mode of x, as in Laplace's method."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...cholesky.factors import Tiling
from ...core.errors import InputError
from ...core.expansion import covariance_root
from ...core.newton import MAX_STEPS, Mode
from ...core.units import Array
from ...likelihood.working import WorkingLikelihood
from ...priors.conditional import Conditional, LatentPrior, WorkingPosterior
from .target import Data, Exact

_NEAR = 0.25  # the mean squared Newton step of x, in sds, from which θ moves too
_SETTLED_SDS, _SETTLED_STEP = 1.0, 0.03  # a step of θ that is under either ends the search; calibration does the rest
_PAIRS = (
    8  # of mirrored draws of x, over which the scales' score is averaged. At the mode of x, σ would seem too small.
)
_MAX_HALVINGS = 40  # of a step, after which nothing is left of it
_MAX_CANCELLED = 1e6  # of a sum of squares, before it is taken again about a better centre


def _line_search(exact: Exact, given: Conditional, theta: Array) -> Array:
    """Return a higher x on the way from x₀ to the conditional mean. A share t of it gains (t − t²/2) y'D⁻¹y + Δr."""
    start, gain = exact.posterior.likelihood.x, given.decrements[0]
    step, moved = (
        given.draw()[0] - start,
        (theta != exact.posterior.likelihood.theta)[: len(exact.posterior.prior.scales)],
    )
    before = exact.residual(start[None], theta[None]).values[0] if moved.any() else 0.0
    for share in 0.5 ** np.arange(_MAX_HALVINGS):
        after = exact.residual((start + share * step)[None], theta[None]).values[0]
        if after - before >= -(share - share**2 / 2) * gain * 0.9 - 1e-6:
            return start + share * step
    return start


def laplace(
    prior: LatentPrior,
    data: Data,
    x: Array,
    theta: Array,
    gaussian: bool,
    tiling: Tiling,
    rng: np.random.Generator,
    record: Callable[[float, float], None],
) -> tuple[WorkingPosterior, Mode]:
    """Return the working posterior and its mode of θ. `record` is given each step's log density and length in sds.

    A `gaussian` response has an exact working likelihood.
    """
    noise = rng.standard_normal((_PAIRS * bool(len(prior.scales)), len(x)))
    rate, last, mode = 1.0, np.zeros(len(theta)), None
    for _ in range(MAX_STEPS):
        first, second = data(x[None], theta[None]), data.second(x[None], theta[None])
        if not all(np.isfinite(each).all() for each in (*first, second.x.data, second.cross, second.theta)):
            raise InputError("The log-likelihood is not finite at the start. Look for extreme values in the data.")
        working = WorkingLikelihood.taylor(x, theta, first, second)
        posterior = WorkingPosterior(prior, working.as_gaussian() if gaussian else working, tiling)
        posterior = posterior if gaussian else posterior.concave(prior.widened(theta))
        given = posterior.given(theta[None])
        decrement = given.decrements[0]
        near, exact = decrement <= _NEAR * len(x), gaussian and prior.log_fixed.gaussian
        if not (near or exact or np.array_equal(x, higher := _line_search(Exact(posterior, data), given, theta))):
            x = higher
            record(given.direct.values[0], np.sqrt(decrement / len(x)))
            continue
        if len(noise) and not gaussian:
            thetas = np.tile(theta, (2 * _PAIRS, 1))
            draws = posterior.given(thetas).draw(np.concatenate([noise, -noise]))
            scores = Exact(posterior, data).residual(draws, thetas).theta
            score = working.score + np.nan_to_num(scores.mean(axis=0), posinf=0, neginf=0)
            posterior = WorkingPosterior(prior, replace(posterior.likelihood, score=score), tiling)
        mode = posterior.mode(theta, free=gaussian)
        step, sds = mode.point - theta, np.linalg.norm(covariance_root(-mode.expansion.hessian), axis=1)
        record(mode.expansion.value, move := float(np.max(np.abs(step) / sds)))
        if exact and mode.found and np.exp(-2 * step[0]) < _MAX_CANCELLED:
            break
        if (near or not exact) and (rate * move < _SETTLED_SDS or rate * np.abs(step).max() < _SETTLED_STEP):
            break
        rate = rate / 2 if (step / sds) @ (last / sds) < 0 else rate
        longest = np.max(np.abs(step / prior.longest_step)[: len(prior.scales)], initial=1.0)
        theta, last = theta + (1.0 if gaussian else rate / longest) * step, step
        x = _line_search(Exact(posterior, data), posterior.given(theta[None]), theta)
    if mode is None or not mode.expansion.finite:
        raise InputError(
            "The posterior has no mode that could be found. Look for extreme values in the data, or for a "
            "response that the model reproduces exactly, and consider a tighter prior."
        )
    return posterior, mode
