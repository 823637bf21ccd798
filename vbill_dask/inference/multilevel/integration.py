"""Draws from a working posterior, which need no data: θ from its marginal, and x from its Gaussian given θ.

θ is integrated by importance sampling on Sobol points, from a multivariate t that is fitted to earlier rounds. Where the
weights are too uneven, as with many correlations, it is sampled by Hamiltonian Monte Carlo.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ...core.draws import power_of_two
from ...core.expansion import covariance_root, positive_factor
from ...core.newton import Mode
from ...core.units import Array
from ...priors.conditional import Conditional, WorkingPosterior
from ..chains import MOST_WORK, Chains, chain_count, most_draws, run_chains
from ..hamiltonian import Hamiltonian, plain_target
from .outputs import Outputs

_BLOCKS = 8  # of points. Each is a Sobol net, so their spread overstates the error a little.
_POINT_RANGE, _FREE_WORK = (512, 16_384), 4e6  # the first points: as many as take a tenth of a second, in GLM rows
_PILOT_POINTS, _PILOT_ROUNDS = 64, 4  # for each hyperparameter, in each round that fits the proposal
_PRIOR_DRAWS = 20  # the weight that the last proposal keeps against new draws
_GOOD_SHARE, _LEAST_SHARE = 0.6, 0.1  # of the points that the weights leave effective. With less, chains are quicker.
_LEAST_DRAWS = 8192  # of x, which give an interval's ends to 0.03 sd


@dataclass(frozen=True)
class Proposal:
    """A multivariate t. Its tails outlast the exponential one that few levels give a log variance."""

    mean: Array
    root: Array

    @property
    def half_freedom(self) -> int:
        """Half its degrees of freedom. They grow with the dimension, so that the weights stay even."""
        return 2 + len(self.mean) // 4

    def at(self, uniforms: Array) -> tuple[Array, Array]:
        """Return draws and their log densities. A χ² of 2m degrees of freedom takes the last m uniforms."""
        size, half = len(self.mean), self.half_freedom
        standard = special.ndtri(uniforms[:, :size]) / np.sqrt(-np.log(uniforms[:, size:]).mean(axis=1, keepdims=True))
        return self.mean + standard @ self.root.T, self._log_density(standard, half)

    def log_density(self, theta: Array) -> Array:
        return self._log_density(np.linalg.solve(self.root, (theta - self.mean).T).T, self.half_freedom)

    def _log_density(self, standard: Array, half: int) -> Array:
        power = half + len(self.mean) / 2
        constant = special.gammaln(power) - special.gammaln(half) - (power - half) * np.log(2 * half * np.pi)
        squares = np.einsum("sk,sk->s", standard, standard)
        return constant - np.linalg.slogdet(self.root)[1] - power * np.log1p(squares / (2 * half))

    def points(self, rng: np.random.Generator) -> Callable[[int], tuple[Array, Array]]:
        """Return a source of the next so many draws of one Sobol sequence."""
        from scipy.stats import qmc

        sequence = qmc.Sobol(len(self.mean) + self.half_freedom, bits=30, rng=rng)
        return lambda count: self.at(sequence.random(count) + 2.0**-31)  # the middle of each cell, since 0 is a point

    def fitted(self, theta: Array, shares: Array) -> "Proposal":
        """Return the one whose centre and scale are the mean and covariance of these weighted draws."""
        mean, count = shares @ theta, 1 / (shares @ shares)
        covariance = count * ((theta - mean).T * shares) @ (theta - mean) + _PRIOR_DRAWS * self.root @ self.root.T
        return Proposal(mean, positive_factor(covariance / (count + _PRIOR_DRAWS)))


class Integrated(NamedTuple):
    chains: Chains  # of the outputs. Under importance sampling, they are blocks of resampled draws.
    evidence: float  # the log of the working posterior's integral
    evidence_error: float


def _effective_share(log_ratios: Array) -> float:
    shares = special.softmax(log_ratios)
    return float(np.nan_to_num(1 / (shares @ shares) / len(shares)))


def _evidence(log_ratios: Array) -> tuple[float, float]:
    blocks = np.exp(log_ratios - log_ratios.max()).reshape(_BLOCKS, -1).mean(axis=1)
    return float(log_ratios.max() + np.log(blocks.mean())), float(blocks.std(ddof=1) / blocks.mean() / np.sqrt(_BLOCKS))


def _pilot(posterior: WorkingPosterior, mode: Mode, rng: np.random.Generator) -> tuple[Proposal, Array]:
    """Return a fitted proposal, and the last round's log ratios."""
    proposal = Proposal(mode.point, covariance_root(-mode.expansion.hessian))
    for _ in range(_PILOT_ROUNDS):
        theta, log_proposal = proposal.points(rng)(power_of_two(_PILOT_POINTS * len(mode.point)))
        log_densities = [posterior.given(theta[span]).log_density for span in posterior.batches(len(theta))]
        if not np.isfinite((log_ratios := np.concatenate(log_densities) - log_proposal).max()):
            break
        proposal = proposal.fitted(theta, special.softmax(log_ratios))
        if _effective_share(log_ratios) > _GOOD_SHARE:
            break
    return proposal, log_ratios


def _conditional_draws(
    given: Conditional, theta: Array, outputs: Outputs, repeats: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the outputs' means given each θ, and so many draws for each: (θ, repeats, outputs)."""
    posterior, (tiles, size, lanes) = given.posterior, given.ratios.shape
    places = posterior.tiling.pattern.ranks[outputs.kept]
    first = places.min(initial=size - 1)  # earlier positions have no bearing on these

    def draws(noise: Array) -> Array:
        steps = posterior.tiling.untiled(given.steps(noise).take(places - first, axis=1), len(theta))
        return outputs(theta, posterior.likelihood.x[outputs.kept] + steps)

    shape = (tiles, size - first, lanes)
    return draws(np.zeros(shape)), np.stack([draws(rng.standard_normal(shape)) for _ in range(repeats)], axis=1)


def _at_each(
    posterior: WorkingPosterior, theta: Array, outputs: Outputs, repeats: int, rng: np.random.Generator
) -> tuple[Array, Array, Array]:
    """Return the log density, and the `_conditional_draws`."""
    parts = []
    for span in posterior.batches(len(theta)):
        given = posterior.given(theta[span])
        parts.append((given.log_density, *_conditional_draws(given, theta[span], outputs, repeats, rng)))
    log_densities, means, draws = map(np.concatenate, zip(*parts, strict=True))
    return log_densities, means, draws


def _resampled(log_ratios: Array, means: Array, draws: Array, count: int, rng: np.random.Generator) -> Chains:
    """Return equally weighted draws, by systematic resampling, with each block's estimates of the moments."""
    shares, (points, repeats, size) = special.softmax(log_ratios), draws.shape
    gaps = np.where(shares[:, None] > 0, means, 0.0)
    gaps -= (mean := shares @ gaps)
    blocks = (_BLOCKS * shares).reshape(_BLOCKS, 1, -1)
    order = np.argsort(draws[:, 0, 0])  # so that the first hyperparameter's quantiles have no noise from resampling
    chosen = order[np.searchsorted(np.cumsum(shares[order]), (np.arange(count) + 0.5) / count).clip(max=points - 1)]
    kept = draws[chosen, np.arange(count) % repeats][rng.permutation(count)]
    squares = gaps**2 - shares @ gaps**2  # the variance of x given θ has only the noise of `count` draws
    first, second = ((blocks @ each.reshape(_BLOCKS, -1, size))[:, 0] for each in (gaps, squares))
    return Chains(kept.reshape(_BLOCKS, -1, size), mean + first, kept.var(axis=0) + second, count // _BLOCKS, 0)


def integrate(
    posterior: WorkingPosterior,
    mode: Mode,
    outputs: Outputs,
    tolerance: float,
    rng: np.random.Generator,
    report: Callable[[float], None],
) -> Integrated:
    """Return draws whose means are within the tolerance, in posterior sds, unless that would take too long."""
    proposal, log_ratios = _pilot(posterior, mode, rng)
    size, most = len(mode.point), 1 << (most_draws(len(mode.point) + len(outputs.kept)).bit_length() - 1)
    count = min(int(np.clip(power_of_two(int(_FREE_WORK / posterior.work)), *_POINT_RANGE)), most)
    points, parts, repeats = proposal.points(rng), [], max(min(_LEAST_DRAWS, most) // count, 1)
    while _effective_share(log_ratios) >= _LEAST_SHARE:
        theta, log_proposal = points(count)
        log_densities, means, draws = _at_each(posterior, theta, outputs, repeats, rng)
        parts.append((log_densities - log_proposal, means, draws))
        log_ratios, means, draws = map(np.concatenate, zip(*parts, strict=True))
        count, effective = len(log_ratios), _effective_share(log_ratios) * len(log_ratios)
        chains = _resampled(log_ratios, means, draws, min(max(count, _LEAST_DRAWS), most), rng)
        noise = max(chains.of(slice(size + outputs.fixed)).noise, (effective * repeats) ** -0.5) / tolerance
        if noise <= 1 or 2 * count * posterior.work > MOST_WORK:
            return Integrated(chains, *_evidence(log_ratios))
        if count * repeats > 4 * most:
            break
        report(noise**-2)

    work = 3 * posterior.work
    starts = proposal.mean + rng.standard_normal((chain_count(work), size)) @ proposal.root.T / 2
    kernel = Hamiltonian(starts, proposal.root, work, sparse.eye_array(size))
    own, _ = run_chains(kernel, plain_target(posterior.marginal, kernel.basis), rng, tolerance, report)
    theta = own.draws[:, :: -(-own.draws[..., 0].size // most)]
    _, means, draws = _at_each(posterior, theta.reshape(-1, size), outputs, 1, rng)
    means, draws = (each.reshape(*theta.shape[:2], -1) for each in (means, draws))
    means, squares = means.mean(axis=1), np.mean((draws - draws.mean(axis=(0, 1))) ** 2, axis=1)
    means[:, :size], squares[:, :size] = own.means, own.squares
    return Integrated(Chains(draws, means, squares, own.iterations, own.divergences), *_evidence(log_ratios))
