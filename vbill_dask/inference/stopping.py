"""The rules that end a run, and that set its effort and step size until then."""

from dataclasses import dataclass, replace

import numpy as np

from ..core.options import Options
from ..core.units import Array, Matrix
from .averaging import Average, Target


@dataclass(frozen=True)
class Pace:
    """How the next iterations are run."""

    length: int  # iterations to average before judging
    effort: int = 0  # each level doubles the draws and the subsample
    rate: float = 1.0


def damped(pace: Pace, before: Target, now: Target) -> Pace:
    """Halve the step when it undoes the last one, as full steps do on a skewed posterior."""
    bounced = now.move @ before.move < -0.6 * (before.move @ before.move) and np.abs(now.move).max() > 0.1
    return replace(pace, rate=max(pace.rate / 2, 0.25)) if bounced else pace


def judge_average(average: Average, pace: Pace, basis: Matrix, tolerance: float, most_effort: int) -> Pace | None:
    """None if the average is accurate enough, or else the pace for a fresh one."""
    noise = average.noise(basis)
    if noise <= tolerance and average.drift <= 3 * tolerance:
        return None
    moves = np.array([target.move for target in average.targets])
    if np.sum(moves[1:] * moves[:-1]) > 0.3 * np.sum(moves[:-1] ** 2):
        return replace(pace, rate=min(2 * pace.rate, 1.0))  # still travelling, which more draws would not cure
    if pace.effort < most_effort:
        levels = int(np.clip(np.ceil(2 * np.log2(max(noise, tolerance) / tolerance)), 1, 3))
        return replace(pace, effort=min(pace.effort + levels, most_effort))
    return replace(pace, length=2 * pace.length)


def hopeless(average: Average, basis: Matrix, tolerance: float, iterations: int) -> bool:
    """Whether a long average is so noisy that four times these iterations would not be enough."""
    return len(average) >= 15 and len(average) * (average.noise(basis) / tolerance) ** 2 > 4 * iterations


def settled(trace: list[Array], threshold: float, window: int) -> bool:
    """The paper's rule: whether the average over the last `window` iterations has stopped changing."""
    return len(trace) > window and bool(np.max(np.abs(trace[-1] - trace[-1 - window])) / window < threshold)


def paper_threshold(options: Options, units: int, sd: Array) -> float:
    if options.stop == "elbo":
        return 0.01 if options.tolerance is None else options.tolerance * units
    return options.tolerance or 0.01 * sd.min()
