"""The table of a factor's group effects: those that the fit holds, and those that are found from the data."""

from dataclasses import dataclass
from typing import Any

import distributed
import numpy as np
import pandas as pd

from ..core.errors import DataWarning, InputError, listing, warn
from ..core.matrices import dense
from ..core.structure import Method
from ..core.units import Array, Units
from ..data.factors import KEY, key_positions, with_effect_columns
from ..data.grouping import into_panels
from .dependence import Dependence
from .held import effect_names, factor_names, term_positions
from .ids import id_names, row_labels
from .inputs import FITTED_ROLES, Inputs
from .integrated import Integrator
from .joint import Joint
from .origin import Origin


def chosen_factor(origin: Origin, group: str | None) -> str:
    """Return the factor of this name, or with no name the first."""
    origin.distribution()
    factors = factor_names(origin.multilevel)
    if not factors:
        raise InputError("This model has no random effects. Add a term such as (1 | g).")
    if group is not None and not (isinstance(group, str) and group in factors):
        raise InputError(f"The model has no grouping factor {group!r}. Choose from {listing(factors)}.")
    return factors[0] if group is None else group


def _table(factor: str, effects: list[str], ids: Any, means: Array, covariances: Array) -> pd.DataFrame:
    sds = np.sqrt(np.einsum("pii->pi", covariances))
    table = {"effect": pd.array(effects * len(ids), "string"), "mean": means.ravel(), "sd": sds.ravel()}
    for j, name in enumerate(effects if len(effects) > 1 else []):
        table[f"cor({name})"] = (covariances[:, j] / sds / sds[:, [j]]).ravel()
    return pd.DataFrame(table, pd.Index(ids.repeat(len(effects)), name=factor))


def held_table(joint: Joint, factor: str) -> pd.DataFrame:
    """Return the table of all the levels of a factor that the fit holds."""
    structure = joint.structure
    ids, moments = pd.Index(structure.factors[factor].labels), joint.held.moments(structure, factor)
    return _table(factor, effect_names(structure, factor), ids, *moments).sort_index(kind="stable")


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
    joint: Joint
    factor: str
    integrator: Integrator | None  # None if only the levels that the fit holds can be given

    @property
    def _held(self) -> Array | None:
        """The keys of the levels that the fit holds."""
        return self.joint.structure.factors[self.factor].keys

    @property
    def _widths(self) -> dict[str, int]:
        origin = self.inputs.origin
        if self.integrator is None:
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
        if len(kept) and self._held is not None:
            keys = units[KEY + self.factor]
            seen, first = key_positions(self._held, keys) >= 0, ~pd.Index(keys).duplicated()
            needed = np.flatnonzero(np.where(seen, first, self.integrator is not None))
            units, kept = units.take(needed), kept[needed]
        if not len(kept):
            return self.empty(ids)
        columns: dict[str, Any] = {}
        for name in self._widths:
            values = np.asarray(dense(units[name]), np.float64).reshape(len(kept), -1)
            columns |= zip(self._names(name), values.T, strict=True)
        columns |= {"group": units[KEY + self.factor]} | {KEY + name: units[KEY + name] for name in self._others}
        labels = row_labels(self.inputs.origin, self.factor, chunk, kept, columns["group"])
        return pd.DataFrame(columns | {"id": labels}, copy=False)

    def _panels(self, frame: pd.DataFrame) -> Units:
        """Return the rows in the form that was fitted, with their positions in the frame as `row`."""
        structure = self.joint.structure
        columns = {name: frame[self._names(name)].to_numpy() for name in self._widths}
        columns = {name: a[:, 0] if a.shape[1] == 1 and name != "X" else a for name, a in columns.items()}
        units = into_panels(Units(columns | {"group": frame["group"].to_numpy(), "row": np.arange(len(frame))}))
        keys = {name: frame[KEY + name].to_numpy()[units["row"]] for name in self._others}
        for name, own in keys.items():
            if (key_positions(structure.factors[name].keys, own) < 0).any():
                warn(
                    f"Some levels of {name!r} were not in the fit. Their effects are taken as 0, so those of "
                    f"{self.factor!r} absorb them. To tell the two apart, fit the model to these rows too.",
                    DataWarning,
                )
        columns, X, terms = self.inputs.parts(units)
        Z = np.hstack([terms[k] for k in term_positions(structure, self.factor)])
        return Units(columns | {"X": with_effect_columns(X, terms, keys, structure), "Z": Z}, units.starts)

    def _integrated(self, frame: pd.DataFrame, record: bool) -> pd.DataFrame:
        assert self.integrator is not None
        effects, names, ids = self.integrator.effects, self.integrator.recorded, frame["id"]
        size = len(effects)
        means, covariances, recorded = np.zeros((0, size)), np.zeros((0, size, size)), np.zeros((0, len(names)))
        if len(frame):
            units = self._panels(frame)
            ids = ids.iloc[units["row"][units.bounds[:-1]]]
            means, covariances, recorded = self.integrator.moments(units)
        table = _table(self.factor, effects, ids, means, covariances)
        if not (record and names):
            return table
        check = Dependence(self.joint).check(table["mean"].to_numpy(), table["sd"].to_numpy())
        extra = pd.DataFrame(np.column_stack([recorded, check]), table.index, [*names, "check"])
        return pd.concat([table, extra], axis=1)

    def gather(self, frame: pd.DataFrame, lazy: bool) -> pd.DataFrame:
        """A lazy table's columns are set before any level is seen to be new, so it records no slopes for those."""
        if self._held is None:
            return self._integrated(frame, True).sort_index(kind="stable")
        structure, places = self.joint.structure, key_positions(self._held, frame["group"].to_numpy())
        levels, first = np.unique(places[places >= 0], return_index=True)
        means, covariances = self.joint.held.moments(structure, self.factor)
        ids, effects = frame["id"][places >= 0].iloc[first], effect_names(structure, self.factor)
        table = _table(self.factor, effects, ids, means[levels], covariances[levels])
        if (places < 0).any():
            new = self._integrated(frame[places < 0], not lazy)
            table = pd.concat([table.reindex(columns=new.columns, fill_value=0.0), new]) if len(table) else new
        return table.sort_index(kind="stable")


def group_effects(joint: Joint, origin: Origin, rows: int, data: Any, arrays: dict[str, Any], group: str | None) -> Any:
    """Return the table of one factor, for a fit to this many rows."""
    factor, factors = chosen_factor(origin, group), tuple(factor_names(joint.structure))
    integrated = joint.structure.factors[factor].method is Method.INTEGRATED
    if data is None and integrated:
        raise InputError(
            f"The effects of {factor!r} were integrated out, so the fit does not hold them. Give `data`, as in "
            f"fit.group_effects(data, group={factor!r})."
        )
    if data is None:
        if given := [name for name, value in arrays.items() if value is not None]:
            raise InputError(f"{listing(given)} cannot be used without `data`.")
        return held_table(joint, factor)
    if integrated or len(factors) == 1:
        finder = _Finder(Inputs(origin, FITTED_ROLES, factors), joint, factor, Integrator(joint, origin, factor, rows))
    else:
        finder = _Finder(Inputs(origin, (), (factor,)), joint, factor, None)
    frames, names = finder.inputs.open(data, arrays), id_names(origin, factor)
    ids = np.int64 if len(names) == 1 and names[0] in frames.numeric else "string"
    found = frames.map(lambda chunk, index: finder.spread(chunk, index, ids), finder.empty(ids))
    if isinstance(found, pd.DataFrame):
        return finder.gather(found, False)
    if found.npartitions > 1:
        found = found.shuffle("group", ignore_index=True, shuffle_method=_shuffle_method())
    else:
        found = found.clear_divisions()
    meta = finder.gather(finder.empty(ids), True)
    return found.map_partitions(finder.gather, True, meta=meta, enforce_metadata=False)
