"""Hamiltonian Monte Carlo, with every chain taking the same number of steps so that one batch serves them all.

A trajectory along a curved ridge takes many steps. So with few parameters the chains also *jump*: they take
independence Metropolis steps from a mixture that is fitted to their past, each of which costs one evaluation.
"""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..core.expansion import Density, Estimate
from ..core.units import Array, Matrix
from .chains import Trace
from .mixture import Mixture

TRAJECTORY = 1.8  # sds. A quarter turn, π/2, makes a Gaussian's draws independent, and longer tails want more.
_ACCEPTANCE = 0.85  # Stan's 0.8, raised a little because one step size must serve all the chains
_MOST_STEPS = 48  # in a trajectory; a posterior that needs more gets a warning sooner
_DIVERGENCE = 1000.0  # the error in the energy that Stan calls one
_LONGEST_JITTER = 1.4  # times the step size. Some steps are far shorter, which frees a chain from a narrow place.
_DRAWS_PER_PARAMETER = 10  # at which a sample covariance deserves half the weight
BATCH_OVERHEAD = 15_000  # Python's time for one batch, in GLM rows
_MOST_JUMPING = 40  # parameters; with more, no mixture that can be learnt is close enough
_JUMPS, _GOOD_JUMPS = 2, 0.2  # in an iteration; and the chance of acceptance from which they mix faster than dynamics
_FEW_STEPS = 3  # in a trajectory: the posterior is then nearly Gaussian, and dynamics are the cheaper way
_DYNAMICS_EVERY = 8  # iterations then, to reach tails that the mixture lacks
_REMEMBERED_AT_ONCE, _MOST_REMEMBERED = 768, 12_288  # draws; more would slow the fitting, and add little


def jittered(step: float, chains: int, rng: np.random.Generator) -> Array:
    """Return a step size for each chain, as a column."""
    return step * _LONGEST_JITTER * np.sqrt(rng.random((chains, 1)))


def step_count(step: float, trajectory: float = TRAJECTORY) -> int:
    return min(int(np.ceil(trajectory / step)), _MOST_STEPS)


def accepted(log_ratio: Array, rng: np.random.Generator) -> tuple[Array, float, int]:
    """Return whether each chain accepts its proposal, the mean chance of that, and the number of divergences."""
    log_ratio = np.where(np.isfinite(log_ratio), log_ratio, -np.inf)
    chance = np.exp(np.minimum(log_ratio, 0))
    return rng.random(len(chance)) < chance, float(chance.mean()), int(np.sum(log_ratio < -_DIVERGENCE))


def tuned_step(step: float, chance: float, iteration: int) -> float:
    """Take a Robbins-Monro step towards the wanted chance of acceptance."""
    return min(step * np.exp(2 * (chance - _ACCEPTANCE) / np.sqrt(1 + iteration)), TRAJECTORY / 2)


def choose(taken: Array, new: Estimate, old: Estimate) -> Estimate:
    return Estimate(np.where(taken, new.values, old.values), np.where(taken[:, None], new.gradients, old.gradients))


@dataclass(frozen=True)
class Hamiltonian:
    """With momenta p ~ N(0, I), the dynamics are dθ/dt = Rp and dp/dt = R'∇h(θ), where RR' is near the covariance."""

    log_prior: Density
    basis: Matrix  # from the positions to the draws, which are as reported
    positions: Array  # (chains, parameters)
    root: Array  # R
    work: float  # of evaluating one draw
    step: float = TRAJECTORY / 3
    control: Array | None = None  # B. Since E[∇h] = 0, θ + B∇h has the mean of θ, and far less variance.
    past: Array | None = None  # the draws that the mixture was fitted to, and then the log posterior at each
    mixture: Mixture | None = None
    jump_rate: float = 0.0  # the chance that its latest proposals were accepted
    sampled: bool = False  # whether it has sampled, so that another tuning means that it mixed slowly

    @property
    def learns(self) -> bool:
        return len(self.root) <= _MOST_JUMPING

    def advanced(
        self, likelihood: Density, iterations: int, tune: bool, rng: np.random.Generator
    ) -> tuple["Hamiltonian", Trace]:
        def log_posterior(draws: Array) -> Estimate:
            return likelihood(draws) + self.log_prior(draws)

        positions, step, divergences, batches = self.positions, self.step, 0, 0
        here = log_posterior(positions)
        if not (finite := np.isfinite(here.values + here.gradients.sum(axis=1))).all():  # a start beyond a wall
            positions = np.where(finite[:, None], positions, positions[np.argmax(finite)])
            here = log_posterior(positions)
        draws, gradients = np.empty((2, len(positions), iterations, positions.shape[1]))
        values = np.empty((len(positions), iterations))
        every, rates = _DYNAMICS_EVERY if self.jump_rate > _GOOD_JUMPS and not tune else 1, []
        for t in range(iterations):
            if t % every == 0:
                proposals, there, log_ratio = self._leapfrog(log_posterior, positions, here, step, rng)
                taken, chance, diverged = accepted(log_ratio, rng)
                positions, here = np.where(taken[:, None], proposals, positions), choose(taken, there, here)
                # A trajectory stands for the iterations that have none, so that the share that diverge is not diluted.
                divergences, batches = divergences + every * diverged, batches + step_count(step)
                step = tuned_step(step, chance, t) if tune else step
            for _ in range(0 if self.mixture is None else _JUMPS if every > 1 else 1):
                positions, here, chance = self._jump(log_posterior, positions, here, rng)
                rates.append(chance)
            draws[:, t], gradients[:, t], values[:, t] = positions, here.gradients, here.values

        means = draws.mean(axis=1) + (0 if self.control is None else gradients.mean(axis=1) @ self.control)
        reported = np.ascontiguousarray((self.basis @ draws.reshape(-1, draws.shape[2]).T).T).reshape(draws.shape)
        work = (batches + len(rates)) * (len(positions) * self.work + BATCH_OVERHEAD)
        state = replace(self, positions=positions, step=step, jump_rate=float(np.mean(rates or [0.0])))
        settled = slice(iterations // 3 if tune else 0, None)
        state = state._tuned(draws[:, settled], gradients[:, settled]) if tune else state
        state = state._remembering(np.dstack([draws, values])[:, settled], tune, rng)
        return state, Trace(reported, (self.basis @ means.T).T, divergences, work)

    def _jump(
        self, log_posterior: Density, positions: Array, here: Estimate, rng: np.random.Generator
    ) -> tuple[Array, Estimate, float]:
        """Return the new positions, the log posterior there, and the mean chance of acceptance."""
        assert self.mixture is not None
        proposals = self.mixture.draw(len(positions), rng)
        there = log_posterior(proposals)
        back, forth = self.mixture.log_density(np.vstack([positions, proposals])).reshape(2, -1)
        log_ratio = np.where(np.isfinite(there.gradients).all(axis=1), there.values - here.values, -np.inf)
        taken, chance, _ = accepted(log_ratio + back - forth, rng)
        return np.where(taken[:, None], proposals, positions), choose(taken, there, here), chance

    def _remembering(self, draws: Array, tune: bool, rng: np.random.Generator) -> "Hamiltonian":
        """Add draws, laid out as `past` is, to the past. With `tune`, fit the mixture to it if need be."""
        if not self.learns:
            return self
        past = draws[:, :: max(draws[..., 0].size // _REMEMBERED_AT_ONCE, 1)].reshape(-1, draws.shape[2])
        past = past if self.past is None else np.vstack([self.past, past])[-_MOST_REMEMBERED:]
        with suppress(np.linalg.LinAlgError):  # if the chains have not yet moved in every direction
            wanted = tune and (self.sampled or step_count(self.step) > _FEW_STEPS)
            mixture = Mixture.fitted(past[:, :-1], past[:, -1], rng) if wanted else self.mixture
            return replace(self, past=past, mixture=mixture, sampled=self.sampled or not tune)
        return self

    def _leapfrog(
        self, log_posterior: Density, positions: Array, here: Estimate, step: float, rng: np.random.Generator
    ) -> tuple[Array, Estimate, Array]:
        """Return the trajectories' ends, the log posterior there, and the log of the Metropolis ratio."""
        first, sizes, there = rng.standard_normal(positions.shape), jittered(step, len(positions), rng), here
        momenta, force = first, here.gradients @ self.root
        for _ in range(step_count(step)):
            momenta = momenta + sizes / 2 * force
            positions = positions + (sizes * momenta) @ self.root.T
            there = log_posterior(np.nan_to_num(positions))
            force = there.gradients @ self.root
            momenta = momenta + sizes / 2 * force
        return positions, there, there.values - here.values + np.sum(first**2 - momenta**2, axis=1) / 2

    def _tuned(self, draws: Array, gradients: Array) -> "Hamiltonian":
        """Fit R and B to these draws. Each is shrunk towards what the present R implies, as the draws are few."""
        size = draws.shape[2]
        draws, forces = draws.reshape(-1, size), gradients.reshape(-1, size) @ self.root
        whitened = np.linalg.solve(self.root, (draws - draws.mean(axis=0)).T).T
        prior, covariance = _DRAWS_PER_PARAMETER * size, whitened.T @ whitened / len(draws)
        covariance = (len(draws) * covariance + prior * np.diag(covariance.diagonal())) / (len(draws) + prior)
        forces -= forces.mean(axis=0)
        ridge = np.linalg.solve(forces.T @ forces + prior * np.eye(size), forces.T @ (whitened + forces))
        if not (np.isfinite(ridge).all() and covariance.diagonal().all()):
            return self
        control = self.root @ (np.eye(size) - ridge) @ self.root.T
        return replace(self, root=self.root @ np.linalg.cholesky(covariance), control=control)
