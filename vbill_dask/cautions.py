"""The warnings that a finished fit may deserve."""

from collections.abc import Collection

from .errors import ConvergenceWarning, DataWarning, listing, warn
from .gradient.centering import Centered
from .gradient.separation import separated
from .results.fit import Fit

_HEAVY_TAIL = 0.7
_VAGUE_VARIANCE = 0.45  # the posterior sd of a log variance that ten well-measured groups leave
_VAGUE_CORRELATION = 0.6


def warn_of_data(centered: Centered) -> bool:
    """Whether there was anything to say."""
    summary = centered.totals.summary
    relations = centered.pool.model.collinear(summary)
    if relations:
        shown = "; ".join(
            listing(names) + (" (always 0)" if len(names) == 1 else "") for names in relations[:8]
        )
        warn(
            f"These terms are collinear or constant, so only the prior tells them apart: {shown}"
            f"{' and more' if len(relations) > 8 else ''}. Drop one of each set.",
            DataWarning,
        )
    known = {name for names in relations for name in names}
    unbounded = [name for name in separated(centered, summary) if name not in known]
    if unbounded:
        warn(
            f"The data show separation: {listing(unbounded, 20)} can predict some outcomes perfectly, so only "
            "the prior keeps them finite, and their posterior is skewed. Merge levels, or choose their priors "
            "with care.",
            DataWarning,
        )
    return bool(unbounded)


def warn_of_shape(fit: Fit, chosen_priors: Collection[str], explained: bool) -> None:
    """Say where the Gaussian fits poorly. `explained` is whether separation has been named as the cause."""
    sd, origin, khat = fit.sd, fit._origin, fit.diagnostics.khat
    vague = [
        name
        for name in origin.variance_names
        if sd[name] > (_VAGUE_VARIANCE if name.startswith("log_var") else _VAGUE_CORRELATION)
    ]
    if vague:
        warn(
            f"The Gaussian is a poor fit for {listing(vague)}: with few groups, a variance near 0 or a correlation "
            "near 1, the posterior is skewed and wider than reported. Give a more informative prior, drop the "
            "effect, or use MCMC.",
            ConvergenceWarning,
        )
    if khat > _HEAVY_TAIL and not (explained and fit.options.covariance == "full"):
        advice = "Give more informative priors, simplify or reparameterise the model, or use MCMC."
        warn(
            f"The Gaussian is a poor fit to this posterior: the Pareto k (khat) is {khat:.2f}, above {_HEAVY_TAIL}. "
            + (advice if fit.options.covariance == "full" else "Use Options(covariance='full')."),
            ConvergenceWarning,
        )
    if origin.family is None:  # a user's model, whose default prior knows nothing of the data's scale
        pulled = [
            name
            for name, prior in fit.prior.items()
            if name not in chosen_priors
            and (abs(fit.mean[name] - prior.mean) + sd[name]) * sd[name] > 0.05 * prior.sd**2
        ]
        if pulled:
            warn(f"The default prior affects {listing(pulled)}. Pass a `prior` on their scale.", DataWarning)
