"""Each group's random effects: finding them, and reading them back to condition a prediction."""

from dataclasses import dataclass
from typing import Any

import distributed
import numpy as np
import pandas as pd

from ..core.errors import InputError, listing
from ..core.matrices import dense
from ..core.options import Options
from ..core.structure import Structure
from ..core.units import Array, Units
from ..data.columns import Labels, kind_of, normalize
from ..data.grouping import group_keys, into_panels
from ..likelihood.building import regression
from ..likelihood.panels.model import Panel
from .inputs import Inputs
from .origin import Origin
from .posterior import Posterior

_POINTS = {1: 15, 2: 9, 3: 7}  # by the number of effects; importance draws beyond


def _require_panels(origin: Origin) -> None:
    origin.distribution()
    if not origin.effects:
        raise InputError("This model has no random effects. Add a term such as (1 | g).")


def _shuffle_method() -> str | None:
    """Return how Dask should bring each group's rows together.

    A cluster's default shuffle writes to the workers' own folders, and waits for ever if one is full. Plain tasks do
    not, and workers can spill them. With no cluster nothing spills, so the choice is left to Dask, whose shuffle then
    goes through temporary files and raises an error on a full disk.
    """
    try:
        distributed.default_client()
    except ValueError:
        return None
    return "tasks"


@dataclass(frozen=True)
class _Finder:
    """Rows go from `spread` to `gather` as a frame of numbers, which Dask can shuffle."""

    inputs: Inputs
    model: Panel
    draws: Array

    @property
    def _widths(self) -> dict[str, int]:
        origin = self.inputs.origin
        if origin.design is not None:
            return origin.design.widths
        return {"X": len(origin.terms), "y": 1} | dict.fromkeys(origin.arrays, 1)

    def _names(self, name: str) -> list[str]:
        return [f"{name}/{j}" for j in range(self._widths[name])]

    def empty(self, ids: Any) -> pd.DataFrame:
        numbers = {label: np.zeros(0) for name in self._widths for label in self._names(name)}
        return pd.DataFrame(numbers | {"group": np.zeros(0, np.int64), "id": pd.array([], ids)})

    def spread(self, chunk: dict[str, Any], index: pd.Index, ids: Any) -> pd.DataFrame:
        units, kept = self.inputs.evaluated(chunk, len(index))
        if not len(kept):
            return self.empty(ids)
        columns: dict[str, Any] = {}
        for name in self._widths:
            values = np.asarray(dense(units[name]), np.float64).reshape(len(kept), -1)
            columns |= zip(self._names(name), values.T, strict=True)
        labels = normalize(self.inputs.ids, chunk[self.inputs.ids])[0][kept]
        labels = labels.levels.take(labels.codes) if isinstance(labels, Labels) else labels
        if labels.dtype.kind == "f" and (labels == units["group"]).all():
            labels = units["group"]
        return pd.DataFrame(columns | {"group": units["group"], "id": labels}, copy=False)

    def gather(self, frame: pd.DataFrame) -> pd.DataFrame:
        effects, size = self.inputs.origin.effects, self.model.rule.size
        means, covariances, ids = np.zeros((size, 0)), np.zeros((size, size, 0)), frame["id"]
        if len(frame):
            columns = {name: frame[self._names(name)].to_numpy() for name in self._widths}
            columns = {name: a[:, 0] if a.shape[1] == 1 and name != "X" else a for name, a in columns.items()}
            units = into_panels(Units(columns | {"group": frame["group"].to_numpy(), "row": np.arange(len(frame))}))
            ids, units = ids.iloc[units["row"][units.bounds[:-1]]], self.inputs.assembled(units)
            units = self.model.checked(units)
            with np.errstate(all="ignore"):
                means, covariances = self.model.group_effects(units, self.draws)
        sds = np.sqrt(np.einsum("iip->pi", covariances))
        table = {"effect": pd.array(effects * len(ids), "string"), "mean": means.T.ravel(), "sd": sds.ravel()}
        for j, name in enumerate(effects if size > 1 else []):
            table[f"cor({name})"] = (covariances[j].T / sds / sds[:, [j]]).ravel()
        return pd.DataFrame(table, pd.Index(ids.repeat(size), name=self.inputs.origin.group)).sort_index(kind="stable")


def group_effects(posterior: Posterior, origin: Origin, data: Any, arrays: dict[str, Any]) -> Any:
    _require_panels(origin)
    options = Options(integration_points=_POINTS.get(len(origin.effects), 256))
    response = "y" if origin.design is None else origin.design.response.expression.text
    model = regression(
        origin.distribution(), origin.terms, response, Structure.panels(str(origin.group), origin.effects), options, 0
    )
    assert isinstance(model, Panel)
    inputs = Inputs(origin, ("y", "offset", "weights", "trials", "precision", "groups"))
    finder, frames = _Finder(inputs, model, posterior.points()), inputs.open(data, arrays)
    ids = np.int64 if inputs.ids in frames.numeric else "string"
    rows = frames.map(lambda chunk, index: finder.spread(chunk, index, ids), finder.empty(ids))
    if isinstance(rows, pd.DataFrame):
        return finder.gather(rows)
    if rows.npartitions > 1:
        rows = rows.shuffle("group", ignore_index=True, shuffle_method=_shuffle_method())
    else:
        rows = rows.clear_divisions()
    return rows.map_partitions(finder.gather, meta=finder.gather(finder.empty(ids)), enforce_metadata=False)


@dataclass(frozen=True)
class KnownEffects:
    keys: Array  # sorted
    means: Array  # (groups, q)
    covariances: Array  # (groups, q, q)
    kind: str  # of the ids

    @staticmethod
    def read(table: Any, origin: Origin) -> "KnownEffects":
        _require_panels(origin)
        table, effects = table.compute() if hasattr(table, "compute") else table, origin.effects
        if not isinstance(table, pd.DataFrame) or "mean" not in table or not len(table):
            raise InputError("`group_effects` must be a table such as fit.group_effects(data) returns.")
        table = (
            table.set_index(origin.group)
            if origin.group in table and origin.group not in ("mean", "sd", "effect")
            else table
        )
        ids, missing = normalize("group_effects", table.index)
        if (missing is not None and missing.any()) or table.select_dtypes("number").isna().any(axis=None):
            raise InputError("`group_effects` has missing values.")
        keys, groups = np.unique(group_keys(ids), return_inverse=True)
        which = pd.Index(effects).get_indexer(table["effect"]) if "effect" in table else np.zeros(len(table), int)
        cells = groups * len(effects) + which
        if which.min() < 0 or not np.array_equal(np.sort(cells), np.arange(len(keys) * len(effects))):
            raise InputError(f"`group_effects` must have one row for each group and each of {listing(effects)}.")

        def column(name: str, default: Any) -> Array:
            values = table[name].to_numpy(np.float64) if name in table else default + np.zeros(len(table))
            return values[np.argsort(cells)].reshape(len(keys), -1)

        sds = column("sd", 0)
        correlations = np.stack([column(f"cor({name})", which == j) for j, name in enumerate(effects)], axis=2)
        return KnownEffects(keys, column("mean", 0), correlations * sds[:, None] * sds[:, :, None], kind_of(ids))

    def check(self, ids: Any, keys: Array) -> None:
        kind = kind_of(normalize("groups", ids)[0])
        if kind != self.kind and not np.isin(keys, self.keys).any():
            raise InputError(
                f"The groups' ids are {kind} in the data and {self.kind} in `group_effects`, and none match."
            )

    def of(self, keys: Array, Z: Array) -> tuple[Array, Array, Array]:
        """Whether each row's group is known, and the mean and variance that its effects add to the predictor."""
        index = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        found = self.keys[index] == keys
        variance = np.einsum("ni,nij,nj->n", Z, self.covariances[index], Z)
        return found, found * np.einsum("ni,ni->n", Z, self.means[index]), found * np.maximum(variance, 0)
