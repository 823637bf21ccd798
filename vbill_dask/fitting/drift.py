"""What new rows say of the error in the quadratic that stands for the old ones.

That quadratic errs as the new rows move the posterior, by the old log-likelihood's own departure from a quadratic. The
new rows' departure over the same move can be measured. Scaled by the ratio of the two informations, it is taken for the
old rows' and added.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from ..core.errors import DataWarning, listing
from ..core.expansion import Expansion, covariance_root, positive_factor
from ..core.layout import Variances
from ..core.units import TINY, Array
from ..estimator.auditing import Centered
from ..estimator.posterior_mode import find_mode
from ..priors.past import with_past
from ..results.fit import Record
from ..results.posterior.forms import DrawsPosterior

_ROUNDS, _WITHIN = 3, 0.01  # of correcting the quadratic and finding the mode again, to within so many sds
_MIN_SHARE = 1e-3  # of the old information. Where the new rows have less, they say nothing of the old ones' shape.
_PRECISION_RANGE = 0.25, 4.0  # that the correction may multiply the old information by
# A correction can be a third wrong, so beyond these the answer may be off by 0.1 sd, or an sd by 3%.
_MAX_SHIFT, _MAX_STRETCH = 0.3, 0.1
_MAX_SKEW = 0.5  # of an old posterior; a Gaussian then misplaces its intervals' ends by a quarter of an sd


def _surprise(centered: Centered, precision: Array, old: Array, known: Array) -> float:
    """Return the share of the mode's squared move that is beyond what more rows of the same kind would give.

    Such rows move the mean and narrow the posterior by as much, so they leave the old rows' mean departure as it was.
    With hundreds of effects, counting the move alone would bias σ.
    """
    own, step = precision[np.ix_(known, known)], (centered.mode - old)[known]
    root = covariance_root(centered.precision)[known]
    return max(1 - (len(step) - np.sum(own @ root * root)) / (step @ own @ step + TINY), 0.0)


def corrected_for_drift(centered: Centered, past: Expansion, old: Array, known: Array) -> tuple[Centered, Array, Array]:
    """Return the state with the corrected quadratic, and how far that moved and stretched each sd.

    `known` marks the parameters that the old fit had, whose mean was `old`.
    """
    old = np.where(known, old, centered.mode)
    pool, first, basis = centered.pool, centered, centered.pool.likelihood.basis
    start, factor = pool.expand(old), positive_factor(-centered.log_prior(old[None]).about(old).hessian)
    inverse, surprise = np.linalg.inv(factor), min(_surprise(centered, factor @ factor.T, old, known), 1.0)
    shares, vectors = np.linalg.eigh(-inverse @ start.hessian @ inverse.T)
    shares, whiten, color = np.abs(shares), vectors.T @ inverse, factor @ vectors
    ratios = shares / (shares**2 + _MIN_SHARE**2)  # the old information over the new, in each of those directions
    for _ in range(_ROUNDS):
        point = centered.mode
        rest = pool.expand(point) - start.about(point)
        if not rest.finite:
            break
        values, axes = np.linalg.eigh(-whiten @ rest.hessian @ whiten.T * np.sqrt(np.outer(ratios, ratios)))
        hessian = -color @ (axes * (np.clip(1 + values, *_PRECISION_RANGE) - 1)) @ axes.T @ color.T
        gradient = surprise * color @ (ratios * (whiten @ rest.gradient))
        prior = with_past(
            centered.log_prior, past.about(point) + Expansion(point, gradient @ (point - old) / 3, gradient, hessian)
        )
        mode, prior, _ = find_mode(pool.corrected, prior, point, pool.likelihood.layout, _WITHIN)
        centered = replace(centered, log_prior=prior, mode=mode.point, precision=-mode.expansion.hessian)
    before, after = (np.linalg.norm(basis @ covariance_root(each.precision), axis=1) for each in (first, centered))
    plain = find_mode(pool.corrected, first.log_prior, first.mode, pool.likelihood.layout, _WITHIN).mode.point
    return centered, basis @ (centered.mode - plain) / after, after / before - 1


def drift_warnings(fit: Record, names: Array, shifts: Array, stretches: Array) -> list[Warning]:
    messages, posterior, effects = [], fit._posterior, np.char.startswith(names, "effect[")
    if effects.any():  # a few among many levels will always stretch
        stretches = np.where(effects, np.sqrt(np.mean(stretches[effects] ** 2)), stretches)
    if (drifted := ~((np.abs(shifts) <= _MAX_SHIFT) & (np.abs(stretches) <= _MAX_STRETCH))).any():
        shown = list(names[drifted & ~effects])
        messages.append(
            f"The data have drifted: the new rows move {listing(shown) if shown else 'the group effects'} further than "
            "the summary of the old rows can be trusted. Fit all the rows afresh, perhaps with a term for time."
        )
    if isinstance(posterior, DrawsPosterior) and fit.diagnostics.refined:
        skewed = np.abs(stats.skew(posterior.pooled)) > _MAX_SKEW
        skewed &= ~posterior.layout.mask(Variances) | (fit._past is None)  # held rows' likelihood has no variances
        if shown := [name for name in np.array(posterior.names)[skewed] if name in names]:
            messages.append(f"The old posterior of {listing(shown)} was skewed, and only its mean and sd carry over.")
    return list(map(DataWarning, messages))
