"""What is averaged: the rows as they are, or with one column changed."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...core.errors import InputError, suggestion
from ...core.layout import FIRST_CUT
from ...core.units import Array
from ...data.columns import Labels, normalize
from ...data.sources.table import Chunk
from ..origin import Origin
from .source import chunk_rows

_STEP = 1e-4  # of a difference, in sds of the column: its error is about as many parts of the slope
_LEAST_STEP = 1e-3  # of that. Near 0 the step shrinks with the value, so that a log stays finite.
_JUMPS = re.compile(r"[<>%]|[=!]=|//|\b(round|floor|ceil|trunc|rint|cut|digitize|sign|astype|isin|between|int)\b")


@dataclass(frozen=True)
class Scenarios:
    """The rows as they are."""

    @property
    def labels(self) -> pd.Index | None:
        """Of its results, if it can have several."""
        return None

    def chunks(self, chunk: Chunk) -> Iterator[tuple[Chunk, Array | float]]:
        """Yield versions of the chunk, each with a factor for its rows."""
        yield chunk, 1.0

    def combined(self, totals: Array) -> Array:
        """Return its results along the first axis, from the totals of those versions."""
        return totals


@dataclass(frozen=True)
class _Changed(Scenarios):
    name: str
    position: int | None  # among the columns of X, after `fit_arrays`

    def column(self, chunk: Chunk) -> tuple[Any, Array | None]:
        if self.position is None:
            return normalize(self.name, chunk[self.name])
        X = chunk["X"].reshape(chunk_rows(chunk), -1)
        return normalize(
            self.name, X[:, [self.position]].toarray()[:, 0] if sparse.issparse(X) else X[:, self.position]
        )

    def replaced(self, chunk: Chunk, values: Any) -> Chunk:
        if self.position is None:
            return chunk | {self.name: values}
        X, j = chunk["X"].reshape(len(values), -1), self.position
        if sparse.issparse(X):
            return chunk | {
                "X": sparse.hstack([X[:, :j], sparse.csr_array(1.0 * values[:, None]), X[:, j + 1 :]], "csr")
            }
        X = X.astype(np.float64)
        X[:, j] = values
        return chunk | {"X": X}

    def fixed(self, chunk: Chunk, value: Any) -> Chunk:
        if isinstance(value, str):
            return self.replaced(chunk, Labels(np.zeros(chunk_rows(chunk), np.int32), pd.Index([value])))
        return self.replaced(chunk, normalize(self.name, pd.Series([value]))[0][np.zeros(chunk_rows(chunk), np.intp)])


@dataclass(frozen=True)
class Curve(_Changed):
    """The column at each of some values."""

    values: Sequence[Any]

    @property
    def labels(self) -> pd.Index | None:
        return pd.Index(self.values, name=self.name)

    def chunks(self, chunk: Chunk) -> Iterator[tuple[Chunk, Array | float]]:
        return ((self.fixed(chunk, value), 1.0) for value in self.values)


@dataclass(frozen=True)
class Contrasts(Curve):
    """Each of the values against the first."""

    named: bool = True  # whether a lone contrast is labelled

    @property
    def labels(self) -> pd.Index | None:
        return pd.Index(self.values[1:], name=self.name) if self.named or len(self.values) > 2 else None

    def combined(self, totals: Array) -> Array:
        return totals[1:] - totals[0]


@dataclass(frozen=True)
class Slope(_Changed):
    """A one-sided difference towards the middle of the rows, so that it stays within a spline's range."""

    def chunks(self, chunk: Chunk) -> Iterator[tuple[Chunk, Array | float]]:
        column, missing = self.column(chunk)
        if isinstance(column, Labels) or column.dtype.kind in "mM":
            raise InputError(f"{self.name!r} does not hold numbers, so it has no slope. Give `values` to compare.")
        if column.dtype == bool:
            yield from ((self.fixed(chunk, value), 1.0) for value in (False, True))
            return
        x = np.where(False if missing is None else missing, np.nan, column.astype(np.float64, copy=False))
        present = x[np.isfinite(x)] if missing is not None and not missing.all() else np.nan_to_num(x)
        sd = present.std() or max(abs(present[0]), 1.0)
        moved = x + np.copysign(_STEP * np.clip(np.abs(x), _LEAST_STEP * sd, sd), present.mean() - x)
        factor = 1 / (moved - x)
        yield self.replaced(chunk, x), factor
        yield self.replaced(chunk, moved), factor

    def combined(self, totals: Array) -> Array:
        return totals[1:] - totals[0]


def position_of(origin: Origin, name: str) -> int | None:
    """Return a column's position in X after `fit_arrays`, and None for a formula's. The model must use it."""
    design = origin.design
    if design is None:
        known = [term for term in origin.terms if term != FIRST_CUT]
    else:
        used = [column for each in (*design.variables, *design.offsets) for column in each.expression.columns]
        known = [*used, *design.id_columns]
    if name not in known:
        raise InputError(f"The model's terms use no column {name!r}. {suggestion(name, dict.fromkeys(known))}")
    return origin.terms.index(name) if design is None else None


def levels_of(origin: Origin, name: str) -> list[Any] | None:
    """Return the levels that the fit saw, if the column serves as a factor."""
    if origin.design is None:
        return None
    for each in origin.design.variables:
        plain = each.expression.lookup or not each.expression.value_columns
        if each.levels is not None and each.expression.columns == (name,) and plain:
            return each.levels
    labels = origin.multilevel.factors[name].labels if name in origin.multilevel.factors else None
    return labels and sorted(labels)


def checked_values(values: Any, least: int) -> list[Any]:
    if isinstance(values, str) or np.ndim(values) != 1 or len(values) < least or pd.isna(list(values)).any():
        raise InputError(f"`values` must be a list of {least} or more values of the column, and not {values!r}.")
    return list(values)


def effect_of(origin: Origin, name: str, values: Any) -> Scenarios:
    position = position_of(origin, name)
    if values is not None:
        return Contrasts(name, position, checked_values(values, 2), named=False)
    if levels := levels_of(origin, name):
        return Contrasts(name, position, levels)
    if origin.design is not None:
        uses = [each for each in origin.design.variables if name in each.expression.columns]
        steps = [
            each for each in uses if each.levels or (not each.expression.lookup and _JUMPS.search(each.expression.text))
        ]
        if steps or name in origin.design.id_columns:
            where = steps[0].expression.text if steps else f"(... | {name})"
            raise InputError(f"`{where}` moves in steps, so {name!r} has no slope. Give `values` to compare.")
    return Slope(name, position)
