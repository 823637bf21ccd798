"""The default loop: full natural-gradient steps, averaged until their Monte Carlo error is small."""

from dataclasses import replace

import numpy as np

from ..core.expansion import cholesky
from ..core.options import DEFAULT_TOLERANCE, Options
from ..core.units import Array
from .ascent import Ascent, Outcome, Problem, Stop
from .averaging import Average
from .paper import algorithm_1
from .step import gaussian

_DRIFT = 3  # tolerances. The targets' error is of second order in the drift, so it need not be as small.
_TRAVELLING = 0.3  # an autocorrelation of the moves; about the optimum, full steps give a negative one
_MAX_LEVELS = 3  # of effort added at once, since the noise is estimated from only a few iterations
_RELIABLE_LENGTH = 15  # of an average whose noise is known well enough to abandon a run on
_HOPELESS = 4  # times max_iterations would be needed, which allows for that noise being overstated twofold
_NEAR_OPTIMUM = 0.3  # sds of drift, beyond which the last iterate is a better answer than the average


def optimize(problem: Problem, mean: Array, precision: Array, options: Options, rng: np.random.Generator) -> Outcome:
    """Maximise the lower bound, starting from N(mean, inverse of precision)."""
    ascent = Ascent(problem, gaussian(mean, precision, problem.basis, options), options, rng)
    return averaged(ascent, options.tolerance or DEFAULT_TOLERANCE) if options.stop == "auto" else algorithm_1(ascent)


def averaged(ascent: Ascent, tolerance: float) -> Outcome:
    """Average runs of iterations until one is accurate, and return the Gaussian that it gives.

    Iteration t points to the target m_t = μ_t + P_t⁻¹ E[∇h], with the curvature C_t = −E[∇²h]. After K of them:

    1. If sd(m_t) / √K is within the tolerance, and the iterates have stopped drifting, return N(mean m_t, mean C_t).
    2. If the iterates are still travelling, lengthen the steps.
    3. Otherwise take more draws and larger subsamples, or, at their limit, double K.
    """
    problem, options, basis = ascent.problem, ascent.options, ascent.problem.basis
    length, stop = options.window + problem.extra, Stop.EXHAUSTED
    average = previous = Average()
    for target, expected in ascent:
        average = average.including(target, expected)
        if len(average) < length:
            continue
        run = average.trimmed()
        noise = run.noise(basis)
        if noise <= tolerance and run.drift <= _DRIFT * tolerance:
            stop = Stop.ACCURATE
            break
        if run.misfit > problem.most_misfit and run.drift < _NEAR_OPTIMUM:
            stop = Stop.SUPERSEDED
            break
        if run.persistence > _TRAVELLING:
            ascent.rate = min(2 * ascent.rate, 1.0)
        elif ascent.effort < problem.most_effort:
            levels = int(np.clip(np.ceil(2 * np.log2(max(noise, tolerance) / tolerance)), 1, _MAX_LEVELS))
            ascent.effort = min(ascent.effort + levels, problem.most_effort)
        elif length >= _RELIABLE_LENGTH and len(run) * (noise / tolerance) ** 2 > _HOPELESS * options.max_iterations:
            stop = Stop.ABANDONED
            break
        else:
            length *= 2
        previous, average = average, Average()

    average, q = average if stop in (Stop.ACCURATE, Stop.SUPERSEDED) else max(average, previous, key=len), ascent.q
    if len(average):
        average = average.trimmed()
        if stop is Stop.ACCURATE or average.drift < _NEAR_OPTIMUM:
            precision = average.curvature if cholesky(average.curvature) is not None else q.precision
            q = gaussian(average.mean, precision, basis, replace(options, step="auto"))
    return ascent.outcome(q, stop, average)
