"""The effects that are too many to keep as draws, as `GroupEffects`.

Call them u, and the coefficients that are kept c. Given c and θ, u is Gaussian with the precision P_uu, and its mean
has the slopes A = −P_uu⁻¹P_uc on c. Its slopes on θ are fitted to some draws of θ, and what they miss joins the noise.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...core.effects import GroupEffects
from ...core.units import Array, Matrix
from ...priors.conditional import WorkingPosterior
from .solving import Solution


class LevelEffects(NamedTuple):
    """A factor whose effects are summarised."""

    keys: Array
    positions: Array  # of its effects in x, as (levels, q)
    tied: Array | None = None  # if its prior ties the levels together, those positions and then any auxiliary ones


def _precision(posterior: WorkingPosterior, theta: Array) -> Matrix:
    """Return P at one θ."""
    pattern = posterior.tiling.pattern
    entries = posterior.precision.matrix @ posterior.weights(theta[None])[0][0]
    lower = sparse.csr_array(
        (entries, (pattern.order[pattern.rows], pattern.order[pattern.columns])), (len(pattern),) * 2
    )
    return sparse.csr_array(lower + lower.T - sparse.diags_array(lower.diagonal()))


def _blocks(positions: Array) -> tuple[Array, Array]:
    """Return the rows and columns of each level's q × q block."""
    size = positions.shape[1]
    return positions.repeat(size, axis=1).ravel(), np.tile(positions, size).ravel()


def _slopes_on_kept(
    pinned: WorkingPosterior, theta: Array, precision: Matrix, kept: Array, factors: list[LevelEffects]
) -> list[Matrix]:
    """Return A for each factor. It is sparse where P_uu has only the blocks of one factor's levels."""
    if len(factors) == 1 and factors[0].tied is None:
        own = factors[0].positions
        blocks = np.linalg.inv(precision[_blocks(own)].reshape(len(own), *own.shape[1:] * 2))
        inverse = sparse.bsr_array((blocks, np.arange(len(own)), np.arange(len(own) + 1)), (own.size,) * 2)
        return [sparse.csr_array(-inverse.tocsr() @ precision[own.ravel()][:, kept])]
    slopes = np.zeros((precision.shape[0], len(kept)))
    for span in pinned.batches(len(kept)):
        right = precision[kept[span]].toarray()
        right[:, kept] = 0
        slopes[:, span] = -pinned.given(np.tile(theta, (len(right), 1))).solve(right).T
    return [slopes[own.positions.ravel()] for own in factors]


def _outer_means(deviations: Array) -> Array:
    """Return the mean outer product of (draws, levels, q)."""
    return np.einsum("sla,slb->lab", deviations, deviations) / len(deviations)


def level_effects(
    solution: Solution, theta: Array, kept: Array, center: Array, factors: Mapping[str, LevelEffects]
) -> dict[str, GroupEffects]:
    """Return each factor's effects, with slopes on the `kept` positions of x and then on θ.

    `theta` has equally weighted points of the posterior, and `center` the posterior mean of the kept positions.
    """
    posterior, middle, calibration = solution.posterior, theta.mean(axis=0), solution.calibration
    pinned = WorkingPosterior(posterior.prior, posterior.likelihood, posterior.tiling, kept)
    places, precision = [each.positions for each in factors.values()], _precision(pinned, middle)
    rows, columns = map(np.concatenate, zip(*map(_blocks, places), strict=True))
    means, within = [], np.zeros(len(rows))
    for span in posterior.batches(len(theta)):
        means.append(posterior.given(theta[span]).draw())
        within += pinned.given(theta[span]).covariances(rows, columns).sum(axis=0) / len(theta)
    every, effects = np.concatenate(means), {}
    noises = np.split(within, np.cumsum([own.size * own.shape[1] for own in places])[:-1])
    for (name, (keys, own, tied)), slopes, noise in zip(
        factors.items(), _slopes_on_kept(pinned, middle, precision, kept, list(factors.values())), noises, strict=True
    ):

        def beyond_kept(x: Array, own: Array = own, slopes: Matrix = slopes) -> Array:
            return x[:, own.ravel()] - (slopes @ x[:, kept].T).T

        rest = beyond_kept(every)
        mean, rest = rest.mean(axis=0) + slopes @ center, rest - rest.mean(axis=0)
        on_theta = np.linalg.lstsq(theta - middle, rest)[0]
        noise = noise.reshape(len(own), *own.shape[1:] * 2)
        noise, skew = noise + _outer_means((rest - (theta - middle) @ on_theta).reshape(-1, *own.shape)), None
        if calibration is not None:  # the third moments of standardised effects ε are E[d (εε' − I)]
            shifts, steps = (
                beyond_kept(each).reshape(-1, *own.shape) for each in (calibration.shifts, calibration.deviations)
            )
            shifts = shifts - shifts.mean(axis=0)
            noise = noise + _outer_means(shifts)
            squares = np.einsum("sla,lab,slb->sl", steps, np.linalg.inv(noise), steps)
            skew = np.einsum("sla,sl->la", shifts, squares - own.shape[1]) / len(shifts)
        both = (
            sparse.hstack([slopes, sparse.csr_array(on_theta.T)], "csr")
            if sparse.issparse(slopes)
            else np.hstack([slopes, on_theta.T])
        )
        among = None if tied is None else precision[tied][:, tied]
        effects[name] = GroupEffects(keys, mean.reshape(own.shape), noise, both, skew, precision=among)
    return effects
