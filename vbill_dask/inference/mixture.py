"""A mixture of multivariate t densities, fitted to draws. It is the proposal for importance sampling and for jumps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from ..core.units import Array

_FREEDOM = 10  # of each t. Fewer would waste proposals in many dimensions.
_MAX_COMPONENTS, _DRAWS_PER_DIMENSION = 8, 20  # for each component, so that its covariance can be learnt
_EM_STEPS = 15  # a rough fit is as good a proposal as an exact one
_MAX_LOG_RATIO = 3.0  # so that no draw outweighs 20 ordinary ones
# A last component covers all the draws widely, so that no chain can stick where the others have missed a tail.
_WIDE_SHARE, _WIDE_SCALE = 0.05, 2.0


@dataclass(frozen=True)
class Mixture:
    shares: Array  # (components,)
    means: Array  # (components, parameters). The last is the centre of them all.
    roots: Array  # (components, parameters, parameters), triangular

    @staticmethod
    def around(mean: Array, root: Array) -> "Mixture":
        """Return one t with this centre and scale, and the wide one."""
        return Mixture(np.ones(1), np.zeros((1, len(mean))), np.eye(len(mean))[None])._completed(mean, root)

    def _completed(self, mean: Array, root: Array) -> "Mixture":
        """Add the wide component to a mixture of standardised draws, and undo the standardising."""
        means = np.vstack([self.means, np.zeros(len(mean))])
        roots = np.concatenate([self.roots, [_WIDE_SCALE * np.eye(len(mean))]])
        return Mixture(np.r_[(1 - _WIDE_SHARE) * self.shares, _WIDE_SHARE], mean + means @ root.T, root @ roots)

    @staticmethod
    def fitted(draws: Array, log_target: Array | None, rng: np.random.Generator) -> "Mixture":
        """Fit by EM, to draws from a density p whose logs may be given, up to a constant.

        Draws are weighted by their squared distance from the mean, since the tails decide the sds. A chain sticks where
        p / q is large, so they are also weighted by that ratio, which minimises the χ² divergence. Each covariance is
        shrunk towards that of all the draws, with the weight of d more draws.
        """
        (count, size), mean = draws.shape, draws.mean(axis=0)
        root = np.linalg.cholesky(np.atleast_2d(np.cov(draws.T)))
        z, parts = np.linalg.solve(root, (draws - mean).T).T, count // (_DRAWS_PER_DIMENSION * size)
        parts = int(np.clip(parts, 1, _MAX_COMPONENTS))
        emphasis = tails = np.log1p(np.max(((draws - mean) / draws.std(axis=0)) ** 2, axis=1))
        starts = z[rng.choice(count, parts, p=special.softmax(tails))]
        mixture = Mixture(np.full(parts, 1 / parts), starts, np.tile(np.eye(size), (parts, 1, 1)))
        for step in range(_EM_STEPS):
            log_density, chances = mixture._posterior(z)
            # After some steps the ratios mean something. Averaging them keeps the steps from cycling.
            if log_target is not None and step >= _EM_STEPS // 3:
                ratios = log_target - log_density
                emphasis = (emphasis + tails + np.minimum(ratios - np.median(ratios), _MAX_LOG_RATIO)) / 2
            weights = chances * (count * special.softmax(emphasis))
            totals = weights.sum(axis=1) + 1
            means = weights @ z / totals[:, None]
            gaps = z - means[:, None]
            squares = (gaps * weights[..., None]).swapaxes(1, 2) @ gaps + size * np.eye(size)
            roots = np.linalg.cholesky(squares / (totals + size)[:, None, None])
            mixture = Mixture(totals / totals.sum(), means, roots)
        return mixture._completed(mean, root)

    @cached_property
    def _inverses(self) -> Array:
        return np.linalg.inv(self.roots).swapaxes(1, 2)

    @cached_property
    def _heights(self) -> Array:
        """Each component's weighted log density at its own centre."""
        half = self.means.shape[1] / 2
        constant = (
            special.gammaln(_FREEDOM / 2 + half) - special.gammaln(_FREEDOM / 2) - half * np.log(_FREEDOM * np.pi)
        )
        return constant + np.log(self.shares) - np.linalg.slogdet(self.roots)[1]

    def _posterior(self, points: Array) -> tuple[Array, Array]:
        """Return the log density, and each component's share of it, as (components, points)."""
        z = (points - self.means[:, None]) @ self._inverses
        squares = np.einsum("knd,knd->kn", z, z)
        terms = self._heights[:, None] - (_FREEDOM + z.shape[2]) / 2 * np.log(1 + squares / _FREEDOM)
        chances = np.exp(terms - (top := terms.max(axis=0)))
        return top + np.log(total := chances.sum(axis=0)), chances / total

    def log_density(self, points: Array) -> Array:
        return self._posterior(points)[0]

    def with_features(self, points: Array) -> tuple[Array, Array]:
        """Return the log density, and regressors for a function that is about linear within each component.

        They are the point, each component's share, and that share times the distance outwards from the centre.
        """
        (log_density, chances), z = self._posterior(points), (points - self.means[-1]) @ self._inverses[-1]
        outward = (self.means - self.means[-1]) @ self._inverses[-1] @ z.T
        return log_density, np.hstack([z, chances.T, (chances * outward).T])

    def _at(self, uniforms: Array) -> Array:
        """The first uniform picks a component, the next d are normal, and the rest make a χ²."""
        size = self.means.shape[1]
        chosen = np.searchsorted(np.cumsum(self.shares[:-1]), uniforms[:, 0])
        scales = np.sqrt(-np.log(uniforms[:, 1 + size :].prod(axis=1, keepdims=True)) / (_FREEDOM // 2))
        standard = special.ndtri(uniforms[:, 1 : 1 + size]) / scales
        return self.means[chosen] + np.einsum("nij,nj->ni", self.roots[chosen], standard)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        return self._at(rng.random((count, 1 + self.means.shape[1] + _FREEDOM // 2)))

    def sobol(self, rng: np.random.Generator) -> Callable[[int], Array]:
        """Return a source of the next so many draws of one Sobol sequence."""
        from scipy.stats import qmc

        sequence = qmc.Sobol(1 + self.means.shape[1] + _FREEDOM // 2, bits=30, rng=rng)
        return lambda count: self._at(sequence.random(count) + 2.0**-31)  # the middle of each cell, since 0 is a point
