"""Reading tables of group effects back, to condition a prediction on them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..core.errors import InputError, listing
from ..core.layout import FIRST_CUT
from ..core.structure import Method
from ..core.units import TINY, Array, Matrix
from ..data.columns import kind_of, normalize
from .dependence import Dependence
from .effects import chosen_factor, held_table
from .held import column_positions, effect_names, factor_names
from .ids import table_keys
from .joint import Joint
from .origin import Origin

_SAME = 1e-6  # in sds: a row that is this close to what the fit gave has not been edited, though it may have been text
_SHRINKAGE_ROUNDS = 5  # each divides the error by about half the number of levels
_NOT_A_TABLE = (
    "`group_effects` must be a table such as fit.group_effects(data) returns, a list or dict of them, or True."
)


@dataclass(frozen=True)
class KnownEffects:
    """One factor's effects: means + slopes (c − E[c]) + noise, for the joint coefficients c."""

    keys: Array  # sorted
    means: Array  # (groups, q)
    covariances: Array  # (groups, q, q), of the noise
    kind: str  # of the ids
    slopes: Matrix | None = None  # sparse, with a row for each group and effect
    shrinkage: Array | None = None  # of a crossed factor's intercepts: 1 for a level with many rows, 0 with none
    common_variance: float = 0.0  # of the error that those intercepts share

    @cached_property
    def noisy(self) -> bool:
        return bool(self.covariances.any())

    @cached_property
    def roots(self) -> Array:
        """Of the covariances, which may be singular."""
        if self.means.shape[1] == 1:
            return np.sqrt(np.maximum(self.covariances, 0))
        values, vectors = np.linalg.eigh(self.covariances)
        return vectors * np.sqrt(np.maximum(values, 0))[:, None]

    def check(self, kind: str, keys: Array) -> None:
        """Refuse ids of another kind, unless some match."""
        if kind != self.kind and len(keys) and not np.isin(keys, self.keys).any():
            raise InputError(
                f"The groups' ids are {kind} in the data and {self.kind} in `group_effects`, and none match."
            )

    def find(self, keys: Array, present: Array) -> tuple[Array, Array]:
        """Return whether each row's group is known, and its position if so."""
        index = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return present & (self.keys[index] == keys), index

    def loadings(self, levels: Array, Z: Array) -> Matrix:
        """Return the slopes of what the effects add to each row's predictor."""
        assert self.slopes is not None
        rows, size = Z.shape
        places = (levels[:, None] * size + np.arange(size)).ravel()
        picks = sparse.csr_array((Z.ravel(), places, np.arange(rows + 1) * size), (rows, self.slopes.shape[0]))
        return picks @ self.slopes


@dataclass(frozen=True)
class _Table:
    """A table whose rows are in the order of the keys, and then of the effects."""

    rows: pd.DataFrame
    effects: list[str]
    keys: Array
    kind: str

    @staticmethod
    def checked(table: pd.DataFrame, origin: Origin, factor: str) -> "_Table":
        effects = effect_names(origin.multilevel, factor)
        table = table.set_index(factor) if factor in table and factor not in ("mean", "sd", "effect") else table
        ids, missing = normalize("group_effects", table.index)
        used = table[[name for name in ("mean", "sd", *(f"cor({each})" for each in effects)) if name in table]]
        if (missing is not None and missing.any()) or used.isna().any(axis=None):
            raise InputError("`group_effects` has missing values.")
        keys, groups = np.unique(table_keys(origin, factor, ids), return_inverse=True)
        which = pd.Index(effects).get_indexer(table["effect"]) if "effect" in table else np.zeros(len(table), int)
        cells = groups * len(effects) + which
        if which.min() < 0 or not np.array_equal(np.sort(cells), np.arange(len(keys) * len(effects))):
            raise InputError(f"`group_effects` must have one row for each group and each of {listing(effects)}.")
        return _Table(table.iloc[np.argsort(cells)], effects, keys, kind_of(ids))

    def column(self, name: str, default: Any = 0.0) -> Array:
        """Return a column as (groups, q)."""
        shape = (len(self.keys), len(self.effects))
        return self.rows[name].to_numpy(np.float64).reshape(shape) if name in self.rows else default + np.zeros(shape)

    def independent(self) -> KnownEffects:
        """Return the effects as Gaussians that depend on nothing else."""
        sds, identity = self.column("sd"), np.eye(len(self.effects))
        correlations = np.stack([self.column(f"cor({e})", identity[j]) for j, e in enumerate(self.effects)], axis=2)
        return KnownEffects(self.keys, self.column("mean"), correlations * sds[:, None] * sds[:, :, None], self.kind)


def _with_recorded(known: KnownEffects, table: _Table, joint: Joint) -> KnownEffects:
    """Use the dependence that the table records, for the groups whose rows are as they were written."""
    dependence, rests = Dependence(joint), [f"rest({name})" for name in table.effects]
    if not {"check", *dependence.names, *rests} <= set(table.rows.columns):
        return known
    values = table.rows[dependence.names].to_numpy(np.float64)
    rest = np.stack([table.column(name) for name in rests], axis=2)
    intact = np.isclose(table.column("check"), dependence.check(known.means, table.column("sd")), _SAME, _SAME)
    intact = (intact & np.isfinite(values.sum(axis=1)).reshape(intact.shape) & np.isfinite(rest).all(2)).all(axis=1)
    slopes = dependence.read(np.where(intact.repeat(len(rests))[:, None], values, 0))
    return replace(known, slopes=slopes, covariances=np.where(intact[:, None, None], rest, known.covariances))


def _with_held(known: KnownEffects, joint: Joint, factor: str) -> KnownEffects:
    """Use what the fit holds, for the groups whose rows are the fit's own."""
    structure, keys = joint.structure, joint.structure.factors[factor].keys
    assert keys is not None
    means, covariances = joint.held.moments(structure, factor)
    levels, sds = (
        np.minimum(np.searchsorted(keys, known.keys), len(keys) - 1),
        np.sqrt(np.einsum("pii->pi", covariances)),
    )
    own = (keys[levels] == known.keys) & (np.abs(known.means - means[levels]) <= _SAME * sds[levels]).all(axis=1)
    scales = sds[levels, :, None] * sds[levels, None]
    own &= (np.abs(known.covariances - covariances[levels]) <= _SAME * scales).all(axis=(1, 2))
    if structure.factors[factor].method is Method.COLUMNS:
        places = joint.fixed + column_positions(structure, factor)[levels].ravel()
        entries = (own.repeat(means.shape[1]).astype(float), places, np.arange(len(places) + 1))
        slopes = sparse.csr_array(entries, (len(places), joint.size))
        slopes = slopes if known.slopes is None else slopes + known.slopes
        return replace(known, slopes=slopes, covariances=known.covariances * ~own[:, None, None])
    effects, names = effect_names(structure, factor), joint.posterior.names
    if "Intercept" not in effects or not {"Intercept", FIRST_CUT} & set(names):
        return known
    prior = np.exp(joint.posterior.mean[names.index(f"log_var(Intercept|{factor})")])
    shrinkage, common = _shrinkage(sds[:, effects.index("Intercept")] ** 2, prior)
    return replace(known, shrinkage=own * shrinkage[levels], common_variance=common)


def _shrinkage(variances: Array, prior: float) -> tuple[Array, float]:
    """Return each level's shrinkage S, and the variance C of the error that the levels share.

    They solve variance = (1 − S) prior + S² C and C = prior / ΣS. No level can have less variance than its share.
    """
    shrinkage, common = np.zeros(len(variances)), 0.0
    for _ in range(_SHRINKAGE_ROUNDS):
        shrinkage = np.clip(1 - (variances - shrinkage**2 * common) / prior, 0, 1)
        common = min(prior / max(shrinkage.sum(), 1), np.min(variances / np.maximum(shrinkage**2, TINY)))
    return shrinkage, float(common)


def _factor_of(table: pd.DataFrame, factors: list[str]) -> str:
    named = [name for name in factors if name == table.index.name] or [name for name in factors if name in table]
    if len(named) == 1 or len(factors) == 1:
        return (named or factors)[0]
    raise InputError(
        f"A table in `group_effects` does not say which factor it is for. Name its index after one of "
        f"{listing(factors)}, or give a dict from factors to tables."
    )


def _tables(given: Any, joint: Joint, origin: Origin) -> dict[str, pd.DataFrame]:
    factors = factor_names(joint.structure)
    if given is True:
        held = [name for name in factors if joint.structure.factors[name].method is not Method.INTEGRATED]
        if not held:
            raise InputError("This fit holds no group effects. Pass group_effects=fit.group_effects(data).")
        return {name: held_table(joint, name) for name in held}
    listed = given if isinstance(given, list | tuple) else [given]
    tables: dict[str, pd.DataFrame] = {}
    for name, table in given.items() if isinstance(given, Mapping) else [(None, each) for each in listed]:
        table = table.compute() if hasattr(table, "compute") else table
        if not isinstance(table, pd.DataFrame) or "mean" not in table or not len(table):
            raise InputError(_NOT_A_TABLE)
        name = _factor_of(table, factors) if name is None else chosen_factor(origin, name)
        if table.index.name in factors and table.index.name != name:
            raise InputError(f"`group_effects` gives the table of {table.index.name!r} for {name!r}.")
        if name in tables:
            raise InputError(f"`group_effects` has two tables for {name!r}. Give one for each factor.")
        tables[name] = table
    return tables


def read_effects(given: Any, joint: Joint, origin: Origin) -> dict[str, KnownEffects]:
    """Return the known effects by factor, from whatever `predict` was given as `group_effects`."""
    if given is None or given is False:
        return {}
    chosen_factor(origin, None)  # which refuses a model that has none
    found = {}
    for factor, rows in _tables(given, joint, origin).items():
        table = _Table.checked(rows, origin, factor)
        known = _with_recorded(table.independent(), table, joint)
        integrated = joint.structure.factors[factor].method is Method.INTEGRATED
        found[factor] = known if integrated else _with_held(known, joint, factor)
    return found
