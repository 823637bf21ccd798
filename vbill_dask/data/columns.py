"""One form for the columns of every source: NumPy arrays, or `Labels`."""

from contextlib import suppress
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ..core.errors import InputError, listing
from ..core.matrices import surely_finite
from ..core.units import Array
from .decimals import as_numbers, from_decimals

TRUE, FALSE = ("true", "t"), ("false", "f")  # as text files spell them, in any case
_VIEWS = {pa.string_view(): pa.large_string(), pa.binary_view(): pa.large_binary()}
_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


@dataclass(frozen=True)
class Labels:
    """Text or categories. A code of -1 is missing."""

    codes: Array
    levels: pd.Index
    declared: bool = False  # whether the user made these categories, so that their order means something
    ordered: bool = False

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, index: Any) -> "Labels":
        return replace(self, codes=self.codes[index])

    def __sizeof__(self) -> int:
        return self.codes.nbytes + self.levels.nbytes

    def counts(self) -> Array:
        return np.bincount(self.codes, minlength=len(self.levels))

    def series(self) -> pd.Series:
        """Return the values as a pandas Series, which is how a formula's expressions see them."""
        if self.ordered:
            return pd.Series(pd.Categorical.from_codes(self.codes, self.levels, ordered=True))
        return pd.Series(self.levels.take(self.codes))


Column = Array | Labels


def as_labels(values: Column) -> Labels:
    if isinstance(values, Labels):
        return values
    codes, levels = pd.factorize(values)
    return Labels(codes, _as_levels(levels))


def _as_levels(values: Any) -> pd.Index:
    """Return levels in which a float32's or a decimal's 0.1 is float64's too."""
    if values.dtype in (np.float16, np.float32):
        return pd.Index(np.asarray(values).astype(str).astype(np.float64))
    levels = pd.Index(values)
    if levels.dtype == object and levels.inferred_type == "decimal" and not levels.hasnans:
        numbers = as_numbers(levels.to_numpy(), "decimal")
        return pd.Index(numbers) if numbers is not None and pd.Index(numbers).is_unique else levels.astype(str)
    return levels


def common_integers(parts: list[Any]) -> list[Any]:
    """Return arrays or indexes that can be joined. NumPy would join signed and unsigned integers as floats."""
    if {part.dtype.kind for part in parts} != {"i", "u"}:
        return parts
    if all((part < 2**63).all() for part in parts):
        return [part.astype(np.int64) for part in parts]
    return [part.astype(np.uint64) for part in parts] if all((part >= 0).all() for part in parts) else parts


def kind_of(column: Column) -> str:
    if isinstance(column, Labels):
        return "numbers" if column.levels.inferred_type in _NUMERIC_OBJECTS else "text"
    return {"M": "dates", "m": "durations"}.get(column.dtype.kind, "numbers")


def as_kind(name: str, column: Column, kind: str) -> Column:
    """The column, which must hold what the model expects. Times may come as text in ISO 8601."""
    actual = kind_of(column)
    if actual == kind:
        return column
    if isinstance(column, Labels) and actual == "text" and kind != "numbers":
        with suppress(ValueError, TypeError):
            text = column.series()
            return normalize(
                name, pd.to_datetime(text, format="ISO8601") if kind == "dates" else pd.to_timedelta(text)
            )[0]
    shown = listing(map(str, (column.series() if isinstance(column, Labels) else pd.Series(column)).unique()[:3]))
    raise InputError(f"Column {name!r} holds {actual}, such as {shown}, where the model has {kind}. Convert it.")


def normalize(name: str, values: Any) -> tuple[Column, Array | None]:
    """A column, and which of its entries are missing if any may be."""
    if isinstance(values, pd.Series | pd.Index):
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if isinstance(values, pd.Categorical):
        values = Labels(values.codes, _as_levels(values.categories), True, bool(values.ordered))
    elif isinstance(values, pd.api.extensions.ExtensionArray):
        if isinstance(values.dtype, pd.DatetimeTZDtype):
            values = np.asarray(values.tz_localize(None))
        elif isinstance(values.dtype, pd.PeriodDtype):
            values = np.asarray(values.to_timestamp())
        else:
            values = pa.array(values) if hasattr(values, "__arrow_array__") else np.asarray(values)
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return _from_arrow(name, values)
    if isinstance(values, Labels):
        return values, values.codes < 0
    if isinstance(values, np.ma.MaskedArray):
        column, missing = normalize(name, values.data)
        return column, np.ma.getmaskarray(values) | (False if missing is None else missing)
    kind = values.dtype.kind
    if kind in "OUST":
        return _from_objects(name, values.astype(object, copy=False))
    if kind in "mM":
        return values, np.isnat(values)
    if kind not in "biuf":
        raise InputError(f"Column {name!r} holds {values.dtype} values. Give it real numbers or text.")
    return values, None if surely_finite(values) else np.isnan(values)


def _from_objects(name: str, values: Array) -> tuple[Column, Array | None]:
    missing = pd.isna(values)
    kind = pd.api.types.infer_dtype(values[~missing])
    if kind in ("mixed", "mixed-integer") and all(isinstance(each, Real | Decimal) for each in values[~missing]):
        kind = "floating"
    # Ids that are too long for 64 bits go on, and stay distinct as text.
    if kind in _NUMERIC_OBJECTS and (numbers := as_numbers(np.where(missing, 0, values), kind)) is not None:
        return numbers, missing
    if kind == "timedelta":
        return normalize(name, pd.to_timedelta(values))
    if kind in ("datetime", "date"):
        try:
            return normalize(name, pd.to_datetime(values).array)
        except ValueError as error:
            raise InputError(
                f"The dates in {name!r} have no one type: {error}. Give them one time zone, as with "
                "pd.to_datetime(column, utc=True), or convert them to datetime64[us]."
            ) from None
    try:
        codes, levels = pd.factorize(values)
    except TypeError as error:
        raise InputError(f"Column {name!r} must hold numbers or text ({error}).") from None
    if kind != "string":
        texts = [each.decode(errors="backslashreplace") if isinstance(each, bytes) else str(each) for each in levels]
        merged, levels = pd.factorize(np.array(texts, object))
        codes = np.append(merged, -1)[codes]
    return Labels(codes, pd.Index(levels)), missing


def arrow_labels(values: Any, declared: bool) -> Labels:
    """Return `Labels` from an Arrow dictionary array."""
    values = _without_views(values)
    if isinstance(values, pa.ChunkedArray):
        values = values.chunk(0) if values.num_chunks == 1 else values.unify_dictionaries().combine_chunks()
    dictionary = values.dictionary
    if pa.types.is_binary(dictionary.type) or pa.types.is_large_binary(dictionary.type):
        dictionary = pa.array([each.decode(errors="backslashreplace") for each in dictionary.to_pylist()], pa.string())
    indices = values.indices.cast(pa.int32())
    codes = (indices.fill_null(-1) if indices.null_count else indices).to_numpy()
    levels = _as_levels(dictionary.to_pandas())
    if levels.hasnans or not levels.is_unique:
        merged, levels = pd.factorize(levels)
        codes = np.append(merged, -1)[codes]
    return Labels(codes, levels, declared, declared and values.type.ordered)


def _is_view(kind: pa.DataType) -> bool:
    return pa.types.is_string_view(kind) or pa.types.is_binary_view(kind)


def _without_views(values: Any) -> Any:
    """Return string or binary views, which polars writes, as plain arrays. Arrow has few functions for views."""
    kind = values.type
    if pa.types.is_dictionary(kind) and _is_view(kind.value_type):
        if isinstance(values, pa.ChunkedArray):
            plain = pa.dictionary(kind.index_type, _VIEWS[kind.value_type], kind.ordered)
            return pa.chunked_array(list(map(_without_views, values.chunks)), plain)
        return pa.DictionaryArray.from_arrays(values.indices, _without_views(values.dictionary), ordered=kind.ordered)
    if not _is_view(kind):
        return values
    try:
        return values.cast(_VIEWS[kind])
    except pa.ArrowNotImplementedError:  # as in pyarrow 16
        return pa.array(values.to_pylist(), _VIEWS[kind])


def _from_arrow(name: str, values: Any) -> tuple[Column, Array | None]:
    kind, types = values.type, pa.types
    if types.is_dictionary(kind):
        return normalize(name, arrow_labels(values, True))
    if isinstance(kind, pa.BaseExtensionType) and not types.is_nested(kind.storage_type):  # periods and UUIDs
        return normalize(name, values.to_pandas())
    if types.is_decimal(kind):
        return _from_arrow(name, from_decimals(values))
    if _is_view(kind):
        return _from_arrow(name, _without_views(values))
    if kind in (pa.string(), pa.large_string(), pa.binary(), pa.large_binary()):
        return normalize(name, arrow_labels(pc.dictionary_encode(values), False))
    if types.is_nested(kind):
        raise InputError(f"Column {name!r} holds {kind} values. Give it real numbers or text.")
    if types.is_null(kind):
        values = values.cast(pa.float64())
    elif types.is_timestamp(kind) and kind.tz:
        values = pc.local_timestamp(values)
    elif values.null_count and (types.is_integer(kind) or types.is_boolean(kind)):
        filled = values.fill_null(False if types.is_boolean(kind) else 0)
        return filled.to_numpy(zero_copy_only=False), values.is_null().to_numpy(zero_copy_only=False)
    elif types.is_boolean(kind) and len(values):  # NumPy unpacks bits twenty times as fast
        bits = values.combine_chunks() if isinstance(values, pa.ChunkedArray) else values
        unpacked = np.unpackbits(
            np.frombuffer(bits.buffers()[1], np.uint8)[bits.offset // 8 :],
            count=bits.offset % 8 + len(bits),
            bitorder="little",
        )
        return unpacked[bits.offset % 8 :].view(bool), None
    return normalize(name, values.to_numpy(zero_copy_only=False))


@dataclass(frozen=True)
class Rows:
    """The complete rows of a chunk."""

    columns: dict[str, Column]
    kept: Array | None = None  # their positions, unless none was dropped
    dropped: int = 0

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def take(self, index: Array) -> "Rows":
        return Rows({name: column[index] for name, column in self.columns.items()})

    @staticmethod
    def concatenate(parts: list["Rows"]) -> "Rows":
        """Join some sets of rows. This is slow, and meant for a few rows only."""
        return Rows({name: _join(name, [part.columns[name] for part in parts]) for name in parts[0].columns})


def _join(name: str, parts: list[Any]) -> Column:
    first = parts[0]
    if len({isinstance(part, Labels) for part in parts}) > 1:
        words = next(part for part in parts if isinstance(part, Labels)).series().unique()
        raise InputError(
            f"Column {name!r} holds numbers in some chunks and text in others, such as {listing(words, 5)}. "
            "Give it one type throughout."
        )
    if not isinstance(first, Labels):
        if len(kinds := sorted(set(map(kind_of, parts)))) > 1:
            raise InputError(f"Column {name!r} holds {' in some chunks and '.join(kinds)} in others. Give it one type.")
        return np.concatenate(common_integers(parts))
    if all(part.levels.equals(first.levels) for part in parts) and first.ordered:
        return replace(first, codes=np.concatenate([part.codes for part in parts]))
    codes, levels = pd.factorize(np.concatenate([np.asarray(part.series(), object) for part in parts]))
    return Labels(codes, pd.Index(levels.tolist()), first.declared)


def complete(chunk: dict[str, Any]) -> Rows:
    """Drop each row that has a missing value, and refuse infinities in the rest."""
    columns, masks = {}, {}
    for name, values in chunk.items():
        columns[name], mask = normalize(name, values)
        if mask is not None:
            masks[name] = mask
    rows = Rows(columns)
    missing = [mask for mask in masks.values() if mask.any()]
    if missing:
        kept = np.flatnonzero(~np.logical_or.reduce(missing))
        rows = Rows(rows.take(kept).columns, kept, len(rows) - len(kept))
    for name in masks:
        column = rows.columns[name]
        if isinstance(column, np.ndarray) and column.dtype.kind == "f" and np.isinf(column).any():
            raise InputError(f"Column {name!r} has infinite values. Replace them, or make them missing.")
    return rows
