"""The rows that an update adds: their levels, and the fit's structure once it has those too."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
from scipy import sparse

from ..core.errors import no_rows
from ..core.relations import Series
from ..core.structure import Factor, Structure
from ..core.units import Array, Matrix, Units
from ..data.factors import KEY, fitted_columns, key_positions
from ..data.level_ids import LevelIds
from ..data.level_scans import complete_ids, find_levels
from ..data.padding import Padding
from ..data.relations import lacking_ids
from ..data.series import on_grid, with_series
from ..data.sources.table import Chunk
from ..engine.session import Session
from ..families.support import checked
from ..likelihood.regression import Regression
from ..results.origin import Origin
from ..results.rows.fingerprint import RowSums
from ..results.rows.inputs import Inputs
from ..results.rows.source import Opened, chunk_rows


@dataclass(frozen=True)
class NewRows:
    sums: RowSums
    keys: dict[str, Array]  # of each factor's levels, sorted
    ids: dict[str, LevelIds]
    example: Units  # one row, `Inputs.expanded`, unless there are none


def _scanned(chunk: Chunk, inputs: Inputs) -> NewRows:
    origin, (units, kept) = inputs.origin, inputs.keyed(chunk, chunk_rows(chunk))
    if not len(kept):
        return NewRows(RowSums(0, units.dropped), {}, {}, units)
    rows = checked(inputs.expanded(units), origin.distribution(), origin.response)
    keys = {name: rows[KEY + name] for name in inputs.factors}
    ids = {name: LevelIds.of(inputs.ids(chunk, name, kept)[0], own) for name, own in keys.items()}
    return NewRows(
        RowSums.of(origin, rows), {name: np.unique(own) for name, own in keys.items()}, ids, rows.take(np.arange(1))
    )


def _merged(*parts: NewRows) -> NewRows:
    filled = [part for part in parts if part.sums.rows] or parts[:1]
    keys = {name: np.unique(np.concatenate([part.keys[name] for part in filled])) for name in filled[0].keys}
    ids = {name: LevelIds.merged(*(part.ids[name] for part in filled)) for name in keys}
    return NewRows(reduce(add, (part.sums for part in parts)), keys, ids, filled[0].example)


def scan_new_rows(session: Session, opened: Opened, inputs: Inputs) -> NewRows:
    """Read the rows once."""
    new = session.read("ids", session.merge("ids", opened.chunks().map(_scanned, inputs), _merged))
    session.reads += 1
    if not new.sums.rows:
        raise no_rows(new.sums.dropped)
    return new


def joined_ids(keys: Array, labels: list[object], new_keys: Array, ids: LevelIds) -> LevelIds:
    """Return the labels of the old levels, and of those among the new keys that are not old."""
    fresh = new_keys[key_positions(keys, new_keys) < 0]
    labels = [*labels, *ids(fresh)]
    if len({isinstance(each, str) for each in labels}) > 1:  # numbers and text cannot be sorted together
        labels = list(map(str, labels))
    return LevelIds.labelled(np.r_[keys, fresh], labels)


def extended(origin: Origin, padding: Padding, new: NewRows, session: Session, opened: Opened) -> Structure:
    """Return the structure with the new levels of each factor that lists its own. A series' new times take a read."""
    structure, factors = origin.multilevel, dict(origin.multilevel.factors)
    for name, old in structure.factors.items():
        if old.keys is None or old.labels is None or not len(fresh := np.setdiff1d(new.keys[name], old.keys)):
            continue
        keys, ids = np.union1d(old.keys, fresh), joined_ids(old.keys, old.labels, new.keys[name], new.ids[name])
        factors[name], kind, columns = (
            Factor(old.method, len(keys), keys, ids(keys)),
            structure.kind(name),
            origin.id_names(name),
        )
        if isinstance(series := old.relation, Series):
            seen = find_levels(session, opened.read(columns).map(complete_ids, padding), [columns])[columns]
            own, order = on_grid(name, seen.among(fresh), series.grid), np.argsort(np.r_[old.keys, fresh])
            whole = Series(np.r_[series.series, own.series][order], np.r_[series.times, own.times][order], series.grid)
            factors[name] = with_series(name, kind, factors[name], whole)
        elif old.relation is not None:
            raise lacking_ids(name, kind, ids(fresh), old.labels)
    return Structure(structure.terms, factors)


def placing_of(old: Regression, new: Regression) -> Matrix:
    """Return the matrix that takes each of a likelihood's parameters to its place once there are more levels."""
    places = np.empty(len(old.layout), int)
    places[list(old.plain.values())] = list(new.plain.values())
    for before, after in zip(old.structure.columns, new.structure.columns, strict=True):
        name, size = before.term.variances.group, before.term.size
        levels = np.arange(before.levels)
        if not before.term.basis:
            levels = key_positions(new.structure.factors[name].keys, old.structure.factors[name].keys)  # type: ignore[arg-type]
        own = after.span.start + (levels[:, None] * size + np.arange(size)).ravel()
        places[old.effect_positions[before.whole]] = new.effect_positions[
            np.r_[own, after.span.stop + np.arange(before.auxiliary)]
        ]
    return sparse.csr_array((np.ones(len(places)), places, np.arange(len(places) + 1)), (len(places), len(new.layout)))


def assembled(rows: Units, structure: Structure, fixed: int) -> Units:
    """Return `Inputs.expanded` rows in the form that the fit's own likelihood takes."""
    if not rows.rows:
        return replace(rows, columns={"X": np.zeros((0, fixed + structure.width_of())), "y": np.zeros(0)})
    terms = [rows[f"term{k}"] for k in range(len(structure.terms))]
    columns = fitted_columns(rows.columns, rows["X"], terms, structure)
    return replace(rows, columns={name: a for name, a in columns.items() if not name.startswith((KEY, "term"))}).plain()
