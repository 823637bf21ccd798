"""The difference estimator with its subsample held fixed: a smooth log-likelihood that is cheap enough for MCMC."""

from dataclasses import dataclass

import numpy as np

from ..core.expansion import Density, Estimate, Expansion
from ..core.seeds import Stream, generator
from ..core.units import Array
from ..likelihood.base import Likelihood
from ..likelihood.rows import GLM
from .pool import Pool
from .sampling import Sample


@dataclass(frozen=True)
class Surrogate:
    """A subsample of the pool, gathered in this process."""

    pool: Pool
    sample: Sample
    density: Density
    rest: Expansion | None = None  # what the polynomial adds to the subsample's own log-likelihood

    @staticmethod
    def of(pool: Pool, polynomial: Expansion, size: int) -> "Surrogate":
        """Take about `size` units, or the whole pool if that is under twice as many."""
        rate = 1.0 if 2 * size >= sum(pool.sizes) else size / sum(pool.sizes)
        sample = Sample.concatenate(pool.each("surrogate", _systematic, rate, pool.seed, work=size))
        own = pool.likelihood.bound(sample.units, sample.weights)
        if pool.whole and rate == 1:
            return Surrogate(pool, sample, own)
        rest = polynomial - pool.likelihood.expand(sample.units, polynomial.point, sample.weights)
        return Surrogate(pool, sample, lambda draws: own(draws) + rest.at(draws), rest)

    @property
    def units(self) -> int:
        return len(self.sample)

    @property
    def whole(self) -> bool:
        """Whether it is all of the pool."""
        return self.units == sum(self.pool.sizes)

    @property
    def work(self) -> float:
        """The cost of evaluating one draw, in units of one GLM row."""
        likelihood, units = self.pool.likelihood, self.sample.units
        return units.rows * (likelihood.draw_cost(units) if isinstance(likelihood, GLM) else likelihood.cost)

    def __call__(self, draws: Array) -> Estimate:
        return self.density(draws)

    def information(self, draws: Array) -> Array:
        """Return minus the Hessian, averaged over the draws. That of panels is dear, and is taken at their mean."""
        likelihood, sample = self.pool.likelihood, self.sample
        if not isinstance(likelihood, GLM):
            return -self.pool.corrected(draws.mean(axis=0)).hessian
        own = likelihood.sparse_information(sample.units, draws, sample.weights).toarray()
        return own if self.rest is None else own - self.rest.hessian

    def errors(self, draws: Array) -> Array:
        """Return how far the subsample's gradient at each draw is from that of the whole pool."""
        if self.whole:
            return np.zeros(draws.shape)
        return (self(draws) - self.pool.at(draws)).gradients


def _systematic(part: Sample, position: int, share: float, likelihood: Likelihood, rate: float, seed: int) -> Sample:
    """Take units at equal steps of their summed chances, in order of leverage.

    Units that are alike, such as those of one rare level, are then represented almost exactly.
    """
    if rate == 1 or not len(part):
        return part
    probability, order = part.keep_probability(np.ceil(rate * len(part))), np.argsort(part.leverage, kind="stable")
    steps = np.floor(generator(seed, Stream.SURROGATE, position).random() + np.cumsum(probability[order]))
    index = np.sort(order[np.diff(steps, prepend=0) > 0])
    return part.take(index, probability[index])
