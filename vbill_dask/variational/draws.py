"""Standard normal noise, from scrambled Sobol points or independent ones."""

import numpy as np
from scipy import special

from ..units import Array


def normal_points(count: int, dimension: int, sampler: str, rng: np.random.Generator) -> Array:
    if sampler == "mc":
        return rng.standard_normal((count, dimension))
    from scipy.stats import qmc

    bits = 30
    points = qmc.Sobol(dimension, bits=bits, rng=rng).random_base2((count - 1).bit_length())[:count]
    return special.ndtri(points + 2.0 ** -(bits + 1))  # the middle of each cell, since a point can be 0


def antithetic_points(count: int, dimension: int, sampler: str, rng: np.random.Generator) -> Array:
    """Points and then their negatives, which makes the average of every odd function exact."""
    half = normal_points(-(-count // 2), dimension, sampler, rng)
    return np.concatenate([half, -half])
