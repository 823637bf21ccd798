"""From a chunk of the arrays given to `fit_arrays` to complete, finite rows."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..core.errors import InputError, listing
from ..core.matrices import surely_finite
from ..core.units import Array, Matrix, Units
from .arrays import id_arrays
from .columns import as_labels, normalize
from .factors import KEY
from .formulas.levels import Levels
from .formulas.outcomes import Outcomes
from .grouping import group_keys


def _numbers(name: str, values: Any) -> Matrix:
    if isinstance(values, np.ma.MaskedArray):
        values = np.where(np.ma.getmaskarray(values), np.nan, _numbers(name, values.data))
    if values.dtype.kind == "O":
        try:
            values = np.where(pd.isna(values), np.nan, values).astype(np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"`{name}` must hold numbers ({error}). To use text, give `fit` a formula.") from None
    if values.dtype.kind not in "biuf":
        raise InputError(f"`{name}` must hold real numbers, not {values.dtype}. To use text, give `fit` a formula.")
    if name == "X":
        return values[:, None] if values.ndim == 1 else values
    return values.reshape(len(values)) if name in ("y", "offset", "weights", "trials", "precision") else values


def _rows_where(test: Callable[[Array], Any], values: Matrix) -> Array:
    if sparse.issparse(values):
        rows = np.repeat(np.arange(values.shape[0]), np.diff(values.indptr))
        return np.bincount(rows, test(values.data), values.shape[0]) > 0
    return test(values) if values.ndim == 1 else test(values).any(axis=tuple(range(1, values.ndim)))


def response_levels(arrays: dict[str, Any]) -> Levels | None:
    y = _numbers("y", arrays["y"])
    y = y[np.isfinite(y)]
    return Levels.of(as_labels(y)) if len(y) else None


def with_outcomes(arrays: dict[str, Any], outcomes: Outcomes) -> dict[str, Any]:
    """Return the arrays with `y` as positions among the levels and, if those are ordered, a last column of −1 in X."""
    arrays = dict(arrays)
    if "y" in arrays:
        y, levels = _numbers("y", arrays["y"]), np.array(outcomes.levels, np.float64)
        places, present = np.minimum(np.searchsorted(levels, y), len(levels) - 1), np.isfinite(y)
        if len(unseen := np.unique(y[present & (levels[places] != y)])):
            raise InputError(f"`y` has no level {listing(unseen)}. Its levels are {listing(outcomes.levels, 20)}.")
        arrays["y"] = np.where(present, places, y)
    if "X" in arrays and outcomes.ordered:
        X = _numbers("X", arrays["X"])
        cut = np.full((X.shape[0], 1), -1, np.int8)
        arrays["X"] = sparse.hstack([X, sparse.csr_array(cut)], "csr") if sparse.issparse(X) else np.hstack([X, cut])
    return arrays


def complete_rows(arrays: dict[str, Any], terms: list[str]) -> Units:
    units = located_rows(arrays, terms)[0]
    return Units({name: a for name, a in units.columns.items() if not name.startswith(KEY)}, dropped=units.dropped)


def located_rows(arrays: dict[str, Any], terms: list[str]) -> tuple[Units, Array | None]:
    """The rows that have no NaN, and their positions unless that is all. Infinities in them are refused.

    An offset may be -inf, which is the log of no exposure.
    """
    factors = id_arrays(arrays)
    columns = {name: _numbers(name, values) for name, values in arrays.items() if name not in factors.values()}
    suspect = [name for name, values in columns.items() if not surely_finite(values)]
    missing = [_rows_where(np.isnan, columns[name]) for name in suspect]
    for factor, name in factors.items():
        ids, absent = normalize(name, arrays[name])
        if absent is not None and absent.any():
            missing.append(absent)
        columns[KEY + factor] = np.zeros(len(ids), np.int64) if absent is not None and absent.all() else group_keys(ids)
    if "groups" in arrays:
        columns["group"] = columns[KEY + "group"]
    units, kept = Units(columns), None
    if missing:
        kept = np.flatnonzero(~np.logical_or.reduce(missing))
        units = Units(units.take(kept).columns, dropped=units.rows - len(kept))
    for name in suspect:
        infinite = np.flatnonzero(_rows_where(np.isposinf if name == "offset" else np.isinf, units[name]))
        if len(infinite):
            where = f"`{name}`"
            if name == "X":
                row = sparse.csr_array(units[name][infinite[:1]]).toarray()[0]
                where = f"Column {terms[np.isinf(row).argmax()]!r} of `X`"
            raise InputError(f"{where} has infinite values. Replace them, or set them to NaN to drop those rows.")
    return units, kept
