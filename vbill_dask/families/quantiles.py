"""Quantile functions that turn uniforms into outcomes, far faster than SciPy's."""

import numpy as np
from scipy import special

from ..core.units import TINY, Array

_LARGE_MEAN = 25  # from here, the Cornish-Fisher expansion gets a probability right to 0.004
_MAX_TERMS = 80  # over ten sds above that mean


def unit_gamma(uniforms: Array, log_shape: Array) -> Array:
    """Return quantiles of the gamma distribution with mean 1."""
    return special.gammaincinv(np.exp(log_shape), uniforms) * np.exp(-log_shape)


def count_quantile(uniforms: Array, mean: Array, chance: Array | float) -> Array:
    """Return quantiles of a binomial with this mean and chance, or of a Poisson if the chance is 0."""
    z, chance, small = special.ndtri(uniforms), np.maximum(chance, TINY), mean < _LARGE_MEAN
    cornish_fisher = np.round(mean + np.sqrt(mean * (1 - chance)) * z + (1 - 2 * chance) * (z**2 - 1) / 6)
    mass = np.exp(mean * (np.log1p(-chance) / chance))
    left, count = np.where(small, uniforms - mass, 0.0), np.zeros(cornish_fisher.shape)
    for k in range(1, _MAX_TERMS):
        if not (more := left > 0).any():
            break
        mass = mass * (mean - (k - 1) * chance) / (k * (1 - chance))
        count += more
        left -= mass
    return np.where(small, count, cornish_fisher)
