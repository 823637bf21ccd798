"""The levels of a factor over all chunks, and the check that its text is not really numbers."""

from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ...core.errors import InputError, listing
from ..columns import FALSE, TRUE, Labels, common_integers

# A scan stops collecting a factor's levels just past this many, so that a column of ids cannot fill the memory.
# A formula's factor has its own limit, at which it is refused as too wide.
MAX_LEVELS = 5000


@dataclass(frozen=True)
class Levels:
    seen: pd.Index  # those that have rows; no more are collected once there are too many
    order: pd.Index | None  # the categories that the user declared, while the chunks agree on their order
    ordered: bool = False  # whether that order ranks them
    most: int = MAX_LEVELS

    @staticmethod
    def of(labels: Labels, most: int = MAX_LEVELS) -> "Levels":
        seen = labels.levels[labels.counts() > 0][: most + 1]
        return Levels(seen, labels.levels if labels.declared and len(seen) <= most else None, labels.ordered, most)

    def __add__(self, other: "Levels") -> "Levels":
        first, second = common_integers([self.seen, other.seen])
        seen, order = first.append(second).unique()[: self.most + 1], None
        if self.order is not None and other.order is not None:
            order = (
                self.order if self.agrees_with(other.order) else other.order if other.agrees_with(self.order) else None
            )
        return Levels(seen, order, self.ordered and other.ordered and order is not None, self.most)

    def agrees_with(self, categories: pd.Index) -> bool:
        """Return whether these are some of the declared categories, in their order."""
        assert self.order is not None
        if self.order.equals(categories):
            return True
        positions = self.order.get_indexer(categories)
        return bool((positions >= 0).all() and (np.diff(positions) > 0).all())

    @property
    def final(self) -> pd.Index:
        if self.order is not None:
            return self.order[self.order.isin(self.seen)]
        try:
            return self.seen.sort_values()
        except TypeError:
            raise InputError(f"A factor mixes numbers and text: {listing(self.seen)}. Give it one type.") from None


def common_order(name: str, orders: set[tuple[Any, ...]]) -> list[Any]:
    """The order of a column's categories that agrees with that of every chunk."""
    sorter: TopologicalSorter[Any] = TopologicalSorter()
    for order in sorted(orders, key=repr):
        for level in order:
            sorter.add(level)
        for lower, higher in pairwise(order):
            sorter.add(higher, lower)
    try:
        return list(sorter.static_order())
    except CycleError:
        raise InputError(
            f"The chunks of column {name!r} order its categories differently. Give it one order."
        ) from None


_NUMBER = r"\s*[-+]?(\d[\d.,]*|[.,]\d+)([eE][-+]?\d+)?\s*"
_FORMATTED = "[-+−( $€£¥]*[0-9０-９][0-9０-９.,．' \u00a0\u202f]*[-)%$€£ ]*"  # as spreadsheets show numbers


@dataclass(frozen=True)
class Strays:
    """How much of a text column reads as numbers."""

    numbers: int  # rows
    words: int
    formatted: int  # of the words, such as $1,200
    distinct: int  # numbers, formatted or not, in the chunk that has most
    examples: tuple[str, ...]  # of the words

    @staticmethod
    def of(labels: Labels) -> "Strays":
        counts = labels[labels.codes >= 0].counts()
        levels, counts = labels.levels[counts > 0].astype(str), counts[counts > 0]
        plain, formatted = (np.asarray(levels.str.fullmatch(each), bool) for each in (_NUMBER, _FORMATTED))
        numbers, words, dressed = (counts[each].sum() for each in (plain, ~plain, formatted & ~plain))
        return Strays(numbers, words, dressed, np.sum(plain | formatted), tuple(levels[~plain][:8]))

    def __add__(self, other: "Strays") -> "Strays":
        return Strays(
            self.numbers + other.numbers,
            self.words + other.words,
            self.formatted + other.formatted,
            max(self.distinct, other.distinct),
            tuple(dict.fromkeys(self.examples + other.examples))[:8],
        )

    def check(self, name: str) -> None:
        if complaint := self.complaint(name):
            raise InputError(complaint)

    def complaint(self, name: str) -> str | None:
        """Why the column seems to hold numbers and not categories, if it does."""
        cure = f"If its values are categories, write C({name if name.isidentifier() else f'`{name}`'})."
        marks = all(not any(map(str.isdigit, word)) for word in self.examples)
        mostly = self.numbers >= 9 * self.words or (self.distinct > 20 and (marks or self.numbers >= self.words))
        truths = all(word.lower() in TRUE + FALSE for word in self.examples)
        if self.words and self.numbers and (mostly or truths or (marks and self.numbers >= self.words)):
            return (
                f"Column {name!r} holds numbers, but also {listing(self.examples)} in {self.words:,} rows. Correct "
                f"those, or make them missing (for a text file, with vbill_dask.CSV(path, missing=[...])). {cure}"
            )
        if self.words <= 2 * self.formatted and (self.distinct > 20 or (self.formatted and self.numbers)):
            shown = f", such as {listing(self.examples, 3)}" if self.examples else ""
            return (
                f"Column {name!r} holds numbers stored as text{shown}. Convert it to numbers (for a text file with "
                f"thousands marks, name its decimal mark with vbill_dask.CSV(path, decimal=...)). {cure}"
            )
        return None
