"""A start for the loop when there are only noisy gradients: Newton's method, with Hessians fitted to them."""

from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import numpy as np

from ..core.draws import antithetic_points, power_of_two
from ..core.newton import MAX_STEPS
from ..core.units import Array

MAX_DRAWS = 1 << 15  # in one iteration; each is a call to Python, so this takes about a second
_MIN_DRAWS, _DRAWS_PER_PARAMETER = 32, 8  # the Hessian is a regression of noisy gradients on the draws
_FIRST_SD = 1e-3  # relative to the start: small, since sds can grow quickly but a draw may not be finite
_MAX_GROWTH = 10  # of an sd in one step
_RETREAT = 4  # divides the sds when a gradient is not finite
_SETTLED = 1.0  # the log of a variance changes by less, and a mean by fewer sds, once the search is over
_NOISE_SDS = 3  # a step within so many of its own standard errors is noise
_CHECK_SHARE, _MIN_CHECKS = 8, 8  # the far end of a step is checked with an eighth of the draws, or this many
_SHRINK, _MAX_SHRINKS = 3, 30  # of a step that overshoots
_JITTER = 0.3  # the most noise in a step, in posterior sds


class Start(NamedTuple):
    mean: Array
    precision: Array
    draws: int  # enough for a steady step


def find_start(gradients: Callable[[Array, int], Array], mean: Array, rng: np.random.Generator) -> Start:
    """Return a first Gaussian for the loop. `gradients` takes draws, and a number that is new in each call."""
    size, calls = len(mean), count()
    root = np.diag(_FIRST_SD * np.maximum(np.abs(mean), 1))
    draws = max(_MIN_DRAWS, power_of_two(_DRAWS_PER_PARAMETER * size))
    for _ in range(MAX_STEPS):
        noise = antithetic_points(draws, size, "rqmc", rng)
        whitened = gradients(mean + noise @ root.T, next(calls)) @ root
        if not np.isfinite(whitened).all():
            root = root / _RETREAT
            continue
        slopes, pairs = np.linalg.lstsq(noise, whitened)[0], (whitened[: draws // 2] + whitened[draws // 2 :]) / 2
        values, vectors = np.linalg.eigh(-(slopes + slopes.T) / 2)
        values = np.maximum(np.abs(values), 1 / _MAX_GROWTH**2)
        change = vectors / np.sqrt(values)
        root, pairs, scaled = root @ change, pairs @ change, np.abs(np.log(values)).max() < _SETTLED
        step, jitter = pairs.mean(axis=0), pairs.std(axis=0).max() / np.sqrt(len(pairs))
        near = np.abs(step).max() < _SETTLED + _NOISE_SDS * jitter
        if near and jitter > _JITTER and draws < MAX_DRAWS:
            draws *= 2
        elif near and scaled:
            break
        direction = root @ step
        for _ in range(0 if near else _MAX_SHRINKS):  # shorten a step whose far end slopes back steeply
            ends = np.tile(mean + direction, (max(draws // _CHECK_SHARE, _MIN_CHECKS), 1))
            if gradients(ends, next(calls)).mean(axis=0) @ root @ step > -(step @ step) / 2:
                break
            direction = direction / _SHRINK
        mean = mean + direction
    inverse = np.linalg.inv(root)
    return Start(mean, inverse.T @ inverse, draws)
