"""The mean of a quantity over many rows, at each of many draws, by a difference estimator.

Let f be a row's expected response, and g its gradient in the parameters at their posterior mean. For a draw that is
δ from that mean, every row gives f + g'δ, which costs about as much as one prediction. A sample of the rows, weighted
up, gives what that leaves out. The remainder is of second order in δ, and small data are all in the sample.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from ...core.errors import DataWarning, InputError, listing, warn
from ...core.layout import Coefficients
from ...core.matrices import dense, summed_by
from ...core.units import TINY, Array, Matrix, Units
from ...data.columns import Labels, kind_of, normalize
from ...data.factors import KEY, factor_labels
from ...data.sources.table import Chunk
from ...engine.session import Session
from ...families.base import Family
from ...families.links import Identity, Inverse
from ..fit import Record
from ..groups.choosing import conditioned
from ..posterior.forms import TABLE, describe, tails
from ..rows.cells import Cells, by_names, by_roles, cells_of, crossed_index, require_few
from ..rows.conditioning import LEVEL, PRESENT, Given
from ..rows.inputs import Inputs
from ..rows.source import Source, applied, chunk_rows
from .draws import Draws, Noise, central_others
from .expectation import expected
from .rowwise import roles_for, whole_trials
from .scenarios import Scenarios

_SAMPLE, _MIN_IN_CHUNK, _MIN_IN_CELL = 8192, 256, 4  # rows that are taken at every draw: in all, and at least
_MIN_IN_LEVEL = 8  # of those rows. With fewer, a level's own noise would be weighted up, so it is averaged over.
_STEP = 1e-6  # of a forward difference in a predictor, which then has an error of about as much
_BLOCK_ROWS, _BLOCK_CELLS = 32_768, 250_000  # at once, so that NumPy's temporaries stay in the cache
_MAX_RESULTS, _USUAL_DRAWS = 20_000, 2048  # or fewer results, of more draws
_GOLDEN = (5**0.5 - 1) / 2  # its multiples are spread evenly over every interval, and follow no period of the rows


@dataclass(frozen=True)
class Response:
    """The f that is averaged: here the expected response, or each level's probability."""

    family: Family
    cost: ClassVar[int] = 1  # the sample is smaller in proportion
    bounded: ClassVar[bool] = False  # whether the result has a limit, whatever the family

    @property
    def outputs(self) -> int:
        return max(len(self.family.levels), 1)

    @property
    def roles(self) -> tuple[str, ...]:
        return roles_for(self.family, "response")

    @property
    def plain(self) -> bool:
        """Whether it depends on the first predictor alone."""
        return self.family.plain

    @property
    def linear(self) -> bool:
        return self.plain and self.family.link is Identity

    def __call__(self, trials: Array | float, eta: Array, sd: Array, others: Sequence[Array]) -> Array:
        """Return (outputs, rows, draws), where the first predictor is N(eta, sd²)."""
        return (trials * expected(self.family, eta, sd, others)).reshape(self.outputs, *eta.shape)


class _Direction(NamedTuple):
    """A quantity that f depends on, whose deviation in each row and draw is columns @ deviations."""

    slopes: Array  # of f: (outputs, rows)
    columns: Matrix
    deviations: Array


def _trials(units: Units) -> Array | float:
    return 1.0 if (trials := whole_trials(units)) is None else trials[:, None]


@dataclass(frozen=True, eq=False)
class _Averager:
    draws: Draws
    quantity: Response
    inputs: Inputs
    scenarios: Scenarios
    own: list[str]
    extras: dict[str, str]
    sample: int  # rows of a chunk
    poststratifying: bool  # whether the caller gave weights

    @cached_property
    def _center(self) -> Array:
        draws = self.draws
        return draws.parameters.mean(axis=0) if draws.seed is None else draws.conditioning.joint.posterior.mean

    def _tangent(self, units: Units, given: Given, noises: list[Noise]) -> tuple[Array, list[_Direction]]:
        """Return f, as (outputs, rows), and its directions apart from the noise. The first is that of c."""
        draws, family, rows, trials = self.draws, self.draws.family, units.rows, _trials(units)
        eta, variance = given.mean[:, None], sum((noise.variance for noise in noises), np.zeros(rows))
        priors = {name: mean for name, (mean, _) in draws.priors.items()}
        others, further = central_others(family, draws.conditioning, units, self._center, priors)

        def f(eta: Array = eta, variance: Array = variance, others: list[Array] = others) -> Array:
            return self.quantity(trials, eta, np.sqrt(variance)[:, None], others)[..., 0]

        value, step = f(), _STEP * (np.abs(np.nan_to_num(eta, neginf=0)) + (family.link is not Inverse))
        # A response's own units make that step any size. A central difference is then exact for its square.
        central = family.link is Identity and not self.quantity.linear
        rise = (f(eta + step) - f(eta - step)) / 2 if central else f(eta + step) - value
        directions = [_Direction(rise / step.T, given.X, draws.deviations[: given.X.shape[1]])]
        if noises and not self.quantity.linear:
            step = np.sqrt(_STEP) * variance + TINY
            slopes = (f(variance=variance + step) - value) / step
            directions += [_Direction(slopes, noise.products, draws.priors[noise.factor][1]) for noise in noises]
        for k, (block, span) in enumerate([] if self.quantity.plain else draws.layout.predictors[1:]):
            slopes = (f(others=[*others[:k], others[k] + _STEP, *others[k + 1 :]]) - value) / _STEP
            columns = units[block.design] if isinstance(block, Coefficients) else np.ones((rows, 1))
            directions.append(_Direction(slopes, columns, (draws.parameters[:, span] - self._center[span]).T))
            if k in further:
                directions.append(_Direction(slopes, further[k].X, draws.deviations[: further[k].X.shape[1]]))
        return value, directions

    def _linear_totals(self, units: Units, cells: Array, weights: Array, totals: Array) -> None:
        """Add Σ weight (f + g'δ) to the totals, which are (cells, outputs, draws)."""
        count, by_table = len(totals), dict[tuple[int, str], tuple[Matrix, Array]]()

        def summed(span: slice, slopes: Array, columns: Matrix) -> Matrix:
            scale = weights[span] * slopes
            return (scale @ columns)[None] if count == 1 else summed_by(cells[span], count, scale) @ columns

        for span, block in units.blocks(_BLOCK_ROWS):
            given = self.draws.conditioning.of(block)
            noises = self.draws.noises(block, given)
            value, directions = self._tangent(block, given, noises)
            normals = {each.factor: self.draws.normals(each, each.shared) for each in noises if each.shared.any()}
            for k in range(len(value)):
                totals[:, k] += np.bincount(cells[span], weights[span] * value[k], count)[:, None]
                for slopes, columns, deviations in directions:
                    totals[:, k] += summed(span, slopes[k], columns) @ deviations
                for name, (columns, table) in normals.items():  # the table is long, so it waits for all the blocks
                    own = summed(span, directions[0].slopes[k], columns)
                    by_table[k, name] = own + by_table[k, name][0] if (k, name) in by_table else own, table
        for (k, _), (own, table) in by_table.items():
            totals[:, k] += own.astype(table.dtype) @ table

    def _remainders(self, units: Units, drawn: dict[str, Array]) -> Array:
        """Return f at each draw less f + g'δ, and then `Averages.shifts`, as (outputs, rows, draws + 1).

        A factor's noise is drawn in its `drawn` rows, and averaged over in the others.
        """
        draws, given, trials = self.draws, self.draws.conditioning.of(units), _trials(units)
        noises, eta, others = (
            draws.noises(units, given),
            draws.eta(given),
            [] if self.quantity.plain else draws.others(units, drawn),
        )
        value, directions = self._tangent(units, given, noises)
        tangent = sum(
            (each.slopes[..., None] * dense(each.columns @ each.deviations) for each in directions), value[..., None]
        )

        def remainders(rows: list[Array]) -> Array:
            pairs = (draws.normals(noise, own) for noise, own in zip(noises, rows, strict=True) if own.any())
            moves = sum(columns @ table for columns, table in pairs)
            exact = self.quantity(trials, *draws.with_noise(eta, noises, rows), others)
            return exact - tangent - directions[0].slopes[..., None] * moves

        rows = [noise.shared & drawn.get(noise.factor, False) for noise in noises]
        result = remainders(rows)
        shifts = np.zeros((*result.shape[:-1], 1))
        if draws.seed is None and any(map(np.any, rows)):
            shifts = np.mean(remainders([own & False for own in rows]) - result, axis=-1, keepdims=True)
        return np.concatenate([result, shifts], axis=-1)

    def _totals(self, units: Units, cells: Array, count: int, mass: Array, factors: Array | float) -> Array:
        totals, weights = np.zeros((count, self.quantity.outputs, len(self.draws) + 1)), mass * factors
        self._linear_totals(units, cells, weights, totals[..., :-1])
        if self.quantity.linear and not self.draws.conditioning.known:
            return totals
        sizes = np.bincount(cells, minlength=count)
        chances = max(self.sample / max(int(np.count_nonzero(sizes)), 1), _MIN_IN_CELL) / np.maximum(sizes, 1)
        spread = np.arange(units.rows) * _GOLDEN
        chosen = np.flatnonzero(spread - np.floor(spread) < (chances[0] if count == 1 else chances[cells]))
        scales = np.bincount(cells, mass, count) / np.maximum(np.bincount(cells[chosen], mass[chosen], count), TINY)
        drawn = {}
        for name in self.draws.conditioning.known:
            pairs = pd.factorize(pd.factorize(units[KEY + name][chosen])[0] * count + cells[chosen])[0]
            drawn[name] = (chances[cells[chosen]] >= 1) | (np.bincount(pairs)[pairs] >= _MIN_IN_LEVEL)
        step = max(_BLOCK_CELLS // totals[0].size, 1)
        for span in (slice(first, first + step) for first in range(0, len(chosen), step)):
            some = chosen[span]
            used, own = np.unique(cells[some], return_inverse=True)
            adder = summed_by(own, len(used), weights[some] * scales[cells[some]])
            for k, rest in enumerate(self._remainders(units.take(some), {name: a[span] for name, a in drawn.items()})):
                totals[used, k] += adder @ rest
        return totals

    def _mass(self, chunk: Chunk, rows: int) -> Array:
        """Return the rows' weights, with NaN for one that is missing."""
        if (name := self.extras.get("weights")) is None:
            return np.ones(rows)
        column, missing = normalize(name, chunk[name])
        if isinstance(column, Labels) or column.dtype.kind not in "biuf":
            raise InputError(f"`weights` must be numbers, and {name!r} holds {kind_of(column)}. Convert it.")
        if (column < 0).any() or np.isinf(column).any():
            raise InputError("`weights` must be finite numbers, 0 or more.")
        return np.where(False if missing is None else missing, np.nan, column.astype(np.float64)).reshape(rows)

    def _versions(self, chunk: Chunk, rows: int) -> Iterator[tuple[Units, Array, Array | float]]:
        for changed, factors in self.scenarios.chunks({name: chunk[name] for name in self.own}):
            units, kept = self.draws.conditioning.rows(self.inputs, changed, rows)
            yield units, kept, factors[kept] if isinstance(factors, np.ndarray) and len(kept) < rows else factors

    def _warnings(self, chunk: Chunk, units: Units, kept: Array, mass: Array) -> dict[str, str]:
        """Return the warnings for these rows, by subject."""
        conditioning, messages = self.draws.conditioning, {}
        if not self.quantity.bounded and (message := self.draws.unbounded_mean(units)):
            messages["unbounded"] = message
        for name in conditioning.known if self.poststratifying else ():
            if (unseen := units[PRESENT + name] & (units[LEVEL + name] < 0) & (mass > 0)).any():
                labels = dict.fromkeys(factor_labels(self.inputs.ids(chunk, name, kept[unseen])[0]))
                messages[f"unseen {name}"] = (
                    f"The fit has no level {listing(labels, 5)} of {name!r}, so each gets an unknown effect. That is "
                    "right for a group that was not sampled, and wrong for another spelling of one that was."
                )
        return messages

    def __call__(self, chunk: Chunk) -> Cells:
        rows, labels = chunk_rows(chunk), self.scenarios.labels
        (cells, index), mass = cells_of(chunk, by_names(self.extras), rows), self._mass(chunk, rows)
        results = 1 if labels is None else len(labels)
        most = max(
            _MAX_RESULTS * _USUAL_DRAWS // max(len(self.draws), _USUAL_DRAWS) // self.quantity.outputs // results, 1
        )
        require_few(len(index), most)
        usable, totals, counts = (cells >= 0) & ~np.isnan(mass), [], set()
        weights: Array = np.zeros(len(index))
        dropped, messages = 0, dict[str, str]()
        for units, kept, factors in self._versions(chunk, rows) if rows else ():
            if not usable.all():
                own = np.flatnonzero(usable[kept])
                units, kept, factors = units.take(own), kept[own], np.broadcast_to(factors, len(kept))[own]
            counts.add(len(kept))
            own_cells, own_mass, dropped = cells[kept], mass[kept], rows - len(kept)
            if len(kept):
                totals.append(self._totals(units, own_cells, len(index), own_mass, factors))
                weights = np.bincount(own_cells, own_mass, len(index))
                messages |= self._warnings(chunk, units, kept, own_mass)
        if len(counts) > 1:
            raise InputError("The model cannot predict every row at every one of the `values`. Keep within its range.")
        if not totals:
            return Cells(index[:0], np.zeros(0), np.zeros(0), dropped, most)
        sums = self.scenarios.combined(np.array(totals)).swapaxes(0, 1)
        return Cells(index, weights, sums, dropped, most, {"scenarios": self.scenarios.caution(chunk)} | messages)


class Averages(NamedTuple):
    """Averages over rows, at each draw. Arrays are (values of `by`, scenarios' results, outputs, draws)."""

    index: pd.Index
    draws: Array
    # What the draws' mean lacks by chance, where group effects are drawn and not averaged over. It has one "draw".
    # Quantiles must not be shifted: under a log link, the shift can be far larger than a typical draw.
    shifts: Array

    def table(self, level: float, limits: tuple[float, float] = (-np.inf, np.inf)) -> Array:
        """Return `describe`'s columns, with a row for each result."""
        table = describe(self.draws.reshape(self.shifts.size, -1).clip(*limits), level)
        table[:, 0] = (table[:, 0] + self.shifts.ravel()).clip(*limits)
        return table


def average_draws(
    fit: Record, source: Source, draws: Draws, quantity: Response, scenarios: Scenarios, by: Any, weights: Any
) -> Averages:
    """Return the quantity's average over the rows of each value of `by`, at each draw."""
    origin, stated = fit._origin, weights is not None
    if origin.design is None and "weights" in origin.arrays:
        source = replace(source, arrays=source.arrays | {"weights": weights})
    elif not stated and origin.design is not None and origin.design.weights in source.data.names:
        weights = origin.design.weights
    inputs = Inputs.of(fit, quantity.roles, draws.conditioning.known)
    if scenarios.labels is not None and len(scenarios.labels) > _MAX_RESULTS:
        raise InputError(f"{scenarios.labels.name!r} has over {_MAX_RESULTS:,} levels. Give some of them as `values`.")

    def work(session: Session) -> Cells:
        opened = source.open(session, [inputs], by_roles(by) | {"weights": weights})
        chunks = opened.chunks()
        versions = 1 if scenarios.labels is None else max(len(scenarios.labels) // 2, 1)  # which share the work
        sample = max(_SAMPLE // (len(chunks) * versions), _MIN_IN_CHUNK) // quantity.cost
        (job,) = session.share(
            [_Averager(draws, quantity, inputs, scenarios, opened.own[0], opened.extras, sample, stated)]
        )
        return session.read("average", session.merge("average", chunks.map(applied, job), Cells.merged))

    cells = source.run(work)
    if stated and cells.dropped:
        warn(f"{cells.dropped:,} rows lack a value, so they and their weights are left out.", DataWarning)
    for message in filter(None, cells.warnings.values()):
        warn(message, DataWarning)
    index, _, means = cells.means()
    return Averages(index, means[..., :-1], means[..., -1:])


class Asked(NamedTuple):
    """The keywords that `Fit.average` and `Fit.effect` share."""

    by: Any
    weights: Any
    level: float
    effects: Any
    draws: int | None = None
    seed: int | None = None


def average(fit: Record, source: Source, scenarios: Scenarios, asked: Asked) -> pd.DataFrame:
    """Return the scenarios' results, averaged over the rows of each value of `by`: as a table, or as draws."""
    tails(asked.level)
    family, conditioning = fit._origin.distribution(), conditioned(fit, source, asked.effects, scenarios=scenarios)
    if asked.draws is None:
        draws = Draws.representative(family, conditioning)
    else:
        draws = Draws.random(family, conditioning, asked.draws, asked.seed)
    averages = average_draws(fit, source, draws, Response(family), scenarios, asked.by, asked.weights)
    inner = (scenarios.labels, pd.Index(family.levels, name="level"))
    index = crossed_index(averages.index, [each for each in inner if each is not None and len(each)])
    if asked.draws is None:
        return pd.DataFrame(averages.table(asked.level), index, TABLE)
    return pd.DataFrame(averages.draws.reshape(-1, len(draws)).T, pd.RangeIndex(len(draws), name="draw"), index)
