"""A shortcut for each row's own prediction from a Gaussian posterior, in closed form where there is one."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import special

from ...core.units import Array, Units
from ...families.base import Family
from ..posterior.forms import GaussianPosterior, fixed_points, half_width
from ..rows.conditioning import Conditioning
from .draws import other_predictors

POINTS = 1024  # Sobol points for each row, which leave 25 beyond each end of a 95% interval
_STEP = 1e-5  # of a central difference: about the cube root of the rounding error
_QUADRATURE_CELLS = 16  # about what a link holds for each row, to average over a Gaussian
# What each coordinate of the Sobol points is for. Any further parameters of the other predictors follow these.
_UNIFORMS, _ETA, _FIRST_OTHER, _SPREAD, _COORDINATES = [0, 2], 1, 3, 4, 5


@dataclass(frozen=True)
class _Linear:
    """The linear predictor of some rows: a Gaussian, plus any random effects that are unknown.

    Their variance is `spread**2`. Its log is taken as Gaussian too, which is exact for a single effect.
    """

    mean: Array
    sd: Array
    spread: Array | float = 0.0
    spread_sd: Array | float = 0.0  # of its log
    correlation: Array | float = 0.0  # between that log and the Gaussian

    def at(self, z: Array | float) -> tuple[Array, Array, Array]:
        """The Gaussian's mean and sd, and the spread, when the spread's log is z sds from its mean."""
        rest = self.sd * np.sqrt(1 - np.square(self.correlation))
        return self.mean + self.sd * self.correlation * z, rest, self.spread * np.exp(self.spread_sd * z)


def _expected(link: Any, eta: _Linear) -> Array:
    if not np.any(eta.spread):
        return link.average(eta.mean, eta.sd)
    nodes = [(eta.at(z), weight) for z, weight in ((-np.sqrt(3), 1 / 6), (0.0, 2 / 3), (np.sqrt(3), 1 / 6))]
    return np.sum([weight * link.average(mean, np.hypot(sd, spread)) for (mean, sd, spread), weight in nodes], axis=0)


def _response_interval(link: Any, eta: _Linear, z: float) -> list[Array]:
    """With random effects, the ends are taken along the direction in which the response changes fastest."""
    if not np.any(eta.spread):
        return [link.mean(eta.mean + end * eta.sd) for end in (-z, z)]

    def response(own: Array | float, shared: Array | float) -> Array:
        mean, sd, spread = eta.at(shared)
        return link.average(mean + sd * own, spread)

    slopes = np.array([response(1, 0) - response(-1, 0), response(0, 1) - response(0, -1)])
    slopes /= np.maximum(np.hypot(*slopes), 1e-300)
    return [response(*(end * slopes)) for end in (-z, z)]


@dataclass(frozen=True)
class GaussianRows:
    """The other predictors keep their correlations with each other, but are taken as independent of the first."""

    family: Family
    conditioning: Conditioning
    posterior: GaussianPosterior

    @cached_property
    def _points(self) -> tuple[Array, Array]:
        """Standard normal noise (coordinates, points, 1), and points at which only the other predictors vary."""
        posterior = self.posterior
        others = [j for _, span in posterior.layout.predictors[1:] for j in range(span.start, span.stop)]
        noise = fixed_points(POINTS, _COORDINATES + len(others[1:]))
        points = np.broadcast_to(posterior.mean, (POINTS, len(posterior.mean)))
        if others:
            factor, points = posterior.factor(others), points.copy()
            factor *= np.where(factor.diagonal() < 0, -1, 1)[:, None]
            points[:, others] += noise[:, [_FIRST_OTHER, *range(_COORDINATES, noise.shape[1])]] @ factor
        return noise.T[:, :, None], points

    @cached_property
    def _covariances(self) -> dict[str, Array]:
        """Each factor's covariance at the posterior mean, and then its derivative in each of its parameters."""
        joint, center, covariances = self.conditioning.joint, self.posterior.mean, {}
        for name in joint.structure.factor_names:
            moves = _STEP * np.eye(len(center))[joint.variances(name)]
            at, above, below = (joint.priors(name, each) for each in (center[None], center + moves, center - moves))
            covariances[name] = np.concatenate([at, (above - below) / (2 * _STEP)])
        return covariances

    def _linear(self, units: Units) -> _Linear:
        joint, given = self.conditioning.joint, self.conditioning.of(units)
        loadings, unknown = given.X @ joint.root[: given.X.shape[1]], given.unknown
        sd = np.sqrt(np.einsum("nd,nd->n", loadings, loadings) + given.variance)
        if not unknown:
            return _Linear(given.mean, sd)
        variance, changes = np.zeros(units.rows), np.zeros(loadings.shape)
        for name, Z in unknown.items():
            own = np.einsum("ni,kij,nj->kn", Z, self._covariances[name], Z)
            variance += own[0]
            changes += own[1:].T @ joint.root[joint.variances(name)]
        changes /= np.maximum(2 * variance, 1e-300)[:, None]
        spread_sd = np.linalg.norm(changes, axis=1)
        correlation = np.einsum("nd,nd->n", loadings, changes) / np.maximum(sd * spread_sd, 1e-300)
        return _Linear(given.mean, sd, np.sqrt(variance), spread_sd, np.clip(correlation, -1, 1))

    def cells(self, kind: str) -> int:
        return max(len(self.posterior.names), POINTS if kind == "outcome" else _QUADRATURE_CELLS)

    def linear(self, units: Units, level: float) -> list[Array]:
        eta, z = self._linear(units), half_width(level)
        return [eta.mean, eta.mean - z * eta.sd, eta.mean + z * eta.sd]

    def response(self, units: Units, level: float) -> list[Array]:
        eta = self._linear(units)
        return [_expected(self.family.link, eta), *_response_interval(self.family.link, eta, half_width(level))]

    def simulate(self, units: Units) -> tuple[Array, list[Array], Array]:
        eta, (noise, points) = self._linear(units), self._points
        mean, sd, spread = eta.at(noise[_SPREAD])
        etas = [
            mean + np.hypot(sd, spread) * noise[_ETA],
            *other_predictors(self.family, self.posterior.layout, units, points),
        ]
        return _expected(self.family.link, eta), etas, special.ndtr(noise[_UNIFORMS])
