"""Responses with more zeros than a family allows, or fewer. The first of the `others` is ζ = logit π."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import special

from ..core.errors import InputError
from ..core.layout import ZERO, Bounded, Intercept
from ..core.units import TINY, Array
from .base import Derivatives, Family, pairs
from .continuous import Gamma
from .counts import NegativeBinomial, Poisson
from .links import capped_exp, softplus
from .quantiles import count_quantile

_MIN_ETA = -30.0  # below this, the chance of a count above 0 is exp(η) to rounding error
_POISSON_SHAPE = 1e8  # a larger one changes no outcome, and SciPy would lose the mean in rounding


def _with_zero(derivatives: Derivatives, slope: Any, curvature: Any, across: Sequence[Any] = (0.0, 0.0)) -> Derivatives:
    """Insert ζ as the second predictor of a family that has one or two. `across` has its curvatures with those."""
    slopes, curvatures = list(derivatives.slopes or [0.0]), list(derivatives.curvatures or [0.0])
    last = (curvatures[1], across[1], curvatures[2]) if len(curvatures) > 1 else ()
    return Derivatives(derivatives.value, (slopes[0], slope, *slopes[1:]), (curvatures[0], across[0], curvature, *last))


class _TwoPart(Family):
    """With the chance π the response is 0. Otherwise it comes from the `part`."""

    kind: ClassVar[type[Family]]
    zeros: ClassVar[str]
    support = "a whole number, 0 or more"
    plain = False
    roughness = 2.0

    @cached_property
    def part(self) -> Family:
        return self.kind(self.link)

    @property
    def others(self) -> tuple[str, ...]:
        return (ZERO, *self.part.others)

    @property
    def sampled(self) -> str | None:
        return self.part.sampled and f"{self.zeros} {self.part.sampled}"

    def constants(self, y: Array, trials: Array | None) -> Array:
        return self.part.constants(y, trials)

    def alone(self, name: str) -> Intercept:
        return Bounded(name, f"{ZERO}~Intercept", "zero_probability") if name == ZERO else super().alone(name)

    def valid(self, y: Array, trials: Array | None) -> Array:
        return (y == 0) | self.part.valid(y, trials)

    def _moments(self, eta: Array, others: Sequence[Array]) -> tuple[Array, Array]:
        """Return E[y] and E[y²], given that the response is from the second part."""
        mean = capped_exp(eta)
        return mean, mean**2 + self.part.variance(eta, others)

    def _second_outcomes(self, uniforms: Array, mean: Array, others: Sequence[Array]) -> Array:
        return self.part.outcomes(uniforms, mean, None, others)

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, others: Sequence[Array]) -> Array:
        rest = (1 - uniforms[0]) / np.maximum(special.expit(-others[0]), TINY)  # uniform again, where it is under 1
        inside = np.array(np.broadcast_arrays(np.where(rest < 1, 1 - rest, 0.5), uniforms[1]))
        return np.where(rest < 1, self._second_outcomes(inside, mean, others[1:]), 0.0)

    def expectation(self, eta: Array, others: Sequence[Array]) -> Array:
        return special.expit(-others[0]) * self._moments(eta, others[1:])[0]

    def conditional(self, eta: Array, others: Sequence[Array]) -> Array:
        """Return the expectation, given that the response is from the second part."""
        return self._moments(eta, others[1:])[0]

    def variance(self, eta: Array, others: Sequence[Array]) -> Array:
        share, (first, second) = special.expit(-others[0]), self._moments(eta, others[1:])
        return share * (second - share * first**2)


@dataclass(frozen=True)
class OnePart(Family):
    """A two-part family, whose `expectation` is that of one part: π, or else the second part's mean."""

    whole: Any = None
    zero: bool = False
    plain = False

    @property
    def others(self) -> tuple[str, ...]:
        return self.whole.others

    @staticmethod
    def of(family: Family, kind: str) -> "OnePart":
        if not isinstance(family, _TwoPart):
            raise InputError(f"kind={kind!r} is for zero-inflated and hurdle families, which have two parts.")
        return OnePart(family.link, whole=family, zero=kind == ZERO)

    def expectation(self, eta: Array, others: Sequence[Array]) -> Array:
        return special.expit(others[0]) + np.zeros(eta.shape) if self.zero else self.whole.conditional(eta, others)


class _Inflated(_TwoPart):
    """With the part's log density g, ℓ = log(exp(g) + [y = 0] exp(ζ)) − log(1 + exp(ζ))."""

    zeros = "inflated"
    concave = False

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        density, zero = self.part.kernel(y, trials, eta, others[1:]), y == 0  # a zero's normalizer is 0
        excess, counted, variance = softplus(density.value - others[0])
        counted, variance = (
            np.where(zero, counted, 1.0),
            variance * zero,
        )  # P(it is the part's), and that event's variance
        across = [variance * slope for slope in density.slopes]
        curvatures = [
            counted * curvature - across[j] * density.slopes[k]
            for (j, k), curvature in zip(pairs(len(across)), density.curvatures, strict=True)
        ]
        value = np.where(zero, others[0] + excess, density.value)
        mixed = Derivatives(value, [counted * slope for slope in density.slopes], curvatures)
        return _with_zero(mixed, 1 - counted, -variance, across)

    def normalizer(self, y: Array, trials: Array | None, others: Sequence[Array]) -> Derivatives:
        value, slope, curvature = softplus(others[0])
        return _with_zero(self.part.normalizer(y, trials, others[1:]) + Derivatives(-value), -slope, curvature)


class _Hurdle(_TwoPart):
    """ℓ = log π for a zero, and otherwise log(1 − π) + g(y) − log(1 − P), where P is the part's chance of a zero."""

    zeros = "hurdle"

    def _truncation(self, eta: Array, others: Sequence[Array]) -> Derivatives:
        """Return −log(1 − P)."""
        if not self.part.discrete:
            return Derivatives(0.0)
        held = np.maximum(eta, _MIN_ETA)
        positive = self.part.kernel(np.zeros(1), None, held, others).complement(np.sqrt(TINY))
        return Derivatives(held - eta) + positive.map(np.negative)

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        density = self.part.kernel(y + (y == 0), trials, eta, others[1:]) + self._truncation(eta, others[1:])
        return _with_zero(density.weighted(y > 0), np.zeros(eta.shape), 0.0)

    def normalizer(self, y: Array, trials: Array | None, others: Sequence[Array]) -> Derivatives:
        zero, (value, slope, curvature) = y == 0, softplus(others[0])
        positive = self.part.normalizer(y + zero, trials, others[1:]).weighted(~zero)
        return _with_zero(positive + Derivatives(zero * others[0] - value), zero - slope, curvature)

    def _moments(self, eta: Array, others: Sequence[Array]) -> tuple[Array, Array]:
        eta = np.maximum(eta, _MIN_ETA) if self.part.discrete else eta
        (first, second), factor = super()._moments(eta, others), np.exp(self._truncation(eta, others).value)
        return factor * first, factor * second


class ZeroInflatedPoisson(_Inflated):
    kind = Poisson


class ZeroInflatedNegativeBinomial(_Inflated):
    kind = NegativeBinomial
    roughness = 10.0


class HurdlePoisson(_Hurdle):
    kind = Poisson

    def _second_outcomes(self, uniforms: Array, mean: Array, others: Sequence[Array]) -> Array:
        return np.maximum(count_quantile(1 + (1 - uniforms[0]) * np.expm1(-mean), mean, 0.0), 1)


class HurdleNegativeBinomial(_Hurdle):
    kind = NegativeBinomial
    concave = False
    roughness = 10.0

    def _second_outcomes(self, uniforms: Array, mean: Array, others: Sequence[Array]) -> Array:
        from scipy.stats import nbinom

        shape = np.minimum(capped_exp(others[0]), _POISSON_SHAPE)
        above = -np.expm1(-shape * np.log1p(mean / shape))
        return np.maximum(nbinom.isf((1 - uniforms[0]) * above, shape, shape / (shape + mean)), 1)


class HurdleGamma(_Hurdle):
    kind = Gamma
    support = "0 or more"
    discrete = False
    exact_zeros = True
