"""Censoring and late entry, for any family that has a distribution function F.

A row that is known to lie in (a, b] has the likelihood F(b) − F(a). One that was followed only from s is divided by
1 − F(s). Each is found from the log of a tail, so that it keeps its digits far from the data.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.censoring import COUNTING, INTERVAL, RIGHT, Censoring
from ..core.units import Array
from .base import Derivatives, Wrapping, is_zero

_BORROWED = {"support", "timed", "precision_power", "precision_moves_mean", "roughness", "others", "plain"}
_BORROWED |= {"outcomes", "expectation", "variance", "survival"}
_NARROWEST = 1e-15  # the least share of the larger tail that an interval is taken to hold


def _at(values: Any, rows: Array) -> Any:
    """Return some rows of a predictor, unless it is the same in all."""
    return values if np.shape(values)[-1] == 1 else values.take(rows, axis=-1)


def _owned(derivatives: Derivatives) -> Derivatives:
    """Return the entries as whole arrays that share no memory, and so can be written to."""
    shape, seen = derivatives.value.shape, set[int]()

    def whole(values: Any) -> Array:
        fit = not is_zero(values) and values.shape == shape and values.flags.owndata and id(values) not in seen
        seen.add(id(values))
        return values if fit else np.array(np.broadcast_to(values, shape))

    return Derivatives(
        whole(derivatives.value), list(map(whole, derivatives.slopes)), list(map(whole, derivatives.curvatures))
    )


@dataclass(frozen=True)
class Censored(Wrapping):
    """The `whole` family describes the values, whether or not they were seen."""

    borrowed = _BORROWED
    known: Any = None  # its `Censoring`
    discrete = False

    @property
    def censoring(self) -> Censoring:
        return self.known

    @property
    def concave(self) -> bool:
        return self.whole.concave and self.known.kind != COUNTING

    def _moments(self, mean: float, sd: float) -> tuple[float, float]:
        """Return the mean and a widened sd, for default priors.

        Rows that are all censored at one value hide the spread of the values, and more so the more there are.
        """
        return mean, max(sd, mean) if self.timed else sd / self.known.share

    def ordinary(self, mean: float, sd: float) -> tuple[float, float]:
        level, unit = self.whole.ordinary(*self._moments(mean, sd))
        return level - np.log(self.known.share) * self.timed, unit

    def default(self, name: str, mean: float, sd: float) -> tuple[float, float]:
        return self.whole.default(name, *self._moments(mean, sd))

    def _between(self, lower: Array, upper: Array, eta: Array, others: Sequence[Array]) -> Derivatives:
        """Return log(F(upper) − F(lower)), from the lower tails or the upper, whichever are smaller."""
        below = self.whole.standard(lower, eta, others)[0] < 0
        ends = np.where(below, upper, lower), np.where(below, lower, upper)
        large, small = (self.whole.tail(end, 1.0 * below, eta, others) for end in ends)
        return large + (small + large.map(np.negative)).complement(_NARROWEST)

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        assert trials is not None
        kind, hidden = self.known.kind, ~self.known.exact(y, trials)
        density = _owned(self.whole.kernel(np.maximum(y, hidden) if self.timed else y, None, eta, others))

        def predictors(rows: Array) -> tuple[Array, list[Array]]:
            return _at(eta, rows), [_at(each, rows) for each in others]

        def replace(rows: Array, part: Derivatives) -> None:
            for total, values in zip(density, part, strict=True):
                total[..., rows] = values

        bounded = hidden & np.isfinite(trials) if kind == INTERVAL else None
        if len(rows := np.flatnonzero(hidden if bounded is None else hidden & ~bounded)):
            below = 0.0 if kind in (RIGHT, COUNTING) else 1.0 * (trials[rows] < 0)
            replace(rows, self.whole.tail(y[rows], below, *predictors(rows)))
        if bounded is not None and len(rows := np.flatnonzero(bounded)):
            replace(rows, self._between(y[rows], trials[rows], *predictors(rows)))
        if kind == COUNTING and len(rows := np.flatnonzero(trials)):
            for total, values in zip(
                density, self.whole.tail(np.abs(trials[rows]), 0.0, *predictors(rows)), strict=True
            ):
                total[..., rows] -= values
        return density

    def normalizer(self, y: Array, trials: Array | None, others: Sequence[Array]) -> Derivatives:
        assert trials is not None
        exact = self.known.exact(y, trials)
        return self.whole.normalizer(np.maximum(y, ~exact) if self.timed else y, None, others).weighted(exact)
