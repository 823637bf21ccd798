"""Predictions from a posterior that is held as draws. Arrays are (rows, draws), so that a row's sort is contiguous."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..core.covariance import effect_root
from ..core.layout import Layout, Variances
from ..core.units import Array, Units
from .averaging import expected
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
    draws: Array  # the representative ones, as (draws, parameters)
    deviations: Array  # of the joint coefficients from their mean at those, as (coefficients, draws)

    @cached_property
    def _noise(self) -> Array:
        return fixed_points(POINTS, _COORDINATES).T

    @cached_property
    def _covariances(self) -> list[Array]:
        """Each term's covariance, as (q², draws)."""
        roots = [effect_root(self.draws[:, span], len(block.effects)) for block, span in self.layout.of(Variances)]
        return [(root @ root.swapaxes(1, 2)).reshape(len(root), -1).T for root in roots]

    def _linear(self, units: Units, spread: bool = True) -> _Linear:
        given, sds = self.conditioning.of(units), np.zeros((units.rows, 1))
        eta = given.X @ self.deviations
        eta += given.mean[:, None]
        if spread and (unknown := {k: Z for k, Z in given.unknown.items() if Z.any()}):
            products = np.hstack([(Z[:, :, None] * Z[:, None]).reshape(len(Z), -1) for Z in unknown.values()])
            sds = np.sqrt(np.maximum(products @ np.vstack([self._covariances[k] for k in unknown]), 0))
        return _Linear(given.mean, eta, np.sqrt(given.variance)[:, None], sds)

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

    def _others(self, units: Units) -> list[Array]:
        return [each.T for each in other_predictors(self.layout, units, self.draws)]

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
        found, others = self._linear(units), [] if self.family.plain else self._others(units)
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
        found, others = self._linear(units), self._others(units)
        means = self._expected(found, others).mean(axis=1)
        eta, sd, *others = self._paired(found.eta, np.sqrt(found.doubt**2 + found.spread**2), *others)
        etas = [each.T for each in (eta + sd * self._noise[_EFFECT], *others)]
        return means, etas, special.ndtr(self._noise[_UNIFORMS, :, None])
