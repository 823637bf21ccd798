"""Fitting the working likelihood to draws from the exact posterior, and measuring what it then misses.

The fit makes the residual r's gradient in x uncorrelated with 1, θ and x, and the exact marginal's score less the
working one's uncorrelated with 1 and θ. By Stein's identity, the working posterior then has the right means, and the
right covariance once that of d = P⁻¹∇r is added. Where r is small, a few hundred draws do what thousands would as a
sample.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ...core.expansion import covariance_root, positive_factor
from ...core.units import TINY, Array
from ...likelihood.working import WorkingLikelihood
from ...priors.conditional import WorkingPosterior
from .outputs import Outputs
from .target import Evaluation, Exact

MAX_END_ERROR = 0.1  # posterior sd, in an interval's end: about what 1,000 draws of MCMC would give
SURE = 2.0  # standard errors
_END = 1.96  # where an interval ends, in sds
_TRUSTED = 7.0  # sds beyond a typical draw of θ. Further out, nothing keeps the working posterior from rising.
_AGREEMENT = 0.1, 6.0  # in sds: a margin, and four standard errors of draws that are half as good as independent
_FARTHEST = 3.0  # sds, beyond which the draws say nothing of the skewness
_PRIOR_DRAWS = 32  # the weight of the marginal's mean curvature against the draws' covariance of θ
_CURVATURE_DRAWS, _CURVATURE_WORK = (16, 256), 2e6  # over which H is averaged: as many as this work allows


class Visits(NamedTuple):
    """Positions of the chains, chain by chain, and the exact posterior there."""

    chains: int
    positions: Array
    evaluation: Evaluation

    @property
    def theta(self) -> Array:
        return self.positions[:, : -self.evaluation.x.shape[1]]


@dataclass(frozen=True)
class Calibrated:
    posterior: WorkingPosterior
    center: Array  # the draws' mean of θ
    root: Array  # of its covariance
    distance: float  # from there to where the marginal's mean score would vanish, in sds
    deviations: Array  # of each draw of x from its conditional mean
    shifts: Array  # d at each draw
    # These are in posterior sds, for θ and the coefficients that have priors of their own.
    errors: Array  # the standard errors of the means
    skews: Array  # see `skew_moves`
    ends: Array  # how far the working posterior then misplaces an interval's end
    end_errors: Array  # and the standard errors of that
    effect_error: float  # the root mean square of the effects' standard errors
    estimate: Array  # of the same parameters' means, in their own units, as if θ were Gaussian
    rounds: int = 1  # of equally many draws, which the errors rest on
    offset: Array | float = 0.0  # what the earlier rounds add to the working posterior's means

    def pooled(self, earlier: "Calibrated") -> "Calibrated":
        """Return this calibration, averaged with the earlier rounds."""
        new, old = 1 / (earlier.rounds + 1), earlier.rounds / (earlier.rounds + 1)
        means = {name: new * getattr(self, name) + old * getattr(earlier, name) for name in ("skews", "ends")}
        errors = {
            name: np.hypot(new * getattr(self, name), old * getattr(earlier, name)) for name in ("errors", "end_errors")
        }
        offset = old * (earlier.estimate + earlier.offset - self.estimate)
        return replace(self, **means, **errors, rounds=earlier.rounds + 1, offset=offset)

    def agrees(self, mean: Array, sd: Array) -> Array:
        """Return whether these moments of the working posterior's θ are what the chains' own draws suggest."""
        own, noise = np.linalg.norm(self.root, axis=1), _AGREEMENT[0] + _AGREEMENT[1] / np.sqrt(len(self.shifts))
        return (np.abs(mean - self.center) / own <= self.distance + noise) & (np.abs(np.log(sd / own)) <= noise)

    @property
    def distorted(self) -> Array:
        """Whether each interval is surely misplaced."""
        return ~(self.ends - SURE * self.end_errors <= MAX_END_ERROR)


def _slopes(moves: Array, root: Array, values: Array) -> tuple[Array, float]:
    """Return the regression of centred values on moves of θ, as (θ, values), and the share of their variance that
    chance would give it. A ridge of as many draws as θ has entries, and two more, keeps it steady."""
    whitened, size = np.linalg.solve(root, moves.T).T, len(root)
    inverse = np.linalg.inv(whitened.T @ whitened + (size + 2) * np.eye(size))
    return np.linalg.solve(root.T, inverse @ (whitened.T @ (values - values.mean(axis=0)))), 1 / len(moves)


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2


def _by_batches(posterior: WorkingPosterior, theta: Array, function: Callable[..., Sequence[Array]]) -> list[Array]:
    """Return the arrays that function(conditional, span) gives, for all θ."""
    parts = [function(posterior.given(theta[span]), span) for span in posterior.batches(len(theta))]
    return list(map(np.concatenate, zip(*parts, strict=True)))


def _fitted_in_x(exact: Exact, visits: Visits, root: Array, slopes: Array) -> WorkingLikelihood:
    """Return the working likelihood about the draws' means, with a, H, g and B fitted to the true `slopes` in x."""
    old, theta, x = exact.posterior.likelihood, visits.theta, visits.evaluation.x
    center, middle = x.mean(axis=0), theta.mean(axis=0)
    bounded = len(middle) - len(exact.posterior.prior.scales)
    moves, _ = replace(old, theta=middle, bounded=bounded).moves(theta)
    scale, rate = np.exp(old.moves(middle[None])[0][0] @ old.rate), old.rate
    first, second = old(center[None], middle[None]), old.second(center[None], middle[None])
    squares, information = 0.0, second.x
    if old.squares:  # a Gaussian response, whose form is exact
        squares = -2 * scale * old.bracket(center)
    else:
        deviations = x - _by_batches(exact.posterior, theta, lambda given, _: [given.draw()])[0]
        held = np.vdot(deviations, (information @ deviations.T).T) / len(x)
        excess = -np.einsum("sn,sn->s", deviations, slopes - old(x, theta).x) / max(
            held, 1.0
        )  # of the true curvature over sH
        rate = rate + _slopes(moves, root, excess[:, None])[0][:, 0]
        count = int(np.clip(_CURVATURE_WORK / max(exact.data.work, 1), *_CURVATURE_DRAWS))
        some = slice(None, None, max(len(x) // count, 1))
        information = exact.data.second(x[some], theta[some]).x / np.exp(moves[some] @ rate).mean()
    cross = scale * old.cross
    gradients = slopes * np.exp(-moves @ rate)[:, None] + (information @ (x - center).T).T - moves @ cross.T

    # James and Stein's shrinkage keeps the noise of thousands of slopes out of B.
    change, chance = _slopes(moves, root, gradients)
    weights, whitened = 1 / (np.abs(information.diagonal()) + 1 / (x.var(axis=0) + TINY)), root.T @ change
    kept = np.clip(1 - chance * (gradients.var(axis=0) @ weights) / (whitened**2 @ weights + TINY), 0, 1)
    return WorkingLikelihood(
        x=center,
        theta=middle,
        value=first.values[0] + squares / 2,
        score=first.theta[0] + rate * squares / 2,
        curvature=second.theta - np.outer(rate, rate) * squares / 2,
        rate=rate,
        squares=squares,
        gradient=gradients.mean(axis=0),
        cross=cross + np.linalg.solve(root.T, kept[:, None] * whitened).T,
        information=sparse.csr_array(information),
        bounded=bounded,
    )


def _standard_errors(values: Array, chains: int) -> Array:
    """Return the standard errors of the columns' means, from the spread between the chains."""
    return values.reshape(chains, -1, values.shape[1]).mean(axis=1).std(axis=0, ddof=1) / np.sqrt(chains)


def _shape_errors(z: Array, r: Array, chains: int) -> tuple[Array, Array, Array]:
    """Return the `skews`, the error left in intervals' ends once they are applied, and that error's standard error.

    If a standard normal z has the further score Σ c_k He_k(z), its quantile at z moves by Σ c_k He_k(z) / (k + 1), to
    the first order. The term in He₂ is applied. What it leaves is of the order of its square.
    """
    r = r - r.mean(axis=0)
    odd = (r * z) * _END / 2 + (r * (z**3 - 3 * z) / 6) * (_END**3 - 3 * _END) / 4
    even = (r * (z**2 - 1) / 2) * (_END**2 - 1) / 3
    shifts, noise = even.mean(axis=0), _standard_errors(even, chains)
    skews = shifts**3 / (shifts**2 + noise**2 + TINY) / (_END**2 - 1)  # shrunk where noise could explain them
    return skews, np.abs(odd.mean(axis=0)) + shifts**2, np.hypot(_standard_errors(odd, chains), noise)


def skew_moves(draws: Array, skews: Array) -> Array:
    """Return moves of the draws' first columns by skews × He₂(z) sds, which keep their means."""
    own = draws[..., : len(skews)]
    z = (own - own.mean(axis=(0, 1))) / (sd := own.std(axis=(0, 1)))
    moves = np.minimum(z**2, _FARTHEST**2) * skews * sd
    return moves - moves.mean(axis=(0, 1))


def calibrated(exact: Exact, visits: Visits, root: Array, outputs: Outputs) -> Calibrated:
    """Fit the working likelihood to the chains' visits. `root` is a guess at a square root of the covariance of θ."""
    prior, tiling, theta, x = exact.posterior.prior, exact.posterior.tiling, visits.theta, visits.evaluation.x
    slopes = visits.evaluation.slopes.copy()  # of the likelihood, and of what the prior's polynomial misses
    slopes[:, prior.fixed] -= exact.posterior.fixed_prior.at(x[:, prior.fixed]).gradients
    working = _fitted_in_x(exact, visits, root, slopes)
    posterior = WorkingPosterior(prior, working, tiling).concave(prior.widened(working.theta))
    working, moves = posterior.likelihood, theta - working.theta
    middle, residuals = np.tile(working.theta, (len(root), 1)), slopes - working(x, theta).x
    (following,) = _by_batches(posterior, middle, lambda given, span: [given.solve(working.cross.T[span])])
    posterior.damping = damping = following @ working.cross
    means, shifts, marginal = _by_batches(
        posterior, theta, lambda given, span: [given.draw(), given.solve(residuals[span]), given.marginal().gradients]
    )

    # The mean over z of the exact gradient in θ is the exact marginal's score.
    marginal = np.nan_to_num(marginal)
    scores = np.nan_to_num(visits.evaluation.gradients[:, : len(root)]) - marginal
    bounded, stretches = working.moves(theta)
    usual = stretches.mean(axis=0)
    bend = _symmetric(_slopes(moves, root, scores - stretches * scores.mean(axis=0) / usual)[0]) / np.outer(
        usual, usual
    )
    score = np.mean(scores - stretches * (bounded @ bend), axis=0) / usual
    working = replace(working, score=working.score + score, curvature=working.curvature - bend)
    explained = stretches * (score + bounded @ bend)
    marginal, scores = marginal + explained, scores - explained
    posterior, precision = WorkingPosterior(prior, working, tiling), np.linalg.inv(root @ root.T)
    posterior.damping = damping
    own = covariance_root(precision - _symmetric(_slopes(moves, root, marginal + moves @ precision)[0]))
    covariance = (moves.T @ moves + _PRIOR_DRAWS * own @ own.T) / (len(moves) + _PRIOR_DRAWS)

    fixed, pulls = outputs.kept[: outputs.fixed], scores @ covariance
    following = np.linalg.pinv(moves) @ np.nan_to_num(means - means.mean(axis=0))
    whole, draws = shifts + pulls @ following, outputs(theta, x[:, fixed])
    sds = np.r_[np.sqrt(covariance.diagonal()), draws.std(axis=0)[len(root) :]]
    z, r = (draws - draws.mean(axis=0)) / draws.std(axis=0), outputs(pulls, whole[:, fixed]) / sds
    effects = np.delete(_standard_errors(whole, visits.chains) / x.std(axis=0), fixed)
    root, step = positive_factor(covariance), own @ (marginal.mean(axis=0) @ own)
    posterior.region = np.linalg.inv(root) / (_TRUSTED + np.sqrt(len(root)))
    return Calibrated(
        posterior,
        working.theta,
        root,
        float(np.max(np.abs(step) / sds[: len(root)])),
        x - means,
        shifts,
        _standard_errors(r, visits.chains),
        *_shape_errors(z, r, visits.chains),
        float(np.sqrt(effects @ effects / max(len(effects), 1))),
        outputs((working.theta + step)[None], (means.mean(axis=0) + step @ following)[None, fixed])[0],
    )
