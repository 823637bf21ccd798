"""Joint random draws of predictions: every row sees the same parameters, and a group's rows the same effects."""

import uuid
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import dask
import numpy as np
import pandas as pd

from ...core.units import Array, Units
from ...data.sources.table import Chunk
from ...engine.blocks import lazily
from ..fit import Record
from ..groups.choosing import conditioned
from ..rows.inputs import Inputs
from ..rows.source import Source
from .draws import Drawn, Draws
from .expectation import expected
from .rowwise import predicted_family, roles_for, whole_trials, without_cut

_BLOCK_CELLS, _CHUNK_CELLS = 250_000, 4_000_000  # rows times draws: at once, and in a chunk of a lazy result


@dataclass(frozen=True, eq=False)
class Simulator:
    """Draws predictions for a chunk.

    Its random numbers depend on the seed and on a level's key or a row's number, and so not on the chunks.
    """

    draws: Draws
    inputs: Inputs

    def _uniforms(self, rows: Array, purpose: int) -> Array:
        """Return (rows, draws) numbers, each a hash of its row's number, its draw and its purpose."""
        rng = np.random.default_rng([self.draws.seed or 0, purpose])
        mixed = pd.util.hash_array(rows.astype(np.int64))[:, None] + rng.integers(
            2**64, size=len(self.draws), dtype=np.uint64
        )
        return ((pd.util.hash_array(mixed.ravel()) >> 12).reshape(mixed.shape) + 0.5) / 2**52

    def block(self, units: Units, kind: str) -> Array:
        """Return (rows, draws), after an axis of levels if the result has one."""
        draws, family = self.draws, self.draws.family
        drawn: Drawn = "all" if kind == "outcome" else "shared"
        given = draws.conditioning.of(without_cut(units) if kind == "linear" and family.ordered else units)
        (eta, sd), others, trials = draws.noisy(units, given, drawn), draws.others(units, drawn), whole_trials(units)
        if kind == "linear":
            return np.array([0 * eta, eta, *others[: len(family.others)]]) if self.tail(kind) else eta
        trials = None if trials is None else trials[:, None]
        if kind == "outcome":
            values = family.draw(np.array([self._uniforms(units["row"], j) for j in range(2)]), eta, trials, others)
        else:
            values = expected(family, eta, sd, others) * (1.0 if trials is None else trials)
        return np.where(np.isneginf(given.mean)[:, None] & (kind != "zero"), 0.0, values)  # no exposure, no events

    def tail(self, kind: str) -> tuple[int, ...]:
        """Return the shape of a result beyond its draws and rows."""
        family = self.draws.family
        by_level = family.leveled and (kind == "response" or (kind == "linear" and not family.ordered))
        return (len(family.levels),) * by_level

    def rows(self, chunk: Chunk, first: int, count: int) -> Units:
        """Return a chunk's complete rows, with their numbers in the whole data as `row`."""
        units, kept = self.draws.conditioning.rows(self.inputs, chunk, count)
        return Units(units.columns | {"row": first + kept}) if len(kept) else Units({"row": kept})

    def between(self, units: Units, first: int, last: int, kind: str) -> Array:
        """Return (draws, rows, ...) for the rows with these numbers, with NaN for those that are not complete."""
        draws, family = len(self.draws), self.draws.family
        result = np.full((draws, last - first, *self.tail(kind)), np.nan)
        own = units.between(*np.searchsorted(units["row"], [first, last]))
        with np.errstate(all="ignore"):
            for _, block in own.blocks(max(_BLOCK_CELLS // draws, 1)):
                drawn = self.block(block, kind)
                if kind == "outcome" and family.leveled and not any(isinstance(each, str) for each in family.levels):
                    drawn = np.array(family.levels, float)[drawn.astype(np.intp)]
                result[:, block["row"] - first] = drawn.T
        return result


def predict_draws(fit: Record, source: Source, count: int, kind: str, seed: int | None, effects: Any) -> Any:
    family, conditioning = predicted_family(fit._origin, kind), conditioned(fit, source, effects, kind != "linear")
    factors = tuple(dict.fromkeys([*conditioning.known, *source.factors(fit)]))
    inputs = Inputs.of(fit, roles_for(family, kind), factors)
    simulator = Simulator(Draws.random(family, conditioning, count, seed), inputs)
    frames = inputs.open(source.data, source.arrays)
    chunks, sizes = frames.chunks()
    if not frames.lazy:
        return simulator.between(simulator.rows(chunks[0], 0, sizes[0]), 0, sizes[0], kind)

    import dask.array as da

    shared, tail = dask.delayed(simulator, name=f"vbill-draws-{uuid.uuid4().hex}", traverse=False), simulator.tail(kind)
    step, parts = max(_CHUNK_CELLS // (count * int(np.prod(tail))), 1), [da.zeros((count, 0, *tail))]
    for chunk, (start, stop) in zip(chunks, pairwise(np.cumsum([0, *sizes]).tolist()), strict=True):
        units = lazily(Simulator.rows, shared, chunk, start, stop - start)
        for first, last in pairwise([*range(start, stop, step), stop]):
            part = lazily(Simulator.between, shared, units, first, last, kind)
            parts.append(da.from_delayed(part, (count, last - first, *tail), float))
    return da.concatenate(parts, axis=1)
