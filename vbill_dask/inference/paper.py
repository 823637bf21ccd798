"""Algorithm 1 of Gunawan, Tran and Kohn."""

import numpy as np

from ..core.options import DEFAULT_TOLERANCE, Options
from ..core.units import Array, Matrix
from .ascent import Ascent, Outcome, Stop
from .averaging import Average
from .step import Variational

_BOUND_CHANGE = 0.01  # nats. Near the optimum, that is what an error of a seventh of an sd costs.


def algorithm_1(ascent: Ascent) -> Outcome:
    """Step until a moving average stops changing, and return the last iterate.

    For t = 1, 2, ...:

    1. Draw θ_s from q_λ, and estimate ∇h(θ_s) without bias, for s = 1, ..., S.
    2. Set λ ← λ + a_t I(λ)⁻¹ ∇LB(λ). With `step="robbins_monro"`, a_t = 1 / t.
    3. Stop when the mean over the last K iterations of LB, or of λ, changes by less than the threshold.
    """
    options, basis = ascent.options, ascent.problem.basis
    window, stop = options.window, Stop.EXHAUSTED
    trace: list[Array] = []
    recent = Average()
    for target, expected in ascent:
        recent = Average((*recent.targets, target)[-window:])
        trace.append(np.array(expected.elbo) if options.stop == "elbo" else _lambda(ascent.q, basis))
        change = np.max(np.abs(trace[-1] - trace[-1 - window])) / window if len(trace) > window else np.inf
        if change < _threshold(options, ascent.problem.units, target.sd):
            stop = Stop.SETTLED
            break
    if not len(recent):
        return ascent.outcome(ascent.q, stop, recent)
    recent = recent.trimmed()
    return ascent.outcome(ascent.q, stop, recent, distance=basis @ (ascent.q.mean - recent.mean))


def _lambda(q: Variational, basis: Matrix) -> Array:
    """Return the variational parameters as one vector."""
    spread = [basis @ q.root] if q.factor is None else q.factor
    return np.concatenate([basis @ q.mean, *(np.ravel(each) for each in spread)])


def _threshold(options: Options, units: int, sd: Array) -> float:
    if options.stop == "elbo":
        return _BOUND_CHANGE if options.tolerance is None else options.tolerance * units
    return options.tolerance or DEFAULT_TOLERANCE * sd.min()
