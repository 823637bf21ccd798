"""What Parquet and Arrow files share: schemas, partition folders, and the types that pandas and polars note."""

import json
from collections.abc import Callable, Container, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from ...core.errors import DataWarning, InputError, listing, warn
from ..columns import Labels, arrow_labels
from ..decimals import as_ids
from .lakes import DeltaFile
from .locations import Location, Stamp
from .partitions import (
    WithConstants,
    as_categories,
    folder_values,
    holds_numbers,
    one_row,
    typed,
    warn_of_lost_order,
    with_gaps,
)
from .table import UTC, Chunk, Pieces, Table, is_numeric, position_of, zone_of

_MIN_ROWS = 250_000  # in a piece, so that the cost of a task is small beside its work
_UNITS = ("s", "ms", "us", "ns")


@dataclass(frozen=True)
class FileLayout:
    """How a file is laid out."""

    schema: pa.Schema
    sizes: Sequence[int]  # the rows in each of its row groups or record batches
    reader: Callable[[Sequence[int]], Callable[[Any, Sequence[str]], pa.Table]]  # of some of those, from an open file
    order_lost: Container[str] = ()  # the columns of categories whose dictionary, as it is read, is in no meant order


@contextmanager
def _opened(path: Location, kind: str) -> Iterator[Any]:
    try:
        with pa.OSFile(str(path)) if isinstance(path, Path) else path.open("rb") as file:
            yield file
    except (OSError, EOFError, UnicodeError, pa.ArrowException) as error:
        raise InputError(f"{str(path)!r} cannot be read as {kind}: {error}") from None


@lru_cache(maxsize=8)  # the files of a table mostly have the same
def _pandas_notes(raw: bytes | None) -> tuple[dict[str, Any], dict[str, range]]:
    """Return pandas' note on each column, and any named RangeIndex, which it stores only as a note."""
    with suppress(ValueError, KeyError, TypeError):
        notes = json.loads(raw or b"")
        ranges = [each for each in notes["index_columns"] if isinstance(each, dict) and each["name"] is not None]
        return (
            {each.get("field_name", each["name"]): each for each in notes["columns"]},
            {str(each["name"]): range(each["start"], each["stop"], each["step"]) for each in ranges},
        )
    return {}, {}


def _enum_levels(raw: bytes) -> list[str]:
    """Return the levels of a polars Enum, which it notes as in b'3;low4;high'."""
    levels = []
    while raw:
        length, raw = raw.split(b";", 1)
        levels.append(raw[: int(length)].decode())
        raw = raw[int(length) :]
    return levels


@dataclass(frozen=True)
class _Meaning:
    """What a column was before it was written."""

    categories: bool  # whether it was a factor, with the stored dictionary as its levels
    ordered: bool = False
    levels: Sequence[str] | None = None  # if they are noted apart from the dictionary
    unit: str | None = None  # of times, so that they count alike in all files
    is_id: bool = False  # whether it serves only as a factor or an id

    @staticmethod
    def of(field: pa.Field, note: Mapping[str, Any]) -> "_Meaning":
        marks = field.metadata or {}
        if b"_PL_ENUM_VALUES2" in marks:
            return _Meaning(True, True, _enum_levels(marks[b"_PL_ENUM_VALUES2"]))
        if any(key.startswith(b"_PL_CATEGORICAL") for key in marks):  # whose order is an accident of reading
            return _Meaning(False)
        if pa.types.is_dictionary(field.type):
            return _Meaning(True, field.type.ordered)
        return _Meaning(note.get("pandas_type") == "categorical", bool((note.get("metadata") or {}).get("ordered")))

    def restore(self, name: str, values: Any) -> Any:
        if self.unit is not None:
            values = _in_unit(name, values, self.unit)
        if self.is_id:
            values = as_ids(values)
        if self.levels is not None:
            labels, levels = as_categories(name, values), pd.Index(self.levels)
            return Labels(np.append(levels.get_indexer(labels.levels), -1)[labels.codes], levels, True, True)
        if pa.types.is_dictionary(values.type):
            return replace(arrow_labels(values, self.categories), ordered=self.categories and self.ordered)
        return as_categories(name, values) if self.categories else values


def text_categories(schema: pa.Schema) -> list[str]:
    """Return the columns of text that were categories, and whose order only a stored dictionary can give."""
    notes = _pandas_notes((schema.metadata or {}).get(b"pandas"))[0]
    names = []
    for field in schema:
        if pa.types.is_dictionary(field.type) or field.type in (pa.string(), pa.large_string()):
            meaning = _Meaning.of(field, notes.get(field.name, {}))
            names += [field.name] * (meaning.categories and meaning.levels is None)
    return [name for name in names if schema.names.count(name) == 1]


def _is_time(kind: pa.DataType) -> bool:
    return pa.types.is_timestamp(kind) or pa.types.is_duration(kind)


def _common_unit(types: Sequence[Any]) -> str | None:
    """Return the finest unit of some times. Dates of mixed units stop at microseconds, as nanoseconds end in 2262."""
    units = {kind.unit for kind in types}
    finest = max(units, key=_UNITS.index, default=None)
    return "us" if finest == "ns" and len(units) > 1 and any(map(pa.types.is_timestamp, types)) else finest


def _in_unit(name: str, values: Any, unit: str) -> Any:
    kind = pa.timestamp(unit, values.type.tz) if pa.types.is_timestamp(values.type) else pa.duration(unit)
    try:
        return values.cast(options=pc.CastOptions(kind, allow_time_truncate=True))
    except pa.ArrowInvalid as error:
        raise InputError(f"The files store {name!r} in different units, and none holds all of it: {error}.") from None


@dataclass(frozen=True)
class _Part:
    """Some consecutive row groups or record batches of one file."""

    path: Location
    kind: str
    stamp: Stamp
    read: Callable[[Any, Sequence[str]], pa.Table]
    rows: int
    meanings: dict[str, _Meaning]
    ranges: dict[str, range]

    def __call__(self, columns: Sequence[str]) -> Chunk:
        chunk: Chunk = {
            name: np.arange(span.start, span.stop, span.step) for name, span in self.ranges.items() if name in columns
        }
        if stored := [name for name in columns if name not in chunk]:
            _register_periods()
            try:
                with _opened(self.path, self.kind) as file:
                    table = self.read(file, stored)
            finally:  # a change explains a failure better than the reader can, and spoils a success
                self.stamp.require(self.path)
            if len(table) != self.rows:
                raise InputError(f"{str(self.path)!r} is damaged: it gave {len(table):,} of {self.rows:,} rows.")
            chunk |= {name: self.meanings[name].restore(name, table[name]) for name in stored}
        return chunk


@lru_cache(maxsize=1)
def _register_periods() -> None:
    """Register pandas' period type.

    Arrow reads pandas' periods as bare counts until pandas has converted one in this process.
    """
    pa.array(pd.array([], "period[D]"))


class _File:
    """One file, and where each of its columns comes from."""

    def __init__(
        self, path: Location, kind: str, inspect: Callable[[Any], FileLayout], delta: DeltaFile | None
    ) -> None:
        self.path, self.delta = path, delta
        with _opened(path, kind) as file:
            self.stamp = Stamp.of(path)
            self.layout = inspect(file)
        self.stored, self.rows = self.layout.schema.names, sum(self.layout.sizes)
        self.times = {field.name: field.type for field in self.layout.schema if _is_time(field.type)}
        self.notes, ranges = _pandas_notes((self.layout.schema.metadata or {}).get(b"pandas"))
        # A writer that splits a frame copies the whole frame's range to each file.
        self.ranges = {name: span for name, span in ranges.items() if len(span) == self.rows}
        self.ranges = {name: span for name, span in self.ranges.items() if name not in self.stored and not delta}
        self.constants: dict[str, Any] = {k: v for k, v in folder_values(path).items() if k not in self.stored}
        self.names = [*self.stored, *self.constants, *self.ranges]
        if delta is not None:
            self.constants |= {name: None for name in delta.names if name not in self.stored} | delta.values
            self.names = [*delta.names, *self.constants]

    def meaning(self, field: pa.Field) -> tuple[_Meaning, bool]:
        """Return what a stored column was, and whether the user must be told that its levels have lost their order."""
        meaning = _Meaning.of(field, self.notes.get(field.name, {}))
        # A Delta table's type is text, and its files list the values in the order in which they came.
        in_delta = self.delta is not None and meaning.categories and field.name in text_categories(self.layout.schema)
        return (_Meaning(False), True) if in_delta or field.name in self.layout.order_lost else (meaning, False)

    def runs(self) -> Iterator[tuple[list[int], slice]]:
        """Yield the row groups or batches of each piece, and its rows."""
        groups, first, last = [], 0, 0
        for group in np.flatnonzero(self.layout.sizes).tolist():
            groups.append(group)
            last += self.layout.sizes[group]
            if last - first >= _MIN_ROWS or last == self.rows:
                yield groups, slice(first, last)
                groups, first = [], last


class TypedFiles(Table):
    """Files of one format, which `inspect` describes, with any `key=value` folders above them as columns."""

    def __init__(
        self,
        paths: Sequence[Location],
        kind: str,
        inspect: Callable[[Any], FileLayout],
        delta: Mapping[Location, DeltaFile],
    ) -> None:
        _register_periods()
        self.kind, self.files = kind, [_File(path, kind, inspect, delta.get(path)) for path in paths]
        names = dict.fromkeys(name for file in self.files for name in file.names)
        self.names = [name for name in names if not name.startswith(("__index_level_", "__null_dask"))]
        self.index_names = list(dict.fromkeys(name for file in self.files for name in file.ranges))

    def _constant(self, name: str, as_text: bool, as_code: bool) -> Any:
        """Return a partition column with one row for each file."""
        values = [file.constants.get(name) for file in self.files]
        logged = [value for value in values if isinstance(value, pa.Scalar)]
        if logged and not any(isinstance(value, str) for value in values):
            return with_gaps(
                name, pa.array([None if each is None else each.as_py() for each in values], logged[0].type)
            )
        texts = [str(each) if each is not None and getattr(each, "is_valid", True) else None for each in values]
        note: dict[str, Any] = next((file.notes[name] for file in self.files if name in file.notes), {})
        return typed(name, texts, note, as_text, as_code)

    def _time_types(self, name: str) -> list[Any]:
        return [file.times[name] for file in self.files if name in file.times]

    def zone(self, name: str) -> str | None:
        return min(filter(None, map(zone_of, self._time_types(name))), key=lambda zone: zone in UTC, default=None)

    def _warn_of_mixed_zones(self, name: str) -> None:
        zones = dict.fromkeys("UTC" if zone in UTC else zone for zone in map(zone_of, self._time_types(name)))
        if len(zones) > 1 and set(zones) != {"UTC", None}:
            warn(
                f"The files give {name!r} different time zones: {listing(zone or 'none' for zone in zones)}. Each "
                "time is read on its own zone's clock, so they are not comparable. Write the files in one zone.",
                DataWarning,
            )

    def pieces(self, columns: Sequence[str], text: Sequence[str] = (), codes: Sequence[str] = ()) -> Pieces:
        keys = [name for name in columns if any(name in file.constants for file in self.files)]
        partitions = {name: self._constant(name, name in text, name in codes) for name in keys}
        numeric = set(columns) - {name for name in keys if not holds_numbers(partitions[name])}
        pieces, positions, kinds = [], [], list[Hashable]()
        unordered: dict[str, Location] = {}
        timed = [name for name in columns if any(name in file.times for file in self.files)]
        units = {name: _common_unit(self._time_types(name)) for name in timed}
        for name in timed:
            self._warn_of_mixed_zones(name)
        for position, file in enumerate(self.files):
            meanings, constants, types = {}, {}, {}
            for name in columns if file.rows else ():
                if name in file.constants:
                    constants[name] = one_row(partitions[name], position)
                elif name in file.stored:
                    field = file.layout.schema.field(position_of(name, file.stored, repr(str(file.path))))
                    meanings[name], lost = file.meaning(field)
                    if lost:
                        unordered.setdefault(name, file.path)
                    if _is_time(field.type):
                        meanings[name] = replace(meanings[name], unit=units[name])
                    elif pa.types.is_decimal(field.type):
                        meanings[name] = replace(meanings[name], is_id=name in (*text, *codes))
                    types[name] = field.type
                    if meanings[name].categories or not is_numeric(field.type):
                        numeric.discard(name)
                elif name not in file.ranges:
                    raise InputError(f"{str(file.path)!r} has no column {name!r}, although other files do.")
            # Ranked levels are compared between chunks, so a file that has them is joined to no other.
            ranked = any(meaning.ordered for meaning in meanings.values())
            for groups, span in file.runs():
                kinds.append(len(kinds) if ranked else (*types.items(), *meanings.values(), *constants))
                rows, ranges = span.stop - span.start, {name: each[span] for name, each in file.ranges.items()}
                part = _Part(file.path, self.kind, file.stamp, file.layout.reader(groups), rows, meanings, ranges)
                pieces.append(WithConstants(part, rows, constants))
                positions.append(position)
        for name, path in unordered.items():
            warn_of_lost_order(repr(str(path)), name)
        return Pieces(pieces, [piece.rows for piece in pieces], numeric, positions, kinds)
