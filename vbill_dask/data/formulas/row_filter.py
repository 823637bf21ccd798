"""Which rows of a chunk a model uses, and their columns in the form that its terms expect."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...core.censoring import INTERVAL
from ...core.errors import InputError, listing
from ...core.units import Array
from ..columns import Column, Labels, Rows, as_kind, as_labels, kind_of, normalize
from .expressions import Expression, as_series
from .gaps import blank, gaps_in, with_gaps
from .matching import plain_levels, positions


def only_codes(expressions: Iterable[Expression], ids: Iterable[str], others: Iterable[str] = ()) -> list[str]:
    """The columns that serve only as factors or ids. `others` are those that serve as numbers."""
    expressions = list(expressions)
    coded = {name for each in expressions for name in each.coded_columns} | set(ids)
    return sorted(coded - {name for each in expressions for name in each.value_columns} - set(others))


@dataclass(frozen=True)
class Schema:
    """What the columns held in the fit, so that a term means the same on any data."""

    kinds: Mapping[str, str] | None = None  # by `kind_of`, and numbers where not named; None until they are known
    orders: Mapping[str, list[Any]] | None = None  # of the ordered categories that terms compute with
    numerals: Sequence[str] = ()  # columns of numbers that are stored as text because of rows that `where` excludes

    def conformed(self, name: str, column: Column) -> Column:
        if self.kinds is None:
            return column
        kind = self.kinds.get(name, "numbers")
        if kind_of(column) != kind and gaps_in(column).all():
            column = blank(len(column), kind)
        if self.orders is not None and name in self.orders:
            return _in_order(name, as_labels(column), self.orders[name])
        if kind_of(column) != kind and (missing := gaps_in(column)).any():
            filled = np.where(missing, missing.argmin(), np.arange(len(column)))
            return with_gaps(as_kind(name, column[filled], kind), missing)
        if self.orders is not None and isinstance(column, Labels):
            column = replace(column, ordered=False)
        return as_kind(name, column, kind)


def _in_order(name: str, labels: Labels, order: list[Any]) -> Labels:
    if labels.ordered and plain_levels(labels.levels) == order:
        return labels
    codes = np.append(positions(order, labels.levels), -1)[labels.codes]
    unseen = (codes < 0) & (labels.codes >= 0)
    if unseen.any():
        shown = listing(as_series(labels[unseen]).unique())
        raise InputError(f"Column {name!r} has no level {shown}. Its levels are, in order, {listing(order, 20)}.")
    return Labels(codes, pd.Index(order), True, True)


def _parsed(name: str, labels: Labels) -> Array:
    numbers = np.append(pd.to_numeric(labels.levels, errors="coerce").to_numpy(np.float64), np.nan)[labels.codes]
    words = np.isnan(numbers) & (labels.codes >= 0)
    if words.any():
        shown = listing(as_series(labels[words]).unique(), 3)
        raise InputError(f"Column {name!r} holds text, such as {shown}, where the model has numbers. Convert it.")
    return numbers


def _taken(values: Any, index: Array) -> Any:
    """Some rows of a column in any of the forms that `normalize` takes."""
    return values.take(index) if hasattr(values, "take") else values[index]


@dataclass(frozen=True)
class RowFilter:
    """Drops the rows that `where` excludes, that have no weight, or that lack a value which is needed."""

    expressions: Sequence[Expression]
    whole: Sequence[str] = ()  # other columns that are needed
    where: Expression | None = None
    weights: str | None = None
    schema: Schema = field(default_factory=Schema)
    unchecked: frozenset[str] = frozenset()  # factors and ids, which are matched to levels whatever their type
    weight_scale: float = 1.0  # what the weights are multiplied by

    @cached_property
    def columns(self) -> list[str]:
        """The columns that the filter passes on, which leaves out any that only `where` reads."""
        return list(dict.fromkeys([*(name for each in self.expressions for name in each.columns), *self.whole]))

    @cached_property
    def tolerated(self) -> set[str]:
        """The columns whose gaps every term that uses them may handle."""
        strict = {name for each in self.expressions for name in set(each.columns) - each.tolerated}
        return set(self.columns) - strict - set(self.whole)

    @cached_property
    def _offsets_only(self) -> set[str]:
        others = {name for each in self.expressions if not each.is_offset for name in each.columns}
        return set(self.columns) - others - set(self.whole)

    @cached_property
    def _open_ended(self) -> set[str]:
        others = {name for each in self.expressions if each.censored != INTERVAL for name in each.columns}
        return set(self.columns) - others - set(self.whole)

    @property
    def filter(self) -> "RowFilter":
        """The filter for `where` alone, which keeps the rows in which that can be evaluated."""
        assert self.where is not None
        return RowFilter([self.where], schema=replace(self.schema, numerals=()))

    def filtered(self, chunk: dict[str, Any]) -> tuple[dict[str, Any], Array | None, int]:
        """The rows that pass `where`, their positions, and the number that it could not judge."""
        if self.where is None:
            return {name: chunk[name] for name in self.columns}, None, 0
        rows = self.filter.rows(chunk, finite=False)
        passed = self.where.values(rows, {}) if len(rows) else np.zeros(0, bool)
        if not isinstance(passed, np.ndarray) or passed.dtype != bool or passed.ndim != 1:
            raise InputError(f"`where` must be true or false for each row, as 'x > 0' is. `{self.where.text}` is not.")
        kept = np.flatnonzero(passed) if rows.kept is None else rows.kept[passed]
        return {name: _taken(chunk[name], kept) for name in self.columns}, kept, rows.dropped

    def rows(self, chunk: dict[str, Any], finite: bool = True) -> Rows:
        """The rows to use. Only those that lack a value count as dropped."""
        chunk, kept, dropped = self.filtered(chunk)
        columns, masks = {}, {}
        for name, values in chunk.items():
            column, mask = normalize(name, values)
            if name in self.schema.numerals and isinstance(column, Labels):
                column = _parsed(name, column)
            columns[name] = with_gaps(column, mask) if name in self.tolerated else column
            if mask is not None:
                masks[name] = mask
        rows = Rows(columns, kept, dropped)
        missing = [mask for name, mask in masks.items() if name not in self.tolerated and mask.any()]
        rows = without(rows, np.logical_or.reduce(missing)) if missing else rows
        weights = rows.columns[self.weights] if self.weights else None
        if isinstance(weights, np.ndarray):
            rows = without(rows, weights == 0, count=False)
        if not len(rows):
            return rows
        checked = {
            name: self.schema.conformed(name, a) for name, a in rows.columns.items() if name not in self.unchecked
        }
        rows = replace(rows, columns=rows.columns | checked)
        for expression in self.expressions if self.tolerated else ():
            if len(rows) and expression.tolerated:
                rows = without(rows, expression.unknown(rows))
        for name in [name for name in masks if finite and name not in self._open_ended]:
            self._require_finite(name, rows.columns[name])
        return rows

    def _require_finite(self, name: str, column: Column) -> None:
        test = np.isposinf if name in self._offsets_only else np.isinf  # the log of no exposure is -inf
        if isinstance(column, np.ndarray) and column.dtype.kind == "f" and test(column).any():
            raise InputError(f"Column {name!r} has infinite values. Replace them, or make them missing.")


def without(rows: Rows, unwanted: Array, count: bool = True) -> Rows:
    """The other rows. `count` says whether those left out are added to `dropped`."""
    if not unwanted.any():
        return rows
    index = np.flatnonzero(~unwanted)
    dropped = rows.dropped + count * (len(rows) - len(index))
    return Rows(rows.take(index).columns, index if rows.kept is None else rows.kept[index], dropped)
