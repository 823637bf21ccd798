"""Rows' linear predictors, as functions of the shared vector c and of each level's own noise."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from ...core.effects import GroupEffects
from ...core.errors import DataWarning, InputError, listing, warn
from ...core.layout import MEAN
from ...core.matrices import added
from ...core.units import Array, Matrix, Units
from ...data.columns import Column, Labels, kind_of
from ...data.factors import KEY, factor_labels, key_positions
from ...data.grouping import group_keys, joint_keys
from ...data.padding import Padding, respelled
from ..posterior.joint import Joint
from ..prediction.expectation import skew_shift
from .inputs import Inputs

# Before a factor's name: the rows' positions among its known levels, and whether each row has an id.
LEVEL, PRESENT = "level:", "present:"


class FactorRows(NamedTuple):
    """One grouping factor's part in some rows' predictor."""

    Z: Array  # its columns: (rows, q)
    levels: Array | None  # the positions of the rows' known effects, with −1 where there are none
    variance: Array  # of what the noise of those effects adds

    @property
    def unknown(self) -> Array:
        """Z in the rows whose effects are not known, and zeros in the others."""
        return self.Z if self.levels is None else self.Z * (self.levels < 0)[:, None]


@dataclass(frozen=True)
class Given:
    """Some rows' predictor, given the known effects: mean + X (c − E[c]) + noise, plus any effects that are unknown."""

    mean: Array
    X: Matrix  # on the leading entries of c
    parts: dict[str, FactorRows]

    @property
    def variance(self) -> Array:
        """The variance of the noise in each row."""
        return sum((part.variance for part in self.parts.values()), np.zeros(len(self.mean)))

    @property
    def unknown(self) -> dict[str, Array]:
        """`FactorRows.unknown` of each factor that has any."""
        return {name: Z for name, part in self.parts.items() if (Z := part.unknown).any()}

    def spread(self, priors: dict[str, Array]) -> Array:
        """Return the variance of the unknown effects, given each factor's covariance."""
        parts = (np.einsum("ni,ij,nj->n", Z, priors[name], Z) for name, Z in self.unknown.items())
        return sum(parts, np.zeros(len(self.mean)))


def _label_keys(ids: list[Column]) -> Array:
    """Return the keys of the labels of some combinations, by which a table knows those that the fit does not hold."""
    _, first, levels = np.unique(joint_keys(ids), return_index=True, return_inverse=True)
    return group_keys(Labels(levels, pd.Index(factor_labels([column[first] for column in ids]))))


@dataclass(frozen=True, eq=False)
class Conditioning:
    """The group effects that are taken as known. Those of any other factor or level have their prior."""

    joint: Joint
    known: dict[str, GroupEffects] = field(default_factory=dict)
    kinds: dict[str, str] = field(default_factory=dict)  # of each known factor's ids, by `kind_of`
    tabled: tuple[str, ...] = ()  # the factors whose effects came from a table
    padding: Padding = field(default_factory=dict)  # of the tables' ids, by factor, where the fit has none to go by
    link: Any = None  # if given, the mean moves so that the link's average allows for skewed noise

    @staticmethod
    def on(joint: Joint, known: dict[str, GroupEffects], **fields: Any) -> "Conditioning":
        """Return a conditioning on the known effects, without unused levels and without labels."""
        light = {name: replace(effects, labeller=None) for name, effects in known.items()}
        return Conditioning(joint.without_levels(), light, **fields)

    @property
    def width(self) -> int:
        """The number of columns of `Given.X`."""
        return max([self.joint.columns, *(effects.slopes.shape[1] for effects in self.known.values())])

    @property
    def noisy(self) -> bool:
        return any(effects.noisy for effects in self.known.values())

    def rows(self, inputs: Inputs, chunk: dict[str, Any], count: int) -> tuple[Units, Array]:
        """Return a chunk's complete rows in the form that `of` takes, and their positions. Ids may be missing."""
        units, kept = inputs.located(chunk, count)
        columns = dict(units.columns)
        for name in inputs.factors if len(kept) else ():
            (ids, present), keys = inputs.ids(chunk, name, kept), np.zeros(len(kept), np.int64)
            ids = [respelled(name, each, self.padding) for each in ids]
            keys[present] = joint_keys(ids) if present.any() else 0
            columns |= {KEY + name: keys, PRESENT + name: present}
            if name in self.known:
                columns[LEVEL + name] = levels = np.full(len(kept), -1)
                levels[present] = self._levels(name, ids, keys[present]) if present.any() else -1
        units = Units(columns)
        for name in self.joint.structure.absorbed:
            if len(kept) and (unseen := units[LEVEL + name] < 0).any():
                warn(
                    f"Some rows have a level of {name!r} that was not fitted, or was dropped as a singleton or as "
                    "separated. An absorbed effect cannot be guessed, so they are NaN in predictions, and left out of "
                    "averages.",
                    DataWarning,
                )
                units, kept = units.take(np.flatnonzero(~unseen)), kept[~unseen]
        return units, kept

    def _levels(self, name: str, ids: list[Column], keys: Array) -> Array:
        known = self.known[name].keys
        levels, kind = key_positions(known, keys), kind_of(ids[0]) if len(ids) == 1 else "text"
        if name in self.tabled and len(ids) > 1 and (unseen := levels < 0).any():
            levels[unseen] = key_positions(known, _label_keys([column[unseen] for column in ids]))
        if self.kinds.get(name, kind) != kind and levels.max() < 0:
            source = "`group_effects`" if name in self.tabled else "the fit"
            raise InputError(
                f"The ids of {name!r} are {kind} in the data and {self.kinds[name]} in {source}, and none match."
            )
        if self.joint.structure.kind(name) == "bym2" and name not in self.tabled and (unseen := levels < 0).any():
            shown = listing(dict.fromkeys(factor_labels([column[unseen] for column in ids])), 5)
            warn(f"The graph of {name} lacks {shown}, so their effects are taken as unknown.", DataWarning)
        return levels

    def placed(self, units: Units) -> Units:
        """Return `Inputs.expanded` rows, which all have every factor's keys, in the form that `of` takes."""
        levels = {LEVEL + name: key_positions(own.keys, units[KEY + name]) for name, own in self.known.items()}
        return replace(units, columns=units.columns | levels)

    def _columns(self, units: Units, predictor: str) -> Matrix:
        """Return a predictor's smooths' columns, and the first one's fixed columns too."""
        joint, X = self.joint, units["X"] if predictor == MEAN else sparse.csr_array((units.rows, 0))
        for term, span, *_ in joint.structure.columns:
            if term.basis and term.predictor == predictor:
                own = sparse.csr_array(units[f"term{joint.structure.terms.index(term)}"])
                entries = own.data, own.indices + joint.fixed + span.start, own.indptr
                X = added(X, sparse.csr_array(entries, (units.rows, joint.columns)))
        return X

    def further(self, units: Units) -> dict[int, Given]:
        """Return what group terms and smooths add to the further predictors, by their positions among those."""
        names = [block.predictor for block, _ in self.joint.posterior.layout.predictors[1:]]
        return {names.index(name): self.of(units, name) for name in self.joint.structure.further}

    def of(self, units: Units, predictor: str = MEAN) -> Given:
        structure, X, rows = self.joint.structure, self._columns(units, predictor), units.rows
        mean, parts, third = X @ self.joint.mean[: X.shape[1]], {}, np.zeros(rows)
        mean = mean + units.columns.get("offset", 0.0) if predictor == MEAN else mean
        for name in structure.factor_names:
            inside = {k: structure.terms[k].predictor == predictor for k in structure.term_positions(name)}
            if not any(inside.values()):
                continue
            Z = np.hstack([units[f"term{k}"] if own else 0 * units[f"term{k}"] for k, own in inside.items()])
            parts[name] = FactorRows(Z, units.get(LEVEL + name), np.zeros(rows))
            if (effects := self.known.get(name)) is None:
                continue
            Z, levels, size = Z * (units[LEVEL + name] >= 0)[:, None], np.maximum(units[LEVEL + name], 0), effects.size
            mean = mean + np.einsum("ni,ni->n", Z, effects.means[levels])
            places = (levels[:, None] * size + np.arange(size)).ravel()
            if sparse.issparse(effects.slopes):
                picks = sparse.csr_array((Z.ravel(), places, np.arange(rows + 1) * size), (rows, effects.means.size))
                X = added(X, picks @ effects.slopes)
            else:
                X = added(X, np.einsum("ni,nij->nj", Z, effects.slopes.take(places, axis=0).reshape(rows, size, -1)))
            if not effects.noisy:
                continue
            variance = np.einsum("ni,nij,nj->n", Z, effects.noise[levels], Z)
            if effects.balance is not None:
                variance -= np.sum(
                    np.einsum("ni,nij,njr->nr", Z, effects.roots[levels], effects.balance[levels]) ** 2, 1
                )
            parts[name] = parts[name]._replace(variance=np.maximum(variance, 0))
            if effects.skew is not None:  # the part of the third cumulant that the skewness vector describes
                third += 3 / (size + 2) * np.einsum("ni,ni->n", Z, effects.skew[levels]) * variance
        given = Given(mean, X, parts)
        if self.link is None or not third.any():
            return given
        return replace(given, mean=mean + skew_shift(self.link, mean, np.sqrt(given.variance), third))
