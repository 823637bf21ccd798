"""The warnings that a finished fit may deserve."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import replace

from ..core.errors import ConvergenceWarning, DataWarning, listing, warn
from ..estimator.centering import Centered
from ..results.fit import Fit
from .separation import separated

_HEAVY_TAIL = 0.7
_VAGUE_VARIANCE = 0.45  # the posterior sd of a log variance that ten well-measured groups leave
_VAGUE_CORRELATION = 0.6


def with_warnings(fit: Fit, found: Iterable[Warning]) -> Fit:
    """Give the warnings, and keep them in the fit."""
    found = list(found)
    if not fit.diagnostics.converged:
        warn(f"The fit did not converge: {fit.diagnostics.reason}.", ConvergenceWarning)
    for each in found:
        warn(str(each), type(each))
    return replace(fit, diagnostics=replace(fit.diagnostics, warnings=tuple(map(str, found))))


def data_warnings(centered: Centered) -> tuple[list[Warning], bool]:
    """And whether they include separation."""
    summary, found = centered.totals.summary, list[Warning]()
    relations = centered.pool.model.collinear(summary)
    if relations:
        shown = "; ".join(listing(names) + (" (always 0)" if len(names) == 1 else "") for names in relations[:8])
        message = f"These terms are collinear or constant, so only the prior tells them apart: {shown}"
        found.append(DataWarning(f"{message}{' and more' if len(relations) > 8 else ''}. Drop one of each set."))
    if far := centered.pool.model.uncentred(summary):
        message = f"The random intercept is the effect where {listing(far)} is 0, which is far from the data"
        found.append(DataWarning(f"{message}. That ties it to the slope, and distorts the posterior. Use center()."))
    if centered.pool.model.fractional_weights(summary):
        message = (
            "Some weights are not whole numbers. `weights` count repeated rows, so their scale changes every sd. "
            "If they say how precise each row is, as the weights of R's lm do, pass them as `precision` instead."
        )
        found.append(DataWarning(message))
    known = {name for names in relations for name in names}
    unbounded = [name for name in separated(centered, summary) if name not in known]
    if unbounded:
        message = (
            f"The data show separation: {listing(unbounded, 20)} can predict some outcomes perfectly, so only the "
            "prior keeps them finite, and their posterior is skewed. Merge levels, or choose their priors with care."
        )
        found.append(DataWarning(message))
    return found, bool(unbounded)


def shape_warnings(fit: Fit, explained: bool, distorted: list[str]) -> Iterator[Warning]:
    """Where the Gaussian fits poorly. `explained` is whether separation has been named as the cause."""
    sd, khat, full = fit.sd, fit.diagnostics.khat, fit.options.covariance == "full"
    vague = [
        name
        for name in fit._origin.variance_names
        if sd[name] > (_VAGUE_VARIANCE if name.startswith("log_var") else _VAGUE_CORRELATION)
    ]
    if vague:
        yield ConvergenceWarning(
            f"The Gaussian is a poor fit for {listing(vague)}: with few groups, a variance near 0 or a correlation "
            "near 1, the posterior is skewed and wider than reported. Give a more informative prior, drop the "
            "effect, or use MCMC."
        )
    advice = "Give more informative priors, simplify or reparameterise the model, or use MCMC."
    advice = advice if full else "Use Options(covariance='full')."
    if explained and full:
        return
    if khat > _HEAVY_TAIL:
        reason = f"the Pareto k (khat) is {khat:.2f}, above {_HEAVY_TAIL}"
        yield ConvergenceWarning(f"The Gaussian is a poor fit to this posterior: {reason}. {advice}")
    elif distorted and not vague:
        yield ConvergenceWarning(f"The Gaussian is a poor fit for {listing(distorted)}: a mean or sd is off. {advice}")


def prior_pull(fit: Fit, chosen: Collection[str]) -> Iterator[Warning]:
    """For a user's model, whose default prior knows nothing of the data's scale."""
    sd = fit.sd
    pulled = [
        name
        for name, prior in fit.prior.items()
        if name not in (*chosen, *fit._origin.variance_names)
        and (abs(fit.mean[name] - prior.mean) + sd[name]) * sd[name] > 0.05 * prior.sd**2
    ]
    if pulled:
        yield DataWarning(f"The default prior affects {listing(pulled)}. Pass a `prior` on their scale.")
