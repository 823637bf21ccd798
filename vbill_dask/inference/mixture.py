"""A mixture of multivariate t densities, fitted to draws, from which chains can jump across a curved posterior."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..core.units import TINY, Array

_FREEDOM = 10  # of each t. Fewer would waste proposals in many dimensions.
_MOST_COMPONENTS, _DRAWS_PER_DIMENSION = 8, 20  # for each component, so that its covariance can be learnt
_EM_STEPS = 15  # a rough fit is as good a proposal as an exact one
_MOST_LOG_RATIO = 3.0  # so that no draw outweighs 20 ordinary ones
# A last component covers all the draws widely, so that no chain can stick where the others have missed a tail.
_WIDE_SHARE, _WIDE_SCALE = 0.05, 1.5
# And each has a twin, further from the centre and stretched that way, since a tail goes on beyond the draws in it.
_OUTER_SHARE, _OUTER_REACH = 0.15, 1.4


@dataclass(frozen=True)
class Mixture:
    shares: Array  # (components,)
    means: Array  # (components, parameters)
    roots: Array  # (components, parameters, parameters), lower triangular

    @staticmethod
    def fitted(draws: Array, log_target: Array | None, rng: np.random.Generator) -> "Mixture":
        """Fit by EM, to draws from a density p whose logs may be given, up to a constant.

        A chain sticks where p / q is large, so each draw is weighted by that ratio, which minimises the χ² divergence.
        Each covariance is shrunk towards that of all the draws, with the weight of d more draws.
        """
        (count, size), mean = draws.shape, draws.mean(axis=0)
        root = np.linalg.cholesky(np.atleast_2d(np.cov(draws.T)))
        z, parts = np.linalg.solve(root, (draws - mean).T).T, count // (_DRAWS_PER_DIMENSION * size)
        parts = int(np.clip(parts, 1, _MOST_COMPONENTS))
        found = Mixture(np.full(parts, 1 / parts), z[rng.choice(count, parts)], np.tile(np.eye(size), (parts, 1, 1)))
        emphasis = np.zeros(count)
        for step in range(_EM_STEPS):
            terms = found._log_terms(z)
            log_density = np.logaddexp.reduce(terms, axis=0)
            # After some steps the ratios mean something. Averaging them keeps the steps from cycling.
            if log_target is not None and step >= _EM_STEPS // 3:
                ratios = log_target - log_density
                emphasis = (emphasis + np.minimum(ratios - np.median(ratios), _MOST_LOG_RATIO)) / 2
            weights = np.exp(terms - log_density) * (count * special.softmax(emphasis))
            totals = weights.sum(axis=1) + 1
            means = weights @ z / totals[:, None]
            gaps = z - means[:, None]
            squares = (gaps * weights[..., None]).swapaxes(1, 2) @ gaps + size * np.eye(size)
            found = Mixture(totals / totals.sum(), means, np.linalg.cholesky(squares / (totals + size)[:, None, None]))
        outward = found.roots @ found.roots.swapaxes(1, 2) + found.means[:, :, None] * found.means[:, None] / 2
        distances = np.sum(found.means**2, axis=1) + TINY
        shares = [(1 - _WIDE_SHARE - _OUTER_SHARE) * found.shares, _OUTER_SHARE * distances / distances.sum()]
        means = np.vstack([found.means, _OUTER_REACH * found.means, np.zeros(size)])
        roots = np.concatenate([found.roots, np.linalg.cholesky(outward), [_WIDE_SCALE * np.eye(size)]])
        return Mixture(np.concatenate([*shares, [_WIDE_SHARE]]), mean + means @ root.T, root @ roots)

    def _log_terms(self, points: Array) -> Array:
        """Return each component's weighted log density, as (components, points), less a common constant."""
        z = (points - self.means[:, None]) @ np.linalg.inv(self.roots).swapaxes(1, 2)
        heights = np.log(self.shares) - np.log(np.einsum("kii->ki", self.roots)).sum(axis=1)
        return heights[:, None] - (_FREEDOM + z.shape[2]) / 2 * np.log1p(np.einsum("knd,knd->kn", z, z) / _FREEDOM)

    def log_density(self, points: Array) -> Array:
        """Return it up to a constant."""
        return np.logaddexp.reduce(self._log_terms(points), axis=0)

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        chosen = rng.choice(len(self.shares), count, p=self.shares)
        z = rng.standard_normal((count, self.means.shape[1])) / np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        return self.means[chosen] + np.einsum("nij,nj->ni", self.roots[chosen], z)
