"""Leaving out whole groups, whose rows also have levels of other factors that each rest on few rows.

Give each row its Gaussian site. A group's log-likelihood is then a quadratic k + h'v − v'Hv / 2 in the standardised
effects v = (a, b) of the levels that it has. The *inside* levels a have no rows elsewhere, so without the group they
have their prior. The others, b, have their posterior. Given c, the group's density p from all other rows is:

    1 / p = E_b[1 / E_a[likelihood]],    log p = k + h'M⁻¹h / 2 + log |det M| / 2 − log det M_aa,

where M is H plus 1 for each of a, and less 1 for each of b. All the groups of a block make one sparse matrix.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from ...core.effects import GroupEffects, lower_roots
from ...core.errors import InputError
from ...core.matrices import scaled_rows
from ...core.units import Array, Matrix, Units
from ..posterior.joint import Joint
from ..rows.conditioning import LEVEL, Conditioning
from ..rows.likelihood import RowModel
from .sites import row_sites

_MAX_LINKED = 3000  # of a group's levels, beside those of its largest factor. They can make a dense matrix.


def _independent(joint: Joint, effects: GroupEffects) -> GroupEffects:
    """Return effects that are part of c as slopes on the coefficients alone, with the rest as independent noise."""
    if effects.noisy:
        return effects
    loadings, fixed = effects.slopes @ joint.root[: effects.slopes.shape[1]], joint.root[: joint.fixed]
    slopes = np.linalg.lstsq(fixed.T, loadings.T)[0].T
    rest = (loadings - slopes @ fixed).reshape(*effects.means.shape, -1)
    return replace(effects, slopes=slopes, noise=rest @ rest.swapaxes(1, 2))


def _solved(matrix: Matrix, right: Array, owners: Array, count: int) -> tuple[Array, Array, Array]:
    """Return by group h'M⁻¹h, log |det M|, and the number of negative eigenvalues."""
    if not len(right):
        return np.zeros(count), np.zeros(count), np.zeros(count)
    factor = sparse.linalg.splu(sparse.csc_array(matrix), "NATURAL", 0.0, options={"SymmetricMode": True})
    pivots = factor.U.diagonal()[factor.perm_c]
    squares, logs, negative = (
        np.bincount(owners, each, count) for each in (right * factor.solve(right), np.log(np.abs(pivots)), pivots < 0)
    )
    return squares, logs, negative


@dataclass(frozen=True, eq=False)
class LeftOutGroups:
    model: RowModel  # with every factor's effects
    inside: dict[str, Array]  # for the factors in v, whether each level's rows all lie in one group
    points: Array  # of the whole of c

    @cached_property
    def _outside(self) -> Conditioning:
        conditioning = self.model.conditioning
        own = {name: _independent(conditioning.joint, conditioning.known[name]) for name in self.inside}
        return replace(conditioning, known=conditioning.known | own)

    @cached_property
    def _priors(self) -> dict[str, Array]:
        return {name: self.model.conditioning.joint.prior(name) for name in self.model.conditioning.known}

    def _variables(self, rows: Units, owner: Array) -> tuple[Array, Array, Array]:
        """Return each row's entries of v, and for each entry its group and whether it is inside.

        Entries with fewer rows come first, which keeps the factor of M sparse.
        """
        known, places, first, counts = self.model.conditioning.known, [], 0, []
        for name in self.inside:
            pairs, size = pd.factorize(owner * len(known[name]) + rows[LEVEL + name])[0], known[name].size
            places.append(first + pairs[:, None] * size + np.arange(size))
            first += (pairs.max() + 1) * size
            counts.append(np.bincount(owner[np.unique(pairs, return_index=True)[1]], minlength=len(rows)) * size)
        if (np.sum(counts, axis=0) - np.max(counts, axis=0)).max() > _MAX_LINKED:
            raise InputError(
                f"One of these groups has over {_MAX_LINKED:,} levels of each of two other factors, which ties it to "
                "too much of the model to be left out without a refit. Choose a finer `unit`."
            )
        columns = np.hstack(places)
        columns = np.argsort(np.argsort(np.bincount(columns.ravel()), kind="stable"))[columns]
        owners, inside = np.empty(first, np.intp), np.empty(first, bool)
        owners[columns] = owner[:, None]
        inside[columns] = np.hstack(
            [self.inside[name][rows[LEVEL + name], None].repeat(known[name].size, 1) for name in self.inside]
        )
        return columns, owners, inside

    def __call__(self, rows: Units) -> tuple[Array, Array, Array]:
        """Return log p and log E[likelihood] over a and b, each as (points, groups); and whether p has no limit."""
        conditioning, joint, count = self.model.conditioning, self.model.conditioning.joint, len(rows)
        whole, owner = conditioning.of(rows), np.repeat(np.arange(count), rows.lengths)
        sites = row_sites(self.model, rows, whole, self._priors)
        slope, weight = sites.repeats * sites.slope, sites.repeats * sites.weight
        levels = {
            LEVEL + name: np.where(own[rows[LEVEL + name]], -1, rows[LEVEL + name]) for name, own in self.inside.items()
        }
        given, (columns, owners, inside) = self._outside.of(Units(rows.columns | levels)), self._variables(rows, owner)
        outer = {
            name: np.einsum("ni,nij->nj", part.Z - part.unknown, self._outside.known[name].roots[rows[LEVEL + name]])
            for name in self.inside
            for part in [given.parts[name]]
        }
        start, values, fitted, improper = np.nan_to_num(given.mean - whole.mean), [], [], np.zeros(count, bool)
        for point in self.points:
            steps, parameters = point - joint.mean, point[None, joint.parameters]
            inner = {name: given.parts[name].unknown @ lower_roots(joint.priors(name, parameters))[0] for name in outer}
            entries = np.hstack([outer[name] + inner[name] for name in outer]).ravel()
            G = sparse.csr_array((entries, columns.ravel(), np.arange(rows.rows + 1) * columns.shape[1]))
            delta, places = start + given.X @ steps[: given.X.shape[1]], self.model.further_positions
            further = sum(own @ steps[each] for own, each in zip(sites.scores, places, strict=False))
            constant = sites.repeats * (sites.log_mean + further - further**2 / 2) + delta * (
                slope - weight * delta / 2
            )
            matrix, right = (
                G.T @ scaled_rows(G, weight) + sparse.diags_array(2.0 * inside - 1),
                G.T @ (slope - weight * delta),
            )
            squares, logs, negative = _solved(matrix, right, owners, count)
            own = _solved(matrix.tocsr()[inside][:, inside], right[inside], owners[inside], count)[1]
            values.append(np.bincount(owner, constant, count) + (squares + logs) / 2 - own)
            squares, logs, _ = _solved(matrix + sparse.diags_array(2.0 * ~inside), right, owners, count)
            fitted.append(np.bincount(owner, constant, count) + (squares - logs) / 2)
            improper |= negative != np.bincount(owners, ~inside, count)
        return np.array(values), np.array(fitted), improper
