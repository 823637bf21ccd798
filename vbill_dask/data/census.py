"""Scans that find the levels of the grouping factors, and with them the model's `Structure`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from operator import getitem
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.errors import DataWarning, InputError, listing, warn
from ..core.options import Options
from ..core.structure import Factor, Method, Structure, Varying
from ..core.units import Array
from ..engine.blocks import Blocks
from ..engine.session import Session
from .columns import Column, Labels, complete
from .factors import joined_labels, plain_ids
from .formulas.spellings import warn_of_spellings
from .grouping import Outline, by_position, joint_keys, outline, regroup
from .level_ids import LevelIds
from .methods import (
    asks_for_exactness,
    asks_for_integration,
    choose_methods,
    effect_count,
    few_and_long,
    require_default_loop,
    require_few_effects,
    short_factors,
)

_SAMPLE = 8192  # levels that are kept of a large factor: more than can be columns, and enough to count it within 1%
_NESTED = 1.05  # a pair of factors with no more levels than this, relative to the larger one, counts as nested

Ids = tuple[str, ...]  # the columns whose combinations are a factor's levels


@dataclass(frozen=True)
class _Levels:
    """A factor's levels or, if they are too many, those whose keys have the smallest hashes."""

    keys: Array
    ids: Array  # of objects, as the user has them: (levels, the factor's columns)
    rows: int
    whole: bool

    @property
    def count(self) -> int:
        """The number of levels. Hashes are uniform, so the largest in a sample tells what share it is."""
        return len(self.keys) if self.whole else int(len(self.keys) * 2.0**64 / pd.util.hash_array(self.keys).max())

    def factor(self, method: Method) -> Factor:
        order = np.argsort(self.keys)
        return Factor(method, len(order), self.keys[order], joined_labels(self.ids[order].T.tolist()))


def _sampled(keys: Array, most: int | None) -> Array:
    """Return the positions of the distinct keys that are kept."""
    if most is None or len(keys) <= most:
        return np.arange(len(keys))
    return np.argpartition(pd.util.hash_array(keys), most)[:most]


def _levels_in(ids: Sequence[Column], most: int | None) -> _Levels:
    lone = ids[0] if len(ids) == 1 else None
    codes, distinct = pd.factorize(lone.codes if isinstance(lone, Labels) else joint_keys(ids))
    examples = np.empty(len(distinct), np.intp)
    examples[codes] = np.arange(len(codes))
    keys, first = np.unique(joint_keys([column[examples] for column in ids]), return_index=True)
    kept = _sampled(keys, most)
    plain = np.array([plain_ids(column[examples[first[kept]]]) for column in ids], object).T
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
        keys, first = np.unique(np.concatenate([part.keys for part in parts]), return_index=True)
        kept, ids = _sampled(keys, self.most), np.concatenate([part.ids for part in parts])
        whole = len(kept) == len(keys) and all(part.whole for part in parts)
        return _Levels(keys[kept], ids[first[kept]], sum(part.rows for part in parts), whole)


def _outlined(chunk: dict[str, Any]) -> tuple[Outline | None, LevelIds]:
    rows = complete(chunk)
    ids = list(rows.columns.values())
    keys = joint_keys(ids) if len(rows) else np.zeros(0, np.int64)
    return outline(keys), LevelIds.of(ids, keys)


def _warn_of_spellings(factors: Mapping[Ids, _Levels]) -> None:
    """Check each column once, though several factors may share it."""
    columns = {name: levels.ids[:, j] for ids, levels in factors.items() for j, name in enumerate(ids)}
    for name, values in columns.items():
        warn_of_spellings(name, dict.fromkeys(values))


def _warn_if_nested(crossed: Mapping[str, int], nested: Callable[[str], list[str]]) -> None:
    largest = max(crossed, key=crossed.__getitem__, default=None)
    if largest is not None and (others := [name for name in nested(largest) if name in crossed]):
        warn(
            f"The factors {listing([largest, *others])} are nested, and have too many levels for the exact method. "
            "The approximation for crossed factors is used, so their variances may be biased.",
            DataWarning,
        )


class Grouping(NamedTuple):
    """What the scans found that a fit keeps, beside its `Structure`."""

    short: tuple[str, ...] = ()  # the `short_factors`
    ids: LevelIds | None = None  # of the factor whose levels the structure does not list


@dataclass(frozen=True)
class Census:
    """What is needed to settle how a model's factors are fitted, and to arrange its chunks to suit."""

    session: Session
    terms: tuple[Varying, ...]
    factors: Mapping[str, Ids]
    used: Blocks  # the id columns in the rows that the fit uses; an empty dict for a chunk that has none
    ids: Callable[[Ids], Blocks]  # those columns alone, which is cheaper, but may include rows that are not used
    why_empty: Callable[[], InputError]  # the error to raise if no row is used
    _outlines: dict[str, tuple[dict[int, Outline], LevelIds]] = field(default_factory=dict)  # these two are caches
    _nestings: dict[str, list[str]] = field(default_factory=dict)

    def structure(self, options: Options) -> Structure:
        """Return the terms, with each factor's method and levels."""
        require_few_effects(self.terms)
        structure = self._chosen_structure(options)
        require_few_effects(self.terms, [term.variances.group for term in structure.latent])
        return structure

    def _chosen_structure(self, options: Options) -> Structure:
        if self._lone:
            (name,) = self.factors
            factor = Factor(Method.INTEGRATED) if asks_for_integration(options) else self._lone_factor(name)
            return Structure(self.terms, {name: factor})
        require_default_loop(options)
        return self._several_factors(asks_for_exactness(options)) if self.factors else Structure(self.terms)

    def arranged(self, chunks: Blocks, structure: Structure) -> Blocks:
        """Return the chunks with the rows of each level of the integrated factor together, if there is one."""
        for name in structure.named(Method.INTEGRATED):
            return regroup(self.session, chunks, self.ids(self.factors[name]), self._outlined(name)[0])
        return chunks

    def grouping(self, structure: Structure) -> Grouping:
        """Return what a fit keeps. The scans that settled the structure have found it."""
        ids = next((self._outlined(name)[1] for name in structure.named(Method.INTEGRATED)), None)
        if self._lone or not self.factors:
            return Grouping(tuple(name for name in self.factors if self._long_levels(name) is None), ids)
        rows = next(iter(self._sampled.values())).rows
        return Grouping(short_factors(self.terms, self._counts, rows, lambda name: bool(self._nested(name))), ids)

    @property
    def _lone(self) -> bool:
        return len(self.factors) == 1 and not any(term.basis for term in self.terms)

    def _outlined(self, name: str) -> tuple[dict[int, Outline], LevelIds]:
        """Return the scan that regrouping needs, which is also enough to choose a lone factor's method."""
        if name not in self._outlines:
            both = self.session.name("ids", self.ids(self.factors[name]).map(_outlined))
            merged = self.session.merge("ids", both.map(getitem, 1), LevelIds.merged)
            tasks = Blocks([*both.map(getitem, 0).nodes, *merged.nodes], merged.graph)
            *outlines, ids = self.session.compute("ids", tasks)
            self._outlines[name] = by_position(outlines), ids
        return self._outlines[name]

    def _long_levels(self, name: str) -> int | None:
        """Return the number of a lone factor's levels, if they are few and long."""
        outlines = list(self._outlined(name)[0].values())
        few = [each.few for each in outlines if each.few is not None]
        if not outlines or len(few) < len(outlines):
            return None
        count, rows = len(np.unique(np.concatenate(few))), sum(each.rows for each in outlines)
        return count if few_and_long(count, effect_count(self.terms, name), rows) else None

    def _lone_factor(self, name: str) -> Factor:
        ids = self.factors[name]
        if (count := self._long_levels(name)) is None:
            return Factor(Method.INTEGRATED)
        # Some levels may have no row that is used. One chunk is often enough to show that all have.
        found = self._scanned(self.used.select([0]), [ids], None)
        if not found or found[ids].count < count:
            found = self._levels([ids], None)
        _warn_of_spellings(found)
        return found[ids].factor(Method.COLUMNS)

    @cached_property
    def _sampled(self) -> dict[Ids, _Levels]:
        return self._levels(list(self.factors.values()), _SAMPLE)

    @property
    def _counts(self) -> dict[str, int]:
        return {name: self._sampled[ids].count for name, ids in self.factors.items()}

    def _several_factors(self, exact: bool) -> Structure:
        found, counts, nested = dict(self._sampled), self._counts, self._nested
        rows = next(iter(found.values())).rows
        methods = choose_methods(self.terms, counts, rows, lambda name: bool(nested(name)), exact)
        listed = [self.factors[name] for name, method in methods.items() if method is not Method.INTEGRATED]
        if sampled := [ids for ids in listed if not found[ids].whole]:
            found |= self._levels(sampled, None)
        _warn_of_spellings({ids: found[ids] for ids in listed})
        _warn_if_nested({name: counts[name] for name, method in methods.items() if method is Method.CROSSED}, nested)
        factors = {
            name: Factor(method) if method is Method.INTEGRATED else found[self.factors[name]].factor(method)
            for name, method in methods.items()
        }
        exactly = choose_methods(self.terms, counts, rows, lambda name: bool(nested(name)))
        return Structure(self.terms, factors, provisional=exactly != methods)

    def _nested(self, name: str) -> list[str]:
        """Return the factors that are nested in this one, or it in them: those that add no levels to the finer."""
        if name not in self._nestings:
            self._nestings[name] = self._find_nested(name, self._counts)
        return self._nestings[name]

    def _find_nested(self, name: str, counts: Mapping[str, int]) -> list[str]:
        own = set(self.factors[name])
        others = {other: set(self.factors[other]) for other in counts if other != name}
        if written := [other for other, ids in others.items() if ids < own or own < ids]:
            return written
        pairs = {other: tuple(sorted(own | ids)) for other, ids in others.items()}
        found = self._levels(list(pairs.values()), _SAMPLE)
        return [other for other, ids in pairs.items() if found[ids].count <= _NESTED * max(counts[name], counts[other])]

    def _scanned(self, chunks: Blocks, factors: Sequence[Ids], most: int | None) -> dict[Ids, _Levels]:
        scans = self.session.merge("ids", chunks.map(_scan, factors, most), _Merger(most))
        return self.session.compute("ids", scans)[0]

    def _levels(self, factors: Sequence[Ids], most: int | None) -> dict[Ids, _Levels]:
        found = self._scanned(self.used, factors, most)
        self.session.reads += 1
        if not found:
            raise self.why_empty()
        return found
