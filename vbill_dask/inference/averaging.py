"""Averages over a run of iterations, and their Monte Carlo error.

Each iteration says where a full step would lead. Near the optimum those targets are almost independent,
whatever steps are taken, so their spread gives the error of their average.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..core.units import Array, Matrix
from .step import Probe, State


class Target(NamedTuple):
    mean: Array  # in working coordinates
    sd: Array  # of the reported parameters
    move: Array  # what a full step would do: to the means in sds, then to the variances as a proportion
    variance: Array  # of the reported parameters, to first order
    elbo: float


def find_target(state: State, probe: Probe, basis: Matrix) -> Target:
    root = state.precision_root
    shift, reported = root @ (probe.gradient @ root), basis @ root
    variance, columns = np.sum(reported**2, axis=1), root @ reported.T
    growth = 1 - np.einsum("ij,ij->j", columns, probe.curvature @ columns) / variance
    sd = np.sqrt(variance)
    return Target(
        state.mean + shift, sd, np.concatenate([basis @ shift / sd, growth]), variance * (1 + growth), probe.elbo
    )


@dataclass(frozen=True)
class Average:
    targets: tuple[Target, ...] = ()
    curvature_sum: Array | float = 0.0

    def including(self, target: Target, probe: Probe) -> "Average":
        return Average((*self.targets, target), self.curvature_sum + probe.curvature)

    def __len__(self) -> int:
        return len(self.targets)

    def trimmed(self) -> "Average":
        """Without up to two first targets, in which the trace of the start would pass for noise."""
        targets = self.targets[min(max(len(self) - 4, 0), 2) :]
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
    def drift(self) -> float:
        """How far the states were, on average, from where their steps pointed."""
        return float(np.abs(np.mean([target.move for target in self.targets], axis=0)).max())


def _standard_error(values: Array) -> Array:
    return values.std(axis=0, ddof=min(len(values) - 1, 1)) / np.sqrt(len(values))
