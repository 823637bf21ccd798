"""Measuring the error of integrating out random effects, and choosing a rule for which it is small."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..models.protocol import Model
from ..units import Array
from .sampling import Sample

TARGET = 0.01  # posterior sd, when choosing; the check after the pass allows twice that
_GROUPS = 8
_ROWS = 8000


class Discrepancy(NamedTuple):
    errors: Array  # of the reported means
    worst: float  # in posterior sds
    value: float  # what a finer rule would add to the log-likelihood


def thinned(sample: Sample, share: float, rng: np.random.Generator) -> Sample:
    """Few enough panels for a fine rule."""
    if not len(sample):
        return sample
    return sample.thin(max(_ROWS * len(sample) / max(sample.units.rows, 1), 200) * share, rng)


def differences(sample: Sample, model: Model, point: Array) -> Array:
    """For each of a few groups of panels, what a finer rule changes: the value, and then the gradient."""
    rule = model.integration
    assert rule is not None
    finer, rows = (model.integrated_by(rule.reference()), np.zeros((_GROUPS if rule.sampler else 1, 2 + len(point))))
    for group, row in enumerate(rows):
        part = sample.take(np.arange(group, len(sample), len(rows)))
        change = finer.expand(part.units, point, part.weights) - model.expand(part.units, point, part.weights)
        row[:] = len(part), change.value, *change.gradient
    return rows


def discrepancy(rows: Array, model: Model, root: Array, count: float) -> Discrepancy:
    """From the `differences` on a sample of `count` panels, for a posterior with the covariance root @ root.T."""
    shifts = (model.basis @ (root @ (rows[:, 2:] @ root).T)).T
    squares = shifts.sum(axis=0) ** 2
    if len(rows) > 1:  # importance sampling's noise averages out over all the panels, and its bias does not
        noise = len(rows) * shifts.var(axis=0, ddof=1)
        squares = np.maximum(squares - 9 * noise, 0) + noise * rows[:, 0].sum() / count
    errors = np.sqrt(squares)
    worst = np.max(errors / np.linalg.norm(model.basis @ root, axis=1))
    return Discrepancy(
        errors, float(np.nan_to_num(worst, nan=np.inf)), float(rows[:, 1].sum()) if len(rows) == 1 else 0.0
    )


def wary_point(model: Model, mode: Array, root: Array) -> Array:
    """Integration is harder at larger variances, so it is judged where the posterior's are on the large side."""
    variances = np.array([name.startswith("log_var(") for name in model.names])
    direction = root.T @ variances
    return mode + root @ direction * min(1.0, 1 / np.linalg.norm(root[variances], axis=1).max()) / np.linalg.norm(
        direction
    )


def refined(model: Model, measure: Callable[[Model, Array], Array], mode: Array, root: Array, count: float) -> Model:
    """The model with the first rule, from its own onwards, that is accurate enough for `count` panels."""
    while (rule := model.integration) is not None and rule.adjustable:
        rows = measure(model, wary_point(model, mode, root))
        if discrepancy(rows, model, root, count).worst <= TARGET * (2 if rule.sampler else 1):
            break
        model = model.integrated_by(rule.finer())
    return model
