"""The warnings that a posterior may deserve."""

from collections.abc import Iterator, Mapping

import numpy as np

from ..core.errors import ConvergenceWarning, DataWarning, listing
from ..core.layout import Free, Layout, Variances
from ..core.units import Array
from ..priors.independent import Prior
from .pareto import HEAVY_TAIL, LEAST_SPREAD
from .shape import Shape

_VAGUE_VARIANCE = 0.45  # the posterior sd of a log variance that ten well-measured groups leave
_VAGUE_CORRELATION = 0.6  # and of the atanh of a correlation that about six leave
_PULL = 0.05  # posterior sd, by which a default prior may move a mean unremarked


def shape_warnings(layout: Layout, sd: Array, shape: Shape, full: bool, explained: bool) -> Iterator[Warning]:
    """Say where the Gaussian fits poorly. `explained` is whether separation has been named as the cause."""
    names, limits = np.array(layout.names), np.where(layout.mask(Variances), _VAGUE_CORRELATION, np.inf)
    limits[layout.log_variances] = _VAGUE_VARIANCE
    if len(vague := names[sd > limits]):
        yield ConvergenceWarning(
            f"The Gaussian is a poor fit for {listing(vague)}: with few groups, a variance near 0 or a correlation "
            "near 1, the posterior is skewed and wider than reported. Give a more informative prior, drop the "
            "effect, or use MCMC."
        )
    advice = "Give more informative priors, simplify or reparameterise the model, or use MCMC."
    advice = advice if full else "Use Options(covariance='full')."
    if explained and full:
        return
    if shape.khat > HEAVY_TAIL and shape.spread >= LEAST_SPREAD:
        reason = f"the Pareto k (khat) is {shape.khat:.2f}, above {HEAVY_TAIL}"
        yield ConvergenceWarning(f"The Gaussian is a poor fit to this posterior: {reason}. {advice}")
    elif shape.distorted.any() and not len(vague):
        distorted = listing(names[shape.distorted])
        yield ConvergenceWarning(f"The Gaussian is a poor fit for {distorted}: a mean or sd is off. {advice}")


def prior_pull(layout: Layout, mean: Array, sd: Array, defaults: Mapping[str, Prior]) -> Iterator[Warning]:
    """Name a user's parameters that their default prior affects, since it knows nothing of the data's scale.

    The prior N(m, s²) moves a posterior mean by about (mean − m) sd / s² of its sds.
    """
    pulled = [
        name
        for name, own, center, spread in zip(layout.names, layout.mask(Free), mean, sd, strict=True)
        if own
        and name in defaults
        and (abs(center - defaults[name].mean) + spread) * spread > _PULL * defaults[name].sd ** 2
    ]
    if pulled:
        yield DataWarning(f"The default prior affects {listing(pulled)}. Pass a `prior` on their scale.")
