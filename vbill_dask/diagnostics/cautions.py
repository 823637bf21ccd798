"""The warnings that a posterior may deserve."""

from collections.abc import Iterator, Mapping

import numpy as np

from ..core.errors import ConvergenceWarning, DataWarning, listing
from ..core.layout import ZERO, Free, Intercept, Layout
from ..core.options import Options
from ..core.units import Array
from ..priors.independent import Normal, Prior
from .pareto import HEAVY_TAIL, MIN_SPREAD
from .shape import Shape

_PULL = 0.05  # posterior sd, by which a default prior may move a mean unremarked
# A logit of an extra zero that is this low and this unsure is bounded from below by its prior alone.
_RARE_LOGIT, _UNSURE_SD = -3.0, 1.0
_NORMAL_DF = (
    30,
    100,
)  # a t is as good as normal if its degrees of freedom are over the first, and may be over the second


def shape_warnings(layout: Layout, shape: Shape, options: Options) -> Iterator[Warning]:
    """Say where a Gaussian that was not refined fits poorly."""
    full, cure = options.covariance == "full", "auto" if options.refine == "never" else "always"
    heavy = shape.khat > HEAVY_TAIL and shape.spread >= MIN_SPREAD
    if shape.distorted.any() or (heavy and not full):
        names = np.array(layout.names)[shape.distorted]
        yield ConvergenceWarning(
            f"The Gaussian is a poor fit {f'for {listing(names)}' if len(names) else 'to this posterior'}"
            f"{f', and the Pareto k (khat) is {shape.khat:.2f}' if heavy else ''}. "
            + (
                f"Use Options(refine={cure!r}), which corrects it by MCMC."
                if full
                else "Use Options(covariance='full')."
            )
        )


def at_boundary(family: str | None, layout: Layout, mean: Array, sd: Array) -> Iterator[Warning]:
    """Say where the data put a family's own parameter at the edge, at which it becomes a simpler family."""
    for block, span in layout.of(Intercept):
        center, spread = mean[span.start], sd[span.start]
        inflated = str(family).startswith("zero_inflated_") and block.predictor == ZERO
        if inflated and center < _RARE_LOGIT and spread > _UNSURE_SD:
            yield DataWarning(
                "The data show no excess zeros, so only the prior keeps `zero_probability` from 0. "
                f"Use family={str(family).removeprefix('zero_inflated_')!r}."
            )
        if block.predictor == "log_df" and (np.array([center, center + 2 * spread]) > np.log(_NORMAL_DF)).all():
            yield DataWarning(
                "The residuals' tails are hardly heavier than a normal's, so the data put little upper limit on `df`. "
                "Use family='gaussian'."
            )


def prior_pull(layout: Layout, mean: Array, sd: Array, defaults: Mapping[str, Prior]) -> Iterator[Warning]:
    """Name a user's parameters that their default prior affects, since it knows nothing of the data's scale.

    The prior N(m, s²) moves a posterior mean by about (mean − m) sd / s² of its sds.
    """
    pulled = [
        name
        for name, own, center, spread in zip(layout.names, layout.mask(Free), mean, sd, strict=True)
        if own
        and isinstance(prior := defaults.get(name), Normal)
        and (abs(center - prior.mean) + spread) * spread > _PULL * prior.sd**2
    ]
    if pulled:
        yield DataWarning(f"The default prior affects {listing(pulled)}. Pass a `prior` on their scale.")
