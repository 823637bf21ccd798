"""What the levels' separate Gaussians leave out: the coefficients' uncertainty, skewness, and short loops."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ...core.effects import lower_roots
from ...core.expansion import covariance_root
from ...core.units import Array
from ...likelihood.crossed.model import roots, times
from ...likelihood.crossed.passes import level_rule
from ...likelihood.panels.louis import Shape
from .passing import Passing, State
from .system import BATCH, Elimination

_PROBES = 4  # for each factor; their noise is then about a tenth of a posterior sd
_PROBE_ERROR = 3e-3  # times the root of the number of effects, which is the scale of a score's sd
_SUMS_ERROR = 0.01  # of the variance of the rows' mean effect, which is the least that any sum over factors has


def inherited(state: State, elimination: Elimination, root: Array) -> list[Array]:
    """Return the covariance that each level's effects owe to coefficients whose covariance is root @ root.T."""
    factors = state.system.model.factors
    totals = [np.zeros((factor.levels, factor.size, factor.size)) for factor in factors]
    for start in range(0, root.shape[1], BATCH):
        moves = elimination.slopes @ root[:, start : start + BATCH].astype(np.float32)
        for factor, total in zip(factors, totals, strict=True):
            total += np.einsum("lak,lbk->lab", factor.own(moves), factor.own(moves))
    return totals


class Skew(NamedTuple):
    """What changes when each level is integrated by quadrature over all its rows at once."""

    value: float  # in the log-likelihood
    means: list[Array]  # (levels, q) for each factor
    covariances: list[Array]  # (levels, q, q)
    moments: list[Array]  # in Σ E[uu']
    skewness: list[Array | None]  # as in `GroupEffects`


def skew(passing: Passing, state: State) -> Skew:
    model, beliefs = passing.model, state.beliefs
    if model.regression.family.quadratic:
        zeros = [np.zeros(each.shape) for each in beliefs.covariances]
        return Skew(0.0, [each[..., 0] for each in zeros], zeros, [each[0] for each in zeros], [None] * len(zeros))
    value, shifts, changes, moments, skewness = 0.0, [], [], [], []
    misfits = passing.rows.misfits(state.sites, beliefs)
    for factor, covariances, misfit in zip(model.factors, beliefs.covariances, misfits, strict=True):
        (nodes, log_weights), root, means = level_rule(factor.size), roots(covariances), factor.own(beliefs.means)
        logs = misfit.T + log_weights
        shares = special.softmax(logs, axis=1)
        shift = times(root, (shares @ nodes)[..., None])[..., 0]
        second = root @ np.einsum("lk,ka,kb->lab", shares, nodes, nodes) @ root.swapaxes(1, 2) - covariances
        value += special.logsumexp(logs, axis=1).sum()
        shifts.append(shift)
        changes.append(second - shift[:, :, None] * shift[:, None])
        moments.append(second.sum(axis=0) + means.T @ shift + shift.T @ means)
        shape = Shape.of(np.zeros(shift.T.shape), root.transpose(1, 2, 0), nodes.T[..., None], shares.T)
        skewness.append(None if shape.skew is None else shape.skew.T)
    return Skew(value, shifts, changes, moments, skewness)


def factor_sums(state: State, noises: list[Array]) -> tuple[Array, list[Array]]:
    """Return how the effects follow the sums over whole factors, and each factor's `GroupEffects.balance`.

    The rows fix the total of two factors' sums far better than either, which levels that are independent cannot show.
    So those sums W'u leave the levels' noise. With X = A⁻¹W, the effects instead have the slopes X (X'AX)^(−1/2) on a
    few standard normals, which give the sums their true covariance.
    """
    model, first = state.system.model, state.system.model.coefficients
    sums = np.zeros((first + model.effects, sum(factor.size for factor in model.factors)))
    balances = []
    for factor, evidence, noise in zip(model.factors, state.evidence, noises, strict=True):
        weights = np.maximum(evidence, 0) * np.eye(factor.size)
        factor.own(sums[first:])[:, :, factor.columns] = weights
        whitened = lower_roots(noise).swapaxes(1, 2) @ weights
        balances.append(np.linalg.qr(whitened.reshape(-1, factor.size)).Q.reshape(whitened.shape))
    solution = state.system.solve(sums, lambda _: _SUMS_ERROR * sums.sum(axis=0), held=True).x
    return solution[first:] @ covariance_root(solution.T @ state.system.product(solution)), balances


def loops(passing: Passing, state: State, rng: np.random.Generator) -> Array:
    """Return estimates of the error that loops leave in the scales' score: (probes, scales).

    Message passing gives each level the covariance S that it would have if the levels were linked as a tree. The true
    ones are blocks of A⁻¹, and Hutchinson's random signs e estimate their sum. With LL' = S, the probe is L⁻ᵀe, so
    that the estimate has no noise where S is right and a factor's levels are independent.
    """
    model, first = passing.model, passing.model.coefficients
    right = np.zeros((first + model.effects, len(model.factors), _PROBES))
    colored = []
    for f, (factor, covariances) in enumerate(zip(model.factors, state.system.covariances, strict=True)):
        signs, root = rng.choice([-1.0, 1.0], (factor.levels, factor.size, _PROBES)), roots(covariances)
        factor.own(right[first:])[:, :, f] = np.linalg.solve(root.swapaxes(1, 2), signs)
        colored.append(times(root, signs))
    allowed = _PROBE_ERROR * np.sqrt(np.repeat([factor.levels for factor in model.factors], _PROBES))
    solution = state.system.solve(right.reshape(len(right), -1), lambda _: allowed, held=True).x.reshape(right.shape)
    excesses = [
        np.einsum("lak,lbk->kab", factor.own(solution[first:])[:, :, f] - own, own)
        for f, (factor, own) in enumerate(zip(model.factors, colored, strict=True))
    ]
    return np.array([passing.pull(state.point, list(moments)) for moments in zip(*excesses, strict=True)])
