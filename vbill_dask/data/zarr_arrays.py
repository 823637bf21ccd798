"""Reading Zarr arrays, including those that xarray packed."""

import base64
import struct
import sys
from typing import Any

import numpy as np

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


def read_rows(array: Any, first: int, last: int) -> Array:
    try:
        values = array[first:last]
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
