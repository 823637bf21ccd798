"""A posterior over the unconstrained parameters, in either of two forms: a Gaussian, or equally weighted draws."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from ...core.draws import normal_points, whitened
from ...core.errors import InputError
from ...core.layout import Layout, Natural
from ...core.units import Array
from .smoothing import smoothed
from .thinning import representatives

TABLE = ["mean", "sd", "lower", "upper"]
_TRANSFORM_POINTS = 2048  # Sobol points, which give a smooth transform's 95% interval to about 0.02 sd
_REPRESENTATIVE_DRAWS = 2048  # half as many left the end of a long-tailed prediction over 0.1 sd off
_MIRRORED_PAIRS = 512  # of Sobol points, which do as well for a Gaussian
_DENSITY_POINTS, _DENSITY_SDS = 401, 4  # the grid of a plotted density, and how far a Gaussian's reaches


def fixed_points(count: int, dimension: int) -> Array:
    """Return standard normal Sobol points that are the same in every call, so that results repeat exactly."""
    return normal_points(count, dimension, "rqmc", np.random.default_rng(0))


def tails(level: float) -> list[float]:
    """Return the probabilities below the two ends of a central interval."""
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise InputError(f"`level` is {level!r}. Give a probability between 0 and 1, such as 0.95.")
    return [0.5 - float(level) / 2, 0.5 + float(level) / 2]


def describe(draws: Array, level: float) -> Array:
    """Return the mean, sd and central interval of each row of draws, as the columns that `TABLE` names."""
    ends = np.quantile(draws, tails(level), axis=1, method="hazen")
    return np.column_stack([draws.mean(axis=1), draws.std(axis=1), *ends])


def half_width(level: float) -> float:
    """Return half the width of a Gaussian's central interval, in sds."""
    return NormalDist().inv_cdf(tails(level)[1])


class Posterior(ABC):
    """What a fit needs of its posterior, whatever the form."""

    layout: Layout
    mean: Array
    root: Array  # cov = root @ root.T; it keeps the digits that a nearly singular cov would lose

    @property
    def names(self) -> list[str]:
        return self.layout.names

    @property
    def sd(self) -> Array:
        return np.linalg.norm(self.root, axis=1)

    @abstractmethod
    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Return random draws, as (n, parameters)."""

    @abstractmethod
    def chains(self, chains: int, draws: int, rng: np.random.Generator) -> Array:
        """Return (chains, draws, parameters): a sampler's own chains if there are any, or new ones."""

    @abstractmethod
    def quantiles(self, probabilities: Sequence[float]) -> Array:
        """Return each parameter's quantiles, as (probabilities, parameters)."""

    @property
    @abstractmethod
    def representative(self) -> Array:
        """Up to two thousand draws whose distribution is close to the posterior, the same in every call."""

    @property
    def spread_points(self) -> Array:
        """Many points that cover the posterior, the same in every call, and quicker to find than `representative`."""
        return self.pooled if isinstance(self, DrawsPosterior) else self.representative

    @abstractmethod
    def density(self, position: int) -> tuple[Array, Array]:
        """Return a grid of one parameter's values, and its marginal density there."""

    @abstractmethod
    def marginal_points(self, positions: list[int]) -> Array:
        """Return enough points of these parameters to find the quantiles of a function of them."""

    def natural_density(self, quantity: Natural) -> tuple[Array, Array]:
        """Return a grid of a natural-scale quantity's values, and its marginal density there."""
        return smoothed(quantity.transform(self.marginal_points(list(quantity.positions))), _DENSITY_POINTS)

    def with_natural(self, draws: Array) -> tuple[list[str], Array]:
        """Return names and draws (..., parameters), with the natural-scale quantities added after the parameters."""
        natural, rows = self.layout.natural, draws.reshape(-1, draws.shape[-1])
        rows = np.column_stack([rows, *(each.transform(rows[:, list(each.positions)]) for each in natural)])
        return [*self.names, *(each.name for each in natural)], rows.reshape(*draws.shape[:-1], rows.shape[1])

    def natural(self, quantity: Natural, level: float, mcse: Array) -> Array:
        """Return a natural-scale quantity's mean, sd, central interval and Monte Carlo error.

        Its error, in sds, is taken to be the largest among the parameters that it depends on.
        """
        own = list(quantity.positions)
        values = quantity.transform(self.marginal_points(own))
        error = np.max(mcse[own] / self.sd[own])
        return np.r_[values.mean(), values.std(), np.quantile(values, tails(level)), values.std() * error]


@dataclass(frozen=True, eq=False)
class GaussianPosterior(Posterior):
    """N(mean, root @ root.T)."""

    layout: Layout
    mean: Array
    root: Array

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return self.mean + rng.standard_normal((n, len(self.mean))) @ self.root.T

    def chains(self, chains: int, draws: int, rng: np.random.Generator) -> Array:
        return self.sample(chains * draws, rng).reshape(chains, draws, len(self.mean))

    def quantiles(self, probabilities: Sequence[float]) -> Array:
        return self.mean + np.outer([NormalDist().inv_cdf(each) for each in probabilities], self.sd)

    @cached_property
    def representative(self) -> Array:
        steps = fixed_points(_MIRRORED_PAIRS, len(self.mean))
        steps = (whitened(steps) if len(self.mean) < _MIRRORED_PAIRS else steps) @ self.root.T
        return self.mean + np.concatenate([steps, -steps])

    def density(self, position: int) -> tuple[Array, Array]:
        z, sd = np.linspace(-_DENSITY_SDS, _DENSITY_SDS, _DENSITY_POINTS), np.linalg.norm(self.root[position])
        return self.mean[position] + sd * z, np.exp(-(z**2) / 2) / (sd * np.sqrt(2 * np.pi))

    def factor(self, positions: list[int]) -> Array:
        """Return a triangular R, where R'R is the covariance of these parameters."""
        return np.linalg.qr(self.root[positions].T)[1]

    def marginal_points(self, positions: list[int]) -> Array:
        return self.mean[positions] + fixed_points(_TRANSFORM_POINTS, len(positions)) @ self.factor(positions)

    def natural(self, quantity: Natural, level: float, mcse: Array) -> Array:
        """The exponential of N(m, s²) is lognormal, with mean exp(m + s²/2) and variance mean² (exp(s²) − 1)."""
        if quantity.power is None:
            return super().natural(quantity, level, mcse)
        (j,), power, z = quantity.positions, quantity.power, half_width(level)
        center, spread = power * self.mean[j], power * np.linalg.norm(self.root[j])
        with np.errstate(over="ignore"):
            average, ends = np.exp(center + spread**2 / 2), np.exp(center + spread * np.array([-z, z]))
            return np.r_[average, average * np.sqrt(np.expm1(spread**2)), ends, average * power * mcse[j]]


class DrawsPosterior(Posterior):
    """Equally weighted draws, of shape (chains, draws, parameters). Unless `markov`, a chain is a random share."""

    def __init__(self, layout: Layout, draws: Array, markov: bool = True) -> None:
        draws = np.ascontiguousarray(draws, np.float64)
        if draws.ndim != 3 or draws.shape[2] != len(layout) or not draws.size or not np.isfinite(draws).all():
            raise ValueError("the draws must be finite, and of shape (chains, draws, parameters)")
        self.layout, self.draws, self.markov = layout, draws, markov
        self.mean = self.pooled.mean(axis=0)

    @cached_property
    def root(self) -> Array:  # type: ignore[override]
        """A square root of the covariance, with a column for each parameter, or for each draw if those are fewer."""
        deviations = (self.pooled - self.mean) / np.sqrt(len(self.pooled))
        return deviations.T if self._outnumbered else np.linalg.qr(deviations).R.T

    @property
    def _outnumbered(self) -> bool:
        return len(self.pooled) < len(self.mean)

    @property
    def sd(self) -> Array:
        return self._sd.copy()

    @cached_property
    def _sd(self) -> Array:
        return self.pooled.std(axis=0)

    @property
    def pooled(self) -> Array:
        """The chains end to end, as (draws, parameters)."""
        return self.draws.reshape(-1, len(self.layout))

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return self.pooled[self.positions(n, rng)]

    def positions(self, n: int, rng: np.random.Generator) -> Array:
        """Return the positions of random draws. None is repeated until all have been used."""
        total = len(self.pooled)
        rounds = [rng.permutation(total) for _ in range(n // total + 1)]
        return np.concatenate(rounds)[:n]

    def chains(self, chains: int, draws: int, rng: np.random.Generator) -> Array:
        return self.draws.copy()

    def quantiles(self, probabilities: Sequence[float]) -> Array:
        return np.quantile(self.pooled, probabilities, axis=0)

    @cached_property
    def chosen(self) -> Array:
        """The positions of the representative draws. Any leading part is representative too."""
        if self._outnumbered:  # once standardised, every draw is as far as any other from the rest
            return np.random.default_rng(0).permutation(len(self.pooled))[:_REPRESENTATIVE_DRAWS]
        standard = np.linalg.qr(self.pooled - self.mean)[0] * np.sqrt(len(self.pooled))
        return representatives(standard, _REPRESENTATIVE_DRAWS)

    @property
    def representative(self) -> Array:
        return self.pooled[self.chosen]

    def density(self, position: int) -> tuple[Array, Array]:
        return smoothed(self.pooled[:, position], _DENSITY_POINTS)

    def marginal_points(self, positions: list[int]) -> Array:
        return self.pooled[:, positions]
