"""Finding a value among a factor's levels, whichever way it was stored."""

import re
from collections import defaultdict
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from ...core.units import Array
from ..columns import FALSE, TRUE

_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:.*)?")


def plain_levels(levels: pd.Index) -> list[Any]:
    """Return levels that JSON can hold.

    Dates and intervals become their text, and a narrow float's 0.1 becomes float64's.
    """
    if levels.dtype == np.float32:
        return [float(str(each)) for each in levels.to_numpy()]
    values = [float(each) if isinstance(each, Decimal) else each for each in levels.tolist()]
    return [each if isinstance(each, str | int | float) else str(each) for each in values]


def _meaning(level: Any) -> Any:
    """The number, truth or date that a level spells, or else the level."""
    if isinstance(level, float):
        with np.errstate(over="ignore"):
            narrow = np.float32(level)
        return float(str(narrow)) if float(narrow) == level and not level.is_integer() else level
    if not isinstance(level, str):
        return level
    if level.lower() in TRUE + FALSE:
        return level.lower() in TRUE
    for read in (pd.Timestamp,) if _DATE.fullmatch(level) else (int, float):
        with suppress(ValueError):
            return read(level)
    return level


def positions(levels: list[Any], sought: pd.Index) -> Array:
    """The position of each value among the levels, or -1.

    A value that is not there as it stands matches the one level, if there is just one, that means the same: 7 matches
    '007'. Two spellings in text stay apart, as '7' and '007' do, unless they are dates.
    """
    known = {level: position for position, level in enumerate(levels)}
    values = plain_levels(sought)
    result = np.array([known.get(each, -1) for each in values], np.int32)
    if (result < 0).any():
        by_meaning = defaultdict(list)
        for position, level in enumerate(levels):
            by_meaning[_meaning(level)].append(position)
        for i in np.flatnonzero(result < 0):
            meaning = _meaning(values[i])
            matches = by_meaning.get(meaning, [])
            if len(matches) == 1:
                both_text = isinstance(values[i], str) and isinstance(levels[matches[0]], str)
                result[i] = matches[0] if not both_text or isinstance(meaning, pd.Timestamp) else -1
    return result
