"""The joint posterior of a fit's parameters and its group effects.

Every level's effects are a mean, slopes on one shared vector c, and noise of their own: see `GroupEffects`.
In order, c has

1. the coefficients of the first predictor;
2. the coefficients of smooths, and any effects that were drawn together with the parameters;
3. the other parameters;
4. the mean over its levels of each effect in 2, which lets a sparse row say "all levels alike";
5. standard normals, for what the levels of several factors share.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from ...core.covariance import block_covariances
from ...core.draws import whitened
from ...core.effects import GroupEffects
from ...core.layout import Variances
from ...core.matrices import added, widened
from ...core.relations import KnownPrecision
from ...core.structure import Structure
from ...core.units import Array, Matrix
from ...data.factors import without_labels
from ...data.level_ids import LevelIds
from .forms import DrawsPosterior, Posterior, fixed_points

_MAX_ROOT_DRAWS = 8192  # which give an sd to about 1%
_GAUSSIAN_PAIRS = (8, 32)  # the fewest and most mirrored pairs of points; each point costs a read of every group
_POINT_ROWS = 4e6  # points times rows, which take a few seconds to integrate
_POINTS = (12, 256)  # the fewest and the most; a skewed posterior needs the most, but then the rows are few


@dataclass(frozen=True, eq=False)
class HeldEffects:
    """What a fit stores of its group effects and smooths."""

    draws: Array | None = None  # part 2 of c, in float32, joint with the parameters' draws: (chains, draws, columns)
    factors: dict[str, GroupEffects] = field(default_factory=dict)  # the factors that are not among those
    normals: int = 0  # the size of part 5

    @property
    def pooled(self) -> Array:
        """The chains end to end, as (draws, columns)."""
        assert self.draws is not None
        return self.draws.reshape(-1, self.draws.shape[-1])


def _matched(values: Array, chosen: Array) -> Array:
    """Return the chosen draws, moved to have the mean of all, and their covariance if there are enough."""
    mean = values.mean(axis=0)
    if len(chosen) <= values.shape[1]:
        return values[chosen] - values[chosen].mean(axis=0) + mean
    standard, factor = np.linalg.qr(values - mean)
    return mean + whitened(standard[chosen] - standard[chosen].mean(axis=0)) @ factor / np.sqrt(len(values))


@dataclass(frozen=True, eq=False)
class Joint:
    posterior: Posterior
    held: HeldEffects
    structure: Structure

    @property
    def fixed(self) -> int:
        """Where the fixed coefficients end in the shared vector c."""
        return self.posterior.layout.mean.stop

    @property
    def columns(self) -> int:
        """Where the coefficients of smooths and effects end in c."""
        return self.fixed + self.structure.width

    @cached_property
    def parameters(self) -> Array:
        """The position in c of each of the posterior's parameters."""
        return np.r_[: self.fixed, self.columns : self.structure.width + len(self.posterior.names)]

    @cached_property
    def level_means(self) -> dict[tuple[str, str], tuple[int, Array]]:
        """By factor and effect, a position in part 4, and the positions whose mean it is."""
        levels = {
            (factor, effect): self.fixed + own
            for factor, positions in self.structure.column_positions.items()
            for effect, own in zip(self.structure.effect_names(factor), positions.T, strict=True)
        }
        return {key: (k, own) for k, (key, own) in enumerate(levels.items(), self.parameters[-1] + 1 if levels else 0)}

    @property
    def size(self) -> int:
        """The length of c."""
        return self.structure.width + len(self.parameters) + len(self.level_means) + self.held.normals

    def variances(self, factor: str) -> Array:
        """Return the positions among the parameters of a factor's variances and correlations."""
        spans = [span for _, span in self.posterior.layout.of(Variances)]
        return np.concatenate([np.r_[spans[k]] for k in self.structure.term_positions(factor)]).astype(int)

    def priors(self, factor: str, parameters: Array) -> Array:
        """Return the covariance of a level's effects before any rows are seen, as (draws, q, q).

        Where the levels are related, it is that of a typical one.
        """
        sizes = tuple(self.structure.terms[k].size for k in self.structure.term_positions(factor))
        own, relation = parameters[:, self.variances(factor)], self.structure.factors[factor].relation
        if factor in self.structure.absorbed:  # whose unseen levels are never averaged over
            return np.zeros((len(parameters), 1, 1))
        if isinstance(relation, KnownPrecision):
            return block_covariances(own, sizes) * relation.variance
        return block_covariances(own if relation is None else own[:, :1], sizes)

    def prior(self, factor: str) -> Array:
        """Return the posterior mean of that covariance."""
        return self.priors(factor, self.posterior.spread_points).mean(axis=0)

    @cached_property
    def effects(self) -> dict[str, GroupEffects]:
        """Each factor's effects, in the formula's order, unless the fit has left them out."""
        effects = dict(self.held.factors)
        for name, positions in self.structure.column_positions.items():
            factor, places = self.structure.factors[name], self.fixed + positions.ravel()
            assert factor.keys is not None
            entries = np.ones(len(places)), places, np.arange(len(places) + 1)
            own = self.mean[self.fixed + positions], np.zeros((*positions.shape, positions.shape[1]))
            labeller = None if factor.labels is None else LevelIds.labelled(factor.keys, factor.labels)
            slopes = sparse.csr_array(entries, (len(places), self.columns))
            effects[name] = GroupEffects(factor.keys, *own, slopes, labeller=labeller)
        return {name: effects[name] for name in self.structure.factor_names if name in effects}

    def without_levels(self) -> "Joint":
        """Return a copy that is light enough to send to workers, and has the same c."""
        return Joint(self.posterior, replace(self.held, factors={}), without_labels(self.structure))

    def stacked(self, parameters: Array, columns: Array | None, normals: Array) -> Array:
        """Return c from its parts. Each has a row for each draw."""
        own = np.hstack([parameters[:, : self.fixed], *([] if columns is None else [columns])])
        means = [own[:, positions].mean(axis=1, keepdims=True) for _, positions in self.level_means.values()]
        return np.hstack([own, parameters[:, self.fixed :], *means, normals])

    def at(self, positions: Array | slice) -> Array:
        """Return c at these draws, of a posterior that is held as draws."""
        assert isinstance(self.posterior, DrawsPosterior)
        pooled = self.posterior.pooled
        normals = np.random.default_rng(0).standard_normal((len(pooled), self.held.normals))
        columns = self.held.pooled[positions] if self.structure.width else None
        return self.stacked(pooled[positions], columns, normals[positions])

    def random(self, count: int, rng: np.random.Generator) -> Array:
        """Return random draws of c."""
        if isinstance(self.posterior, DrawsPosterior):
            return self.at(self.posterior.positions(count, rng))
        return self.stacked(self.posterior.sample(count, rng), None, rng.standard_normal((count, self.held.normals)))

    def representative(self) -> Array:
        """Return c at the posterior's representative draws. The normals are made exactly uncorrelated with those."""
        posterior, parameters = self.posterior, self.posterior.representative
        columns = self.held.pooled[posterior.chosen] if self.structure.width else None  # type: ignore[attr-defined]
        normals = fixed_points(len(parameters), self.held.normals + 1)[:, 1:]
        if self.held.normals:
            others = np.column_stack([np.ones(len(parameters)), parameters])[:, : len(parameters) // 2]
            normals = whitened(normals - others @ np.linalg.lstsq(others, normals)[0])
        return self.stacked(parameters, columns, normals)

    @cached_property
    def mean(self) -> Array:
        columns = self.held.pooled.mean(axis=0, dtype=np.float64)[None] if self.structure.width else None
        return self.stacked(self.posterior.mean[None], columns, np.zeros((1, self.held.normals)))[0]

    def _root(self, step: int) -> Array:
        own = self.size - self.held.normals
        if self.structure.width:
            deviations = (self.at(slice(None, None, step)) - self.mean)[:, :own]
            root = deviations.T / np.sqrt(len(deviations))
        else:
            root = self.posterior.root
        return np.block(
            [
                [root, np.zeros((own, self.held.normals))],
                [np.zeros((self.held.normals, root.shape[1])), np.eye(self.held.normals)],
            ]
        )

    @cached_property
    def root(self) -> Array:
        """A matrix R, whose RR' is the covariance of c."""
        if not self.structure.width:
            return self._root(1)
        root = self._root(-(-len(self.held.pooled) // _MAX_ROOT_DRAWS))
        return np.linalg.qr(root.T).R.T if len(root) < root.shape[1] else root

    def covariances(self, effects: GroupEffects) -> Array:
        """Return the posterior covariance of each level's effects, as (levels, q, q)."""
        return effects.covariances(self.root if effects.noisy else self._root(1))

    def on_columns(self, slopes: Matrix) -> Matrix:
        """Return slopes on parts 1 and 2 of c alone."""
        own = widened(slopes[:, : self.columns], self.columns)
        for k, positions in self.level_means.values():
            if k < slopes.shape[1] and abs(slopes[:, [k]]).sum():
                spread = np.bincount(positions, minlength=self.columns)[None] / len(positions)
                own = added(own, sparse.csr_array(slopes[:, [k]]) @ sparse.csr_array(spread))
        return own

    def points(self, positions: Array, rows: int, chosen: Array | None = None) -> Array:
        """Return a few equally weighted points of these entries of c, to average over.

        They have the posterior's mean, and its covariance too unless the entries outnumber them. A fit to more `rows`
        gets fewer, since each costs a read of the rows, and its posterior is nearer to Gaussian. Draws can be `chosen`.
        """
        if not isinstance(self.posterior, DrawsPosterior):
            size = self.root.shape[1]
            steps = whitened(fixed_points(int(np.clip(size, *_GAUSSIAN_PAIRS)), size)) @ self.root[positions].T
            return self.mean[positions] + np.concatenate([steps, -steps])
        if chosen is None:
            chosen = self.posterior.chosen[: int(np.clip(_POINT_ROWS / max(rows, 1), *_POINTS))]
        distinct, places = np.unique(positions, return_inverse=True)
        values = self.at(slice(None))[:, distinct]
        if len(chosen) > len(distinct):
            return _matched(values, chosen)[:, places]
        parts = np.split(values, [np.searchsorted(distinct, self.columns)], axis=1)  # the variances matter most
        return np.hstack([_matched(part, chosen) for part in parts])[:, places]
