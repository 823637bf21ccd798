"""A start for the loop when there are only noisy gradients: Newton's method, with Hessians fitted to them."""

from collections.abc import Callable
from itertools import count
from typing import NamedTuple

import numpy as np

from ..core.draws import antithetic_points
from ..core.units import Array

MOST_DRAWS = 1 << 15
_STEPS = 100
_JITTER = 0.3  # the most noise in a step, in posterior sds


class Start(NamedTuple):
    mean: Array
    precision: Array
    draws: int  # enough for a steady step


def find_start(gradients: Callable[[Array, int], Array], mean: Array, rng: np.random.Generator) -> Start:
    """`gradients` takes draws, and a number that is new in each call."""
    size, calls = len(mean), count()
    root, draws = np.diag(1e-3 * np.maximum(np.abs(mean), 1)), max(32, 1 << (8 * size - 1).bit_length())
    for _ in range(_STEPS):
        noise = antithetic_points(draws, size, "rqmc", rng)
        found = gradients(mean + noise @ root.T, next(calls)) @ root
        if not np.isfinite(found).all():
            root = root / 4
            continue
        slopes, pairs = np.linalg.lstsq(noise, found)[0], (found[: draws // 2] + found[draws // 2 :]) / 2
        values, vectors = np.linalg.eigh(-(slopes + slopes.T) / 2)
        values = np.maximum(np.abs(values), 0.01)  # no sd grows more than tenfold at once
        change = vectors / np.sqrt(values)
        root, pairs, scaled = root @ change, pairs @ change, np.abs(np.log(values)).max() < 1
        step, jitter = pairs.mean(axis=0), pairs.std(axis=0).max() / np.sqrt(len(pairs))
        near = np.abs(step).max() < 1 + 3 * jitter
        if near and jitter > _JITTER and draws < MOST_DRAWS:
            draws *= 2
        elif near and scaled:
            break
        direction = root @ step
        for _ in range(0 if near else 30):  # shorten a step whose far end slopes back steeply
            ends = np.tile(mean + direction, (max(draws // 8, 8), 1))
            if gradients(ends, next(calls)).mean(axis=0) @ root @ step > -0.5 * (step @ step):
                break
            direction = direction / 3
        mean = mean + direction
    inverse = np.linalg.inv(root)
    return Start(mean, inverse.T @ inverse, draws)
