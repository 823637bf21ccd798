"""Sampling a multilevel posterior in which the coefficients are nearly Gaussian given their variances.

The log posterior is written as a quadratic, for which `Collapsed` has closed forms, plus a residual r(x). A chain's
state is the variances ψ, and the standard normal z from which x = x(ψ, z). In those coordinates the density is

    p(ψ) N(z; 0, I) exp r(x(ψ, z)),

which has no funnel. Where r is negligible it is left out, and the chains need no data.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import special, stats

from ..core.draws import normal_points
from ..core.expansion import Density, Estimate, covariance_root, positive_factor
from ..core.newton import Mode
from ..core.units import TINY, Array, Matrix
from ..priors.collapsed import Collapsed, Conditional
from .chains import Trace
from .hamiltonian import BATCH_OVERHEAD, TRAJECTORY, accepted, choose, jittered, step_count, tuned_step

_FREEDOM = 5  # of the proposal's t, whose tails outlast the exponential one that few levels give a log variance
_ROUNDS = 2  # of importance sampling: the first finds the skewed posterior's mean and covariance
_PRIOR_DRAWS = 20  # the weight that the last proposal keeps against new draws
_FREE_MOVES = 2  # of the variances for each look at the data, so that one is nearly always taken
_QUARTER_TURN = np.pi / 2  # which gives an independent z where the residual is small
FLOP_WORK = 0.003  # of a multiplication within a large matrix product, in GLM rows


@dataclass(frozen=True)
class Proposal:
    """A multivariate t for the variances."""

    mean: Array
    root: Array

    def at(self, normals: Array) -> Array:
        """Return its draws for standard normal points, which have one more coordinate than it has."""
        scales = np.sqrt(stats.chi2.ppf(special.ndtr(normals[:, :1]), _FREEDOM) / _FREEDOM)
        return self.mean + normals[:, 1:] / scales @ self.root.T

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        scales = np.sqrt(rng.chisquare(_FREEDOM, (count, 1)) / _FREEDOM)
        return self.mean + rng.standard_normal((count, len(self.mean))) / scales @ self.root.T

    def log_density(self, psi: Array) -> Array:
        size, squares = len(self.mean), np.sum(np.linalg.solve(self.root, (psi - self.mean).T) ** 2, axis=0)
        constant = special.gammaln((_FREEDOM + size) / 2) - special.gammaln(_FREEDOM / 2)
        constant -= size / 2 * np.log(_FREEDOM * np.pi) + np.linalg.slogdet(self.root)[1]
        return constant - (_FREEDOM + size) / 2 * np.log1p(squares / _FREEDOM)

    def fitted(self, psi: Array, shares: Array, most: float = np.inf) -> "Proposal":
        """Return the one with the mean and covariance of these weighted draws, which count as `most` at most."""
        mean, count = shares @ psi, min(1 / (shares @ shares), most)
        covariance = count * ((psi - mean).T * shares) @ (psi - mean) + _PRIOR_DRAWS * self.root @ self.root.T
        return Proposal(mean, positive_factor(covariance / (count + _PRIOR_DRAWS)))


@dataclass(frozen=True)
class Weighted:
    """An importance sample of the variances."""

    proposal: Proposal  # fitted to it
    psi: Array
    shares: Array
    evidence: float  # the log of the integral over the variances
    evidence_error: float

    @staticmethod
    def of(collapsed: Collapsed, mode: Mode, count: int, rng: np.random.Generator) -> "Weighted":
        proposal = Proposal(mode.point, covariance_root(-mode.expansion.hessian))
        for _ in range(_ROUNDS):
            psi = proposal.at(normal_points(count, len(mode.point) + 1, "rqmc", rng))
            log_ratios = collapsed.log_density(psi) - proposal.log_density(psi)
            shares = special.softmax(log_ratios)
            proposal = proposal.fitted(psi, shares)
        evidence = special.logsumexp(log_ratios) - np.log(count)
        return Weighted(proposal, psi, shares, evidence, float(shares.std() * np.sqrt(count)))

    def resampled(self, count: int) -> Array:
        """Return so many of the draws, equally weighted."""
        return self.psi[np.searchsorted(np.cumsum(self.shares), (np.arange(count) + 0.5) / count)]


@dataclass(frozen=True)
class Multilevel:
    """Each iteration proposes new variances at the same z, and then moves z by split Hamiltonian dynamics."""

    collapsed: Collapsed
    log_prior: Density  # of x, without the effects
    basis: Matrix  # from (x, ψ) to the draws: the reported parameters, and then the effects
    proposal: Proposal
    psi: Array  # (chains, variances)
    z: Array
    work: float  # of evaluating the likelihood at one draw
    step: float = TRAJECTORY / 2
    control: Array | float = 1.0  # how much of the control variate RR'∇ log p each coefficient's mean takes
    learns: ClassVar[bool] = False

    def advanced(
        self, likelihood: Density | None, iterations: int, tune: bool, rng: np.random.Generator
    ) -> tuple["Multilevel", Trace]:
        def residual(x: Array) -> Estimate:
            if likelihood is None:
                return Estimate(np.zeros(len(x)), np.zeros(x.shape))
            x = np.nan_to_num(x)
            return likelihood(x) + self.log_prior(x) - self.collapsed.quadratic.at(x)

        given, z, step, divergences, batches = self.collapsed.given(self.psi), self.z, self.step, 0, 0
        (chains, size), here = z.shape, residual(given.draw(z))
        draws, scores = np.empty((chains, iterations, size + given.psi.shape[1])), np.empty((chains, iterations, size))
        for t in range(iterations):
            other = self._moved_variances(given, 1 if likelihood is None else _FREE_MOVES, rng)
            if likelihood is None:
                given, z = other, rng.standard_normal(z.shape)
            else:
                there = residual(other.draw(z))  # those moves left p(ψ) unchanged, so only r remains to be judged
                taken = accepted(there.values - here.values, rng)[0]
                given, here = given.replaced(taken, other), choose(taken, there, here)
                moved, there, log_ratio = _split_dynamics(residual, given, z, here, step, rng)
                taken, chance, diverged = accepted(log_ratio, rng)
                z, here = np.where(taken[:, None], moved, z), choose(taken, there, here)
                divergences, batches = divergences + diverged, batches + step_count(step, _QUARTER_TURN) + 1
                step = tuned_step(step, chance, t) if tune else step
            draws[:, t] = np.column_stack([given.rotated_color(given.center + z), given.psi])
            scores[:, t] = given.rotated_color(-z if likelihood is None else given.whiten(here.gradients) - z)

        draws[..., :size] = self.collapsed.quadratic.point + self.collapsed.unrotated(draws[..., :size])
        means, scores = draws.mean(axis=1), self.collapsed.unrotated(scores)
        means[:, :size] += self.control * scores.mean(axis=1)
        reported = np.ascontiguousarray((self.basis @ draws.reshape(-1, draws.shape[2]).T).T).reshape(draws.shape)
        work = batches * (chains * self.work + BATCH_OVERHEAD)
        work += iterations * (chains * FLOP_WORK * (self.collapsed.flops + size**2) + BATCH_OVERHEAD)
        state, settled = replace(self, psi=given.psi, z=z, step=step), slice(iterations // 3, None)
        state = state._tuned(draws[:, settled], scores[:, settled]) if tune else state
        return state, Trace(reported, (self.basis @ means.T).T, divergences, work)

    def _moved_variances(self, given: Conditional, moves: int, rng: np.random.Generator) -> Conditional:
        """Take independence Metropolis steps on p(ψ), which need no data."""
        for _ in range(moves):
            other = self.collapsed.given(self.proposal.draw(len(given.psi), rng))
            given = given.replaced(accepted(self._log_weight(other) - self._log_weight(given), rng)[0], other)
        return given

    def _log_weight(self, given: Conditional) -> Array:
        return given.log_density - self.proposal.log_density(given.psi)

    def _tuned(self, draws: Array, scores: Array) -> "Multilevel":
        size = scores.shape[2]
        draws, scores = draws.reshape(-1, draws.shape[2]), scores.reshape(-1, size)
        deviations = draws[:, :size] - draws[:, :size].mean(axis=0)
        control = -np.mean(deviations * scores, axis=0) / np.maximum(scores.var(axis=0), TINY)
        # So short a run may have missed a tail, so it gets no more weight than the proposal that it had.
        proposal = self.proposal.fitted(draws[:, size:], np.full(len(draws), 1 / len(draws)), _PRIOR_DRAWS)
        return replace(self, proposal=proposal, control=np.clip(np.nan_to_num(control), 0, 1))


def _split_dynamics(
    residual: Density, given: Conditional, z: Array, here: Estimate, step: float, rng: np.random.Generator
) -> tuple[Array, Estimate, Array]:
    """The Gaussian part of the motion is an exact rotation, so only the residual limits the step."""
    momenta, angles = rng.standard_normal(z.shape), jittered(step, len(z), rng)
    before, there, force = here.values - np.sum(z**2 + momenta**2, axis=1) / 2, here, given.whiten(here.gradients)
    for _ in range(step_count(step, _QUARTER_TURN)):
        momenta = momenta + angles / 2 * force
        z, momenta = np.cos(angles) * z + np.sin(angles) * momenta, np.cos(angles) * momenta - np.sin(angles) * z
        there = residual(given.draw(z))
        force = given.whiten(there.gradients)
        momenta = momenta + angles / 2 * force
    return z, there, there.values - np.sum(z**2 + momenta**2, axis=1) / 2 - before
