"""From a chunk of the arrays given to `fit_arrays` to complete, finite rows."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import InputError
from ..units import Array, Matrix, Units


def surely_finite(values: Matrix) -> bool:
    """A quick test that may say no when the values are merely huge."""
    flat = values.data if sparse.issparse(values) else values
    if flat.dtype.kind != "f":
        return True
    if flat.flags.forc and flat.itemsize >= 4:
        flat = flat.ravel(order="K")
        return bool(np.isfinite(flat @ flat))
    return bool(np.isfinite(flat).all())


def _numbers(name: str, values: Any) -> Matrix:
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.nan, _numbers(name, values.data))
    if values.dtype.kind == "O":
        try:
            values = np.where(pd.isna(values), np.nan, values).astype(np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"`{name}` must hold numbers ({error}). To use text, give `fit` a formula."
            ) from None
    if values.dtype.kind not in "biuf":
        raise InputError(
            f"`{name}` must hold real numbers, not {values.dtype}. To use text, give `fit` a formula."
        )
    if name == "X":
        return values[:, None] if values.ndim == 1 else values
    return values.reshape(len(values))


def _rows_where(test: np.ufunc, values: Matrix) -> Array:
    if sparse.issparse(values):
        rows = np.repeat(np.arange(values.shape[0]), np.diff(values.indptr))
        return np.bincount(rows, test(values.data), values.shape[0]) > 0
    return test(values) if values.ndim == 1 else test(values).any(axis=1)


def complete_rows(arrays: dict[str, Any], terms: list[str]) -> Units:
    """Drop the rows that have a NaN, and refuse infinities in the rest."""
    columns = {name: _numbers(name, values) for name, values in arrays.items()}
    suspect = [name for name, values in columns.items() if not surely_finite(values)]
    missing = [_rows_where(np.isnan, columns[name]) for name in suspect]
    units = Units(columns)
    if missing:
        kept = np.flatnonzero(~np.logical_or.reduce(missing))
        units = Units(units.take(kept).columns, dropped=units.rows - len(kept))
    for name in suspect:
        infinite = np.flatnonzero(_rows_where(np.isinf, units[name]))
        if len(infinite):
            where = f"`{name}`"
            if name == "X":
                row = sparse.csr_array(units[name][infinite[:1]]).toarray()[0]
                where = f"Column {terms[np.isinf(row).argmax()]!r} of `X`"
            raise InputError(
                f"{where} has infinite values. Replace them, or set them to NaN to drop those rows."
            )
    return units
