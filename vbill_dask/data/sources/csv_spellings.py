"""Whether reading a column as numbers would merge distinct spellings, such as 1.1 and 1.10, or 007 and 7."""

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

MAX_CODES = 5000  # spellings kept of a factor or id: as many as the levels that a formula's scan collects
MAX_VALUES = 1000  # and of any other column: with more, it is taken for a measurement
POINT_ZERO = r"^(-?\d+)\.0+$"  # a whole number, as pandas writes it in a column that has gaps
_SHORTEST = "shortest"
_EXACT_DIGITS = 15  # a float keeps every number of this many digits distinct


@dataclass(frozen=True)
class Spellings:
    """Bounded evidence on how the numbers of a column are written. Add two to cover the rows of both."""

    seen: frozenset[tuple[str, float]] | None  # each spelling with its number, or None once there are too many
    styles: frozenset[str]  # ways to write each number in one way only, that every spelling follows
    padded: str | None  # a whole number with a leading zero
    most: int

    @staticmethod
    def of(text: Any, numbers: Any, distinct: bool, code: bool) -> "Spellings":
        """Summarise a block's text and the numbers read from it. `distinct` says that no text is repeated."""
        most, seen = MAX_CODES if code else MAX_VALUES, None
        if text.null_count:
            text, numbers = text.drop_null(), numbers.drop_null()
        if distinct and len(text) <= most:
            seen = frozenset(zip(text.to_pylist(), numbers.to_pylist(), strict=True))
        whole = pa.types.is_integer(numbers.type)
        if not (whole or code):
            return Spellings(seen, frozenset({_SHORTEST}), None, most)
        bare = text if whole else pc.replace_substring_regex(text, POINT_ZERO, r"\1")
        offsets = np.frombuffer(bare.buffers()[1], np.int32)[bare.offset : bare.offset + len(bare) + 1]
        lengths, first = np.diff(offsets), np.frombuffer(bare.buffers()[2], np.uint8)[offsets[:-1]]
        zeros = np.flatnonzero((first == ord("0")) & (lengths > 1))
        styles = set()
        if whole:
            shortest = not len(zeros) and not (code and (first == ord("+")).any())
        else:
            shortest = lengths.max() <= _EXACT_DIGITS and _all_match(bare, r"^-?(0|[1-9]\d*)(\.\d*[1-9])?$")
        if shortest:
            styles.add(_SHORTEST)
        if lengths.min() == lengths.max() and (whole or _all_match(bare, rf"^\d{{1,{_EXACT_DIGITS}}}$")):
            styles.add(f"{lengths[0]} digits")
        return Spellings(seen, frozenset(styles), text[zeros[0]].as_py() if whole and len(zeros) else None, most)

    def __add__(self, other: "Spellings") -> "Spellings":
        seen = None if self.seen is None or other.seen is None else self.seen | other.seen
        seen = None if seen is None or len(seen) > self.most else seen
        return Spellings(seen, self.styles & other.styles, self.padded or other.padded, self.most)

    def merged(self) -> tuple[str, str] | None:
        """Return two spellings that are known to be one number. 7 and 7.0 count as one spelling."""
        first: dict[float, tuple[str, str]] = {}
        for spelling, number in sorted(self.seen or ()):
            bare = re.sub(POINT_ZERO, r"\1", spelling.replace(",", "."))
            bare = "0" if bare == "-0" else bare  # a small negative number, rounded
            earlier, shown = first.setdefault(number, (bare, spelling))
            if earlier != bare:
                return shown, spelling
        return None

    def keep_identity(self) -> bool:
        """Whether it is certain that each code has a finite number of its own."""
        if self.seen is None:
            return bool(self.styles)
        return self.merged() is None and all(math.isfinite(number) for _, number in self.seen)

    def warning(self, name: str) -> str | None:
        """Return what to tell a user who may mean this column as codes."""
        if pair := self.merged():
            finding = f"has both {pair[0]!r} and {pair[1]!r}, which were read as one number"
        elif self.seen is None and self.padded and not self.styles:
            finding = f"has values such as {self.padded!r}, which was read as the same number as {int(self.padded)}"
        else:
            return None
        return f"Column {name!r} {finding}. If they are different codes, use vbill_dask.CSV(path, text=[{name!r}])."


def _all_match(text: Any, pattern: str) -> bool:
    return pc.match_substring_regex(text, pattern).false_count == 0
