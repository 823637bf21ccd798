"""The times of a series: the grid that they lie on, and each level's place on it."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..core.errors import InputError, listing
from ..core.relations import Grid, Series, auxiliary_count
from ..core.structure import Factor, Method
from ..core.units import Array
from .columns import normalize
from .grouping import group_keys
from .level_scans import FoundLevels

_MAX_USUAL_GAP = 1000  # steps. Times that are usually further apart share a step only because they were rounded.
_DAY = 86_400_000_000  # microseconds
_LENGTHS = {"week": 7 * _DAY, "day": _DAY, "hour": _DAY // 24, "minute": 60_000_000, "second": 1_000_000}
_MONTHLY = ("months", "month ends")


def _off_grid(name: str, times: Any, reason: str) -> InputError:
    return InputError(
        f"In {name}, the times {listing(times, 4)} are not on a grid: {reason}. Round them to a step that suits the "
        "series, or use a smooth such as s(t)."
    )


def _ticks(name: str, times: Array) -> tuple[str, Array]:
    """Return the kind of some times, and each time as a whole number: itself, or its microseconds."""
    numbers = np.asarray(pd.to_numeric(times, errors="coerce"))
    if (whole := numbers % 1 == 0).all():
        return "numbers", numbers.astype(np.int64)
    if all(isinstance(each, str) for each in times):
        with suppress(ValueError):
            return "dates", normalize(name, pd.to_datetime(times, format="ISO8601"))[0].astype("M8[us]").view(np.int64)  # type: ignore[union-attr]
        with suppress(ValueError):
            return "durations", pd.to_timedelta(times).to_numpy().astype("m8[us]").view(np.int64)
    raise _off_grid(name, times[~whole], "they must be whole numbers or dates")


def _by_month(ticks: Array, unit: str) -> tuple[Array, Array]:
    """Return each date's month, and how far it is from the start of that month or of its last day."""
    months = ticks.view("M8[us]").astype("M8[M]").view(np.int64)
    return months, ticks - _month_starts(months, unit)


def _month_starts(months: Array, unit: str) -> Array:
    ends = unit == "month ends"
    return (months + ends).astype("M8[M]").astype("M8[us]").view(np.int64) - ends * _DAY


def _grid(unit: str, ticks: Array) -> Grid:
    """Return the coarsest grid that has these times. Dates that all have the same place in their months go by month."""
    shift = 0
    for monthly in _MONTHLY if unit == "dates" else ():
        months, shifts = _by_month(ticks, monthly)
        if not np.ptp(shifts):
            unit, ticks, shift = monthly, months, int(shifts[0])
            break
    return Grid(unit, int(ticks.min()), max(int(np.gcd.reduce(ticks - ticks.min())), 1), shift)


def step_text(grid: Grid) -> str:
    """Return a grid's step in words."""
    if grid.unit == "numbers":
        return f"{grid.step:,}"
    lengths = {"month": 1} if grid.unit in _MONTHLY else _LENGTHS | {"microsecond": 1}
    word, count = next((word, grid.step // length) for word, length in lengths.items() if not grid.step % length)
    return f"{count:,} {word}{'s' * (count > 1)}"


def times_at(grid: Grid, steps: Array) -> list[Any]:
    """Return the times at these places on the grid, as a column would hold them."""
    ticks = grid.origin + grid.step * steps
    if grid.unit in _MONTHLY:
        ticks = _month_starts(ticks, grid.unit) + grid.shift
    return list(
        pd.Index(ticks if grid.unit == "numbers" else ticks.view("m8[us]" if grid.unit == "durations" else "M8[us]"))
    )


def on_grid(name: str, seen: FoundLevels, grid: Grid | None = None) -> Series:
    """Return the series and the times of some levels, in the order of their keys. Their last id is the time."""
    *by, times = (ids[np.argsort(seen.keys)] for ids in seen.ids)
    (unit, ticks), off = _ticks(name, times), np.zeros(len(times), bool)
    grid = grid or _grid(unit, ticks)
    if unit != (own := "dates" if grid.unit in _MONTHLY else grid.unit):
        raise InputError(
            f"In {name}, the times are {unit} in these data, such as {listing(times, 3)}, and {own} in the fit."
        )
    if grid.unit in _MONTHLY:
        ticks, shifts = _by_month(ticks, grid.unit)
        off = shifts != grid.shift
    steps, rest = np.divmod(ticks - grid.origin, grid.step)
    if (off := off | (rest != 0)).any():
        start = times_at(grid, np.zeros(1, np.int64))[0]
        raise _off_grid(name, times[off], f"the fitted ones go from {start} in steps of {step_text(grid)}")
    series = group_keys(normalize(name, pd.Index(by[0].tolist()))[0]) if by else np.zeros(len(steps), np.int64)
    return Series(series, steps, grid)


def with_series(name: str, kind: str, factor: Factor, series: Series) -> Factor:
    """Return the factor whose levels are these times, once they are checked."""
    earlier, later, gaps = series.links
    labels = np.array(factor.labels, object)
    if not len(gaps):
        raise InputError(f"{name} needs two times or more in some series, and each has one. Use a plain group term.")
    if not gaps.all():
        twins = labels[[earlier[gaps.argmin()], later[gaps.argmin()]]]
        raise InputError(f"In {name}, {listing(twins)} are one time, written in two ways. Convert the column.")
    if np.median(gaps) > _MAX_USUAL_GAP:
        raise _off_grid(name, labels[earlier], f"their only common step is {step_text(series.grid)}")
    return replace(factor, relation=series, auxiliary=auxiliary_count(kind, series))


def series_factor(name: str, kind: str, seen: FoundLevels) -> Factor:
    return with_series(name, kind, seen.factor(Method.COLUMNS), on_grid(name, seen))
