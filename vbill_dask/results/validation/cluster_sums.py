"""The sums over rows that a sandwich is made of: the information H, and the squares M of the clusters' scores."""

import uuid
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ...core.matrices import block_rows, dense, gram, scaled_rows, side_by_side, summed_by
from ...core.units import TINY, Array, Matrix, Units
from ...data.shuffle import gathered
from ...engine.blocks import Blocks, call
from ...engine.session import Session
from ...likelihood.regression import Regression
from ...likelihood.summary import Sums
from ..rows.conditioning import LEVEL
from ..rows.fingerprint import RowSums
from ..rows.likelihood import RowModel
from .sites import row_sites

_MAX_GATHERED = 100e6  # bytes of clusters' partial sums that one task adds up; more are shuffled
_SMALL_ROW = 100  # bytes of a unit's scores; a whole chunk's can then wait to be added up once
_SUSPECTS = 8  # clusters of a chunk whose share of each coefficient is measured
_SCREENED = 200  # coefficients, the least precise first, by which those are picked


class ClusterSums(NamedTuple):
    information: Array  # H
    meat: Array  # M
    rows: RowSums
    clusters: float
    shares: Sums  # for some clusters that may be large, a lower bound on their shares of the coefficients' variances
    spanning: int = 0  # units whose rows lie in several clusters
    size: int = 0  # in bytes, of the partial sums that are not yet in M


def _added(*parts: ClusterSums) -> ClusterSums:
    return ClusterSums(*(reduce(add, each) for each in zip(*parts, strict=True)))


@dataclass(frozen=True)
class _Scanned:
    sums: ClusterSums
    scores: Units  # summed by cluster, within one chunk

    def __len__(self) -> int:
        return self.scores.rows

    def __sizeof__(self) -> int:
        return self.scores.nbytes


def _by_cluster(keys: Array, scores: Matrix) -> Units:
    codes, distinct = pd.factorize(keys)
    totals = summed_by(codes, len(distinct), np.ones(len(codes))) @ scores
    return Units({"group": distinct, "scores": totals if isinstance(totals, np.ndarray) else totals.tocsr()})


def _meat(size: int, *parts: Units) -> ClusterSums:
    joined = Units.concatenate(parts)
    scores = _by_cluster(joined["group"], joined["scores"])["scores"] if joined.rows else np.zeros((0, size))
    return ClusterSums(np.zeros((size, size)), gram(scores), RowSums(), scores.shape[0], Sums())


def _own_meat(part: Units, size: int) -> ClusterSums:
    return _meat(size, part)


def _unclustered(units: Units) -> Units:
    return Units({name: a for name, a in units.columns.items() if name != "cluster"}, units.starts)


@dataclass(frozen=True, eq=False)
class Scorer:
    """Computes a chunk's scores and information.

    Where effects have noise, their variances have no scores, and keep their posterior.
    """

    model: RowModel
    apart: RowModel  # without the slopes of the `confined` levels
    confined: dict[str, Array]
    likelihood: Regression  # the model's, in working coordinates that suit the data

    @property
    def size(self) -> int:
        layout = self.likelihood.layout
        return layout.variances.start if self.model.conditioning.noisy else len(layout)

    @cached_property
    def further(self) -> tuple[Array, Array]:
        """Where effects have noise, the further predictors' posterior precision, and a matrix for their scores.

        Their scores hold the variances fixed. The matrix makes a model that is right keep its own covariance.
        """
        joint = self.model.conditioning.joint
        count, variances = self.size - self.model.conditioning.width, joint.parameters[joint.posterior.layout.variances]
        root = joint.root[np.concatenate([*self.model.further_positions, variances])]
        marginal, given = np.linalg.inv(root[:count] @ root[:count].T), np.linalg.inv(root @ root.T)[:count, :count]
        return marginal, np.linalg.solve(np.linalg.cholesky(given).T, np.linalg.cholesky(marginal).T)

    @cached_property
    def _working(self) -> tuple[Array, Array]:
        """The posterior mean, and for each fixed coefficient its covariance with all, over its own sd."""
        joint, positions = self.model.conditioning.joint, self.model.positions
        root, fixed = joint.root[positions], joint.root[: joint.fixed]
        both = np.column_stack([joint.mean[positions], root @ fixed.T / np.linalg.norm(fixed, axis=1)])
        both = sparse.linalg.spsolve_triangular(self.likelihood.basis, both, lower=False)
        return both[:, 0], both[:, 1:]

    @cached_property
    def _priors(self) -> dict[str, Array]:
        return {name: self.model.conditioning.joint.prior(name) for name in self.model.conditioning.known}

    def _noisy_terms(self, rows: Units) -> tuple[Matrix, Array]:
        """Return one repeat's scores, and the information. A level that is not confined has taken up some of each of
        its rows' residuals, and the scores are scaled back up for that, as in MacKinnon and White's HC2.
        """
        given = self.model.conditioning.of(rows)
        sites = row_sites(self.model, rows, given, self._priors)
        taken = np.zeros(rows.rows)
        for name, part in given.parts.items():
            taken += part.variance * (~self.confined[name][rows[LEVEL + name]] if self.confined else 1)
        scale = np.maximum(1 - sites.weight * np.minimum(taken, sites.variance), TINY) ** -0.5
        whole, apart = (
            self.likelihood.ready(each)["X"] for each in (self.model.units(rows, given), self.apart.units(rows))
        )
        further = [side_by_side(sites.scores) @ self.further[1]] if sites.scores else []
        return scaled_rows(side_by_side([scaled_rows(apart, sites.slope), *further]), scale), gram(
            whole, sites.repeats * sites.weight
        )

    def _shares(self, units: Units, keys: Array | None) -> Sums:
        """Measure the clusters of the rows that lie farthest out. With no keys, each unit is a cluster of its own."""
        (point, directions), width, shares = self._working, units["X"].shape[1], Sums()
        screened = directions[:width, np.argsort(-np.abs(directions[:width]).max(axis=0))[:_SCREENED]]
        farthest = np.zeros((2, screened.shape[1]))
        first = 0
        for _, block in units.blocks(block_rows(units["X"])):
            reach = np.abs(screened.T @ self.likelihood.ready(block, arranged=False)["X"].T)
            rows = reach.argmax(axis=1)
            own = np.array([reach[np.arange(len(rows)), rows], first + rows])
            farthest, first = np.where(own[0] > farthest[0], own, farthest), first + block.rows
        suspects = np.searchsorted(units.bounds, farthest[1, np.argsort(-farthest[0])], "right") - 1
        for key in pd.unique(suspects if keys is None else keys[suspects])[:_SUSPECTS]:
            some = units.take(np.array([key]) if keys is None else np.flatnonzero(keys == key))
            if (
                keys is None and some.starts is None and "weights" in some.columns and not self.likelihood.sampled
            ):  # each repeat is a cluster
                some = Units(some.columns | {"weights": np.minimum(some["weights"], 1)})
            share = -np.einsum("ij,ij->j", directions, self.likelihood.expand(some, point).hessian @ directions)
            shares[uuid.uuid4().hex if keys is None else str(key)] = share
        return shares

    def __call__(self, rows: Units) -> _Scanned:
        size, point, parts = self.size, self._working[0], [Units({"group": np.zeros(0, np.int64)})]
        information, meat, count, rows = (
            np.zeros((size, size)),
            np.zeros((size, size)),
            0.0,
            self.likelihood.checked(rows),
        )
        if not rows.rows:
            return _Scanned(ClusterSums(information, meat, RowSums(0, rows.dropped), 0, Sums()), parts[0])
        rows, noisy = self.model.conditioning.placed(rows), self.model.conditioning.noisy
        keys = rows["cluster"][rows.bounds[:-1]] if "cluster" in rows.columns else None
        if keys is not None and rows.starts is not None and (rows["cluster"] != keys.repeat(rows.lengths)).any():
            return _Scanned(ClusterSums(information, meat, RowSums(), 0, Sums(), spanning=1), parts[0])
        rows = _unclustered(rows)
        units = self.model.units(rows)
        for span, block in rows.blocks(block_rows(units["X"])):
            own = units.between(span.start, span.stop)
            if noisy:
                scores, more = self._noisy_terms(block)
                information[: len(more), : len(more)] += more
            else:
                apart = self.apart.units(block) if any(map(np.any, self.confined.values())) else own
                scores = self.likelihood.unit_terms(apart, point).scores
            weights = self.likelihood.ready(own).get("weights") if block.starts is None else None
            if keys is None:
                if weights is not None and self.likelihood.sampled:  # a row is one cluster, with a weighted score
                    meat, count = meat + gram(scores, weights**2), count + len(block)
                else:  # each of a row's repeats is a cluster
                    meat += gram(scores, weights)
                    count += len(block) if weights is None else weights.sum()
                continue
            part = Units({"group": keys[span], "scores": scores if weights is None else scaled_rows(scores, weights)})
            parts.append(part if part.nbytes < _SMALL_ROW * part.rows else _by_cluster(part["group"], part["scores"]))
        joined = Units.concatenate(parts)
        joined = _by_cluster(joined["group"], joined["scores"]) if joined.rows else joined
        information = information if noisy else -self.likelihood.expand(units, point).hessian
        sums = RowSums.of(self.model.origin, rows)
        return _Scanned(
            ClusterSums(dense(information), meat, sums, count, self._shares(units, keys), 0, joined.nbytes), joined
        )


def _scan(rows: Units, scorer: Scorer) -> _Scanned:
    return scorer(rows)


def _own_sums(scanned: _Scanned) -> ClusterSums:
    return scanned.sums


def _own_scores(scanned: _Scanned) -> Units:
    return scanned.scores


def cluster_sums(session: Session, chunks: Blocks, scorer: Scorer, clustered: bool) -> ClusterSums:
    """Read the rows. Unless they are `clustered` by a column of keys, each unit is a cluster."""
    scans = chunks.map(_scan, *session.share([scorer]))
    scans = session.hold("scores", scans) if clustered else scans
    sums = session.read("robust", session.merge("robust", scans.map(_own_sums), _added))
    if scorer.model.conditioning.noisy:
        own = slice(scorer.model.conditioning.width, None)
        sums.information[own, own] = scorer.further[0]
    if not clustered or sums.spanning:
        return sums
    scores = scans.map(_own_scores)
    if sums.size <= _MAX_GATHERED:
        meats = Blocks([call(_meat, scorer.size, *scores.nodes)], scores.graph)
    else:
        meats = gathered(session, scores).map(_own_meat, scorer.size)
    return _added(sums, session.read("robust", session.merge("robust", meats, _added)))
