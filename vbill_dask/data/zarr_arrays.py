"""Reading Zarr arrays, including those that xarray packed."""

import base64
import re
import struct
import sys
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError
from ..units import Array


def is_zarr(value: Any) -> bool:
    return "zarr" in sys.modules and isinstance(value, sys.modules["zarr"].Array)


def _missing_marks(array: Any) -> list[Any]:
    """The stored values that mean "missing" under the CF conventions, which zarr itself ignores."""
    attributes = array.attrs
    marks = [mark for key in ("_FillValue", "missing_value") if key in attributes for mark in np.ravel(attributes[key])]
    if array.dtype.kind == "f":  # in format 3, xarray writes a float's bytes in base 64
        marks = [
            struct.unpack("<d", base64.b64decode(m))[0] if isinstance(m, str) and len(m) == 12 else m for m in marks
        ]
    if array.metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes and array.metadata.fill_value is not None:
        marks.append(array.metadata.fill_value)
    return [mark for mark in marks if mark is not None and mark == mark]


class Direct:
    """A Zarr array whose plain local chunks are decoded straight into the result, which halves the time."""

    def __init__(self, array: Any) -> None:
        self.array, self.shape, self.dtype, self.ndim = array, array.shape, array.dtype, array.ndim

    def _codec(self) -> Any:
        """None unless each chunk is a file of whole rows, compressed by zstd or blosc and nothing else."""
        import numcodecs
        from zarr.storage import LocalStore

        array, metadata = self.array, self.array.metadata
        if metadata.zarr_format == 2:
            plain = not metadata.filters and metadata.order == "C"
            name = getattr(metadata.compressor, "codec_id", None)
        else:
            first, *others = (codec.to_dict() for codec in metadata.codecs)
            plain = (
                first["name"] == "bytes"
                and first.get("configuration", {}).get("endian", sys.byteorder) == sys.byteorder
            )
            name = others[0]["name"] if len(others) == 1 else None
        plain = plain and type(array.store) is LocalStore and self.dtype.kind in "biuf" and self.dtype.isnative
        return (
            numcodecs.get_codec({"id": name})
            if plain and name in ("zstd", "blosc") and array.chunks[1:] == self.shape[1:]
            else None
        )

    def __getitem__(self, index: Any) -> Array:
        array, spans = self.array, index if isinstance(index, tuple) else (index,)
        if not spans or len(spans) > self.ndim or not all(isinstance(span, slice) for span in spans):
            return array[index]
        (first, last, stride), *others = (span.indices(size) for span, size in zip(spans, self.shape, strict=False))
        whole = stride == 1 and all(span == (0, size, 1) for span, size in zip(others, self.shape[1:], strict=False))
        if not whole or last <= first or (codec := self._codec()) is None:
            return array[index]
        step, folder = array.chunks[0], array.store.root / array.path
        numbers = range(first // step, -(-last // step))
        values = np.empty((len(numbers), *array.chunks), self.dtype)
        for number, chunk in zip(numbers, values, strict=True):
            try:
                encoded = (folder / array.metadata.encode_chunk_key((number, *[0] * (self.ndim - 1)))).read_bytes()
            except FileNotFoundError:
                encoded = b""
            if _decoded_size(encoded, codec.codec_id) == chunk.nbytes:
                codec.decode(encoded, chunk.view(np.uint8))
            else:  # zarr fills it in, or says what is wrong
                rows = array[number * step : (number + 1) * step]
                chunk[: len(rows)] = rows
        return values.reshape(-1, *self.shape[1:])[first - numbers[0] * step : last - numbers[0] * step]


def _decoded_size(encoded: bytes, codec: str) -> int | None:
    """As the header declares it. The decoders would leave the rest of a larger buffer unwritten."""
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
    try:
        values = Direct(array)[first:last]
    except (OSError, RuntimeError, ValueError) as error:
        raise InputError(f"Rows {first:,} to {last:,} of {array.store_path} cannot be read: {error}") from None
    attributes = array.attrs
    if values.dtype.kind not in "iuf":
        return values
    if attributes.get("dtype") == "bool":
        return values.astype(bool)
    missing = np.isin(values, np.array(marks).astype(values.dtype)) if (marks := _missing_marks(array)) else None
    if values.dtype == np.int64 and (" since " in str(attributes.get("units")) or "dtype" in attributes):
        missing = (values == np.iinfo(np.int64).min) | (False if missing is None else missing)  # xarray's NaT
    if attributes.get("_Unsigned") in ("true", True) and values.dtype.kind == "i":
        values = values.view(f"u{values.itemsize}")
    if "scale_factor" in attributes or "add_offset" in attributes:
        values = values * np.float64(attributes.get("scale_factor", 1)) + np.float64(attributes.get("add_offset", 0))
    if missing is not None and missing.any():
        values = np.where(missing, np.nan, values.astype(np.float64))
    return values


def time_unit(array: Any) -> tuple[str, str | None] | None:
    """The unit of an array of times, and the date that it counts from unless they are durations."""
    unit, _, origin = str(array.attrs.get("units", "")).partition(" since ")
    usual = array.attrs.get("calendar", "standard") in ("standard", "gregorian", "proleptic_gregorian")
    timed = (origin and usual) or str(array.attrs.get("dtype")).startswith("timedelta")
    return (unit, origin or None) if timed and re.fullmatch(r"(day|hour|minute|\w*second)s?", unit) else None


def as_xarray_meant(array: Any, values: Array) -> Any:
    """xarray stores times as counts, and missing text as empty text."""
    if values.dtype.kind in "OUT":
        return np.ma.MaskedArray(values.astype(object), values == "")
    if (found := time_unit(array)) is None:
        return values
    durations = pd.to_timedelta(values, found[0])
    return durations if found[1] is None else pd.Timestamp(found[1]) + durations
