"""The parameter layout: which block each parameter belongs to, and its transform to the natural scale."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import accumulate, combinations
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import special

from .covariance import correlations
from .units import Array

# The likelihood is flat where a scale is near 0 or a correlation near 1, and a full Newton step would leap there.
_LONGEST_LOG_STEP = 2.0  # a factor of about 7
_LONGEST_ATANH_STEP = 0.5

MEAN, ZERO = "mean", "zero"  # the predictors that the main formula and `zero=` describe
FIRST_CUT = "cut[1]"  # an ordinal model's last fixed column, which is −1 and takes the intercept's place


class Natural(NamedTuple):
    """A quantity on its natural scale, such as sigma, as a function of some unconstrained parameters."""

    name: str
    positions: tuple[int, ...]  # of the parameters that it depends on
    transform: Callable[[Array], Array]  # from (draws, positions) to (draws,)
    power: float | None = None  # set where it is exp(power × one parameter), whose Gaussian moments are known


def _exponential(power: float, draws: Array) -> Array:
    return np.exp(power * draws[:, 0])


def _logistic(least: float, draws: Array) -> Array:
    return least + special.expit(draws[:, 0])


def _cut(draws: Array) -> Array:
    return draws[:, 0] + np.exp(draws[:, 1:]).sum(axis=1)


def _correlation(size: int, pair: int, draws: Array) -> Array:
    return correlations(draws, size)[:, pair]


class Block:
    """Adjacent parameters that have one role."""

    @property
    def names(self) -> list[str]:
        raise NotImplementedError

    @property
    def size(self) -> int:
        return len(self.names)

    @property
    def longest_step(self) -> Array:
        """How far one Newton step may move each parameter."""
        return np.full(self.size, np.inf)

    def natural(self, first: int) -> list[Natural]:
        """Return the block's quantities on the natural scale, given the position of its first parameter."""
        return []


@dataclass(frozen=True)
class Coefficients(Block):
    """The coefficients of a linear predictor that has columns."""

    predictor: str  # "mean", or the name that prefixes its coefficients
    terms: tuple[str, ...]
    design: str = "X"  # the key of its columns in a chunk of `Units`
    level: bool = False  # whether `predictor` is a level of the response, which may be called anything
    penalised: int = 0  # further columns, which belong to group terms and smooths

    @property
    def prefix(self) -> str:
        return "" if self.predictor == MEAN and not self.level else f"{self.predictor}~"

    @property
    def names(self) -> list[str]:
        return [self.prefix + term for term in self.terms] + [
            f"effect[{self.prefix}{j}]" for j in range(self.penalised)
        ]

    @property
    def size(self) -> int:
        return len(self.terms) + self.penalised

    @property
    def offset(self) -> str:
        """The key of its offset in a chunk."""
        return self.design.replace("X", "offset", 1)


@dataclass(frozen=True)
class Intercept(Block):
    """A linear predictor with an intercept alone: one of the family's own parameters, such as `log_sigma`."""

    predictor: str

    @property
    def names(self) -> list[str]:
        return [self.predictor]

    @property
    def offset(self) -> str:
        """The key of its offset in a chunk."""
        return f"offset:{self.predictor}"

    @property
    def longest_step(self) -> Array:
        return np.array([_LONGEST_LOG_STEP])

    def natural(self, first: int) -> list[Natural]:
        if not self.predictor.startswith("log_"):
            return []
        return [Natural(self.predictor.removeprefix("log_"), (first,), partial(_exponential, 1.0), 1.0)]


@dataclass(frozen=True)
class Bounded(Intercept):
    """An intercept alone, which is the logit of a quantity between `least` and `least` + 1."""

    name: str
    quantity: str
    least: float = 0.0

    @property
    def names(self) -> list[str]:
        return [self.name]

    def natural(self, first: int) -> list[Natural]:
        return [Natural(self.quantity, (first,), partial(_logistic, self.least))]


@dataclass(frozen=True)
class Gap(Intercept):
    """The log of the distance up to an ordinal model's cut point k. As reported, the gaps follow `FIRST_CUT`."""

    k: int

    def natural(self, first: int) -> list[Natural]:
        return [Natural(f"cut[{self.k}]", tuple(range(first + 1 - self.k, first + 1)), _cut)]


@dataclass(frozen=True)
class Free(Block):
    """The parameters of a user's own model, of which only the names are known."""

    parameters: tuple[str, ...]

    @property
    def names(self) -> list[str]:
        return list(self.parameters)


@dataclass(frozen=True)
class Variances(Block):
    """The covariance of a group term's effects: log variances, and then the atanh of partial correlations."""

    group: str
    effects: tuple[str, ...]

    def label(self, effect: str) -> str:
        """Return what is inside the parentheses of an effect's `log_var`. A smooth has one effect, with no name."""
        return f"{effect}|{self.group}" if effect else self.group

    @property
    def pairs(self) -> list[tuple[str, str]]:
        """The pairs of effects that have a correlation."""
        return list(combinations(self.effects, 2))

    @property
    def correlations(self) -> list[str]:
        """The names of those pairs' parameters."""
        return [f"atanh_cor({a},{b}|{self.group})" for a, b in self.pairs]

    @property
    def names(self) -> list[str]:
        return [f"log_var({self.label(effect)})" for effect in self.effects] + self.correlations

    @property
    def longest_step(self) -> Array:
        return np.repeat([_LONGEST_LOG_STEP, _LONGEST_ATANH_STEP], [len(self.effects), len(self.pairs)])

    def natural(self, first: int) -> list[Natural]:
        size = len(self.effects)
        partials = tuple(range(first + size, first + len(self.names)))
        sds = [
            Natural(f"sd({self.label(effect)})", (first + i,), partial(_exponential, 0.5), 0.5)
            for i, effect in enumerate(self.effects)
        ]
        return sds + [
            Natural(f"cor({a},{b}|{self.group})", partials, partial(_correlation, size, pair))
            for pair, (a, b) in enumerate(self.pairs)
        ]


class Directions(Variances):
    """The variances of a tensor-product smooth: one for each direction. Its `effects` are its variables."""

    @property
    def pairs(self) -> list[tuple[str, str]]:
        return []


class Process(Variances):
    """The variance of a series or a map, which is named after the whole term."""

    def label(self, effect: str) -> str:
        return self.group


class Flat(Variances):
    """Absorbed effects have a flat prior, and so no parameters."""

    @property
    def names(self) -> list[str]:
        return []

    @property
    def longest_step(self) -> Array:
        return np.zeros(0)

    def natural(self, first: int) -> list[Natural]:
        return []


class Autocorrelated(Process):
    """A series' log variance, and then the atanh of the correlation between one step and the next."""

    @property
    def names(self) -> list[str]:
        return [*super().names, f"atanh_rho({self.group})"]

    @property
    def longest_step(self) -> Array:
        return np.array([_LONGEST_LOG_STEP, _LONGEST_ATANH_STEP])

    def natural(self, first: int) -> list[Natural]:
        return [*super().natural(first), Natural(f"rho({self.group})", (first + 1,), partial(_correlation, 2, 0))]


class Spatial(Process):
    """A map's log variance, and then the logit of the share of that variance that is spatial."""

    @property
    def names(self) -> list[str]:
        return [*super().names, f"logit_share({self.group})"]

    @property
    def longest_step(self) -> Array:
        return np.full(2, _LONGEST_LOG_STEP)

    def natural(self, first: int) -> list[Natural]:
        return [*super().natural(first), Natural(f"share({self.group})", (first + 1,), partial(_logistic, 0.0))]


B = TypeVar("B", bound=Block)


@dataclass(frozen=True)
class Layout:
    """The blocks of a parameter vector, in order. A regression's first K blocks are its K linear predictors."""

    blocks: tuple[Block, ...]

    @cached_property
    def names(self) -> list[str]:
        return [name for block in self.blocks for name in block.names]

    def __len__(self) -> int:
        return self.spans[-1].stop if self.blocks else 0

    @cached_property
    def spans(self) -> list[slice]:
        """Where each block lies."""
        ends = list(accumulate(block.size for block in self.blocks))
        return list(map(slice, [0, *ends], ends))

    def of(self, kind: type[B]) -> Iterator[tuple[B, slice]]:
        """Yield each block of this kind, with its span."""
        return ((block, span) for block, span in zip(self.blocks, self.spans, strict=True) if isinstance(block, kind))

    def mask(self, kind: type[Block]) -> Array:
        """Return whether each parameter is in a block of this kind."""
        return np.concatenate([np.full(block.size, isinstance(block, kind), bool) for block in self.blocks])

    @cached_property
    def predictors(self) -> list[tuple[Coefficients | Intercept, slice]]:
        """The linear predictors, each with its span."""
        pairs = zip(self.blocks, self.spans, strict=True)
        return [(block, span) for block, span in pairs if isinstance(block, Coefficients | Intercept)]

    @property
    def mean(self) -> slice:
        """The coefficients of the first linear predictor."""
        return self.spans[0]

    @cached_property
    def variances(self) -> slice:
        """The group terms' parameters, which come last."""
        return slice(min((span.start for _, span in self.of(Variances)), default=len(self)), len(self))

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """How many effects each group term has."""
        return tuple(len(block.effects) for block, _ in self.of(Variances))

    @cached_property
    def log_variances(self) -> Array:
        """The positions of the group terms' log variances."""
        return np.array([j for block, span in self.of(Variances) for j in np.r_[span][: len(block.effects)]], int)

    @property
    def longest_step(self) -> Array:
        """How far one Newton step may move each parameter."""
        return np.concatenate([[], *(block.longest_step for block in self.blocks)])

    @cached_property
    def natural(self) -> list[Natural]:
        """The quantities on the natural scale. One whose name is taken, as by a column `sigma`, gains a `_`."""
        scales, taken = [], set(self.names)
        for block, span in zip(self.blocks, self.spans, strict=True):
            for quantity in block.natural(span.start):
                while quantity.name in taken:
                    quantity = quantity._replace(name=quantity.name + "_")
                taken.add(quantity.name)
                scales.append(quantity)
        return scales
