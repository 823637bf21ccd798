"""Scans that find the levels of the grouping factors, and with them the model's `Structure`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, reduce
from operator import getitem
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.errors import InputError
from ..core.structure import Factor, Method, Structure, Varying
from ..core.units import Array
from ..engine.blocks import Blocks
from ..engine.session import Session
from .columns import Column, Labels, complete
from .factor_rules import effect_count, few_and_long, require_few_effects, short_factors
from .factors import joined_labels, plain_ids
from .formulas.spellings import warn_of_spellings
from .glimpse import Glimpse, saturated
from .grouping import Outline, by_position, joint_keys, outline, regroup
from .level_ids import LevelIds

_SAMPLE = 8192  # levels that are kept of a large factor: more than can be columns, and enough to count it within 1%
_NESTED = 1.05  # a pair of factors with no more levels than this, relative to the larger one, counts as nested

Ids = tuple[str, ...]  # the columns whose combinations are a factor's levels


@dataclass(frozen=True)
class _Levels:
    """A factor's levels or, if they are too many, those whose keys have the smallest hashes."""

    keys: Array
    ids: tuple[Array, ...]  # in each of the factor's columns: whole numbers, or else objects as the user has them
    rows: int
    whole: bool

    @property
    def count(self) -> int:
        """The number of levels. Hashes are uniform, so the largest in a sample tells what share it is."""
        return len(self.keys) if self.whole else int(len(self.keys) * 2.0**64 / pd.util.hash_array(self.keys).max())

    def factor(self, method: Method) -> Factor:
        order = np.argsort(self.keys)
        return Factor(method, len(order), self.keys[order], joined_labels([ids[order].tolist() for ids in self.ids]))


def _sampled(keys: Array, most: int | None) -> Array:
    """Return the positions of the distinct keys that are kept."""
    if most is None or len(keys) <= most:
        return np.arange(len(keys))
    return np.argpartition(pd.util.hash_array(keys), most)[:most]


def _compact_ids(column: Column) -> Array:
    """Whole numbers stay in an array until they are labels, since as objects they take five times the memory."""
    if isinstance(column, np.ndarray) and column.dtype.kind in "iu" and np.can_cast(column.dtype, np.int64):
        return column.astype(np.int64)
    return np.array(plain_ids(column), object)


def _levels_in(ids: Sequence[Column], most: int | None) -> _Levels:
    lone = ids[0] if len(ids) == 1 else None
    codes, distinct = pd.factorize(lone.codes if isinstance(lone, Labels) else joint_keys(ids))
    examples = np.empty(len(distinct), np.intp)
    examples[codes] = np.arange(len(codes))
    keys, first = np.unique(joint_keys([column[examples] for column in ids]), return_index=True)
    kept = _sampled(keys, most)
    plain = tuple(_compact_ids(column[examples[first[kept]]]) for column in ids)
    return _Levels(keys[kept], plain, len(codes), len(kept) == len(keys))


def _scan(chunk: Mapping[str, Column], factors: Sequence[Ids], most: int | None) -> dict[Ids, _Levels]:
    return {ids: _levels_in([chunk[name] for name in ids], most) for ids in factors} if chunk else {}


@dataclass(frozen=True)
class _Merger:
    most: int | None

    def __call__(self, *scans: dict[Ids, _Levels]) -> dict[Ids, _Levels]:
        filled = [scan for scan in scans if scan]
        return {ids: self._merged([scan[ids] for scan in filled]) for ids in filled[0]} if filled else {}

    def _merged(self, parts: list[_Levels]) -> _Levels:
        """Take in one part at a time, since they mostly repeat each other's levels."""
        return reduce(self._joined, parts)

    def _joined(self, one: _Levels, other: _Levels) -> _Levels:
        keys, first = np.unique(np.concatenate([one.keys, other.keys]), return_index=True)
        kept = _sampled(keys, self.most)
        ids = tuple(np.concatenate(both)[first[kept]] for both in zip(one.ids, other.ids, strict=True))
        return _Levels(keys[kept], ids, one.rows + other.rows, len(kept) == len(keys) and one.whole and other.whole)


def _outlined(chunk: dict[str, Any]) -> tuple[Outline | None, LevelIds]:
    rows = complete(chunk)
    ids = list(rows.columns.values())
    keys = joint_keys(ids) if len(rows) else np.zeros(0, np.int64)
    return outline(keys), LevelIds.of(ids, keys)


def _warn_of_spellings(factors: Mapping[Ids, _Levels]) -> None:
    """Check each column once, though several factors may share it."""
    columns = {name: levels.ids[j] for ids, levels in factors.items() for j, name in enumerate(ids)}
    for name, values in columns.items():
        if values.dtype.hasobject:
            warn_of_spellings(name, dict.fromkeys(values))


class Grouping(NamedTuple):
    """What the scans found that a fit keeps, beside its `Structure`."""

    short: tuple[str, ...] = ()  # the `short_factors`
    ids: LevelIds | None = None  # of the factor whose levels the structure does not list


@dataclass(frozen=True)
class Census:
    """The counts by which a method is chosen, and the arranging of chunks to suit it."""

    session: Session
    terms: tuple[Varying, ...]
    factors: Mapping[str, Ids]
    used: Blocks  # the id columns in the rows that the fit uses; an empty dict for a chunk that has none
    ids: Callable[[Ids], Blocks]  # those columns alone, which is cheaper, but may include rows that are not used
    why_empty: Callable[[], InputError]  # the error to raise if no row is used
    glimpse: Glimpse | None = None
    _outlines: dict[str, tuple[dict[int, Outline], LevelIds]] = field(default_factory=dict)  # these three are caches
    _pairs: dict[str, dict[str, int]] = field(default_factory=dict)
    _listed: dict[str, _Levels] = field(default_factory=dict)

    def __post_init__(self) -> None:
        require_few_effects(self.terms)

    @cached_property
    def counts(self) -> dict[str, int]:
        """About how many levels each factor has."""
        if not self._lone:
            return {name: self._sampled[ids].count for name, ids in self.factors.items()}
        (name,) = self.factors
        outlines = self._outlined(name)[0].values()
        if (few := [each.few for each in outlines if each.few is not None]) and len(few) == len(outlines):
            return {name: len(np.unique(np.concatenate(few)))}
        return {name: sum(each.count for each in outlines)}

    @cached_property
    def rows(self) -> int | None:
        """About how many rows there are. Only a model with factors counts them."""
        if self._lone:
            return sum(each.rows for each in self._outlined(*self.factors)[0].values())
        return next(iter(self._sampled.values())).rows if self.factors else None

    def pairs(self, name: str) -> dict[str, int]:
        """Return about how many combinations this factor's levels make with each other's. That may take a read."""
        if name not in self._pairs:
            own = set(self.factors[name])
            joint = {other: own | set(ids) for other, ids in self.factors.items() if other != name}
            known = {frozenset(ids): self.counts[each] for each, ids in self.factors.items()}
            if unknown := [tuple(sorted(ids)) for ids in joint.values() if frozenset(ids) not in known]:
                known |= {frozenset(ids): found.count for ids, found in self._levels(unknown, _SAMPLE).items()}
            self._pairs[name] = {other: known[frozenset(ids)] for other, ids in joint.items()}
        return self._pairs[name]

    def structure(self, methods: Mapping[str, Method]) -> Structure:
        """Return the terms, with each factor's method and levels."""
        require_few_effects(self.terms, [name for name, method in methods.items() if method is not Method.COLUMNS])
        listed = [name for name, method in methods.items() if method is not Method.INTEGRATED]
        if wanted := [name for name in listed if name not in self._listed]:
            found = self._all_levels(wanted)
            _warn_of_spellings(found)
            self._listed.update({name: found[self.factors[name]] for name in wanted})
        factors = {
            name: self._listed[name].factor(methods[name]) if name in listed else Factor(Method.INTEGRATED)
            for name in self.factors
        }
        return Structure(self.terms, factors)

    def arranged(self, chunks: Blocks, structure: Structure) -> Blocks:
        """Return the chunks with the rows of each level of the integrated factor together, if there is one."""
        for name in structure.named(Method.INTEGRATED):
            return regroup(self.session, chunks, self.ids(self.factors[name]), self._outlined(name)[0])
        return chunks

    def grouping(self, structure: Structure) -> Grouping:
        """Return what a fit keeps. The scans that settled the structure have found it."""
        ids = next((self._outlined(name)[1] for name in structure.named(Method.INTEGRATED)), None)
        if self._alone:
            ((name, count),) = self.counts.items()
            short: tuple[str, ...] = (
                () if few_and_long(count, effect_count(self.terms, name), self.rows or 0) else (name,)
            )
        else:
            short = short_factors(self.terms, self.counts, self.rows or 0, self._nested)
        require_few_effects(self.terms, short)
        return Grouping(short, ids)

    @property
    def _alone(self) -> bool:
        return len(self.factors) == 1 and not any(term.basis for term in self.terms)

    @property
    def _lone(self) -> bool:
        """Whether the outlines of one factor, which regrouping would need, serve to count its levels."""
        return self._alone and self._glimpsed is None

    @cached_property
    def _glimpsed(self) -> dict[Ids, _Levels] | None:
        """The levels in a few chunks, if the others are unlikely to have more."""
        factors = list(self.factors.values())
        parts = self.glimpse.each("ids", self.used.map(_scan, factors, _SAMPLE)) if self.glimpse and factors else []
        if self.glimpse is None or not parts or not all(parts):
            return None
        found = _Merger(_SAMPLE)(*parts)
        if not all(found[ids].whole and saturated([part[ids].keys.tolist() for part in parts]) for ids in factors):
            return None
        self.glimpse.trusted = True
        return {ids: replace(own, rows=round(own.rows * self.glimpse.scale)) for ids, own in found.items()}

    def _outlined(self, name: str) -> tuple[dict[int, Outline], LevelIds]:
        """Return the scan that regrouping needs, which is also enough to choose a lone factor's method."""
        if name not in self._outlines:
            both = self.session.name("ids", self.ids(self.factors[name]).map(_outlined))
            merged = self.session.merge("ids", both.map(getitem, 1), LevelIds.merged)
            tasks = Blocks([*both.map(getitem, 0).nodes, *merged.nodes], merged.graph)
            *outlines, ids = self.session.compute("ids", tasks)
            self._outlines[name] = by_position(outlines), ids
        return self._outlines[name]

    @cached_property
    def _sampled(self) -> dict[Ids, _Levels]:
        return self._glimpsed or self._levels(list(self.factors.values()), _SAMPLE)

    def _all_levels(self, names: Sequence[str]) -> dict[Ids, _Levels]:
        wanted = [self.factors[name] for name in names]
        if self._lone:  # some levels may have no row that is used, and one chunk is often enough to show that all have
            found = self._scanned(self.used.select([0]), wanted, None)
            return found if found and found[wanted[0]].count >= self.counts[names[0]] else self._levels(wanted, None)
        found = {ids: self._sampled[ids] for ids in wanted}
        partial = [ids for ids in wanted if not found[ids].whole]
        return found | (self._levels(partial, None) if partial else {})

    def _nested(self, name: str) -> bool:
        """Whether a factor is nested in this one, or it in that: whether it adds no levels to the finer."""
        own, counts = set(self.factors[name]), self.counts
        if any(set(ids) < own or own < set(ids) for ids in self.factors.values()):
            return True
        return any(pairs <= _NESTED * max(counts[name], counts[other]) for other, pairs in self.pairs(name).items())

    def _scanned(self, chunks: Blocks, factors: Sequence[Ids], most: int | None) -> dict[Ids, _Levels]:
        scans = self.session.merge("ids", chunks.map(_scan, factors, most), _Merger(most))
        return self.session.compute("ids", scans)[0]

    def _levels(self, factors: Sequence[Ids], most: int | None) -> dict[Ids, _Levels]:
        found = self._scanned(self.used, factors, most)
        self.session.reads += 1
        if not found:
            raise self.why_empty()
        return found
