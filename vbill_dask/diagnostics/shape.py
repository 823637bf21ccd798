"""How well the fitted Gaussian matches the posterior, from importance ratios at its draws."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..core.draws import antithetic_points
from ..core.seeds import Stream, generator
from ..core.units import Array
from ..estimator.difference import DifferenceEstimator
from ..estimator.judging import Centered
from ..inference.ascent import Outcome
from .pareto import LEAST_SPREAD, pareto_k, ratio_spread

_FIRST_DRAWS, _MOST_DRAWS = 128, 4096  # enough to see the ratios' spread; enough to give k to about 0.1
_WORK = 6e7  # GLM rows evaluated, which takes about a second
_EXACT_ROWS = 5000  # up to here every row is used, and beyond, a subsample of about this many
_LEAST_UNITS = 100
_MOST_CELLS = 1_000_000  # draws times parameters, in one message
_STEADY = 0.03  # if the loop's own ratios spread less than this, no more are drawn
_DISTORTED = 0.2  # a mean's error in sds, or an sd's as a proportion, beyond sampling error
_FACTOR_ERROR = 1.5  # times too wide or too narrow


class Shape(NamedTuple):
    khat: float
    spread: float  # of the ratios
    distorted: Array  # whether each reported mean or sd is clearly wrong


def judge_shape(outcome: Outcome, centered: Centered, estimator: DifferenceEstimator) -> Shape:
    totals, q, likelihood = centered.totals, outcome.q, centered.pool.likelihood
    root, small = likelihood.basis @ q.root, totals.rows <= _EXACT_ROWS
    sd, full_sd = np.linalg.norm(root, axis=1), np.linalg.norm(likelihood.basis @ q.precision_root, axis=1)
    distorted, ratios = np.abs(np.log(sd / full_sd)) > np.log(_FACTOR_ERROR), outcome.log_ratios
    if not len(ratios) or ratios.std() < _STEADY:
        return Shape(pareto_k(ratios), ratio_spread(ratios), distorted)
    size = totals.units if small else max(round(_EXACT_ROWS * totals.units / totals.rows), _LEAST_UNITS)
    rng = generator(centered.pool.seed, Stream.RATIOS)

    def draw(count: int) -> tuple[Array, Array, float]:
        """Return noise, log ratios, and one draw's work, which a few long panels can make far more than expected."""
        noise = antithetic_points(count, len(sd), "rqmc", rng)
        draws = q.mean + noise @ q.root.T
        found = [estimator.values(batch, size) for batch in np.array_split(draws, -(-draws.size // _MOST_CELLS))]
        values = np.concatenate([each for each, _ in found]) + centered.log_prior(draws).values
        return noise, values + np.einsum("sd,sd->s", noise, noise) / 2, found[0][1] * likelihood.cost

    noise, ratios, work = draw(_FIRST_DRAWS)
    count = int(min(_MOST_DRAWS, _WORK / max(work, 1)))
    if not ratios.std() < LEAST_SPREAD / 2 and count > _FIRST_DRAWS:
        noise, ratios, _ = draw(count)
    return Shape(pareto_k(ratios), ratio_spread(ratios), distorted | _reweighted_differs(noise @ root.T / sd, ratios))


def _reweighted_differs(standard: Array, log_ratios: Array) -> Array:
    """The Pareto k sees only the tail. This sees a posterior that a wall or a shoulder has bent."""
    weights = special.softmax(np.where(np.isnan(log_ratios), -np.inf, log_ratios))
    mean = weights @ standard
    sd, noise = np.sqrt(weights @ (standard - mean) ** 2), np.sqrt(weights @ weights)
    return np.maximum(np.abs(mean), np.abs(sd - 1)) > _DISTORTED + np.sqrt(2 * np.log(1 + len(mean))) * noise
