"""Decimals and Python's own numbers as NumPy's, with every digit of a long id kept."""

from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..core.units import Array

_FLOAT_DIGITS = 15  # a float64 holds every whole number of this many digits


def _are_integers(decimals: Array) -> bool:
    """Return whether to read decimals as integers.

    Whole decimals with places, such as 7.00, count only if a float would lose digits of some.
    """
    if all(each == 0 or each.as_tuple().exponent == 0 for each in decimals):
        return True
    if not all(map(_is_whole, decimals)):
        return False
    least, most = int(min(decimals)), int(max(decimals))
    fit_64_bits = least >= -(2**63) and most < (2**63 if least < 0 else 2**64)
    return fit_64_bits and max(most, -least) >= 10**_FLOAT_DIGITS


def _is_whole(number: Decimal | int) -> bool:
    return Decimal(number).is_finite() and number == int(number)


def _without_places(values: Any) -> Any:
    """Return Arrow's decimals with no places, if all are whole and their type has more digits than a float."""
    kind = values.type
    if kind.scale > 0 and kind.precision - kind.scale > _FLOAT_DIGITS:
        with suppress(pa.ArrowInvalid):
            return values.cast(pa.decimal256(76, 0) if kind.precision > 38 else pa.decimal128(38, 0))
    return values


def as_ids(values: Any) -> Any:
    """Return a column that serves only as a factor or an id, so that its whole decimals keep every digit.

    Elsewhere, decimals with places that are too long for 64 bits are amounts, and become floats.
    """
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return _without_places(values) if pa.types.is_decimal(values.type) else values
    if not isinstance(values, pd.Series):
        return values
    if isinstance(values.dtype, pd.ArrowDtype):
        return pd.Series(pd.arrays.ArrowExtensionArray(as_ids(pa.array(values.array))), values.index)
    if values.dtype == object and pd.api.types.infer_dtype(values) == "decimal":
        present = values.dropna()
        if all(map(_is_whole, present)) and any(abs(each) >= 10**_FLOAT_DIGITS for each in present):
            return pd.Series([None if pd.isna(each) else int(each) for each in values], values.index, object)
    return values


def as_numbers(values: Array, kind: str) -> Array | None:
    """Return Python's numbers as NumPy's, or None for whole ones that are too long for 64 bits."""
    if kind == "decimal" and _are_integers(values):
        values, kind = np.array(list(map(int, values)), object), "integer"
    if kind != "integer":
        return values.astype(bool if kind == "boolean" else np.float64)
    for dtype in (np.int64, np.uint64):
        with suppress(OverflowError):
            return values.astype(dtype)
    return None


def from_decimals(values: Any) -> Any:
    """Convert decimals through text, since Arrow's own cast to float is not correctly rounded.

    Whole numbers may be long ids.
    """
    whole = _without_places(values)
    text = whole.cast(pa.large_string())
    for kind in () if whole.type.scale else (pa.int64(), pa.uint64()):
        with suppress(pa.ArrowInvalid):
            return text.cast(kind)
    return text.cast(pa.float64()) if values.type.scale else text
