"""Hamiltonian Monte Carlo, with every chain taking the same number of steps so that one batch serves them all."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.expansion import Density, Estimate
from ..core.units import Array, Matrix
from .chains import Trace

TRAJECTORY = 1.8  # sds. A quarter turn, π/2, makes a Gaussian's draws independent, and longer tails want more.
_ACCEPTANCE = 0.85  # Stan's 0.8, raised a little because one step size must serve all the chains
_MOST_STEPS = 48  # in a trajectory; a posterior that needs more gets a warning sooner
_DIVERGENCE = 1000.0  # the error in the energy that Stan calls one
_LONGEST_JITTER = 1.4  # times the step size. Some steps are far shorter, which frees a chain from a narrow place.
_DRAWS_PER_PARAMETER = 10  # at which a sample covariance deserves half the weight
BATCH_OVERHEAD = 15_000  # Python's time for one batch, in GLM rows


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
        for t in range(iterations):
            proposals, there, log_ratio = self._leapfrog(log_posterior, positions, here, step, rng)
            taken, chance, diverged = accepted(log_ratio, rng)
            positions, here = np.where(taken[:, None], proposals, positions), choose(taken, there, here)
            draws[:, t], gradients[:, t] = positions, here.gradients
            divergences, batches = divergences + diverged, batches + step_count(step)
            step = tuned_step(step, chance, t) if tune else step

        means = draws.mean(axis=1) + (0 if self.control is None else gradients.mean(axis=1) @ self.control)
        reported = np.ascontiguousarray((self.basis @ draws.reshape(-1, draws.shape[2]).T).T).reshape(draws.shape)
        work = batches * (len(positions) * self.work + BATCH_OVERHEAD)
        state, settled = replace(self, positions=positions, step=step), slice(iterations // 3, None)
        state = state._tuned(draws[:, settled], gradients[:, settled]) if tune else state
        return state, Trace(reported, (self.basis @ means.T).T, divergences, work)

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
