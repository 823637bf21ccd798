"""The average expected response along one column."""

from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError
from ...core.units import Array
from ...data.columns import Labels
from ...data.sources.table import Chunk
from ...engine.session import Session
from ..fit import Record
from ..rows.inputs import Inputs
from ..rows.source import Source
from .averages import Asked, average
from .rowwise import roles_for
from .scenarios import Curve, checked_values, levels_of, position_of

_POINTS = 31  # of a curve; each costs as much as an average


def _outline(chunk: Chunk, curve: Curve) -> Array:
    """Return a column's distinct values or, if they are many, just enough of them to show that and their range."""
    column, missing = curve.column(chunk)
    column = column if missing is None else column[~missing]
    values = np.sort(pd.unique(np.asarray(column.series()) if isinstance(column, Labels) else column))
    return values if len(values) <= _POINTS else np.append(values[:_POINTS], values[-1:])


def _grid(fit: Record, source: Source, curve: Curve) -> list[Any]:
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


def curve(fit: Record, source: Source, name: str, values: Any, asked: Asked) -> pd.DataFrame:
    position = position_of(fit._origin, name)
    if values is None:
        values = levels_of(fit, name) or _grid(fit, source, Curve(name, position, []))
    return average(fit, source, Curve(name, position, checked_values(values, 1)), asked)
