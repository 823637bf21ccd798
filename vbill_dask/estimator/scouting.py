"""A read for the gradient alone, which spares a model with many dense columns its second pass.

Its pilot is held small by memory, and so gives a poor centre. With d columns, a row's gradient costs d, and its
Hessian d². One Newton step with the data's gradient and the pilot's Hessian divides the centre's error by about
√(k / d), where the pilot has k rows.
"""

from functools import reduce
from operator import add

import numpy as np
from scipy import sparse

from ..core.expansion import covariance_root
from ..core.units import Array, Units
from ..engine.blocks import Blocks
from ..engine.session import Session
from ..likelihood.base import Likelihood
from ..likelihood.rows import GLM
from ..likelihood.sweep import MOST_COLUMNS
from ..priors.defaults import Priors
from .pilot import Pilot

_MOST_SURPRISE = 4  # times the squared step that chance explains; a longer one shows that the pilot's Hessian is wrong


def worth_scouting(likelihood: Likelihood, pilot: Pilot, allowed: float) -> bool:
    """Whether the Hessian is nearly all of a pass's work, and a pass from the pilot's centre would not be enough."""
    if not isinstance(likelihood, GLM) or likelihood.structure.width or pilot.count <= 2 * len(pilot.units):
        return False
    X, size = pilot.units["X"], len(pilot.units)
    expected = np.sqrt(pilot.count / size) * likelihood.difficulty / size  # as in `sample_size`
    return not sparse.issparse(X) and X.shape[1] > MOST_COLUMNS and expected > allowed


def _gradient(units: Units, likelihood: Likelihood, point: Array) -> Array:
    units = likelihood.checked(units)
    return likelihood.bound(units, np.ones(len(units)))(point[None]).gradients[0]


def _added(*gradients: Array) -> Array:
    return reduce(add, gradients)


def scouted(
    session: Session,
    chunks: Blocks,
    likelihood: Likelihood,
    priors: Priors,
    pilot: Pilot,
    point: Array,
    precision: Array,
) -> Array:
    """Return a centre nearer to the mode, or else the same point."""
    gradient = session.read("scout", session.merge("scout", chunks.map(_gradient, likelihood, point), _added))
    session.reads += 1
    log_prior = priors.density(likelihood, likelihood.summarize(pilot.units))
    root = covariance_root(precision)
    whitened = (gradient + log_prior(point[None]).gradients[0]) @ root
    by_chance = len(point) * pilot.count / len(pilot.units)
    return point + root @ whitened if whitened @ whitened < _MOST_SURPRISE * by_chance else point
