"""What the levels' separate Gaussians leave out: the coefficients' uncertainty, skewness, and short loops."""

from typing import NamedTuple

import numpy as np
from scipy import special

from ...core.effects import lower_roots
from ...core.expansion import covariance_root
from ...core.units import Array
from ...likelihood.crossed import passes
from ...likelihood.crossed.model import inverses, roots, times
from ...likelihood.crossed.sites import hermite
from ...likelihood.panels.louis import EffectShape
from .passing import Passing, PassingState
from .system import Elimination, batches

# Nodes for each of a level's q effects, from the coarsest rule to the finest. More effects have one rule, of 3.
_LEVEL_NODES = {1: (5, 7, 11, 17, 25), 2: (4, 5, 7, 11), 3: (3, 4, 5), 4: (3, 4)}
_RULE_ERROR = 0.03  # sds between two rules, under which no finer one is tried: about what the sweeps leave
_NODE_CELLS = 8_000_000  # nodes times levels in one pass, whose every task returns them
_BLOCK_LEVELS = 65_536  # whose values at every node are held at once
_PROBES = 4  # for each factor; their noise is then about a tenth of a posterior sd
_PROBE_ERROR = 3e-3  # times the root of the number of effects, which is the scale of a score's sd
_SUMS_ERROR = 0.01  # of the variance of the rows' mean effect, which is the least that any sum over factors has


def inherited(state: PassingState, elimination: Elimination, root: Array) -> list[Array]:
    """Return the covariance that each level's effects owe to coefficients whose covariance is root @ root.T."""
    factors = state.system.model.factors
    totals = [np.zeros((factor.levels, factor.size, factor.size)) for factor in factors]
    for batch in batches(state.system.model, root.shape[1]):
        moves = elimination.slopes @ root[:, batch].astype(np.float32)
        for factor, total in zip(factors, totals, strict=True):
            total += np.einsum("lak,lbk->lab", factor.own(moves), factor.own(moves))
    return totals


class Skew(NamedTuple):
    """What changes when each level of a factor is integrated by quadrature over all its rows at once."""

    value: float  # in the log-likelihood
    moment: Array  # in Σ E[uu']
    means: Array  # (levels, q)
    covariances: Array  # (levels, q, q)
    skewness: Array | None  # as in `GroupEffects`
    rule: tuple[Array, Array] | None  # the nodes, and each level's posterior shares of them: (nodes, levels)


def skew(passing: Passing, state: PassingState, f: int, count: int = 0) -> Skew:
    """Integrate factor f's levels with so many nodes for each effect, or else by the coarsest rule."""
    factor, beliefs = passing.model.factors[f], state.beliefs
    if passing.model.regression.family.quadratic:
        zeros = np.zeros((factor.size,) * 2)
        return Skew(0.0, zeros, zeros[0], zeros, None, None)
    nodes, log_weights = hermite(count or _LEVEL_NODES.get(factor.size, (3,))[0], factor.size)
    misfits, size = np.empty((len(nodes), factor.levels), np.float32), max(_NODE_CELLS // factor.levels, 1)
    for own in (slice(first, first + size) for first in range(0, len(nodes), size)):
        misfits[own] = passing.rows.sum(passes.misfits, (beliefs, f, nodes[own]), state.sites)["misfits"]
    value, moment, parts = 0.0, np.zeros((factor.size,) * 2), []
    for own in (slice(first, first + _BLOCK_LEVELS) for first in range(0, factor.levels, _BLOCK_LEVELS)):
        means, covariances = factor.own(beliefs.means)[own], beliefs.covariances[f][own]
        logs, root = misfits[:, own].T + log_weights, roots(covariances)
        shares = special.softmax(logs, axis=1)
        shape = EffectShape.of(np.zeros(means.T.shape), root.transpose(1, 2, 0), nodes.T[..., None], shares.T)
        shift, change = shape.means.T, shape.covariances.transpose(2, 0, 1) - covariances
        value += special.logsumexp(logs, axis=1).sum()
        moment += change.sum(axis=0) + (means + shift).T @ shift + shift.T @ means
        parts.append((shift, change, np.asarray(shape.skew).T))
        misfits[:, own] = shares.T
    shift, change, third = (np.concatenate(each, dtype=np.float32) for each in zip(*parts, strict=True))
    return Skew(value, moment, shift, change, third, (nodes, misfits))


def refined_skew(passing: Passing, state: PassingState, f: int, moment: Array) -> tuple[Skew, Array]:
    """Refine the rule that gave this `Skew.moment` until two agree. Return also their difference in the score."""
    root, factors = covariance_root(passing.information(state)), passing.model.factors
    for count in _LEVEL_NODES.get(factors[f].size, (3, 3))[1:]:
        skewed = skew(passing, state, f, count)
        changes = [skewed.moment - moment if g == f else np.zeros((own.size,) * 2) for g, own in enumerate(factors)]
        difference, moment = passing.pull(state.point, changes), skewed.moment
        if np.linalg.norm(difference @ root) < _RULE_ERROR:
            break
    return skewed, difference


def factor_sums(state: PassingState, noises: list[Array]) -> tuple[Array, list[Array]]:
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
    columns, precision = batches(model, sums.shape[1]), np.empty((sums.shape[1],) * 2)
    for own in columns:  # each solution takes the place of its right-hand side
        sums[:, own] = state.system.solve(sums[:, own], _SUMS_ERROR * sums[:, own].sum(axis=0), held=True).x
    for own in columns:
        precision[:, own] = sums.T @ state.system.product(np.ascontiguousarray(sums[:, own]))
    return sums[first:] @ covariance_root(precision), balances


def loops(passing: Passing, state: PassingState, rng: np.random.Generator) -> Array:
    """Return estimates of the error that loops leave in the scales' score: (probes, scales).

    Message passing gives each level the covariance S that it would have if the levels were linked as a tree. The true
    ones are blocks of A⁻¹, and Hutchinson's random signs e estimate their sum. With LL' = S, the probe is L⁻ᵀe, so
    that the estimate has no noise where S is right and a factor's levels are independent.
    """
    model, first = passing.model, passing.model.coefficients
    owners, estimates = np.repeat(np.arange(len(model.factors)), _PROBES), []
    for batch in batches(model, len(owners)):
        right, colored = np.zeros((first + model.effects, len(owners[batch]))), []
        for f, column in zip(owners[batch], right.T, strict=True):
            factor, root = model.factors[f], roots(state.system.covariances[f])
            signs = rng.choice([-1.0, 1.0], (factor.levels, factor.size, 1))
            factor.own(column[first:])[:] = times(inverses(root.swapaxes(1, 2)), signs)[..., 0]
            colored.append(times(root, signs)[..., 0])
        allowed = _PROBE_ERROR * np.sqrt([model.factors[f].levels for f in owners[batch]])
        solution = state.system.solve(right, allowed, held=True).x
        for f, column, own in zip(owners[batch], solution.T, colored, strict=True):
            estimates.append((model.factors[f].own(column[first:]) - own).T @ own)
    return np.array([passing.pull(state.point, estimates[k::_PROBES]) for k in range(_PROBES)])
