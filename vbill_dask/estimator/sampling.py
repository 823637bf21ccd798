"""Weighted random samples of units. Each unit is kept independently, and weighted by 1 / probability."""

from dataclasses import dataclass

import numpy as np

from ..core.units import TINY, Array, Units

_SHORTFALL, _MAX_ROUNDS = 0.05, 12  # a sample may fall this far short of its size; a few rounds suffice
# A run of chunks may keep 6 times its uniform share, since leverage can gather in it, but within these shares of
# the whole pool, which bound the memory.
_MAX_OVER_UNIFORM, _MIN_SHARE, _MAX_SHARE = 6, 1 / 8, 3
_HUGE_LEVERAGE = 1e100  # stands for an infinite one, and can still be summed
_SCREEN = 5  # times the uniform chance: nearly every unit's chance is under that
_MAX_SCREENED = 0.25  # at a higher rate, a random number for every unit is as quick


@dataclass(frozen=True)
class Sample:
    units: Units
    weights: Array  # 1 for a unit that was certain to be kept
    leverage: Array

    def __len__(self) -> int:
        return len(self.units)

    def __sizeof__(self) -> int:
        return self.units.nbytes + 16 * len(self)

    def take(self, index: Array, probability: Array | float = 1.0) -> "Sample":
        return Sample(self.units.take(index), self.weights[index] / probability, self.leverage[index])

    @staticmethod
    def concatenate(parts: list["Sample"]) -> "Sample":
        return Sample(
            Units.concatenate([part.units for part in parts]),
            np.concatenate([part.weights for part in parts]),
            np.concatenate([part.leverage for part in parts]),
        )

    def keep_probability(self, size: float) -> Array:
        """Chances that leave about `size` units: half chosen uniformly from the data, half by leverage."""
        if len(self) <= size:
            return np.ones(len(self))
        uniform, favoured = self.weights * (size / 2 / self.weights.sum()), self.weights * self.leverage
        favoured /= max(favoured.sum(), TINY)
        budget = size / 2
        for _ in range(_MAX_ROUNDS):  # what the cap at 1 cuts off goes to the other units
            probability = np.minimum(uniform + budget * favoured, 1.0)
            short, open_share = size - probability.sum(), favoured @ (probability < 1)
            if short < _SHORTFALL * size or open_share <= 0:
                break
            budget += short / open_share
        return probability

    def thin(self, size: float, rng: np.random.Generator) -> "Sample":
        if len(self) <= size:
            return self
        probability = self.keep_probability(size)
        index = np.flatnonzero(rng.random(len(self)) < probability)
        return self.take(index, probability[index])


@dataclass(frozen=True)
class Quota:
    """How the pass fills the pool, before it knows the data."""

    size: float  # units wanted in all
    uniform: float  # the chance that any unit has
    per_leverage: float  # and what leverage adds to it

    def limit(self, represented: float) -> float:
        """The most to keep for so many units. A poor pilot can make every leverage look huge."""
        return np.clip(_MAX_OVER_UNIFORM * self.uniform * represented, _MIN_SHARE * self.size, _MAX_SHARE * self.size)

    def draw(self, units: Units, leverage: Array, rng: np.random.Generator) -> Sample:
        count = len(units)
        if not np.isfinite(leverage.sum()):
            leverage = np.fmin(leverage, _HUGE_LEVERAGE)
        if self.uniform >= 1:
            sample = Sample(units.plain(), np.ones(count), leverage)
        else:
            index = self._chosen(leverage, rng)
            probability = np.minimum(self.uniform + self.per_leverage * leverage[index], 1.0)
            sample = Sample(units.take(index), 1 / probability, leverage[index])
        return sample.thin(self.limit(count), rng)

    def _chosen(self, leverage: Array, rng: np.random.Generator) -> Array:
        """A random number for every unit would cost as much as the likelihood, so most are ruled out first."""
        count, rate = len(leverage), _SCREEN * self.uniform
        if rate > _MAX_SCREENED or not self.per_leverage:
            return np.flatnonzero(rng.random(count) < self.uniform + self.per_leverage * leverage)
        level = (rate - self.uniform) / self.per_leverage
        heavy, light = (
            np.flatnonzero(leverage > level),
            rng.choice(count, rng.binomial(count, rate), False, shuffle=False),
        )
        light = light[leverage[light] <= level]
        index, chances = np.concatenate([heavy, light]), rng.random(len(heavy) + len(light))
        chances[len(heavy) :] *= rate
        return np.sort(index[chances < self.uniform + self.per_leverage * leverage[index]])
