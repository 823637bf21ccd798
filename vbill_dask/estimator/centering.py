"""From chunks to a log-likelihood that is cheap and accurate near the mode.

pilot → scouting
          ↓
        pass → judge ┬ ACCURATE → done
          ↑          ├ NEAR     → centre on the mode that the difference estimator gives ┐
          │          └ FAR      → centre on the mode of the pool alone                   ┤
          └──────────────────────────────────────────────────────────────────────────────┘
"""

from dataclasses import dataclass
from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ..core.errors import InputError
from ..core.expansion import covariance_root
from ..core.options import DEFAULT_TOLERANCE
from ..core.seeds import Stream, generator
from ..core.units import Array, Units
from ..engine.blocks import Blocks
from ..engine.session import Session
from ..likelihood.base import Likelihood
from ..priors.defaults import Priors
from .auditing import Centered, judge, judge_integration, near_enough
from .fullpass import run_pass
from .pilot import draw_pilot, fit_pilot
from .posterior_mode import find_mode
from .sampling import Quota
from .scouting import scouted
from .sizes import plans, sizes

# Of the tolerance. Errors add in squares, so these leave the loop a third at least. The pool has most, because its
# cure, another pass, costs most.
_POOL_SHARE, _INTEGRATION_SHARE = 0.8, 0.5
_MAX_PASSES = 8  # the hardest cases in the tests take four
_STRICT_PASSES = 2  # after these, the pool was drawn about a good centre, so it cannot lack influential units
_SKETCH = 8  # columns, which give each leverage to within about a half; sampling needs no more
_LEVERAGE_PER_PARAMETER = 3.0  # its sum over the data when the model fits: curvature, squared slope, and their average
_LEVERAGE_UNITS = 2000  # of the pilot, whose median leverage shows overdispersion


class Allowance(NamedTuple):
    """The errors that the pool and the integration may each leave, in posterior sds."""

    pool: float
    integration: float

    @staticmethod
    def of(tolerance: float) -> "Allowance":
        return Allowance(_POOL_SHARE * tolerance, _INTEGRATION_SHARE * tolerance)


class State(Enum):
    """How the centre of a pass lies to the posterior."""

    ACCURATE = "the pool's error is within the tolerance"
    NEAR = "the Taylor polynomial helps, but the pool's error is too large"
    FAR = "the Taylor polynomial is no use"


@dataclass(frozen=True)
class _Center:
    """What a pass starts from."""

    likelihood: Likelihood
    point: Array
    precision: Array

    def using(self, likelihood: Likelihood) -> "_Center":
        """Return the same centre, in the working coordinates of another likelihood."""
        change = sparse.linalg.spsolve_triangular(self.likelihood.basis, likelihood.basis.toarray(), lower=False)
        return _Center(likelihood, np.linalg.solve(change, self.point), change.T @ self.precision @ change)


def _state(judged: Centered | None) -> State:
    if judged is None:
        return State.FAR
    if judged.trouble is None:
        return State.ACCURATE
    # With no polynomial at all, a pool of k among n units would leave an error of √(n / k) sd.
    plain_error = np.sqrt(judged.totals.units / sum(judged.pool.sizes))
    return State.NEAR if judged.worst_error < plain_error / 2 else State.FAR


def center_likelihood(
    session: Session, chunks: Blocks, likelihood: Likelihood, priors: Priors, seed: int, allowed: Allowance
) -> Centered:
    """Pass over the data until the pool's error and that of integration are within those `allowed`."""
    pilot, first_chunks = draw_pilot(session, chunks, likelihood, seed)
    likelihood, point, precision, log_prior = fit_pilot(pilot, likelihood, priors, seed, allowed.integration)
    planned = plans(pilot.count, likelihood, pilot.units)
    for each in planned:
        better = each.scouted and scouted(session, first_chunks, pilot, each, likelihood, log_prior, point)
        point, precision = better or (point, precision)
    center = _Center(likelihood, point, precision)
    count, growth = pilot.count, (Allowance.of(DEFAULT_TOLERANCE).pool / allowed.pool) ** 2
    for number in range(_MAX_PASSES):
        likelihood, last = center.likelihood, number == _MAX_PASSES - 1
        root = _sketch(covariance_root(center.precision), seed)
        size = (sizes(count, likelihood, pilot.units) if number else planned[-1]).sample * max(growth, 1)
        quota = _quota(pilot.units, center, root, count, size, number)
        totals, pool = run_pass(
            session, chunks if number else first_chunks, likelihood, center.point, root, quota, seed, number
        )
        first_chunks, count = chunks, totals.units  # which frees the chunks that the pilot held

        log_prior = priors.density(likelihood, totals.summary)
        revised = likelihood.revised(totals.summary, totals.expansion)
        judged = judge(pool, totals, log_prior, allowed.pool, strict=number < _STRICT_PASSES)
        state = _state(judged)
        if judged is not None and (last or state is State.ACCURATE):
            judged, finer = judge_integration(judged, allowed.integration)
            revised = revised or finer
            if last or revised is None:
                return judged

        if judged is not None and state is not State.FAR:
            center = _Center(likelihood, judged.mode, judged.precision)
            growth *= 2 if number else 1  # after the first pass, the centre is not to blame
        else:
            start = priors.start(likelihood, totals.summary)
            mode = find_mode(pool.expand, log_prior, start, likelihood.layout, near_enough(start)).mode
            if not mode.expansion.finite:
                break
            center = _Center(likelihood, mode.point, -mode.expansion.hessian)
        center = center if revised is None else center.using(revised)
    raise InputError(
        "The posterior has no mode that could be found. Look for extreme values in the data, or for a "
        "response that the model reproduces exactly, and consider a tighter prior."
    )


def _sketch(root: Array, seed: int) -> Array:
    """Return a few columns V for which |V'x|² is about |root' x|², by a Gaussian random projection."""
    if len(root) <= _SKETCH:
        return root
    return root @ generator(seed, Stream.SKETCH).standard_normal((_SKETCH, len(root))).T / np.sqrt(_SKETCH)


def _quota(pilot: Units, center: _Center, root: Array, count: float, size: float, number: int) -> Quota:
    """Fill half the pool uniformly and half by leverage, or keep every unit if that is under twice as many."""
    if count <= 2 * size:
        return Quota(2 * size, 1.0, 0.0)
    leverage = _LEVERAGE_PER_PARAMETER * len(center.point)
    if number == 0:
        few = pilot.take(np.arange(0, len(pilot), max(len(pilot) // _LEVERAGE_UNITS, 1)))
        leverage = max(leverage, count * float(np.median(center.likelihood.scan(few, center.point, root).leverage)))
    return Quota(size, size / 2 / count, size / 2 / leverage)
