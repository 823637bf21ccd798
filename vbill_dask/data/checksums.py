"""Sums by which two reads of a chunk are compared. The order of the rows does not matter to them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..core.errors import InputError
from ..core.units import Array
from ..engine.changes import Checksums
from .columns import Labels, normalize

_BLOCK = 32_768  # values that stay in the processor's cache, so that both sums cost one trip to memory
_ONES = np.ones(_BLOCK)


def _numbers(name: str, values: Any) -> Array:
    """Return a number for each value. Text is hashed."""
    if sparse.issparse(values):
        values = values.tocoo().data
    elif isinstance(values, np.ndarray):
        if type(values) is np.ndarray and values.dtype.kind in "biuf":
            return values.ravel("K")
        values = values.ravel()
    elif isinstance(values, pd.Series):
        if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
            return values.to_numpy()
    else:  # some other library's array
        return np.zeros(0)
    try:
        column, missing = normalize(name, values)
    except InputError:  # which the reader raises itself, unless it filters those rows out
        return np.zeros(len(values))
    column = column if missing is None else column[~missing]
    if isinstance(column, Labels):
        return pd.util.hash_array(np.asarray(column.levels.astype(str), object), categorize=False)[column.codes]
    return column.astype(np.int64) if column.dtype.kind in "mM" else column


def _sums(values: Array) -> Checksums:
    finite, total, squares = 0, 0.0, 0.0
    for first in range(0, len(values), _BLOCK):
        block = values[first : first + _BLOCK].astype(np.float64, copy=False)
        with np.errstate(over="ignore", invalid="ignore"):  # the fit itself says if values are too large
            if not np.isfinite(square := block @ block):
                block = block[np.isfinite(block)]
                square = block @ block
        finite += len(block)
        total += float(block @ _ONES[: len(block)])
        squares += float(square)
    return Checksums(len(values), finite, total, squares)


def column_sums(chunk: Mapping[str, Any]) -> dict[str, Checksums]:
    return {name: _sums(_numbers(name, values)) for name, values in chunk.items()}


def array_sums(name: str, values: Any) -> dict[str, Checksums]:
    return column_sums({name: values})
