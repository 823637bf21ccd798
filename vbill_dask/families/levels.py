"""Responses that are one of a few levels, in order or not. `y` is a level's position."""

from collections.abc import Mapping, Sequence
from functools import reduce
from itertools import accumulate

import numpy as np

from ..core.layout import Block, Coefficients, Gap, Intercept
from ..core.units import Array
from .base import Derivatives, Family, pairs

_LOG_GAP_SD = 3.0  # a level's share of the rows is about its gap, so two of these reach 1 row in 1,000
_LOG_GAP_LIMIT = 25.0  # a wider gap changes no probability, and a narrower one is lost in rounding
_MIN_LOG_RATIO = 1e-12  # between the tails beyond two cut points; less is rounding error


class _Leveled(Family):
    leveled = True
    plain = False

    def draw(self, uniforms: Array, eta: Array, trials: Array | None, others: Sequence[Array]) -> Array:
        return sum((below < uniforms[0] for below in np.cumsum(self.expectation(eta, others)[:-1], axis=0)), 0 * eta)

    def variance(self, eta: Array, others: Sequence[Array]) -> Array:
        chances = self.expectation(eta, others)
        return chances * (1 - chances)


class Cumulative(_Leveled):
    """P(y ≤ k) = F(cut[k] − η). One cut point is a column of −1, so `eta` is η − cut[`anchor`].

    With a and b the cut points above and below y, less η, ℓ = log(F(a) − F(b)). It is taken as a difference of the two
    lower tails or of the two upper ones, whichever are smaller: ℓ = u + log(1 − exp(v − u)), for their logs u > v.
    """

    ordered = True

    @property
    def others(self) -> tuple[str, ...]:
        return tuple(f"log_gap[{k}]" for k in range(2, len(self.levels)))

    def alone(self, name: str) -> Intercept:
        return Gap(name, self.others.index(name) + 2)

    def default(self, name: str, mean: float, sd: float) -> tuple[float, float]:
        return float(np.log(4 / len(self.levels))), _LOG_GAP_SD  # equal shares, where the logistic is steepest

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        gaps = [np.exp(np.clip(each, -_LOG_GAP_LIMIT, _LOG_GAP_LIMIT)) for each in others]
        # A gap between the anchor and y's lower cut point moves both of y's,
        below = [gap * (y > k) if k >= self.anchor else -gap * (y <= k) for k, gap in enumerate(gaps, 1)]
        own = [gap * (y == k) for k, gap in enumerate(gaps, 1)]  # and y's own moves the upper one
        b, width, inner = sum(below) - eta, sum(own), (y > 0) & (y <= len(gaps))
        lower = (y == 0) | (inner & (2 * b + width < 0))
        u, du, ddu = self.link.binomial(1.0 * lower, None, b + width * lower)
        v, dv, ddv = self.link.binomial(1.0 * lower, None, b + width * ~lower)
        ratio = np.where(inner, np.minimum(v - u, -_MIN_LOG_RATIO), -np.inf)
        rest = -np.expm1(ratio)
        odds, apart = np.exp(ratio) / rest, du - dv
        spread = odds / rest

        # Derivatives in a shift of both cut points, and then in the upper one alone.
        slope, curvature = du + odds * apart, ddu + odds * (ddu - ddv) + spread * apart**2
        share, da = np.where(lower, 1 + odds, -odds), np.where(lower, du, -dv)
        bend = share * np.where(lower, ddu, ddv)
        upper_slope, across, upper = share * np.where(lower, du, dv), bend + spread * da * apart, bend + spread * da**2
        slopes, curvatures = [-slope], [curvature]
        for k, (gap, both, one) in enumerate(zip(gaps, below, own, strict=True)):
            slopes.append(both * slope + one * upper_slope)
            mixed = both * curvature + one * across
            if k + 1 < self.anchor:
                raised = both * across + one * upper
                row = [below[j] * mixed + own[j] * raised for j in range(k + 1)]
            else:  # a row that this gap moves is above the earlier ones, so only those from the anchor on move it
                row = [gaps[j] * mixed if j + 1 >= self.anchor else 0.0 for j in range(k)]
                row.append(gap * (both * curvature + one * upper))
            curvatures += [-mixed, *row[:-1], row[-1] - slopes[-1]]
        return Derivatives(u + np.log(rest), slopes, curvatures)

    def expectation(self, eta: Array, others: Sequence[Array]) -> Array:
        gaps = list(map(np.exp, others))
        below = [self.link.mean(each) for each in accumulate(gaps, initial=-eta - sum(gaps[: self.anchor - 1]))]
        return np.diff(np.broadcast_arrays(*below), axis=0, prepend=0.0, append=1.0)


class Categorical(_Leveled):
    """P(y = k) ∝ exp(η_k), where the first level's η is 0. The other levels share the columns, and any offset."""

    @property
    def others(self) -> tuple[str, ...]:
        return tuple(map(str, self.levels[2:]))

    def blocks(self, terms: Sequence[str], designs: Mapping[str, Sequence[str]]) -> list[Block]:
        keys = {name: f"X:{name}" for name in self.others if name in designs}  # if each level has its own effects
        return [
            Coefficients(name, tuple(designs.get(name, terms)), keys.get(name, "X"), True)
            for name in map(str, self.levels[1:])
        ]

    @staticmethod
    def _softmax(etas: Sequence[Array]) -> tuple[list[Array], Array]:
        """Return every level's probability, and the log of the sum that they were divided by."""
        top = reduce(np.maximum, etas, np.zeros(1))
        terms = [np.exp(-top), *(np.exp(each - top) for each in etas)]
        total = reduce(np.add, terms)
        return [each / total for each in terms], top + np.log(total)

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        etas = [eta, *others]
        (_, *chances), log_total = self._softmax(etas)
        chosen = [y == k for k in range(1, len(self.levels))]
        return Derivatives(
            sum(each * own for each, own in zip(etas, chosen, strict=True)) - log_total,
            [own - chance for own, chance in zip(chosen, chances, strict=True)],
            [chances[j] * ((j == k) - chances[k]) for j, k in pairs(len(etas))],
        )

    def expectation(self, eta: Array, others: Sequence[Array]) -> Array:
        return np.array(self._softmax([eta, *others])[0])
