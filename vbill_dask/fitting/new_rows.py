"""The rows that an update adds: their levels, and the fit's structure once it has those too."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
from scipy import sparse

from ..core.errors import no_rows
from ..core.structure import Factor, Structure
from ..core.units import Array, Matrix, Units
from ..data.factors import KEY, fitted_columns, key_positions
from ..data.level_ids import LevelIds
from ..data.sources.table import Chunk
from ..engine.session import Session
from ..families.support import checked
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
    return LevelIds.labelled(np.r_[keys, fresh], [*labels, *ids(fresh)])


def extended(structure: Structure, new: NewRows) -> Structure:
    """Return the structure with the new levels of each factor that lists its own."""
    factors = dict(structure.factors)
    for name, old in structure.factors.items():
        if old.keys is not None and old.labels is not None:
            keys, ids = (
                np.union1d(old.keys, new.keys[name]),
                joined_ids(old.keys, old.labels, new.keys[name], new.ids[name]),
            )
            factors[name] = Factor(old.method, len(keys), keys, ids(keys))
    return Structure(structure.terms, factors)


def column_placing(old: Structure, new: Structure, fixed: int) -> Matrix:
    """Return the matrix that takes each column of X under the old structure to its place under the new."""
    places = [np.arange(fixed)]
    for (term, _, count), (_, span, _) in zip(old.columns, new.columns, strict=True):
        name = term.variances.group
        levels = np.arange(count) if term.basis else key_positions(new.factors[name].keys, old.factors[name].keys)  # type: ignore[arg-type]
        places.append(fixed + span.start + (levels[:, None] * term.size + np.arange(term.size)).ravel())
    own = np.concatenate(places)
    return sparse.csr_array((np.ones(len(own)), own, np.arange(len(own) + 1)), (len(own), fixed + new.width))


def assembled(rows: Units, structure: Structure, fixed: int) -> Units:
    """Return `Inputs.expanded` rows in the form that the fit's own likelihood takes."""
    if not rows.rows:
        return replace(rows, columns={"X": np.zeros((0, fixed + structure.width)), "y": np.zeros(0)})
    terms = [rows[f"term{k}"] for k in range(len(structure.terms))]
    columns = fitted_columns(rows.columns, rows["X"], terms, structure)
    return replace(rows, columns={name: a for name, a in columns.items() if not name.startswith((KEY, "term"))}).plain()
