"""The pool: a weighted sample of units that stays on the workers and stands in for the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np

from ..core.expansion import Estimate, Expansion
from ..core.seeds import Stream, generator
from ..core.units import Array, Units
from ..engine.blocks import Blocks, call
from ..engine.session import Session
from ..likelihood.base import Likelihood
from .integration import differences, thinned
from .sampling import Sample

# An error is measured on this many rows, or more where there are many parameters or few, long panels.
_AUDIT_ROWS, _AUDIT_PER_PARAMETER, _AUDIT_UNITS = 8000, 4, 200
# It comes from the spread between random groups. Each group costs a Hessian, so a wide model has fewer.
_GROUPS, FEW_GROUPS, _WIDE = 16, 4, 200
_LIGHT_WORK = 2e5  # GLM rows, which one thread has finished in about the time of a round trip


@dataclass(frozen=True)
class Pool:
    session: Session
    parts: Sequence[Any]  # futures of Samples
    sizes: Sequence[int]
    represented: Sequence[int]  # units in the data that each part was drawn from
    likelihood: Likelihood
    exact: Expansion  # of the whole data at the centre
    sampled: Expansion  # the pool's estimate of the same
    seed: int
    unit_rows: float = 1.0  # on average

    @property
    def whole(self) -> bool:
        return self.sampled.value == self.exact.value and sum(self.sizes) == sum(self.represented)

    def each(self, name: str, function: Callable[..., Any], *arguments: Any, work: float = np.inf) -> list[Any]:
        """Return function(part, its position, its share of the pool, likelihood, *arguments) for each part.

        `work` is that of them all, in units evaluated at one draw, if it is known.
        """
        shares = np.array(self.sizes) / max(sum(self.sizes), 1)
        near = work * self.likelihood.cost * self.unit_rows < _LIGHT_WORK and self._samples
        tasks = [
            call(function, part, i, shares[i], self.likelihood, *arguments) for i, part in enumerate(near or self.parts)
        ]
        return [task() for task in tasks] if near else self.session.compute(name, Blocks(tasks))

    def total(self, name: str, function: Callable[..., Any], *arguments: Any, work: float = np.inf) -> Any:
        """Return the sum of `each`."""
        return reduce(add, self.each(name, function, *arguments, work=work))

    @cached_property
    def _samples(self) -> list[Sample] | None:
        return self.session.within_reach(self.parts)

    def expand(self, point: Array) -> Expansion:
        """The plain weighted estimate of the log-likelihood."""
        return self.total("expand", _expand, point, work=sum(self.sizes))

    def corrected(self, point: Array) -> Expansion:
        """The difference estimator: the exact Taylor polynomial, plus the pool's estimate of what it misses."""
        if np.array_equal(point, self.exact.point):
            return self.exact
        return self.expand(point) + (self.exact - self.sampled).about(point)

    def at(self, draws: Array) -> Estimate:
        """Return the same estimator's values and gradients at draws."""
        estimate = self.total("expand", _at, draws, work=sum(self.sizes) * len(draws))
        return estimate + (self.exact - self.sampled).at(draws)

    def errors(self, draws: Array) -> Array:
        """Rows E for which E'E estimates the covariance of the pool's error in the mean value and gradient."""
        if self.whole:
            return np.zeros((0, 1 + draws.shape[1]))
        work = _AUDIT_ROWS / self.unit_rows * len(draws)
        rows = self.total("audit", _audit, self.exact.point, draws, self.seed, work=work)
        return np.reshape(rows, (-1, 1 + draws.shape[1]))

    def integration_differences(self, point: Array) -> Array:
        return self.total("integration", _integration, point, self.seed)


def _integration(part: Sample, position: int, share: float, likelihood: Likelihood, point: Array, seed: int) -> Array:
    return differences(thinned(part, share, generator(seed, Stream.INTEGRATION, position)), likelihood, point)


def _expand(part: Sample, position: int, share: float, likelihood: Likelihood, point: Array) -> Expansion:
    return likelihood.expand(part.units, point, part.weights)


def _at(part: Sample, position: int, share: float, likelihood: Likelihood, draws: Array) -> Estimate:
    return likelihood.bound(part.units, part.weights)(draws)


def _audit(
    part: Sample, position: int, share: float, likelihood: Likelihood, center: Array, draws: Array, seed: int
) -> list[Array]:
    """The spread of the residual gradient between random groups of the units that were kept by chance."""
    rng = generator(seed, Stream.AUDIT, position)
    part = part.take(np.flatnonzero(part.weights > 1))
    if not len(part):
        return []
    size = max(_AUDIT_ROWS * share * len(part) / part.units.rows, _AUDIT_PER_PARAMETER * len(center), _AUDIT_UNITS)
    probability = part.keep_probability(size)
    # A unit kept with chance p adds (1 - p) / p² times its squared residual to the variance.
    scale = np.sqrt(part.weights * (part.weights - 1) / probability)
    kept = np.flatnonzero(rng.random(len(part)) < probability)
    groups = _GROUPS if len(center) < _WIDE else FEW_GROUPS
    return group_deviations(likelihood, part.units.take(kept), scale[kept], center, draws, groups, rng)


def group_deviations(
    likelihood: Likelihood,
    units: Units,
    scale: Array,
    center: Array,
    draws: Array,
    groups: int,
    rng: np.random.Generator,
) -> list[Array]:
    """Return rows E whose E'E estimates Σ scale² rr', where r is a unit's residual value and gradient.

    This is the method of random groups, which needs only sums over units. r is averaged over the draws.
    """
    labels, residuals = rng.integers(groups, size=len(units)), np.zeros((groups, 1 + len(center)))
    for group in np.unique(labels):
        index = np.flatnonzero(labels == group)
        some, weights = units.take(index), scale[index]
        residual = likelihood.bound(some, weights)(draws) - likelihood.expand(some, center, weights).at(draws)
        residuals[group] = residual.values.mean(), *residual.gradients.mean(axis=0)
    return list((residuals - residuals.mean(axis=0)) * np.sqrt(groups / (groups - 1)))
