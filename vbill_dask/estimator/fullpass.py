"""The pass: one graph that checks every chunk, expands the log-likelihood and draws the pool."""

from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from ..core.effects import GroupEffects, few_enough
from ..core.expansion import Expansion
from ..core.seeds import Stream, generator
from ..core.units import Array, Units
from ..engine.blocks import POSITION, Blocks
from ..engine.session import READING, Session
from ..likelihood.base import Likelihood
from .pool import Pool
from .sampling import Quota, Sample

_UNITS_IN_PART = 100_000  # of the pool: enough work to repay a task
_MIN_PARTS, _MAX_PARTS = 2, 16  # a laptop's cores are used, and an iteration stays a few tasks on any cluster


@dataclass(frozen=True)
class Totals:
    expansion: Expansion
    summary: Any
    units: int
    rows: int
    dropped: int
    leverage: float
    effects: tuple[GroupEffects, ...] = ()  # as in a `Scan`, of all the units or of none

    def __add__(self, other: "Totals") -> "Totals":
        if not (self.units and other.units):  # an empty chunk has no summary
            full = self if self.units else other
            return replace(full, dropped=self.dropped + other.dropped)
        total = Totals(*map(add, vars(self).values(), vars(other).values()))
        sizes = sum(each.means.size for each in total.effects), sum(each.slopes.size for each in total.effects)
        return total if self.effects and other.effects and few_enough(*sizes) else replace(total, effects=())


@dataclass(frozen=True)
class Partial:
    """The pass over a run of chunks."""

    totals: Totals
    sample: Sample
    quota: Quota
    place: tuple[int, int, int]  # seed, pass, first chunk
    chunks: int = 1

    def __sizeof__(self) -> int:
        return sum(each.__sizeof__() for each in (self.sample, *self.totals.effects, self.totals.expansion.hessian))


def _scan(
    units: Units, likelihood: Likelihood, center: Array, root: Array, quota: Quota, seed: int, number: int, chunk: int
) -> Partial:
    units, place = likelihood.scannable(units), (seed, number, chunk)
    scan = likelihood.scan(units, center, root)
    totals = Totals(
        scan.expansion, scan.summary, len(units), units.rows, units.dropped, scan.leverage.sum(), scan.effects
    )
    return Partial(totals, quota.draw(units, scan.leverage, generator(place[0], Stream.PASS, *place[1:])), quota, place)


def _merge(*partials: Partial) -> Partial:
    first, chunks = partials[0], sum(partial.chunks for partial in partials)
    totals = reduce(add, (partial.totals for partial in partials))
    sample = Sample.concatenate([partial.sample for partial in partials])
    rng = generator(first.place[0], Stream.MERGE, *first.place[1:], chunks)
    return Partial(totals, sample.thin(first.quota.limit(totals.units), rng), first.quota, first.place, chunks)


def _part(partial: Partial) -> Sample:
    return partial.sample


def _report(partial: Partial, likelihood: Likelihood) -> tuple[Totals, Expansion, int]:
    sample, expansion = partial.sample, partial.totals.expansion
    if len(sample) < partial.totals.units or (sample.weights > 1).any():
        expansion = likelihood.expand(sample.units, expansion.point, sample.weights)
    return partial.totals, expansion, len(sample)


def run_pass(
    session: Session,
    chunks: Blocks,
    likelihood: Likelihood,
    center: Array,
    root: Array,
    quota: Quota,
    seed: int,
    number: int,
) -> tuple[Totals, Pool]:
    """Read the data once."""
    scans = chunks.map(_scan, likelihood, center, root, quota, seed, number, POSITION)
    # The data set the number of parts, so that the answer does not depend on the cluster.
    count = int(np.clip(quota.size // _UNITS_IN_PART, _MIN_PARTS, _MAX_PARTS))
    merged = session.name("pool", session.merge("pass", scans, _merge, count))
    both = Blocks([*merged.map(_part).nodes, *merged.map(_report, likelihood).nodes], merged.graph)
    futures = session.submit("pool", both)
    parts, reports = futures[: len(merged)], futures[len(merged) :]
    totals, expansions, sizes = zip(*session.gather(reports, READING), strict=True)
    session.reads += 1
    total = reduce(add, totals)
    pool = Pool(
        session,
        parts,
        sizes,
        [each.units for each in totals],
        likelihood,
        total.expansion,
        reduce(add, expansions),
        seed,
        total.rows / max(total.units, 1),
    )
    return total, pool
