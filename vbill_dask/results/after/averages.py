"""The mean expected response over many rows, at each of many draws, by a difference estimator.

Let f be a row's expected response, and g its gradient in the parameters at their posterior mean. For a draw that is
δ from that mean, every row gives f + g'δ, which costs about as much as one prediction. A sample of the rows, weighted
up, gives what that leaves out. The remainder is of second order in δ, and small data are all in the sample.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...core.errors import DataWarning, InputError, warn
from ...core.layout import Coefficients
from ...core.matrices import dense, scaled_rows, summed_by
from ...core.units import TINY, Array, Matrix, Units
from ...data.columns import Labels, normalize
from ...data.sources.table import Chunk
from ...engine.session import Session
from ...families.links import Inverse
from ..averaging import expected
from ..conditioning import Conditioning, Given
from ..inputs import Inputs
from ..posterior import tails
from ..prediction import roles_for, whole_trials
from ..predictive import other_predictors
from ..predictive_draws import DrawsPredictive
from ..record import Record
from .cells import Cells, by_names, by_roles, cells_of, crossed_index, require_few
from .scenarios import Scenarios
from .source import Source, applied, chunk_rows, conditioned

_SAMPLE, _LEAST_IN_CHUNK, _LEAST_IN_CELL = 8192, 256, 4  # rows that are taken at every draw: in all, and at least
_STEP = 1e-6  # of a forward difference in a predictor, which then has an error of about as much
_BLOCK_ROWS, _BLOCK_CELLS = 32_768, 250_000  # at once, so that NumPy's temporaries stay in the cache
_MOST_RESULTS = 20_000  # each holds a thousand draws or two
# Levels' own noise comes from so many rows of normals. More levels share them, with random signs, which leaves a
# variance unbiased and within about 3%.
_NORMALS = 2048
_GOLDEN = (5**0.5 - 1) / 2  # its multiples are spread evenly over every interval, and follow no period of the rows


@cache
def _normals(draws: int) -> Array:
    half = np.random.default_rng(0).standard_normal((_NORMALS, -(-draws // 2)), np.float32)
    return np.hstack([half, -half])[:, :draws] / np.sqrt(np.mean(half**2, axis=1, keepdims=True))


def _noise_matrix(conditioning: Conditioning, given: Given) -> Matrix:
    """Return the rows' loadings on the `_normals`."""
    places, values, first = [], [], 0
    for name, (numbers, loadings) in conditioning.noise_loadings(given).items():
        numbers, first = numbers + first, first + conditioning.known[name].means.size
        signs = 1 - 2.0 * (pd.util.hash_array(numbers.ravel()) & 1).reshape(numbers.shape)
        places.append(numbers % _NORMALS)
        values.append(loadings * signs)
    columns = np.hstack(places)
    starts = np.arange(len(columns) + 1) * columns.shape[1]
    return sparse.csr_array((np.hstack(values).ravel(), columns.ravel(), starts), (len(columns), _NORMALS))


@dataclass(frozen=True)
class _Direction:
    """A quantity that f depends on, whose deviation in each row and draw is columns @ deviations."""

    slopes: Array  # of f: (outputs, rows)
    columns: Matrix
    deviations: Array
    noise: bool = False


@dataclass(frozen=True, eq=False)
class _Averager:
    predictive: DrawsPredictive
    inputs: Inputs
    scenarios: Scenarios
    own: list[str]
    extras: dict[str, str]
    sample: int  # rows of a chunk

    @property
    def outputs(self) -> int:
        return max(len(self.predictive.family.levels), 1)

    @cached_property
    def _center(self) -> Array:
        return self.predictive.draws.mean(axis=0)

    def _tangent(self, units: Units, given: Given) -> tuple[Array, list[_Direction]]:
        """Return f, as (outputs, rows), and its directions."""
        predictive, family, rows = self.predictive, self.predictive.family, units.rows
        eta, variance, factors = given.mean[:, None], given.variance, predictive.spread_factors(given)
        if factors is not None:
            variance = variance + factors[0] @ factors[1].mean(axis=1)
        others = [each.T for each in other_predictors(family, predictive.layout, units, self._center[None])]

        def f(eta: Array = eta, variance: Array = variance, others: list[Array] = others) -> Array:
            return expected(family, eta, np.sqrt(variance)[:, None], others).reshape(-1, rows)

        value, step = f(), _STEP * (np.abs(np.nan_to_num(eta, neginf=0)) + (family.link is not Inverse))
        slopes = (f(eta + step) - value) / step.T
        found = [_Direction(slopes, given.X, predictive.deviations)]
        if given.noises:
            noise = _noise_matrix(predictive.conditioning, given)
            found.append(_Direction(slopes, noise, _normals(len(predictive.draws)), noise=True))
        if factors is not None:
            step = np.sqrt(_STEP) * variance + TINY
            deviations = factors[1] - factors[1].mean(axis=1, keepdims=True)
            found.append(_Direction((f(variance=variance + step) - value) / step, factors[0], deviations))
        for k, (block, span) in enumerate([] if family.plain else predictive.layout.predictors[1:]):
            slopes = (f(others=[*others[:k], others[k] + _STEP, *others[k + 1 :]]) - value) / _STEP
            columns = units[block.design] if isinstance(block, Coefficients) else np.ones((rows, 1))
            found.append(_Direction(slopes, columns, (predictive.draws[:, span] - self._center[span]).T))
        return value, found

    def _linear_totals(self, units: Units, cells: Array, weights: Array, totals: Array) -> None:
        """Add Σ weight (f + g'δ) to the totals, which are (cells, outputs, draws)."""
        count = len(totals)
        for span, block in units.blocks(_BLOCK_ROWS):
            value, directions = self._tangent(block, self.predictive.conditioning.of(block))
            for k in range(self.outputs):
                totals[:, k] += np.bincount(cells[span], weights[span] * value[k], count)[:, None]
                for each in directions:
                    scale = weights[span] * each.slopes[k]
                    own = (
                        (scale @ each.columns)[None]
                        if count == 1
                        else summed_by(cells[span], count, scale) @ each.columns
                    )
                    totals[:, k] += own @ each.deviations

    def _remainders(self, units: Units, whole: Array) -> Array:
        """Return f at each draw less f + g'δ, as (outputs, rows, draws).

        A level's own noise is drawn in a cell that is `whole`. A row that stands for others averages over it.
        """
        predictive, given = self.predictive, self.predictive.conditioning.of(units)
        (value, directions), eta = self._tangent(units, given), predictive.eta(given)
        tangent = value[..., None]
        for each in directions:
            moves = (scaled_rows(each.columns, whole) if each.noise else each.columns) @ each.deviations
            tangent, eta = tangent + each.slopes[..., None] * dense(moves), eta + moves if each.noise else eta
        sd = np.sqrt(predictive.spread(given) ** 2 + (given.variance * ~whole)[:, None])
        return (
            expected(predictive.family, eta, sd, [] if predictive.family.plain else predictive.others(units)) - tangent
        )

    def _totals(self, units: Units, cells: Array, count: int, mass: Array, factors: Array | float) -> Array:
        totals, trials = np.zeros((count, self.outputs, len(self.predictive.draws))), whole_trials(units)
        weights, sizes = mass * factors * (1.0 if trials is None else trials), np.bincount(cells, minlength=count)
        self._linear_totals(units, cells, weights, totals)
        chances = max(self.sample / max(int(np.count_nonzero(sizes)), 1), _LEAST_IN_CELL) / np.maximum(sizes, 1)
        spread = np.arange(units.rows) * _GOLDEN
        chosen = np.flatnonzero(spread - np.floor(spread) < (chances[0] if count == 1 else chances[cells]))
        scales = np.bincount(cells, mass, count) / np.maximum(np.bincount(cells[chosen], mass[chosen], count), TINY)
        for some in np.array_split(chosen, -(-len(chosen) * totals[0].size // _BLOCK_CELLS)) if len(chosen) else ():
            used, own = np.unique(cells[some], return_inverse=True)
            adder = summed_by(own, len(used), weights[some] * scales[cells[some]])
            for k, rest in enumerate(self._remainders(units.take(some), chances[cells[some]] >= 1)):
                totals[used, k] += adder @ rest
        return totals

    def _mass(self, chunk: Chunk, rows: int) -> Array:
        """Return the rows' weights, with NaN for one that is missing."""
        if (name := self.extras.get("weights")) is None:
            return np.ones(rows)
        column, missing = normalize(name, chunk[name])
        if (
            isinstance(column, Labels)
            or column.dtype.kind not in "biuf"
            or (column < 0).any()
            or np.isinf(column).any()
        ):
            raise InputError("`weights` must be finite numbers, 0 or more.")
        return np.where(False if missing is None else missing, np.nan, column.astype(np.float64)).reshape(rows)

    def _versions(self, chunk: Chunk, rows: int) -> Iterator[tuple[Units, Array, Array | float]]:
        for changed, factors in self.scenarios.chunks({name: chunk[name] for name in self.own}):
            units, kept = self.predictive.conditioning.rows(self.inputs, changed, rows)
            yield units, kept, factors[kept] if isinstance(factors, np.ndarray) and len(kept) < rows else factors

    def __call__(self, chunk: Chunk) -> Cells:
        rows, labels = chunk_rows(chunk), self.scenarios.labels
        (cells, index), mass = cells_of(chunk, by_names(self.extras), rows), self._mass(chunk, rows)
        results = 1 if labels is None else len(labels)
        most = _MOST_RESULTS // min(self.outputs * results, _MOST_RESULTS)
        require_few(len(index), most)
        usable, totals, counts = (cells >= 0) & ~np.isnan(mass), [], set()
        weights: Array = np.zeros(len(index))
        dropped = 0
        for units, kept, factors in self._versions(chunk, rows) if rows else ():
            if not usable.all():
                own = np.flatnonzero(usable[kept])
                units, kept, factors = units.take(own), kept[own], np.broadcast_to(factors, len(kept))[own]
            counts.add(len(kept))
            own_cells, own_mass, dropped = cells[kept], mass[kept], rows - len(kept)
            if len(kept):
                totals.append(self._totals(units, own_cells, len(index), own_mass, factors))
                weights = np.bincount(own_cells, own_mass, len(index))
        if len(counts) > 1:
            raise InputError("The model cannot predict every row at every one of the `values`. Keep within its range.")
        if not totals:
            return Cells(index[:0], np.zeros(0), np.zeros(0), dropped, most)
        sums = self.scenarios.combined(np.array(totals)).swapaxes(0, 1)
        return Cells(index, weights, sums, dropped, most, self.scenarios.caution(chunk))


def average(
    fit: Record, source: Source, scenarios: Scenarios, by: Any, weights: Any, level: float, effects: Any
) -> pd.DataFrame:
    """Return the table of the scenarios' results, averaged over the rows of each value of `by`."""
    origin, family, ends, stated = fit._origin, fit._origin.distribution(), tails(level), weights is not None
    if origin.design is None and "weights" in origin.arrays:
        source = replace(source, arrays=source.arrays | {"weights": weights})
    elif not stated and origin.design is not None and origin.design.weights in source.data.names:
        weights = origin.design.weights
    conditioning = conditioned(fit, source, effects)
    inputs = Inputs(origin, roles_for("response"), tuple(conditioning.known))
    predictive = DrawsPredictive.representative(family, conditioning)

    def work(session: Session) -> Cells:
        opened = source.open(session, [inputs], by_roles(by) | {"weights": weights})
        chunks = opened.read([*opened.own[0], *opened.extras.values()])
        if not len(chunks):
            raise InputError("The data have no rows.")
        versions = 1 if scenarios.labels is None else max(len(scenarios.labels) // 2, 1)  # which share the work
        sample = max(_SAMPLE // (len(chunks) * versions), _LEAST_IN_CHUNK)
        (job,) = session.share([_Averager(predictive, inputs, scenarios, opened.own[0], opened.extras, sample)])
        return session.read("average", session.merge("average", chunks.map(applied, job), Cells.merged))

    cells = source.run(work)
    if stated and cells.dropped:
        warn(f"{cells.dropped:,} rows lack a value, so they and their weights are left out.", DataWarning)
    if cells.caution:
        warn(cells.caution, DataWarning)
    index, _, draws = cells.means()
    inner = [
        each for each in (scenarios.labels, pd.Index(family.levels, name="level")) if each is not None and len(each)
    ]
    draws = draws.reshape(-1, draws.shape[-1])
    columns = np.column_stack(
        [draws.mean(axis=1), draws.std(axis=1), *np.quantile(draws, ends, axis=1, method="hazen")]
    )
    return pd.DataFrame(columns, crossed_index(index, inner), ["mean", "sd", "lower", "upper"])
