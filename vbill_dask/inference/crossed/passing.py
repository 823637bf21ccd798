"""The iteration: renew the rows' sites, solve for the means, and move the scales.

The *scales* are the parameters after the coefficients: the family's own, and the crossed factors' variances.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np
from scipy import linalg

from ...core.errors import InputError
from ...core.expansion import Expansion, covariance_root
from ...core.units import TINY, Array
from ...likelihood.crossed import passes
from ...likelihood.crossed.model import CrossedModel, inverses, times
from ...likelihood.crossed.passes import Beliefs, PassSums, Swept
from ...priors.defaults import AnyPrior
from .system import Elimination, System

_ROUGH_SOLVE = 3e-3  # of a Newton step's squared length, left undone while the sites are still moving
_FINE_SOLVE = 3e-4  # squared sds: no mean is then off by more than 0.02 sd
_SLOW_SOLVE = 25  # steps, over twice the usual number: it then pays to find how the effects follow the coefficients
_MIN_CURVATURE = 0.25  # of the sum of squared scores, which is what the curvature would be at the mode
_STEP_SHARE = 0.5  # of the layout's longest step, since every scale moves at once
_SLOWER, _FASTER, _MAX_RATE = 0.6, 1.2, 1.5  # a scale's step is cut when it turns back, and grows while it does not
_NEAR = 0.25  # sds: steps this short leave the rest to Newton's method
_SETTLED = 0.03  # sds of change in one sweep; about a third as much is then left
_MAX_SWEEPS = 50  # in one stage. Ten is usual.


class PassableRows(Protocol):
    """All the rows, over which one of the `passes` can be made, given what earlier ones have `kept` for each row."""

    def sum(self, function: Callable[..., Any], argument: Any, *kept: Any) -> PassSums: ...
    def keep(self, function: Callable[..., Any], argument: Any, *kept: Any) -> tuple[Any, PassSums]: ...


@dataclass(frozen=True)
class PassingState:
    beliefs: Beliefs
    sites: Any
    swept: Swept
    evidence: list[Array]  # Σ t zz': (levels, q, q) for each factor
    system: System
    solved: bool
    error: float  # the most that the solver leaves in any mean, in sds
    moved: float  # the farthest that a coefficient can have moved in the last step, in sds

    @property
    def point(self) -> Array:
        return self.beliefs.point


class Passing:
    """Message passing on some rows, with a record of its sweeps."""

    def __init__(
        self, model: CrossedModel, rows: PassableRows, prior: AnyPrior, report: Callable[[int, float], None]
    ) -> None:
        self.model, self.rows, self.prior, self.report = model, rows, prior, report
        self.scales = slice(model.coefficients, None)
        self.extra = [np.zeros((factor.size,) * 2) for factor in model.factors]  # added to each Σ E[uu']
        self.history: list[dict[str, float]] = []
        self.elimination: Elimination | None = None  # the latest, which preconditions the solves that follow

    def log_prior(self, point: Array) -> Expansion:
        return self.prior(point[None]).about(point)

    def start(self, point: Array, nodes: int) -> PassingState:
        """Return the state after two Newton steps towards the joint mode of the coefficients and effects."""
        factors = self.model.factors
        covariances = [np.tile(np.linalg.inv(each.precision(point)), (each.levels, 1, 1)) for each in factors]
        state = self._step(Beliefs(point, np.zeros(self.model.effects), covariances, 1), True)
        return with_nodes(self.step(state, rough=True), nodes)

    def step(self, state: PassingState, rough: bool = False) -> PassingState:
        """Sweep, and solve for the coefficients and effects."""
        return self._step(state.beliefs, rough, state.sites)

    def _step(self, beliefs: Beliefs, rough: bool, *old: Any) -> PassingState:
        sites, sums = self.rows.keep(passes.sweep, beliefs, *old)
        swept = Swept(**sums)
        if not all(np.isfinite(each).all() for each in swept):
            raise InputError(
                "The likelihood of the crossed factors is not finite. Look for extreme values in the data, or for a "
                "response that the model reproduces exactly, and consider a tighter prior."
            )
        model, first, prior = self.model, self.model.coefficients, self.log_prior(beliefs.point)
        gradient, precisions = swept.gradient.copy(), [factor.precision(beliefs.point) for factor in model.factors]
        gradient[:first] += prior.gradient[:first]
        evidence, covariances, rest = [], [], swept.precisions
        for factor, precision in zip(model.factors, precisions, strict=True):
            factor.own(gradient[first:])[:] -= factor.own(beliefs.means) @ precision
            own, rest = np.split(rest, [factor.levels * factor.size**2])
            evidence.append(own.reshape(factor.levels, factor.size, factor.size))
            covariances.append(inverses(evidence[-1] + precision))
        # A heavy-tailed prior curves the wrong way far out, where conjugate gradients need it not to.
        curvature = -prior.hessian[:first, :first]
        curvature = curvature if curvature.diagonal().min(initial=0) >= 0 else np.diag(np.abs(curvature.diagonal()))
        product = partial(_product, self.rows, sites)
        system = System(model, product, swept.gram, curvature, precisions, covariances, self.elimination)
        solution = system.solve(gradient[:, None], _FINE_SOLVE, _ROUGH_SOLVE if rough else 0.0)
        if solution.steps > _SLOW_SOLVE and self.elimination is None and beliefs.nodes > 1:
            self.elimination = system.eliminated()
        point, step = beliefs.point.copy(), solution.x[:, 0]
        point[:first] += step[:first]
        beliefs = Beliefs(point, beliefs.means + step[first:], covariances, beliefs.nodes)
        moved = float(np.sqrt(abs(step @ gradient)))
        return PassingState(beliefs, sites, swept, evidence, system, solution.reached, solution.error, moved)

    def value(self, state: PassingState) -> float:
        """Return the Bethe estimate of the log-likelihood, with the effects integrated out."""
        value = float(state.swept.value)
        for factor, covariances in zip(self.model.factors, state.beliefs.covariances, strict=True):
            means, precision = factor.own(state.beliefs.means), factor.precision(state.point)
            logs = np.log(covariances) if factor.size == 1 else np.linalg.slogdet(covariances)[1]
            value += (logs.sum() + factor.levels * np.linalg.slogdet(precision)[1]) / 2
            value -= np.sum(means @ precision * means) / 2
        return value

    def pull(self, point: Array, moments: list[Array]) -> Array:
        """Return what these additions to each factor's Σ E[uu'] add to the scales' score."""
        pull = np.zeros(len(point))
        for factor, moment in zip(self.model.factors, moments, strict=True):
            covariance = factor.covariance(point)
            inverse = np.linalg.inv(covariance.root)
            pull[factor.parameters] = np.einsum("jab,ab->j", covariance.first, inverse @ moment @ inverse.T)
        return pull[self.scales]

    def score(self, state: PassingState) -> Array:
        """Return the gradient of the log-likelihood in the scales."""
        excesses = []
        for factor, covariances, extra in zip(self.model.factors, state.beliefs.covariances, self.extra, strict=True):
            means, root = factor.own(state.beliefs.means), factor.covariance(state.point).root
            excesses.append(means.T @ means + covariances.sum(axis=0) + extra - factor.levels * root @ root.T)
        score = self.pull(state.point, excesses)
        score[: state.swept.others.shape[1]] = state.swept.others[0]
        return score

    def information(self, state: PassingState) -> Array:
        """Return roughly the scales' posterior precision, as if each level's evidence were fixed and its own."""
        observed, squares = np.split(state.swept.others[1:], 2)
        blocks = np.zeros((len(state.point),) * 2)
        others = slice(self.model.coefficients, self.model.coefficients + len(observed))
        blocks[others, others] = _at_least(observed, _MIN_CURVATURE * squares)
        for factor, covariances in zip(self.model.factors, state.beliefs.covariances, strict=True):
            covariance = factor.covariance(state.point)
            inverse, size = np.linalg.inv(covariance.root), factor.size
            learnt = np.eye(size).ravel() - covariances.reshape(factor.levels, -1) @ np.kron(inverse, inverse).T
            squared = (learnt.T @ learnt).reshape((size,) * 4)
            own = 2 * np.einsum("abcd,ibc,jda->ij", squared, covariance.first, covariance.first)
            blocks[np.ix_(factor.parameters, factor.parameters)] = own
        return blocks[self.scales, self.scales] + np.diag(
            np.abs(self.log_prior(state.point).hessian.diagonal()[self.scales])
        )

    def moved(self, state: PassingState, step: Array) -> PassingState:
        """Return the state with the scales moved, and each level's belief under its new prior."""
        point, means, covariances = state.point.copy(), state.beliefs.means.copy(), []
        point[self.scales] += step
        for factor, evidence in zip(self.model.factors, state.evidence, strict=True):
            before, after, own = factor.precision(state.point), factor.precision(point), factor.own(means)
            covariances.append(inverses(evidence + after))
            own += times(covariances[-1], (own @ (before - after))[..., None])[..., 0]
        return replace(state, beliefs=Beliefs(point, means, covariances, state.beliefs.nodes))

    def limited(self, step: Array) -> Array:
        longest = _STEP_SHARE * self.model.regression.layout.longest_step[self.scales]
        return np.clip(step, -longest, longest)

    def find_mode(self, state: PassingState) -> PassingState:
        """Move the scales after every sweep, until they are near their mode."""
        rates, last = 1.0, 0.0
        for _ in range(_MAX_SWEEPS):
            state = self.step(state, rough=True)
            root = covariance_root(self.information(state))
            step = root @ (root.T @ (self.score(state) + self.log_prior(state.point).gradient[self.scales]))
            move = float(np.max(np.abs(step) / np.linalg.norm(root, axis=1)))
            rates = np.minimum(rates * np.select([step * last < 0, step * last > 0], [_SLOWER, _FASTER], 1), _MAX_RATE)
            self._record(state, move, float(np.mean(rates)))
            state, last = self.moved(state, self.limited(rates * step)), step
            if move < _NEAR and not state.swept.strayed:
                break
        return state

    def settle(self, state: PassingState) -> tuple[PassingState, float]:
        """Sweep with the scales held. Return the state, and the last change in the score or the means, in sds."""
        root, score = covariance_root(self.information(state)), self.score(state)
        for sweeps in range(_MAX_SWEEPS):
            state, before = self.step(state), score
            score = self.score(state)
            change = max(float(linalg.norm(root.T @ (score - before))), _SETTLED * state.moved)
            self._record(state, change, 0.0)
            if sweeps and change < _SETTLED and state.solved:
                return state, change
        return state, change if state.solved else np.inf

    def _record(self, state: PassingState, move: float, rate: float) -> None:
        self.history.append({"elbo": self.value(state), "move": move, "rate": rate, "draws": 0})
        self.report(len(self.history), move)


def _product(rows: PassableRows, sites: Any, vectors: Array) -> Array:
    return rows.sum(passes.product, np.ascontiguousarray(vectors.T), sites)["product"].T


def _at_least(matrix: Array, least: Array) -> Array:
    """Return a symmetric matrix that is as large as both, in every direction."""
    scale = np.sqrt(np.maximum(least.diagonal(), np.abs(matrix.diagonal())) + TINY)
    values, vectors = np.linalg.eigh((matrix - least) / scale / scale[:, None])
    vectors = vectors * scale[:, None]
    return least + vectors * np.maximum(values, 0) @ vectors.T


def with_nodes(state: PassingState, nodes: int) -> PassingState:
    return replace(state, beliefs=replace(state.beliefs, nodes=nodes))
