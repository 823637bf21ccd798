"""Unbiased log-likelihoods and gradients at given draws, from subsamples of the pool."""

from dataclasses import dataclass

import numpy as np

from ..core.expansion import Estimate, Expansion
from ..core.units import Array
from ..likelihood.base import Model
from .pool import Pool
from .sampling import ITERATION, RATIOS, Sample, generator

_LEAST_ROWS = 2000
_DRAWS_IN_GROUP, _MOST_GROUPS = 8, 32


@dataclass(frozen=True)
class DifferenceEstimator:
    """The Taylor polynomial `control`, plus a subsample's estimate of what it misses.

    With `uniform`, each draw has a uniform subsample of its own, as in the paper. Otherwise groups of draws
    share one that favours influential units, and its size doubles with each level of effort unless it is `fixed`.
    """

    pool: Pool
    control: Expansion
    size: int
    fixed: bool
    uniform: bool

    def units(self, effort: int) -> int:
        """The size of a subsample."""
        size = self.size if self.fixed else self.size << effort
        return size if self.uniform else min(size, sum(self.pool.sizes))

    def __call__(self, draws: Array, iteration: int, effort: int = 0) -> Estimate:
        pool, size = self.pool, self.units(effort)
        arguments = (self.control.point, draws, (pool.seed, ITERATION, iteration))
        if self.uniform:
            residual = pool.total("subsample", _uniform_residual, size / sum(pool.represented), *arguments)
        else:
            # Several subsamples cost a little more than one, which is repaid only where their noise matters.
            groups = min(len(draws) // _DRAWS_IN_GROUP, _MOST_GROUPS) if effort or pool.whole else 1
            residual = pool.total("subsample", _weighted_residual, size, max(groups, 1), *arguments)
        return self.control.at(draws) + residual

    def values(self, draws: Array, size: int) -> tuple[Array, float]:
        """The log-likelihood alone, from one subsample, and the rows in that. Exact if `size` covers the data."""
        found = self.pool.total("ratios", _residual_values, size, self.control.point, draws, self.pool.seed)
        return self.control.at(draws).values + found[:-1], found[-1]


def _residual_values(
    part: Sample, position: int, share: float, model: Model, size: int, center: Array, draws: Array, seed: int
) -> Array:
    sample = part.thin(np.ceil(size * share), generator(seed, RATIOS, position))
    taylor = model.expand(sample.units, center, sample.weights)
    return np.append(model.values(sample.units, draws, sample.weights) - taylor.at(draws).values, sample.units.rows)


def default_size(units: int, rows: int, parameters: int, uniform: bool) -> int:
    if uniform:  # the paper's 1%, within the range that it tried
        return int(np.clip(units // 100, 50, 10_000))
    # About the mode, m units leave an error of roughly d / sqrt(n m) posterior sd.
    return int(max((30 * parameters) ** 2 / units, _LEAST_ROWS * units / rows, 100))


def _weighted_residual(
    part: Sample,
    position: int,
    share: float,
    model: Model,
    size: int,
    groups: int,
    center: Array,
    draws: Array,
    place: tuple[int, ...],
) -> Estimate:
    rng, probability = generator(*place, position), part.keep_probability(np.ceil(size * share))
    if probability.min(initial=1) == 1:
        return model.residual(part.units, center, draws, part.weights)
    values, gradients, hessian = np.zeros(len(draws)), np.zeros(draws.shape), None
    labels = np.arange(len(draws)) % -(-len(draws) // 2) % groups  # a draw stays with its mirror image
    for group in range(groups):
        index, own = np.flatnonzero(rng.random(len(part)) < probability), labels == group
        found = model.residual(part.units.take(index), center, draws[own], part.weights[index] / probability[index])
        values[own], gradients[own] = found.values, found.gradients
        if found.hessian is not None:
            hessian = found.hessian * own.mean() + (0 if hessian is None else hessian)
    return Estimate(values, gradients, hessian)


def _uniform_residual(
    part: Sample,
    position: int,
    share: float,
    model: Model,
    rate: float,
    center: Array,
    draws: Array,
    place: tuple[int, ...],
) -> Estimate:
    values, gradients = np.zeros(len(draws)), np.zeros(draws.shape)
    if len(part):
        rng, edges = generator(*place, position), np.cumsum(part.weights)
        size = max(round(rate * edges[-1]), 1)
        for s, draw in enumerate(draws):
            # Choosing in proportion to the pool's weights gives every unit of the data the same chance.
            index = np.searchsorted(edges, np.sort(rng.random(size)) * edges[-1])
            one = model.residual(part.units.take(index), center, draw[None], np.full(size, edges[-1] / size))
            values[s], gradients[s] = one.values[0], one.gradients[0]
    return Estimate(values, gradients)
