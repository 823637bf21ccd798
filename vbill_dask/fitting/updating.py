"""Adding rows to a fit, without the old ones.

The old rows and the prior are replaced by a quadratic about the old posterior, which `drift` corrects.

A level that is integrated out, and that gains rows, is first taken out of that quadratic: see `old_levels`.
"""

from dataclasses import dataclass, replace

import numpy as np

from ..core.effects import GroupEffects
from ..core.errors import DataWarning, InputError
from ..core.expansion import Expansion, Quadratic
from ..core.layout import Coefficients
from ..core.structure import Method
from ..core.units import TINY, Matrix, Units
from ..data.factors import key_positions, without_labels
from ..diagnostics.budget import NEAR_MISS, Budget, Fault, allowance
from ..diagnostics.cautions import shape_warnings
from ..diagnostics.dispersion import dispersion_warnings, overdispersed, overdispersed_at
from ..engine.blocks import Blocks
from ..engine.session import Session
from ..estimator.centering import center_likelihood
from ..estimator.crossed import CrossedRows
from ..estimator.held import MAX_LOCAL, SparseRows
from ..likelihood.panels.model import Panel
from ..likelihood.regression import Regression
from ..likelihood.summary import GroupSample
from ..likelihood.working import PastRows
from ..priors.defaults import Priors
from ..priors.hierarchical import HierarchicalPrior
from ..priors.past import PastPriors
from ..results.fit import Record
from ..results.groups.finding import why_not_held
from ..results.origin import Origin
from ..results.rows.fingerprint import fingerprint, joined
from ..results.rows.inputs import Inputs
from ..results.rows.likelihood import fitted_chunks
from ..results.rows.source import Source
from . import old_levels
from .anchoring import as_fitted, as_reported
from .crossed import run_crossed
from .drift import corrected_for_drift, drift_warnings
from .effects import shared_positions, shifted, with_crossed_effects, with_panel_effects
from .finishing import Run, make_fit, with_data
from .held import HeldFit
from .new_rows import NewRows, assembled, extended, joined_ids, placing_of, scan_new_rows
from .routes import Route
from .settings import Settings, check_names
from .stages import posterior_of

_MANY_ROWS = 10**9  # which asks `Joint.points` for its fewest
# The mean variance in a log or logit that old levels' effects may have, counting 0 for those that gain no rows. Beyond
# it, updates of simulated binary and count panels had sds that were over a tenth too small.
_MAX_VARIANCE = 0.4


def _require_past(fit: Record) -> None:
    """Raise an InputError if nothing can stand for the old rows."""
    origin = fit._origin
    for holds, reason in (
        (
            origin.multilevel.width and fit._quadratic is None and fit._past is None,
            "it was saved by a release before 0.3, which kept too little",
        ),
        (origin.multilevel.absorbed, "new rows would change its absorbed effects, of which it keeps too little"),
        (origin.covariance, "it has a sandwich covariance, which is no posterior"),
        (fit.options.covariance != "full", "its covariance has a factor form, which is too rough for the old rows"),
    ):
        if holds:
            raise InputError(f"This fit cannot be updated: {reason}. Fit all the rows afresh.")


def _quadratic(fit: Record) -> Quadratic:
    """Return what stands for the old rows, unless their Hessian is sparse."""
    if fit._quadratic is not None:
        return fit._quadratic
    size = len(fit.mean)
    root = fit._posterior.root
    height = fit.elbo - np.linalg.slogdet(root)[1] - size * np.log(2 * np.pi) / 2
    return Quadratic(Expansion(np.linalg.solve(root, fit._posterior.mean), height, np.zeros(size), -np.eye(size)), root)


def _too_vague(fit: Record, name: str, gaining: GroupEffects) -> list[Warning]:
    """Warn if the levels that gain rows had so little data that Gaussians cannot stand for them."""
    variance = gaining.noise[:, 0, 0].sum() / len(fit._joint.effects[name])
    if fit._origin.link == "identity" or variance <= _MAX_VARIANCE:
        return []
    return [
        DataWarning(
            f"The old rows said so little of each level of {name!r} that its Gaussian summary is rough. So the sds "
            "may be a quarter too small, and the means an sd off. Fit all the rows afresh."
        )
    ]


def _old_levels(fit: Record, new: NewRows, name: str) -> tuple[GroupEffects | None, list[Warning]]:
    """Return the effects of the old levels that need summary rows, or None; and any warnings about them."""
    if (effects := fit._joint.effects.get(name)) is None:
        sample = fit._origin.fingerprint.get("groups")
        if np.isin(GroupSample.of(new.keys[name]).hashes, sample or []).any():
            raise InputError(f"{why_not_held(name)} So the new rows must be of new groups. Fit all the rows afresh.")
        unknown = "The old fit did not record its groups, so it is not known that the new ones are all new."
        return None, [] if sample else [DataWarning(unknown)]
    gaining = effects.take(np.flatnonzero(key_positions(new.keys[name], effects.keys) >= 0))
    crossed = fit._origin.multilevel.factors[name].method is Method.CROSSED  # whose levels all bear on each other
    return effects if crossed else gaining if len(gaining) else None, _too_vague(fit, name, gaining)


def _without(past: Quadratic, taken: Expansion, prior: Expansion) -> Quadratic:
    """Return the past less some of its likelihood. What is left of that is kept from curving upwards."""
    size = len(taken.point)
    rest = past.over(np.eye(size)).about(taken.point) - taken - prior
    scale = np.sqrt(np.abs((rest + taken + prior).hessian.diagonal()) + TINY)
    values, vectors = np.linalg.eigh(rest.hessian / scale / scale[:, None])
    vectors *= scale[:, None]
    return Quadratic(replace(rest, hessian=vectors * np.minimum(values, 0) @ vectors.T) + prior, np.eye(size))


@dataclass(frozen=True)
class _Problem:
    """What an update fits."""

    origin: Origin  # with the new levels
    likelihood: Regression
    chunks: Blocks
    priors: PastPriors
    placing: Matrix  # from the old likelihood's parameters to the new one's
    new: NewRows | None  # None if the model has no factors
    cautions: list[Warning]


def _problem(fit: Record, session: Session, source: Source, settings: Settings) -> _Problem:
    origin, past, joint, inputs = fit._origin, _quadratic(fit), fit._joint, Inputs.fitted(fit)
    opened, fixed = source.open(session, [inputs], {}), len(origin.terms)
    new = scan_new_rows(session, opened, inputs) if inputs.factors else None
    old_model = origin.likelihood(settings.options, settings.seed)
    origin = origin if new is None else origin.with_structure(extended(origin, inputs.padding, new, session, opened))
    model, structure = origin.likelihood(settings.options, settings.seed), without_labels(origin.multilevel)
    check_names(model.layout.names)  # its Hessian is dense
    group = next((origin.id_names(name) for name in structure.named(Method.INTEGRATED)), ())
    chunks = fitted_chunks(session, opened, inputs, group).map(assembled, structure, fixed)

    # New levels that are columns have no past.
    placing = placing_of(old_model, model)
    columns = placing[old_model.layout.mean, model.layout.mean]
    mean = joint.mean[shared_positions(joint, old_model)] @ placing
    if placing.shape[1] > placing.shape[0]:
        own, fresh = past.polynomial, np.diag(1.0 - placing.sum(axis=0))
        polynomial = Expansion(
            own.point @ placing, own.value, own.gradient @ placing, placing.T @ own.hessian @ placing
        )
        past = Quadratic(polynomial, placing.T @ past.root @ placing + fresh)

    summaries, cautions, family = {}, [], model.family
    scale = np.exp(mean[model.layout.mean.stop]) if family.quadratic and not origin.designs else 1.0
    for name in dict.fromkeys(term.variances.group for term in structure.latent):
        assert new is not None
        effects, said = _old_levels(fit, new, name)
        cautions += said
        if effects is not None:
            summaries[name] = old_levels.Summaries.of(joint, name, effects, scale)
            summaries[name] = replace(summaries[name], X=summaries[name].X @ columns)
    if summaries and new is not None:
        like = assembled(new.example, structure, fixed)
        family = old_levels.summarized_family(family, "trials" in like.columns)
        model = replace(model, family=family)
        # The old posterior has the mean gradient 0, whereas a crossed fit's is 0 at its mode.
        points = joint.points(shared_positions(joint, old_model), _MANY_ROWS) @ placing if group else mean[None]
        parts = (old_levels.marginal(like, model, *each, points) for each in summaries.items())
        taken = sum(parts, Expansion.zero(points.mean(axis=0))).about(mean)
        first = Priors(fit.prior).density(model, None)
        first_prior = first.log_plain(mean[None]) if isinstance(first, HierarchicalPrior) else first(mean[None])
        past = _without(past, taken, first_prior.about(mean))
        if group:
            chunks = chunks.map(old_levels.with_summaries, model, *session.share(list(summaries.values())))
        else:
            further = session.share([old_levels.crossed_rows(like, model, *each) for each in summaries.items()])
            chunks = Blocks([*chunks.map(_alike, model).nodes, *further], chunks.graph)
    return _Problem(
        origin, model, chunks, PastPriors(fit.prior, past, mean, fit.mean.to_dict()), placing, new, cautions
    )


def _alike(units: Units, likelihood: Regression) -> Units:
    return old_levels.alike(units, likelihood) if units.rows else units


def _finished(fit: Record, run: Run, origin: Origin, settings: Settings, warnings: list[Warning]) -> Record:
    """Return the fit of a run to the new rows, with the old fit's counts, errors and warnings carried over."""
    before, verdict = fit.diagnostics, run.verdict
    carried = fit.mcse.to_numpy() * np.minimum(run.budget.sd / fit._posterior.sd, 1) ** 2
    sources = run.budget.sources | {"draws": np.hypot(run.budget.sources["draws"], carried)}
    if not before.converged:
        verdict = verdict.also(Fault(f"an earlier fit did not converge ({before.reason})", NEAR_MISS in before.reason))
    run = replace(
        run,
        budget=Budget(sources, run.budget.sd),
        verdict=verdict,
        elbo_error=float(np.hypot(run.elbo_error, fit.elbo_mcse)),
        rows_used=before.rows_used + run.rows_used,
        rows_dropped=before.rows_dropped + run.rows_dropped,
    )
    origin = replace(origin, fingerprint=joined(origin.terms, fit._origin.fingerprint, origin.fingerprint))
    updated = make_fit(run, fit.prior, settings, replace(origin, updates=origin.updates + 1), warnings)
    kept = tuple(dict.fromkeys([*before.warnings, *updated.diagnostics.warnings]))
    return replace(updated, diagnostics=replace(updated.diagnostics, warnings=kept))


def _of_new_rows(problem: _Problem, run: Run, origin: Origin) -> tuple[Run, Origin]:
    """Return the two with counts and sums that leave out any summary rows."""
    if (new := problem.new) is None:
        return run, origin
    assert new.sums.summary is not None
    groups = [GroupSample.of(new.keys[name]) for name in origin.multilevel.named(Method.INTEGRATED)]
    sums = fingerprint(origin.terms, replace(new.sums.summary, groups=groups[0] if groups else None))
    return replace(run, rows_used=new.sums.rows, rows_dropped=new.sums.dropped), replace(origin, fingerprint=sums)


def _update_crossed(fit: Record, problem: _Problem, session: Session, settings: Settings) -> Record:
    rows = CrossedRows(session, problem.chunks, problem.likelihood)
    run, marginal, _ = run_crossed(rows, problem.priors, settings)
    run, origin = _of_new_rows(problem, run, problem.origin)
    warnings = [*problem.cautions, *dispersion_warnings(rows.model.regression.family, marginal.pearson)]
    updated = _finished(fit, run, replace(origin, units=origin.units + run.rows_used), settings, warnings)
    return with_crossed_effects(updated, rows.model.regression, marginal)


def _update_centered(fit: Record, problem: _Problem, session: Session, settings: Settings) -> Record:
    options, priors = settings.options, problem.priors
    centered = center_likelihood(session, problem.chunks, problem.likelihood, priors, settings.seed, allowance(options))
    model, totals = centered.pool.likelihood, centered.totals
    assert isinstance(model, Regression)
    past, known = priors.past.over(model.basis.toarray()), problem.placing.sum(axis=0) > 0
    centered, shifts, stretches = corrected_for_drift(centered, past, priors.start(model, None), known)
    run = posterior_of(centered, options)
    warnings = [*problem.cautions, *drift_warnings(fit, np.array(model.layout.names), shifts, stretches)]
    warnings += [*shape_warnings(model.reported, run.shape, options), *overdispersed(centered)]
    run, origin = _of_new_rows(
        problem, run, with_data(problem.origin, model, totals.summary, problem.origin.units + totals.units)
    )
    names = model.structure.named(Method.INTEGRATED)
    if not names or (old := fit._joint.effects.get(names[0])) is None:
        return _finished(fit, run, origin, settings, warnings)
    assert problem.new is not None and isinstance(model, Panel)
    keys, ids, columns = problem.new.keys[names[0]], problem.new.ids[names[0]], fit._joint.columns
    untouched = old.take(np.flatnonzero(key_positions(keys, old.keys) < 0))
    updated = _finished(fit, run, replace(origin, units=len(untouched) + totals.units), settings, warnings)
    slopes = fit._joint.on_columns(untouched.slopes) @ problem.placing[:columns, : updated._joint.columns].astype(
        old.slopes.dtype
    )
    others = shifted(updated._joint, model, [replace(untouched, slopes=slopes)] * bool(len(untouched)), priors.mean)
    labeller = None if old.labeller is None and not len(ids.keys) else joined_ids(old.keys, old.labels, keys, ids)
    return with_panel_effects(updated, centered, labeller, tuple(others))


def _update_held(fit: Record, past: PastRows, session: Session, source: Source, settings: Settings) -> Record:
    """Update a fit that held its rows.

    Every level is a column of the old rows' sparse working likelihood, so none needs summary rows.
    """
    origin, inputs, fixed = fit._origin, Inputs.fitted(fit), len(fit._origin.terms)
    opened, before = source.open(session, [inputs], {}), origin.multilevel
    new, origin = (
        scan_new_rows(session, opened, inputs),
        origin.with_structure(before.with_method(before.factors, Method.COLUMNS)),
    )
    old_model, files = origin.likelihood(settings.options, settings.seed), getattr(source.data, "file_count", 0)
    origin = replace(
        origin.with_structure(extended(origin, inputs.padding, new, session, opened)), files=origin.files + files
    )
    others = {key.removeprefix("X:"): each for key, each in past.changes.items() if key != "X"}
    model = replace(
        origin.likelihood(settings.options, settings.seed), change=past.changes.get("X"), other_changes=others
    )
    chunks = fitted_chunks(session, opened, inputs).map(assembled, model.structure, fixed).map(model.checked)
    rows, own = SparseRows(session, chunks, model, new.sums.rows <= MAX_LOCAL, settled=True), past.likelihood
    placing = placing_of(old_model, model)[old_model.layout.mask(Coefficients)][:, model.layout.mask(Coefficients)]
    held = HeldFit(rows, Priors(fit.prior), settings, Route({}, 0.0), own.over(placing, own.x @ placing))
    run, draws = held.run(), held.draws()
    warnings = [*shape_warnings(model.reported, run.shape, settings.options), *overdispersed_at(rows, draws)]
    if not held.model.gaussian:
        shifts = held.drift(own.x @ placing, own.theta, fit.diagnostics.rows_used / rows.count)
        warnings += drift_warnings(fit, np.array(model.reported.names), shifts, 0 * shifts)
    origin = held.origin(with_data(origin, model, rows.summary, origin.units + rows.count))
    return held.with_effects(_finished(fit, run, origin, settings, warnings))


def update(fit: Record, source: Source, seed: int | None) -> Record:
    settings = Settings.of(None, fit.seed if seed is None else seed, fit.options)
    _require_past(fit)
    fit = as_fitted(fit)

    def work(session: Session) -> Record:
        if fit._past is not None:
            return _update_held(fit, fit._past, session, source, settings)
        problem = _problem(fit, session, source, settings)
        files = problem.origin.files + getattr(source.data, "file_count", 0)
        problem = replace(problem, origin=replace(problem.origin, files=files))
        crossed = problem.origin.multilevel.named(Method.CROSSED)
        return (_update_crossed if crossed else _update_centered)(fit, problem, session, settings)

    return as_reported(source.run(work))
