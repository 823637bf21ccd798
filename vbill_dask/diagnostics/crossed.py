"""How far message passing between crossed factors can be trusted."""

from collections.abc import Iterator

import numpy as np

from ..core.errors import listing
from ..core.units import Array
from ..inference.crossed.marginal import Marginal
from ..likelihood.regression import Regression
from ..likelihood.summary import Summary

_MAX_ERROR = 0.3  # posterior sd, from any one cause: a 95% interval then still covers 94%
_MAX_UNSETTLED = 0.1  # posterior sd
_NOISE = 2.0  # standard errors of the loops' estimate, which are not held against the fit
_MAX_SCALE_SD = 0.3  # of a log variance, whose skewness then moves its interval's ends by about a quarter of an sd
_MIN_INFORMATION = 4.0  # about a coefficient, as from four rare events; its likelihood is skewed with less


def _loop_error(marginal: Marginal, basis: Array, strict: bool = False) -> Array:
    estimates = marginal.loops @ basis.T
    size, noise = np.abs(estimates.mean(axis=0)), estimates.std(axis=0, ddof=1) / np.sqrt(len(estimates))
    return np.hypot(size, noise) if strict else np.maximum(size - _NOISE * noise, 0)


def approximation_error(regression: Regression, marginal: Marginal, strict: bool) -> Array:
    """Return an estimate of the error in each mean, in the order of the likelihood's layout.

    If `strict`, what the probes for loops are too noisy to rule out counts as error.
    """
    basis = regression.basis
    shape = [basis @ each for each in (*marginal.last_terms, marginal.asymmetry)]
    return np.linalg.norm([marginal.unsettled, *shape, _loop_error(marginal, basis, strict)], axis=0)


def failed_checks(regression: Regression, summary: Summary, marginal: Marginal, sd: Array) -> Iterator[str]:
    """Yield each reason to distrust the fit. `sd` is in working coordinates."""
    layout = regression.layout
    names, scales = np.array(layout.names), np.arange(len(layout)) >= layout.mean.stop
    if not np.all(marginal.unsettled <= _MAX_UNSETTLED * sd):
        yield "the messages between the crossed factors did not settle, so the error is unknown"
    loops = scales * _loop_error(marginal, np.eye(len(layout))) / sd
    if loops.max() > _MAX_ERROR:
        yield (
            "the crossed factors are nested, or the same pairs of levels recur, which message passing ignores. That "
            f"leaves an error of {loops.max():.1f} posterior sd or more in {listing(names[loops > _MAX_ERROR])}. "
            "If rows of one pair share their columns, merge them by `trials` or `weights`"
        )
    last = np.linalg.norm(marginal.last_terms, axis=0) / sd
    if last.max() > _MAX_ERROR:
        yield (
            "the levels have so little data that their effects are far from Gaussian. The last term of the correction "
            f"for that still moved {listing(names[last > _MAX_ERROR])} by up to {last.max():.1f} posterior sd"
        )
    if (wide := scales & ~(sd <= _MAX_SCALE_SD)).any() or not marginal.concave:
        yield (
            f"the data say little of {listing(names[wide if wide.any() else scales])}, as when a variance is near 0. "
            "Such a posterior is skewed, and its Gaussian interval is unreliable. Drop the term, or give it a prior"
        )
    if not regression.family.quadratic:
        yield from _thin_columns(regression, summary, marginal.information)


def _thin_columns(regression: Regression, summary: Summary, information: Array) -> Iterator[str]:
    """Yield a message that names any columns with too few events for their likelihood to be quadratic."""
    design = summary.design
    thin = (information[regression.fixed] < _MIN_INFORMATION * design.scale**2) & (design.rms > 0)
    thin &= abs(regression.basis).sum(axis=0)[regression.fixed] == 1  # a recombined column has another scale
    names = list(np.array(regression.terms)[thin])
    levels = information[regression.penalised]
    for each in regression.structure.columns:
        if not each.term.basis and np.median(levels[each.span].reshape(each.levels, -1)[:, 0]) < _MIN_INFORMATION:
            names.append(each.term.variances.names[0])
    if names:
        yield (
            f"few outcomes bear on {listing(names)}, or the data show separation there, so the posterior is skewed "
            "in a way that a fit with crossed factors does not follow. Merge rare levels"
        )
