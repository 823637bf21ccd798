"""Stochastic natural-gradient ascent on the lower bound: the iteration that both loops share."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import Enum

import numpy as np

from ..core.draws import matched_points, normal_points
from ..core.expansion import Estimate
from ..core.options import Options
from ..core.units import Array, Matrix
from .averaging import Average, Target, find_target
from .step import Expectations, Variational, expectations, gaussian, natural_step, published_step

# Full steps bounce on a skewed posterior. A step that undoes over this share of the last, and is longer than noise
# would make it, halves the step size, down to a floor at which the run still ends in good time.
_BOUNCE, _BOUNCE_SDS, _MIN_RATE = 0.6, 0.1, 0.25
_RETREAT = 4  # times the precision, which halves the sds, when the gradient at some draw is not finite
_KEPT_ITERATIONS = 4  # whose draws judge the Gaussian; the shortest run's first is still far from the optimum


@dataclass(frozen=True)
class Problem:
    """A posterior, as the loops see it. Each level of effort doubles the draws and the subsample."""

    log_posterior: Callable[[Array, int, int], Estimate]  # unbiased, from (draws, iteration, effort)
    basis: Matrix  # from working coordinates to reported ones
    draws: int  # at the lowest effort
    most_effort: int
    units: int = 1
    report: Callable[[int, float], None] = lambda iteration, move: None
    extra: int = 0  # iterations beyond the window in the first average, for a steadier estimate of its error
    most_misfit: float = np.inf  # beyond which sampling will replace the Gaussian, so that it need not be accurate


class Stop(Enum):
    """Why a run ended."""

    ACCURATE = "the error of the average fell within the tolerance"
    SETTLED = "one of the paper's rules was met"
    EXHAUSTED = "max_iterations was reached"
    ABANDONED = "the noise was too large for max_iterations to be enough"
    SUPERSEDED = "the posterior is clearly not Gaussian, and will be sampled"
    NOT_FINITE = "the gradient was never finite"


@dataclass(frozen=True)
class Outcome:
    q: Variational
    stop: Stop
    error: Array  # of the reported means, from the draws and the subsamples together
    unsettled: float  # the largest error or drift of any mean, in sds, or of any variance, as a proportion
    elbo: float
    elbo_error: float
    history: list[dict[str, float]]
    effort: int  # of the iterations that were averaged
    averaged: int  # and their number
    misfit: float  # as in `Average`
    log_ratios: Array  # of the posterior to q at the last draws, centred within each iteration


class Ascent:
    """The current Gaussian, and the record of the steps that led to it."""

    def __init__(self, problem: Problem, q: Variational, options: Options, rng: np.random.Generator) -> None:
        self.problem, self.q, self.options, self.rng = problem, q, options, rng
        self.effort, self.rate = 0, 1.0
        self.history: list[dict[str, float]] = []
        self._log_ratios: list[Array] = []

    def __iter__(self) -> Iterator[tuple[Target, Expectations]]:
        """Step after step, up to `max_iterations`: draw from q, estimate the expectations, and update q."""
        problem, options, basis = self.problem, self.options, self.problem.basis
        published, before = options.step == "robbins_monro", None
        points = normal_points if published else matched_points
        for iteration in range(options.max_iterations):
            q = self.q
            noise = points(options.draws or problem.draws << self.effort, len(q.mean), options.sampler, self.rng)
            posterior = problem.log_posterior(q.mean + noise @ q.root.T, iteration, self.effort)
            moments = expectations(q, noise, posterior, published)
            if not moments.finite:
                self.q = gaussian(q.mean, _RETREAT * q.precision, basis, options)
                continue
            target = find_target(q, moments, basis)
            if before is not None and _bounced(before, target):
                self.rate = max(self.rate / 2, _MIN_RATE)
            before, rate = target, 1 / (1 + len(self.history)) if published else self.rate
            if published and q.factor is not None:
                self.q = published_step(q, moments, rate, basis)
            else:
                self.q = natural_step(q, moments, rate, basis, options)
            self._record(target, rate, noise, posterior)
            yield target, moments

    def _record(self, target: Target, rate: float, noise: Array, posterior: Estimate) -> None:
        move = np.abs(target.move[: len(target.mean)]).max()
        self.history.append({"elbo": target.elbo, "move": move, "rate": rate, "draws": len(noise)})
        self.problem.report(len(self.history), move)
        log_ratios = posterior.values + np.einsum("sd,sd->s", noise, noise) / 2
        self._log_ratios = [*self._log_ratios, log_ratios - log_ratios.mean()][-_KEPT_ITERATIONS:]

    def outcome(self, q: Variational, stop: Stop, average: Average, distance: Array | float = 0.0) -> Outcome:
        """Return the loop's result, with its Monte Carlo error.

        `distance` is from the average's reported means to those of q, and counts as error.
        """
        history, basis = self.history, self.problem.basis
        if not len(average):
            unknown = np.full(len(q.mean), np.nan)
            return Outcome(q, Stop.NOT_FINITE, unknown, np.nan, np.nan, np.nan, history, 0, 0, np.inf, np.zeros(0))
        return Outcome(
            q=q,
            stop=stop,
            error=np.hypot(average.mean_error(basis), distance),
            unsettled=max(average.drift, average.noise(basis)),
            elbo=average.elbo,
            elbo_error=average.elbo_error,
            history=history,
            effort=self.effort,
            averaged=len(average),
            misfit=average.misfit,
            log_ratios=np.concatenate(self._log_ratios),
        )


def _bounced(before: Target, now: Target) -> bool:
    return bool(
        now.move @ before.move < -_BOUNCE * (before.move @ before.move) and np.abs(now.move).max() > _BOUNCE_SDS
    )
