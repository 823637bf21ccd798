"""Hamiltonian Monte Carlo, with every chain taking the same number of steps so that one batch serves them all.

A position is (θ, z). The target is exp h(θ, z) times a standard normal density in z, which a model without effects
lacks. With momenta p ~ N(0, I), θ follows dθ/dt = Rp and dp/dt = R'∇h, where RR' is near its covariance. The normal
part of z's motion is an exact rotation (Shahbaba, Lan, Johnson and Neal 2014), so only h limits the step.

A trajectory that meets a wall or a narrow tail is tried again with shorter steps (Modi, Barnett and Carpenter 2024).

A trajectory along a curved ridge takes many steps. So a short θ also *jumps*: it takes independence Metropolis steps
from a mixture that is fitted to its past, each of which costs one evaluation.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ..core.expansion import Density
from ..core.units import TINY, Array, Matrix
from .mixture import Mixture

_TRAJECTORY = 1.8  # sds. A quarter turn, π/2, makes a Gaussian's draws independent, and longer tails want more.
_ACCEPTANCE = 0.85  # Stan's 0.8, raised a little because one step size must serve all the chains
_MAX_STEPS = 48  # in a trajectory; a posterior that needs more gets a warning sooner
_DIVERGENCE = 1000.0  # the error in the energy that Stan calls one
_UNSTABLE, _FINER = 100.0, 4  # an error that is never accepted; and how many times shorter the steps then get
_RETRY_EVERY = 4, 12  # iterations, without effects and with them. A retry takes five times the batches, however few.
_LONGEST_JITTER = 1.4  # times the step size. Some steps are far shorter, which frees a chain from a narrow place.
_DRAWS_PER_PARAMETER = 10  # at which a sample covariance deserves half the weight
_BATCH_OVERHEAD = 15_000  # Python's time for one batch, in GLM rows
MAX_JUMPING = 40  # parameters; with more, no mixture that can be learnt is close enough
_JUMPS, _GOOD_JUMPS = 2, 0.2  # in an iteration; and the chance of acceptance from which they mix faster than dynamics
_FEW_STEPS = 3  # in a trajectory: the posterior is then nearly Gaussian, and dynamics are the cheaper way
_DYNAMICS_EVERY = 8, 3  # iterations then, to reach tails that the mixture lacks; and where z too must be renewed
_FEW_EFFECTS = 200  # with more, the noise in their regression on θ would stop the jumps
_REMEMBERED_AT_ONCE, _MAX_REMEMBERED = 2048, 12_288  # draws; more would slow the fitting, and add little


class Point(NamedTuple):
    """A target at each chain's position."""

    values: Array  # h
    gradients: Array  # of h, in θ and then z
    outputs: Array  # what is recorded of the position

    def replaced(self, taken: Array, other: "Point") -> "Point":
        rows = taken[:, None]
        values, gradients = np.where(taken, other.values, self.values), np.where(rows, other.gradients, self.gradients)
        return Point(values, gradients, np.where(rows, other.outputs, self.outputs))


Target = Callable[[Array], Point]


def plain_target(log_density: Density, basis: Matrix) -> Target:
    """Return the target of a density in θ alone, which records basis @ θ."""

    def target(positions: Array) -> Point:
        estimate = log_density(positions)
        return Point(estimate.values, estimate.gradients, (basis @ positions.T).T)

    return target


class Trace(NamedTuple):
    """Some iterations of every chain."""

    draws: Array  # of the outputs: (chains, iterations, outputs)
    means: Array  # (chains, outputs): an estimate of the posterior mean from each, with a control variate
    divergences: int
    work: float


class _Phase(NamedTuple):
    """The chains' positions and momenta, and the target there."""

    positions: Array
    momenta: Array
    point: Point

    def of(self, chains: Array) -> "_Phase":
        return _Phase(self.positions[chains], self.momenta[chains], Point(*(each[chains] for each in self.point)))

    def energy(self, size: int) -> Array:
        """Return the Hamiltonian, where θ has this size."""
        return (_squares(self.momenta) + _squares(self.positions[:, size:])) / 2 - self.point.values


def _accepted(log_ratio: Array, rng: np.random.Generator) -> tuple[Array, float]:
    """Return whether each chain accepts its proposal, and the mean chance of that."""
    chance = np.exp(np.minimum(np.where(np.isfinite(log_ratio), log_ratio, -np.inf), 0))
    return rng.random(len(chance)) < chance, float(chance.mean())


def _squares(vectors: Array) -> Array:
    return np.einsum("sd,sd->s", vectors, vectors)


def _ridge(features: Array, values: Array) -> Array:
    """Return the slopes of a regression, with those that the noise could explain shrunk as James and Stein do."""
    left, scales, right = np.linalg.svd(features - features.mean(axis=0), full_matrices=False)
    sums = left.T @ (values - values.mean(axis=0))
    kept = np.maximum(1 - 2 * values.var(axis=0).sum() / (_squares(sums) + TINY), 0)  # 2 allows for autocorrelation
    return right.T @ (sums * (kept * scales / (scales**2 + 1))[:, None])


@dataclass(frozen=True)
class Hamiltonian:
    """The chains' positions, and how to move them."""

    positions: Array  # (chains, θ and z)
    root: Array  # R
    work: float  # of evaluating the target at one position
    basis: Matrix | None = None  # from θ to the outputs, if that is all they are
    step: float = _TRAJECTORY / 3
    control: Array | None = None  # B. Since E[∇h] = 0, θ + B∇h has the mean of θ, and far less variance.
    past: Array | None = None  # the draws that the mixture was fitted to, with z if it is short, and then h at each
    mixture: Mixture | None = None
    following: Array | None = None  # the regression of z on the mixture's features
    jump_rate: float = 0.0  # the chance that its latest proposals were accepted
    sampled: bool = False  # whether it has sampled, so that another tuning means that it mixed slowly

    @property
    def learns(self) -> bool:
        """Whether tuning it again would use what it has drawn since."""
        return len(self.root) <= MAX_JUMPING

    @property
    def steps(self) -> int:
        """The number of leapfrog steps in a trajectory."""
        return min(int(np.ceil(_TRAJECTORY / self.step)), _MAX_STEPS)

    @property
    def _has_effects(self) -> bool:
        return self.positions.shape[1] > len(self.root)

    @property
    def _few_effects(self) -> bool:
        return self.positions.shape[1] - len(self.root) <= _FEW_EFFECTS

    def started(self, target: Target) -> tuple["Hamiltonian", Point]:
        """Return the sampler, and the target at its positions. A chain beyond a wall takes another's position."""
        here = target(self.positions)
        if (finite := np.isfinite(here.values + here.gradients.sum(axis=1))).all():
            return self, here
        chosen = np.where(finite, np.arange(len(finite)), np.argmax(finite))
        return replace(self, positions=self.positions[chosen]), Point(*(each[chosen] for each in here))

    def moved(
        self, target: Target, here: Point, rng: np.random.Generator, gain: float = 0.0, retry: bool = False
    ) -> tuple["Hamiltonian", Point, int, float]:
        """Follow one trajectory. Return also the number of divergences, and the work.

        A `gain` moves the step size, as Robbins and Monro do. With `retry`, unstable trajectories are tried again.
        """
        chains, size = len(self.positions), len(self.root)
        start = _Phase(self.positions, rng.standard_normal(self.positions.shape[::-1]).T, here)
        times = min(self.step, _TRAJECTORY / self.steps) * _LONGEST_JITTER * np.sqrt(rng.random((chains, 1)))
        end = self._leapfrog(target, start, times, self.steps)
        errors, work = end.energy(size) - start.energy(size), self.steps * (chains * self.work + _BATCH_OVERHEAD)
        stable = np.abs(errors) <= _UNSTABLE
        if retry and len(again := np.flatnonzero(~stable)):
            # Delayed rejection is reversible only if the way back would have been tried again too.
            finer = self._leapfrog(target, start.of(again), times[again] / _FINER, self.steps * _FINER)
            back = self._leapfrog(target, finer._replace(momenta=-finer.momenta), times[again], self.steps)
            errors[again] = finer.energy(size) - start.of(again).energy(size)
            stable[again] = ~(np.abs(back.energy(size) - finer.energy(size)) <= _UNSTABLE)
            for whole, part in zip((end.positions, *end.point), (finer.positions, *finer.point), strict=True):
                whole[again] = part
            work += (_FINER + 1) * self.steps * (len(again) * self.work + _BATCH_OVERHEAD)
        taken, chance = _accepted(np.where(stable | (gain > 0), -errors, -np.inf), rng)
        step = min(self.step * np.exp(2 * gain * (chance - _ACCEPTANCE)), _TRAJECTORY / 2)
        state = replace(self, positions=np.where(taken[:, None], end.positions, self.positions), step=step)
        return state, here.replaced(taken, end.point), int(np.sum(~(errors <= _DIVERGENCE))), work

    def advanced(
        self, target: Target, iterations: int, tune: bool, rng: np.random.Generator
    ) -> tuple["Hamiltonian", Trace]:
        """Return the state after these iterations, and what they drew. With `tune`, it adapts to them."""
        (state, here), (chains, size) = self.started(target), (len(self.positions), len(self.root))
        width = self.positions.shape[1] if self._few_effects else size
        outputs = np.empty((chains, iterations, here.outputs.shape[1]))
        gradients, visited = np.empty((chains, iterations, size)), np.empty((chains, iterations, width + 1))
        jumping = self.jump_rate > _GOOD_JUMPS and self._few_effects and not tune
        every = _DYNAMICS_EVERY[self._has_effects] if jumping else 1
        seldom, divergences, work, rates = max(every, _RETRY_EVERY[self._has_effects]), 0, 0.0, []
        for t in range(iterations):
            if t % every == 0:
                retry = not tune and t % seldom == 0
                state, here, diverged, spent = state.moved(target, here, rng, tune / np.sqrt(1 + t), retry)
                divergences += retry * seldom * diverged  # it stands for the iterations between
                work += spent
            for _ in range(0 if self.mixture is None else _JUMPS if self._few_effects else 1):
                state, here, chance = state._jumped(target, here, rng)
                rates.append(chance)
            outputs[:, t], gradients[:, t] = here.outputs, here.gradients[:, :size]
            visited[:, t, :-1], visited[:, t, -1] = state.positions[:, :width], here.values

        means = outputs.mean(axis=1)
        if self.control is not None and self.basis is not None:
            means += (self.basis @ (gradients.mean(axis=1) @ self.control).T).T
        work += len(rates) * (chains * self.work + _BATCH_OVERHEAD)
        state, settled = replace(state, jump_rate=float(np.mean(rates or [0.0]))), slice(iterations // 3 * tune, None)
        state = state._tuned(visited[:, settled, :size], gradients[:, settled]) if tune else state
        return state._remembering(visited[:, settled], tune, rng), Trace(outputs, means, divergences, work)

    def _jumped(self, target: Target, here: Point, rng: np.random.Generator) -> tuple["Hamiltonian", Point, float]:
        """Propose a new θ, and move z as its mean does. Return also the mean chance of acceptance."""
        assert self.mixture is not None
        (chains, _), size, proposals = self.positions.shape, len(self.root), self.positions.copy(order="F")
        proposals[:, :size] = self.mixture.draw(chains, rng)
        log_densities, features = self.mixture.with_features(np.vstack([self.positions[:, :size], proposals[:, :size]]))
        log_ratio = log_densities[:chains] - log_densities[chains:]
        if self.following is not None:
            proposals[:, size:] += (features[chains:] - features[:chains]) @ self.following
            log_ratio += (_squares(self.positions[:, size:]) - _squares(proposals[:, size:])) / 2
        there = target(proposals)
        log_ratio += np.where(np.isfinite(there.gradients.sum(axis=1)), there.values - here.values, -np.inf)
        taken, chance = _accepted(log_ratio, rng)
        positions = np.where(taken[:, None], proposals, self.positions)
        return replace(self, positions=positions), here.replaced(taken, there), chance

    def _remembering(self, draws: Array, tune: bool, rng: np.random.Generator) -> "Hamiltonian":
        """Add draws, laid out as `past` is, to the past. With `tune`, fit the mixture to it if need be."""
        if not self.learns:
            return self
        past = draws[:, :: max(draws[..., 0].size // _REMEMBERED_AT_ONCE, 1)].reshape(-1, draws.shape[2])
        past = past if self.past is None else np.vstack([self.past, past])[-_MAX_REMEMBERED:]
        state = replace(self, past=past, sampled=self.sampled or not tune)
        if not (tune and (self.sampled or self._has_effects or self.steps > _FEW_STEPS)):
            return state
        theta, z, values = np.hsplit(past, [len(self.root), past.shape[1] - 1])
        try:
            mixture = Mixture.fitted(theta, None if self._has_effects else values[:, 0], rng)
        except np.linalg.LinAlgError:  # the chains have not yet moved in every direction
            return state
        return replace(state, mixture=mixture, following=_ridge(mixture.with_features(theta)[1], z) if z.size else None)

    def _leapfrog(self, target: Target, start: "_Phase", times: Array, steps: int) -> "_Phase":
        """Return the trajectories' ends. Each chain has its own step. z and its momentum turn as one complex number."""
        size, positions, there = (
            len(self.root),
            start.positions.copy(order="F"),
            start.point,
        )  # chains adjacent, as in lanes
        pushes, phases = start.momenta[:, :size].copy(), positions[:, size:] + 1j * start.momenta[:, size:]
        turn = np.exp(-1j * times)

        def kick(lengths: Array) -> None:
            pushes[:] += lengths * (there.gradients[:, :size] @ self.root)
            phases.imag += lengths * there.gradients[:, size:]

        for k in range(steps):
            kick(times if k else times / 2)
            positions[:, :size] += (times * pushes) @ self.root.T
            phases *= turn
            positions[:, size:] = phases.real
            there = target(positions if np.isfinite(pushes.sum()) else np.nan_to_num(positions))
        kick(times / 2)
        return _Phase(positions, np.hstack([pushes, phases.imag]), there)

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
