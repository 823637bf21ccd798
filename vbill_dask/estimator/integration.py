"""Measuring the error of integrating out random effects, and choosing a rule for which it is small."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.options import DEFAULT_TOLERANCE
from ..core.units import Array
from ..likelihood.base import Likelihood
from ..likelihood.panels.rules import Rule
from .sampling import Sample

_GROUPS = 16  # of panels, whose spread gives an error to within about a fifth
_ROWS, _MIN_PANELS = 8000, 200  # that are integrated again: a fine rule on these costs about as much as an iteration
_MAX_CORRECTION = 2 * DEFAULT_TOLERANCE  # posterior sd. It is of first order, and the sds get none.
_CHOOSING_MARGIN = 1.5  # a rule is chosen to be this much better than needed, so that the check after the pass agrees


class Discrepancy(NamedTuple):
    """How far a rule leaves the posterior from the exact one."""

    shift: Array  # the correction to make to the means, in working coordinates
    errors: Array  # that the reported means then still have
    value: float  # the correction to make to the log-likelihood
    value_error: float
    worst_shift: float = 0.0  # of any reported mean, in posterior sds
    worst_error: float = 0.0

    @staticmethod
    def none(size: int) -> "Discrepancy":
        """Return the discrepancy of an exact likelihood, which is 0."""
        return Discrepancy(np.zeros(size), np.zeros(size), 0.0, 0.0)

    def acceptable(self, allowed: float, margin: float = 1.0) -> bool:
        return margin * self.worst_shift <= _MAX_CORRECTION and margin * self.worst_error <= allowed


def thinned(sample: Sample, share: float, rng: np.random.Generator) -> Sample:
    """Return few enough panels for a fine rule."""
    if not len(sample):
        return sample
    return sample.thin(max(_ROWS * len(sample) / max(sample.units.rows, 1), _MIN_PANELS) * share, rng)


def differences(sample: Sample, likelihood: Likelihood, point: Array) -> Array:
    """Return (2, groups, 1 + parameters): the bias and the noise in the value and the gradient, by group of panels.

    The biases add up to an estimate of the whole data's. The noises' squares add up to one of the whole data's
    variance: for importance sampling, that between two independent sets of draws, and for quadrature, that of the
    bias estimate itself.
    """
    rule = likelihood.integration
    assert rule is not None
    groups = _GROUPS if rule.sampler else _GROUPS // 2  # quadrature's noise is a small part of the budget
    gaps = np.zeros((2, groups, 1 + len(point)))
    for group in range(groups):
        part = sample.take(np.arange(group, len(sample), groups))

        def total(rule: Rule, weights: Array, part: Sample = part) -> Array:
            estimate = likelihood.integrated_by(rule).bound(part.units, weights)(point[None])
            return np.append(estimate.values, estimate.gradients)

        weights = part.weights
        if rule.sampler:  # the bias falls as 1 / draws, so Quenouille's jackknife finds it
            gaps[0, group] = total(rule, weights) + total(rule.twin(), weights) - 2 * total(rule.doubled(), weights)
            gaps[1, group] = (total(rule, np.sqrt(weights)) - total(rule.twin(), np.sqrt(weights))) / np.sqrt(2)
        else:
            gaps[0, group] = total(rule, weights) - total(rule.reference(), weights)
    if not rule.sampler and len(sample):  # a panel of weight w stands for w − 1 that were not seen
        unseen = 1 - sample.weights.sum() / np.sum(sample.weights**2)
        gaps[1] = (gaps[0] - gaps[0].mean(axis=0)) * np.sqrt(unseen * groups / (groups - 1))
    return gaps


def discrepancy(changes: Array, likelihood: Likelihood, root: Array) -> Discrepancy:
    """Turn the `differences` into errors of a posterior with the covariance Σ = root @ root.T.

    An error e in the gradient moves the mean by Σe. The bias of a quadrature rule that we chose is corrected. Any
    other counts as error.
    """
    rule, basis = likelihood.integration, likelihood.basis
    assert rule is not None
    bias, noise = changes[0].sum(axis=0), changes[1]
    shift, value = -root @ (bias[1:] @ root), -bias[0]
    errors, value_error = np.linalg.norm(basis @ (root @ (noise[:, 1:] @ root).T), axis=1), np.linalg.norm(noise[:, 0])
    if rule.sampler or rule.fixed:
        errors, value_error = np.hypot(errors, basis @ shift), np.hypot(value_error, value)
        shift, value = np.zeros(len(root)), 0.0
    sd = np.linalg.norm(basis @ root, axis=1)
    worst = (float(np.nan_to_num(np.max(np.abs(each) / sd), nan=np.inf)) for each in (basis @ shift, errors))
    return Discrepancy(shift, errors, value, float(value_error), *worst)


def _at_large_variances(likelihood: Likelihood, mode: Array, root: Array) -> Array:
    """Return the mode with its log variances raised by one posterior sd, or by 1 at most.

    Integration is harder there, so that is where it is judged.
    """
    variances = root[likelihood.layout.log_variances]
    direction = variances.sum(axis=0)
    return mode + root @ direction / np.linalg.norm(direction) / max(1.0, np.linalg.norm(variances, axis=1).max())


def refined(
    likelihood: Likelihood, measure: Callable[[Likelihood, Array], Array], mode: Array, root: Array, allowed: float
) -> Likelihood:
    """Return the likelihood with the first rule, from its own onwards, whose error is well within that `allowed`."""
    while (rule := likelihood.integration) is not None and rule.adjustable:
        error = discrepancy(measure(likelihood, _at_large_variances(likelihood, mode, root)), likelihood, root)
        if error.acceptable(allowed, _CHOOSING_MARGIN):
            break
        likelihood = likelihood.integrated_by(rule.finer())
    return likelihood
