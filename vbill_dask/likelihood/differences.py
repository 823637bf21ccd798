"""Central differences of a function that gives a value, or a vector, for each unit."""

from collections.abc import Callable
from itertools import combinations

import numpy as np

from ..core.units import TINY, Array

PerUnit = Callable[[Array], Array]  # from the parameters to (units, ...)
_CHANGE = 3e-4  # in a unit's log-likelihood, for one step: truncation and rounding are then both near 1e-8
_FIRST_STEP = 1e-4  # relative to the start, before anything is known of a parameter's scale
_MAX_RESCALING, _MAX_ROUNDS = 1e3, 12  # together they reach any scale that a float can differ by
_CLOSE_ENOUGH = 3  # a step within this factor of the best loses under a digit
_LARGE_VALUE = 1e3  # a larger log-likelihood has more rounding error, and gets a longer step in proportion
_MIN_STEP = 1e-10  # relative to the parameter, so that the step keeps six digits when added to it


def first_steps(start: Array) -> Array:
    return _FIRST_STEP * np.maximum(np.abs(start), 1)


def slopes(function: PerUnit, point: Array, steps: Array) -> Array:
    """Return central differences, as (units, ..., parameters)."""
    return np.stack(
        [
            (function(point + move) - function(point - move)) / (2 * step)
            for move, step in zip(np.diag(steps), steps, strict=True)
        ],
        -1,
    )


def expand(function: PerUnit, point: Array, steps: Array, weights: Array) -> tuple[Array, Array, Array]:
    """Each unit's value and gradient, and the weighted sum of their Hessians."""
    values, moves = function(point), np.diag(steps)
    gradients, bends = np.empty((len(values), len(point))), np.empty((len(point),) * 2)
    for i, move in enumerate(moves):
        up, down = function(point + move) - values, function(point - move) - values
        gradients[:, i], bends[i, i] = (up - down) / (2 * steps[i]), weights @ (up + down)
    for i, j in combinations(range(len(point)), 2):
        both = (function(point + moves[i] + moves[j]) - values) + (function(point - moves[i] - moves[j]) - values)
        bends[i, j] = bends[j, i] = (weights @ both - bends[i, i] - bends[j, j]) / 2
    return values, gradients, bends / steps / steps[:, None]


def choose_steps(function: PerUnit, point: Array, steps: Array) -> Array:
    """Steps that suit each parameter's scale, found from these."""
    values, steps = function(point), steps.copy()
    for i, direction in enumerate(np.eye(len(point))):
        for _ in range(_MAX_ROUNDS):
            up, down = (
                function(point + steps[i] * direction) - values,
                function(point - steps[i] * direction) - values,
            )
            sizes = (up - down) ** 2 / 4 + np.abs(up + down)
            change = np.sqrt(sizes.sum() / max(np.count_nonzero(sizes), 1)) / (1 + np.abs(values).mean() / _LARGE_VALUE)
            ratio = _CHANGE / max(change, TINY) if np.isfinite(change) else 0.0
            ratio = np.clip(ratio, 1 / _MAX_RESCALING, _MAX_RESCALING)
            if 1 / _CLOSE_ENOUGH < ratio < _CLOSE_ENOUGH or (change == 0 and steps[i] >= 1):
                break
            steps[i] *= ratio
    return np.maximum(steps, _MIN_STEP * np.abs(point))
