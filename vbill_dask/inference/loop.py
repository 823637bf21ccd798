"""The one loop that fits every Gaussian approximation: Algorithm 1 of the paper."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..core.draws import matched_points, normal_points
from ..core.expansion import Estimate, cholesky
from ..core.options import Options
from ..core.units import Array, Matrix
from .averaging import Average, find_target
from .step import State, initial_state, measure, step
from .stopping import Pace, damped, hopeless, judge_average, paper_threshold, settled

_FAR = 0.5  # sds from the optimum at which a run that met one of the paper's rules is still distrusted


@dataclass(frozen=True)
class Problem:
    log_posterior: Callable[[Array, int, int], Estimate]  # unbiased, from (draws, iteration, effort)
    basis: Matrix  # from working coordinates to reported ones
    draws: int  # at the lowest effort
    most_effort: int
    units: int = 1
    report: Callable[[int, float], None] = lambda iteration, move: None
    extra: int = 0  # iterations beyond the window in the first average, for a steadier estimate of its error


@dataclass(frozen=True)
class Outcome:
    state: State
    mcse: Array  # of the reported means
    elbo: float
    elbo_error: float
    converged: bool
    reason: str  # empty if the error became small
    history: list[dict[str, float]]
    log_ratios: Array = field(default_factory=lambda: np.zeros(0))  # at the last draws, centred by iteration


def optimize(problem: Problem, mean: Array, precision: Array, options: Options, rng: np.random.Generator) -> Outcome:
    """Maximise the lower bound, starting from N(mean, inverse of precision)."""
    basis, published = problem.basis, options.step == "robbins_monro"
    tolerance = options.tolerance or 0.01
    state = initial_state(mean, precision, basis, options)
    pace, average, before = Pace(options.window + problem.extra), Average(), None
    history: list[dict[str, float]] = []
    trace: list[Array] = []
    ratios: list[Array] = []
    judged, met = Average(), False
    for iteration in range(options.max_iterations):
        count = options.draws or problem.draws << pace.effort
        noise = (normal_points if published else matched_points)(count, len(mean), options.sampler, rng)
        posterior = problem.log_posterior(state.mean + noise @ state.root.T, iteration, pace.effort)
        probe = measure(state, noise, posterior, published)
        if not (np.isfinite(probe.gradient).all() and np.isfinite(probe.curvature).all()):
            state = initial_state(state.mean, 4 * state.precision, basis, options)  # draw closer to the mean
            continue
        target = find_target(state, probe, basis)
        average = average.including(target, probe)
        pace = pace if before is None else damped(pace, before, target)
        before, rate = target, 1 / (1 + len(history)) if published else pace.rate
        state = step(state, probe, rate, basis, options)
        move = np.abs(target.move[: len(mean)]).max()
        history.append({"elbo": probe.elbo, "move": move, "rate": rate, "draws": len(noise)})
        problem.report(len(history), move)
        latest = posterior.values + np.einsum("sd,sd->s", noise, noise) / 2
        ratios = [*ratios[-3:], latest - latest.mean()]

        if options.stop != "auto":
            trace.append(np.array(probe.elbo) if options.stop == "elbo" else _parameters(state, basis))
            average = Average(average.targets[-options.window :])
            met = settled(trace, paper_threshold(options, problem.units, target.sd), options.window)
        elif len(average) >= pace.length:
            following = judge_average(average.trimmed(), pace, basis, tolerance, problem.most_effort)
            met = following is None
            longer = following is not None and following.length > pace.length
            if longer and hopeless(average, basis, tolerance, options.max_iterations):
                break
            if following is not None:
                pace, judged, average = following, average, Average()
        if met:
            break
    outcome = _conclude(state, max(average, judged, key=len), met, history, basis, options)
    return replace(outcome, log_ratios=np.concatenate(ratios)) if ratios else outcome


def _parameters(state: State, basis: Matrix) -> Array:
    """The paper's lambda."""
    spread = [basis @ state.root] if state.factor is None else state.factor
    return np.concatenate([basis @ state.mean, *(np.ravel(each) for each in spread)])


def _conclude(
    state: State, average: Average, met: bool, history: list[dict[str, float]], basis: Matrix, options: Options
) -> Outcome:
    if not len(average):
        unknown = np.full(len(state.mean), np.nan)
        return Outcome(state, unknown, np.nan, np.nan, False, "the gradient was never finite", history)
    average = average.trimmed()
    mcse, sd = average.mean_error(basis), average.targets[-1].sd
    if options.stop == "auto":
        reason = ""
        if met or average.drift < 0.3:
            final = Options(covariance=options.covariance, rank=options.rank)
            precision = average.curvature if cholesky(average.curvature) is not None else state.precision
            state = initial_state(average.mean, precision, basis, final)
    else:  # the last iterate is the answer, so its distance from the optimum is part of its error
        mcse = np.hypot(mcse, basis @ (state.mean - average.mean))
        reason = f"the average of the {'lower bound' if options.stop == 'elbo' else 'parameters'} stopped changing"
    worst = np.max(mcse / sd)
    converged = met and worst < _FAR
    if not met:
        error = max(worst, average.drift, average.noise(basis)) if options.stop == "auto" else worst
        reason = f"max_iterations={options.max_iterations} is too few, and the error is about {error:.2g} posterior sd"
    elif not converged:
        reason += f"{', but ' if reason else ''}the means are up to {worst:.2g} posterior sd from the optimum"
    return Outcome(state, mcse, average.elbo, average.elbo_error, bool(converged), reason, history)
