"""Predictions from a posterior that is held as draws."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..core.covariance import effect_root
from ..core.layout import Layout, Variances
from ..core.units import Array, Units
from .posterior import fixed_points, tails
from .predictive import POINTS, Predictive, effect_columns, other_predictors

# What each coordinate of the Sobol points is for.
_RANK, _EFFECT, _UNIFORMS, _COORDINATES = 0, 1, [2, 3], 4


@dataclass(frozen=True)
class _Linear:
    """The first predictor of some rows at each draw, and the two kinds of Gaussian noise that group effects add."""

    eta: Array  # (draws, rows), with the means of known effects
    doubt: Array  # (rows,): the sd of known effects
    spread: Array  # (draws, rows): the sd of unknown ones


@dataclass(frozen=True)
class DrawsPredictive(Predictive):
    layout: Layout
    mean: Array  # of all the draws
    draws: Array  # the representative ones, as (draws, parameters)

    @cached_property
    def _noise(self) -> Array:
        return fixed_points(POINTS, _COORDINATES).T[:, :, None]

    @cached_property
    def _covariances(self) -> list[Array]:
        """Each group term's covariance at each draw."""
        roots = [effect_root(self.draws[:, span], len(block.effects)) for block, span in self.layout.of(Variances)]
        return [root @ root.swapaxes(1, 2) for root in roots]

    def _linear(self, units: Units) -> _Linear:
        eta = (units["X"] @ self.draws[:, self.layout.mean].T).T + units.columns.get("offset", 0.0)
        if not self._covariances:
            return _Linear(eta, np.zeros(units.rows), np.zeros(eta.shape))
        (covariances,), Z = self._covariances, effect_columns(units)
        spread = np.sqrt(np.maximum(np.einsum("ni,sij,nj->sn", Z, covariances, Z), 0))
        if self.known is None:
            return _Linear(eta, np.zeros(units.rows), spread)
        found, shift, variance = self.known.of(units["group"], Z)
        return _Linear(eta + shift, np.sqrt(variance), np.where(found, 0, spread))

    def _average(self, eta: Array, sd: Array) -> Array:
        """Return the expected response where the predictor is N(eta, sd²)."""
        return self.link.average(eta.ravel(), sd.ravel()).reshape(eta.shape) if sd.any() else self.link.mean(eta)

    def _paired(self, values: Array) -> Array:
        """Return the draw that goes with each Sobol point, as (points, rows).

        One coordinate picks a draw by its rank in the row. The draws and the noise are then balanced against each
        other, which a pairing by chance would not be.
        """
        ranks = (special.ndtr(self._noise[_RANK, :, 0]) * len(values)).astype(int)
        return np.argsort(values, axis=0)[ranks]

    def _interval(self, values: Array, doubt: Array, level: float) -> Array:
        """Return the central interval of these draws plus Gaussian noise of sd `doubt`."""
        ends = np.quantile(values, tails(level), axis=0, method="hazen")
        if (noisy := doubt > 0).any():
            values = values[:, noisy]
            points = np.take_along_axis(values, self._paired(values), 0) + doubt[noisy] * self._noise[_EFFECT]
            ends[:, noisy] = np.quantile(points, tails(level), axis=0, method="hazen")
        return ends

    def cells(self, kind: str) -> int:
        return max(POINTS, *self.draws.shape)

    def linear(self, units: Units, level: float) -> list[Array]:
        found = self._linear(units)
        missed = (self.mean - self.draws.mean(axis=0))[self.layout.mean]  # by the representative draws
        mean = found.eta.mean(axis=0) + units["X"] @ missed
        ends = self._interval(found.eta, found.doubt, level)
        return [mean, *np.where(np.isinf(mean), mean, ends)]  # an offset can be infinite

    def response(self, units: Units, level: float) -> list[Array]:
        found = self._linear(units)
        expected = self._average(found.eta, np.hypot(found.doubt, found.spread))
        ends = np.quantile(expected, tails(level), axis=0, method="hazen")
        if (known := found.doubt > 0).any():  # whose uncertainty belongs in the interval, and is not averaged over
            ends[:, known] = self.link.mean(self._interval(found.eta[:, known], found.doubt[known], level))
        return [expected.mean(axis=0), *np.sort(ends, axis=0)]

    def simulate(self, units: Units) -> tuple[Array, list[Array], Array]:
        found = self._linear(units)
        sd, paired = np.hypot(found.doubt, found.spread), self._paired(found.eta)
        eta, noise_sd, *others = (
            np.take_along_axis(each, paired, 0)
            for each in (found.eta, sd, *other_predictors(self.layout, units, self.draws))
        )
        etas = [eta + noise_sd * self._noise[_EFFECT], *others]
        return self._average(found.eta, sd).mean(axis=0), etas, special.ndtr(self._noise[_UNIFORMS])
