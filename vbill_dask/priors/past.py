"""The prior for new rows: a quadratic that stands for the earlier rows and the first prior together."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..core.expansion import Estimate, Expansion, Quadratic
from ..core.units import Array
from ..likelihood.base import Likelihood
from .defaults import AnyPrior, Priors
from .hierarchical import HierarchicalPrior
from .independent import LogPrior, Prior


class PastLogPrior(LogPrior):
    def __init__(self, priors: dict[str, Prior], past: Expansion) -> None:
        self.priors, self.past = priors, past

    def __call__(self, draws: Array, hessian: bool = True) -> Estimate:
        return replace(self.past.at(draws), hessian=self.past.hessian if hessian else None)


def with_past(prior: AnyPrior, past: Expansion) -> AnyPrior:
    return replace(prior, past=past) if isinstance(prior, HierarchicalPrior) else PastLogPrior(prior.priors, past)


@dataclass(frozen=True)
class PastPriors(Priors):
    """The priors of an update: a quadratic for the earlier rows, and the hierarchical prior of any effects.

    `given` has every parameter's first prior, but only those of the variances of such effects still act.
    """

    past: Quadratic
    mean: Array  # of the likelihood's own parameters, after the earlier rows
    reported: dict[str, float]  # likewise, of the reported ones

    def density(self, likelihood: Likelihood, summary: Any) -> AnyPrior:
        prior = super().density(likelihood, None)
        if isinstance(prior, HierarchicalPrior):
            prior = replace(prior, psi=np.array([self.reported[name] for name in prior.hyperlayout.names]))
        return with_past(prior, self.past.over(likelihood.basis.toarray()))

    def start(self, likelihood: Likelihood, summary: Any) -> Array:
        return np.linalg.solve(likelihood.basis.toarray(), self.mean)
