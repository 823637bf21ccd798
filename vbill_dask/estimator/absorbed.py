"""Rows whose effects are absorbed: dropping those that say nothing, counting the effects, and passes by level."""

import shutil
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
from scipy import sparse

from ..core.errors import InputError, no_rows
from ..core.expansion import Expansion
from ..core.structure import Structure
from ..core.units import Array, Units
from ..engine.blocks import Blocks, call
from ..engine.scratch import restore, save
from ..engine.session import Session
from ..families.binary import Bernoulli
from ..likelihood.absorbed import Absorbing, ConnectedSets, LevelSums, Linearised, weighted_product
from .held import HeldRows

_WAVES = 4, 64  # parts whose sums are held at once: in this process, and on a cluster
_APART = 40.0  # in the predictor, between sets of levels that the data would move infinitely far apart
_WEIGHT, _ABOVE, _BELOW = range(3)  # what is counted for each level: its rows, and those off each bound


def _each(session: Session, parts: Blocks, function: Callable[..., Any], *arguments: Any) -> Iterator[Any]:
    """Yield function(part, *arguments) in order. The results can be as long as the levels, so few are held at once."""
    size, lent = _WAVES[not session.in_process], [arguments]
    (shared,) = session.share([lent])
    try:
        for first in range(0, len(parts), size):
            wave = parts.select(range(first, min(first + size, len(parts))))
            yield from session.compute("absorb", wave.map(_applied, function, shared))
    finally:
        lent.clear()


def _applied(part: Units, function: Callable[..., Any], lent: list[tuple[Any, ...]]) -> Any:
    return function(part, *lent[0])


def _stacked(units: Units, likelihood: Absorbing, firsts: Array) -> Units:
    """Return the checked rows, with codes that count through all the factors' levels."""
    if not units.rows:
        return units
    return replace(units := likelihood.checked(units), columns=units.columns | {"codes": units["codes"] + firsts})


def _informative(units: Units, likelihood: Absorbing) -> Array:
    """Return each row's repeats, and whether its response is above its least value and below its greatest."""
    family, y, facts = likelihood.family, units["y"], np.ones((units.rows, 3))
    if "weights" in units.columns and not likelihood.sampled:
        facts[:, _WEIGHT] = units["weights"]
    if family.discrete or family.exact_zeros:
        facts[:, _ABOVE] = y > 0
    if isinstance(family, Bernoulli):
        facts[:, _BELOW] = y < units.columns.get("trials", 1)
    for name, silent in (("offset", -np.inf), ("precision", 0), ("trials", 0)):
        if name in units.columns:
            facts[units[name] == silent] = 0
    return facts


def _alive(units: Units, alive: Array) -> Array:
    return np.logical_and.reduce([alive[each] for each in units["codes"].T])


def _counts(units: Units, likelihood: Absorbing, alive: Array) -> tuple[LevelSums, int]:
    kept = _alive(units, alive)
    return LevelSums.of(units["codes"], _informative(units, likelihood) * kept[:, None]), int(kept.sum())


def _kept(units: Units, alive: Array, places: Array) -> Units:
    if not units.rows:
        return units
    rows = units.take(np.flatnonzero(_alive(units, alive)))
    return Units(rows.columns | {"codes": places[rows["codes"]]}, dropped=units.dropped)


def _links(units: Units, likelihood: Absorbing) -> tuple[Array, Array]:
    """Return the codes of the rows that tie their levels together, and of those that can only push them apart."""
    facts, codes = _informative(units, likelihood), units["codes"]
    pushing = (facts[:, _ABOVE] == 0) & (facts[:, _WEIGHT] > 0) & (not isinstance(likelihood.family, Bernoulli))
    tying = ~pushing & (facts[:, _WEIGHT] > 0)
    return codes if tying.all() else codes[tying], codes[pushing]


def _zero_links(units: Units, likelihood: Absorbing, roots: dict[tuple[int, int], Array]) -> list[Array]:
    codes = _links(units, likelihood)[1]
    return [(own := each[codes[:, pair]])[own[:, 0] != own[:, 1]] for pair, each in roots.items()]


def _linearised(units: Units, likelihood: Absorbing, *arguments: Any) -> Linearised:
    return likelihood.linearised(units, *arguments)


def _depths(links: Array, count: int) -> tuple[Array, int]:
    """Return a depth for each vertex that rises along every link that is in no cycle, and the number of those links."""
    from scipy.sparse.csgraph import connected_components

    sets = connected_components(
        sparse.coo_matrix((np.ones(len(links), bool), tuple(links.T)), (count, count)), connection="strong"
    )[1]
    (lower, upper), depths = (own := sets[links])[own[:, 0] != own[:, 1]].T, np.zeros(count)
    while (short := depths[upper] <= depths[lower]).any():
        np.maximum.at(depths, upper[short], depths[lower[short]] + 1)
    return depths[sets], len(lower)


class AbsorbedRows:
    """The rows that bear on the parameters.

    A level with one row fits it exactly, and one whose responses are all at a bound has an infinite effect. Such levels
    are dropped with their rows, again and again until none is left.
    """

    def __init__(self, session: Session, chunks: Blocks, likelihood: Absorbing, few: bool) -> None:
        self.session, structure = session, likelihood.structure
        self.sizes = np.array([structure.factors[name].levels for name in structure.absorbed])
        chunks = chunks.map(_stacked, likelihood, self._firsts.astype(np.int32))
        held = session.hold("parse", chunks)
        session.reads += 1
        self.left_out, self._folder = (
            {"singletons": 0, "separated": 0},
            None if few or not session.in_process else session.scratch(),
        )
        alive, self.counts = self._pruned(held.select(np.flatnonzero(held.rows or []).tolist()), likelihood)
        self.kept = {name: alive[span] for name, span in zip(structure.absorbed, self.spans, strict=True)}
        if not alive.all():
            (shared,) = session.share([(alive, (np.cumsum(alive) - 1).astype(np.int32))])
            held = session.hold("parse", held.map(lambda units, own: _kept(units, *own), shared))
            self.sizes, self.counts = np.array([each.sum() for each in self.kept.values()]), self.counts[alive]
        self.held = HeldRows(
            session, held, replace(likelihood, structure=self.without_dropped(structure)), few, True, True
        )
        assert isinstance(self.held.regression, Absorbing)
        self.likelihood, self._weighted = self.held.regression, Blocks([])
        self.rank, self.start, self.apart = self._connected()

    @property
    def _firsts(self) -> Array:
        return np.cumsum(self.sizes) - self.sizes

    @property
    def spans(self) -> list[slice]:
        """Each factor's levels among all."""
        return list(map(slice, self._firsts, self._firsts + self.sizes))

    def without_dropped(self, structure: Structure) -> Structure:
        factors = dict(structure.factors)
        for name, kept in self.kept.items():
            if (own := factors[name]).keys is not None and not kept.all():
                labels = own.labels and [own.labels[j] for j in np.flatnonzero(kept)]
                factors[name] = replace(own, levels=int(kept.sum()), keys=own.keys[kept], labels=labels)
        return Structure(structure.terms, factors)

    def _pruned(self, parts: Blocks, likelihood: Absorbing) -> tuple[Array, Array]:
        """Return which levels are left, and the rows that each has."""
        alive, cause, before = np.ones(self.sizes.sum(), bool), None, 0
        if not len(parts):
            raise no_rows(0)
        while True:
            counts, rows = np.zeros((len(alive), 3)), 0
            for sums, count in _each(self.session, parts, _counts, likelihood, alive):
                sums.add_to(counts)
                rows += count
            if cause:
                self.left_out[cause] += before - rows
            if not rows:
                raise InputError(
                    f"No rows are left to fit: {self.left_out['singletons']:,} are alone in their level of an absorbed "
                    f"factor, and {self.left_out['separated']:,} are in levels whose responses are all at a bound."
                )
            bounded, lone = (
                alive & ((counts[:, _ABOVE] == 0) | (counts[:, _BELOW] == 0)),
                alive & (counts[:, _WEIGHT] <= 1),
            )
            if not (bounded | lone).any():
                return alive, counts[:, _WEIGHT]
            cause, before = "separated" if (bounded & ~lone).any() else "singletons", rows
            alive = alive & ~(bounded & ~lone if cause == "separated" else lone | bounded)

    def each(self, function: Callable[..., Any], *arguments: Any, parts: Blocks | None = None) -> Iterator[Any]:
        if self.held.local is not None:
            return iter([function(self.held.local if parts is None else parts.nodes[0], *arguments)])
        return _each(self.session, self.held.parts if parts is None else parts, function, *arguments)

    def _connected(self) -> tuple[int, Array, int]:
        """Return the rank of D; effects to start from; and the number of zeros that those put out of reach.

        Two factors lose one dimension for each set of levels that their rows connect. A third loses those that it
        shares with the two others together. With more, the rank can be too high, as it can in reghdfe.
        """
        count, start, apart = int(self.sizes.sum()), np.zeros(self.sizes.sum()), 0
        sets, zeros = {pair: ConnectedSets(count) for pair in combinations(range(len(self.sizes)), 2)}, False
        for tying, pushing in self.each(_links, self.likelihood) if sets else ():
            zeros |= bool(len(pushing))
            for pair, own in sets.items():
                own.join(tying[:, pair])
        if zeros:  # a zero between two sets can be fitted exactly, unless other zeros lead back
            roots = {pair: own.roots for pair, own in sets.items()}
            zero_links = zip(*self.each(_zero_links, self.likelihood, roots), strict=True)
            for (pair, own), links in zip(sets.items(), map(np.concatenate, zero_links), strict=True):
                depths, separated = _depths(links, count)
                for sign, span in zip((1, -1), (self.spans[j] for j in pair), strict=True):
                    start[span] += sign * _APART * depths[roots[pair][span]]
                apart += separated
                own.join(links[depths[links[:, 0]] == depths[links[:, 1]]])
        rank = count
        for k, span in enumerate(self.spans[1:], 1):
            labels = sorted((np.unique(sets[j, k].roots[span], return_inverse=True)[1] for j in range(k)), key=np.max)
            one, other = labels[-1], labels[-min(2, k)] + labels[-1].max() + 1
            (both := ConnectedSets(other.max() + 1)).join(np.column_stack([one, other]))
            rank -= other.max() + 1 - len(np.unique(both.roots))
        return int(rank), start, apart

    def linearised(self, point: Array, *arguments: Any) -> tuple[Expansion, Array, Array]:
        """Return the totals of `Absorbing.linearised`, and keep the rows' curvatures for `product`."""
        likelihood, parts = self.likelihood, list[Any]()
        expansion, pearson, sums = (
            Expansion.zero(point),
            np.zeros(3),
            np.zeros((self.sizes.sum(), 2 + likelihood.coupled)),
        )
        if self._folder is not None and not self.held.resident:
            shutil.rmtree(self._folder / "weighted", ignore_errors=True)
            (self._folder / "weighted").mkdir()
        for part in self.each(_linearised, likelihood, point, *arguments):
            expansion, pearson = expansion + part.expansion, pearson + part.pearson
            part.levels.add_to(sums)
            parts.append(self._kept_part(part.rows, len(parts)))
        self._weighted = Blocks(parts)
        return expansion, pearson, sums

    def _kept_part(self, rows: Units, position: int) -> Any:
        if self.held.local is not None:
            return rows
        if self._folder is None or self.held.resident:
            return self.session.share([rows])[0]
        save(rows, path := self._folder / "weighted" / str(position))
        return call(restore, path)

    def product(self, vectors: Array) -> Array:
        """Return D'WDv, in one pass."""
        total = np.zeros(vectors.shape)
        for sums in self.each(weighted_product, np.ascontiguousarray(vectors), parts=self._weighted):
            sums.add_to(total)
        return total
