"""Measuring the error of integrating out random effects, and choosing a rule for which it is small."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..core.units import Array
from ..likelihood.base import Likelihood
from .sampling import Sample

TARGET = 0.01  # posterior sd, when choosing; the check after the pass allows twice that
_GROUPS = 8
_ROWS = 8000


class Discrepancy(NamedTuple):
    worst: float  # the largest error of a reported mean, in posterior sds
    shift: Array  # the correction to make to the means, in working coordinates
    errors: Array  # that the reported means then still have
    value: float  # the correction to make to the log-likelihood
    value_error: float

    @staticmethod
    def none(size: int) -> "Discrepancy":
        """Return that of an exact likelihood."""
        return Discrepancy(0.0, np.zeros(size), np.zeros(size), 0.0, 0.0)


def thinned(sample: Sample, share: float, rng: np.random.Generator) -> Sample:
    """Few enough panels for a fine rule."""
    if not len(sample):
        return sample
    return sample.thin(max(_ROWS * len(sample) / max(sample.units.rows, 1), 200) * share, rng)


def differences(sample: Sample, likelihood: Likelihood, point: Array) -> Array:
    """For each of a few groups of panels, what a finer rule changes: the value, and then the gradient."""
    rule = likelihood.integration
    assert rule is not None
    finer, rows = likelihood.integrated_by(rule.reference()), np.zeros((_GROUPS, 2 + len(point)))
    for group, row in enumerate(rows):
        part = sample.take(np.arange(group, len(sample), len(rows)))
        change = finer.expand(part.units, point, part.weights) - likelihood.expand(part.units, point, part.weights)
        row[:] = len(part), change.value, *change.gradient
    return rows


def discrepancy(rows: Array, likelihood: Likelihood, root: Array, count: float) -> Discrepancy:
    """From the `differences` on a sample of `count` panels, for a posterior with the covariance root @ root.T."""
    rule = likelihood.integration
    assert rule is not None
    steps = rows[:, 2:] @ root @ root.T
    changes = np.column_stack([rows[:, 1], (likelihood.basis @ steps.T).T])  # in the value, and in the reported means
    total, noise = changes.sum(axis=0), len(rows) * changes.var(axis=0, ddof=1)
    share = min(rows[:, 0].sum() / count, 1.0)
    # Importance sampling's noise averages out over all the panels, and its bias does not.
    errors = np.sqrt(np.maximum(total**2 - 9 * noise, 0) + noise * share) if rule.sampler else np.abs(total)
    worst = float(np.nan_to_num(np.max(errors[1:] / np.linalg.norm(likelihood.basis @ root, axis=1)), nan=np.inf))
    if rule.sampler or rule.fixed:
        return Discrepancy(worst, np.zeros(len(root)), errors[1:], 0.0, errors[0])
    errors = np.sqrt(noise * (1 - share))
    return Discrepancy(worst, steps.sum(axis=0), errors[1:], total[0], errors[0])


def _at_large_variances(likelihood: Likelihood, mode: Array, root: Array) -> Array:
    """Integration is harder at larger variances, so it is judged where the posterior's are on the large side."""
    variances = likelihood.layout.log_variances
    direction = root[variances].sum(axis=0)
    return mode + root @ direction * min(1.0, 1 / np.linalg.norm(root[variances], axis=1).max()) / np.linalg.norm(
        direction
    )


def refined(
    likelihood: Likelihood, measure: Callable[[Likelihood, Array], Array], mode: Array, root: Array, count: float
) -> Likelihood:
    """The likelihood with the first rule, from its own onwards, that is accurate enough for `count` panels."""
    while (rule := likelihood.integration) is not None and rule.adjustable:
        rows = measure(likelihood, _at_large_variances(likelihood, mode, root))
        if discrepancy(rows, likelihood, root, count).worst <= TARGET * (3 if rule.sampler else 1):
            break
        likelihood = likelihood.integrated_by(rule.finer())
    return likelihood
