"""Observed responses against those that the fit predicts at its posterior mean."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ...core.units import TINY, Array, Units
from ...data.sources.table import Chunk
from ...engine.session import Session
from ...families.base import Family
from ...families.binary import Bernoulli
from ...families.support import checked
from ..display import figures
from ..fit import Record
from ..groups.choosing import with_forecasts
from ..posterior.forms import half_width
from ..prediction.draws import central_others
from ..prediction.expectation import noise_points
from ..rows.cells import Cells, by_names, by_roles, cells_of, crossed_index
from ..rows.conditioning import Conditioning
from ..rows.inputs import FITTED_ROLES, Inputs
from ..rows.source import Source, applied, chunk_rows

T = TypeVar("T")
_BINS, _FINE_BINS = 20, 128  # of the calibration; and those that chunks hand on, from which the last are made
_EDGE_ROWS = 4096  # whose predictions set a chunk's bins
_BLOCK_ROWS, _MAX_CELLS = 32_768, 1_000_000
_OBSERVED, _PREDICTED, _VARIANCE, _PEARSON, _ZEROS, _PREDICTED_ZEROS = range(6)


@dataclass(frozen=True, repr=False)
class Check:
    """What `Fit.check` found.

    Attributes
    ----------
    table : DataFrame
        For all rows, or for each value of `by`: the `rows`; the `observed` and `predicted` mean response; the interval
        from `lower` to `upper` in which the observed one should lie; the `dispersion`, which is the mean squared
        residual over the model's variance and should be near 1; and, where the response can be 0, the shares
        `observed_zeros` and `predicted_zeros`. A response with levels has a row for each.
    overall : DataFrame
        The same for all rows, whatever `by` was.
    calibration : DataFrame
        `rows`, `observed`, `predicted`, `lower` and `upper` for about 20 bins of rows, from the lowest predictions up.
    """

    table: pd.DataFrame
    overall: pd.DataFrame
    calibration: pd.DataFrame

    def plot(self) -> Any:
        """A matplotlib figure of the calibration, and of the means, dispersion and zeros for each value of `by`."""
        return figures.check(self.table, self.calibration)

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        return f'<div class="tex2jax_ignore mathjax_ignore">{self.table.to_html(max_rows=60)}</div>'


def _has_zeros(family: Family) -> bool:
    return (family.discrete or family.exact_zeros) and not family.leveled and type(family) is not Bernoulli


def _rebinned(bins: Array, count: int) -> Array:
    """Join neighbours into bins of about equal weight. Each row is a weight, and then the first three sums."""
    bins = bins[bins[:, 0] > 0]
    bins = bins[np.argsort(bins[:, 1 + _PREDICTED] / bins[:, 0], kind="stable")]
    middles = np.cumsum(bins[:, 0]) - bins[:, 0] / 2
    places = np.floor(count * middles / max(bins[:, 0].sum(), TINY))
    return np.add.reduceat(bins, np.flatnonzero(np.diff(places, prepend=-1))) if len(bins) else bins


@dataclass(frozen=True)
class _CheckSums:
    cells: Cells  # each has (outputs, 6) sums
    overall: Cells
    bins: list[Array]  # for each output

    @staticmethod
    def merged(*parts: "_CheckSums") -> "_CheckSums":
        bins = [_rebinned(np.vstack(each), _FINE_BINS) for each in zip(*(part.bins for part in parts), strict=True)]
        return _CheckSums(
            Cells.merged(*(each.cells for each in parts)), Cells.merged(*(each.overall for each in parts)), bins
        )


@dataclass(frozen=True, eq=False)
class ChunkCheck:
    """What a task needs to compare a chunk's rows with the fit. A subclass is called on each chunk."""

    family: Family
    conditioning: Conditioning
    inputs: Inputs
    own: list[str]
    by: list[str]
    covariances: dict[str, Array]  # the posterior mean of each factor's


def read_checked(
    fit: Record,
    source: Source,
    by: Any,
    task: Callable[..., ChunkCheck],
    merged: Callable[..., T],
    effects: bool = True,
) -> T:
    """Run the task on every chunk, and merge the results. A task that predicts nothing needs no group `effects`.

    Effects that rest on few rows each would fit their own rows, so they are averaged over. Others count as known.
    """
    origin, joint = fit._origin, fit._joint
    long = {name: own for name, own in joint.effects.items() if effects and name not in origin.short}
    known = with_forecasts(fit, source, long)
    family, conditioning = origin.distribution(), Conditioning.on(joint, known)
    inputs = Inputs.of(fit, FITTED_ROLES, known)
    covariances = {name: joint.prior(name) for name in joint.structure.factor_names}

    def work(session: Session) -> T:
        opened = source.open(session, [inputs], by_roles(by))
        (job,) = session.share(
            [task(family, conditioning, inputs, opened.own[0], by_names(opened.extras), covariances)]
        )
        return session.read("check", session.merge("check", opened.chunks().map(applied, job), merged))

    return source.run(work)


class _Checker(ChunkCheck):
    def _terms(self, units: Units) -> Array:
        """Return what is summed, as (outputs, 6, rows)."""
        family, posterior, given = self.family, self.conditioning.joint.posterior, self.conditioning.of(units)
        y, trials = units["y"].astype(np.float64, copy=False), units.get("trials")
        count = 1.0 if trials is None else trials
        others = central_others(family, self.conditioning, units, posterior.mean, self.covariances)[0]
        others, sd = [each[:, 0] for each in others], np.sqrt(given.spread(self.covariances))
        terms = np.zeros((max(len(family.levels), 1), 6, units.rows))
        mean, variance, center = (
            terms[:, _PREDICTED],
            terms[:, _VARIANCE],
            count * family.expectation(given.mean, others[: len(family.others)]),
        )
        for share, eta, own in noise_points(family, given.mean, sd, others):
            gap = count * family.expectation(eta, own) - center if share < 1 else 0.0
            mean += share * gap
            variance += share * (count * family.variance(eta, own) * family.design_effect(count, own) + gap**2)
            if _has_zeros(family):
                zero = family.kernel(0 * y, trials, eta, own).value + family.normalizer(0 * y, trials, own).value
                terms[:, _PREDICTED_ZEROS] += share * np.exp(zero)
        variance -= mean**2
        mean += center
        terms[:, _OBSERVED] = y == np.arange(len(terms))[:, None] if family.leveled else y
        terms[:, _PEARSON], terms[:, _ZEROS] = (terms[:, _OBSERVED] - mean) ** 2 / (variance + TINY), y == 0
        return terms

    def _usable(self, chunk: Chunk, rows: int) -> tuple[Units, Array]:
        """Return the rows that can say anything, and their positions."""
        units, kept = self.conditioning.rows(self.inputs, {name: chunk[name] for name in self.own}, rows)
        units, silent = checked(units, self.family, self.inputs.origin.response), np.zeros(units.rows, bool)
        for name, value in (("offset", -np.inf), ("precision", 0), ("trials", 0)):
            silent |= name in units.columns and units[name] == value
        return (units.take(np.flatnonzero(~silent)), kept[~silent]) if silent.any() else (units, kept)

    def __call__(self, chunk: Chunk) -> _CheckSums:
        rows, outputs = chunk_rows(chunk), max(len(self.family.levels), 1)
        (cells, index), (units, kept) = cells_of(chunk, self.by, rows), self._usable(chunk, rows)
        cells, count = cells[kept] + 1, len(index) + 1  # the first cell is for rows that lack a value of `by`
        weights, sums, bins = np.zeros(count), np.zeros((count, outputs, 6)), np.zeros((outputs, _FINE_BINS, 4))
        if len(kept):
            few = self._terms(units.take(np.arange(0, len(kept), -(-len(kept) // _EDGE_ROWS))))[:, _PREDICTED]
            edges = np.quantile(few, np.arange(1, _FINE_BINS) / _FINE_BINS, axis=1).T
        for span, block in units.blocks(_BLOCK_ROWS):
            terms, mass = self._terms(block), block.columns.get("weights", np.ones(block.rows))
            weights += np.bincount(cells[span], mass, count)
            for k in range(outputs):
                places = np.searchsorted(edges[k], terms[k, _PREDICTED])
                own = terms[k] * mass if "weights" in block.columns else terms[k]
                bins[k] += np.transpose([np.bincount(places, each, _FINE_BINS) for each in (mass, *own[:3])])
                if self.by:
                    sums[:, k] += np.transpose([np.bincount(cells[span], each, count) for each in own])
                else:
                    sums[1, k] += own.sum(axis=1)
        whole = cells_of({}, [], 0)[1], weights.sum(keepdims=True), sums.sum(axis=0, keepdims=True), rows - len(kept), 1
        return _CheckSums(Cells(index, weights[1:], sums[1:], rows - len(kept), _MAX_CELLS), Cells(*whole), list(bins))


def _table(weights: Array, means: Array, index: pd.Index, z: float) -> pd.DataFrame:
    predicted, reach = means[:, _PREDICTED], z * np.sqrt(means[:, _VARIANCE] / weights)
    columns = {"rows": weights, "observed": means[:, _OBSERVED], "predicted": predicted}
    columns |= {"lower": predicted - reach, "upper": predicted + reach}
    columns |= dict(zip(["dispersion", "observed_zeros", "predicted_zeros"], means.T[_PEARSON:], strict=False))
    return pd.DataFrame(columns, index).astype({"rows": float if (weights % 1).any() else int})


def check(fit: Record, source: Source, by: Any, level: float) -> Check:
    family, z = fit._origin.distribution(), half_width(level)
    sums = read_checked(fit, source, by, _Checker, _CheckSums.merged)
    levels = [pd.Index(family.levels, name="level")] * family.leveled

    def table(cells: Cells) -> pd.DataFrame:
        index, weights, means = cells.means()
        shown = means.reshape(-1, 6)[:, : 6 if _has_zeros(family) else _ZEROS]
        return _table(weights.repeat(means.shape[1]), shown, crossed_index(index, levels), z)

    tables = table(sums.cells), table(sums.overall)
    bins = [_rebinned(each, _BINS) for each in sums.bins]
    parts = [_table(each[:, 0], each[:, 1:] / each[:, :1], pd.RangeIndex(len(each), name="bin"), z) for each in bins]
    return Check(*tables, pd.concat(parts, keys=family.levels, names=["level"]) if family.leveled else parts[0])
