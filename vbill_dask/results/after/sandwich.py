"""The sandwich covariance, which stays right when the model's variances or its independence are wrong.

With the data's information H, the prior's P, and M = Σ ss' over the clusters' summed scores s, it is

    (H + P)⁻¹ (M + P) (H + P)⁻¹.

The prior counts as one more independent source, so a model that is right keeps its own covariance. For G clusters, M is
multiplied by G / (G − 1).
"""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...core.errors import DataWarning, InputError, warn
from ...core.expansion import covariance_root, positive_factor
from ...core.matrices import block_rows, dense, gram, scaled_rows, summed_by
from ...core.structure import Method
from ...core.units import Array, Matrix, Units
from ...data.shuffle import gathered
from ...engine.blocks import Blocks, call
from ...engine.session import Session
from ...likelihood.regression import Regression
from ...priors.defaults import Priors
from ...priors.hierarchical import HierarchicalPrior
from ..posterior import DrawsPosterior, GaussianPosterior
from ..record import Record
from .fitted import Working, fitted_chunks, fitted_inputs, integrated_ids, require_fitted_rows, to_working
from .source import Source

_FEW_CLUSTERS = 30  # with fewer, intervals that treat the covariance as known are clearly too short
_MOST_GATHERED = 100e6  # bytes of clusters' partial sums that one task adds up; more are shuffled
_SMALL_ROW = 100  # bytes of a unit's scores; a whole chunk's can then wait to be added up once
_CONDITIONING_UNITS = 20_000  # which show any nearly dependent columns


class _Sums(NamedTuple):
    information: Array  # H
    meat: Array  # M
    reached: Array  # for each parameter, the clusters in which it has a score
    rows: int
    clusters: float
    size: int = 0  # in bytes, of the partial sums that are not yet in M


def _added(*parts: _Sums) -> _Sums:
    return _Sums(*(reduce(add, each) for each in zip(*parts, strict=True)))


@dataclass(frozen=True)
class _Scanned:
    sums: _Sums
    scores: Units  # summed by cluster, within one chunk

    def __len__(self) -> int:
        return self.scores.rows

    def __sizeof__(self) -> int:
        return self.scores.nbytes


def _by_cluster(keys: Array, scores: Matrix) -> Units:
    codes, distinct = pd.factorize(keys)
    adder = summed_by(codes, len(distinct), np.ones(len(codes)))
    totals = adder @ scores
    return Units({"group": distinct, "scores": totals if isinstance(totals, np.ndarray) else totals.tocsr()})


def _meat(parts: Units, size: int) -> _Sums:
    scores = _by_cluster(parts["group"], parts["scores"])["scores"] if parts.rows else np.zeros((0, size))
    return _Sums(np.zeros((size, size)), gram(scores), np.ravel((scores != 0).sum(axis=0)), 0, scores.shape[0])


def _joined_meat(size: int, *parts: Units) -> _Sums:
    return _meat(Units.concatenate(parts), size)


def _scan(units: Units, likelihood: Regression, point: Array) -> _Scanned:
    size, units, parts = len(point), likelihood.checked(units), [Units({"group": np.zeros(0, np.int64)})]
    meat, count = np.zeros((size, size)), 0.0
    for _, block in units.blocks(block_rows(units["X"])):
        scores, first = likelihood.unit_terms(block, point).scores, block.bounds[:-1]
        weights = likelihood.ready(block).get("weights") if block.starts is None else None
        if (keys := block.get("cluster")) is None:
            meat, count = meat + gram(scores, weights), count + (len(block) if weights is None else weights.sum())
            continue
        if block.starts is not None and (keys != keys[first].repeat(block.lengths)).any():
            raise InputError(
                "Some groups of the integrated factor span several clusters. Cluster by it, or by a coarser one."
            )
        own = Units({"group": keys[first], "scores": scores if weights is None else scaled_rows(scores, weights)})
        parts.append(own if own.nbytes < _SMALL_ROW * own.rows else _by_cluster(own["group"], own["scores"]))
    joined = Units.concatenate(parts)
    joined = _by_cluster(joined["group"], joined["scores"]) if joined.rows else joined
    information = -likelihood.expand(
        Units({n: a for n, a in units.columns.items() if n != "cluster"}, units.starts), point
    ).hessian
    return _Scanned(_Sums(information, meat, np.full(size, count), units.rows, count, joined.nbytes), joined)


def _conditioned(units: Units, likelihood: Regression, count: int) -> Regression:
    few = units.take(np.arange(0, len(units), max(len(units) // _CONDITIONING_UNITS, 1)))
    return likelihood.conditioned(few, count) if few.rows else likelihood


def _own_sums(scanned: _Scanned) -> _Sums:
    return scanned.sums


def _own_scores(scanned: _Scanned) -> Units:
    return scanned.scores


def _pass(session: Session, chunks: Blocks, likelihood: Regression, point: Array, clustered: bool) -> _Sums:
    scans = chunks.map(_scan, likelihood, point)
    scans = session.hold("scores", scans) if clustered else scans
    sums = session.read("robust", session.merge("robust", scans.map(_own_sums), _added))
    if not clustered:
        return sums
    scores = scans.map(_own_scores)
    if sums.size <= _MOST_GATHERED:
        meats = Blocks([call(_joined_meat, len(point), *scores.nodes)], scores.graph)
    else:
        meats = gathered(session, scores).map(_meat, len(point))
    return _added(sums, session.read("robust", session.merge("robust", meats, _added)))


def _prior_precision(fit: Record, likelihood: Regression, point: Array) -> Array:
    prior = Priors(fit.prior).density(likelihood, None)
    if isinstance(prior, HierarchicalPrior):
        prior = replace(prior, psi=fit.mean[prior.hyperlayout.names].to_numpy())
    factor = positive_factor(-prior(point[None]).about(point).hessian)
    return factor @ factor.T


def robust(fit: Record, source: Source, cluster: Any) -> dict[str, Any]:
    """Return the fields that differ in the fit with the sandwich covariance."""
    origin, working = fit._origin, Working(fit)
    if crossed := origin.multilevel.named(Method.CROSSED):
        raise InputError(f"The crossed factors {crossed} leave no independent clusters, so there is no sandwich.")
    if origin.covariance is not None:
        raise InputError("This fit already has a sandwich covariance. Call `robust` on the fit that it came from.")
    inputs, group, mean = fitted_inputs(origin), integrated_ids(origin), working.gaussian[0]

    def work(session: Session) -> tuple[Regression, _Sums]:
        opened = source.open(session, [inputs], {"cluster": cluster})
        chunks = fitted_chunks(session, opened, 0, inputs, group, tuple(opened.extras.values()))
        (likelihood,) = session.compute("pilot", chunks.select([0]).map(_conditioned, working.likelihood, origin.units))
        return likelihood, _pass(session, chunks, likelihood, to_working(likelihood, mean), cluster is not None)

    likelihood, sums = source.run(work)
    require_fitted_rows(fit, sums.rows, "robust")
    units = "groups" if group and cluster is None else "rows" if cluster is None else "clusters"
    if sums.clusters < 2:
        raise InputError("There is one cluster, and the sandwich needs many.")
    if sums.clusters < _FEW_CLUSTERS:
        warn(
            f"The sandwich rests on {sums.clusters:.0f} {units}, which are too few. Its sds are too small.", DataWarning
        )

    prior = _prior_precision(fit, likelihood, to_working(likelihood, mean))
    bread = covariance_root(sums.information + prior)
    filling = prior + sums.meat * (1 if units == "rows" else sums.clusters / (sums.clusters - 1))
    # An effect whose rows all lie in one cluster belongs to it, prior and all, and their scores cancel.
    nested = np.arange(len(mean))[likelihood.penalised][sums.reached[likelihood.penalised] <= 1]
    filling[nested], filling[:, nested] = 0, 0
    values, vectors = np.linalg.eigh(bread.T @ filling @ bread)
    stretch, bread = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T, dense(likelihood.basis @ bread)
    name = f" of {cluster}" if isinstance(cluster, str) else ""
    fields = {"_origin": replace(origin, covariance=f"sandwich, over {sums.clusters:,.0f} {units}{name}")}
    return fields | _stretched(working, bread, stretch) | {"elbo": np.nan, "elbo_mcse": np.nan}


def _stretched(working: Working, root: Array, stretch: Array) -> dict[str, Any]:
    """Return the posterior with each deviation root @ z turned into root @ stretch @ z.

    Effects keep their own spread given the other parameters, and only follow those.
    """
    fit, (own, shown) = working.fit, working.visible
    posterior, held, mean = fit._posterior, fit._effects, working.gaussian[0]
    if not isinstance(posterior, DrawsPosterior):
        return {"_posterior": GaussianPosterior(posterior.layout, posterior.mean, root @ stretch)}
    model, wanted = (positive_factor(each[own] @ each[own].T) for each in (root, root @ stretch))
    draws, pooled = working.at(slice(None)), posterior.pooled.copy()
    standard = np.linalg.solve(model, (draws - mean)[:, own].T)
    left, _, right = np.linalg.svd(wanted.T @ np.linalg.inv(model).T)  # the rotation that moves the draws least
    moves = np.linalg.solve(model, wanted @ left @ right @ standard) - standard
    draws += (root @ np.linalg.solve(model, root[own]).T @ moves).T
    pooled[:, shown] = draws[:, own]
    if held.draws is not None:
        held = replace(held, draws=draws[:, working.likelihood.penalised].reshape(held.draws.shape).astype(np.float32))
    return {"_posterior": DrawsPosterior(posterior.layout, pooled.reshape(posterior.draws.shape)), "_effects": held}
