"""Leave-one-out cross-validation, in one read and with no refit.

A unit's log predictive density, given the others, is −log E[exp(−ℓ)] over the posterior. Where its ℓ hardly varies
over the posterior, whose covariance is Σ, that is ℓ − (g'Σg + tr CΣ) / 2 at the mean, for its gradient g and its
curvature C. Those two terms add up to about twice the number of parameters, so only a few units have large ones. For
these the expectation is taken over draws, by truncated importance sampling (Ionides, 2008).
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from ...core.errors import ConvergenceWarning, InputError, listing, warn
from ...core.structure import Method
from ...core.units import TINY, Array, Units
from ...engine.blocks import Blocks, call
from ...engine.session import Session
from ...likelihood.crossed.model import CrossedModel
from ...likelihood.crossed.sites import hermite
from ...likelihood.panels.model import Panel
from ...likelihood.predictors import linear_predictors
from ...likelihood.regression import Regression
from ..conditioning import Conditioning
from ..held import effect_names
from ..record import Record
from .fitted import Working, fitted_chunks, fitted_inputs, integrated_ids, require_fitted_rows
from .source import Source

_INFLUENTIAL_ROW, _INFLUENTIAL_GROUP = 0.01, 0.05  # g'Σg + tr CΣ, whose square is about the error of the expansion
# A unit's density is too hopeful if its effective sample is under this share of the draws, or its trace is over the
# limit for Pareto's k, which it equals in a linear model.
_LEAST_EFFECTIVE, _MOST_TRACE = 0.02, 0.7
_BLOCK_CELLS = 250_000  # rows times parameters or draws, at once
_NODES, _SITE_ROUNDS = 9, 5  # of quadrature over a crossed row's predictor, and of finding its site again
_MOST_OWN_SHARE = 0.95  # of the precision of that predictor, which a row can be taken to give


class _Pointwise(NamedTuple):
    elpd: Array
    penalty: Array  # how much lower that is than the density given all the data
    weights: Array
    unsure: int = 0


def _by_group(values: Any, units: Units) -> Array:
    """Add up rows, on the first axis, within each group. A group leaves with all of its rows' repeats."""
    weights = units.get("weights")
    return np.add.reduceat(values if weights is None else (values.T * weights).T, units.bounds[:-1])


def _speaking(units: Units) -> Array:
    """Return each row's repeats. A row with no exposure or precision has none."""
    weights = units.columns.get("weights", np.ones(units.rows))
    return weights * np.isfinite(units.columns.get("offset", 0.0)) * (units.columns.get("precision", 1.0) > 0)


@dataclass(frozen=True, eq=False)
class _Validator:
    likelihood: Regression
    mean: Array
    root: Array
    draws: Array

    def _sampled(self, units: Units, summed: bool) -> tuple[Array, Array, Array]:
        parts = []
        for _, block in units.blocks(max(_BLOCK_CELLS // len(self.draws), 1)):
            values = self.likelihood.unit_values(block, self.draws)
            parts.append(_by_group(values.T, block).T if summed else values)
        values, count = np.hstack(parts), len(self.draws)
        ratios = np.minimum(-values, special.logsumexp(-values, axis=0) - np.log(count) / 2)
        ratios -= special.logsumexp(ratios, axis=0)
        elpd = special.logsumexp(ratios + values, axis=0)
        thin = np.exp(2 * ratios).sum(axis=0) * count * _LEAST_EFFECTIVE > 1
        return elpd, special.logsumexp(values, axis=0) - np.log(count) - elpd, thin

    def __call__(self, units: Units) -> _Pointwise:
        grouped, repeats = units.starts is not None, _speaking(units)
        summed, (values, squares, traces) = (
            grouped and not isinstance(self.likelihood, Panel),
            np.empty((3, len(units))),
        )
        units = replace(units, columns=units.columns | {"weights": repeats}) if summed else units
        for span, block in units.blocks(max(_BLOCK_CELLS // self.root.shape[1], 1)):
            terms = self.likelihood.unit_terms(block, self.mean, self.root)
            values[span], scores, traces[span] = (_by_group(each, block) for each in terms) if summed else terms
            squares[span] = np.einsum("nr,nr->n", scores, scores)
        elpd, unsure = values - (squares + traces) / 2, 0
        limit = _INFLUENTIAL_GROUP if grouped else _INFLUENTIAL_ROW
        if len(strong := np.flatnonzero((squares + np.abs(traces) > limit) & (grouped or repeats > 0))):
            elpd[strong], squares[strong], thin = self._sampled(units.take(strong), summed)
            unsure = int(np.count_nonzero(thin | (traces[strong] > _MOST_TRACE)))
        return _Pointwise(elpd, squares, np.ones(len(units)) if grouped else repeats, unsure)


@dataclass(frozen=True, eq=False)
class _CrossedValidator:
    """A row's predictor has a Gaussian posterior. Without the row's site it is the cavity, which predicts."""

    likelihood: Regression
    mean: Array
    root: Array
    effects: list[tuple[Array, Array]]  # without the error that a factor's levels share with the intercept
    typical: Array  # the row of X whose own error cancels that

    def _block(self, block: Units) -> tuple[Array, Array]:
        model, family, block = CrossedModel(self.likelihood), self.likelihood.family, self.likelihood.ready(block)
        eta, *others = (each[0] for each in linear_predictors(self.likelihood.layout, block, self.mean[None]))
        loadings, Z, own = block["X"] @ self.root[: model.coefficients], model.Z(block), []
        shared = np.sum((loadings - self.typical @ self.root[: model.coefficients]) ** 2, axis=1)
        for f, (factor, (means, covariances)) in enumerate(zip(model.factors, self.effects, strict=True)):
            z, codes = Z[:, factor.columns], block["codes"][:, f].astype(np.intp)
            eta = eta + np.einsum("na,na->n", z, means[codes])
            own.append(np.einsum("na,nab,nb->n", z, covariances[codes], z))
        (nodes, log_weights), y, trials = hermite(_NODES), block["y"], block.get("trials")
        cavities = marginals = np.array([shared, *own])
        weight, repeats, shares = np.zeros(block.rows), block.columns.get("weights", 1.0), np.exp(log_weights)
        for _ in range(_SITE_ROUNDS):  # the row ties its effects together, as `likelihood.crossed` describes
            total, whole = cavities.sum(axis=0), repeats * weight
            variance = total / (1 + whole * total)
            steps = nodes * np.sqrt(variance)
            found = family.kernel(y, trials, eta + steps, others)
            weight = np.clip(shares @ found.curvature, 0, _MOST_OWN_SHARE / (variance + TINY))
            given = repeats * weight / (1 + repeats * weight * (total - cavities))
            cavities = marginals / np.maximum(1 - given * marginals, 1 - _MOST_OWN_SHARE)
        found += family.normalizer(y, trials, others)
        slope = shares @ found.slope
        kept = 1 - weight * variance
        log_cavity = weight * steps**2 / 2 - slope * steps - (slope**2 * variance / kept - np.log(kept)) / 2
        elpd = special.logsumexp(log_weights[:, None] + found.value + log_cavity, axis=0)
        return elpd, special.logsumexp(log_weights[:, None] + found.value, axis=0) - elpd

    def __call__(self, units: Units) -> _Pointwise:
        rows = _BLOCK_CELLS // max(_NODES, self.root.shape[1])
        elpd, penalty = np.hstack([self._block(block) for _, block in units.blocks(rows)])
        return _Pointwise(elpd, penalty, _speaking(units))


def _validator(fit: Record) -> _Validator | _CrossedValidator:
    working = Working(fit)
    if not (crossed := fit._origin.multilevel.named(Method.CROSSED)):
        return _Validator(working.likelihood, *working.gaussian, working.representative)
    joint, effects = fit._joint, []
    conditioning = Conditioning.on(joint, fit._origin, True)
    for name in crossed:
        known, covariances = conditioning.known[name], conditioning.known[name].covariances.copy()
        if known.shrinkage is not None:
            j = effect_names(joint.structure, name).index("Intercept")
            covariances[:, j, j] -= known.shrinkage**2 * known.common_variance
        effects.append((known.means, covariances))
    typical = conditioning.typical[: joint.fitted] * any(conditioning.known[name].common_variance for name in crossed)
    for positions, share in zip(joint.effects.values(), conditioning.typical[joint.fitted :], strict=True):
        typical[positions] = share * typical.any() / len(positions)
    return _CrossedValidator(working.likelihood, *working.gaussian, effects, typical)


class _Sums(NamedTuple):
    """Over units, with an entry for each fit."""

    rows: Array
    weight: Array
    elpd: Array
    products: Array  # (fits, fits)
    penalty: Array
    unsure: Array


def _sums(validators: Sequence[_Validator | _CrossedValidator], *chunks: Units) -> _Sums:
    rows, zeros = np.array([each.rows for each in chunks]), np.zeros(len(chunks))
    if not rows.all() or len(set(rows)) > 1:  # the totals will show that the fits' rows differ
        return _Sums(rows, zeros + np.where(rows.any(), np.nan, 0), zeros, np.outer(zeros, zeros), zeros, zeros)
    found = [each(each.likelihood.checked(units)) for each, units in zip(validators, chunks, strict=True)]
    weights = found[0].weights
    elpd, penalty = np.where(weights > 0, [[each.elpd for each in found], [each.penalty for each in found]], 0)
    unsure = np.array([each.unsure for each in found])
    return _Sums(rows, zeros + weights.sum(), elpd @ weights, elpd * weights @ elpd.T, penalty @ weights, unsure)


def _added(*parts: _Sums) -> _Sums:
    return _Sums(*(reduce(add, each) for each in zip(*parts, strict=True)))


def _shared_group(fits: Mapping[str, Record]) -> tuple[str, ...]:
    """Return the ids of the groups that are left out, which every fit with an integrated factor must agree on."""
    groups = {ids for fit in fits.values() if (ids := integrated_ids(fit._origin))}
    crossed = any(fit._origin.multilevel.named(Method.CROSSED) for fit in fits.values())
    if len(groups) + crossed > 1:
        raise InputError(
            f"These fits cannot leave out the same units: one must leave out whole groups of {listing(min(groups))}, "
            "and another cannot. Compare them by their lower bounds, without `data`."
        )
    return groups.pop() if groups else ()


def cross_validate(fits: Mapping[str, Record], source: Source) -> pd.DataFrame:
    """Return a row for each fit, best first. The index is named after the method."""
    group, inputs = _shared_group(fits), [fitted_inputs(fit._origin) for fit in fits.values()]
    validators = tuple(map(_validator, fits.values()))

    def work(session: Session) -> _Sums:
        opened, (shared,) = source.open(session, inputs, {}), session.share([validators])
        chunks = [fitted_chunks(session, opened, k, each, group) for k, each in enumerate(inputs)]
        tasks = [call(_sums, shared, *nodes) for nodes in zip(*(each.nodes for each in chunks), strict=True)]
        graph = {key: task for each in chunks for key, task in each.graph.items()}
        return session.read("loo", session.merge("loo", Blocks(tasks, graph), _added))

    found, unit = source.run(work), "group" if group else "row"
    for fit, rows in zip(fits.values(), found.rows, strict=True):
        require_fitted_rows(fit, int(rows), "loo")
    if np.isnan(count := found.weight[0]):
        raise InputError(
            "The fits used different rows. Drop the rows that any model cannot use, and fit all to the rest."
        )
    for name, unsure in zip(fits, found.unsure, strict=True):
        if unsure:
            warn(
                f"Leaving out a {unit} changes {name} too much to estimate without a refit, for {unsure:,.0f} of them. "
                "So `elpd` is too high. Look for outliers, or for levels that have very few rows.",
                ConvergenceWarning,
            )
    covariance, best = (
        (found.products - np.outer(found.elpd, found.elpd) / count) * count / max(count - 1, 1),
        found.elpd.argmax(),
    )
    variances = covariance.diagonal()
    columns = {
        "elpd": found.elpd,
        "se": np.sqrt(variances),
        "p": found.penalty,
        "difference": found.elpd - found.elpd[best],
    }
    columns["difference_se"] = np.sqrt(np.maximum(variances + variances[best] - 2 * covariance[best], 0))
    method = f"leave-one-{unit}-out" + (f" ({':'.join(group)})" if group else "")
    return pd.DataFrame(columns, pd.Index(list(fits), name=method)).sort_values("elpd", ascending=False, kind="stable")
