"""The table of parameters, with scales and correlations also on their natural scale."""

from itertools import combinations

import numpy as np
import pandas as pd

from ..core.covariance import effect_root
from ..core.units import Array
from .posterior import Posterior, fixed_points, half_width

_CORRELATION_DRAWS = 2048


def table(posterior: Posterior, mcse: Array, level: float) -> pd.DataFrame:
    mean, sd, names, origin, z = posterior.mean, posterior.sd, posterior.names, posterior.origin, half_width(level)
    rows = dict(zip(names, np.column_stack([mean, sd, mean - z * sd, mean + z * sd, mcse]), strict=True))

    def add(name: str, row: Array) -> None:
        while name in rows:  # a column may be called sigma
            name += "_"
        rows[name] = row

    def add_exponential(name: str, j: int, power: float) -> None:
        center, spread = power * mean[j], power * sd[j]
        with np.errstate(over="ignore"):
            average, ends = np.exp(center + spread**2 / 2), np.exp(center + spread * np.array([-z, z]))
            add(name, np.r_[average, average * np.sqrt(np.expm1(spread**2)), ends, average * power * mcse[j]])

    extra, first = origin.family and next(iter(origin.distribution().others), None), posterior.variances.start
    if extra:
        add_exponential(extra.removeprefix("log_"), len(origin.terms), 1.0)
    for i, effect in enumerate(origin.effects):
        add_exponential(f"sd({effect}|{origin.group})", first + i, 0.5)
    if len(origin.effects) > 1:
        own = slice(first + len(origin.effects), None)
        draws = _correlations(mean[own], posterior.root[own], len(origin.effects))
        for (a, b), values in zip(combinations(origin.effects, 2), draws, strict=True):
            ends, error = np.quantile(values, [0.5 - level / 2, 0.5 + level / 2]), np.max(mcse[own] / sd[own])
            add(f"cor({a},{b}|{origin.group})", np.r_[values.mean(), values.std(), ends, values.std() * error])
    return pd.DataFrame(list(rows.values()), list(rows), ["mean", "sd", "lower", "upper", "mcse"])


def _correlations(mean: Array, root: Array, size: int) -> Array:
    """(pairs, draws). From three effects up, the parameters are partial correlations, and these are not."""
    draws = mean + fixed_points(_CORRELATION_DRAWS, len(mean)) @ np.linalg.qr(root.T)[1]
    roots = np.array([effect_root(np.r_[np.zeros(size), draw], size) for draw in draws])
    return (roots @ roots.swapaxes(1, 2)).T[np.triu_indices(size, 1)]
