"""The sandwich covariance, which stays right when the model's variances or its independence are wrong.

With the data's information H, the prior's P, and M = Σ ss' over the clusters' summed scores s, it is

    (H + P)⁻¹ (M + P) (H + P)⁻¹.

The prior counts as one more independent source, so a model that is right keeps its own covariance. For G clusters, M is
multiplied by G / (G − 1). Group effects follow the coefficients by their slopes A, which turns a row x into x + A'z and
adds A'Σ⁻¹A to P. But a level whose rows all lie in one cluster belongs to it, prior and all. Its slopes then
cancel in s.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...core.effects import GroupEffects
from ...core.errors import MOST_PARAMETERS, DataWarning, InputError, listing, warn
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
_MOST_SHARE = 0.45  # of a coefficient's variance. Each of two clusters that make a contrast has about a half.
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
        elif (effects := conditioning.known.get(name)) is not None:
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


def _on_columns(fit: Record, effects: GroupEffects, confined: Array | None = None) -> GroupEffects:
    slopes = fit._joint.on_columns(effects.slopes)
    return replace(effects, slopes=slopes if confined is None else scaled_rows(slopes, ~confined.repeat(effects.size)))


def _summed(fit: Record, source: Source, cluster: Any, factor: str | None) -> tuple[Scorer, ClusterSums]:
    """Return the sums over clusters, with this factor integrated out and its groups as the units."""
    joint, inputs, effects = fit._joint, Inputs.fitted(fit._origin), fitted_effects(fit, source, but=factor)
    origin, group = inputs.origin, inputs.origin.id_names(factor) if factor else ()
    model = RowModel(
        origin, Conditioning.on(joint, {name: _on_columns(fit, own) for name, own in effects.items()}), factor
    )

    def work(session: Session) -> tuple[Scorer, ClusterSums]:
        opened = source.open(session, [inputs], {"cluster": cluster})
        ids = tuple(opened.extras.values()) or (origin.id_names(origin.unit) if origin.unit else ())
        chunks = fitted_chunks(session, opened, inputs, group, () if ids == group else ids)
        key = "group" if ids == group else "cluster"
        confined = confined_levels(session, chunks, model.conditioning, key) if ids else {}
        confined = {name: own & (not joint.structure.kind(name)) for name, own in confined.items()}  # if exchangeable
        apart = {name: _on_columns(fit, own, confined.get(name)) for name, own in effects.items()}
        (likelihood,) = session.compute(
            "pilot", chunks.select([0]).map(_conditioned, *session.share([model]), origin.units)
        )
        scorer = Scorer(model, replace(model, conditioning=Conditioning.on(joint, apart)), confined, likelihood)
        return scorer, cluster_sums(session, chunks, scorer, clustered=ids != group)

    return source.run(work)


def robust(fit: Record, source: Source, cluster: Any) -> dict[str, Any]:
    """Return the fields that differ in the fit with the sandwich covariance."""
    origin, joint = fit._origin, fit._joint
    if origin.covariance is not None:
        raise InputError("This fit already has a sandwich covariance. Call `robust` on the fit that it came from.")
    if len(fit.mean) > MOST_PARAMETERS:
        raise InputError(
            f"The sandwich is a dense matrix, so it is for models of up to {MOST_PARAMETERS:,} parameters. "
            "Make the widest factor a group term, such as (1 | id)."
        )
    alone = not any(effects.noisy for name, effects in joint.effects.items() if name != origin.unit)
    scorer, sums = _summed(fit, source, cluster, origin.unit if alone else None)
    if sums.spanning:  # some groups are not within one cluster, so they are not independent units
        scorer, sums = _summed(fit, source, cluster, None)
    require_fitted_rows(fit, sums.rows, "robust")
    units = "clusters" if cluster is not None else "groups" if origin.unit else "rows"
    if sums.clusters < 2:
        raise InputError("There is one cluster, and the sandwich needs many.")
    if sums.clusters < _FEW_CLUSTERS:
        warn(
            f"The sandwich rests on {sums.clusters:.0f} {units}, which are too few. Its sds are too small.", DataWarning
        )
    elif (lone := np.max([np.zeros(joint.fixed), *sums.shares.values()], axis=0) > _MOST_SHARE).any():
        warn(
            f"{listing(np.array(fit.mean.index[: joint.fixed])[lone])} rest mostly on one or two {units}, whose noise "
            "no sandwich can see. Their sds are far too small, so do not use them.",
            DataWarning,
        )
    size, (whole, apart) = len(sums.information), _prior_precisions(fit, scorer)
    bread = covariance_root(sums.information + whole[:size, :size])
    filling = apart[:size, :size] + sums.meat * (1 if units == "rows" else sums.clusters / (sums.clusters - 1))
    values, vectors = np.linalg.eigh(bread.T @ filling @ bread)
    stretch, bread = (
        (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T,
        scorer.likelihood.basis[:size, :size] @ bread,
    )
    name = f" of {cluster}" if isinstance(cluster, str) else ""
    fields = {"_origin": replace(origin, covariance=f"sandwich, over {sums.clusters:,.0f} {units}{name}")}
    return (
        fields | _stretched(fit, scorer.model.positions[:size], bread, stretch) | {"elbo": np.nan, "elbo_mcse": np.nan}
    )


def _stretched(fit: Record, positions: Array, root: Array, stretch: Array) -> dict[str, Any]:
    """Return the posterior in which the parameters among these `positions` of c have the root `root @ stretch`.

    Effects keep their own spread given those parameters, and only follow them.
    """
    joint, posterior, held = fit._joint, fit._posterior, fit._effects
    own = np.isin(positions, joint.parameters)
    shown = np.searchsorted(joint.parameters, positions[own])
    if not isinstance(posterior, DrawsPosterior) and len(shown) == len(posterior.mean):
        return {"_posterior": GaussianPosterior(posterior.layout, posterior.mean, (root @ stretch)[np.argsort(shown)])}
    before = root[own] if isinstance(posterior, DrawsPosterior) else posterior.root[shown]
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
