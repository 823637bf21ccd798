"""Joint random draws of predictions: every row sees the same parameters, and a group's rows the same effects."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import dask
import numpy as np
import pandas as pd
from scipy import special

from ...core.units import Array, Units
from ...data.sources.table import Chunk
from ...likelihood.predictors import linear_predictors
from ..averaging import expected
from ..conditioning import Conditioning, Given
from ..held import factor_names
from ..inputs import Inputs
from ..posterior import DrawsPosterior
from ..prediction import roles_for, whole_trials, without_cut
from ..predictive_draws import DrawsPredictive
from ..record import Record
from .source import Source, conditioned

_BLOCK_CELLS, _CHUNK_CELLS = 250_000, 4_000_000  # rows times draws: at once, and in a chunk of a lazy result


def random_predictive(
    conditioning: Conditioning, family: Any, draws: Array | int, rng: np.random.Generator
) -> DrawsPredictive:
    """Return one at so many random draws or, for a posterior that is held as draws, at those in these positions."""
    joint, posterior = conditioning.joint, conditioning.joint.posterior
    if isinstance(posterior, DrawsPosterior):
        positions = draws if isinstance(draws, np.ndarray) else posterior.positions(draws, rng)
        points, coefficients = posterior.pooled[positions], joint.draws(positions)
    else:
        points = posterior.sample(int(draws), rng)
        coefficients = points[:, : joint.fixed]
    return DrawsPredictive(family, conditioning, posterior.layout, points, (coefficients - joint.mean).T.copy())


@dataclass(frozen=True, eq=False)
class Simulator:
    """Its random numbers depend on the seed and on a level's key or a row's number, and so not on the chunks."""

    predictive: DrawsPredictive
    inputs: Inputs
    seed: int

    def _uniforms(self, keys: Array, *purpose: int) -> Array:
        """Return (keys, draws) numbers, each a hash of its key, its draw and its purpose."""
        salts = np.random.default_rng([self.seed, *purpose]).integers(
            2**64, size=len(self.predictive.draws), dtype=np.uint64
        )
        mixed = pd.util.hash_array(keys.astype(np.int64))[:, None] + salts
        return ((pd.util.hash_array(mixed.ravel()) >> 12).reshape(mixed.shape) + 0.5) / 2**52

    def _normals(self, keys: Array, *purpose: int) -> Array:
        distinct, places = np.unique(keys, return_inverse=True)
        return special.ndtri(self._uniforms(distinct, *purpose))[places]

    def eta(self, given: Given) -> Array:
        """Return the first predictor with the known effects, as (rows, draws)."""
        eta = self.predictive.eta(given)
        for f, name in enumerate(self.predictive.conditioning.known):
            if name in given.noises:
                numbers, loadings = self.predictive.conditioning.noise_loadings(given)[name]
                for j in range(numbers.shape[1]):
                    eta += loadings[:, [j]] * self._normals(numbers[:, j], 0, f)
        return eta

    def _unknown_effects(self, units: Units, given: Given) -> Array | float:
        """Draw each level's anew. A row with no id is a level of its own."""
        total: Any = 0.0
        for k, Z in ((k, Z) for k, Z in given.unknown.items() if Z.any()):
            factor, keys = self.predictive.conditioning.joint.structure.terms[k].variances.group, ~units["row"]
            if f"key:{factor}" in units.columns:
                keys = np.where(units[f"present:{factor}"], units[f"key:{factor}"], keys)
            for j in range(Z.shape[1]):
                total = total + Z @ self.predictive.roots[k][:, :, j].T * self._normals(keys, 1, k, j)
        return total

    def block(self, units: Units, kind: str) -> Array:
        """Return (rows, draws), after an axis of levels if the result has one."""
        predictive, family = self.predictive, self.predictive.family
        if kind == "linear" and family.leveled and not family.ordered:
            etas = linear_predictors(predictive.layout, units, predictive.draws)
            return np.array([0 * etas[0], *etas]).swapaxes(1, 2)
        given = predictive.conditioning.of(without_cut(units) if kind == "linear" and family.ordered else units)
        eta, others, trials = self.eta(given), predictive.others(units), whole_trials(units)
        if kind == "linear":
            return eta
        trials = None if trials is None else trials[:, None]
        if kind == "response":
            found = expected(family, eta, predictive.spread(given), others) * (1.0 if trials is None else trials)
        else:
            uniforms = np.array([self._uniforms(units["row"], 2, j) for j in range(2)])
            found = family.draw(uniforms, eta + self._unknown_effects(units, given), trials, others)
        return np.where(np.isneginf(given.mean)[:, None], 0.0, found)  # no exposure, and so no events

    def tail(self, kind: str) -> tuple[int, ...]:
        """Return the shape of a result beyond its draws and rows."""
        family = self.predictive.family
        by_level = family.leveled and (kind == "response" or (kind == "linear" and not family.ordered))
        return (len(family.levels),) * by_level

    def rows(self, chunk: Chunk, first: int, count: int) -> Units:
        """Return a chunk's complete rows, with their numbers in the whole data as `row`."""
        units, kept = self.predictive.conditioning.rows(self.inputs, chunk, count)
        return Units(units.columns | {"row": first + kept}) if len(kept) else Units({"row": kept})

    def between(self, units: Units, first: int, last: int, kind: str) -> Array:
        """Return (draws, rows, ...) for the rows with these numbers, with NaN for those that are not complete."""
        draws, family = len(self.predictive.draws), self.predictive.family
        result = np.full((draws, last - first, *self.tail(kind)), np.nan)
        own = units.between(*np.searchsorted(units["row"], [first, last]))
        with np.errstate(all="ignore"):
            for _, block in own.blocks(max(_BLOCK_CELLS // draws, 1)):
                found = self.block(block, kind)
                if kind == "outcome" and family.leveled and not any(isinstance(each, str) for each in family.levels):
                    found = np.array(family.levels, float)[found.astype(np.intp)]
                result[:, block["row"] - first] = found.T
        return result


def predict_draws(fit: Record, source: Source, count: int, kind: str, seed: int | None, effects: Any) -> Any:
    roles, rng, origin = roles_for(kind), np.random.default_rng(seed), fit._origin
    conditioning = conditioned(fit, source, effects)
    factors = [
        name for name in factor_names(origin.multilevel) if name in conditioning.known or source.has_ids(fit, name)
    ]
    inputs, predictive = (
        Inputs(origin, roles, tuple(factors)),
        random_predictive(conditioning, origin.distribution(), count, rng),
    )
    simulator, frames = Simulator(predictive, inputs, int(rng.integers(2**62))), inputs.open(source.data, source.arrays)
    chunks, sizes = frames.chunks()
    if not frames.lazy:
        return simulator.between(simulator.rows(chunks[0], 0, sizes[0]), 0, sizes[0], kind)

    import dask.array as da

    shared, tail = dask.delayed(simulator, traverse=False), simulator.tail(kind)
    step, parts = max(_CHUNK_CELLS // (count * int(np.prod(tail))), 1), [da.zeros((count, 0, *tail))]
    for chunk, (start, stop) in zip(chunks, pairwise(np.cumsum([0, *sizes]).tolist()), strict=True):
        units = dask.delayed(Simulator.rows)(shared, chunk, start, stop - start)
        for first, last in pairwise([*range(start, stop, step), stop]):
            part = dask.delayed(Simulator.between)(shared, units, first, last, kind)
            parts.append(da.from_delayed(part, (count, last - first, *tail), float))
    return da.concatenate(parts, axis=1)
