"""Checking that a family can have produced the rows."""

from dataclasses import replace

import numpy as np

from ..core.errors import InputError, listing
from ..core.units import Array, Units
from .base import Family

_ROUNDING = 1e-6  # the relative error of a few operations in float32
_MAX_ROUNDING = 0.01  # so that a large number with a real fraction is still refused


def without_rounding_error(values: Array) -> Array:
    """Return the values, with those that are whole numbers but for rounding error made whole."""
    if values.dtype.kind != "f":
        return values
    whole = np.round(values)
    allowed = np.minimum(_ROUNDING * np.maximum(np.abs(whole), 1), _MAX_ROUNDING)
    return np.where(np.abs(values - whole) <= allowed, whole, values)


def count_fractional(weights: Array | None) -> int:
    """Return how many of the weights are not whole numbers. A tiny weight is a share, and not 0 rounded badly."""
    if weights is None:
        return 0
    rounded = without_rounding_error(weights[weights != np.floor(weights)])
    return int(np.count_nonzero((rounded % 1 != 0) | (rounded == 0)))


def checked(units: Units, family: Family, response: str) -> Units:
    """Return the rows with their counts made whole, or raise an InputError that shows the values at fault."""
    if not units.rows:
        return units
    columns = dict(units.columns)
    for name in ("weights", "precision"):
        if name in columns:
            _require(columns[name] >= 0, columns[name], f"`{name}` must be 0 or more")
    trials, y = columns.get("trials"), columns["y"]
    if trials is not None:
        if (trials % 1).any():
            columns["trials"] = trials = without_rounding_error(trials)
        _require((trials >= 0) & (trials % 1 == 0), trials, "`trials` must be whole numbers, 0 or more")
    if not family.valid(y, trials).all():
        columns["y"] = y = without_rounding_error(y) if family.discrete else y
        _require(family.valid(y, trials), y, f"The response `{response}` must be {family.support}")
    if "offset" in columns and columns["offset"].min() == -np.inf:
        unexposed = y[columns["offset"] == -np.inf]
        if family.leveled or not (family.discrete or family.exact_zeros):
            raise InputError("The offset is infinite in some rows. Change it, or drop those rows.")
        rule = f"Where the offset is -inf there is no exposure, so the response `{response}` must be 0"
        _require(unexposed == 0, unexposed, rule)
    for name, values in columns.items():
        if name.startswith("offset:"):
            _require(np.isfinite(values), values, f"The offset of `{name.removeprefix('offset:')}` must be finite")
    return replace(units, columns=columns)


def _require(holds: Array, values: Array, rule: str) -> None:
    if not holds.all():
        raise InputError(f"{rule}, but it has the values {listing(np.unique(values[~holds])[:50], 5)}.")
