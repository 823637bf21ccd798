"""The log-likelihood with the crossed effects integrated out, as a quadratic about the posterior's mode."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg

from ...core.effects import GroupEffects
from ...core.expansion import Expansion, cholesky, covariance_root
from ...core.units import TINY, Array
from ...likelihood.crossed import passes
from ...likelihood.crossed.passes import Beliefs
from .corrections import Skew, factor_sums, inherited, loops, refined_skew, skew
from .passing import Passing, PassingState, with_nodes
from .system import Elimination

_FIRST_NODES = 5
# Nodes for a typical sd of η up to each bound. They give a logistic row's weight to about 1 part in 10,000.
_SPREADS, _NODES = (0.5, 1.0, 1.6), (5, 7, 13, 25)
_STALE = 0.1  # a change in a log scale, after which the corrections and the Hessian are taken again
# A difference is over one sd, which is far above the sweeps' error, or this much of a scale, which is no longer local.
_LONGEST_DIFFERENCE = 0.3
_TRUSTED = 1.0  # sds: a last Newton step that need not be checked, since the Hessian was measured over as much
_MAX_ROUNDS, _MAX_NEWTON_STEPS = 4, 8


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
    # Of the correction for skewness, (3, parameters): its last term; the last refinement of its quadrature; and as
    # large a share of the coefficients' own correction as those two are of the scales'.
    last_terms: Array
    asymmetry: Array  # how far their means are from the mode
    loops: Array  # (probes, parameters): estimates of the error that short loops leave


def _polynomial(
    passing: Passing, state: PassingState, elimination: Elimination, profile: Array, drift: Array
) -> Expansion:
    """Assemble the quadratic. `profile` is the scales' information when the coefficients follow at the rate `drift`.

    The coefficients are at their mode, so their score is minus the prior's.
    """
    first, prior = passing.model.coefficients, passing.log_prior(state.point)
    edge = prior.hessian[:first, first:] - (elimination.information + state.system.prior) @ drift
    corner = profile - (drift.T @ edge + edge.T @ drift) / 2
    information = np.block([[elimination.information, edge], [edge.T, corner]])
    gradient = np.concatenate([-prior.gradient[:first], passing.score(state)])
    return Expansion(state.point, passing.value(state), gradient, -information)


class _Differences(NamedTuple):
    """What is learnt by moving each scale in turn, and letting all else settle."""

    profile: Array  # the scales' information
    bends: Array  # the second derivative of their score along each, or 0 if it was moved one way only
    drift: Array  # the rate at which the coefficients follow: (coefficients, scales)
    rates: Array  # and the effects, were the coefficients held: (effects, scales)
    unsettled: float  # the largest last change, in sds
    skews: list[Skew]
    quadrature: Array  # the difference between their last two rules, in the scales' score
    # The gradient of the correction for skewness. In the scales it has three terms, with the coefficients following:
    # through each level's own integral, through its neighbours' means, and through the rest of their cavities.
    terms: Array
    gradient: Array  # in the coefficients, with the effects following


def _differences(
    passing: Passing, state: PassingState, elimination: Elimination, moments: list[Array], tolerance: float
) -> _Differences:
    """Move each scale in turn, and measure the score's change.

    A log scale's mean is about sd / 2 sds from its mode. One whose sd is over the `tolerance` is moved both ways.
    """

    def uncorrected(at: PassingState) -> Array:
        return passing.score(at) - passing.pull(at.point, moments)

    model, rows, score = passing.model, passing.rows, uncorrected(state)
    lengths = np.minimum(passing.information(state).diagonal() ** -0.5, _LONGEST_DIFFERENCE)
    first, size, worst = model.coefficients, len(score), 0.0
    (profile, bends), drift, terms = np.zeros((2, size, size)), np.zeros((first, size)), np.zeros((3, size))
    rates, force, kept = np.zeros((model.effects, size), np.float32), np.zeros(first + model.effects), None
    skews, errors = zip(*(refined_skew(passing, state, *each) for each in enumerate(moments)), strict=True)
    if not model.regression.family.quadratic:
        kept, sums = rows.keep(passes.sensitivities, (state.beliefs, [each.rule for each in skews]), state.sites)
        force, terms[0] = sums["gradient"], passing.pull(state.point, [each.moment for each in skews])
        terms[0, : len(sums["others"])] = sums["others"]
    skews = tuple(each._replace(rule=None) for each in skews)

    def linearized(at: PassingState) -> float:
        return 0.0 if kept is None else rows.sum(passes.linearized, at.beliefs, at.sites, kept)["value"]

    before = linearized(state)
    for j, length in enumerate(lengths):
        steps = (length, -length) if length > tolerance else (length,)
        for step in steps:
            there, change = passing.settle(passing.moved(state, step * np.eye(size)[j]))
            rise, weight, worst = uncorrected(there) - score, 1 / (step * len(steps)), max(worst, change)
            profile[:, j] -= weight * rise
            bends[:, j] += (len(steps) - 1) * rise / step**2
            drift[:, j] += weight * (there.point - state.point)[:first]
            rates[:, j] += weight * (there.beliefs.means - state.beliefs.means)
            terms[2, j] += weight * (linearized(there) - before)
            del there
        terms[1, j] = force[:first] @ drift[:, j] + force[first:] @ rates[:, j]
        rates[:, j] += elimination.slopes @ drift[:, j].astype(np.float32)
    terms[2] -= terms[1]
    gradient = force[:first] - np.array([force[first:] @ column for column in elimination.slopes.T])
    return _Differences(
        (profile + profile.T) / 2, bends, drift, rates, worst, list(skews), np.sum(errors, axis=0), terms, gradient
    )


def _corrected(passing: Passing, state: PassingState) -> tuple[PassingState, Elimination, list[Array]]:
    """Add the corrections to the variances' score, and learn the variances of any effects that are columns.

    Return also the part of them that is each `Skew.moment`.
    """
    fourth, second = state.swept.spread
    state = with_nodes(state, _NODES[np.searchsorted(_SPREADS, np.sqrt(fourth / second) if second else 0.0)])
    state = passing.step(state)
    passing.elimination = elimination = state.system.eliminated()
    moments = [skew(passing, state, f).moment for f in range(len(passing.model.factors))]
    first, information = passing.model.coefficients, passing.information(state)
    rough = _polynomial(passing, state, elimination, information, np.zeros((first, len(information))))
    passing.prior = passing.prior.adapted(rough)
    precision = elimination.information - passing.log_prior(state.point).hessian[:first, :first]
    owed = inherited(state, elimination, covariance_root(precision) if first else precision)
    passing.extra = [moment + each.sum(axis=0) for moment, each in zip(moments, owed, strict=True)]
    return state, elimination, moments


def _effects(state: PassingState, beliefs: Beliefs, skews: list[Skew], slopes: list[Array]) -> dict[str, GroupEffects]:
    model = state.system.model
    noises = [own + skewed.covariances for own, skewed in zip(beliefs.covariances, skews, strict=True)]
    shared, balances = factor_sums(state, noises)
    effects = {}
    for f, factor in enumerate(model.factors):
        keys, means = model.regression.structure.factors[factor.name].keys, factor.own(beliefs.means) + skews[f].means
        own = np.hstack([each[factor.span] for each in (*slopes, shared)], dtype=np.float32)
        assert keys is not None
        effects[factor.name] = GroupEffects(keys, means, noises[f], own, skews[f].skewness, balances[f])
    return effects


def find_marginal(passing: Passing, start: Array, tolerance: float, rng: np.random.Generator) -> Marginal:
    scales, state = passing.scales, passing.find_mode(passing.start(start, _FIRST_NODES))
    for _ in range(_MAX_ROUNDS):
        state, elimination, moments = _corrected(passing, state)
        corrected = state.point[scales]
        state = passing.find_mode(state)
        if np.max(np.abs(state.point[scales] - corrected)) < _STALE:
            break

    measured, step = np.full(len(corrected), np.inf), np.zeros(len(corrected))
    for _ in range(_MAX_NEWTON_STEPS):
        state, change = passing.settle(passing.moved(state, passing.limited(step)))
        if np.max(np.abs(state.point[scales] - measured)) > _STALE:
            differences, measured = _differences(passing, state, elimination, moments, tolerance), state.point[scales]
        prior, profile, drift = passing.log_prior(state.point), differences.profile, differences.drift
        across = prior.hessian[scales, : scales.start] @ drift  # which only the prior of an update has
        precision = profile - prior.hessian[scales, scales] - (across + across.T) / 2
        root = covariance_root(precision)
        whitened = root.T @ (passing.score(state) + prior.gradient[scales])
        step, left = root @ whitened, float(linalg.norm(whitened))
        if left < _TRUSTED:
            left = 0.0
            break

    gradient, terms, first = differences.gradient, differences.terms, scales.start
    added = terms.sum(axis=0) - passing.pull(state.point, moments)  # the score has a coarse first term already
    polynomial = _polynomial(passing, state, elimination, profile, drift)
    polynomial += Expansion(
        state.point,
        sum(each.value for each in differences.skews),
        np.r_[gradient, added - gradient @ drift],
        np.zeros((len(start),) * 2),
    )
    moves = np.vstack([drift, np.eye(len(step))]) @ root @ root.T  # of every parameter, for a change in the score
    sd = np.linalg.norm(covariance_root(-(polynomial + prior).hessian), axis=1)
    doubtful = np.array([terms[2], differences.quadrature])
    share = linalg.norm(doubtful @ root) / max(linalg.norm(terms @ root, axis=1).sum(), TINY)
    in_coefficients = np.pad(share * elimination.root @ (gradient @ elimination.root), (0, len(start) - first))
    unsettled = np.hypot(max(change, differences.unsettled, left), state.error) if elimination.solved else np.inf
    probes = loops(passing, state, rng)
    last = passing.moved(state, passing.limited(step)).beliefs
    return Marginal(
        polynomial=polynomial,
        effects=_effects(state, last, differences.skews, [-elimination.slopes, differences.rates]),
        pearson=passing.rows.sum(passes.pearson, state.beliefs, state.sites)["pearson"],
        center=last.point,
        information=state.swept.gram.diagonal()[:first],
        concave=cholesky(precision) is not None,
        unsettled=sd * unsettled,
        last_terms=np.vstack([doubtful @ moves.T, in_coefficients]),
        asymmetry=moves @ differences.bends @ np.sum(root**2, axis=1) / 2,
        loops=probes @ moves.T,
    )
