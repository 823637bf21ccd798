"""The difference estimator with its subsample held fixed: a smooth log-likelihood that is cheap enough for MCMC."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from ..core.expansion import Density, Estimate, Expansion
from ..core.seeds import Stream, generator
from ..core.units import Array
from ..engine.blocks import Blocks, call
from ..likelihood.base import Likelihood
from .pool import Pool
from .sampling import Sample

T = TypeVar("T")


@dataclass(frozen=True)
class _Held:
    """What one worker holds."""

    likelihood: Likelihood
    sample: Sample
    rest: Expansion | None  # the data's Taylor polynomial less the sample's; None if the sample is the data

    def __sizeof__(self) -> int:
        return self.sample.__sizeof__()

    def density(self) -> Density:
        own, rest = self.likelihood.bound(self.sample.units, self.sample.weights), self.rest
        return own if rest is None else lambda draws: own(draws) + rest.at(draws)


@dataclass(frozen=True)
class Surrogate:
    """A subsample of the pool, gathered on one worker. Whatever needs many evaluations is sent there to run."""

    pool: Pool
    held: Any  # the future of a `_Held`
    units: int
    rows: int

    @staticmethod
    def of(pool: Pool, polynomial: Expansion, size: int) -> "Surrogate":
        """Take about `size` units, or the whole pool if that is under twice as many."""
        rate = 1.0 if 2 * size >= sum(pool.sizes) else size / sum(pool.sizes)
        parts = [call(_systematic, part, rate, pool.seed, i) for i, part in enumerate(pool.parts)]
        task = call(_hold, pool.likelihood, None if pool.whole and rate == 1 else polynomial, *parts)
        (held,) = pool.session.submit("surrogate", Blocks([task]))
        return Surrogate(pool, held, *pool.session.compute("surrogate", Blocks([call(_size, held)]))[0])

    @property
    def whole(self) -> bool:
        """Whether it is all of the pool."""
        return self.units == sum(self.pool.sizes)

    @property
    def work(self) -> float:
        """That of one draw, in GLM rows."""
        return self.rows * self.pool.likelihood.cost

    def run(self, function: Callable[..., T], *arguments: Any) -> T:
        """Return function(log-likelihood, *arguments), computed where the subsample is."""
        return self.pool.session.compute("sample", Blocks([call(_run, self.held, function, *arguments)]))[0]

    def __call__(self, draws: Array) -> Estimate:
        return self.pool.at(draws) if self.whole else self.run(_at, draws)  # the pool's parts run side by side

    def error(self, draws: Array) -> Array:
        """Return how far its mean gradient at the draws is from that of the whole pool."""
        if self.whole:
            return np.zeros(draws.shape[1])
        return (self(draws) - self.pool.at(draws)).gradients.mean(axis=0)


def _systematic(part: Sample, rate: float, seed: int, position: int) -> Sample:
    """Take units at equal steps of their summed chances, in order of leverage.

    Units that are alike, such as those of one rare level, are then represented almost exactly.
    """
    if rate == 1 or not len(part):
        return part
    probability, order = part.keep_probability(np.ceil(rate * len(part))), np.argsort(part.leverage, kind="stable")
    steps = np.floor(generator(seed, Stream.SURROGATE, position).random() + np.cumsum(probability[order]))
    index = np.sort(order[np.diff(steps, prepend=0) > 0])
    return part.take(index, probability[index])


def _hold(likelihood: Likelihood, polynomial: Expansion | None, *parts: Sample) -> _Held:
    sample = Sample.concatenate(list(parts))
    rest = polynomial and polynomial - likelihood.expand(sample.units, polynomial.point, sample.weights)
    return _Held(likelihood, sample, rest)


def _size(held: _Held) -> tuple[int, int]:
    return len(held.sample), held.sample.units.rows


def _run(held: _Held, function: Callable[..., T], *arguments: Any) -> T:
    return function(held.density(), *arguments)


def _at(density: Density, draws: Array) -> Estimate:
    return density(draws)
