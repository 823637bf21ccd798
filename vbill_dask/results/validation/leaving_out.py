"""Leave-one-out cross-validation, with no refit.

A unit's log predictive density, given the others, is −log E[exp(−ℓ)] over the posterior. Where its ℓ hardly varies
over the posterior, whose covariance is Σ, that is ℓ − (g'Σg + tr CΣ) / 2 at the mean, for its gradient g and its
curvature C. Those two terms add up to about twice the number of parameters, so only a few units have large ones. For
these the expectation is taken over draws, by truncated importance sampling (Ionides, 2008).

A unit that bears on a level of few rows moves that level too far for either. See `sites` and `left_out_groups`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ...core.errors import ConvergenceWarning, InputError, listing, warn
from ...core.units import Array, Units
from ...engine.blocks import Blocks, call
from ...engine.session import Session
from ...families.support import checked
from ...likelihood.predictors import linear_predictors
from ..fit import Record
from ..groups.choosing import fitted_effects
from ..rows.conditioning import Conditioning
from ..rows.fingerprint import RowSums, require_fitted_rows
from ..rows.inputs import Inputs
from ..rows.likelihood import RowModel, confined_levels, fitted_chunks
from ..rows.source import Source
from .left_out_groups import LeftOutGroups
from .sites import row_sites

ROW = "row"
INFLUENTIAL_ROW, _INFLUENTIAL_GROUP = 0.01, 0.05  # g'Σg + tr CΣ, whose square is about the error of the expansion
# A unit's density is too hopeful if its effective sample is under this share of the draws, or its trace is over the
# limit for Pareto's k, which it equals in a linear model.
_MIN_EFFECTIVE, _MAX_TRACE = 0.02, 0.7
_MAX_SAMPLED_TRACE = 0.2  # of a row on a level of few rows. Beyond it the draws' ratios have no fifth moment.
_MIN_LEFT = 0.1  # of a row's precision. A cavity that has less is lost in the noise of the draws.
_RESIDUAL_DRAWS = 16_384  # which give that share to 0.01
_BLOCK_CELLS = 250_000  # rows times parameters or draws, at once
_GROUP_ROWS = 100_000  # of the groups that make one sparse matrix
_POINT_COST = 8  # of a row at one of their points, in rows of plain quadrature


class Pointwise(NamedTuple):
    elpd: Array
    penalty: Array  # how much lower that is than the density given all the data
    unsure: Array


def _by_group(values: Any, units: Units) -> Array:
    """Add up rows, on the first axis, within each group. A group leaves with all of its rows' repeats."""
    weights = units.get("weights")
    return np.add.reduceat(values if weights is None else (values.T * weights).T, units.bounds[:-1])


def repeats_of(units: Units) -> Array:
    """Return each row's repeats. A row with no exposure or precision has none."""
    weights = units.columns.get("weights", np.ones(units.rows))
    return weights * np.isfinite(units.columns.get("offset", 0.0)) * (units.columns.get("precision", 1.0) > 0)


def _importance_sampled(values: Array) -> Pointwise:
    """Return the results for log-likelihoods at draws, which are (draws, units)."""
    count = len(values)
    ratios = np.minimum(-values, special.logsumexp(-values, axis=0) - np.log(count) / 2)
    ratios -= special.logsumexp(ratios, axis=0)
    elpd = special.logsumexp(ratios + values, axis=0)
    thin = np.exp(2 * ratios).sum(axis=0) * count * _MIN_EFFECTIVE > 1
    return Pointwise(elpd, special.logsumexp(values, axis=0) - np.log(count) - elpd, thin)


@dataclass(frozen=True, eq=False)
class Validator:
    """Each unit's log-likelihood under one fit, and its density given the other units."""

    model: RowModel
    groups: LeftOutGroups | None = None

    @cached_property
    def draws(self) -> Array:
        return self.model.conditioning.joint.representative()[:, self.model.positions]

    @cached_property
    def _priors(self) -> dict[str, Array]:
        joint = self.model.conditioning.joint
        return {name: joint.prior(name) for name in joint.structure.factor_names}

    def _summed(self, units: Units) -> bool:
        return units.starts is not None and self.model.factor is None

    def at_draws(self, units: Units, draws: Array) -> Array:
        """Return each of the model's units' log-likelihoods, as (draws, units)."""
        parts = []
        for _, block in units.blocks(max(_BLOCK_CELLS // len(draws), 1)):
            values = self.model.likelihood.unit_values(block, draws)
            parts.append(_by_group(values.T, block).T if self._summed(units) else values)
        return np.hstack(parts)

    def expanded(self, units: Units) -> Array:
        """Return ℓ, g'Σg and tr CΣ, as (3, units)."""
        joint, terms = self.model.conditioning.joint, np.empty((3, len(units)))
        mean, root = joint.mean[self.model.positions], joint.root[self.model.positions]
        for span, block in units.blocks(max(_BLOCK_CELLS // root.shape[1], 1)):
            own = self.model.likelihood.unit_terms(block, mean, root)
            values, scores, traces = (_by_group(each, block) for each in own) if self._summed(units) else own
            terms[:, span] = values, np.einsum("nr,nr->n", scores, scores), traces
        return terms

    def _by_cavity(self, rows: Units) -> Pointwise:
        joint, parts = self.model.conditioning.joint, []
        for _, block in rows.blocks(max(_BLOCK_CELLS // max(joint.root.shape[1], 16), 1)):
            sites = row_sites(self.model, block, self.model.conditioning.of(block), self._priors)
            pairs = zip(sites.scores, self.model.further_positions, strict=False)
            further = np.sum(sum((own @ joint.root[places] for own, places in pairs), np.zeros((1, 1))) ** 2, 1)
            spread = 1 + sites.weight * sites.variance
            fitted = sites.log_mean + (sites.slope**2 * sites.variance / spread - np.log(np.abs(spread))) / 2
            elpd = sites.log_cavity - further
            parts.append((elpd, fitted - elpd, (sites.left < _MIN_LEFT) & (not self.model.conditioning.noisy)))
        return Pointwise(*map(np.concatenate, zip(*parts, strict=True)))

    @cached_property
    def _many_draws(self) -> tuple[Array, Array]:
        """Draws of the likelihood's parameters, and an orthonormal basis of the cubics in each scale and variance."""
        joint = self.model.conditioning.joint
        draws = joint.at(slice(_RESIDUAL_DRAWS))
        theta = draws[:, joint.parameters[joint.fixed :]] - joint.posterior.mean[joint.fixed :]
        return draws[:, self.model.positions], np.linalg.qr(np.hstack([theta[:, :1] ** 0, theta, theta**2, theta**3]))[
            0
        ]

    def _by_residuals(self, units: Units) -> Pointwise:
        """Return the pointwise densities for a Gaussian response, whose σ may be too vague for a site at its mean.

        Given the variances, let a row's residual over σ have the mean m and the variance 1 − s. Then the other rows
        predict it with the variance σ² / s, and miss by mσ / s. s / σ² is taken as E[s] / E[σ²]. The rows share
        the usual penalty of 1 for each variance that was learnt from them.
        """
        likelihood, (draws, basis), parts = self.model.likelihood, self._many_draws, []
        for _, block in units.blocks(max(_BLOCK_CELLS // len(draws), 1)):
            block = likelihood.ready(block)
            eta, log_sigma = linear_predictors(likelihood.layout, block, draws)
            density, sigma = likelihood.family.kernel(block["y"], None, eta, [log_sigma]), np.exp(log_sigma)
            values = density.value + likelihood.family.normalizer(block["y"], None, [log_sigma]).value
            share = 1 - np.var((own := density.slope * sigma) - basis @ (basis.T @ own), axis=0)
            left, usual = np.maximum(share, _MIN_LEFT / 2), np.mean(sigma**2, axis=0)
            constant, miss = np.mean(values - density.value + log_sigma, axis=0), np.mean(own * sigma, axis=0)
            elpd = constant + (np.log(left / usual) - miss**2 / (usual * left)) / 2
            elpd -= basis.shape[1] // 3 / self.model.origin.fingerprint["weight"]
            parts.append((elpd, special.logsumexp(values, axis=0, b=1 / len(draws)) - elpd, share < _MIN_LEFT))
        return Pointwise(*map(np.concatenate, zip(*parts, strict=True)))

    def __call__(self, rows: Units) -> Pointwise:
        grouped, repeats = rows.starts is not None, repeats_of(rows)
        if self.groups is not None:
            parts = [self.groups(block) for _, block in rows.blocks(_GROUP_ROWS)]
            values, fitted, improper = map(np.hstack, zip(*parts, strict=True))
            elpd, _, thin = _importance_sampled(values)
            return Pointwise(elpd, special.logsumexp(fitted, axis=0, b=1 / len(fitted)) - elpd, thin | improper)
        if self.model.conditioning.noisy:
            return self._by_cavity(rows)
        units = self.model.units(rows)
        units = replace(units, columns=units.columns | {"weights": repeats}) if self._summed(units) else units
        values, squares, traces = self.expanded(units)
        result = Pointwise(values - (squares + traces) / 2, squares, traces > _MAX_TRACE)
        strong = (squares + np.abs(traces) > (_INFLUENTIAL_GROUP if grouped else INFLUENTIAL_ROW)) & (
            grouped or repeats > 0
        )
        stronger = strong & (traces > _MAX_SAMPLED_TRACE) & bool(self.model.conditioning.known and not grouped)
        if len(some := np.flatnonzero(strong & ~stronger)):
            result.elpd[some], result.penalty[some], thin = _importance_sampled(
                self.at_draws(units.take(some), self.draws)
            )
            result.unsure[some] |= thin
        if len(some := np.flatnonzero(stronger)):
            own = (
                self._by_residuals(units.take(some))
                if self.model.likelihood.family.quadratic
                else self._by_cavity(rows.take(some))
            )
            result.elpd[some], result.penalty[some], result.unsure[some] = own
        return result


class _Sums(NamedTuple):
    """Sums over units, with an entry for each fit."""

    rows: Array  # of `RowSums`
    weight: Array
    elpd: Array
    products: Array  # (fits, fits)
    penalty: Array
    unsure: Array


def _sums(validators: Sequence[Validator], *chunks: Units) -> _Sums:
    models, zeros = [each.model for each in validators], np.zeros(len(chunks))
    chunks = tuple(
        checked(units, each.likelihood.family, each.origin.response) for each, units in zip(models, chunks, strict=True)
    )
    rows = np.array([RowSums.of(each.origin, units) for each, units in zip(models, chunks, strict=True)], object)
    counts = {units.rows for units in chunks}
    if 0 in counts or len(counts) > 1:  # the totals will show that the fits' rows differ
        return _Sums(rows, zeros + (np.nan if any(counts) else 0), zeros, np.outer(zeros, zeros), zeros, zeros)
    results = [each(each.model.conditioning.placed(units)) for each, units in zip(validators, chunks, strict=True)]
    weights = repeats_of(chunks[0]) if chunks[0].starts is None else np.ones(len(chunks[0]))
    elpd, penalty, unsure = np.where(weights > 0, np.swapaxes(results, 0, 1), 0)
    return _Sums(
        rows, zeros + weights.sum(), elpd @ weights, elpd * weights @ elpd.T, penalty @ weights, unsure.sum(axis=1)
    )


def _added(*parts: _Sums) -> _Sums:
    return _Sums(*(reduce(add, each) for each in zip(*parts, strict=True)))


def _unit_ids(fits: Mapping[str, Record], unit: Any) -> tuple[str, ...]:
    """Return the columns of the ids of the groups to leave out, which are none for rows."""
    origins = [fit._origin for fit in fits.values()]
    tied = [name for each in origins for name in each.multilevel.factors if not each.multilevel.integrable(name)]
    if tied and unit not in (None, ROW):
        raise InputError(
            f"Only rows can be left out of a model whose effects of {tied[0]!r} are related to each other, or are in a "
            "further predictor. To judge whole groups, fit without them and use `score`."
        )
    if unit is None:
        own = {each.id_names(each.unit) if each.unit else () for each in origins if each.short}
        return own.pop() if len(own) == 1 and not tied else ()
    factors = {name: each.id_names(name) for each in origins for name in each.multilevel.factor_names}
    if not isinstance(unit, str) or (unit != ROW and unit not in factors):
        raise InputError(f"`unit` is {unit!r}. Choose from {listing([ROW, *factors])}.")
    return () if unit == ROW else factors[unit]


def _factor_of(fit: Record, ids: tuple[str, ...]) -> str | None:
    return next((name for name in fit._origin.multilevel.factors if set(fit._origin.id_names(name)) == set(ids)), None)


def _level_count(fit: Record, factor: str) -> int:
    return len(fit._joint.effects[factor]) if factor in fit._joint.effects else fit._origin.units


def _plan(fit: Record, source: Source, ids: tuple[str, ...], groups: int) -> tuple[RowModel, list[str]]:
    """Return the model for leaving out so many groups with these ids, and the factors that need `LeftOutGroups`."""
    origin, own = Inputs.fitted(fit).origin, _factor_of(fit, ids)
    others = fitted_effects(fit, source, but=own)
    fine = [name for name, effects in others.items() if ids and (effects.noisy or len(effects) > groups)]
    if not fine:
        return RowModel(origin, Conditioning.on(fit._joint, others), own), []
    return RowModel(origin, Conditioning.on(fit._joint, fitted_effects(fit, source))), [*fine, *filter(None, [own])]


def cross_validate(fits: Mapping[str, Record], source: Source, unit: Any) -> pd.DataFrame:
    """Return a row for each fit, best first. The index is named after the method."""
    ids, inputs = _unit_ids(fits, unit), [Inputs.fitted(fit) for fit in fits.values()]
    groups = max((_level_count(fit, own) for fit in fits.values() if (own := _factor_of(fit, ids))), default=0)
    plans = [_plan(fit, source, ids, groups) for fit in fits.values()]

    def work(session: Session) -> _Sums:
        opened, validators, chunks = source.open(session, inputs, {}), [], []
        for k, (fit, (model, fine)) in enumerate(zip(fits.values(), plans, strict=True)):
            chunks.append(fitted_chunks(session, opened, inputs[k], ids, position=k))
            validators.append(Validator(model))
            if fine:
                inside = confined_levels(session, chunks[k], model.conditioning, "group")
                points = fit._joint.points(np.arange(fit._joint.size), fit.diagnostics.rows_used * _POINT_COST)
                validators[k] = Validator(model, LeftOutGroups(model, {name: inside[name] for name in fine}, points))
        (shared,) = session.share([validators])
        tasks = [call(_sums, shared, *nodes) for nodes in zip(*(each.nodes for each in chunks), strict=True)]
        graph = {key: task for each in chunks for key, task in each.graph.items()}
        return session.read("loo", session.merge("loo", Blocks(tasks, graph), _added))

    sums, left_out = source.run(work), "group" if ids else ROW
    for fit, rows in zip(fits.values(), sums.rows, strict=True):
        require_fitted_rows(fit, rows, "loo")
    if np.isnan(count := sums.weight[0]):
        raise InputError(
            "The fits used different rows. Drop the rows that any model cannot use, and fit all to the rest."
        )
    for name, unsure in zip(fits, sums.unsure, strict=True):
        if unsure:
            warn(
                f"Leaving out a {left_out} changes {name} too much to estimate without a refit, for {unsure:,.0f} of "
                "them. So `elpd` is too high. Look for outliers, or for levels that have very few rows.",
                ConvergenceWarning,
            )
    covariance = (sums.products - np.outer(sums.elpd, sums.elpd) / count) * count / max(count - 1, 1)
    variances, best = covariance.diagonal(), sums.elpd.argmax()
    columns = {
        "elpd": sums.elpd,
        "se": np.sqrt(variances),
        "p": sums.penalty,
        "difference": sums.elpd - sums.elpd[best],
    }
    columns["difference_se"] = np.sqrt(np.maximum(variances + variances[best] - 2 * covariance[best], 0))
    method = f"leave-one-{left_out}-out" + (f" ({':'.join(ids)})" if ids else "")
    return pd.DataFrame(columns, pd.Index(list(fits), name=method)).sort_values("elpd", ascending=False, kind="stable")
