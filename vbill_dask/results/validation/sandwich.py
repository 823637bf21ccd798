"""The sandwich covariance, which stays right when the model's variances or its independence are wrong.

With the data's information H, the prior's P, and M = Σ ss' over the clusters' summed scores s, it is

    (H + P)⁻¹ (M + P) (H + P)⁻¹.

The prior counts as one more independent source, so a model that is right keeps its own covariance. For G clusters, M is
multiplied by G / (G − 1). Group effects follow the coefficients by their slopes A, which turns a row x into x + A'z and
adds A'Σ⁻¹A to P. But a level whose rows all lie in one cluster belongs to it, prior and all. Its slopes then
cancel in s.

With several ways of clustering, M adds up each way's, less each pair's intersections, and so on (Cameron, Gelbach and
Miller, 2011). Under sampling weights, a row's score is multiplied by its weight.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ...core.effects import GroupEffects
from ...core.errors import MAX_PARAMETERS, DataWarning, InputError, listing, warn
from ...core.expansion import covariance_root
from ...core.layout import Variances
from ...core.matrices import dense, scaled_rows
from ...core.units import TINY, Array, Units
from ...engine.session import Session
from ...likelihood.regression import Regression
from ...priors.independent import LogPrior
from ...priors.terms import term_prior
from ..fit import Record
from ..groups.choosing import fitted_effects
from ..posterior.forms import DrawsPosterior, GaussianPosterior
from ..rows.conditioning import Conditioning
from ..rows.fingerprint import require_fitted_rows
from ..rows.inputs import Inputs
from ..rows.likelihood import RowModel, confined_levels, fitted_chunks
from ..rows.source import Source
from .cluster_sums import ClusterSums, Scorer, cluster_sums

_FEW_CLUSTERS = 30  # with fewer, intervals that treat the covariance as known are clearly too short
_MAX_SHARE = 0.45  # of a coefficient's variance. Each of two clusters that make a contrast has about a half.
_MAX_WAYS = 4  # each combination of them takes a read
_MIN_VARIANCE = 1e-8  # of the model's own, in any direction, so that the covariance is positive definite
_CONDITIONING_UNITS = 20_000  # which show any nearly dependent columns


def _conditioned(rows: Units, model: RowModel, count: int) -> Regression:
    few = rows.take(np.arange(0, len(rows), max(len(rows) // _CONDITIONING_UNITS, 1)))
    if not few.rows:
        return model.likelihood
    likelihood = model.likelihood.conditioned(model.units(model.conditioning.placed(few)), count)
    return replace(likelihood, other_changes={}) if model.conditioning.noisy else likelihood  # as `row_sites` has them


def _effects_precision(conditioning: Conditioning) -> Array:
    """Return ΣA'QA over the factors, and the smooths' prior precision, on parts 1 and 2 of c."""
    joint, structure = conditioning.joint, conditioning.joint.structure
    total, blocks = np.zeros((joint.columns, joint.columns)), joint.posterior.layout.of(Variances)
    for term, (_, span) in zip(structure.terms, blocks, strict=True):
        name, auxiliary = term.variances.group, 0
        if term.basis:
            own = next(joint.fixed + np.r_[each.span] for each in structure.columns if each.term == term)
            slopes = sparse.eye_array(joint.columns, format="csr")[own]
        elif (effects := conditioning.known.get(name)) is not None and name not in structure.absorbed:
            own = np.isin(structure.effect_names(name), term.variances.effects)
            slopes, auxiliary = (
                effects.slopes[np.flatnonzero(np.tile(own, len(effects)))],
                structure.factors[name].auxiliary,
            )
        else:
            continue
        count = slopes.shape[0]
        precision = term_prior(structure, term, np.arange(count + auxiliary), span).precision(joint.posterior.mean)[0]
        total += dense(slopes.T @ (precision[:count, :count] @ slopes))
        if auxiliary:  # which are integrated out
            pulls = dense(precision[count:, :count] @ slopes)
            total -= pulls.T @ sparse.linalg.splu(sparse.csc_matrix(precision[count:, count:])).solve(pulls)
    return total


def _prior_precisions(fit: Record, scorer: Scorer) -> list[Array]:
    """Return P in working coordinates: whole, and without the levels that belong to clusters."""
    joint, positions, basis, posterior = (
        fit._joint,
        scorer.model.positions,
        dense(scorer.likelihood.basis),
        fit._posterior,
    )
    prior = LogPrior(fit.prior, sparse.eye_array(len(fit.mean), format="csr"), posterior.layout)
    diagonal = np.zeros(joint.size)
    diagonal[joint.parameters] = np.abs(prior(posterior.mean[None]).about(posterior.mean).hessian.diagonal())
    # A further predictor's effects are among the first one's columns too, as zeros. Its own copies take the prior.
    own = np.flatnonzero((positions < joint.columns) & ~pd.Index(positions).duplicated("last"))
    precisions = []
    for model in (scorer.model, scorer.apart):
        precision = np.diag(diagonal[positions])
        precision[np.ix_(own, own)] += _effects_precision(model.conditioning)[np.ix_(positions[own], positions[own])]
        precisions.append(precision)
    if scorer.model.conditioning.noisy and joint.structure.further:  # whose information already has their prior
        further, change = slice(scorer.model.conditioning.width, scorer.size), scorer.further[1]
        precisions[1][further, further] = change.T @ precisions[0][further, further] @ change
        precisions[0][further, further] = np.diag(diagonal[positions[further]] + TINY)
    unused = np.flatnonzero(np.abs(precisions[0].diagonal()) == 0)  # no rows and no prior bear on these
    precisions[0][unused, unused] = 1
    return [basis.T @ precision @ basis for precision in precisions]


def _on_columns(fit: Record, name: str, effects: GroupEffects, confined: Array | None = None) -> GroupEffects:
    """Return a factor's effects as the scores need them.

    Absorbed effects lose their noise, so that the scores are those of the columns with the effects taken out.
    """
    slopes = fit._joint.on_columns(effects.slopes)
    if name in fit._joint.structure.absorbed:
        return GroupEffects(effects.keys, effects.means, np.broadcast_to(0.0, effects.noise.shape), slopes)
    return replace(effects, slopes=slopes if confined is None else scaled_rows(slopes, ~confined.repeat(effects.size)))


class _Summed(NamedTuple):
    scorer: Scorer
    sums: ClusterSums
    nested: set[str]  # the absorbed factors whose levels each lie within one cluster


def _summed(fit: Record, source: Source, clusters: Sequence[Any], factor: str | None) -> _Summed:
    """Return the sums over the clusters' combinations, with this factor integrated out and its groups as the units."""
    joint, inputs, effects = fit._joint, Inputs.fitted(fit), fitted_effects(fit, source, but=factor)
    origin, group = inputs.origin, inputs.origin.id_names(factor) if factor else ()
    known = {name: _on_columns(fit, name, own) for name, own in effects.items()}
    model = RowModel(origin, Conditioning.on(joint, known), factor)

    def work(session: Session) -> _Summed:
        opened = source.open(session, [inputs], {f"cluster {k}": each for k, each in enumerate(clusters)})
        ids = tuple(opened.extras.values()) or (origin.id_names(origin.unit) if origin.unit else ())
        chunks = fitted_chunks(session, opened, inputs, group, () if ids == group else ids)
        nested = {name for name in joint.structure.absorbed if ids and set(ids) <= set(origin.id_names(name))}
        asked = {name: own for name, own in model.conditioning.known.items() if ids and name not in nested}
        by_level = confined_levels(
            session, chunks, replace(model.conditioning, known=asked), "group" if ids == group else "cluster"
        )
        nested |= {name for name in joint.structure.absorbed if name in by_level and by_level[name].all()}
        confined = {
            name: np.zeros(len(own), bool) if joint.structure.kind(name) else by_level[name]
            for name, own in known.items()
            if ids
        }
        apart = {name: _on_columns(fit, name, own, confined.get(name)) for name, own in effects.items()}
        (likelihood,) = session.compute(
            "pilot", chunks.select([0]).map(_conditioned, *session.share([model]), origin.units)
        )
        scorer = Scorer(model, replace(model, conditioning=Conditioning.on(joint, apart)), confined, likelihood)
        return _Summed(scorer, cluster_sums(session, chunks, scorer, clustered=ids != group), nested)

    return source.run(work)


def _ways(fit: Record, cluster: Any) -> list[Any]:
    """Return each way of clustering. After `fit_arrays`, a list of ids is one."""
    if not isinstance(cluster, list | tuple) or (fit._origin.design is None and not any(map(np.ndim, cluster[:1]))):
        return [] if cluster is None else [cluster]
    if not 0 < len(cluster) <= _MAX_WAYS:
        raise InputError(f"`cluster` lists {len(cluster)} columns. Give from 1 to {_MAX_WAYS}.")
    return list(dict.fromkeys(cluster) if all(isinstance(each, str) for each in cluster) else cluster)


def _correction(fit: Record, sums: ClusterSums, single: list[_Summed], rows: bool) -> float:
    """Return what M is multiplied by. With absorbed effects, it is as fixest's defaults have it.

    They take the fewest clusters of any way, and (N − 1) / (N − K), where K leaves out effects nested in a cluster.
    """
    structure = fit._joint.structure
    if not structure.absorbed:
        return 1.0 if rows else sums.clusters / (sums.clusters - 1)
    nested, fewest = set().union(*(each.nested for each in single)), min(each.sums.clusters for each in single)
    spent = (
        fit._joint.fixed
        + 1
        + sum(structure.factors[name].levels - 1 for name in structure.absorbed if name not in nested)
    )
    count = fit._origin.fingerprint["weight"] - fit._origin.absorbing["apart"]
    return fewest / (fewest - 1) * (count - 1) / max(count - spent, 1)


def _warn_of_few(fit: Record, sums: ClusterSums, units: str) -> None:
    if sums.clusters < 2:
        raise InputError("There is one cluster, and the sandwich needs many.")
    if sums.clusters < _FEW_CLUSTERS:
        warn(
            f"The sandwich rests on {sums.clusters:.0f} {units}, which are too few. Its sds are too small.", DataWarning
        )
    elif (lone := np.max([np.zeros(fit._joint.fixed), *sums.shares.values()], axis=0) > _MAX_SHARE).any():
        warn(
            f"{listing(np.array(fit.mean.index[: fit._joint.fixed])[lone])} rest mostly on one or two {units}, "
            "whose noise no sandwich can see. Their sds are far too small, so do not use them.",
            DataWarning,
        )


def robust(fit: Record, source: Source, cluster: Any) -> dict[str, Any]:
    """Return the fields that differ in the fit with the sandwich covariance."""
    origin, joint, ways = fit._origin, fit._joint, _ways(fit, cluster)
    if origin.covariance is not None and not origin.sampled:
        raise InputError("This fit already has a sandwich covariance. Call `robust` on the fit that it came from.")
    if len(fit.mean) > MAX_PARAMETERS:
        raise InputError(
            f"The sandwich is a dense matrix, so it is for models of up to {MAX_PARAMETERS:,} parameters. "
            "Absorb the widest factor, as in `y ~ x | id`, or make it a group term, such as (1 | id)."
        )
    subsets = [each for size in range(1, len(ways) + 1) for each in combinations(ways, size)] or [()]
    alone = len(ways) < 2 and not any(effects.noisy for name, effects in joint.effects.items() if name != origin.unit)
    parts = [_summed(fit, source, each, origin.unit if alone else None) for each in subsets]
    if parts[0].sums.spanning:  # some groups are not within one cluster, so they are not independent units
        parts = [_summed(fit, source, ways, None)]
    (scorer, sums, _), single = parts[0], parts[: len(ways) or 1]
    require_fitted_rows(fit, sums.rows, "robust")
    units = "clusters" if ways else "groups" if origin.unit else "rows"
    for each in single:
        _warn_of_few(fit, each.sums, units)
    size, precisions = len(sums.information), [_prior_precisions(fit, each.scorer) for each in parts]
    bread = covariance_root(sums.information + precisions[0][0][:size, :size])
    filling = sum(
        (1 if len(subset) % 2 or not subset else -1)
        * (apart[:size, :size] + each.sums.meat * _correction(fit, each.sums, single, units == "rows"))
        for subset, each, (_, apart) in zip(subsets, parts, precisions, strict=True)
    )
    values, vectors = np.linalg.eigh(bread.T @ filling @ bread)
    if len(ways) > 1 and values[0] < 0:
        warn(
            "The multiway covariance gave some contrasts a negative variance, as it can with few clusters. Those were "
            "raised to just above 0, so their sds are too small. Compare with clustering one way.",
            DataWarning,
        )
    stretch, bread = (
        (vectors * np.sqrt(np.maximum(values, _MIN_VARIANCE))) @ vectors.T,
        scorer.likelihood.basis[:size, :size] @ bread,
    )
    names = [f" of {each}" if isinstance(each, str) else "" for each in ways] or [""]
    over = " and ".join(f"{each.sums.clusters:,.0f} {units}{name}" for each, name in zip(single, names, strict=True))
    fields = {"_origin": replace(origin, covariance=f"sandwich, over {over}"), "elbo": np.nan, "elbo_mcse": np.nan}
    return fields | _stretched(fit, scorer.model.positions[:size], bread, stretch)


def _stretched(fit: Record, positions: Array, root: Array, stretch: Array) -> dict[str, Any]:
    """Return the posterior in which the parameters among these `positions` of c have the root `root @ stretch`.

    Effects keep their own spread given those parameters, and only follow them.
    """
    joint, posterior, held = fit._joint, fit._posterior, fit._effects
    own = np.isin(positions, joint.parameters)
    shown = np.searchsorted(joint.parameters, positions[own])
    if not isinstance(posterior, DrawsPosterior) and len(shown) == len(posterior.mean):
        return {"_posterior": GaussianPosterior(posterior.layout, posterior.mean, (root @ stretch)[np.argsort(shown)])}
    before = (
        root[own] if isinstance(posterior, DrawsPosterior) and not fit._origin.covariance else posterior.root[shown]
    )
    model, wanted = (np.linalg.qr(each.T).R.T for each in (before, (root @ stretch)[own]))
    left, _, right = np.linalg.svd(np.linalg.solve(model, wanted).T)  # the rotation that moves the draws least

    def moves(deviations: Array) -> Array:
        return wanted @ left @ right @ np.linalg.solve(model, deviations) - deviations

    if not isinstance(posterior, DrawsPosterior):
        moved = posterior.root.copy()
        moved[shown] += moves(moved[shown])
        return {"_posterior": GaussianPosterior(posterior.layout, posterior.mean, moved)}
    pooled, deviations = posterior.pooled.copy(), (posterior.pooled - posterior.mean)[:, shown]
    pooled[:, shown] += (change := moves(deviations.T).T)
    if held.draws is not None:
        standard = np.linalg.solve(model, np.vstack([deviations, change]).T).T.reshape(2, len(pooled), -1)
        followed = standard[1] @ np.linalg.lstsq(standard[0], held.pooled - held.pooled.mean(axis=0))[0]
        held = replace(held, draws=(held.pooled + followed).reshape(held.draws.shape).astype(np.float32))
    return {
        "_posterior": DrawsPosterior(posterior.layout, pooled.reshape(posterior.draws.shape), posterior.markov),
        "_effects": held,
    }
