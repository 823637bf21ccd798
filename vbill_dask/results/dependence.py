"""How an integrated factor's effects depend on the coefficients, and how a table records that.

Given the coefficients c, a group's effects are mean + A (c − E[c]) + e, with e independent of c. The rows of a long
group fix the sum of its effect and the intercept far better than either, so an interval needs A.

A table has `slope(name)` for A's entry on each fixed coefficient and each of a smooth's. For each effect of a factor
that was fitted as columns it has three numbers: a slope on the mean over the levels, the position of the level that
weighs most, and a further slope on that. This is exact for a nested factor. `rest(effect)` is the covariance of e, and
`check` ties a row to its mean, its sd and the fit, so that an edited row is noticed.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from ..core.covariance import covariance_at
from ..core.matrices import dense
from ..core.units import Array, Matrix, Units
from ..likelihood.panels.model import Panel
from ..likelihood.predictors import linear_predictors
from .joint import Joint

_BLOCK_CELLS = 2_000_000  # of the dense products that are held at once


def sensitivities(model: Panel, units: Units, point: Array, means: Array) -> Matrix:
    """Return A, sparse, with a row for each panel and effect. `means` has the effects, as (panels, q).

    With the rows' curvatures W and the effects' prior covariance S, A = −(Z'WZ + S⁻¹)⁻¹ Z'WX.
    """
    units, (panels, size) = model.ready(units), means.shape
    Z, owner = units.columns.get("Z", np.ones((units.rows, 1))), np.repeat(np.arange(panels), units.lengths)
    eta, *others = (each[0] for each in linear_predictors(model.layout, units, point[None]))
    terms = model.family.kernel(units["y"], units.get("trials"), eta + np.sum(Z * means[owner], axis=1), others)
    weighted = Z * np.maximum(np.broadcast_to(terms.weighted(units.get("weights")).curvature, len(Z)), 0)[:, None]
    root = covariance_at(tuple(point[model.layout.variances]), model.layout.sizes).root
    information = np.add.reduceat(weighted[:, :, None] * Z[:, None], units.bounds[:-1])
    covariances = root @ np.linalg.inv(np.eye(size) + root.T @ information @ root) @ root.T
    pulls = -np.einsum("nij,nj->ni", covariances[owner], weighted)
    places = (owner[:, None] * size + np.arange(size)).ravel()
    by_row = sparse.csc_array((pulls.ravel(), places, np.arange(len(Z) + 1) * size), (panels * size, len(Z)))
    return sparse.csr_array(by_row.tocsr() @ units["X"])


def implied_covariances(slopes: Matrix, root: Array, size: int) -> Array:
    """Return each panel's A RR' A', as (panels, q, q)."""
    step, parts = size * max(_BLOCK_CELLS // (size * root.shape[1]), 1), [np.zeros((0, size, size))]
    for first in range(0, slopes.shape[0], step):
        loadings = (slopes[first : first + step] @ root[: slopes.shape[1]]).reshape(-1, size, root.shape[1])
        parts.append(np.einsum("pid,pjd->pij", loadings, loadings))
    return np.concatenate(parts)


@dataclass(frozen=True, eq=False)
class Dependence:
    """Writes A as a table's columns, and reads it back."""

    joint: Joint

    @cached_property
    def _plain(self) -> dict[str, int]:
        """The columns that hold one entry of A, with its position."""
        joint = self.joint
        names = {f"slope({name})": j for j, name in enumerate(joint.posterior.names[: joint.fixed])}
        for term, span, levels in joint.structure.columns:
            if term.basis:
                names |= {f"slope({term.variances.group}[{j}])": joint.fixed + span.start + j for j in range(levels)}
        return names

    @property
    def _triples(self) -> list[list[str]]:
        return [
            [f"{kind}({effect}|{factor})" for kind in ("slope_all", "level", "slope_level")]
            for factor, effect in self.joint.effects
        ]

    @property
    def names(self) -> list[str]:
        """The columns that `write` gives."""
        return [*self._plain, *(name for triple in self._triples for name in triple)]

    def check(self, means: Array, sds: Array) -> Array:
        """Return a number for each row that changes with its mean, its sd or the fit."""
        posterior = self.joint.posterior
        return means / np.maximum(sds, 1e-300) + np.log(np.maximum(sds, 1e-300)) + np.log(posterior.sd).mean()

    def write(self, slopes: Matrix) -> Array:
        """Return the columns' values, for an A on the columns of X."""
        columns = [dense(slopes[:, list(self._plain.values())])]
        for positions in self.joint.effects.values():
            own, levels = slopes[:, positions], len(positions)
            largest = np.ravel(abs(own).argmax(axis=1))
            total, peak = np.ravel(own.sum(axis=1)), np.ravel(dense(own[np.arange(len(largest)), largest]))
            each = (total - peak) / max(levels - 1, 1)  # the average slope on the other levels
            columns.append(np.column_stack([each * levels, largest, peak - each]))
        return np.hstack(columns)

    def read(self, values: Array) -> Matrix:
        """Return A, on all the joint coefficients, from the columns' values."""
        rows, plain = len(values), len(self._plain)
        entries, places = [values[:, :plain]], [np.tile(np.array(list(self._plain.values()), int), (rows, 1))]
        for k, positions in enumerate(self.joint.effects.values()):
            overall, level, further = values[:, plain + 3 * k : plain + 3 * k + 3].T
            entries.append(np.column_stack([overall, further]))
            chosen = positions.take(level.astype(int), mode="clip")
            places.append(np.column_stack([np.full(rows, self.joint.fitted + k), chosen]))
        data, columns = np.hstack(entries), np.hstack(places)
        starts = np.arange(rows + 1) * data.shape[1]
        return sparse.csr_array((data.ravel(), columns.ravel(), starts), (rows, self.joint.size))
