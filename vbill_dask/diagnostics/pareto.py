"""The shape of the upper tail of importance ratios (Vehtari, Simpson, Gelman, Yao and Gabry)."""

import numpy as np
from scipy import special

from ..core.units import Array

HEAVY_TAIL = 0.7  # the k above which those authors find importance sampling unusable
# k ignores scale, so ratios that are all close to 1 can have any k. Under this coefficient of variation, importance
# sampling would keep over 90% of the draws' worth, whatever k is.
MIN_SPREAD = 0.3
_TAIL_SHARE, _TAIL_ROOTS = 0.2, 3  # the tail is the largest min(0.2 S, 3 √S) of S ratios, as they advise
_MIN_TAIL = 5
_PRIOR_K, _PRIOR_DRAWS = 0.5, 10  # their weak prior
_GRID, _GRID_SCALE = 30, 3  # Zhang and Stephens' grid of 30 + √n values, scaled by three times the first quartile


def _ordered(log_ratios: Array) -> Array:
    return np.sort(np.where(np.isnan(log_ratios), -np.inf, log_ratios))


def ratio_spread(log_ratios: Array) -> float:
    """Return the ratios' sd over their mean."""
    if not len(log_ratios):
        return np.nan
    return float(len(log_ratios) * special.softmax(_ordered(log_ratios)).std())


def pareto_k(log_ratios: Array) -> float:
    """Return Zhang and Stephens' estimate of the shape of a generalised Pareto tail, as ArviZ and loo report it."""
    ordered = _ordered(log_ratios)
    size = int(np.ceil(min(_TAIL_SHARE * len(ordered), _TAIL_ROOTS * np.sqrt(len(ordered)))))
    if size < _MIN_TAIL:
        return np.nan
    ordered -= ordered[-1]
    cutoff = max(ordered[-size - 1], np.log(np.finfo(float).tiny))
    excess = np.exp(ordered[ordered > cutoff]) - np.exp(cutoff)
    if (size := len(excess)) < _MIN_TAIL:
        return np.inf if ordered[-_MIN_TAIL] < 0 else np.nan  # a few ratios hold all the weight, or all are equal
    points, quartile = _GRID + int(np.sqrt(size)), excess[int(size / 4 + 0.5) - 1]
    grid = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (_GRID_SCALE * quartile)
    shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
    best = special.softmax(size * (np.log(-grid / shapes) - shapes - 1)) @ grid
    return float((size * np.log1p(-best * excess).mean() + _PRIOR_DRAWS * _PRIOR_K) / (size + _PRIOR_DRAWS))
