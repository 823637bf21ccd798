"""The table of a factor's group effects: those that the fit holds, and those that are found from the data."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import distributed
import numpy as np
import pandas as pd

from ...core.effects import MAX_EFFECTS, GroupEffects
from ...core.errors import DataWarning, InputError, listing, warn
from ...core.matrices import dense
from ...core.units import Array, Units
from ...data.columns import Labels
from ...data.factors import KEY, factor_labels, key_positions
from ...data.grouping import into_panels
from ...likelihood.panels.model import Panel
from ..fit import Record
from ..rows.conditioning import LEVEL, Conditioning
from ..rows.inputs import FITTED_ROLES, Inputs
from ..rows.likelihood import RowModel
from .tables import Dependence, written

_MAX_RECORDED = 2e7  # slopes in a table. With more, the groups are so many that the coefficients are all but known.


def why_not_held(factor: str) -> str:
    return (
        f"The fit does not hold the effects of {factor!r}: it was saved by a release before 0.3, or they number over "
        f"{MAX_EFFECTS:,}."
    )


def _row_labels(ids: list[Any], keys: Array) -> Any:
    """Return the ids of some rows, which have these keys, as a table's index shows them."""
    if len(ids) > 1:
        _, first, levels = np.unique(keys, return_index=True, return_inverse=True)
        return pd.Index(factor_labels([column[first] for column in ids])).take(levels)
    labels = ids[0].levels.take(ids[0].codes) if isinstance(ids[0], Labels) else ids[0]
    return keys if labels.dtype.kind == "f" and (labels == keys).all() else labels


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
    """Finds levels' effects from rows.

    Rows go from `spread` to `gather` as a frame of numbers, which Dask can shuffle.
    """

    inputs: Inputs
    model: RowModel  # which integrates the factor out
    factor: str
    held: GroupEffects | None  # the levels that are given as the fit holds them
    labels: pd.Series | None  # by key, those of a combination's levels, which depend on each other
    rows: int  # of the fit; 0 if no level is found from the rows

    @property
    def _widths(self) -> dict[str, int]:
        origin = self.inputs.origin
        if not self.rows:
            return {}
        if origin.design is not None:
            return origin.design.widths
        return {"X": len(origin.terms), "y": 1} | dict.fromkeys(origin.arrays, 1)

    @property
    def _others(self) -> list[str]:
        """The other factors that are read."""
        return [name for name in self.inputs.factors if name != self.factor]

    def _names(self, name: str) -> list[str]:
        return [f"{name}/{j}" for j in range(self._widths[name])]

    def empty(self, ids: Any) -> pd.DataFrame:
        numbers = {label: np.zeros(0) for name in self._widths for label in self._names(name)}
        keys = {name: np.zeros(0, np.int64) for name in ("group", *(KEY + name for name in self._others))}
        return pd.DataFrame(numbers | keys | {"id": pd.array([], ids)})

    def spread(self, chunk: dict[str, Any], index: pd.Index, ids: Any) -> pd.DataFrame:
        """Return the rows that `gather` needs. One is enough for a level that the fit holds."""
        units, kept = self.inputs.keyed(chunk, len(index))
        if len(kept) and self.held is not None:
            keys = units[KEY + self.factor]
            seen, first = key_positions(self.held.keys, keys) >= 0, ~pd.Index(keys).duplicated()
            needed = np.flatnonzero(np.where(seen, first, self.rows > 0))
            units, kept = units.take(needed), kept[needed]
        if not len(kept):
            return self.empty(ids)
        columns: dict[str, Any] = {}
        for name in self._widths:
            values = np.asarray(dense(units[name]), np.float64).reshape(len(kept), -1)
            columns |= zip(self._names(name), values.T, strict=True)
        columns |= {"group": units[KEY + self.factor]} | {KEY + name: units[KEY + name] for name in self._others}
        # A lone column's ids are shown as the data have them, so that the table can be joined to those.
        inputs = self.inputs if self.labels is not None else replace(self.inputs, padding={})
        labels = _row_labels(inputs.ids(chunk, self.factor, kept)[0], columns["group"])
        if self.labels is not None:
            places = self.labels.index.get_indexer(columns["group"])
            labels = labels.where(places < 0, self.labels.to_numpy()[places])
        return pd.DataFrame(columns | {"id": labels}, copy=False)

    @cached_property
    def _points(self) -> Array:
        return self.model.conditioning.joint.points(self.model.positions, self.rows)

    def _found(self, frame: pd.DataFrame) -> GroupEffects:
        """Return the effects of the frame's levels, given the other factors'."""
        conditioning, panel = self.model.conditioning, self.model.likelihood
        assert isinstance(panel, Panel)
        if not len(frame):
            size = panel.rule.size
            return GroupEffects(np.zeros(0, np.int64), np.zeros((0, size)), np.zeros((0, size, size)), np.zeros((0, 0)))
        columns = {name: frame[self._names(name)].to_numpy() for name in self._widths}
        columns = {name: a[:, 0] if a.shape[1] == 1 and name != "X" else a for name, a in columns.items()}
        columns |= {name: frame[name].to_numpy() for name in ("group", *(KEY + name for name in self._others))}
        rows = conditioning.placed(self.inputs.expanded(into_panels(Units(columns))))
        for name in (name for name in conditioning.known if rows[LEVEL + name].min() < 0):
            warn(
                f"Some levels of {name!r} were not in the fit. Their effects are taken as 0, so those of "
                f"{self.factor!r} absorb them. To tell the two apart, fit the model to these rows too.",
                DataWarning,
            )
        with np.errstate(all="ignore"):
            return panel.group_effects(panel.checked(self.model.units(rows)), self._points, scales=False)

    def _table(self, effects: GroupEffects, frame: pd.DataFrame, record: bool) -> pd.DataFrame:
        joint, origin = self.model.conditioning.joint, self.inputs.origin
        names, first = joint.structure.effect_names(self.factor), np.unique(frame["group"], return_index=True)[1]
        table = written(self.factor, names, frame["id"].iloc[first], effects.means, joint.covariances(effects))
        dependence = Dependence(joint)
        many = self.held is None and origin.units * len(names) * (len(dependence.names) + len(names)) > _MAX_RECORDED
        return dependence.recorded(effects, table, names) if record and not many else table

    def gather(self, frame: pd.DataFrame, lazy: bool) -> pd.DataFrame:
        """Return the table of effects for the levels in a frame of sums.

        A lazy table's columns are set before any level is seen to be new, so it records no slopes for those.
        """
        if self.held is None:
            return self._table(self._found(frame), frame, True).sort_index(kind="stable")
        places = key_positions(self.held.keys, frame["group"].to_numpy())
        table = self._table(self.held.take(np.unique(places[places >= 0])), frame[places >= 0], False)
        if (places < 0).any():
            new = self._table(self._found(frame[places < 0]), frame[places < 0], not lazy)
            table = pd.concat([table.reindex(columns=new.columns, fill_value=0.0), new]) if len(table) else new
        return table.sort_index(kind="stable")


def _finder(fit: Record, factor: str) -> _Finder:
    joint, origin = fit._joint, fit._origin
    factors, held, labels = tuple(joint.structure.factor_names), joint.effects.get(factor), None
    if held is not None and len(origin.id_names(factor)) > 1:
        labels = pd.Series(held.labels, held.keys)
    held = None if held is None or factor == origin.unit else replace(held, labeller=None)
    if held is not None and (len(factors) > 1 or joint.structure.further or joint.structure.kind(factor)):
        return _Finder(
            Inputs.of(fit, (), [factor]), RowModel(origin, Conditioning.on(joint, {})), factor, held, labels, 0
        )
    if lacking := [name for name in factors if name != factor and name not in joint.effects]:
        raise InputError(f"{why_not_held(lacking[0])} Those of {factor!r} cannot be found without them.")
    others = Conditioning.on(joint, {name: own for name, own in joint.effects.items() if name != factor})
    inputs = Inputs.of(fit, FITTED_ROLES, factors)
    return _Finder(inputs, RowModel(origin, others, factor), factor, held, labels, fit.diagnostics.rows_used)


def group_effects(fit: Record, data: Any, arrays: dict[str, Any], group: str | None) -> Any:
    """Return the table of one factor: for all the levels that the fit holds, or for those in the data."""
    joint, factor = fit._joint, fit._origin.chosen_factor(group)
    if data is None:
        if (effects := joint.effects.get(factor)) is None:
            raise InputError(f"{why_not_held(factor)} Give `data`, as in fit.group_effects(data, group={factor!r}).")
        if given := [name for name, value in arrays.items() if value is not None]:
            raise InputError(f"{listing(given)} cannot be used without `data`.")
        names, ids = joint.structure.effect_names(factor), pd.Index(effects.labels)
        return written(factor, names, ids, effects.means, joint.covariances(effects)).sort_index(kind="stable")
    finder = _finder(fit, factor)
    frames, names = finder.inputs.open(data, arrays), list(fit._origin.id_names(factor))
    kind = np.int64 if len(names) == 1 and names[0] in frames.numeric else "string"
    table = frames.map(lambda chunk, index: finder.spread(chunk, index, kind), finder.empty(kind))
    if isinstance(table, pd.DataFrame):
        return finder.gather(table, False)
    if table.npartitions > 1:
        table = table.shuffle("group", ignore_index=True, shuffle_method=_shuffle_method())
    else:
        table = table.clear_divisions()
    meta = finder.gather(finder.empty(kind), True)
    return table.map_partitions(finder.gather, True, meta=meta, enforce_metadata=False)
