"""Unbiased log-likelihoods and gradients at given draws, from subsamples of the pool."""

from dataclasses import dataclass

import numpy as np

from ..core.expansion import Estimate, Expansion
from ..core.seeds import Stream, generator
from ..core.units import Array
from ..likelihood.base import Likelihood
from .pool import FEW_GROUPS, Pool, group_deviations
from .sampling import Sample

_MIN_ROWS, _MIN_UNITS = 500, 100  # in a subsample; with fewer, Python's overhead would be most of the cost
_MIN_PER_PARAMETER = 8  # a subsample also gives a Hessian, whose noise grows as d / m
_AIMED_ERROR = 1 / 30  # posterior sd in one iteration, which a few iterations average to under the tolerance
_DRAWS_IN_GROUP, _MAX_GROUPS = 8, 32  # each group costs a Taylor polynomial, which eight draws repay
_PAPER_SHARE, _PAPER_RANGE = 100, (50, 10_000)  # the paper takes 1 unit in 100, and tried subsamples in this range


@dataclass(frozen=True)
class DifferenceEstimator:
    """The Taylor polynomial `control`, plus a subsample's estimate of what it misses.

    With q_i the polynomial of unit i and π_i its chance of being in the subsample S, the estimate is
    Σ_all q_i(θ) + Σ_S (ℓ_i(θ) − q_i(θ)) / π_i.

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

    def groups(self, draws: int, effort: int) -> int:
        """Return how many subsamples an iteration takes."""
        if self.uniform:
            return draws
        # Several cost a little more than one, which is repaid only where their noise matters.
        return max(min(draws // _DRAWS_IN_GROUP, _MAX_GROUPS), 1) if effort or self.pool.whole else 1

    def errors(self, draws: Array, effort: int) -> Array:
        """Return rows E whose E'E estimates the covariance that one subsample gives the draws' mean gradient."""
        pool, size = self.pool, self.units(effort)
        if size >= sum(pool.sizes) and not self.uniform:
            return np.zeros((0, draws.shape[1]))
        arguments = size, self.uniform, self.control.point, draws, pool.seed
        rows = pool.total("audit", _subsample_errors, *arguments, work=size * len(draws))
        return np.reshape(rows, (-1, 1 + draws.shape[1]))[:, 1:]

    def __call__(self, draws: Array, iteration: int, effort: int = 0) -> Estimate:
        pool, size = self.pool, self.units(effort)
        arguments = (self.control.point, draws, (pool.seed, Stream.ITERATION, iteration))
        if self.uniform:
            residual = pool.total("subsample", _uniform_residual, size / sum(pool.represented), *arguments)
        else:
            groups = self.groups(len(draws), effort)
            residual = pool.total("subsample", _weighted_residual, size, groups, *arguments, work=size * len(draws))
        return self.control.at(draws) + residual


def _subsample_errors(
    part: Sample,
    position: int,
    share: float,
    likelihood: Likelihood,
    size: int,
    uniform: bool,
    center: Array,
    draws: Array,
    seed: int,
) -> list[Array]:
    """A unit of weight w, kept with chance p, adds (1 − p) (w / p)² times its squared residual to the variance."""
    if not len(part):
        return []
    rng, size = generator(seed, Stream.SUBSAMPLE_AUDIT, position), np.ceil(size * share)
    probability = np.minimum(size * part.weights / part.weights.sum(), 1) if uniform else part.keep_probability(size)
    kept = np.flatnonzero(rng.random(len(part)) < probability)
    scale = part.weights / probability * (1.0 if uniform else np.sqrt(1 - probability))  # the paper's has replacement
    return group_deviations(likelihood, part.units.take(kept), scale[kept], center, draws, FEW_GROUPS, rng)


def default_size(units: int, rows: int, parameters: int, uniform: bool) -> int:
    if uniform:
        return int(np.clip(units // _PAPER_SHARE, *_PAPER_RANGE))
    # About the mode, m units leave an error of roughly d / sqrt(n m) posterior sd.
    least = max(_MIN_ROWS, _MIN_PER_PARAMETER * parameters) * units / rows
    return int(max((parameters / _AIMED_ERROR) ** 2 / units, least, _MIN_UNITS))


def _weighted_residual(
    part: Sample,
    position: int,
    share: float,
    likelihood: Likelihood,
    size: int,
    groups: int,
    center: Array,
    draws: Array,
    place: tuple[int, ...],
) -> Estimate:
    rng, probability = generator(*place, position), part.keep_probability(np.ceil(size * share))
    if probability.min(initial=1) == 1:
        return likelihood.residual(part.units, center, draws, part.weights)
    values, gradients, hessian = np.zeros(len(draws)), np.zeros(draws.shape), None
    labels = np.arange(len(draws)) % -(-len(draws) // 2) % groups  # a draw stays with its mirror image
    for group in range(groups):
        index, own = np.flatnonzero(rng.random(len(part)) < probability), labels == group
        residuals = likelihood.residual(
            part.units.take(index), center, draws[own], part.weights[index] / probability[index]
        )
        values[own], gradients[own] = residuals.values, residuals.gradients
        if residuals.hessian is not None:
            hessian = residuals.hessian * own.mean() + (0 if hessian is None else hessian)
    return Estimate(values, gradients, hessian)


def _uniform_residual(
    part: Sample,
    position: int,
    share: float,
    likelihood: Likelihood,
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
            one = likelihood.residual(part.units.take(index), center, draw[None], np.full(size, edges[-1] / size))
            values[s], gradients[s] = one.values[0], one.gradients[0]
    return Estimate(values, gradients)
