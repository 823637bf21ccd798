"""What a family is: a log density in K linear predictors, with its first two derivatives."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import zip_longest
from typing import Any, ClassVar

import numpy as np

from ..core.censoring import Censoring
from ..core.errors import InputError
from ..core.layout import MEAN, ZERO, Block, Coefficients, Intercept
from ..core.units import Array
from .links import Log

WIDE = 5.0  # the default prior's sd for a log scale, or for a change in a predictor: two cover any seen in practice


def pairs(count: int) -> Iterator[tuple[int, int]]:
    """Yield the lower triangle's positions in the order of `Derivatives.curvatures`: (0, 0), (1, 0), (1, 1), ..."""
    return ((j, k) for j in range(count) for k in range(j + 1))


def is_zero(values: Any) -> bool:
    """Whether this is the number 0, which stands for an array of zeros and costs nothing."""
    return isinstance(values, float) and values == 0


def _add(a: Any, b: Any) -> Any:
    return a if is_zero(b) else b if is_zero(a) else a + b


@dataclass(frozen=True)
class Derivatives:
    """A log density ℓ and its derivatives in the linear predictors, element by element.

    Entries broadcast against each other, and those left off the end are 0.
    """

    value: Any
    slopes: Sequence[Any] = ()  # ∂ℓ/∂η_k
    curvatures: Sequence[Any] = ()  # −∂²ℓ/∂η_j∂η_k, in the order of `pairs`

    @staticmethod
    def single(value: Any, slope: Any, curvature: Any) -> "Derivatives":
        """Return the derivatives of a density that has one predictor."""
        return Derivatives(value, (slope,), (curvature,))

    @property
    def slope(self) -> Any:
        """∂ℓ/∂η, in the first predictor."""
        return self.slopes[0]

    @property
    def curvature(self) -> Any:
        """−∂²ℓ/∂η², in the first predictor."""
        return self.curvatures[0]

    def __iter__(self) -> Iterator[Any]:
        return iter((self.value, *self.slopes, *self.curvatures))

    def __add__(self, other: "Derivatives") -> "Derivatives":
        return Derivatives(
            _add(self.value, other.value),
            [_add(a, b) for a, b in zip_longest(self.slopes, other.slopes, fillvalue=0.0)],
            [_add(a, b) for a, b in zip_longest(self.curvatures, other.curvatures, fillvalue=0.0)],
        )

    def complement(self, floor: float) -> "Derivatives":
        """Return log(1 − P), where this is log P. 1 − P is taken to be at least `floor`."""
        rest = np.maximum(-np.expm1(self.value), floor)
        odds = np.exp(np.minimum(self.value, 0.0)) / rest
        slopes = [-odds * slope for slope in self.slopes]
        curvatures = [
            slopes[j] * (slopes[k] - self.slopes[k]) - odds * curvature
            for (j, k), curvature in zip(pairs(len(slopes)), self.curvatures, strict=True)
        ]
        return Derivatives(np.log(rest), slopes, curvatures)

    def map(self, function: Callable[[Any], Any]) -> "Derivatives":
        """Apply a linear function to every entry."""

        def apply(values: Any) -> Any:
            return values if is_zero(values) else function(values)

        return Derivatives(apply(self.value), list(map(apply, self.slopes)), list(map(apply, self.curvatures)))

    def weighted(self, weights: Array | None) -> "Derivatives":
        return self if weights is None else self.map(lambda values: values * weights)


@dataclass(frozen=True)
class Family:
    """A log density in K linear predictors: `eta`, which carries the mean and any group effects, and `others`.

    It is split as kernel + normalizer, where the normalizer does not depend on `eta`, so that integrating over
    random effects evaluates it once. `y` and `trials` have shape (rows,), and `eta` has (..., rows). Each of the
    `others` has (..., rows), or (..., 1) if it is an intercept alone. A censored family has its `censoring`
    column in the place of `trials`.
    """

    link: Any
    levels: tuple[Any, ...] = ()  # of a response that is `leveled`, whose `y` is then a position among them
    anchor: int = field(default=1, kw_only=True)  # the cut point that an `ordered` one's `eta` is measured from
    support: ClassVar[str] = "a finite number"
    discrete: ClassVar[bool] = True
    exact_zeros: ClassVar[bool] = False  # whether 0 has a probability, though other values have a density
    timed: ClassVar[bool] = False  # whether it can be the time to an event, which is above 0
    baseline: ClassVar[bool] = False  # whether it has a baseline hazard, which its predictor multiplies
    leveled: ClassVar[bool] = False
    ordered: ClassVar[bool] = False  # whether it ranks those levels
    precision_power: ClassVar[float | None] = None  # a row of precision w adds this times log(w) to `others[0]`
    precision_moves_mean: ClassVar[bool] = False  # whether the `expectation` then depends on w
    banded: ClassVar[bool] = False  # whether most of its curvatures are 0
    cost: ClassVar[float] = 1.0  # of a row, where that is far above a usual family's
    roughness: ClassVar[float] = 1.0  # how much more error a pilot and pool of the usual size leave, as measured

    @property
    def others(self) -> tuple[str, ...]:
        """The names of the predictors after the first."""
        return ()

    @property
    def dispersion(self) -> str | None:
        """The one of those that `dispersion=` describes."""
        return next((name for name in self.others if name != ZERO and not self.leveled), None)

    @property
    def censoring(self) -> Censoring | None:
        """How its response is censored, if it is."""
        return None

    @property
    def separable(self) -> bool:
        """Whether a row's likelihood can rise for ever with `eta`, so that a coefficient can have no estimate."""
        return self.discrete or self.exact_zeros or self.censoring is not None

    @property
    def quadratic(self) -> bool:
        """Whether the log density is quadratic in `eta`."""
        return False

    @property
    def concave(self) -> bool:
        """Whether it is concave in `eta`."""
        return True

    @property
    def plain(self) -> bool:
        """Whether the `expectation` is the link's mean of `eta`, and rises with it."""
        return True

    @property
    def compiled(self) -> str | None:
        """The name of its compiled kernel, if it has one. NumPy serves the others."""
        return None

    @property
    def sampled(self) -> str | None:
        """The family's name in the compiled kernel that samplers call, which gives no curvatures."""
        return self.compiled

    def constants(self, y: Array, trials: Array | None) -> Array:
        """Return the part of the log density that that kernel leaves out, as being free of the parameters."""
        return self.normalizer(y, trials, ()).value

    def blocks(self, terms: Sequence[str], designs: Mapping[str, Sequence[str]]) -> list[Block]:
        """Return a block of parameters for each predictor. `designs` has the terms of those `others` that have any."""
        others = [
            Coefficients(name, tuple(designs[name]), f"X:{name}") if name in designs else self.alone(name)
            for name in self.others
        ]
        return [Coefficients(MEAN, tuple(terms)), *others]

    def alone(self, name: str) -> Intercept:
        """Return the block of one of the `others` that has no formula."""
        return Intercept(name)

    def ordinary(self, mean: float, sd: float) -> tuple[float, float]:
        """Return an ordinary value of `eta`, and an ordinary change in it, for a response with these moments."""
        return float(np.log(mean)) if self.link is Log and mean > 0 else 0.0, 1.0

    def default(self, name: str, mean: float, sd: float) -> tuple[float, float]:
        """Return the default prior's mean and sd for one of the `others`, for a response with these moments."""
        return 0.0, WIDE

    def require_regular(self, estimates: Mapping[str, float]) -> None:
        """Raise an InputError if the pilot's parameters, given by name, lie where the family cannot be fitted."""

    def valid(self, y: Array, trials: Array | None) -> Array:
        """Return whether each response is in the support."""
        return np.isfinite(y)

    def kernel(self, y: Array, trials: Array | None, eta: Array, others: Sequence[Array]) -> Derivatives:
        """Return the part of the log density that depends on `eta`, with derivatives in all K predictors."""
        raise NotImplementedError

    def normalizer(self, y: Array, trials: Array | None, others: Sequence[Array]) -> Derivatives:
        """Return the rest of the log density."""
        return Derivatives(0.0)

    def outcomes(self, uniforms: Array, mean: Array, trials: Array | None, others: Sequence[Array]) -> Array:
        """Return outcomes from two independent uniforms for each. `mean` is the link's mean of `eta`."""
        raise NotImplementedError

    def draw(self, uniforms: Array, eta: Array, trials: Array | None, others: Sequence[Array]) -> Array:
        """Return `outcomes`, given the linear predictor."""
        return self.outcomes(uniforms, self.link.mean(eta), trials, others)

    def expectation(self, eta: Array, others: Sequence[Array]) -> Array:
        """Return the mean of one trial. A `leveled` family gives each level's probability, along a new first axis."""
        return self.link.mean(eta)

    def variance(self, eta: Array, others: Sequence[Array]) -> Array:
        """Return the variance of one trial."""
        raise NotImplementedError

    def design_effect(self, trials: Any, others: Sequence[Array]) -> Any:
        """Return the variance of several trials, over what it would be if they were independent."""
        return 1.0

    def survival(self, time: Array, eta: Array, others: Sequence[Array]) -> Array:
        """Return the chance of a response above `time`."""
        raise InputError("Survival needs a family for times, such as 'weibull' or 'cox'.")


@dataclass(frozen=True)
class Wrapping(Family):
    """A family that changes part of another, the `whole`, and takes the attributes in `borrowed` from it."""

    whole: Any = None
    borrowed: ClassVar[set[str]]

    def __getattribute__(self, name: str) -> Any:
        if name in type(self).borrowed:
            return getattr(object.__getattribute__(self, "whole"), name)
        return object.__getattribute__(self, name)
