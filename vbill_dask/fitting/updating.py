"""Adding rows to a fit, without the old ones.

The old rows and the prior are replaced by a quadratic about the old posterior. It errs as the new rows move the
posterior, by the old log-likelihood's own departure from a quadratic. The new rows' departure over the same move can be
measured. Scaled by the ratio of the two informations, it is taken for the old rows' and added.
"""

from dataclasses import replace

import numpy as np
from scipy import stats

from ..core.errors import DataWarning, InputError, listing
from ..core.expansion import Expansion, Quadratic, covariance_root, positive_factor
from ..core.moments import Moments
from ..core.structure import Method
from ..core.units import Array
from ..diagnostics.budget import Budget, allowance
from ..diagnostics.cautions import shape_warnings
from ..diagnostics.dispersion import overdispersed
from ..engine.session import Session
from ..estimator.centering import center_likelihood
from ..estimator.climbing import climb
from ..estimator.judging import Centered
from ..likelihood.summary import GroupSample, Summary
from ..priors.past import PastPriors, with_past
from ..results.after.fitted import Working, fitted_chunks, fitted_inputs, integrated_ids
from ..results.after.source import Source
from ..results.fit import Fit
from ..results.origin import Origin
from ..results.posterior import DrawsPosterior
from ..results.record import Record
from .finishing import make_fit, written_sums
from .pipeline import posterior_of
from .settings import Settings

_ROUNDS, _WITHIN = 3, 0.01  # of correcting the quadratic and finding the mode again, to within so many sds
_LEAST_SHARE = 1e-3  # of the old information. Where the new rows have less, they say nothing of the old ones' shape.
_PRECISION_RANGE = 0.25, 4.0  # that the correction may multiply the old information by
# A correction can be a third wrong, so beyond these the answer may be off by 0.1 sd, or an sd by 3%.
_MOST_SHIFT, _MOST_STRETCH = 0.3, 0.1
_MOST_SKEW = 0.5  # of an old posterior; a Gaussian then misplaces its intervals' ends by a quarter of an sd


def _past(fit: Record) -> Quadratic:
    """Return what stands for the old rows, or raise an InputError that says why nothing can."""
    origin, size = fit._origin, len(fit.mean)
    crossed = origin.multilevel.named(Method.CROSSED)
    for holds, reason in (
        (crossed, f"the effects of the crossed factors {listing(crossed)} depend on every row"),
        (origin.covariance, "it has a sandwich covariance, which is no posterior"),
        (fit.options.covariance != "full", "its covariance has a factor form, which is too rough for the old rows"),
    ):
        if holds:
            raise InputError(f"This fit cannot be updated: {reason}. Fit all the rows afresh.")
    if fit._quadratic is not None:
        return fit._quadratic
    root = fit._posterior.root
    height = fit.elbo - np.linalg.slogdet(root)[1] - size * np.log(2 * np.pi) / 2
    return Quadratic(Expansion(np.linalg.solve(root, fit._posterior.mean), height, np.zeros(size), -np.eye(size)), root)


def _corrected(centered: Centered, past: Expansion, old: Array) -> tuple[Centered, Array, Array]:
    """Return the state with the corrected quadratic, and how far that moved and stretched each sd."""
    pool, first, basis = centered.pool, centered, centered.pool.likelihood.basis
    start, factor = pool.expand(old), positive_factor(-centered.log_prior(old[None]).about(old).hessian)
    inverse = np.linalg.inv(factor)
    shares, vectors = np.linalg.eigh(-inverse @ start.hessian @ inverse.T)
    shares, whiten, color = np.abs(shares), vectors.T @ inverse, factor @ vectors
    ratios = shares / (shares**2 + _LEAST_SHARE**2)  # the old information over the new, in each of those directions
    for _ in range(_ROUNDS):
        point = centered.mode
        rest = pool.expand(point) - start.about(point)
        if not rest.finite:
            break
        values, axes = np.linalg.eigh(-whiten @ rest.hessian @ whiten.T * np.sqrt(np.outer(ratios, ratios)))
        hessian = -color @ (axes * (np.clip(1 + values, *_PRECISION_RANGE) - 1)) @ axes.T @ color.T
        gradient = color @ (ratios * (whiten @ rest.gradient))
        prior = with_past(
            centered.log_prior, past.about(point) + Expansion(point, gradient @ (point - old) / 3, gradient, hessian)
        )
        mode, prior, _ = climb(pool.corrected, prior, point, pool.likelihood.layout, _WITHIN)
        centered = replace(centered, log_prior=prior, mode=mode.point, precision=-mode.expansion.hessian)
    before, after = (np.linalg.norm(basis @ covariance_root(each.precision), axis=1) for each in (first, centered))
    plain = climb(pool.corrected, first.log_prior, first.mode, pool.likelihood.layout, _WITHIN).mode.point
    return centered, basis @ (centered.mode - plain) / after, after / before - 1


def _sums(origin: Origin, new: Summary) -> dict[str, object]:
    """Return the fingerprint of the old rows and the new together."""
    old = origin.fingerprint

    def moments(weight: float, mean: Array, sd: Array) -> Moments:
        return Moments(weight, mean, weight * sd**2, np.zeros(len(mean), bool))

    response = moments(old["response"][0], *np.array(old["response"][1:])[:, None])
    mean, sd, products = np.array([old["columns"][name] for name in origin.terms]).reshape(-1, 3).T
    design = moments(old.get("weight", response.weight), mean, sd)
    products = products * design.rms * response.rms[0] * design.weight + new.products
    groups = new.groups and new.groups + GroupSample(np.array(old.get("groups") or [], np.int64))
    return written_sums(origin.terms, response + new.response, design + new.design, products, groups)


def _doubts(fit: Record, names: Array, shifts: Array, stretches: Array) -> list[Warning]:
    found, posterior = [], fit._posterior
    if (drifted := ~((np.abs(shifts) <= _MOST_SHIFT) & (np.abs(stretches) <= _MOST_STRETCH))).any():
        shown = [name for name in names[drifted] if not name.startswith("effect[")]
        found.append(
            f"The data have drifted: the new rows move {listing(shown) if shown else 'the group effects'} further than "
            "the summary of the old rows can be trusted. Fit all the rows afresh, perhaps with a term for time."
        )
    if isinstance(posterior, DrawsPosterior) and fit.diagnostics.refined:
        skewed = np.abs(stats.skew(posterior.pooled)) > _MOST_SKEW
        if shown := [name for name in np.array(posterior.names)[skewed] if name in names]:
            found.append(f"The old posterior of {listing(shown)} was skewed, and only its mean and sd carry over.")
    if integrated_ids(fit._origin) and not fit._origin.fingerprint.get("groups"):
        found.append("The old fit did not record its groups, so it is not known that the new ones are all new.")
    return list(map(DataWarning, found))


def update(fit: Record, source: Source, seed: int | None) -> Fit:
    origin, options, past = fit._origin, fit.options, _past(fit)
    settings, inputs, group = (
        Settings.of(None, fit.seed if seed is None else seed, options),
        fitted_inputs(origin),
        integrated_ids(origin),
    )
    priors = PastPriors(fit.prior, past, Working(fit).gaussian[0], fit.mean.to_dict())

    def work(session: Session) -> Fit:
        chunks = fitted_chunks(session, source.open(session, [inputs], {}), 0, inputs, group)
        model = origin.likelihood(options, settings.seed)
        centered = center_likelihood(session, chunks, model, priors, settings.seed, allowance(options))
        likelihood, totals = centered.pool.likelihood, centered.totals
        if group and np.isin(totals.summary.groups.hashes, origin.fingerprint.get("groups") or []).any():
            raise InputError(
                f"The new rows have groups of {listing(group)} that the fit already has. Each group's rows must come "
                "together, since its effect was integrated out. Give only new groups, or fit all the rows afresh."
            )
        centered, shifts, stretches = _corrected(
            centered, past.over(likelihood.basis.toarray()), priors.start(likelihood, None)
        )
        run, before = posterior_of(centered, options), fit.diagnostics
        found = _doubts(fit, np.array(likelihood.layout.names), shifts, stretches)
        found += [*shape_warnings(likelihood.reported, run.shape, options), *overdispersed(centered)]
        carried = fit.mcse.to_numpy() * np.minimum(run.budget.sd / fit._posterior.sd, 1) ** 2
        sources = run.budget.sources | {"draws": np.hypot(run.budget.sources["draws"], carried)}
        verdict = run.verdict
        if not before.converged:
            verdict = verdict._replace(converged=False, reason=f"an earlier fit did not: {before.reason}")
        run = replace(
            run,
            budget=Budget(sources, run.budget.sd),
            verdict=verdict,
            elbo_error=float(np.hypot(run.elbo_error, fit.elbo_mcse)),
            rows_used=before.rows_used + run.rows_used,
            rows_dropped=before.rows_dropped + run.rows_dropped,
        )
        files = origin.files + getattr(source.data, "file_count", 0)
        joined = origin.with_data(origin.units + totals.units, likelihood.integration, _sums(origin, totals.summary))
        updated = make_fit(run, fit.prior, settings, replace(joined, files=files, updates=origin.updates + 1), found)
        kept = tuple(dict.fromkeys([*before.warnings, *updated.diagnostics.warnings]))
        return replace(updated, diagnostics=replace(updated.diagnostics, warnings=kept))

    return source.run(work)
