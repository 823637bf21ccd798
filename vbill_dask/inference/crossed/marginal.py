"""The log-likelihood with the crossed effects integrated out, as a quadratic about the posterior's mode."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from ...core.effects import GroupEffects
from ...core.expansion import Expansion, cholesky, covariance_root
from ...core.units import Array
from ...likelihood.crossed.passes import Beliefs
from .corrections import Skew, factor_sums, inherited, loops, skew
from .passing import Passing, State, with_nodes
from .system import Elimination

_FIRST_NODES = 5
# Nodes for a typical sd of η up to each bound. They give a logistic row's weight to about 1 part in 10,000.
_SPREADS, _NODES = (0.5, 1.0, 1.6), (5, 7, 13, 25)
_STALE = 0.1  # a change in a log scale, after which the corrections and the Hessian are taken again
_LONGEST_DIFFERENCE = 0.1  # in a scale. A difference is otherwise over one sd, which is far above the sweeps' error.
_TRUSTED = 1.0  # sds: a last Newton step that need not be checked, since the Hessian was measured over as much
_MOST_ROUNDS, _MOST_NEWTON_STEPS = 4, 8


@dataclass(frozen=True)
class Marginal:
    polynomial: Expansion
    effects: dict[str, GroupEffects]  # with slopes on the parameters, and then on some standard normals
    pearson: Array  # the rows' `pearson_sums`
    center: Array  # the parameters at which those have their means
    information: Array  # about each coefficient, were everything else known
    concave: bool  # whether the scales' log posterior curves down
    # What follows is in the parameters' own units.
    unsettled: Array  # the error that the iteration and its last solve leave
    correction: Array  # how far the levels' skewness moved them
    reshaping: Array  # and how far it did through the family's own scales
    loops: Array  # (probes, parameters): estimates of the error that short loops leave


def _polynomial(passing: Passing, state: State, elimination: Elimination, profile: Array, drift: Array) -> Expansion:
    """Assemble the quadratic. `profile` is the scales' information when the coefficients follow at the rate `drift`.

    The coefficients are at their mode, so their score is minus the prior's.
    """
    first, prior = passing.model.coefficients, passing.log_prior(state.point)
    edge = prior.hessian[:first, first:] - (elimination.information + state.system.prior) @ drift
    corner = profile - (drift.T @ edge + edge.T @ drift) / 2
    information = np.block([[elimination.information, edge], [edge.T, corner]])
    gradient = np.concatenate([-prior.gradient[:first], passing.score(state)])
    return Expansion(state.point, passing.value(state), gradient, -information)


def _differences(passing: Passing, state: State) -> tuple[Array, Array, float, Array, Array]:
    """Move each scale in turn, and let all else settle. Return `profile`, `drift` and the largest unsettled change.

    Return also what the levels' true shapes add to the score of the family's own scales, and the rate at which the
    effects move.
    """
    first, score = passing.model.coefficients, passing.score(state)
    lengths = np.minimum(passing.information(state).diagonal() ** -0.5, _LONGEST_DIFFERENCE)
    profile, drift, worst = np.zeros((len(score),) * 2), np.zeros((first, len(score))), 0.0
    own = 0 if passing.model.regression.family.quadratic else state.swept.others.shape[1]
    shaped, before = np.zeros(len(score)), skew(passing, state).value if own else 0.0
    rates = np.zeros((passing.model.effects, len(score)), np.float32)
    for j, step in enumerate(np.diag(lengths)):
        there, change = passing.settle(passing.moved(state, step))
        profile[:, j] = (score - passing.score(there)) / lengths[j]
        drift[:, j] = (there.point - state.point)[:first] / lengths[j]
        rates[:, j], worst = (there.beliefs.means - state.beliefs.means) / lengths[j], max(worst, change)
        if j < own:
            shaped[j] = (skew(passing, there).value - before) / lengths[j]
    return (profile + profile.T) / 2, drift, worst, shaped, rates


def _corrected(passing: Passing, state: State) -> tuple[State, Elimination, Skew]:
    """Add the corrections to the variances' score, and learn the variances of any effects that are columns."""
    fourth, second = state.swept.spread
    state = with_nodes(state, _NODES[np.searchsorted(_SPREADS, np.sqrt(fourth / second) if second else 0.0)])
    state = passing.step(state)
    passing.elimination = elimination = state.system.eliminated()
    skewed, information = skew(passing, state), passing.information(state)
    first = passing.model.coefficients
    rough = _polynomial(passing, state, elimination, information, np.zeros((first, len(information))))
    passing.prior = passing.prior.adapted(rough)
    precision = elimination.information - passing.log_prior(state.point).hessian[:first, :first]
    owed = inherited(state, elimination, covariance_root(precision) if first else precision)
    passing.extra = [moment + each.sum(axis=0) for moment, each in zip(skewed.moments, owed, strict=True)]
    return state, elimination, skewed


def _effects(state: State, beliefs: Beliefs, skewed: Skew, slopes: list[Array]) -> dict[str, GroupEffects]:
    model = state.system.model
    noises = [own + change for own, change in zip(beliefs.covariances, skewed.covariances, strict=True)]
    shared, balances = factor_sums(state, noises)
    effects = {}
    for f, factor in enumerate(model.factors):
        keys, means = model.regression.structure.factors[factor.name].keys, factor.own(beliefs.means) + skewed.means[f]
        own = np.hstack([each[factor.span] for each in (*slopes, shared)], dtype=np.float32)
        assert keys is not None
        effects[factor.name] = GroupEffects(keys, means, noises[f], own, skewed.skewness[f], balances[f])
    return effects


def find_marginal(passing: Passing, start: Array, rng: np.random.Generator) -> Marginal:
    scales, state = passing.scales, passing.climb(passing.start(start, _FIRST_NODES))
    for _ in range(_MOST_ROUNDS):
        state, elimination, skewed = _corrected(passing, state)
        corrected = state.point[scales]
        state = passing.climb(state)
        if np.max(np.abs(state.point[scales] - corrected)) < _STALE:
            break

    measured, step = np.full(len(corrected), np.inf), np.zeros(len(corrected))
    for _ in range(_MOST_NEWTON_STEPS):
        state, change = passing.settle(passing.moved(state, passing.limited(step)))
        if np.max(np.abs(state.point[scales] - measured)) > _STALE:
            (profile, drift, rough, shaped, rates), measured = _differences(passing, state), state.point[scales]
        prior = passing.log_prior(state.point)
        across = prior.hessian[scales, : scales.start] @ drift  # which only the prior of an update has
        precision = profile - prior.hessian[scales, scales] - (across + across.T) / 2
        root = covariance_root(precision)
        whitened = root.T @ (passing.score(state) + prior.gradient[scales])
        step, left = root @ whitened, float(linalg.norm(whitened))
        if left < _TRUSTED:
            left = 0.0
            break

    polynomial = _polynomial(passing, state, elimination, profile, drift)
    polynomial += Expansion(
        state.point, skewed.value, np.r_[np.zeros(scales.start), shaped], np.zeros((len(start),) * 2)
    )
    moves = np.vstack([drift, np.eye(len(step))]) @ root @ root.T  # of every parameter, for a change in the score
    sd = np.linalg.norm(covariance_root(-(polynomial + prior).hessian), axis=1)
    last = passing.moved(state, passing.limited(step)).beliefs
    rates = rates + elimination.slopes @ drift.astype(np.float32)  # with the coefficients held
    return Marginal(
        polynomial=polynomial,
        effects=_effects(state, last, skewed, [-elimination.slopes, rates]),
        pearson=passing.rows.pearson(state.sites, state.beliefs),
        center=last.point,
        information=state.swept.gram.diagonal()[: passing.model.coefficients],
        concave=cholesky(precision) is not None,
        unsettled=sd * (np.hypot(max(change, rough, left), state.error) if elimination.solved else np.inf),
        correction=moves @ passing.pull(state.point, skewed.moments),
        reshaping=moves @ shaped,
        loops=loops(passing, state, rng) @ moves.T,
    )
