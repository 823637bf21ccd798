"""The exact posterior in the coordinates (θ, z), which have no funnel.

Let r be the log-likelihood less the working one, plus the coefficients' log prior less its Taylor polynomial. With
x(θ, z) and the marginal p̃(θ) of `priors.conditional`, the posterior is p̃(θ) N(z; 0, I) exp r(x(θ, z), θ). That holds
for any working likelihood. A better one only makes r smaller.

A position has θ and then z, against the order of elimination. So its first entries of z decide the fixed coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ...core.matrices import aligned
from ...core.units import Array
from ...likelihood.working import Curvature, Slopes
from ...priors.conditional import WorkingPosterior
from ..hamiltonian import Point, Target

_GRADIENT_WORK = 4.0  # times that of the marginal's value


class Data(Protocol):
    """A log-likelihood of (x, θ). A `WorkingLikelihood` is one."""

    def __call__(self, x: Array, theta: Array) -> Slopes: ...

    def second(self, x: Array, theta: Array) -> Curvature:
        """Return the log-likelihood's curvature, averaged over the draws or else at their mean."""

    @property
    def work(self) -> float:
        """The cost of evaluating one draw, in units of one GLM row."""


class Evaluation(NamedTuple):
    values: Array  # log p̃(θ) + r
    gradients: Array  # of that, in θ and z
    x: Array
    slopes: Array  # the gradients in x of the log-likelihood plus the log prior of the fixed coefficients


@dataclass(frozen=True)
class Exact:
    posterior: WorkingPosterior
    data: Data

    @property
    def work(self) -> float:
        return self.data.work + _GRADIENT_WORK * self.posterior.work

    def residual(self, x: Array, theta: Array) -> Slopes:
        """Return r."""
        prior, pairs = self.posterior.prior, zip(self.data(x, theta), self.posterior.likelihood(x, theta), strict=True)
        residual = Slopes(*(true - working for true, working in pairs))
        if not prior.log_fixed.gaussian:
            rest = prior.log_fixed.gradients(x[:, prior.fixed]) - self.posterior.fixed_prior.at(x[:, prior.fixed])
            residual.values[:] += rest.values
            residual.x[:, prior.fixed] += rest.gradients
        return residual

    def _batch(self, positions: Array) -> Evaluation:
        """Evaluate the exact posterior at a batch of positions.

        The value is found as log p(θ, x, data) − log |D| / 2 − log N(z; 0, I), which needs no product with H.
        """
        posterior, prior, tiling = self.posterior, self.posterior.prior, self.posterior.tiling
        count, size = len(positions), len(posterior.likelihood.theta)
        theta, z = positions[:, :size], positions[:, size:]
        given, noise = posterior.given(theta), tiling.tiled(z)
        factor, whitened = given.factors.values, given.whitened
        steps, placed, pivots, pulls, forces = aligned(5, *noise.shape)
        tiling.run(
            "place", *tiling.structure, tiling.order, posterior.likelihood.x, factor, whitened, noise, steps, placed
        )
        x = tiling.untiled(placed, count)

        (values, slopes, scores), hyper = self.data(x, theta), prior.log_hyper.gradients(theta)
        fixed, weights = prior.log_fixed.gradients(x[:, prior.fixed]), tiling.tiled(given.kappa[:, 2 + size :])
        slopes[:, prior.fixed] += fixed.gradients
        gradient, squares = tiling.tiled(slopes).copy(), np.empty(weights.shape)
        tiling.run("penalize", *prior.penalties, weights, placed, gradient, squares)
        of_terms = prior.determinant_shares - tiling.untiled(squares, count) / 2  # their log prior's gradient in κ
        values = values + hyper.values + fixed.values + np.einsum("sk,sk->s", of_terms, given.kappa[:, 2 + size :])
        values += (np.einsum("sk,sk->s", z, z) - given.log_determinants + len(prior.fixed) * np.log(2 * np.pi)) / 2

        gradient = given.factors.forward(gradient.take(tiling.pattern.order, axis=1))
        tiling.run("unplace", tiling.structure[0], factor, whitened, noise, gradient, pivots, pulls, forces)
        in_kappa = given.in_kappa(pivots, given.factors.backward(pulls), steps, gradient)
        in_kappa[:, 2 + size :] += of_terms
        gradients = np.empty_like(positions)
        gradients[:, :size] = given.chain_rule(in_kappa) + scores + hyper.gradients
        gradients[:, size:] = tiling.untiled(forces, count)
        return Evaluation(np.where(given.computable, values, -np.inf), gradients, x, slopes)

    def __call__(self, positions: Array) -> Evaluation:
        parts = [self._batch(positions[span]) for span in self.posterior.batches(len(positions))]
        return parts[0] if len(parts) == 1 else Evaluation(*map(np.concatenate, zip(*parts, strict=True)))

    def target(self, outputs: Callable[[Array, Evaluation], Array], lifted: int = 0) -> Target:
        """Return the log density for the sampler. `outputs` is given θ and the evaluation.

        The first `lifted` entries of z are counted with θ, so the target includes their normal density.
        """
        size = len(self.posterior.likelihood.theta)

        def target(positions: Array) -> Point:
            there, z = self(positions), positions[:, size : size + lifted]
            there.gradients[:, size : size + lifted] -= z
            values = there.values - np.einsum("sk,sk->s", z, z) / 2
            return Point(values, there.gradients, outputs(positions[:, :size], there))

        return target
