"""Reading Zarr arrays, including those that xarray packed."""

import base64
import json
import re
import struct
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from decimal import Decimal, InvalidOperation
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import InputError
from ..core.units import Array

_EXACT_IN_FLOAT = 2**53  # float64 holds every integer up to this


def is_zarr(value: Any) -> bool:
    return "zarr" in sys.modules and isinstance(value, sys.modules["zarr"].Array)


def _missing_marks(array: Any) -> list[Any]:
    """The stored values that mean "missing" under the CF conventions, which zarr itself ignores."""
    attributes = array.attrs
    marks = [mark for key in ("_FillValue", "missing_value") if key in attributes for mark in np.ravel(attributes[key])]
    if array.dtype.kind == "f":  # in format 3, xarray writes a float's bytes in base 64
        marks = [
            struct.unpack("<d", base64.b64decode(m))[0] if isinstance(m, str) and re.fullmatch(r".{11}=", m) else m
            for m in marks
        ]
    if "_ARRAY_DIMENSIONS" in attributes and array.fill_value is not None:  # xarray's way in format 2
        marks.append(array.fill_value)
    return [mark for mark in marks if mark is not None and mark == mark]


def _is_marked(values: Array, marks: list[Any]) -> Array:
    """Which values equal a mark. Casting a mark that the type cannot hold, such as -999 to a byte, would change it."""
    numbers = []
    for mark in marks:
        with suppress(InvalidOperation, TypeError):  # a word, such as "NA", equals no number
            numbers.append(Decimal(np.asarray(mark).item()))
    if values.dtype.kind == "f":  # the writer rounded the mark too, but a zero is data
        with np.errstate(over="ignore", under="ignore"):
            rounded = np.array(numbers, np.float64).astype(values.dtype)
        return np.isin(values, [each for each, mark in zip(rounded, numbers, strict=True) if each or not mark])
    limits, whole = np.iinfo(values.dtype), [int(each) for each in numbers if each.is_finite() and each == int(each)]
    return np.isin(values, np.array([each for each in whole if limits.min <= each <= limits.max], values.dtype))


@contextmanager
def read_errors(name: str) -> Iterator[None]:
    """Name the array when a read fails. Each codec and each remote store has error types of its own."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = str(error) or type(error).__name__
        raise InputError(
            f"The Zarr array {name!r} cannot be read: {cause}. If a chunk is damaged, restore it."
        ) from error


def _plain_layout(array: Any) -> tuple[str, str] | None:
    """The codec, and a pattern for a chunk's file, if each is a local file of whole rows in zstd or blosc alone.

    This reads the stored document, whose form the Zarr specification fixes, and not zarr's private classes.
    """
    if array.store.root is None or array.dtype.kind not in "biuf" or not array.dtype.isnative:
        return None
    prefix: list[str]
    try:
        document = json.loads(array.store.description[1])
        if document["zarr_format"] == 2:
            plain = not document["filters"] and document["order"] == "C"
            codec, prefix, separator = document["compressor"]["id"], [], document.get("dimension_separator") or "."
        else:
            (first, second), keys = document["codecs"], document["chunk_key_encoding"]
            endian = first.get("configuration", {}).get("endian", sys.byteorder)
            plain = first["name"] == "bytes" and endian == sys.byteorder and document["chunk_grid"]["name"] == "regular"
            codec, (prefix, separator) = second["name"], {"default": (["c"], "/"), "v2": ([], ".")}[keys["name"]]
            separator = keys.get("configuration", {}).get("separator", separator)
    except (AttributeError, KeyError, TypeError, ValueError):  # any other layout is left to zarr
        return None
    if not plain or codec not in ("zstd", "blosc") or array.chunks[1:] != array.shape[1:]:
        return None
    return codec, separator.join([*prefix, "{}", *["0"] * (array.ndim - 1)])


class Direct:
    """A checked Zarr array whose plain local chunks are decoded straight into the result, which halves the time."""

    def __init__(self, array: Any) -> None:
        from .zarr_checks import checked

        self.array, self.shape, self.dtype, self.ndim = checked(array), array.shape, array.dtype, array.ndim

    def __getattr__(self, name: str) -> Any:
        """Pass other attributes on to the array, for which this stands in a user's graph."""
        if name == "array" or (name.startswith("__") and name != "__array__"):
            raise AttributeError(name)
        return getattr(self.array, name)

    def __getitem__(self, index: Any) -> Array:
        with read_errors(self.array.store.name):
            rows = self._rows(index)
            layout = None if rows is None else _plain_layout(self.array)
            return self.array[index] if rows is None or layout is None else self._decode(*rows, *layout)

    def _rows(self, index: Any) -> tuple[int, int] | None:
        """The range of rows, if the index asks for adjacent whole ones."""
        spans = index if isinstance(index, tuple) else (index,)
        if not spans or len(spans) > self.ndim or not all(isinstance(span, slice) for span in spans):
            return None
        (first, last, stride), *others = (span.indices(size) for span, size in zip(spans, self.shape, strict=False))
        whole = stride == 1 and all(span == (0, size, 1) for span, size in zip(others, self.shape[1:], strict=False))
        return (first, last) if whole and first < last else None

    def _decode(self, first: int, last: int, codec: str, pattern: str) -> Array:
        import numcodecs

        array, decoder = self.array, numcodecs.get_codec({"id": codec})
        step, folder = array.chunks[0], array.store.root / array.path
        numbers = range(first // step, -(-last // step))
        values = np.empty((len(numbers), *array.chunks), self.dtype)
        try:
            for number, chunk in zip(numbers, values, strict=True):
                try:
                    encoded = (folder / pattern.format(number)).read_bytes()
                except FileNotFoundError:
                    encoded = b""
                if _decoded_size(encoded, codec) == chunk.nbytes:
                    decoder.decode(encoded, chunk.view(np.uint8))
                else:  # zarr fills it in, or says what is wrong
                    rows = array[number * step : (number + 1) * step]
                    chunk[: len(rows)] = rows
        finally:
            array.store.prove_folder()
        return values.reshape(-1, *self.shape[1:])[first - numbers[0] * step : last - numbers[0] * step]


def _decoded_size(encoded: bytes, codec: str) -> int | None:
    """Return the size that a compressed chunk's header declares.

    A decoder would leave the rest of a larger buffer unwritten.
    """
    if len(encoded) < 16:
        return None
    if codec == "blosc":
        return (
            int.from_bytes(encoded[4:8], "little") if int.from_bytes(encoded[12:16], "little") == len(encoded) else None
        )
    flags = encoded[4]  # of a zstd frame
    start, width = 5 + (not flags & 32) + (0, 1, 2, 4)[flags & 3], (1 if flags & 32 else 0, 2, 4, 8)[flags >> 6]
    return int.from_bytes(encoded[start : start + width], "little") + 256 * (width == 2)


def read_rows(array: Any, first: int, last: int) -> Array:
    """Some rows, unpacked. Give a task an array from `checked`, which means the same on any worker."""
    return unpacked(Direct(array)[first:last], array)


def packing(array: Any) -> list[str]:
    """The attributes by which the stored numbers differ from those that are meant."""
    if array.dtype.kind not in "iuf":
        return []
    packed = [key for key in ("scale_factor", "add_offset", "_Unsigned") if key in array.attrs]
    if _missing_marks(array):
        packed.append("missing_value" if "missing_value" in array.attrs else "_FillValue")
    return packed


def unpacked(values: Array, array: Any) -> Array:
    """The numbers that some stored values of the array stand for, under the CF conventions."""
    attributes = array.attrs
    if values.dtype.kind not in "iuf":
        return values
    if attributes.get("dtype") == "bool":
        return values.astype(bool)
    missing = _is_marked(values, marks) if (marks := _missing_marks(array)) else None
    if values.dtype == np.int64 and (" since " in str(attributes.get("units")) or "dtype" in attributes):
        missing = (values == np.iinfo(np.int64).min) | (False if missing is None else missing)  # xarray's NaT
    meant = {"true": "u", "false": "i"}.get(str(attributes.get("_Unsigned")).lower())
    if meant and values.dtype.kind != "f":
        values = values.view(f"{meant}{values.itemsize}")
        missing = None if missing is None else missing | _is_marked(values, marks)  # a mark may be spelt either way
    if "scale_factor" in attributes or "add_offset" in attributes:
        values = values * np.float64(attributes.get("scale_factor", 1)) + np.float64(attributes.get("add_offset", 0))
    if missing is not None and missing.any():
        long_ids = values.dtype.kind != "f" and not time_unit(array) and (abs(values[~missing]) > _EXACT_IN_FLOAT).any()
        values = np.where(missing, np.nan, values.astype(object if long_ids else np.float64))
    return values


def time_unit(array: Any) -> tuple[str, str | None] | None:
    """The unit of an array of times, and the date that it counts from unless they are durations."""
    unit, _, origin = str(array.attrs.get("units", "")).partition(" since ")
    usual = array.attrs.get("calendar", "standard") in ("standard", "gregorian", "proleptic_gregorian")
    timed = (origin and usual) or str(array.attrs.get("dtype")).startswith("timedelta")
    return (unit, origin or None) if timed and re.fullmatch(r"(day|hour|minute|\w*second)s?", unit) else None


def as_xarray_meant(array: Any, values: Array) -> Any:
    """Decode the values as xarray would. xarray stores times as counts, and missing text as empty text."""
    if values.dtype.kind in "OUT":
        return np.ma.MaskedArray(values.astype(object), values == "")
    if (unit := time_unit(array)) is None:
        return values
    durations = pd.to_timedelta(values, unit[0])
    return durations if unit[1] is None else pd.Timestamp(unit[1]) + durations
