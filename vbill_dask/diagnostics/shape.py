"""How well the fitted Gaussian matches the posterior, from importance ratios at its draws."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..core.draws import antithetic_points
from ..core.units import Array
from ..estimator.centering import Centered
from ..estimator.difference import DifferenceEstimator
from ..inference.loop import Outcome
from .pareto import pareto_k

_DRAWS = 1024
_WORK = 3e7  # GLM rows evaluated
_EXACT_ROWS = 5000
_MOST_CELLS = 1_000_000  # draws times parameters, in one message
_GAUSSIAN = 0.03  # with log ratios this steady, more draws cannot find a heavy tail that matters
_LIGHT_TAIL = 0.12  # the first draws suffice if Hill's estimate, and half the log ratios' sd, are under this
_DISTORTED = 0.2  # a mean's error in sds, or an sd's as a proportion, beyond sampling error
_FACTOR_ERROR = 1.5  # times too wide or too narrow


class Shape(NamedTuple):
    khat: float
    distorted: Array  # whether each reported mean or sd is clearly wrong


def judge_shape(
    outcome: Outcome, centered: Centered, estimator: DifferenceEstimator, rng: np.random.Generator
) -> Shape:
    totals, state, model = centered.totals, outcome.state, centered.pool.model
    root, small = model.basis @ state.root, totals.rows <= _EXACT_ROWS
    sd, full_sd = np.linalg.norm(root, axis=1), np.linalg.norm(model.basis @ state.precision_root, axis=1)
    distorted = np.abs(np.log(sd / full_sd)) > np.log(_FACTOR_ERROR)
    if not len(outcome.log_ratios) or (not small and outcome.log_ratios.std() < _GAUSSIAN):
        return Shape(pareto_k(outcome.log_ratios), distorted)
    rows = max(min(_WORK / _DRAWS / model.cost, _EXACT_ROWS), 1000)
    size = 2 * totals.units if small else max(round(rows * totals.units / totals.rows), 100)

    def draw(count: int) -> tuple[Array, Array, float]:
        """Noise, log ratios, and the work for one draw, which a few long panels can make far more than expected."""
        noise = antithetic_points(count, len(sd), "rqmc", rng)
        draws = state.mean + noise @ state.root.T
        found = [estimator.values(batch, size) for batch in np.array_split(draws, -(-draws.size // _MOST_CELLS))]
        values = np.concatenate([each for each, _ in found]) + centered.log_prior(draws).values
        return noise, values + np.einsum("sd,sd->s", noise, noise) / 2, found[0][1] * model.cost

    noise, ratios, work = draw(_DRAWS // 8)
    tail = np.sort(ratios)[-len(ratios) // 5 :]
    doubtful = not np.max([tail.mean() - tail[0], ratios.std() / 2]) <= _LIGHT_TAIL
    for count in (_DRAWS, 4 * _DRAWS):
        count = int(min(count, 2 * _WORK / max(work, 1)))
        if doubtful and count >= len(ratios):
            more = draw(count)
            noise, ratios = np.concatenate([noise, more[0]]), np.concatenate([ratios, more[1]])
            doubtful = (0.45 if ratios.std() < 2 * _LIGHT_TAIL else 0.2) < pareto_k(ratios) < 1
    return Shape(pareto_k(ratios), distorted | _reweighted_differs(noise @ root.T / sd, ratios))


def _reweighted_differs(standard: Array, log_ratios: Array) -> Array:
    """The Pareto k sees only the tail. This sees a posterior that a wall or a shoulder has bent."""
    weights = special.softmax(np.where(np.isnan(log_ratios), -np.inf, log_ratios))
    mean = weights @ standard
    sd, noise = np.sqrt(weights @ (standard - mean) ** 2), np.sqrt(weights @ weights)
    return np.maximum(np.abs(mean), np.abs(sd - 1)) > _DISTORTED + np.sqrt(2 * np.log(1 + len(mean))) * noise
