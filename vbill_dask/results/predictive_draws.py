"""Predictions from a posterior that is held as draws. Arrays are (rows, draws), so that a row's sort is contiguous."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..core.covariance import effect_root
from ..core.layout import Layout, Variances
from ..core.units import Array, Units
from ..families.base import Family
from .averaging import expected
from .conditioning import Conditioning, Given
from .posterior import fixed_points, tails
from .predictive import POINTS, Predictive, other_predictors

# What each coordinate of the Sobol points is for.
_RANK, _EFFECT, _UNIFORMS, _COORDINATES = 0, 1, [2, 3], 4


@dataclass(frozen=True)
class _Linear:
    """The first predictor of some rows at each draw, and the two kinds of Gaussian noise that group effects add."""

    mean: Array  # (rows,), over all the draws
    eta: Array  # (rows, draws), with known effects
    doubt: Array  # (rows, 1): the sd of what the draws leave out of known effects
    spread: Array  # the sd of unknown ones: (rows, draws), or (rows, 1) if there are none


def _ends(values: Array, level: float) -> Array:
    """Return each row's central interval by Hazen's rule, as (2, rows). A sort is faster than NumPy's selection."""
    values, count = np.sort(values, axis=1), values.shape[1]
    places = np.clip(np.array(tails(level)) * count - 0.5, 0, count - 1)
    below, above = values[:, np.floor(places).astype(int)], values[:, np.ceil(places).astype(int)]
    return np.where(below == above, below, below + (above - below) * (places % 1)).T  # an offset can be infinite


@dataclass(frozen=True)
class DrawsPredictive(Predictive):
    layout: Layout
    draws: Array  # (draws, parameters)
    deviations: Array  # of the joint coefficients from their mean at those, as (coefficients, draws)

    @staticmethod
    def representative(family: Family, conditioning: Conditioning) -> "DrawsPredictive":
        joint, posterior = conditioning.joint, conditioning.joint.posterior
        return DrawsPredictive(family, conditioning, posterior.layout, posterior.representative, joint.deviations)

    @cached_property
    def _noise(self) -> Array:
        return fixed_points(POINTS, _COORDINATES).T

    @cached_property
    def roots(self) -> list[Array]:
        """Of each term's covariance, as (draws, q, q)."""
        return [effect_root(self.draws[:, span], len(block.effects)) for block, span in self.layout.of(Variances)]

    @cached_property
    def _covariances(self) -> list[Array]:
        """Each term's, as (q², draws)."""
        return [(root @ root.swapaxes(1, 2)).reshape(len(root), -1).T for root in self.roots]

    def spread_factors(self, given: Given) -> tuple[Array, Array] | None:
        """Return two matrices whose product, (rows, draws), is the variance of the unknown effects, if any."""
        if not (unknown := {k: Z for k, Z in given.unknown.items() if Z.any()}):
            return None
        products = np.hstack([(Z[:, :, None] * Z[:, None]).reshape(len(Z), -1) for Z in unknown.values()])
        return products, np.vstack([self._covariances[k] for k in unknown])

    def spread(self, given: Given) -> Array:
        """Return the sd of the unknown effects: (rows, draws), or (rows, 1) if there are none."""
        factors = self.spread_factors(given)
        return np.zeros((len(given.mean), 1)) if factors is None else np.sqrt(np.maximum(factors[0] @ factors[1], 0))

    def eta(self, given: Given) -> Array:
        """Return the first predictor, (rows, draws), without noise or unknown effects."""
        eta = given.X @ self.deviations
        eta += given.mean[:, None]
        return eta

    def _linear(self, units: Units, spread: bool = True) -> _Linear:
        given = self.conditioning.of(units)
        sds = self.spread(given) if spread else np.zeros((units.rows, 1))
        return _Linear(given.mean, self.eta(given), np.sqrt(given.variance)[:, None], sds)

    @cached_property
    def _ranks(self) -> Array:
        """For each Sobol point, the rank in its row of the draw that goes with it.

        The draws and the noise are then balanced against each other, which a pairing by chance would not be.
        """
        return (special.ndtr(self._noise[_RANK]) * len(self.draws)).astype(int)

    def _paired(self, eta: Array, *others: Array) -> list[Array]:
        """Return the predictor, and other values by draw, at the Sobol points."""
        if all(each.shape[1] == 1 for each in others):
            return [np.sort(eta, axis=1)[:, self._ranks], *others]
        order = np.argsort(eta, axis=1)[:, self._ranks]
        return [each if each.shape[1] == 1 else np.take_along_axis(each, order, 1) for each in (eta, *others)]

    def others(self, units: Units) -> list[Array]:
        """Return the further predictors: (rows, draws), or (1, draws) for an intercept alone."""
        return [each.T for each in other_predictors(self.family, self.layout, units, self.draws)]

    def _expected(self, found: _Linear, others: list[Array]) -> Array:
        return expected(self.family, found.eta, np.sqrt(found.doubt**2 + found.spread**2), others)

    def cells(self, kind: str) -> int:
        return max(POINTS, *self.draws.shape) * max(len(self.family.levels), 1)

    def linear(self, units: Units, level: float) -> list[Array]:
        found = self._linear(units, spread=False)
        ends, noisy = np.empty((2, units.rows)), found.doubt[:, 0] > 0
        ends[:, ~noisy] = _ends(found.eta[~noisy], level)
        ends[:, noisy] = _ends(self._paired(found.eta[noisy])[0] + found.doubt[noisy] * self._noise[_EFFECT], level)
        return [found.mean, *ends]

    def response(self, units: Units, level: float) -> list[Array]:
        found, others = self._linear(units), [] if self.family.plain else self.others(units)
        means, ends, noisy = self._expected(found, others), np.empty((2, units.rows)), found.doubt[:, 0] > 0
        if self.family.leveled:
            return list(means.mean(axis=-1))
        ends[:, ~noisy] = _ends(means[~noisy], level)
        if noisy.any():  # known effects' uncertainty belongs in the interval, and is not averaged over
            others = [each[noisy] if len(each) > 1 else each for each in others]
            eta, spread, *others = self._paired(found.eta[noisy], found.spread[noisy], *others)
            eta = eta + found.doubt[noisy] * self._noise[_EFFECT]
            ends[:, noisy] = _ends(expected(self.family, eta, spread, others), level)
        return [means.mean(axis=1), *ends]

    def simulate(self, units: Units) -> tuple[Array, list[Array], Array]:
        found, others = self._linear(units), self.others(units)
        means = self._expected(found, others).mean(axis=1)
        eta, sd, *others = self._paired(found.eta, np.sqrt(found.doubt**2 + found.spread**2), *others)
        etas = [each.T for each in (eta + sd * self._noise[_EFFECT], *others)]
        return means, etas, special.ndtr(self._noise[_UNIFORMS, :, None])
