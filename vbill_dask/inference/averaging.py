"""Averages over a run of iterations, and their Monte Carlo error.

Each iteration says where a full step would lead. Near the optimum those targets are almost independent,
whatever steps are taken, so their spread gives the error of their average.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.units import TINY, Array, Matrix
from .step import Expectations, Variational

_MAX_TRIMMED, _MIN_KEPT = 2, 4  # full steps forget their start in two iterations, and a spread needs a few more


class Target(NamedTuple):
    """Where a full step from one iteration would lead."""

    mean: Array  # in working coordinates
    sd: Array  # of the reported parameters
    move: Array  # what a full step would do: to the means in sds, then to the variances as a proportion
    variance: Array  # of the reported parameters, to first order
    elbo: float
    misfit: Array  # the mean squared score residual in each reported parameter's direction, 0 for a Gaussian posterior


def find_target(q: Variational, expected: Expectations, basis: Matrix) -> Target:
    root = q.precision_root
    shift, reported = root @ (expected.gradient @ root), basis @ root
    variance, columns = np.sum(reported**2, axis=1), root @ reported.T
    growth = 1 - np.einsum("ij,ij->j", columns, expected.curvature @ columns) / variance
    sd = np.sqrt(variance)
    move, misfit = (
        np.concatenate([basis @ shift / sd, growth]),
        np.mean((expected.residuals @ columns) ** 2, axis=0) / variance,
    )
    return Target(q.mean + shift, sd, move, variance * (1 + growth), expected.elbo, misfit)


@dataclass(frozen=True)
class Average:
    """The Polyak-Ruppert average of some targets."""

    targets: tuple[Target, ...] = ()
    curvature_sum: Array | float = 0.0

    def including(self, target: Target, expected: Expectations) -> "Average":
        return Average((*self.targets, target), self.curvature_sum + expected.curvature)

    def __len__(self) -> int:
        return len(self.targets)

    def trimmed(self) -> "Average":
        """Return the average without the first targets, in which the trace of the start would pass for noise."""
        targets = self.targets[min(max(len(self) - _MIN_KEPT, 0), _MAX_TRIMMED) :]
        return Average(targets, self.curvature * len(targets))

    @property
    def mean(self) -> Array:
        return np.mean([target.mean for target in self.targets], axis=0)

    @property
    def curvature(self) -> Array:
        return np.asarray(self.curvature_sum) / len(self)

    @property
    def elbo(self) -> float:
        return float(np.mean([target.elbo for target in self.targets]))

    @property
    def elbo_error(self) -> float:
        return float(_standard_error(np.array([target.elbo for target in self.targets])))

    def mean_error(self, basis: Matrix) -> Array:
        """The standard error of each reported mean."""
        if len(self) == 1:  # all that one iteration shows is how far it moved
            return np.abs(self.targets[0].move[: len(self.mean)]) * self.targets[0].sd
        return _standard_error((basis @ (np.array([target.mean for target in self.targets]) - self.mean).T).T)

    def noise(self, basis: Matrix) -> float:
        """The largest standard error: of a mean in sds, or of a variance as a proportion."""
        sd = self.targets[-1].sd
        variances = np.array([target.variance for target in self.targets])
        return float(max(np.max(self.mean_error(basis) / sd), np.max(_standard_error(variances) / sd**2)))

    @property
    def misfit(self) -> float:
        """The largest of any parameter."""
        return float(np.max(np.mean([target.misfit for target in self.targets], axis=0)))

    @property
    def persistence(self) -> float:
        """The autocorrelation of successive moves, which is high while the iterates still travel."""
        moves = np.array([target.move for target in self.targets])
        return float(np.sum(moves[1:] * moves[:-1]) / max(np.sum(moves[:-1] ** 2), TINY))

    @property
    def drift(self) -> float:
        """How far the iterates were, on average, from where their steps pointed."""
        return float(np.abs(np.mean([target.move for target in self.targets], axis=0)).max())


def _standard_error(values: Array) -> Array:
    return values.std(axis=0, ddof=min(len(values) - 1, 1)) / np.sqrt(len(values))
