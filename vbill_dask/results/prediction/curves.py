"""The average expected response along one column."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.relations import Series
from ...core.units import Array
from ...data.columns import Labels
from ...data.series import times_at
from ...data.sources.table import Chunk
from ...engine.session import Session
from ..fit import Record
from ..rows.inputs import Inputs
from ..rows.source import Source
from .averages import Asked, average
from .rowwise import roles_for
from .scenarios import AlongColumn, Surface, checked_values, levels_of, position_of

_POINTS = 31  # of a curve; each costs as much as an average
_SURFACE_POINTS = 16  # along each side of a surface
_MAX_TIMES, _SERIES_ROWS = 400, 20_000_000  # of a series; and times × rows, which take a few seconds


def _outline(chunk: Chunk, curve: AlongColumn) -> Array:
    """Return a column's distinct values or, if they are many, just enough of them to show that and their range."""
    column, missing = curve.column(chunk)
    column = column if missing is None else column[~missing]
    values = np.sort(pd.unique(np.asarray(column.series()) if isinstance(column, Labels) else column))
    return values if len(values) <= _POINTS else np.append(values[:_POINTS], values[-1:])


def _grid(fit: Record, source: Source, curve: AlongColumn) -> list[Any]:
    inputs = Inputs(fit._origin, roles_for(fit._origin.distribution(), "response"))

    def work(session: Session) -> list[Array]:
        chunks = source.open(session, [inputs], {"x": curve.name} if curve.position is None else {})
        return session.compute(
            "range", chunks.read([curve.name if curve.position is None else "X"]).map(_outline, curve)
        )

    values = pd.Index(np.unique(np.concatenate([each for each in source.run(work) if len(each)] or [np.zeros(0)])))
    if not len(values) or (len(values) > _POINTS and values.dtype.kind not in "iufM"):
        raise InputError(f"{curve.name!r} has no range to draw a curve over. Give `values`.")
    if len(values) <= _POINTS:
        return list(values)
    return list((pd.date_range if values.dtype.kind == "M" else np.linspace)(values[0], values[-1], _POINTS))


def _times(fit: Record, name: str) -> list[Any] | None:
    """Return the times of a series in this column, or as many of them as are quick to average at."""
    for factor, own in fit._origin.multilevel.factors.items():
        if isinstance(own.relation, Series) and fit._origin.id_names(factor)[-1] == name:
            steps, most = (
                np.unique(own.relation.times),
                np.clip(_SERIES_ROWS // fit.diagnostics.rows_used, _POINTS, _MAX_TIMES),
            )
            return times_at(
                own.relation.grid, steps[np.linspace(0, len(steps) - 1, min(len(steps), most)).round().astype(int)]
            )
    return None


def _along(fit: Record, source: Source, name: str, values: Any, most: int | None = None) -> AlongColumn:
    position = position_of(fit._origin, name)
    if values is None:
        values = levels_of(fit, name) or _times(fit, name) or _grid(fit, source, AlongColumn(name, position, []))
        if most is not None and len(values) > most:
            values = [values[j] for j in np.linspace(0, len(values) - 1, most).round().astype(int)]
    return AlongColumn(name, position, checked_values(values, 1 if most is None else 2))


def curve(fit: Record, source: Source, name: str, values: Any, asked: Asked) -> pd.DataFrame:
    return average(fit, source, _along(fit, source, name, values), asked)


def surface(fit: Record, source: Source, names: Sequence[str], values: Any, asked: Asked) -> pd.DataFrame:
    """Return the table for two columns. `values` is None, or has a list for each."""
    if len(set(names)) != 2 or len(names) != 2 or (values is not None and len(values) != 2):
        raise InputError("A surface needs two columns, and if `values` is given, a list for each.")
    if asked.by is not None or fit._origin.levels or any(levels_of(fit, name) for name in names):
        raise InputError("A surface needs two columns of numbers, a response without levels, and no `by`.")
    pairs = zip(names, [None, None] if values is None else values, strict=True)
    return average(fit, source, Surface(*(_along(fit, source, *pair, _SURFACE_POINTS) for pair in pairs)), asked)
