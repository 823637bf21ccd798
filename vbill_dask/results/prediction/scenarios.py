"""What is averaged: the rows as they are, or with one column changed."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...core.errors import InputError, suggestion
from ...core.layout import FIRST_CUT
from ...core.relations import SERIES
from ...core.units import Array
from ...data.columns import Labels, normalize
from ...data.sources.table import Chunk
from ..fit import Record
from ..origin import Origin
from ..rows.inputs import Inputs
from ..rows.source import chunk_rows
from .slopes import find_jump, steps_for

_JUMPS = re.compile(r"[<>%]|[=!]=|//|\b(round|floor|ceil|trunc|rint|cut|digitize|sign|astype|isin|between|int)\b")


@dataclass(frozen=True)
class Scenarios:
    """The rows as they are."""

    @property
    def labels(self) -> pd.Index | None:
        """The labels of the results, if there can be several."""
        return None

    def chunks(self, chunk: Chunk) -> Iterator[tuple[Chunk, Array | float]]:
        """Yield versions of the chunk, each with a factor for its rows."""
        yield chunk, 1.0

    def changes(self, columns: Sequence[str]) -> list["AlongColumn"]:
        """Return the values that it gives to any of these columns."""
        return []

    def combined(self, totals: Array) -> Array:
        """Return the results along the first axis, from the totals over each version of the rows."""
        return totals

    def caution(self, chunk: Chunk) -> str | None:
        """Return a warning, which is given if every chunk deserves it."""
        return None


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
class AlongColumn(_Changed):
    """The column at each of some values."""

    values: Sequence[Any]

    @property
    def labels(self) -> pd.Index | None:
        return pd.Index(self.values, name=self.name)

    def changes(self, columns: Sequence[str]) -> list["AlongColumn"]:
        return [self] * (self.name in columns)

    def chunks(self, chunk: Chunk) -> Iterator[tuple[Chunk, Array | float]]:
        return ((self.fixed(chunk, value), 1.0) for value in self.values)


@dataclass(frozen=True)
class Surface(Scenarios):
    """Two columns at each pair of their values."""

    across: AlongColumn
    up: AlongColumn

    @property
    def labels(self) -> pd.Index | None:
        return pd.MultiIndex.from_product([self.across.labels, self.up.labels])

    def changes(self, columns: Sequence[str]) -> list["AlongColumn"]:
        return [each for each in (self.across, self.up) if each.name in columns]

    def chunks(self, chunk: Chunk) -> Iterator[tuple[Chunk, Array | float]]:
        return (each for changed, _ in self.across.chunks(chunk) for each in self.up.chunks(changed))


@dataclass(frozen=True)
class Contrasts(AlongColumn):
    """Each of the values against the first."""

    named: bool = True  # whether a lone contrast is labelled

    @property
    def labels(self) -> pd.Index | None:
        return pd.Index(self.values[1:], name=self.name) if self.named or len(self.values) > 2 else None

    def combined(self, totals: Array) -> Array:
        return totals[1:] - totals[0]


@dataclass(frozen=True)
class Slope(_Changed):
    """A one-sided difference. A row that lacks the column, which a term may fill in, has the slope 0."""

    inputs: Inputs | None  # None if the column enters the model as it stands
    may_be_indicator: bool  # false if the fit saw values beside 0 and 1, or if the slope is the difference

    def _variables(self, chunk: Chunk, rows: Array, values: Array) -> Array:
        assert self.inputs is not None
        some = {name: _taken(name, each, rows) for name, each in chunk.items() if name != self.name}
        return self.inputs.variables(some | {self.name: values}, len(rows), self.name)

    def chunks(self, chunk: Chunk) -> Iterator[tuple[Chunk, Array | float]]:
        column, missing = self.column(chunk)
        if isinstance(column, Labels) or column.dtype.kind in "mM":
            raise InputError(f"{self.name!r} does not hold numbers, so it has no slope. Give `values` to compare.")
        if column.dtype == bool:
            yield from ((self.fixed(chunk, value), 1.0) for value in (False, True))
            return
        x = np.where(False if missing is None else missing, np.nan, column.astype(np.float64, copy=False))
        variables = None if self.inputs is None else partial(self._variables, chunk)
        if variables is not None and (jump := find_jump(x, variables)) is not None:
            raise _no_slope(f"A term moves in steps near {self.name} = {jump:.4g}", self.name)
        moved = x + steps_for(x, variables)
        if (steep := np.isnan(moved) & ~np.isnan(x)).any():
            raise _no_slope(f"A term is infinitely steep at {self.name} = {x[steep][0]:.4g}", self.name)
        factor = np.nan_to_num(1 / (moved - x))
        yield self.replaced(chunk, x), factor
        yield self.replaced(chunk, moved), factor

    def caution(self, chunk: Chunk) -> str | None:
        column, missing = self.column(chunk)
        if not self.may_be_indicator or isinstance(column, Labels) or column.dtype == bool:
            return None
        if not ((column == 0) | (column == 1) | (False if missing is None else missing)).all():
            return None
        return (
            f"{self.name!r} holds only zeros and ones, and this is its average slope. For the difference between the "
            "two, give values=[0, 1]."
        )

    def combined(self, totals: Array) -> Array:
        return totals[1:] - totals[0]


def _taken(name: str, values: Any, rows: Array) -> Any:
    """Return some rows of a chunk's column, with their gaps."""
    column, missing = normalize(name, values)
    if missing is None or isinstance(column, Labels):
        return column[rows]
    return np.ma.masked_array(column[rows], missing[rows])


def _no_slope(cause: str, name: str) -> InputError:
    return InputError(f"{cause}, so {name!r} has no slope. Give `values` to compare.")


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


def levels_of(fit: Record, name: str) -> list[Any] | None:
    """Return the levels that the fit saw, if the column serves as a factor."""
    origin = fit._origin
    if origin.design is None:
        return None
    for each in origin.design.variables:
        plain = each.expression.lookup or not each.expression.value_columns
        if each.levels is not None and each.expression.columns == (name,) and plain:
            return each.levels
    for factor, effects in fit._joint.effects.items():
        if origin.id_names(factor) == (name,) and origin.multilevel.kind(factor) not in SERIES:
            return sorted(effects.labels)
    return None


def checked_values(values: Any, least: int) -> list[Any]:
    if isinstance(values, str) or np.ndim(values) != 1 or len(values) < least or pd.isna(list(values)).any():
        raise InputError(f"`values` must be a list of {least} or more values of the column, and not {values!r}.")
    return list(values)


def effect_of(fit: Record, name: str, values: Any) -> Scenarios:
    origin, position = fit._origin, position_of(fit._origin, name)
    if values is not None:
        return Contrasts(name, position, checked_values(values, 2), named=False)
    if levels := levels_of(fit, name):
        return Contrasts(name, position, levels)
    plain = True
    if (design := origin.design) is not None:
        uses = [each for each in (*design.variables, *design.offsets) if name in each.expression.columns]
        if name in design.id_columns:
            factor = next(
                (each for each in design.ids if name in design.ids[each] and origin.multilevel.kind(each) in SERIES),
                None,
            )
            raise _no_slope(f"`{factor or f'(... | {name})'}` moves in steps", name)
        for each in uses:
            if each.levels or (not each.expression.lookup and _JUMPS.search(each.expression.text)):
                raise _no_slope(f"`{each.expression.text}` moves in steps", name)
        plain = all(each.expression.lookup for each in uses)
    mean, sd, _ = origin.fingerprint.get("columns", {}).get(name, (0.0, 0.0, 0.0))
    linear = plain and origin.link == "identity" and origin.distribution().plain
    indicator = bool(np.isclose(sd**2, mean * (1 - mean))) and not linear
    return Slope(name, position, None if plain else Inputs(origin, ("offset",)), indicator)
