"""A likelihood as a function of (x, θ): see `working`."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..core.expansion import Density
from ..core.units import Array, Matrix
from .working import Curvature, Slopes, WorkingLikelihood


def parameters(x: Array, theta: Array, latent: Array, scales: Array) -> Array:
    """Return draws of a likelihood's own parameters, given the positions among them of x and of the first of θ."""
    if not len(scales):
        return x
    draws = np.empty((len(x), len(latent) + len(scales)))
    draws[:, latent], draws[:, scales] = x, theta[:, : len(scales)]
    return draws


@dataclass(frozen=True)
class SplitLikelihood:
    density: Density
    information: Callable[[Array], Matrix]  # minus the Hessian, over some draws of the likelihood's parameters
    work: float  # of one draw, in GLM rows
    latent: Array  # the positions of x among those parameters
    scales: Array  # and of the others, which are the first of θ
    past: WorkingLikelihood | None = None  # of earlier rows, which is added

    def __call__(self, x: Array, theta: Array) -> Slopes:
        estimate, scores = self.density(parameters(x, theta, self.latent, self.scales)), np.zeros(theta.shape)
        scores[:, : len(self.scales)] = estimate.gradients[:, self.scales]
        own = Slopes(
            estimate.values, estimate.gradients[:, self.latent] if len(self.scales) else estimate.gradients, scores
        )
        return own if self.past is None else Slopes(*map(np.add, own, self.past(x, theta)))

    def second(self, x: Array, theta: Array) -> Curvature:
        whole, count = (
            sparse.csr_array(self.information(parameters(x, theta, self.latent, self.scales))),
            len(self.scales),
        )
        cross, corner = np.zeros((x.shape[1], theta.shape[1])), np.zeros((theta.shape[1],) * 2)
        if count:
            edge = whole[self.scales].toarray()
            cross[:, :count], corner[:count, :count] = edge[:, self.latent].T, edge[:, self.scales]
            whole = whole[self.latent][:, self.latent]
        if self.past is None:
            return Curvature(whole, cross, corner)
        past = self.past.second(x, theta)
        return Curvature(whole + past.x, cross + past.cross, corner + past.theta)
