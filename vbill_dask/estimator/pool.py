"""The pool: a weighted sample of units that stays on the workers and stands in for the data."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from ..core.expansion import Expansion
from ..core.units import Array
from ..engine.blocks import Blocks, call
from ..engine.session import Session
from ..likelihood.base import Model
from .integration import differences, thinned
from .sampling import AUDIT, INTEGRATION, Sample, generator

_AUDIT_ROWS = 8000


@dataclass(frozen=True)
class Pool:
    session: Session
    parts: Sequence[Any]  # futures of Samples
    sizes: Sequence[int]
    represented: Sequence[int]  # units in the data that each part was drawn from
    model: Model
    exact: Expansion  # of the whole data at the centre
    sampled: Expansion  # the pool's estimate of the same
    seed: int

    @property
    def whole(self) -> bool:
        return self.sampled.value == self.exact.value and sum(self.sizes) == sum(self.represented)

    def total(self, name: str, function: Callable[..., Any], *arguments: Any) -> Any:
        """The sum over parts of function(part, its position, its share of the pool, model, *arguments)."""
        shares = np.array(self.sizes) / max(sum(self.sizes), 1)
        tasks = [call(function, part, i, shares[i], self.model, *arguments) for i, part in enumerate(self.parts)]
        return reduce(add, self.session.compute(name, Blocks(tasks)))

    def expand(self, point: Array) -> Expansion:
        """The plain weighted estimate of the log-likelihood."""
        return self.total("expand", _expand, point)

    def corrected(self, point: Array) -> Expansion:
        """The difference estimator: the exact Taylor polynomial, plus the pool's estimate of what it misses."""
        if np.array_equal(point, self.exact.point):
            return self.exact
        return self.expand(point) + (self.exact - self.sampled).about(point)

    def errors(self, draws: Array) -> Array:
        """Rows E for which E'E estimates the covariance of the pool's error in the mean value and gradient."""
        if self.whole:
            return np.zeros((0, 1 + draws.shape[1]))
        rows = self.total("audit", _audit, self.exact.point, draws, self.seed)
        return np.reshape(rows, (-1, 1 + draws.shape[1]))

    def integration_differences(self, point: Array) -> Array:
        return self.total("integration", _integration, point, self.seed)


def _integration(part: Sample, position: int, share: float, model: Model, point: Array, seed: int) -> Array:
    return differences(thinned(part, share, generator(seed, INTEGRATION, position)), model, point)


def _expand(part: Sample, position: int, share: float, model: Model, point: Array) -> Expansion:
    return model.expand(part.units, point, part.weights)


def _audit(
    part: Sample, position: int, share: float, model: Model, center: Array, draws: Array, seed: int
) -> list[Array]:
    """The spread of the residual gradient between random groups of the units that were kept by chance."""
    rng = generator(seed, AUDIT, position)
    part = part.take(np.flatnonzero(part.weights > 1))
    if not len(part):
        return []
    size = max(_AUDIT_ROWS * share * len(part) / part.units.rows, 4 * len(center), 200)
    probability = part.keep_probability(size)
    # A unit kept with chance p adds (1 - p) / p² times its squared residual to the variance.
    scale = np.sqrt(part.weights * (part.weights - 1) / probability)
    kept = np.flatnonzero(rng.random(len(part)) < probability)
    groups = 16 if len(center) < 200 else 4
    labels = rng.integers(groups, size=len(kept))
    residuals = np.zeros((groups, 1 + len(center)))
    for group in np.unique(labels):
        index = kept[labels == group]
        residual = model.residual(part.units.take(index), center, draws, scale[index])
        residuals[group] = residual.values.mean(), *residual.gradients.mean(axis=0)
    return list((residuals - residuals.mean(axis=0)) * np.sqrt(groups / (groups - 1)))
