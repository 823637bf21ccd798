"""The ids of a factor's levels as the user has them, kept compactly until someone asks to see them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.effects import MAX_EFFECTS
from ..core.units import Array
from .columns import Column, Labels
from .factors import factor_labels, key_positions

# Ids are scanned before incomplete rows are dropped, so they may outnumber the levels that are fitted.
_MAX_IDS = 4 * MAX_EFFECTS
_MAX_REPEATED = 500_000  # ids, which take less time to keep than to search for repeats


@dataclass(frozen=True, eq=False)
class LevelIds:
    """Some levels, perhaps repeated, with their values in the factor's columns. Any other has its key for its id."""

    keys: Array
    columns: tuple[pd.Index, ...] = ()
    whole: bool = True  # false if there were too many to keep

    @staticmethod
    def of(ids: Sequence[Column], keys: Array) -> "LevelIds":
        """Return the distinct ones of some rows, which have these keys."""
        lone = ids[0] if len(ids) == 1 else None
        if not len(keys) or (isinstance(lone, np.ndarray) and lone.dtype.kind in "iuf" and (lone == keys).all()):
            return LevelIds(keys[:0])
        if isinstance(lone, Labels) and len(lone.levels) <= len(keys):  # they are distinct already
            own_keys, used = np.zeros(len(lone.levels), np.int64), np.zeros(len(lone.levels), bool)
            own_keys[lone.codes], used[lone.codes] = keys, True
            return LevelIds(own_keys[used], (lone.levels if used.all() else lone.levels[used],))
        first = np.flatnonzero(~pd.Index(keys).duplicated())
        own = (each.levels.take(each.codes[first]) if isinstance(each, Labels) else each[first] for each in ids)
        return LevelIds(keys[first], tuple(map(pd.Index, own)))

    @staticmethod
    def labelled(keys: Array, labels: list[Any]) -> "LevelIds":
        """Return levels whose labels are already made."""
        return LevelIds(keys, (pd.Index(labels, object),))

    @staticmethod
    def merged(*parts: "LevelIds") -> "LevelIds":
        keys, filled = np.concatenate([part.keys for part in parts]), [part for part in parts if len(part.keys)]
        first: Any = np.flatnonzero(~pd.Index(keys).duplicated()) if len(keys) > _MAX_REPEATED else slice(None)
        if len(keys[first]) > _MAX_IDS or not all(part.whole for part in parts):
            return LevelIds(keys[:0], whole=False)
        columns = zip(*(part.columns for part in filled), strict=True)
        return LevelIds(keys[first], tuple(own[0].append(list(own[1:]))[first] for own in columns))

    def __sizeof__(self) -> int:
        return self.keys.nbytes + sum(column.nbytes for column in self.columns)

    def __call__(self, keys: Array) -> list[Any]:
        """Return the labels of the levels with these keys."""
        if not len(self.keys):
            return keys.tolist()
        order = np.argsort(self.keys)
        places = key_positions(self.keys[order], keys)
        listed = iter(factor_labels([column.take(order[places[places >= 0]]) for column in self.columns]))
        return [key if place < 0 else next(listed) for key, place in zip(keys.tolist(), places.tolist(), strict=True)]
