"""Taking the noise out of the sds and intervals of a wide model, which has room for only a few thousand draws.

The levels of a factor share no rows, so their coefficients are independent given all the others. Where that conditional
is exactly Gaussian, one step of Gibbs sampling draws them again, with a Latin hypercube for its noise.
"""

from dataclasses import replace

import numpy as np
from scipy import special

from ..core.units import Array
from ..inference.multilevel.outputs import Outputs
from ..inference.multilevel.solving import Solution
from ..priors.conditional import WorkingPosterior
from ..priors.wide import inverse_basis

_BATCH_CELLS = 1_000_000  # of the draws of x that are held at once


def _independent(posterior: WorkingPosterior, outputs: Outputs) -> Array:
    """Return which fixed coefficients are independent of each other, given the other kept coefficients.

    They are leaves of the elimination tree, share no basis, and are linked only to kept coefficients.
    """
    pattern, fixed, basis = posterior.tiling.pattern, outputs.kept[: outputs.fixed], abs(outputs.basis)
    leaves = np.bincount(pattern.rows)[pattern.ranks[fixed]] == 1
    dropped = np.isin(np.arange(len(pattern)), outputs.kept, invert=True)
    known = (abs(posterior.likelihood.information) @ dropped)[fixed] == 0
    return np.flatnonzero(leaves & known & (basis.sum(axis=0) + basis.sum(axis=1) == 2))


def stratified(solution: Solution, outputs: Outputs, rng: np.random.Generator) -> Solution:
    """Return the solution with those coefficients drawn again, if its working posterior is exact."""
    posterior, working, chains = solution.posterior, solution.posterior.likelihood, solution.chains
    if solution.calibration is not None or not len(own := _independent(posterior, outputs)):
        return solution
    draws, size = np.ascontiguousarray(chains.centered_draws).reshape(-1, len(chains.mean)), len(working.theta)
    places = outputs.kept[own]
    grid = special.ndtri((np.arange(len(draws)) + 0.5) / len(draws))
    noise = np.tile((grid / grid.std()).astype(np.float32), (len(own), 1))
    rng.permuted(noise, axis=1, out=noise)
    inverse, step = inverse_basis(outputs.basis), max(_BATCH_CELLS // len(working.x), 1)
    information, prior = working.information.diagonal()[places], -posterior.fixed_prior.hessian.diagonal()[own]
    for span in (slice(first, first + step) for first in range(0, len(draws), step)):
        theta, kept = np.hsplit(draws[span], [size])
        x, fixed = np.tile(working.x, (len(theta), 1)), (inverse @ kept[:, : outputs.fixed].T).T
        x[:, outputs.kept] = np.hstack([fixed, kept[:, outputs.fixed :]])
        slopes = working(x, theta).x[:, places] + posterior.fixed_prior.at(fixed).gradients[:, own]
        precisions = np.exp((theta - working.theta) @ working.rate)[:, None] * information + prior
        kept[:, own] += slopes / precisions + noise[:, span].T / np.sqrt(precisions)
    return replace(solution, chains=replace(chains, draws=draws.reshape(chains.draws.shape)))
