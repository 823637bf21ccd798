"""The joint posterior of everything that multiplies a column of the first linear predictor."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..core.draws import whitened
from ..core.structure import Method, Structure
from ..core.units import Array
from .held import HeldEffects, column_positions, effect_names
from .posterior import DrawsPosterior, Posterior

_MOST_ROOT_DRAWS = 8192  # which give an sd to about 1%
_POINT_ROWS = 4e6  # points times rows, which take a few seconds to integrate
_POINTS = (12, 256)  # the fewest and the most; a skewed posterior needs the most, but then the rows are few


def _matched(values: Array, chosen: Array) -> Array:
    """Return the chosen draws, moved to have the mean of all, and their covariance if there are enough."""
    mean = values.mean(axis=0)
    if len(chosen) <= values.shape[1]:
        return values[chosen] - values[chosen].mean(axis=0) + mean
    standard, factor = np.linalg.qr(values - mean)
    return mean + whitened(standard[chosen] - standard[chosen].mean(axis=0)) @ factor / np.sqrt(len(values))


@dataclass(frozen=True, eq=False)
class Joint:
    """The coefficients are the fixed ones, the `Structure.columns`, and then each column effect's mean over its levels.

    Those means let a sparse row say "all levels alike".
    """

    posterior: Posterior
    held: HeldEffects
    structure: Structure

    @property
    def fixed(self) -> int:
        """The number of fixed coefficients."""
        return self.posterior.layout.mean.stop

    @property
    def fitted(self) -> int:
        """The number of columns that X had in the fit."""
        return self.fixed + self.structure.width

    @cached_property
    def effects(self) -> dict[tuple[str, str], Array]:
        """By factor and effect, the positions of a column effect's levels. The level means follow in this order."""
        return {
            (factor, effect): self.fixed + positions
            for factor in self.structure.named(Method.COLUMNS)
            for effect, positions in zip(
                effect_names(self.structure, factor), column_positions(self.structure, factor).T, strict=True
            )
        }

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.fitted + len(self.effects)

    def _with_level_means(self, fitted: Array) -> Array:
        means = [fitted[..., positions].mean(axis=-1, keepdims=True) for positions in self.effects.values()]
        return np.concatenate([fitted, *means], axis=-1)

    def draws(self, positions: Array | slice) -> Array:
        """Return the coefficients at these draws."""
        assert isinstance(self.posterior, DrawsPosterior)
        fixed = self.posterior.pooled[positions, : self.fixed]
        if not self.structure.width:
            return fixed
        return self._with_level_means(np.hstack([fixed, self.held.pooled[positions]]))

    @property
    def deviations(self) -> Array:
        """Of the coefficients from their mean, at the posterior's representative draws, as (coefficients, draws)."""
        posterior = self.posterior
        if isinstance(posterior, DrawsPosterior):
            draws = self.draws(posterior.chosen)
        else:
            draws = posterior.representative[:, : self.fixed]
        return np.ascontiguousarray((draws - draws.mean(axis=0)).T)

    @cached_property
    def mean(self) -> Array:
        columns = self.held.pooled.mean(axis=0, dtype=np.float64) if self.structure.width else []
        return self._with_level_means(np.r_[self.posterior.mean[: self.fixed], columns])

    @cached_property
    def root(self) -> Array:
        """A matrix R, whose RR' is the coefficients' covariance."""
        if not self.structure.width:
            return self.posterior.root[: self.fixed]
        deviations = self.draws(slice(None, None, -(-len(self.held.pooled) // _MOST_ROOT_DRAWS))) - self.mean
        if self.size**2 < len(deviations) * 10:  # then a square root is cheap to find, and much cheaper to use
            return np.linalg.qr(deviations).R.T / np.sqrt(len(deviations))
        return np.ascontiguousarray(deviations.T) / np.sqrt(len(deviations))

    def points(self, rows: int, latent: Array) -> Array:
        """Return a few points to average over: X's coefficients, and then the parameters at the `latent` positions.

        A fit to more rows gets fewer, since each costs a read of the rows, and its posterior is nearer to Gaussian.
        """
        posterior, count = self.posterior, int(np.clip(_POINT_ROWS / max(rows, 1), *_POINTS))
        if not isinstance(posterior, DrawsPosterior) or (count == _POINTS[1] and not self.structure.width):
            return posterior.points()[:, np.r_[: self.fixed, latent]]
        chosen, rest = posterior.chosen[:count], posterior.pooled[:, latent]
        coefficients = self.draws(slice(None))[:, : self.fitted]
        if len(chosen) > self.fitted + len(latent):
            return _matched(np.hstack([coefficients, rest]), chosen)
        centered = coefficients[chosen] - coefficients[chosen].mean(axis=0)
        return np.hstack([self.mean[: self.fitted] + centered, _matched(rest, chosen)])
