"""Tables of a factor's effects.

Given the coefficients c, a level's effects are mean + A (c − E[c]) + e, with e independent of c. The rows of a long
group fix the sum of its effect and the intercept far better than either, so an interval needs A. The fit holds that for
its own levels. A table of effects that were found from other rows records it in further columns.

A table has `slope(name)` for A's entry on each fixed coefficient and each of a smooth's. For each effect of a factor
that is part of c it has three numbers: a slope on the mean over the levels, the position of the level that
weighs most, and a further slope on that. This is exact for a nested factor. `rest(effect)` is the covariance of e, and
`check` ties a row to its mean, its sd and the fit, so that an edited row is noticed.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...core.effects import GroupEffects
from ...core.errors import InputError, listing
from ...core.matrices import dense, scaled_rows, widened
from ...core.units import Array, Matrix
from ...data.columns import Column, normalize
from ...data.factors import key_positions
from ...data.grouping import group_keys
from ...data.padding import Padding, respelled
from ..posterior.joint import Joint

_SAME = 1e-6  # in sds: a row that is this close to what the fit gave has not been edited, though it may have been text
_ALIKE = 0.1  # in sds: a row that is this close was found from the fitted rows, and so is as skewed as the fit's own


def written(factor: str, names: list[str], ids: Any, means: Array, covariances: Array) -> pd.DataFrame:
    """Return the table of levels with these ids, whose effects have these names."""
    sds = np.sqrt(np.einsum("pii->pi", covariances, dtype=np.float64))
    table = {"effect": pd.array(names * len(ids), "string"), "mean": means.ravel(), "sd": sds.ravel()}
    for j, name in enumerate(names if len(names) > 1 else []):
        table[f"cor({name})"] = (covariances[:, j] / sds / sds[:, [j]]).ravel()
    return pd.DataFrame(table, pd.Index(ids.repeat(len(names)), name=factor))


@dataclass(frozen=True, eq=False)
class Dependence:
    """The effects' slopes A on the shared vector, as they are written to a table's columns and read back."""

    joint: Joint

    @cached_property
    def _plain(self) -> dict[str, int]:
        """The columns that hold one entry of A, with its position."""
        joint = self.joint
        names = {f"slope({name})": j for j, name in enumerate(joint.posterior.names[: joint.fixed])}
        for term, span, levels, _ in joint.structure.columns:
            if term.basis:
                names |= {f"slope({term.variances.group}[{j}])": joint.fixed + span.start + j for j in range(levels)}
        return names

    @property
    def _triples(self) -> list[list[str]]:
        return [
            [f"{kind}({effect}|{factor})" for kind in ("slope_all", "level", "slope_level")]
            for factor, effect in self.joint.level_means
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
        """Return the columns' values, for this A."""
        slopes = widened(slopes, max(slopes.shape[1], self.joint.columns))
        columns = [dense(slopes[:, list(self._plain.values())])]
        for _, positions in self.joint.level_means.values():
            own, levels = slopes[:, positions], len(positions)
            largest = np.ravel(abs(own).argmax(axis=1))
            total, peak = np.ravel(own.sum(axis=1)), np.ravel(dense(own[np.arange(len(largest)), largest]))
            each = (total - peak) / max(levels - 1, 1)  # the average slope on the other levels
            columns.append(np.column_stack([each * levels, largest, peak - each]))
        return np.hstack(columns)

    def read(self, values: Array) -> Matrix:
        """Return A, on all of c, from the columns' values."""
        rows, plain = len(values), len(self._plain)
        entries, places = [values[:, :plain]], [np.tile(np.array(list(self._plain.values()), int), (rows, 1))]
        for k, (place, positions) in enumerate(self.joint.level_means.values()):
            overall, level, further = values[:, plain + 3 * k : plain + 3 * k + 3].T
            entries.append(np.column_stack([overall, further]))
            chosen = positions.take(level.astype(int), mode="clip")
            places.append(np.column_stack([np.full(rows, place), chosen]))
        data, columns = np.hstack(entries), np.hstack(places)
        starts = np.arange(rows + 1) * data.shape[1]
        return sparse.csr_array((data.ravel(), columns.ravel(), starts), (rows, self.joint.size))

    def recorded(self, effects: GroupEffects, table: pd.DataFrame, names: list[str]) -> pd.DataFrame:
        """Return the effects' table with the further columns. What those cannot say of the slopes counts as noise."""
        values = self.write(effects.slopes)
        lost = replace(effects, slopes=sparse.csr_array(widened(effects.slopes, self.joint.size)) - self.read(values))
        rest = (effects.noise + lost.explained(self.joint.root)).reshape(-1, len(names))
        check = self.check(table["mean"].to_numpy(), table["sd"].to_numpy())
        columns = [*self.names, *(f"rest({name})" for name in names), "check"]
        return pd.concat([table, pd.DataFrame(np.column_stack([values, rest, check]), table.index, columns)], axis=1)


def _ordered(table: pd.DataFrame, joint: Joint, factor: str, padding: Padding) -> tuple[pd.DataFrame, Array, Column]:
    """Return the rows in the order of their keys and then of the effects; those keys; and the ids."""
    names = joint.structure.effect_names(factor)
    table = table.set_index(factor) if factor in table and factor not in ("mean", "sd", "effect") else table
    ids, missing = normalize("group_effects", table.index)
    used = table[[name for name in ("mean", "sd", *(f"cor({each})" for each in names)) if name in table]]
    if (missing is not None and missing.any()) or used.isna().any(axis=None):
        raise InputError("`group_effects` has missing values.")
    ids = respelled(factor, ids, padding)
    keys = group_keys(ids)
    if (held := joint.effects.get(factor)) is not None and held.labeller is not None:  # a label such as "a:b" is text
        own, first = np.unique(group_keys(normalize(factor, pd.Index(held.labels))[0]), return_index=True)
        places = key_positions(own, keys)
        keys = np.where(places >= 0, held.keys[first[places]], keys)
    keys, groups = np.unique(keys, return_inverse=True)
    which = pd.Index(names).get_indexer(table["effect"]) if "effect" in table else np.zeros(len(table), int)
    cells = groups * len(names) + which
    if which.min() < 0 or not np.array_equal(np.sort(cells), np.arange(len(keys) * len(names))):
        raise InputError(f"`group_effects` must have one row for each group and each of {listing(names)}.")
    return table.iloc[np.argsort(cells)], keys, ids


def read(table: pd.DataFrame, joint: Joint, factor: str, padding: Padding) -> tuple[GroupEffects, Column]:
    """Return a table's effects, and its ids as the `padding` spells them.

    A level that is as the fit gave it keeps its dependence on c. Any other is a Gaussian that depends on nothing.
    """
    (rows, keys, ids), names = _ordered(table, joint, factor, padding), joint.structure.effect_names(factor)
    shape, dependence, rests = (len(keys), len(names)), Dependence(joint), [f"rest({name})" for name in names]

    def column(name: str, default: Any = 0.0) -> Array:
        return rows[name].to_numpy(np.float64).reshape(shape) if name in rows else default + np.zeros(shape)

    means, sds, identity = column("mean"), column("sd"), np.eye(len(names))
    correlations = np.stack([column(f"cor({name})", identity[j]) for j, name in enumerate(names)], axis=2)
    covariances = correlations * sds[:, None] * sds[:, :, None]
    effects, intact = GroupEffects(keys, means, covariances, np.zeros((means.size, 0))), np.zeros(len(keys), bool)
    if {"check", *dependence.names, *rests} <= set(rows.columns):
        values, rest = rows[dependence.names].to_numpy(np.float64), np.stack(list(map(column, rests)), axis=2)
        intact = np.isclose(column("check"), dependence.check(means, sds), _SAME, _SAME)
        intact = (intact & np.isfinite(values.sum(axis=1)).reshape(shape) & np.isfinite(rest).all(2)).all(axis=1)
        slopes = scaled_rows(dependence.read(np.nan_to_num(values)), intact.repeat(len(names)))
        effects = replace(effects, slopes=slopes, noise=np.where(intact[:, None, None], rest, covariances))
    if (held := joint.effects.get(factor)) is None:
        return effects, ids
    levels, whole = key_positions(held.keys, keys), held
    held = held.take(np.maximum(levels, 0))
    expected = joint.covariances(held)
    scales = np.sqrt(np.einsum("pii->pi", expected))
    gaps = np.maximum(
        np.abs(means - held.means) / scales, (np.abs(covariances - expected) / scales[:, None]).max(2) / scales
    )
    gaps = np.where(levels >= 0, gaps.max(axis=1), np.inf)
    if len(keys) == len(whole) and (gaps <= _SAME).all():
        return whole, ids
    effects = effects if held.skew is None else replace(effects, skew=held.skew * (intact & (gaps <= _ALIKE))[:, None])
    parts = held.take(np.flatnonzero(gaps <= _SAME)), effects.take(np.flatnonzero(~(gaps <= _SAME)))
    return GroupEffects.joined([part for part in parts if len(part)]), ids
