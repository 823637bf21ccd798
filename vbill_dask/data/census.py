"""Scans that find the levels of the grouping factors, and with them the model's `Structure`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import getitem
from typing import Any, NamedTuple

import numpy as np

from ..core.errors import InputError
from ..core.relations import SERIES
from ..core.structure import ABSORBED, Factor, Method, Structure, Varying
from ..engine.blocks import Blocks
from ..engine.session import Session
from .columns import complete
from .factor_rules import effect_count, few_and_long, require_few_effects, short_factors
from .formulas.spellings import warn_of_spellings
from .grouping import Outline, by_position, joint_keys, outline, regroup
from .level_ids import LevelIds
from .level_scans import FoundLevels, Ids, Merger, find_levels, scan_levels
from .preview import Preview, saturated
from .relations import Among, related_factor
from .series import series_factor

_SAMPLE = 8192  # levels that are kept of a large factor: more than can be columns, and enough to count it within 1%
_NESTED = 1.05  # a pair of factors with no more levels than this, relative to the larger one, counts as nested


def _outlined(chunk: dict[str, Any]) -> tuple[Outline | None, LevelIds]:
    rows = complete(chunk)
    ids = list(rows.columns.values())
    keys = joint_keys(ids) if len(rows) else np.zeros(0, np.int64)
    return outline(keys), LevelIds.of(ids, keys)


def _warn_of_spellings(factors: Mapping[Ids, FoundLevels]) -> None:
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
    preview: Preview | None = None
    among: Mapping[str, Among] = field(default_factory=dict)  # the map or the matrix of each factor that has one
    _outlines: dict[str, tuple[dict[int, Outline], LevelIds]] = field(default_factory=dict)  # these three are caches
    _pairs: dict[str, dict[str, int]] = field(default_factory=dict)
    _listed: dict[str, FoundLevels] = field(default_factory=dict)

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

    @property
    def integrable(self) -> list[str]:
        """The factors whose levels can be integrated out one at a time."""
        return list(filter(Structure(self.terms).integrable, self.factors))

    def columns(self, name: str) -> int:
        """Return about how many a factor has, if its effects are columns."""
        levels = len(self.among[name].keys) if name in self.among else self.counts[name]
        return levels * effect_count(self.terms, name) * (2 if Structure(self.terms).kind(name) == "bym2" else 1)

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
                known |= {frozenset(ids): levels.count for ids, levels in self._levels(unknown, _SAMPLE).items()}
            self._pairs[name] = {other: known[frozenset(ids)] for other, ids in joint.items()}
        return self._pairs[name]

    def structure(self, methods: Mapping[str, Method]) -> Structure:
        """Return the terms, with each factor's method and levels."""
        require_few_effects(self.terms, [name for name, method in methods.items() if method is not Method.COLUMNS])
        listed = [name for name, method in methods.items() if method is not Method.INTEGRATED]
        if wanted := [name for name in listed if name not in self._listed]:
            all_levels = self._all_levels(wanted)
            _warn_of_spellings(all_levels)
            self._listed.update({name: all_levels[self.factors[name]] for name in wanted})
        factors = {
            name: self._factor(name, methods[name]) if name in listed else Factor(Method.INTEGRATED)
            for name in self.factors
        }
        return Structure(self.terms, factors)

    def _factor(self, name: str, method: Method) -> Factor:
        kind, listed = Structure(self.terms).kind(name), self._listed[name]
        if kind in SERIES:
            return series_factor(name, kind, listed)
        if name in self.among:
            return related_factor(name, kind, self.among[name], listed)
        return listed.factor(method, plain_labels=kind != ABSORBED)

    def arranged(self, chunks: Blocks, structure: Structure) -> Blocks:
        """Return the chunks with the rows of each level of the integrated factor together, if there is one."""
        for name in structure.named(Method.INTEGRATED):
            return regroup(self.session, chunks, self.ids(self.factors[name]), self._outlined(name)[0])
        return chunks

    def grouping(self, structure: Structure) -> Grouping:
        """Return what a fit keeps. The scans that settled the structure have found it."""
        ids = next((self._outlined(name)[1] for name in structure.named(Method.INTEGRATED)), None)
        short: tuple[str, ...]
        if len(self.integrable) < len(self.factors):  # no factor's groups are then independent of each other
            short = ()
        elif self._alone:
            ((name, count),) = self.counts.items()
            short = () if few_and_long(count, effect_count(self.terms, name), self.rows or 0) else (name,)
        else:
            short = short_factors(self.terms, self.counts, self.rows or 0, self._nested)
        require_few_effects(self.terms, short)
        return Grouping(short, ids)

    @property
    def _alone(self) -> bool:
        return len(self.factors) == 1 and all(term.integrable and not term.basis for term in self.terms)

    @property
    def _lone(self) -> bool:
        """Whether the outlines of one factor, which regrouping would need, serve to count its levels."""
        return self._alone and self._previewed is None

    @cached_property
    def _previewed(self) -> dict[Ids, FoundLevels] | None:
        """The levels in a few chunks, if the others are unlikely to have more."""
        factors = list(self.factors.values())
        parts = (
            self.preview.each("ids", self.used.map(scan_levels, factors, _SAMPLE)) if self.preview and factors else []
        )
        if self.preview is None or not parts or not all(parts):
            return None
        merged = Merger(_SAMPLE)(*parts)
        if not all(merged[ids].whole and saturated([part[ids].keys.tolist() for part in parts]) for ids in factors):
            return None
        self.preview.trusted = True
        return {ids: replace(own, rows=round(own.rows * self.preview.scale)) for ids, own in merged.items()}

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
    def _sampled(self) -> dict[Ids, FoundLevels]:
        most = None if Structure(self.terms).absorbed else _SAMPLE  # whose levels will all be needed
        return self._previewed or self._levels(list(self.factors.values()), most)

    def _all_levels(self, names: Sequence[str]) -> dict[Ids, FoundLevels]:
        wanted = [self.factors[name] for name in names]
        if self._lone:  # some levels may have no row that is used, and one chunk is often enough to show that all have
            levels = find_levels(self.session, self.used.select([0]), wanted)
            return levels if levels and levels[wanted[0]].count >= self.counts[names[0]] else self._levels(wanted, None)
        levels = {ids: self._sampled[ids] for ids in wanted}
        partial = [ids for ids in wanted if not levels[ids].whole]
        return levels | (self._levels(partial, None) if partial else {})

    def _nested(self, name: str) -> bool:
        """Whether a factor is nested in this one, or it in that: whether it adds no levels to the finer."""
        own, counts = set(self.factors[name]), self.counts
        if any(set(ids) < own or own < set(ids) for ids in self.factors.values()):
            return True
        return any(pairs <= _NESTED * max(counts[name], counts[other]) for other, pairs in self.pairs(name).items())

    def _levels(self, factors: Sequence[Ids], most: int | None) -> dict[Ids, FoundLevels]:
        levels = find_levels(self.session, self.used, factors, most)
        self.session.reads += 1
        if not levels:
            raise self.why_empty()
        return levels
