"""The scan that finds the levels of grouping factors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ..core.structure import Factor, Method
from ..core.units import Array
from ..engine.blocks import Blocks
from ..engine.session import Session
from .columns import Column, Labels, complete
from .factors import joined_labels, plain_ids
from .grouping import joint_keys
from .padding import Padding, respelled

Ids = tuple[str, ...]  # the columns whose combinations are a factor's levels


@dataclass(frozen=True)
class FoundLevels:
    """A factor's levels or, if they are too many, those whose keys have the smallest hashes."""

    keys: Array
    ids: tuple[Array, ...]  # in each of the factor's columns: whole numbers, or else objects as the user has them
    rows: int
    whole: bool

    @property
    def count(self) -> int:
        """The number of levels. Hashes are uniform, so the largest in a sample tells what share it is."""
        return len(self.keys) if self.whole else int(len(self.keys) * 2.0**64 / pd.util.hash_array(self.keys).max())

    def among(self, keys: Array) -> "FoundLevels":
        """Return the levels that have these keys."""
        kept = np.isin(self.keys, keys)
        return FoundLevels(self.keys[kept], tuple(ids[kept] for ids in self.ids), self.rows, self.whole)

    def factor(self, method: Method, plain_labels: bool = True) -> Factor:
        """Return the levels as a `Factor`, in the order of their keys.

        Without `plain_labels`, ids that are whole numbers get no labels, since millions of those would fill the memory.
        """
        order = np.argsort(self.keys)
        if not plain_labels and len(self.ids) == 1 and not self.ids[0].dtype.hasobject:
            return Factor(method, len(order), self.keys[order])
        return Factor(method, len(order), self.keys[order], joined_labels([ids[order].tolist() for ids in self.ids]))


def _sampled(keys: Array, most: int | None) -> Array:
    """Return the positions of the distinct keys that are kept."""
    if most is None or len(keys) <= most:
        return np.arange(len(keys))
    return np.argpartition(pd.util.hash_array(keys), most)[:most]


def _compact_ids(column: Column) -> Array:
    """Return ids as an array.

    Whole numbers stay in an array until they are labels, since as objects they take five times the memory.
    """
    if isinstance(column, np.ndarray) and column.dtype.kind in "iu" and np.can_cast(column.dtype, np.int64):
        return column.astype(np.int64)
    return np.array(plain_ids(column), object)


def _levels_in(ids: Sequence[Column], most: int | None) -> FoundLevels:
    lone = ids[0] if len(ids) == 1 else None
    codes, distinct = pd.factorize(lone.codes if isinstance(lone, Labels) else joint_keys(ids))
    examples = np.empty(len(distinct), np.intp)
    examples[codes] = np.arange(len(codes))
    keys, first = np.unique(joint_keys([column[examples] for column in ids]), return_index=True)
    kept = _sampled(keys, most)
    plain = tuple(_compact_ids(column[examples[first[kept]]]) for column in ids)
    return FoundLevels(keys[kept], plain, len(codes), len(kept) == len(keys))


def scan_levels(chunk: Mapping[str, Column], factors: Sequence[Ids], most: int | None) -> dict[Ids, FoundLevels]:
    return {ids: _levels_in([chunk[name] for name in ids], most) for ids in factors} if chunk else {}


@dataclass(frozen=True)
class Merger:
    most: int | None

    def __call__(self, *scans: dict[Ids, FoundLevels]) -> dict[Ids, FoundLevels]:
        filled = [scan for scan in scans if scan]
        return {ids: self._merged([scan[ids] for scan in filled]) for ids in filled[0]} if filled else {}

    def _merged(self, parts: list[FoundLevels]) -> FoundLevels:
        """Take in one part at a time, since they mostly repeat each other's levels."""
        return reduce(self._joined, parts)

    def _joined(self, one: FoundLevels, other: FoundLevels) -> FoundLevels:
        keys, first = np.unique(np.concatenate([one.keys, other.keys]), return_index=True)
        kept = _sampled(keys, self.most)
        ids = tuple(np.concatenate(both)[first[kept]] for both in zip(one.ids, other.ids, strict=True))
        return FoundLevels(keys[kept], ids, one.rows + other.rows, len(kept) == len(keys) and one.whole and other.whole)


def find_levels(
    session: Session, chunks: Blocks, factors: Sequence[Ids], most: int | None = None
) -> dict[Ids, FoundLevels]:
    """Return the levels over all the chunks, whose columns have no gaps. With no rows, the result is empty."""
    return session.compute("ids", session.merge("ids", chunks.map(scan_levels, factors, most), Merger(most)))[0]


def complete_ids(chunk: dict[str, Any], padding: Padding) -> dict[str, Column]:
    """Return a chunk of new ids in the form that `find_levels` takes."""
    rows = complete(chunk)
    return {name: respelled(name, ids, padding) for name, ids in rows.columns.items()} if len(rows) else {}
