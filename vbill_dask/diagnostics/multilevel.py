"""Whether a multilevel posterior is so nearly Gaussian, given its variances, that its site can stand for the data."""

import numpy as np

from ..core.units import Array
from ..inference.site import Site
from ..priors.hierarchical import HierarchicalPrior
from .pareto import pareto_k, ratio_spread
from .shape import Shape, distorted

_MOST_EFFECT_ERROR = 0.05  # in the sds of a term's effects, as a root mean square of proportions
_MOST_VARIANCE_ERROR = 0.1  # posterior sd, in a term's log variance


def site_shape(site: Site, prior: HierarchicalPrior) -> Shape:
    """Judge the visible parameters, and then the variances, by the score residual r as `shape` describes it.

    An effect's variance s is off by the proportion E[zr] + E[r²]. The gradient in its term's log variance v is then off
    by Σ Δs / 2v over the levels, and that moves log v by its own posterior variance times as much.
    """
    sd, variances = site.draws.std(axis=0), site.variances
    z, r = (site.draws - site.draws.mean(axis=0)) / sd, (site.shifts - site.shifts.mean(axis=0)) / sd
    change = np.mean(z * r + r**2, axis=0)
    psi, psi_sd = variances.proposal.mean, np.linalg.norm(variances.proposal.root, axis=1)
    wrong: Array = np.zeros(len(psi), bool)
    for term in prior.terms:
        own = slice(term.variances.start, term.variances.start + term.positions.shape[1])
        bias = psi_sd[own] * np.sum((change * sd**2)[term.positions], axis=0) / np.exp(psi[own]) / 2
        effects = np.sqrt(np.mean(change[term.positions] ** 2, axis=0)) / 2
        wrong[own] = ~((np.abs(bias) <= _MOST_VARIANCE_ERROR) & (effects <= _MOST_EFFECT_ERROR))
    visible = distorted(z[:, prior.visible], r[:, prior.visible])
    return Shape(pareto_k(site.log_ratios), ratio_spread(site.log_ratios), np.concatenate([visible, wrong]))
