"""Standard normal noise, from scrambled Sobol points or independent ones."""

import numpy as np
from scipy import special

from .units import Array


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


def whitened(points: Array) -> Array:
    """The nearest points whose second moments are exactly a standard normal's, or the same on average if too few."""
    left, _, right = np.linalg.svd(points, full_matrices=False)
    return np.sqrt(max(points.shape)) * left @ right


def matched_points(count: int, dimension: int, sampler: str, rng: np.random.Generator) -> Array:
    """Antithetic points. Enough Sobol ones are whitened too, so that the average of every cubic is exact.

    That removes the noise from a posterior's skew. It thins the fourth moments by a part in count / 4.
    """
    half = normal_points(-(-count // 2), dimension, sampler, rng)
    if sampler == "rqmc" and len(half) >= max(dimension, 8):
        half = whitened(half)
    return np.concatenate([half, -half])
