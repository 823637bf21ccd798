"""Standard normal noise, from scrambled Sobol points or independent ones."""

from functools import lru_cache

import numpy as np
from scipy import special

from .units import Array

_SOBOL_BITS = 30  # SciPy's default
_MAX_SHIFTED = 4096  # coordinates; beyond this, scrambling is a small part of an iteration
_MIN_WHITENED = 8  # pairs; whitening fewer would thin the fourth moments by over a quarter


def power_of_two(least: int) -> int:
    """Return the smallest power of two that is at least this. Sobol points are balanced in such numbers."""
    return 1 << (least - 1).bit_length()


def normal_points(count: int, dimension: int, sampler: str, rng: np.random.Generator) -> Array:
    if sampler == "mc":
        return rng.standard_normal((count, dimension))
    from scipy.stats import qmc

    points = qmc.Sobol(dimension, bits=_SOBOL_BITS, rng=rng).random_base2((count - 1).bit_length())[:count]
    return special.ndtri(points + 2.0 ** -(_SOBOL_BITS + 1))  # the middle of each cell, since a point can be 0


def antithetic_points(count: int, dimension: int, sampler: str, rng: np.random.Generator) -> Array:
    """Points and then their negatives, which makes the average of every odd function exact."""
    half = normal_points(-(-count // 2), dimension, sampler, rng)
    return np.concatenate([half, -half])


def whitened(points: Array) -> Array:
    """The nearest points whose second moments are exactly a standard normal's, or the same on average if too few."""
    left, _, right = np.linalg.svd(points, full_matrices=False)
    return np.sqrt(max(points.shape)) * left @ right


@lru_cache(maxsize=32)
def _scrambled_cells(count: int, dimension: int) -> Array:
    uniform = special.ndtr(normal_points(count, dimension, "rqmc", np.random.default_rng(0)))
    return (uniform * 2**_SOBOL_BITS).astype(np.int64)


def matched_points(count: int, dimension: int, sampler: str, rng: np.random.Generator) -> Array:
    """Antithetic points. Enough Sobol ones are whitened too, so that the average of every cubic is exact.

    That removes the noise from a posterior's skew. It thins the fourth moments by a part in count / 4.
    """
    pairs = -(-count // 2)
    if sampler == "mc" or pairs * dimension > _MAX_SHIFTED:
        half = normal_points(pairs, dimension, sampler, rng)
    else:  # a random digital shift of one scrambled net, which costs a twentieth of scrambling again
        cells = _scrambled_cells(pairs, dimension) ^ rng.integers(1 << _SOBOL_BITS, size=dimension)
        half = special.ndtri((cells + 0.5) * 2.0**-_SOBOL_BITS)
    if sampler == "rqmc" and pairs >= max(dimension, _MIN_WHITENED):
        half = whitened(half)
    return np.concatenate([half, -half])
