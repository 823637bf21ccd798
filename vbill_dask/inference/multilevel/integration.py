"""Draws from a working posterior, which need no data: θ from its marginal, and x from its Gaussian given θ.

θ is integrated by importance sampling on Sobol points, from a mixture that is fitted to earlier rounds. Where the
weights are too uneven, as with many correlations, the points come from Hamiltonian Monte Carlo instead. Its chains run
on a cheap approximation if the weights can correct that, and otherwise on the marginal itself.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from ...core.draws import power_of_two
from ...core.expansion import positive_factor
from ...core.units import Array
from ...priors.conditional import Conditional, WorkingPosterior
from ..chains import MAX_RHAT, MAX_WORK, Chains, chain_count, most_draws, run_chains, sd_share
from ..hamiltonian import Hamiltonian, plain_target
from ..mixture import Mixture
from .outputs import Outputs

_BLOCKS = 16  # of points. Each is a Sobol net, so their spread overstates the error a little.
_POINT_RANGE, _FREE_WORK = (512, 8192), 2e6  # the first points: as many as take a twentieth of a second, in GLM rows
_PILOT_POINTS, _PILOT_ROUNDS = 64, 4  # for each hyperparameter, in each round that fits the proposal
_PRIOR_DRAWS = 20  # the weight that the last proposal keeps against new draws
_GOOD_SHARE, _MIN_SHARE = 0.6, 0.1  # of the points that the weights leave effective. With less, chains are quicker.
_LEARNT_DRAWS = 2048  # that a mixture is fitted to
_MAX_POINTS = 1 << 18  # in all, after which the weights must have a tail that chains follow better
_DRAWING_WORK = 1.5e7  # GLM rows, beyond which several draws of x share each θ
_SLACK = 2.0  # in the aim for sds, where θ is long enough to need chains: that is the worst of dozens of errors
_DRAWS_PER_REGRESSOR = 20  # with fewer, a regression would add more noise than it takes away
_CHEAPER = 0.25  # of the work, under which chains on separated terms are tried first
_HYPERPARAMETER_WORK = 2.0  # for the square of their number, in GLM rows, as timed
Report = Callable[[float], None]  # of the share of the work that is done
_MIN_DRAWS = 8192  # of x, which give an interval's ends to 0.03 sd


class Integrated(NamedTuple):
    chains: Chains  # of the outputs. Under importance sampling, they are blocks of resampled draws.
    evidence: float  # the log of the working posterior's integral
    evidence_error: float


@dataclass(frozen=True)
class _Weighted:
    """Points of θ, with the means there of the coefficients that have priors of their own."""

    theta: Array
    log_densities: Array
    log_ratios: Array  # of the marginal to the proposal
    means: Array  # of the outputs, up to the effects
    controls: Array | None = None  # for each block, how far a better estimate of the proposal's mean is from its own

    @staticmethod
    def at(posterior: WorkingPosterior, theta: Array, log_proposal: Array | float, outputs: Outputs) -> "_Weighted":
        fixed, parts = replace(outputs, kept=outputs.kept[: outputs.fixed]), []
        for span in posterior.batches(len(theta)):
            given = posterior.given(theta[span])
            parts.append((given.log_density, _given_theta(given, fixed)))
        log_densities, means = map(np.concatenate, zip(*parts, strict=True))
        return _Weighted(theta, log_densities, log_densities - log_proposal, means)

    def __add__(self, other: "_Weighted") -> "_Weighted":
        names = "theta", "log_densities", "log_ratios", "means"
        return _Weighted(*(np.concatenate([getattr(self, name), getattr(other, name)]) for name in names))

    def __len__(self) -> int:
        return len(self.theta)

    @property
    def shares(self) -> Array:
        return np.nan_to_num(special.softmax(self.log_ratios))

    @property
    def effective(self) -> float:
        """Kish's effective number of points."""
        return float(self.shares.any() and 1 / (self.shares @ self.shares))

    @property
    def evidence(self) -> tuple[float, float]:
        top = self.log_ratios.max()
        blocks = np.exp(self.log_ratios - top).reshape(_BLOCKS, -1).mean(axis=1)
        return float(top + np.log(blocks.mean())), float(blocks.std(ddof=1) / blocks.mean() / np.sqrt(_BLOCKS))

    def resampled(self, count: int) -> Array:
        """Return the positions of equally weighted points. They are taken systematically, from the centre outwards."""
        gaps = self.theta - self.shares @ self.theta
        distances = gaps / np.sqrt(self.shares @ gaps**2)
        farthest = np.abs(distances).argmax(axis=1)
        order = np.lexsort([distances[np.arange(len(self)), farthest], farthest])
        steps = np.searchsorted(np.cumsum(self.shares[order]), (np.arange(count) + 0.5) / count)
        return order[steps.clip(max=len(self) - 1)]

    def moments(self) -> tuple[Array, Array]:
        """Return each block's estimates of the means' mean and variance."""
        shares = self.shares
        gaps = np.where(shares[:, None] > 0, self.means, 0.0)
        gaps -= (mean := shares @ gaps)
        blocks, variance = (_BLOCKS * shares).reshape(_BLOCKS, 1, -1), shares @ gaps**2
        first, second = ((blocks @ each.reshape(_BLOCKS, -1, len(mean)))[:, 0] for each in (gaps, gaps**2 - variance))
        if self.controls is not None:
            first[:, : self.theta.shape[1]] += self.controls
        return mean + first, variance + second


def _given_theta(given: Conditional, outputs: Outputs, rng: np.random.Generator | None = None) -> Array:
    """Return a draw of the outputs given each θ, or with no generator their means."""
    posterior, (tiles, size, lanes) = given.posterior, given.whitened.shape
    places = posterior.tiling.pattern.ranks[outputs.kept]
    first = places.min(initial=size - 1)  # earlier positions have no bearing on these
    noise = (np.zeros if rng is None else rng.standard_normal)((tiles, size - first, lanes))
    steps = posterior.tiling.untiled(given.steps(noise).take(places - first, axis=1), len(given))
    return outputs(given.theta, posterior.likelihood.x[outputs.kept] + steps)


def _draws(
    posterior: WorkingPosterior, theta: Array, outputs: Outputs, repeats: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """Return the outputs' means given each θ, and so many draws for each: (θ, repeats, outputs)."""
    draws = np.empty((len(theta), 1 + repeats, theta.shape[1] + len(outputs.kept)))
    for span in posterior.batches(len(theta)):
        given = posterior.given(theta[span])
        for k in range(1 + repeats):
            draws[span, k] = _given_theta(given, outputs, rng if k else None)
    return draws[:, 0], draws[:, 1:]


def _pilot(
    posterior: WorkingPosterior, center: Array, root: Array, outputs: Outputs, rng: np.random.Generator
) -> tuple[Array, Array, _Weighted]:
    """Return the mean of θ and a root of its covariance, as a few rounds find them, and the last round's points."""
    for _ in range(_PILOT_ROUNDS):
        proposal = Mixture.around(center, root)
        theta = proposal.sobol(rng)(power_of_two(_PILOT_POINTS * len(root)))
        points = _Weighted.at(posterior, theta, proposal.log_density(theta), outputs)
        if count := points.effective:
            gaps = points.theta - (center := points.shares @ points.theta)
            covariance = count * (gaps.T * points.shares) @ gaps + _PRIOR_DRAWS * root @ root.T
            root = positive_factor(covariance / (count + _PRIOR_DRAWS))
        if count < len(root) or count > _GOOD_SHARE * len(points):
            break
    return center, root, points


def with_effects(moves: Array, draws: Array) -> Array:
    """Return moves of the draws' first outputs, and beside them those that the effects make by regression.

    The rows may fix an effect's sum with a coefficient far better than either, so neither can be moved alone.
    """
    count, draws = moves.shape[-1], draws.reshape(-1, draws.shape[-1])
    gaps, rest = draws - draws.mean(axis=0), np.zeros((*moves.shape[:-1], draws.shape[1] - count))
    if count * _DRAWS_PER_REGRESSOR <= len(draws):
        sds = gaps[:, :count].std(axis=0)
        rest = moves / sds @ (np.linalg.pinv(gaps[:, :count] / sds) @ gaps[:, count:])
    return np.concatenate([moves, rest], axis=-1)


def _chains(posterior: WorkingPosterior, points: _Weighted, outputs: Outputs, rng: np.random.Generator) -> Chains:
    """Return equally weighted draws, with the moments that the weights give."""
    count = min(max(power_of_two(len(points)), _MIN_DRAWS), _most_draws(points.theta, outputs))
    distinct = power_of_two(int(max(_DRAWING_WORK / posterior.work, 2 * _PILOT_POINTS * points.theta.shape[1])))
    theta = points.theta[points.resampled(min(count, power_of_two(len(points)), distinct))]
    given, draws = _draws(posterior, theta, outputs, count // len(theta), rng)
    draws = draws.reshape(count, -1)[rng.permutation(count)]
    blocks, (means, squares), size = draws.reshape(_BLOCKS, count // _BLOCKS, -1), points.moments(), theta.shape[1]
    own, spread = slice(means.shape[1]), draws.var(axis=0)
    all_means, all_squares = (np.tile(each, (_BLOCKS, 1)) for each in (given.mean(axis=0), spread))
    all_means += with_effects(means - all_means[:, own], draws)
    all_squares[:, own] += squares - squares.mean(axis=0)  # the variance of x given θ has only the draws' noise
    draws[:, :size] *= np.sqrt(squares.mean(axis=0) / spread[own])[:size]
    draws[:, :size] += means.mean(axis=0)[:size] - draws[:, :size].mean(axis=0)
    return Chains(blocks, all_means, all_squares, count // _BLOCKS, 0)


def _most_draws(theta: Array, outputs: Outputs) -> int:
    return 1 << (most_draws(theta.shape[-1] + len(outputs.kept)).bit_length() - 1)


def _noise(points: _Weighted, variances: Array, tolerances: tuple[float, float], work: float) -> float:
    """Return the largest error of a mean or an sd, over its tolerance. `variances` are those given θ."""
    means, squares = points.moments()
    total, gaps = squares.mean(axis=0) + variances, np.nan_to_num(points.means - means.mean(axis=0))
    kurtosis = points.shares @ np.square(np.square(gaps) / total)
    errors = (
        means.std(axis=0, ddof=1) / np.sqrt(total),
        squares.std(axis=0, ddof=1) / total / 2 / sd_share(work, kurtosis),
    )
    return max(each.max() / tolerance for each, tolerance in zip(errors, tolerances, strict=True)) / _BLOCKS**0.5


def _separated(posterior: WorkingPosterior, theta: Array) -> WorkingPosterior:
    """Return an approximation in which each term is fitted to what the others leave at their means."""
    prior, own, x = posterior.prior, posterior.likelihood, posterior.given(theta[None]).draw()[0]
    owners, information = np.zeros(len(x)), sparse.coo_array(own.information)
    for k, term in enumerate(prior.terms, 1):
        owners[prior.places(term)] = k
    kept = owners[information.row] == owners[information.col]
    blocks = sparse.csr_array(
        (information.data[kept], (information.row[kept], information.col[kept])), information.shape
    )
    gradient, score = own.gradient - own.information @ (x - own.x), own.score + (x - own.x) @ own.cross
    likelihood = replace(own, x=x, squares=-2 * own.bracket(x), gradient=gradient, score=score, information=blocks)
    return WorkingPosterior(prior, likelihood, prior.tiling(blocks))


def _sampled(
    posterior: WorkingPosterior, center: Array, root: Array, tolerance: float, rng: np.random.Generator, report: Report
) -> Chains:
    """Return chains on the marginal of θ."""
    size = len(center)
    work = 3 * posterior.work + _HYPERPARAMETER_WORK * size**2
    starts = center + rng.standard_normal((chain_count(work), size)) @ root.T / 2
    kernel = Hamiltonian(starts, root, work, sparse.eye_array(size))
    return run_chains(kernel, plain_target(posterior.marginal, kernel.basis), rng, tolerance, report, slack=_SLACK)[0]


def _thinned(chains: Chains, most: int) -> Array:
    """Return at most so many of the draws, chain by chain, as (chains, draws, θ)."""
    count, kept, _ = chains.draws.shape
    return chains.draws[:, np.linspace(0, kept - 1, min(kept, most // count)).astype(int)]


def integrate(
    posterior: WorkingPosterior,
    center: Array,
    root: Array,
    outputs: Outputs,
    tolerances: tuple[float, float],
    rng: np.random.Generator,
    report: Report,
) -> Integrated:
    """Return draws whose means and sds are within the two tolerances, unless that would take too long.

    `center` and `root` are guesses at the mean of θ and at a root of its covariance.
    """
    center, root, points = _pilot(posterior, center, root, outputs, rng)
    proposal, size = Mixture.around(center, root), len(center)
    count = int(np.clip(power_of_two(int(_FREE_WORK / posterior.work)), *_POINT_RANGE))
    variances = _draws(posterior, center[None], outputs, 16, rng)[1][0, :, : points.means.shape[1]].var(axis=0)
    source, learnt, fresh = proposal.sobol(rng), 0, True
    while points.effective >= _MIN_SHARE * len(points) / (1 if learnt else 4) and len(points) < _MAX_POINTS:
        theta = source(count if fresh else len(points))
        more = _Weighted.at(posterior, theta, proposal.log_density(theta), outputs)
        points, fresh = more if fresh else points + more, False
        work = len(points) * (posterior.work + _HYPERPARAMETER_WORK * size**2)
        noise = _noise(points, variances, tolerances, work) * (2 if work < _FREE_WORK else 1)
        if noise <= 1 or 2 * len(points) * posterior.work > MAX_WORK:
            return Integrated(_chains(posterior, points, outputs, rng), *points.evidence)
        report(noise**-2)
        if noise > 2 and learnt < _PILOT_ROUNDS:  # four times the points would not do
            chosen = points.resampled(min(int(points.effective), _LEARNT_DRAWS) + size + 1)
            with suppress(np.linalg.LinAlgError):
                proposal = Mixture.fitted(points.theta[chosen], points.log_densities[chosen], rng)
                source, count, fresh = proposal.sobol(rng), min(2 * len(points), _POINT_RANGE[1]), True
            learnt += 1

    most, rough = _most_draws(center, outputs), _separated(posterior, center)
    if rough.work < _CHEAPER * posterior.work:
        own = _sampled(rough, center, root, tolerances[1], rng, report)
        for count in (_MIN_DRAWS, 2 * _MIN_DRAWS):
            theta = _thinned(own, count).reshape(-1, size)
            log_proposal = np.concatenate([rough.given(theta[span]).log_density for span in rough.batches(len(theta))])
            points = _Weighted.at(posterior, theta, log_proposal, outputs)
            better, plain = (each.reshape(_BLOCKS, -1, size).mean(axis=1) for each in (own.means, theta))
            points = replace(points, controls=better - plain)
            if own.rhat.max() > MAX_RHAT or points.effective < _GOOD_SHARE / 2 * len(points):
                break
            if _noise(points, variances, (tolerances[0], _SLACK * tolerances[1]), np.inf) <= 1:
                chains = _chains(posterior, points, outputs, rng)
                return Integrated(chains, *_evidence(posterior, chains, outputs, rng))

    own = _sampled(posterior, center, root, tolerances[1], rng, report)
    theta = _thinned(own, most)
    both = _draws(posterior, theta.reshape(-1, size), outputs, 1, rng)
    given, draws = (each.reshape(*theta.shape[:2], -1) for each in both)
    means, squares = given.mean(axis=1), np.mean((draws - draws.mean(axis=(0, 1))) ** 2, axis=1)
    means[:, :size], squares[:, :size] = own.means, own.squares
    chains = Chains(draws, means, squares, own.iterations, own.divergences)
    return Integrated(chains, *_evidence(posterior, chains, outputs, rng))


def _evidence(
    posterior: WorkingPosterior, chains: Chains, outputs: Outputs, rng: np.random.Generator
) -> tuple[float, float]:
    """Return the log of the marginal's integral and its error, from a t that has these draws' moments."""
    theta = chains.draws.reshape(-1, chains.draws.shape[2])[:, : len(posterior.likelihood.theta)]
    proposal = Mixture.around(theta.mean(axis=0), positive_factor(np.atleast_2d(np.cov(theta.T))))
    theta = proposal.sobol(rng)(_LEARNT_DRAWS // 2)
    return _Weighted.at(posterior, theta, proposal.log_density(theta), outputs).evidence
