"""A few rows from all over the data, on which terms are tried out."""

from dataclasses import dataclass

import numpy as np

from ...core.units import Array
from ..columns import Column, Rows, kind_of
from .gaps import blank, gaps_in, with_gaps

_MAX_ROWS = 16  # enough to come from many chunks, and few enough to pass between workers freely


def _joined(name: str, parts: list[Column]) -> Column:
    """A part that has only gaps has no type of its own, so it takes that of the others."""
    missing = np.concatenate([gaps_in(part) for part in parts])
    present = [Rows({name: part[~gaps_in(part)]}) for part in parts if not gaps_in(part).all()]
    if not present:
        return blank(len(missing), kind_of(parts[0]))
    column = Rows.concatenate(present).columns[name]
    return with_gaps(column[np.maximum(np.cumsum(~missing) - 1, 0)], missing) if missing.any() else column


def _sample(rows: Rows, index: Array) -> Rows:
    """Return the rows at `index`, adding one with a value for any column that has only gaps there."""
    present = [gaps_in(column).argmin() for column in rows.columns.values() if gaps_in(column[index]).all()]
    return rows.take(np.union1d(index, np.array(present, int)))


@dataclass(frozen=True)
class SampleRows:
    rows: Rows

    @staticmethod
    def of(rows: Rows) -> "SampleRows":
        columns = _sample(rows, np.array([0])).columns
        return SampleRows(Rows({name: _joined(name, [column]) for name, column in columns.items()}))

    def __add__(self, other: "SampleRows") -> "SampleRows":
        columns = self.rows.columns
        rows = Rows({name: _joined(name, [column, other.rows.columns[name]]) for name, column in columns.items()})
        if len(rows) > 2 * _MAX_ROWS:
            rows = _sample(rows, np.linspace(0, len(rows) - 1, _MAX_ROWS).astype(int))
        return SampleRows(rows)
