"""What a table's chunks show of each column, and so how a converted store holds it."""

from dataclasses import dataclass, replace
from operator import add
from typing import Any

import numpy as np

from ..core.errors import InputError
from ..core.moments import Moments
from ..core.units import Array
from .columns import Labels, normalize
from .formulas.design import plain_levels
from .formulas.levels import MAX_LEVELS, Levels

_MAX_UNORDERED = 200_000  # categories to list; more are ids, and the list would travel with every task
_MAX_SHORT_CODES = np.iinfo(np.int16).max  # levels whose codes are stored as int16; more take int32
_EXACT_IN_FLOAT = 2**53  # float64 holds every integer up to this


def _whole_range(values: Array) -> tuple[int, int] | None:
    """The least and the greatest, if all are whole numbers."""
    if values.dtype.kind == "f":
        for part in (values[:16], values):  # the first few settle it for most columns
            if not (np.isfinite(part) & (part == np.floor(part))).all():
                return None
    return int(values.min()), int(values.max())


def _kind(dtype: np.dtype) -> str:
    return {"M": "dates", "m": "durations"}.get(dtype.kind, "numbers")


@dataclass(frozen=True)
class Facts:
    """What the chunks so far show of one column."""

    name: str
    missing: int
    dtype: np.dtype | None = None
    moments: Moments | None = None
    levels: Levels | None = None
    ordered: bool = False
    whole: tuple[int, int] | None = None  # the range, if every value is a whole number
    integers: bool = False  # whether any chunk has an integer type

    @staticmethod
    def of(name: str, values: Any) -> "Facts":
        column, missing = normalize(name, values)
        present = column if missing is None else column[~missing]
        count = len(column) - len(present)
        if not len(present):
            return Facts(name, count)
        if isinstance(present, Labels):
            levels = Levels.of(present)
            if present.ordered or (present.declared and len(present.levels) <= _MAX_UNORDERED):
                levels = replace(levels, order=present.levels)  # even when they are too many for a factor
            return Facts(name, count, levels=levels, ordered=present.ordered)
        if present.dtype.kind in "mM":
            return Facts(name, count, present.dtype)
        moments = Moments.of(present.astype(np.float64)[:, None])
        return Facts(
            name, count, present.dtype, moments, whole=_whole_range(present), integers=present.dtype.kind != "f"
        )

    def __add__(self, other: "Facts") -> "Facts":
        missing = self.missing + other.missing
        for some, none in ((self, other), (other, self)):
            if none.dtype is None and none.levels is None:
                return replace(some, missing=missing)
        if self.levels is not None and other.levels is not None:
            return Facts(self.name, missing, levels=self.levels + other.levels, ordered=self.ordered or other.ordered)
        if self.dtype is None or other.dtype is None or _kind(self.dtype) != _kind(other.dtype):
            first, second = sorted("text" if each is None else _kind(each) for each in (self.dtype, other.dtype))
            raise InputError(
                f"Column {self.name!r} holds {first} in some chunks and {second} in others. Give it one type."
            )
        ends = [*self.whole, *other.whole] if self.whole and other.whole else None
        return Facts(
            self.name,
            missing,
            np.promote_types(self.dtype, other.dtype),
            None if self.moments is None else add(self.moments, other.moments),
            whole=(min(ends), max(ends)) if ends else None,
            integers=self.integers or other.integers,
        )

    def _number_type(self) -> np.dtype:
        """The chunks' common type, unless that is a float and would round some chunk's integers."""
        dtype = np.dtype(np.float64) if self.dtype is None else self.dtype
        if dtype.kind == "f" and self.integers and self.whole and max(map(abs, self.whole)) > _EXACT_IN_FLOAT:
            for exact in (np.int64, np.uint64):
                if np.iinfo(exact).min <= self.whole[0] and self.whole[1] <= np.iinfo(exact).max:
                    return np.dtype(exact)
        return dtype

    def _level_entry(self, levels: Levels) -> dict[str, Any]:
        declared = levels.order is not None
        if not declared and len(levels.seen) > MAX_LEVELS:  # ids, which no model uses as levels
            kind = levels.seen.dtype.kind
            return {"dtype": {"i": "int64", "u": "uint64", "f": "float64"}.get(kind, "str")}
        # A category with no rows keeps its place, since a formula may compare the others with it.
        listed = levels.final
        if levels.order is not None and (self.ordered or len(levels.order) <= _MAX_UNORDERED):
            listed = levels.order
        return {
            "dtype": "int16" if len(listed) <= _MAX_SHORT_CODES else "int32",
            "levels": plain_levels(listed),
            "declared": declared,
            "ordered": declared and self.ordered,
        }

    def entry(self, key: str) -> dict[str, Any]:
        """The column's description in the store, where its array is called `key`."""
        entry: dict[str, Any] = {"name": self.name, "array": key, "missing": self.missing}
        if self.levels is None:
            dtype = self._number_type()
            entry |= {"dtype": "int64", "time": dtype.name} if dtype.kind in "mM" else {"dtype": dtype.name}
        else:
            entry |= self._level_entry(self.levels)
        if self.missing and "levels" not in entry and not entry["dtype"].startswith("float"):
            entry["mask"] = f"_missing_{key}"
        if self.moments is not None and np.isfinite(self.moments.sd[0]):
            entry |= {"mean": float(self.moments.mean[0]), "sd": float(self.moments.sd[0])}
        return entry
