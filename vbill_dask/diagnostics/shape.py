"""Whether the Gaussian is enough, judged for each parameter by the score residual at its draws.

Write z for a parameter in sds from its mean, and r for the gradient of log(posterior / Gaussian) along the line on
which the others follow it, in the same units. For a Gaussian posterior, r = 0. To the leading order:

- the parameter's true variance is 1 + E[r²] times the Gaussian's;
- its skewness γ is twice the slope of r on z²;
- the ends of its 95% interval are off by γ (1.96² − 1) / 6, by Cornish and Fisher's expansion.

Unlike importance ratios, which add up the misfit of all the parameters, this does not grow with their number.
"""

from typing import NamedTuple

import numpy as np

from ..core.draws import antithetic_points, power_of_two
from ..core.expansion import Density
from ..core.units import Array, Matrix
from ..inference.ascent import Outcome
from .pareto import pareto_k, ratio_spread

# The Gaussian is enough if it is within about what 1,000 draws of MCMC would give.
_MAX_END_ERROR, _MAX_SD_ERROR = 0.1, 0.025  # in sds, and as a proportion
_END = 1.96
# The loop's own few draws give E[r²] to within a factor of about two. Skew alone reaches the limit at 0.015, and an sd
# at 0.05, so only between these two values need more draws be taken.
SURELY_GAUSSIAN, SURELY_NOT = 0.004, 0.12
_DRAW_RANGE, _WORK = (128, 1024), 1e7  # the work, in GLM rows, takes about a fifth of a second
_FACTOR_ERROR = 1.5  # times too wide or too narrow


class Shape(NamedTuple):
    khat: float
    spread: float  # of the importance ratios
    distorted: Array  # whether the Gaussian is not enough for each reported parameter


def distorted(z: Array, r: Array) -> Array:
    """Return whether each parameter is too far from Gaussian, from (draws, parameters) arrays as described above."""
    r, squares = r - r.mean(axis=0), z**2 - np.mean(z**2, axis=0)
    skewness, sd_error = 2 * np.sum(r * squares, axis=0) / np.sum(squares**2, axis=0), np.mean(r**2, axis=0) / 2
    end_error = np.abs(skewness) * (_END**2 - 1) / 6 + _END * sd_error
    return ~((end_error <= _MAX_END_ERROR) & (sd_error <= _MAX_SD_ERROR))


def draw_count(work: float) -> int:
    """Return how many draws to judge by, if each costs this work."""
    return int(np.clip(power_of_two(int(_WORK / max(work, 1))), *_DRAW_RANGE))


def _narrowed(outcome: Outcome, basis: Matrix) -> Array:
    """Return whether a factor covariance has got each sd clearly wrong."""
    sd, full = (np.linalg.norm(basis @ root, axis=1) for root in (outcome.q.root, outcome.q.precision_root))
    return np.abs(np.log(sd / full)) > np.log(_FACTOR_ERROR)


def shape_from_loop(outcome: Outcome, basis: Matrix) -> Shape:
    """Return the shape of a posterior that the loop has shown to be surely Gaussian."""
    return Shape(pareto_k(outcome.log_ratios), ratio_spread(outcome.log_ratios), _narrowed(outcome, basis))


def measure_shape(
    outcome: Outcome, basis: Matrix, likelihood: Density, log_prior: Density, count: int, rng: np.random.Generator
) -> Shape:
    q = outcome.q
    noise, reported = antithetic_points(count, len(q.mean), "rqmc", rng), basis @ q.precision_root
    steps, directions = noise @ q.root.T, (reported / np.linalg.norm(reported, axis=1, keepdims=True)).T
    log_posterior = likelihood(q.mean + steps) + log_prior(q.mean + steps)
    whitened = steps @ q.precision @ q.precision_root
    z, r = whitened @ directions, (log_posterior.gradients @ q.precision_root + whitened) @ directions
    log_ratios = log_posterior.values + np.einsum("sd,sd->s", noise, noise) / 2
    return Shape(pareto_k(log_ratios), ratio_spread(log_ratios), distorted(z, r) | _narrowed(outcome, basis))
