"""The shape of the upper tail of importance ratios (Vehtari, Simpson, Gelman, Yao and Gabry)."""

import numpy as np
from scipy import special

from ..core.units import Array


def pareto_k(log_ratios: Array) -> float:
    """Zhang and Stephens' estimate for a generalised Pareto tail, shrunk a little towards 0.5.

    That estimate ignores scale, so ratios that are all within a hair of 1 can seem heavy-tailed. It is
    therefore held under a bound that sees their size: a multiple of Hill's estimate, or of the largest log excess.
    """
    ordered = np.sort(np.where(np.isnan(log_ratios), -np.inf, log_ratios))
    size = int(min(len(ordered) / 5, 3 * np.sqrt(len(ordered))))
    if size < 2:
        return np.nan
    above = ordered[-size:] - ordered[-size - 1]
    if not above[-1] < 600:
        return np.inf
    excess, hill = np.expm1(above), above.mean()
    quartile = excess[max(int(size / 4 + 0.5) - 1, 0)]
    if quartile <= 0:
        return float(hill)
    points = 30 + int(np.sqrt(size))
    grid = 1 / excess[-1] + (1 - np.sqrt(points / (np.arange(points) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
    best = special.softmax(size * (np.log(-grid / shapes) - shapes - 1)) @ grid
    return float(min((size * np.log1p(-best * excess).mean() + 5) / (size + 10), max(3 * hill, above[-1] / 3.75)))
